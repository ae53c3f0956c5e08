"""Three estimates of a channel, and all that the judge is told about them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import as_real, energy, power, untracked
from torchbms.diagnostics.leftovers import FitTests, Leftovers
from torchbms.ep.adc_step import pseudo_noise
from torchbms.ep.amplitude import PowerPrior, energy_per_snr
from torchbms.ep.angle_frame import AngleFrame
from torchbms.ep.row_space import RowSpace
from torchbms.neural.layers import Layers, LayerState
from torchbms.neural.shortfall import amplitude_facts
from torchbms.neural.sparse_estimate import SparsePrior
from torchbms.neural.white_estimate import White, WhitePrior
from torchbms.physics.probit import Likelihood
from torchbms.physics.simulation import USUAL_PATHS
from torchbms.physics.users import Users
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing
from torchbms.solvers.shipped import inputs_of

NUM_FACTS = 29
#: The places of some of them.
BLIND, ALIASED, STATED, SATURATION = 5, 7, 8, 10
_MOST_PROBES = 64
# The share of diffuse power up to which paths alone are tried: below this many entries, and above.
_SMALL, _MOST_DIFFUSE = 256, (0.3, 0.02)
_MOST_PATHS = 8
_ALL_ALIASED = 0.9  # of what the pilots do not light
_RUNAWAY = 4.0  # times the |H|² of the white estimate


class Evidence(NamedTuple):
    """About the estimates of the layers, of a white prior and of a sparse one, in this order.

    Attributes:
        gram: Their real inner products over the expected |H|², `[B, 3, 3]` in float64.
        hidden_gram: Those of their parts that the pilots do not light.
        is_lost: Whether no prior can restore those parts, `[B]`.
        facts: `[B, NUM_FACTS]`.
        distance: The log of the layers' amplitude over the expected one, `[B]`.
        pull: The precision of that expectation, over that of the fitted amplitude.
        nmse: What message passing makes of the error, for the first two: `[B, 2]`.
        claims: What the layers forecast, how sure they are, and the paths' own error, `[B, 3]`.
        searched: Whether there is a sparse estimate, `[B]`.
        leftovers: Of the layers' cavity.
        nats: Its log-likelihood, `[B]`.
    """

    gram: Tensor
    hidden_gram: Tensor
    is_lost: Tensor
    facts: Tensor
    distance: Tensor
    pull: Tensor
    nmse: Tensor
    claims: Tensor
    searched: Tensor
    leftovers: Leftovers
    nats: Tensor


class Estimates(NamedTuple):
    """`[B, 3, M, C]` in the units of the signal, their hidden parts, and the expected |H|²."""

    channels: Tensor
    hidden: Tensor | None
    expected: Tensor
    white: White

    def grams(self) -> tuple[Tensor, Tensor]:
        """Of the channels, and of their hidden parts."""
        whole = self._gram(self.channels)
        return whole, torch.zeros_like(whole) if self.hidden is None else self._gram(self.hidden)

    def _gram(self, channels: Tensor) -> Tensor:
        rows = as_real(channels).flatten(2).double()
        return rows @ rows.mT / self.expected[:, None, None]


class Candidates:
    """Makes the three estimates, for one operator and ADC.

    Only a `thorough` one runs the steps whose number varies.
    """

    def __init__(self, layers: Layers, sensing: Sensing, thorough: bool) -> None:
        self.expected_paths, self.thorough = layers.options.expected_paths, thorough
        self.tests = FitTests(sensing.operator, sensing.adc, sensing.may_sync)
        self.space, explain = self.tests.space, layers.explain
        self.white = WhitePrior(sensing, explain.linear, thorough)
        self.sparse = SparsePrior(sensing, explain.selection(0))
        self.aliased = _aliased(sensing, self.space, explain.network.frame)

    def __call__(
        self, posterior: Posterior, state: LayerState, terms: Likelihood, least_error: Tensor
    ) -> tuple[Estimates, Evidence]:
        """For the layers' last state, its likelihood, and the least squared error of its paths."""
        operator, cavity = posterior.sensing.operator, state.cavity
        prior = PowerPrior.of(posterior, self.expected_paths)
        per_snr, size = energy_per_snr(posterior.sensing), energy(state.channel) + 1e-20
        # The estimate counts and not the cavity's mean: on few samples the two drift apart.
        implied = size / per_snr + cavity.variance
        snr = prior.centre if prior.is_stated else implied
        expected, distance = snr * per_snr, (implied / snr).log() / 2
        with untracked():
            left = self.tests(cavity, terms, prior)

        diffuse = energy(state.channel - state.sharp(operator)) / size
        per_path = expected / (posterior.amplitude**2 * (self.expected_paths or USUAL_PATHS))
        white = self.white(posterior, snr)
        wanted = _may_be_sparse(state, diffuse) | _has_grown(size, white) if self.thorough else None
        sparse = self.sparse(posterior._replace(prior_variance=per_path), state.channel, wanted)
        channels = torch.stack([state.channel, white.channel, sparse.channel], 1)
        hidden = self.space.hidden(channels) if self.space.may_hide else None
        estimates = Estimates(channels, hidden, expected, white)

        of_amplitude, total = state.amplitude_variance(), 2 * cavity.mean[0].numel()
        noise, unlit = pseudo_noise(terms, cavity), self.space.unlit().mean()
        blind, stated = posterior.sensing.adc.blind_to_power, prior.is_stated
        facts: dict[str, Tensor | float] = {
            "antennas": math.log(min(operator.num_rx, 128)) / 2 - 1.5,
            "columns": math.log(min(operator.num_columns, 256)) / 2 - 1,
            "pilots_per_column": math.log(min(32, operator.samples_per_unknown)) / 2,
            "users": isinstance(operator.tx, Users),
            "taps": operator.num_taps > 1,
            "blind_to_power": blind,
            "unlit": 2 * unlit,
            "aliased": 2 * (self.aliased + 1e-6).sqrt(),
            "stated": stated,
            "snr": snr.log().clamp(-8, 14) / 4,
            "pseudo_noise": noise.log().clamp(max=12) / 3,
            "slight_pseudo_noise": noise.log().clamp(max=1),
            "cavity_variance": (cavity.variance / noise).log().clamp(-8, 4) / 3,
            "diffuse_noise": (state.noise / noise).log().clamp(-1, 10) / 2,
            "amplitude_variance": (of_amplitude + 1e-6).log() / 4 + 1.5,
            "gain_variance": (state.gain_variance + 1e-6).log() / 4 + 1.5,
            "diffuse_share": (diffuse + 1e-5).log() / 4 + 1,
            "num_paths": state.shrinkage.sum(1).log1p() - 1,
            "strongest_path": torch.tanh(power(state.kept_rays().gains).amax(1) / size),
            "evidence": state.nats.amax(1).clamp(min=0).log1p() / 3 - 1,
            "converged": state.converged,
            "nats_per_sign": (terms.value / total).clamp(min=-4) * blind * 3,
            "white_is_exact": white.exact,
            "sparse_paths": sparse.num_paths.log1p(),
            "sparse_excess": sparse.excess.clamp(-3, 10).asinh(),
            "sparse_lead": (sparse.merit - terms.value).div(10).asinh() * sparse.searched / 3,
            **amplitude_facts(posterior, state, self.space, snr.minimum(4 * implied)),
        }
        claimed, least = (
            (error / (error + size.detach()) + 1e-9).log() / 4 + 1
            for error in (state.error.maximum(least_error), least_error)
        )
        claims = {"nmse": claimed, "spread": 2 * state.error_spread - 1, "of_paths": least}
        return estimates, Evidence(
            *estimates.grams(),
            is_lost=(self.aliased > _ALL_ALIASED * unlit + 1e-4).expand_as(snr),
            facts=inputs_of("facts", facts),
            distance=distance,
            pull=prior.precision(distance) * of_amplitude,
            nmse=torch.stack([cavity.variance / implied, white.nmse], 1).clamp(1e-9, 1),
            claims=inputs_of("claims", claims),
            searched=sparse.searched > 0,
            leftovers=left,
            nats=terms.value.detach(),
        )


