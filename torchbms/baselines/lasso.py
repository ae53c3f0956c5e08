"""FISTA for `max log-likelihood(x) - γ |x|₁`, run on a working set of cells.

The solution has few non-zero cells. Each round takes those and the cells with the largest
gradient, runs FISTA on them alone, and then checks optimality on the whole grid.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._batching import choose, iterate, run_steps
from torchbms._tensors import power, untracked
from torchbms.pursuit.selection import strongest
from torchbms.solvers.iterates import Support
from torchbms.solvers.iteration import Step
from torchbms.solvers.posterior import Posterior

_NEW_CELLS, _MAX_ROUNDS = 32, 40


class LassoResult(NamedTuple):
    """The dense solution `[B, cells]`, the FISTA iterations, and whether it is optimal."""

    x: Tensor
    iterations: Tensor
    converged: Tensor

    @staticmethod
    def at(x: Tensor) -> "LassoResult":
        """Before any iteration."""
        count = torch.zeros_like(x[:, 0], dtype=torch.long)
        return LassoResult(x, count, count.bool())


class _WorkingSet(NamedTuple):
    posterior: Posterior
    rx: Tensor
    tx: Tensor
    used: Tensor
    gamma: Tensor  # [B, 1]
    accuracy: Tensor
    budget: Tensor


class _Iterate(NamedTuple):
    x: Tensor
    ahead: Tensor  # x with momentum
    momentum: Tensor
    lipschitz: Tensor
    iterations: Tensor


def lasso_rounds(max_iterations: int, tolerance: float) -> list[Step]:
    """For a posterior and γ `[B, 1]`, until no cell's optimality is off by `tolerance` times γ."""
    return [partial(_round, max_iterations, tolerance)] * _MAX_ROUNDS


@untracked()
def solve_lasso(
    posterior: Posterior, gamma: Tensor, start: Tensor, max_iterations: int, tolerance: float
) -> LassoResult:
    """All of those rounds, for γ `[B]`."""
    steps, fixed = lasso_rounds(max_iterations, tolerance), (posterior, gamma[:, None])
    return run_steps(steps, fixed, LassoResult.at(start), lambda state: state, may_sync=True)


@untracked()
def _round(
    max_iterations: int, tolerance: float, problem: tuple[Posterior, Tensor], state: LassoResult
) -> tuple[LassoResult, Tensor]:
    (posterior, gamma), x = problem, state.x
    gradient = posterior.back_project(posterior.likelihood(posterior.signal_of(x)).score)
    nonzero = x != 0
    size = nonzero.sum(1, keepdim=True)
    size = size + size.clamp(min=_NEW_CELLS)
    _, cells = strongest(power(gradient).masked_fill_(nonzero, torch.inf), int(size.max()))
    used = torch.arange(cells.shape[1], device=x.device) < size
    gains, gradient = x.gather(1, cells), gradient.gather(1, cells)
    off = torch.where(gains != 0, (gradient - gamma * gains.sgn()).abs(), gradient.abs() - gamma)
    error = (off * used).amax(1)
    optimal = error <= tolerance * gamma[:, 0]
    done = optimal | (state.iterations >= max_iterations)

    # While cells are still missing there is no point in solving the working set exactly.
    accuracy = (error / 30).maximum(tolerance * gamma[:, 0] / 2)
    rx, tx = posterior.cell_factors(cells)
    working = _WorkingSet(
        posterior, rx, tx, used, gamma, accuracy, max_iterations - state.iterations
    )
    first = _Iterate(
        gains,
        gains,
        torch.ones_like(gamma),
        posterior.atom_curvature()[:, None],
        0 * state.iterations,
    )
    last = iterate(_fista_step, working, first, max_iterations, may_sync=True, done=done)
    x = Support(cells, last.x, used).add_to(torch.zeros_like(x))
    return LassoResult(x, state.iterations + last.iterations, optimal), done


def _fista_step(working: _WorkingSet, state: _Iterate) -> tuple[_Iterate, Tensor]:
    posterior, rx, tx, used, gamma, accuracy, budget = working
    x, ahead, momentum, lipschitz, iterations = state
    value, score, _ = posterior.likelihood(posterior.signal(ahead, rx, tx))
    gradient = torch.linalg.vecdot(rx, score @ tx.conj(), dim=1) * used
    new = soft_threshold(ahead + gradient / lipschitz, gamma / lipschitz)
    move = new - ahead

    # Backtracking: the quadratic model must not promise more than the likelihood delivers.
    model = value + ((gradient.conj() * move).real - lipschitz / 2 * power(move)).sum(1)
    rounding = 2 * torch.finfo(value.dtype).eps * value.abs()
    holds = posterior.likelihood(posterior.signal(new, rx, tx)).value + rounding >= model

    # Restart: drop the momentum once it points against the step.
    momentum = torch.where((move.conj() * (new - x)).real.sum(1, keepdim=True) < 0, 1, momentum)
    next_momentum = (1 + (1 + 4 * momentum**2).sqrt()) / 2
    next_ahead = new + (momentum - 1) / next_momentum * (new - x)
    accepted = _Iterate(new, next_ahead, next_momentum, 0.97 * lipschitz, iterations + 1)
    state = choose(
        holds, accepted, state._replace(lipschitz=2 * lipschitz, iterations=iterations + 1)
    )
    settled = holds & ((lipschitz * move.abs()).amax(1) <= accuracy)
    return state, settled | (state.iterations >= budget)


def soft_threshold(z: Tensor, amount: Tensor) -> Tensor:
    """Shorten each complex number by `amount`, keeping its phase."""
    return z.sgn() * (z.abs() - amount).clamp(min=0)
