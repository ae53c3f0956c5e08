"""Which paths the data supports: the detection threshold, proposals and pruning.

The *evidence* for a path is the log-likelihood that it adds, in nats, by a quadratic expansion
with the mean curvature of the samples. On noise alone it is exponential with mean one.
"""

import itertools
import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._batching import run_steps
from torchbms._linalg import factorize, invert
from torchbms._tensors import needs_gradient, power, untracked
from torchbms.physics.combining import measurement_of
from torchbms.physics.probit import Likelihood
from torchbms.pursuit.selection import BandMaxima
from torchbms.solvers.iterates import Rays
from torchbms.solvers.posterior import Factors, Posterior
from torchbms.solvers.sensing import Sensing

# Atoms closer than this to the span of the others are duplicates, whatever the precision.
_LEAST_NOVELTY = 1e-4
_CLUSTER_PRICE = 0.7
# In beamwidths, and as a share of an axis: on a short one, four beamwidths are everywhere.
_CLUSTER_RADIUS = (4.0, 1 / 16)
PROPOSALS = 8
# Peaks this far below the strongest wait a round: they may be its sidelobes (0.05), or the
# harmonics that a hard limiter adds (0.11).
_SIDELOBES, _SIDELOBES_PER_NAT = (0.05, 0.15), 0.2
# The share of the threshold that a peak needs to be tried. Beside a known path it needs less,
# because that path has absorbed part of it.
_TRIAL, _TRIAL_NEARBY, _NEARBY_BEAMWIDTHS = 0.9, 0.4, 2.0
_CROWDED_BEAMWIDTHS = 3.0


def detection_threshold(sensing: Sensing, false_alarm_rate: float) -> Tensor:
    """The evidence that noise alone exceeds, anywhere in angle, at the given rate.

    Evidence is a chi-square field over the directions. By its Euler characteristic it has about
    `exp(-τ) (1 - D(D - 1)/4τ) Π ℓ √(τ/π)` peaks above τ, where ℓ is the distance that a unit atom
    travels along each of the D axes. An axis along which it stands still counts as 1.
    """
    measure = partial(_lengths, sensing)
    length = (
        measure() if needs_gradient(sensing.atom_energy) else sensing.shared("lengths", measure)
    )
    log_peaks = math.log(-math.log1p(-false_alarm_rate))
    log_peaks -= sum(math.log(axis.size) for axis in sensing.operator.axes if not axis.continuous)
    threshold = length.new_full((), 10.0)
    num_axes = (length > 1).sum()
    for _ in range(4):
        volume = (length.square() * threshold / math.pi).log1p().sum() / 2
        threshold = (volume - num_axes * (num_axes - 1) / (4 * threshold) - log_peaks).clamp(min=2)
    return threshold


def _lengths(sensing: Sensing) -> Tensor:
    operator, (arrivals, departures) = sensing.operator, sensing.grid_directions
    # Of the departures, a few at changing delays stand for the rest.
    probes = (
        arrivals[None, : len(sensing.arrival_gain)],
        departures[None, :: 2 * operator.num_taps - 1],
    )
    rx, tx = (
        side.derivatives(arrivals).first(probe)[0].movedim(0, -1)
        for side, probe in zip((sensing.chains, sensing.columns), probes, strict=True)
    )
    speeds = torch.cat([_speeds(rx), _speeds(sensing.spreading.forward(tx))])
    return torch.stack([v / axis.spacing for v, axis in zip(speeds, operator.axes, strict=True)])


def _speeds(kinds: Tensor) -> Tensor:
    """How fast unit atoms turn along each axis, on average over those that are lit.

    `kinds` `[1 + axes, atoms, length]` holds the atoms and then their derivatives.
    """
    atoms, derivatives, energy = kinds[0], kinds[1:], power(kinds[0]).sum(1)
    lit = energy > _LEAST_NOVELTY * energy.max()
    energy = torch.where(lit, energy, 1)
    along = power(torch.linalg.vecdot(atoms, derivatives)) / energy
    across = ((power(derivatives).sum(2) - along) / energy).clamp(min=1e-12)
    return (across.sqrt() * lit).sum(1) / lit.sum()


