"""The gridless search: rounds of propose, refine and prune, while they pay for their paths."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._batching import choose, iterate, update
from torchbms._tensors import power, untracked
from torchbms.gridless.detection import PROPOSALS, PathEvidence, Residual, prices, prune, trials
from torchbms.gridless.following import followed
from torchbms.gridless.refine import refine
from torchbms.pursuit.selection import BandMaxima, TopK
from torchbms.solvers.iterates import Rays
from torchbms.solvers.iteration import Begun
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.start import Start

# The search widens a prior that is narrower than this many times the noise in one gain.
_WIDE_PRIOR = 4.0
_LEAST_PROGRESS = 1e-2  # nats
_STILL_SHOWS = 0.5  # of the threshold, for an earlier path to stay; its place needs no search
# Peaks that an earlier frame did not show are mostly noise. They need this much more for a trial,
# and so many are looked at.
_NEWCOMER, _NEWCOMERS = 1.5, 3


class SearchState(NamedTuple):
    """The paths so far, what they leave, and those to try next."""

    rays: Rays
    residual: Residual
    proposals: Rays
    merit: Tensor
    prior_variance: Tensor
    rounds: Tensor
    finished: Tensor


class _Trial(NamedTuple):
    """The paths that pruning has left, the residual before it, and whether it left them all."""

    posterior: Posterior
    rays: Rays
    residual: Residual
    settled: Tensor


class PathSearch:
    """Maximises the log-likelihood minus a price in nats for each path.

    Args:
        select: Finds the band maxima to propose.
        threshold: The price of a path outside a cluster.
        max_paths: Most paths to keep.
        learn_prior: Estimate each sample's prior variance along the way.
    """

    def __init__(
        self, select: BandMaxima, threshold: Tensor, max_paths: int, learn_prior: bool
    ) -> None:
        self.select, self.threshold = select, threshold.detach()
        self.max_paths, self.learn_prior = max_paths, learn_prior

    def run(self, posterior: Posterior, max_rounds: int) -> SearchState:
        """Search from no paths at all."""
        _, state, done = self.init(posterior)
        may_sync = posterior.sensing.may_sync
        state = iterate(self.round, posterior, state, max_rounds, may_sync=may_sync, done=done)
        return self.finished(posterior, state)

    @untracked()
    def init(self, posterior: Posterior, start: Start | None = None) -> Begun:
        """No paths, or those of the start that the samples bear out."""
        rounds = torch.zeros_like(posterior.amplitude, dtype=torch.long)
        wide = posterior._replace(prior_variance=_wide_prior(posterior))
        silence = Residual.after(posterior.silent_likelihood())
        if start is None:
            state = self._assess(wide, posterior.rays().resized(1), silence, rounds)
        else:
            rays = TopK().prune(start.rays(), self.max_paths)
            if self.learn_prior:
                wide = wide._replace(prior_variance=_mean_power(rays, posterior))
            rays, residual = followed(wide, rays, silence, price := _STILL_SHOWS * self.threshold)
            trial = self._trial(wide, rays, residual, price, rays.used.shape[1])
            state = self._settled(trial, rounds + 1, from_start=True)
        if self.learn_prior:
            # A saturated ADC hides amplitude from the first proposals, so start far out.
            far, known = 30 * _mean_power(state.proposals, posterior), state.rays.used.any(1)
            state = state._replace(prior_variance=torch.where(known, state.prior_variance, far))
        return Begun(posterior, state, state.finished)

    @untracked()
    def round(self, posterior: Posterior, state: SearchState) -> tuple[SearchState, Tensor]:
        """Try the proposals beside the paths so far."""
        posterior = posterior._replace(prior_variance=state.prior_variance)
        may_sync = posterior.sensing.may_sync
        grown = state.rays.joined(state.proposals).packed(may_sync)
        trial = self._trial(posterior, *refine(posterior, grown), self.threshold, PROPOSALS + 2)
        state = state._replace(rounds=state.rounds + 1, finished=torch.ones_like(state.finished))
        # The known paths come first. If no other has stayed, only a new prior could gain anything.
        slots = torch.arange(grown.used.shape[1], device=grown.used.device)
        futile = ~(trial.rays.used & (slots >= state.rays.used.sum(1, keepdim=True))).any(1)
        state = update(
            self._judged, trial, state, skip=futile & (not self.learn_prior), may_sync=may_sync
        )
        return state, state.finished

    @untracked()
    def finished(self, posterior: Posterior, state: SearchState) -> SearchState:
        """Without empty slots, and under the stated prior."""
        may_sync = posterior.sensing.may_sync
        state = state._replace(rays=state.rays.packed(may_sync))
        if self.learn_prior:
            return state
        same_prior = _wide_prior(posterior) == posterior.prior_variance
        return update(_refitted, posterior, state, skip=same_prior, may_sync=may_sync)

    def _trial(
        self,
        posterior: Posterior,
        grown: Rays,
        residual: Residual,
        threshold: Tensor,
        max_drops: int,
    ) -> _Trial:
        evidence = PathEvidence.of(posterior, grown, residual)
        price = prices(posterior, grown, grown, threshold)
        may_sync = posterior.sensing.may_sync
        kept = prune(evidence, price, self.max_paths, max_drops, may_sync=may_sync)
        return _Trial(posterior, kept, residual, (kept.used == grown.used).all(1))

    def _judged(self, trial: _Trial, state: SearchState) -> SearchState:
        """The state with the paths of the trial, if they pay."""
        after = self._settled(trial, state.rounds)
        return choose(after.merit > state.merit + _LEAST_PROGRESS, after, state)

    def _settled(self, trial: _Trial, rounds: Tensor, from_start: bool = False) -> SearchState:
        posterior, rays, residual, settled = trial
        rays = rays.packed(posterior.sensing.may_sync)
        if self.learn_prior:
            posterior = posterior._replace(prior_variance=_mean_power(rays, posterior))
            settled = torch.zeros_like(settled)
        fit = update(
            lambda posterior, fit: refine(posterior, fit[0], warm=True),
            posterior,
            (rays, residual),
            skip=settled,
            may_sync=posterior.sensing.may_sync,
        )
        return self._assess(posterior, *fit, rounds, from_start)

    def _assess(
        self,
        posterior: Posterior,
        rays: Rays,
        residual: Residual,
        rounds: Tensor,
        from_start: bool = False,
    ) -> SearchState:
        """Score refined paths, and pick the peaks of their residual that are worth a trial."""
        gradient, curvature = residual.lone_expansion(posterior, rays)
        # Add back what the prior's shrinkage costs, so that the price does not depend on the SNR.
        shrinkage = (power(gradient) / (2 * curvature)).sum(1)
        cost = (prices(posterior, rays, rays, self.threshold) * rays.used).sum(1)
        merit = residual.likelihood.value + shrinkage - cost

        threshold, count = self.threshold, PROPOSALS
        if from_start:  # a start of which nothing is left says nothing about newcomers
            threshold = torch.where(rays.used.any(1), _NEWCOMER * threshold, threshold)
            count = _NEWCOMERS
        proposals = trials(
            posterior, residual, self.select, rays, curvature, threshold, self.max_paths, count
        ).resized(PROPOSALS)
        finished = ~proposals.used.any(1)
        rays = rays.resized(self.max_paths)
        return SearchState(
            rays, residual, proposals, merit, posterior.prior_variance, rounds, finished
        )


def _wide_prior(posterior: Posterior) -> Tensor:
    """A prior that drowns the data would flatten the peaks and hide them from the threshold."""
    return posterior.prior_variance.maximum(_WIDE_PRIOR * 2 / posterior.atom_curvature())


def _refitted(posterior: Posterior, state: SearchState) -> SearchState:
    rays, residual = refine(posterior, state.rays, warm=True)
    return state._replace(rays=rays, residual=residual)


def _mean_power(rays: Rays, posterior: Posterior) -> Tensor:
    """The mean of |gain|², and at least the noise in one gain."""
    total = power(rays.gains).sum(1) / rays.used.sum(1).clamp(min=1)
    return total.maximum(2 / posterior.atom_curvature())
