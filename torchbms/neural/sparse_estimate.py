"""The estimate of a channel that is a few paths and nothing else, as `GridlessBMS` finds it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._batching import update
from torchbms._tensors import as_real
from torchbms.gridless.detection import Residual, detection_threshold
from torchbms.gridless.gates import shrink_marginal
from torchbms.gridless.refine import conclude
from torchbms.gridless.search import PathSearch
from torchbms.pursuit.selection import BandMaxima
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing

_MAX_PATHS, _MAX_ROUNDS, _FIT_STEPS, _FALSE_ALARM_RATE = 16, 6, 30, 0.1


class Sparse(NamedTuple):
    """The estimate in the units of the signal; all is zero where there was no search.

    Attributes:
        channel: `[B, M, C]`.
        num_paths: `[B]`.
        merit: The log-likelihood, less the price of the paths, `[B]`.
        excess: The log of the residual's power over what the noise gives, `[B]`.
        searched: 1 or 0, `[B]`.
    """

    channel: Tensor
    num_paths: Tensor
    merit: Tensor
    excess: Tensor
    searched: Tensor


class SparsePrior:
    """For one operator and ADC."""

    def __init__(self, sensing: Sensing, select: BandMaxima) -> None:
        self.sensing = sensing.with_fit_steps(_FIT_STEPS)
        self.threshold = detection_threshold(sensing, _FALSE_ALARM_RATE)
        self.search = PathSearch(select, self.threshold, _MAX_PATHS, learn_prior=False)

    def __call__(self, posterior: Posterior, like: Tensor, wanted: Tensor | None) -> Sparse:
        """For the `wanted` samples `[B]`, if any, with channels `like` these."""
        zero = torch.zeros_like(posterior.amplitude)
        nothing = Sparse(torch.zeros_like(like), zero, zero, zero, zero)
        if wanted is None:
            return nothing
        posterior = posterior._replace(sensing=self.sensing)
        return update(self._found, posterior, nothing, skip=~wanted, may_sync=self.sensing.may_sync)

    def _found(self, posterior: Posterior, _: Sparse) -> Sparse:
        operator, state = self.sensing.operator, self.search.run(posterior, _MAX_ROUNDS)
        rays, residual = conclude(posterior, state.rays, state.residual)[0], state.residual
        if posterior.needs_gradient():
            residual = Residual.of(posterior, rays)
        value, score, curvature = residual.likelihood
        power, expected = (x.sum((1, 2, 3)) + 1 for x in (as_real(score).square(), curvature))
        rays = shrink_marginal(posterior, rays, residual, self.threshold)
        channel = operator.superposed(rays.gains, rays.directions)
        count = rays.used.sum(1).to(value)
        return Sparse(
            channel=channel * posterior.amplitude[:, None, None],
            num_paths=count,
            merit=value - count * self.threshold,
            excess=(power / expected).log(),
            searched=torch.ones_like(value),
        )