def near(
    posterior: Posterior, peaks: Rays, rays: Rays, beamwidths: float, share: float = 1.0
) -> Tensor:
    """Which peaks lie close to which paths on every axis, `[B, C, K]`.

    Close is within `beamwidths`, and within `share` of the whole axis.
    """
    like = rays.directions

    def bounds() -> list[Tensor]:
        axes = posterior.sensing.operator.axes
        radius = [
            min(beamwidths, share * a.size) * a.beamwidth if a.continuous else 0.5 for a in axes
        ]
        rows = radius, [2 * value for value in radius], [axis.period for axis in axes]
        return [torch.stack([like.new_full((), value) for value in row]) for row in rows]

    radius, width, period = posterior.sensing.shared(("near", beamwidths, share), bounds)
    from_edge = ((peaks.directions + radius).unsqueeze(2) - like.unsqueeze(1)).remainder(period)
    return (from_edge < width).all(-1) & rays.used.unsqueeze(1)


def prices(posterior: Posterior, paths: Rays, known: Rays, threshold: Tensor) -> Tensor:
    """The evidence that each of `paths` needs, `[B, K]`: less if it joins a cluster of `known`.

    Real paths come in clusters, and noise has few peaks in so small a part of the angle map.
    Two stronger neighbours make a cluster; independent paths almost never have them.
    """
    if known.used.shape[1] < 2:
        return threshold.expand_as(paths.used)
    stronger = power(known.gains).unsqueeze(1) > power(paths.gains).unsqueeze(2)
    neighbours = (near(posterior, paths, known, *_CLUSTER_RADIUS) & stronger).sum(-1)
    return torch.where(neighbours >= 2, _CLUSTER_PRICE * threshold, threshold)


class Residual(NamedTuple):
    """What a set of paths leaves unexplained: their likelihood, and its mean curvature `[B]`."""

    likelihood: Likelihood
    weight: Tensor

    @staticmethod
    def of(posterior: Posterior, rays: Rays) -> "Residual":
        """At the given paths."""
        return Residual.after(posterior.likelihood_of(rays))

    @staticmethod
    def after(likelihood: Likelihood) -> "Residual":
        """For paths of this likelihood."""
        return Residual(likelihood, likelihood.curvature.mean((1, 2, 3)).clamp(min=1e-9))

    @property
    def score(self) -> Tensor:
        """The derivative of the log-likelihood in the signal, complex `[B, M, T]`."""
        return self.likelihood.score

    def expansion(
        self, posterior: Posterior, rays: Rays, factors: Factors | None = None
    ) -> tuple[Tensor, Tensor]:
        """Gradient `[B, K]` and curvature `[B, K, K]` of the log-likelihood in the gains.

        `factors` are those of the rays, if the caller has them.
        """
        rx, tx = factors or posterior.factors(rays.directions)
        gram = (rx.mH @ rx) * (tx.mH @ tx) * self.weight[:, None, None]
        floor = self._floor(posterior, gram.diagonal(0, 1, 2).real)
        both_used = rays.used[:, :, None] & rays.used[:, None]
        return self._gradient(rx, tx, rays), gram * both_used + torch.diag_embed(floor)

    def lone_expansion(self, posterior: Posterior, rays: Rays) -> tuple[Tensor, Tensor]:
        """The same with only the diagonal of the curvature, `[B, K]`."""
        rx, tx = posterior.factors(rays.directions)
        return self._gradient(rx, tx, rays), self.lone_curvature(posterior, rays, (rx, tx))

    def lone_curvature(
        self, posterior: Posterior, rays: Rays, factors: Factors | None = None
    ) -> Tensor:
        """That diagonal alone."""
        rx, tx = factors or posterior.factors(rays.directions)
        own = power(rx).sum(1) * power(tx).sum(1) * self.weight[:, None]
        return own * rays.used + self._floor(posterior, own)

    def _gradient(self, rx: Tensor, tx: Tensor, rays: Rays) -> Tensor:
        return torch.linalg.vecdot(rx, self.score @ tx.conj_physical(), dim=1) * rays.used

    def _floor(self, posterior: Posterior, own: Tensor) -> Tensor:
        average = posterior.atom_curvature() * self.weight
        return _LEAST_NOVELTY * own.add(average[:, None], alpha=_LEAST_NOVELTY)