def _may_be_sparse(state: LayerState, diffuse: Tensor) -> Tensor:
    """Where a search for paths alone may do better than the layers, `[B]`.

    On a large channel it cannot if they hold many paths, or if a draft has left only noise.
    """
    if state.channel[0].numel() <= _SMALL:
        return diffuse < _MOST_DIFFUSE[0]
    return (diffuse < _MOST_DIFFUSE[1]) & ~state.is_draft & (state.shrinkage.sum(1) <= _MOST_PATHS)


def _has_grown(size: Tensor, white: White) -> Tensor:
    """Where the layers' |H|² has run away, so that their diffuse share says nothing, `[B]`."""
    return (white.nmse < 0.5) & (size > _RUNAWAY * energy(white.channel))


def _aliased(sensing: Sensing, space: RowSpace, frame: AngleFrame) -> Tensor:
    """The share of a path's power that no prior can restore.

    Repeated or shared pilots put what they hide of a path on another direction, where it looks like
    a path too. Random ones spread it over all, unless they are too few: beside a path's gain, they
    must give more real equations than its direction has coordinates. The same holds for beams.
    """
    arrivals, departures = (x[:: len(x) // _MOST_PROBES | 1] for x in sensing.grid_directions)
    probes, operator = sensing.columns.steering(departures).mH, sensing.operator
    hidden = space.unsent(probes)
    maps = [power(frame.analyze_columns(x[None]))[0].mean(0) for x in (probes, probes - hidden)]
    lost = _lost(probes, hidden, maps, 2 * (space.rank - 1) - departures.shape[1])
    if sensing.combiner is None:
        return lost
    probes = operator.rx.steering(arrivals).mT
    hidden = space.unheard(probes.mT).mT
    maps = [power(operator.rx.analyze(x, operator.rx_grid, -1)) for x in (probes, probes - hidden)]
    spare = lost.new_full((), 2 * (operator.num_chains - 1) - arrivals.shape[1])
    return lost + (1 - lost) * _lost(probes, hidden, maps, spare)


def _lost(probes: Tensor, hidden: Tensor, maps: list[Tensor], spare_equations: Tensor) -> Tensor:
    """At one end, from paths `[K, size]` and their angle maps with and without `hidden`."""
    whole, lit = maps
    peak = whole.amax(1, keepdim=True)
    own, rival = ((lit * cells).amax(1) for cells in (whole > 0.9 * peak, whole < 0.1 * peak))
    coherence = ((rival + 0.01 * peak[:, 0]) / (own + 0.01 * peak[:, 0])).clamp(max=1)
    lost = torch.where(spare_equations < 0.5, 1, coherence**4)
    return (power(hidden).sum(1) / power(probes).sum(1) * lost).mean()
