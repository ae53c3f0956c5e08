"""How far the layers' amplitude falls short, because they took diffuse power for noise.

Signs show the paths only against all the rest, whether that is noise or more of the channel. So
the layers may settle on too small an amplitude, at which the rest passes for noise. But noise fills
all dimensions of the samples, and a channel only those of the pilots. Where that does not tell them
apart, the stated SNR decides.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._batching import choose, update
from torchbms._tensors import energy, mean_power
from torchbms.ep.adc_step import cavity_likelihood, pseudo_noise
from torchbms.ep.amplitude import HIDING_SNR, PowerPrior, energy_per_snr
from torchbms.ep.messages import Message
from torchbms.ep.row_space import RowSpace
from torchbms.neural.layers import LayerState
from torchbms.solvers.posterior import Posterior

# All amplitudes here are natural logs.
_LEAST_GAP = 0.3
_SHORTFALL_DENSITY, _WRONG_SNR_DENSITY = 0.035, 0.01
_RESOLVED = 0.05  # the unsaturated diffuse energy, over the error, that halves the first density
_MODEL_ERROR = 0.15  # of the diffuse share, which comes from an expansion for a weak rest
_FLOOR_ERROR = 0.05  # of the score's power inside the row space over that outside
_NUM_TRIED, _ABOVE_STATED = 48, 1.0
_LEAST_FLIPS, _RUNAWAY = 10, 10.0  # the second is a ratio of powers


class Diffuse(NamedTuple):
    """What an estimate leaves: its `variance` with the noise, and the channel's `share` of that."""

    variance: Tensor
    share: Tensor
    share_precision: Tensor

    @staticmethod
    def of(posterior: Posterior, state: LayerState, space: RowSpace) -> "Diffuse":
        """Beside the paths, from how much of the score lies in the row space; each `[B]`."""
        sensing, (mean, variance) = posterior.sensing, state.cavity
        sharp = sensing.measurement(state.sharp(sensing.operator))
        rest = variance + mean_power(mean - sharp) / 2
        _, score, curvature = cavity_likelihood(posterior, Message(sharp, rest))
        inside = 1 - space.spare
        excess = (space.inside(score) - inside * energy(score)) * (1 + rest)
        weight = ((1 + rest[:, None]) * curvature.mean((2, 3))).square().sum(1)
        slope = 2 * weight * space.spare * score.shape[2] + 1e-3
        return Diffuse(1 + rest, excess / slope, 1 / (2 * inside / slope + _MODEL_ERROR**2))

    @staticmethod
    def in_noise(posterior: Posterior, state: LayerState, space: RowSpace) -> "Diffuse":
        """Beside the whole estimate, whose clusters would otherwise mask a white floor.

        If the rest is all noise, the score inside the row space lacks just what the fit has taken.
        """
        cavity, inside = state.cavity, 1 - space.spare
        terms = cavity_likelihood(posterior, cavity)
        within, whole = space.inside(terms.score), energy(terms.score)
        ratio = within * space.spare / ((whole - within).clamp(min=0) + 1e-6 * whole + 1e-30)
        fitted = cavity.variance * terms.curvature.mean((1, 2, 3))
        noise, dimensions = pseudo_noise(terms, cavity), terms.score[0].numel() * space.spare
        precision = dimensions / (inside * (1 + dimensions * inside * _FLOOR_ERROR**2) * noise**2)
        return Diffuse(torch.ones_like(noise), (ratio - inside + fitted) * noise, precision)

    def nats(self, gains: Tensor) -> Tensor:
        """The log-likelihood of further gains `[B, K]`, each of which shrinks the noise's share."""
        expected = 1 - (-2 * gains).exp() / self.variance[:, None]
        return -self.share_precision[:, None] * (self.share[:, None] - expected).square() / 2