def propose(
    posterior: Posterior, residual: Residual, select: BandMaxima, count: int
) -> tuple[Rays, Tensor]:
    """The best `count` band maxima of the evidence, placed between cells, and their evidence."""
    sensing = posterior.sensing
    energy = sensing.cell_energy() + _LEAST_NOVELTY * sensing.atom_energy.mean()
    size = posterior.power_map(Posterior.back_project, residual.score)
    size = (size.unflatten(1, (-1, energy.shape[1])) * energy.reciprocal()).flatten(1)
    cells, found = select.search(size.detach(), None, count)
    directions = sensing.directions(cells) + _peak_offsets(sensing, size, cells)
    rays = Rays(torch.zeros_like(cells, dtype=residual.score.dtype), directions, found)
    gradient, own = residual.lone_expansion(posterior, rays)
    return rays._replace(gains=gradient / own), power(gradient) / (2 * own)


def trials(
    posterior: Posterior,
    residual: Residual,
    select: BandMaxima,
    rays: Rays,
    curvature: Tensor,
    threshold: Tensor,
    max_paths: int,
    count: int = PROPOSALS,
) -> Rays:
    """The peaks that are worth a trial beside `rays`, whose gains have the curvature `[B, K]`."""
    own = power(rays.gains) * curvature / 2
    weakest = torch.where(rays.used, own, torch.inf).amin(1)
    # With every slot taken, a newcomer must displace the weakest path.
    price = torch.where(rays.used.sum(1) < max_paths, threshold, weakest.maximum(threshold))
    peaks, nats = propose(posterior, residual, select, count)
    nearby = near(posterior, peaks, rays, _NEARBY_BEAMWIDTHS).any(-1)
    price = prices(posterior, peaks, rays, price[:, None])
    promising = nats >= torch.where(nearby, _TRIAL_NEARBY * price, _TRIAL * price)
    sidelobe = nats < _sidelobe_level(posterior.sensing, nats) * nats.amax(1, keepdim=True)
    peaks = peaks.only(peaks.used & promising & ~sidelobe)
    # One missing path leaves peaks on both sides of the path that absorbed it. Tried together
    # they would all stay, as a needless three-way split, so the weaker ones wait.
    crowded = near(posterior, peaks, peaks, _CROWDED_BEAMWIDTHS).tril(-1).any(-1)
    return peaks.only(peaks.used & ~crowded)


def _sidelobe_level(sensing: Sensing, nats: Tensor) -> Tensor:
    """It rises under pilots that leak, and as the peaks `[B, C]` near a nat per lit sample."""

    @untracked()
    def of_pilots() -> tuple[Tensor, Tensor]:
        beam = sensing.columns.steering(sensing.grid_directions[1][:1])
        spreading = sensing.operator.spreading()
        slots = power(spreading.forward(beam.mH)) + torch.finfo(nats.dtype).eps
        lit = sensing.operator.num_chains * slots.sum().square() / slots.square().sum()
        leakage = measurement_of(spreading, sensing.combiner).orthogonality_error()
        return leakage, _SIDELOBES_PER_NAT / lit

    leakage, rate = sensing.shared("sidelobes", of_pilots)
    return torch.addcmul(leakage, rate, nats.sum(1, keepdim=True)).clamp(*_SIDELOBES)


