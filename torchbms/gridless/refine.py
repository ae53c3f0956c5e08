"""Joint refinement: Gauss-Newton on all gains and directions, off the grid."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._linalg import conjugate_gradients, factorize, invert, solve
from torchbms._tensors import as_complex, as_real, needs_gradient, untracked
from torchbms.gridless.chart import Chart, path_factors
from torchbms.gridless.detection import Residual
from torchbms.physics.probit import Likelihood
from torchbms.solvers.iterates import Rays, Support
from torchbms.solvers.newton import Slope, implicit_step, maximize, penalised_slope, tolerance_for
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.tangents import Tangents

_TOLERANCE, _LONGEST_LAST_STEP = 0.5, 8.0
_DAMPING = 1e-3
# Past this many slots, a few products with the exact curvature cost less than the matrix does.
# At a fixed depth the count of operations matters more than their size.
_MOST_EXACT_SLOTS, _PRODUCTS = {True: 12, False: 32}, 2


class PathObjective(NamedTuple):
    """h as a function of `Rays.point`."""

    posterior: Posterior
    chart: Chart
    used: Tensor
    ridge: Tensor
    damping: Tensor  # keeps the direction of a vanishing path from flying off
    tolerance: float

    @staticmethod
    def of(posterior: Posterior, rays: Rays) -> "PathObjective":
        """For the slots of `rays`."""
        chart = Chart.of(posterior.sensing, rays)
        zero = torch.zeros_like(rays.directions)
        precision = (1 + 1j) / posterior.prior_variance[:, None].expand_as(rays.used)
        ridge = Rays(precision, zero, rays.used).point()
        damping = Rays(0 * precision.detach(), zero + chart.beamwidths**-2, rays.used).point()
        tolerance = tolerance_for(ridge, posterior.sensing.tolerance(_TOLERANCE))
        return PathObjective(posterior, chart, rays.used, ridge, damping, tolerance)

    def tangents(self, rays: Rays) -> Tangents:
        """The derivatives of the signal."""
        return self.chart.tangents(
            rays, self.posterior.sensing.measurement, self.posterior.amplitude
        )

    def slope(self, point: Tensor, likelihood: Likelihood | None = None) -> Slope:
        posterior, rays = self.posterior, Rays.from_point(point, self.used)
        tangents = self.tangents(rays)
        if likelihood is None:
            signal = posterior.signal(rays.gains, *path_factors(tangents, rays))
            likelihood = posterior.likelihood(signal)
        return penalised_slope(likelihood, tangents, point, self.ridge)

    def exact_curvature(self, slope: Slope) -> Tensor:
        """That of Gauss-Newton."""
        return self.penalised(slope.tangents.gram(slope.likelihood.curvature))

    def curvature(self, slope: Slope) -> Tensor:
        if self._few_slots():
            return self.exact_curvature(slope)
        per_slot = slope.likelihood.curvature.mean((1, 3)).sqrt()[:, :, None, None]
        tangents = slope.tangents._replace(tx=slope.tangents.tx * per_slot)
        return self.penalised(tangents.white_gram())

    def direction(self, slope: Slope, factor: Tensor) -> Tensor:
        if self._few_slots():
            return solve(factor, slope.gradient)

        def product(step: Tensor) -> Tensor:
            change = as_complex(as_real(slope.tangents.apply(step)) * slope.likelihood.curvature)
            return slope.tangents.correlate(change) + (2 * self.ridge + self.damping) * step

        return conjugate_gradients(product, slope.gradient, _PRODUCTS, partial(solve, factor))

    def move(self, point: Tensor, step: Tensor) -> Tensor:
        return self.chart.move(Rays.from_point(point, self.used), step).point()

    def _few_slots(self) -> bool:
        return self.used.shape[1] <= _MOST_EXACT_SLOTS[self.posterior.sensing.may_sync]

    def penalised(self, gram: Tensor) -> Tensor:
        """A curvature of the likelihood, with that of the prior."""
        return gram + torch.diag_embed(self.damping.add(self.ridge, alpha=2))


@untracked()
def refine(posterior: Posterior, rays: Rays, warm: bool = False) -> tuple[Rays, Residual]:
    """Close to the nearest maximum of h over all gains and directions, and what is left there."""
    sensing, objective = posterior.sensing, PathObjective.of(posterior, rays)
    point, likelihood = maximize(
        objective, objective.slope(rays.point()), sensing.steps(warm), may_sync=sensing.may_sync
    )
    return Rays.from_point(point, rays.used), Residual.after(likelihood)


def refine_paths(posterior: Posterior, x: Support | Rays) -> Rays:
    """The nearest maximum of h over the gains and the directions of x, off the grid.

    It is differentiated implicitly, so it has gradients in the posterior and none in x.
    """
    learns = needs_gradient(posterior.prior_variance)
    return conclude(posterior, *refine(posterior, posterior.rays(x)), prior_learns=learns)[0]


def refine_step(posterior: Posterior, x: Support | Rays, kappa: Tensor | float = 1.0) -> Rays:
    """One Gauss-Newton step towards that maximum, times κ: a number or `[B]`.

    It has gradients in x and κ too. A path without a gain gets one, and turns from the next step.
    """
    rays = posterior.rays(x)
    objective = PathObjective.of(posterior, rays)
    slope = objective.slope(rays.point())
    step = solve(factorize(damped(objective.exact_curvature(slope))), slope.gradient)
    return objective.chart.move(rays, (step.mT * kappa).mT)


def damped(curvature: Tensor) -> Tensor:
    """For a step that is not checked: it holds back paths that nearly coincide, and empty slots."""
    diagonal = curvature.diagonal(0, 1, 2)
    return curvature + torch.diag_embed(torch.where(diagonal > 0, _DAMPING * diagonal, 1))


def conclude(
    posterior: Posterior, rays: Rays, residual: Residual, prior_learns: bool = False
) -> tuple[Rays, Tensor]:
    """Take the last step of refined paths, with a gradient; add standard errors `[B, K, 1 + D]`."""
    objective = PathObjective.of(posterior, rays)
    with untracked():
        slope = objective.slope(rays.point(), residual.likelihood)
        curvature = objective.exact_curvature(slope)
        factor = factorize(curvature)
        errors = objective.chart.standard_errors(rays, invert(factor))
        step = solve(factor, slope.gradient)
        longest = posterior.sensing.tolerance(_LONGEST_LAST_STEP)
        short = torch.linalg.vecdot(step, slope.gradient) < longest
        rays = objective.chart.move(rays, step * short[:, None])
    if not (prior_learns or posterior.needs_gradient()):
        return rays, errors
    slope = objective.slope(rays.point())
    with untracked():
        pull = posterior.sensing.measurement.adjoint(slope.likelihood.score)
        exact = curvature - objective.chart.bending(rays, pull * posterior.amplitude[:, None, None])
        # Damping stays only where nothing else holds a direction: empty slots, one-element axes.
        held = curvature.diagonal(0, 1, 2) > objective.damping
        factor = factorize(exact - torch.diag_embed(objective.damping * held), fallback=factor)
    return objective.chart.move(rays, implicit_step(factor, slope.gradient)), errors
