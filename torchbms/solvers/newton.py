"""A batched, damped Newton ascent, and the implicit gradient of its solution."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchbms._batching import choose, run_steps
from torchbms._linalg import factorize, solve
from torchbms._tensors import untracked
from torchbms.physics.probit import Likelihood
from torchbms.solvers.tangents import Tangents

# float64 is for checks and finite differences, so it climbs until rounding stops it.
_FLOAT64_TOLERANCE = 1e-14


class Slope(NamedTuple):
    """An objective at a point, with what its curvature there is made from."""

    point: Tensor
    value: Tensor
    gradient: Tensor
    likelihood: Likelihood
    tangents: Tangents


def penalised_slope(
    likelihood: Likelihood, tangents: Tangents, point: Tensor, ridge: Tensor
) -> Slope:
    """The slope of the log-likelihood minus `Σ ridge point²`."""
    pull = ridge * point
    value = likelihood.value - torch.linalg.vecdot(pull, point)
    gradient = tangents.correlate(likelihood.score).sub(pull, alpha=2)
    return Slope(point, value, gradient, likelihood, tangents)


class Objective(Protocol):
    """A batch of smooth functions of `[B, n]` points, to maximise."""

    @property
    def tolerance(self) -> float:
        """The squared length of a step, in standard deviations, that ends the climb."""

    def slope(self, point: Tensor) -> Slope: ...

    def curvature(self, slope: Slope) -> Tensor: ...

    def direction(self, slope: Slope, factor: Tensor) -> Tensor:
        """The Newton step, from the factor of a `curvature` at this point or one nearby."""

    def move(self, point: Tensor, step: Tensor) -> Tensor: ...


def tolerance_for(like: Tensor, in_float32: float) -> float:
    """An objective's `tolerance` in the precision of `like`."""
    return _FLOAT64_TOLERANCE if like.dtype == torch.float64 else in_float32


class _Climb(NamedTuple):
    """The best slope so far, the share of a full step to try, and the point that comes next."""

    here: Slope
    length: Tensor
    ahead: Tensor
    factor: Tensor
    promised: Tensor

    @staticmethod
    def at(slope: Slope) -> "_Climb":
        one = torch.ones_like(slope.value)
        return _Climb(slope, one[:, None], slope.point, one, one)


@untracked()
def maximize(
    objective: Objective,
    start: Slope,
    max_steps: int,
    *,
    may_sync: bool,
    done: Tensor | None = None,
) -> tuple[Tensor, Likelihood]:
    """A point within the tolerance of a maximum, and its likelihood. A step downhill is cut.

    Samples that are `done` stay at the start.
    """

    def step(objective: Objective, state: _Climb) -> tuple[_Climb, Tensor]:
        return _checked(objective, _proposed(objective, state))

    steps = itertools.repeat(step, max_steps)
    result = attrgetter("here.point", "here.likelihood")
    return run_steps(steps, objective, _Climb.at(start), result, may_sync=may_sync, done=done)


@untracked()
def maximize_linear(
    objective: Objective, start: Slope, max_steps: int, *, may_sync: bool, curvature: Tensor | None
) -> Tensor:
    """The maximum over parameters in which the signal is linear; `curvature` is that at the start.

    A step is the last, and is taken unchecked, if it is within the tolerance or must end there.
    """

    def propose(
        objective: Objective, state: _Climb, known: Tensor | None = None
    ) -> tuple[_Climb, Tensor]:
        state = _proposed(objective, state, known)
        return state, _ends_within(state, objective.tolerance)

    def check(objective: Objective, state: _Climb) -> tuple[_Climb, Tensor]:
        state, done = _checked(objective, state)
        return state._replace(ahead=state.here.point + state.ahead * done[:, None]), done

    steps: list[Callable[[Objective, _Climb], tuple[_Climb, Tensor]]] = [
        partial(propose, known=curvature),
        check,
        *[propose, check] * (max_steps - 1),
    ]
    return run_steps(steps, objective, _Climb.at(start), attrgetter("ahead"), may_sync=may_sync)


def _proposed(objective: Objective, state: _Climb, curvature: Tensor | None = None) -> _Climb:
    here, length = state.here, state.length
    factor = factorize(objective.curvature(here) if curvature is None else curvature)
    step = length * objective.direction(here, factor)
    promised = torch.linalg.vecdot(here.gradient, step)
    return _Climb(here, length, objective.move(here.point, step), factor, promised)


def _checked(objective: Objective, state: _Climb) -> tuple[_Climb, Tensor]:
    """Move on if that pays. `ahead` becomes the next step, for which the old curvature will do."""
    here, length, trial, factor, promised = state
    there = objective.slope(trial)
    rounding = 8 * torch.finfo(trial.dtype).eps
    enough = here.value.add(promised, alpha=0.01)
    uphill = there.value.add(here.value.abs(), alpha=rounding) >= enough
    step = objective.direction(there, factor) * uphill[:, None]
    left = torch.where(uphill, torch.linalg.vecdot(there.gradient, step), promised)
    here, length = choose(uphill, (there, (2 * length).clamp(max=1)), (here, length / 4))
    return _Climb(here, length, step, factor, promised), left < objective.tolerance


def _ends_within(state: _Climb, tolerance: float) -> Tensor:
    """Whether the step after this one would be shorter than the tolerance.

    The quadratic model errs by the likelihood's third derivative. Summed over the samples, that
    grows with the change of a sample times its size.
    """
    weight = state.here.likelihood.curvature.sum((1, 2, 3))
    size = torch.linalg.vector_norm(state.ahead[:, None] @ state.factor, dim=(1, 2))
    return state.promised * size < weight * (math.sqrt(tolerance / 2) * state.length[:, 0] ** 3)


def implicit_step(factor: Tensor, gradient: Tensor) -> Tensor:
    """A step of length zero whose derivative is that of the maximiser.

    At a maximum the gradient vanishes whatever the inputs, so the point moves by the inverse
    curvature times the change of the gradient. This is exact to first order.
    """
    return solve(factor.detach(), gradient - gradient.detach())