def _peak_offsets(sensing: Sensing, size: Tensor, cells: Tensor) -> Tensor:
    """Where a parabola through each cell and its two neighbours peaks, per axis: `[B, C, D]`."""

    def layout() -> list[Tensor]:
        axes = sensing.operator.axes
        counts = [axis.cells for axis in axes]
        strides = [math.prod(counts[k + 1 :]) for k in range(len(axes))]
        steps = [axis.step * axis.continuous for axis in axes]
        rows = (cells, counts), (cells, strides), (size, steps)
        return [torch.stack([like.new_full((), v) for v in row])[:, None] for like, row in rows]

    counts, strides, steps = sensing.shared("layout", layout)
    cells = cells[..., None, None]
    position = cells // strides % counts
    moved = (position + torch.arange(-1, 2, device=cells.device)) % counts
    around = size.gather(1, (cells + (moved - position) * strides).flatten(1)).view_as(moved)
    # The fourth root of the power is close to a parabola over a main lobe.
    left, centre, right = (around + torch.finfo(size.dtype).tiny ** 0.5).pow(0.25).unbind(-1)
    bend = (2 * centre - left - right).maximum(1e-3 * centre)
    return ((right - left) / (2 * bend)).clamp(-0.5, 0.5) * steps[:, 0]


class PathEvidence(NamedTuple):
    """Fitted paths with the Gaussian that the likelihood alone puts on their gains."""

    rays: Rays
    unbiased: Tensor  # the gains without the pull of the prior
    covariance: Tensor

    @staticmethod
    def of(
        posterior: Posterior, rays: Rays, residual: Residual, factors: Factors | None = None
    ) -> "PathEvidence":
        """For paths at a maximum of the posterior."""
        gradient, curvature = residual.expansion(posterior, rays, factors)
        covariance = invert(factorize(curvature))
        return PathEvidence(
            rays, rays.gains + (covariance @ gradient[..., None])[..., 0], covariance
        )

    def nats(self) -> Tensor:
        """What each path adds once the others have made up for it, `[B, K]`; duplicates add 0."""
        variance = torch.where(self.rays.used, self.covariance.diagonal(0, 1, 2).real, torch.inf)
        return power(self.unbiased) / (2 * variance)


def prune(
    evidence: PathEvidence, price: Tensor, max_paths: int, max_drops: int, *, may_sync: bool
) -> Rays:
    """Drop the weakest path until all reach their `price` and at most `max_paths` remain.

    The others take over what they can of a dropped path, which is how duplicates merge.
    """

    def weakest(price: Tensor, state: PathEvidence) -> tuple[tuple[PathEvidence, Tensor], Tensor]:
        surplus = torch.where(state.rays.used, state.nats() - price, torch.inf)
        least, slot = surplus.min(1, keepdim=True)
        return (state, slot), (least[:, 0] >= 0) & (state.rays.used.sum(1) <= max_paths)

    def drop(
        price: Tensor, state: tuple[PathEvidence, Tensor]
    ) -> tuple[tuple[PathEvidence, Tensor], Tensor]:
        (rays, unbiased, covariance), slot = state
        column = covariance.gather(2, slot[:, None].expand(-1, covariance.shape[1], -1))[..., 0]
        share = column / column.gather(1, slot)
        gains, unbiased = (
            torch.addcmul(g, share, g.gather(1, slot), value=-1) for g in (rays.gains, unbiased)
        )
        covariance = torch.baddbmm(covariance, share[..., None], column.conj()[:, None], alpha=-1)
        rays = rays._replace(gains=gains).only(rays.used.scatter(1, slot, False))
        return weakest(price, PathEvidence(rays, unbiased, covariance))

    state, done = weakest(price, evidence)
    steps = itertools.repeat(drop, max_drops)
    return run_steps(steps, price, state, lambda state: state[0].rays, may_sync=may_sync, done=done)
