"""The restricted fit: maximise the posterior over the gains of a few fixed atoms."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._linalg import factorize, solve
from torchbms._tensors import needs_gradient, untracked
from torchbms.physics.probit import Likelihood
from torchbms.solvers.iterates import Support
from torchbms.solvers.newton import (
    Slope,
    implicit_step,
    maximize_linear,
    penalised_slope,
    tolerance_for,
)
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.tangents import Layout, Tangents

_TOLERANCE = 2.0  # far below the error that the grid causes
_LEAST_WEIGHT = 1e-12


class GainObjective(NamedTuple):
    """h as a function of `[Re gains, Im gains]`, with the penalty `Σ ridge point²`."""

    posterior: Posterior
    tangents: Tangents
    ridge: Tensor
    tolerance: float

    @staticmethod
    def on(posterior: Posterior, x: Support) -> "GainObjective":
        """For the cells of x; the gains of its empty slots stay zero."""
        ridge = gated_ridge(posterior, x.weights, posterior.atom_curvature()[:, None])
        rx, tx = posterior.cell_factors(x.cells)
        layout = posterior.sensing.shared(
            ("gains", x.cells.shape[1]), lambda: Layout(None, 1, [(0, 0), (0, 0)], x.cells)
        )
        one = (x.weights > 0).to(rx.dtype)
        tangents = Tangents(rx, tx[:, :, None].contiguous(), torch.cat([one, 1j * one], 1), layout)
        tolerance = tolerance_for(posterior.amplitude, posterior.sensing.tolerance(_TOLERANCE))
        return GainObjective(posterior, tangents, torch.cat([ridge, ridge], 1), tolerance)

    def slope(self, point: Tensor, likelihood: Likelihood | None = None) -> Slope:
        posterior, tangents, ridge, _ = self
        if likelihood is None:
            signal = posterior.signal(to_gains(point), tangents.rx, tangents.tx.squeeze(2))
            likelihood = posterior.likelihood(signal)
        return penalised_slope(likelihood, tangents, point, ridge)

    def curvature(self, slope: Slope) -> Tensor:
        return slope.tangents.gram(slope.likelihood.curvature) + torch.diag_embed(2 * self.ridge)

    def direction(self, slope: Slope, factor: Tensor) -> Tensor:
        return solve(factor, slope.gradient)

    def move(self, point: Tensor, step: Tensor) -> Tensor:
        return point + step


def fit_support(
    posterior: Posterior, x: Support, likelihood: Likelihood | None = None, cold: bool = False
) -> Support:
    """argmax h on the support of x, differentiated implicitly.

    It starts from the gains of x. To save time, `likelihood` may be the one at x, and `cold` may
    say that they are all zero.
    """
    sensing, objective = posterior.sensing, GainObjective.on(posterior, x)
    with untracked():
        start, curvature = objective.slope(to_point(x.gains), likelihood), None
        if cold and sensing.adc.blind_to_power:  # then all samples weigh the same
            weight = start.likelihood.curvature.mean((1, 2, 3))[:, None, None]
            curvature = start.tangents.white_gram() * weight + torch.diag_embed(2 * objective.ridge)
        point = maximize_linear(
            objective,
            start,
            sensing.steps(not cold),
            may_sync=sensing.may_sync,
            curvature=curvature,
        )
    if posterior.needs_gradient() or needs_gradient(objective.ridge):
        slope = objective.slope(point)
        with untracked():
            factor = factorize(objective.curvature(slope))
        point = point + implicit_step(factor, slope.gradient)
    return x._replace(gains=to_gains(point))


def gated_ridge(posterior: Posterior, weights: Tensor, curvature: Tensor) -> Tensor:
    """The ridge that shrinks a gain by about its weight: the prior at 1, exclusion towards 0."""
    odds_against = (1 - weights) / weights.clamp(min=_LEAST_WEIGHT)
    return 1 / posterior.prior_variance[:, None] + curvature / 2 * odds_against


def to_point(gains: Tensor) -> Tensor:
    """Complex `[B, K]` as real `[B, 2K]`."""
    return torch.cat([gains.real, gains.imag], 1)


def to_gains(point: Tensor) -> Tensor:
    """The inverse of `to_point`."""
    return torch.complex(*point.chunk(2, 1))