def amplitude_facts(
    posterior: Posterior, state: LayerState, space: RowSpace, snr: Tensor
) -> dict[str, Tensor]:
    """What the row space says of the amplitude, where the `snr` at one ADC lets signs hide it."""

    def measured(problem: tuple[Posterior, LayerState], _: Tensor) -> Tensor:
        diffuse = Diffuse.of(*problem, space)
        gains = torch.linspace(-1, 2, _NUM_TRIED + 1, device=snr.device).to(snr)
        weights = diffuse.nats(gains[None]).softmax(1)
        excess = (diffuse.share - 1 + 1 / diffuse.variance) * diffuse.share_precision.sqrt()
        values = (weights * gains).sum(1), excess.asinh() / 2, diffuse.share_precision.log1p() / 2
        return torch.stack(values, 1)

    values = snr.new_zeros(len(snr), 3)
    if posterior.adc.blind_to_power:
        skip, may_sync = snr < HIDING_SNR, posterior.sensing.may_sync
        values = update(measured, (posterior, state), values, skip=skip, may_sync=may_sync)
    names = "gain_by_row_space", "excess_in_row_space", "precision_of_row_space"
    return dict(zip(names, values.unbind(1), strict=True))


def restored(
    posterior: Posterior, state: LayerState, prior: PowerPrior, space: RowSpace
) -> LayerState:
    """The state with its amplitude mended, where the signs hide it and the SNR is stated."""
    if not (prior.is_stated and posterior.adc.blind_to_power):
        return state
    implied = energy(state.channel) / energy_per_snr(posterior.sensing) + state.cavity.variance
    state = _without_runaway(state, implied, prior, posterior.sensing.may_sync)
    return _without_shortfall(posterior, state, -prior.distance(implied), prior, space)


def _without_runaway(
    state: LayerState, implied: Tensor, prior: PowerPrior, may_sync: bool
) -> LayerState:
    """An `implied` SNR at the ADC comes back, if so few signs could never show it."""
    # The noise flips about one sign in sqrt(snr), and only flips show the amplitude.
    limit = prior.centre.clamp(min=(2 * state.cavity.mean[0].numel() / _LEAST_FLIPS) ** 2)
    factor, skip = (limit / implied).sqrt(), implied < _RUNAWAY * limit
    return update(lambda by, its: its.scaled(by), factor, state, skip=skip, may_sync=may_sync)


def _without_shortfall(
    posterior: Posterior, state: LayerState, gap: Tensor, prior: PowerPrior, space: RowSpace
) -> LayerState:
    """An amplitude that lies a `gap` below the stated one rises, if that is likelier than not."""

    def raised(problem: tuple[Posterior, Tensor], state: LayerState) -> LayerState:
        posterior, gap = problem
        reach = (gap + _ABOVE_STATED)[:, None]
        gains = reach * torch.linspace(0, 1, _NUM_TRIED + 1, device=gap.device).to(gap)
        density = prior.density(gains - gap[:, None]) + _WRONG_SNR_DENSITY
        # Both tests read the same samples, so only the less favourable one counts.
        tests = Diffuse.of(posterior, state, space), Diffuse.in_noise(posterior, state, space)
        leads = (test.nats(gains) - test.nats(gains[:, :1]) for test in tests)
        nats = density.log() + torch.minimum(*leads)
        # Layers that have resolved a diffuse part are less likely to have missed one.
        resolved = state.diffuse_energy * (1 - state.saturation) / _RESOLVED
        chance = _SHORTFALL_DENSITY / (1 + resolved[:, None])
        others = nats[:, 1:] + (chance * reach / _NUM_TRIED).log()
        weights, gains = others.softmax(1), gains[:, 1:]
        mean = (weights * gains).sum(1)
        spread = (weights * (gains - mean[:, None]).square()).sum(1)
        return choose(
            others.logsumexp(1) > nats[:, 0], _raised(posterior, state, mean, spread), state
        )

    skip = (gap < _LEAST_GAP) | (prior.centre < HIDING_SNR)
    problem = posterior, gap.clamp(min=0)
    return update(raised, problem, state, skip=skip, may_sync=posterior.sensing.may_sync)


def _raised(posterior: Posterior, state: LayerState, gain: Tensor, spread: Tensor) -> LayerState:
    """What the noise does not grow by is channel that the estimate lacks."""
    factor = gain.exp()
    lacking, scaled = factor**2 - 1, state.scaled(factor)
    error = lacking * energy_per_snr(posterior.sensing) + spread * energy(scaled.channel)
    return replace(
        scaled,
        cavity=scaled.cavity._replace(variance=scaled.cavity.variance + lacking),
        error=scaled.error + error,
        gain_variance=state.gain_variance.maximum(spread),
    )
