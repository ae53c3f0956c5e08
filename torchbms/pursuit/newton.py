"""A batched, damped Newton ascent, and the implicit gradient of its solution."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchbms._batching import choose, iterate

# Stop once a step promises less than this, in nats times two; that last step is still taken.
_TOLERANCE = {torch.float32: 3e-2, torch.float64: 1e-10}


class Expansion(NamedTuple):
    """An objective `[B]`, its gradient `[B, n]` and minus its Hessian `[B, n, n]`."""

    value: Tensor
    gradient: Tensor
    curvature: Tensor


class Objective(Protocol):
    """A batch of smooth functions to maximise."""

    def expand(self, point: Tensor) -> Expansion: ...

    def move(self, point: Tensor, step: Tensor) -> Tensor: ...


class _State(NamedTuple):
    point: Tensor
    value: Tensor
    step: Tensor
    promise: Tensor  # gradient · step


@torch.no_grad()
def maximize(objective: Objective, start: Tensor, max_steps: int, *, may_sync: bool) -> Tensor:
    """Climb from `start` `[B, n]`. A trial that goes downhill is tried again at half length."""
    nothing = start.new_zeros(len(start))
    state = _State(start, nothing - torch.inf, torch.zeros_like(start), nothing)
    return iterate(_newton_step, objective, state, max_steps, may_sync=may_sync).point


def _newton_step(objective: Objective, state: _State) -> tuple[_State, Tensor]:
    trial = objective.move(state.point, state.step)
    value, gradient, curvature = objective.expand(trial)
    step = solve(curvature, gradient)
    promise = (gradient * step).sum(1)
    rounding = 8 * torch.finfo(value.dtype).eps * value.abs()
    uphill = value + rounding >= state.value + 1e-2 * state.promise
    shortened = state._replace(step=state.step / 2, promise=state.promise / 2)
    state = choose(uphill, _State(trial, value, step, promise), shortened)
    done = state.promise < _TOLERANCE[value.dtype]
    return state._replace(
        point=objective.move(state.point, state.step * (done & uphill)[:, None])
    ), done


def factorize(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Cholesky factors of Hermitian `[B, n, n]`, and which exist; the identity for the rest."""
    # Coinciding atoms leave the matrix singular up to rounding.
    jitter = 32 * torch.finfo(matrix.dtype).eps * matrix.diagonal(0, 1, 2)
    factor, failure = torch.linalg.cholesky_ex(matrix + torch.diag_embed(jitter))
    identity = torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
    return choose(failure == 0, factor, identity), failure == 0


def solve(curvature: Tensor, gradient: Tensor) -> Tensor:
    """The Newton step; one scaled by the diagonal alone if the curvature is not definite."""
    factor, definite = factorize(curvature)
    step = torch.cholesky_solve(gradient[..., None], factor)[..., 0]
    return choose(definite, step, gradient / (curvature.diagonal(0, 1, 2) * gradient.shape[1]))


def implicit_step(gradient: Tensor, curvature: Tensor) -> Tensor:
    """A step of length zero whose derivative is that of the maximiser.

    At a maximum the gradient vanishes whatever the inputs, so the point moves by the inverse
    curvature times the change of the gradient. This is exact to first order.
    """
    return solve(curvature.detach(), gradient - gradient.detach())
