"""Batched positive definite systems, solved without waiting for an accelerator."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbms._batching import choose
from torchbms._tensors import free_to_read, needs_gradient

Map = Callable[[Tensor], Tensor]


def factorize(matrix: Tensor, fallback: Tensor | None = None) -> Tensor:
    """Cholesky factors of Hermitian `[B, n, n]`; the fallback or the diagonal where none exists."""
    diagonal = torch.diag_embed(matrix.diagonal(0, 1, 2))
    # Coinciding atoms leave the matrix singular up to rounding.
    jitter = 32 * torch.finfo(matrix.dtype).eps
    factor, failure = torch.linalg.cholesky_ex(matrix.add(diagonal, alpha=jitter))
    if free_to_read(failure) and not failure.any():
        return factor
    return choose(failure == 0, factor, diagonal.sqrt() if fallback is None else fallback)


def solve(factor: Tensor, target: Tensor) -> Tensor:
    """x `[B, n]` for the matrix that has this factor."""
    # On CUDA, `cholesky_solve` and `cholesky_inverse` may use MAGMA, which makes the host wait.
    half = torch.linalg.solve_triangular(factor, target.unsqueeze(2), upper=False)
    return torch.linalg.solve_triangular(factor.mH, half, upper=True).squeeze(2)


def conjugate_gradients(
    product: Map, target: Tensor, num_steps: int, precondition: Map, tolerance: float = 0.0
) -> Tensor:
    """x `[B, n]` with `product(x) = target`, for a real positive definite map.

    A sample stands still once its squared residual has fallen to `tolerance` times the first.
    """
    left, tiny = target, torch.finfo(target.dtype).tiny
    heading = x = torch.zeros_like(target)
    size = least = torch.ones_like(x[:, :1])
    for number in range(num_steps):
        guess = precondition(left)
        old, size = size, torch.linalg.vecdot(left, guess)[:, None]
        least = least if number else tolerance * size.detach()
        moves = size > least
        if free_to_read(moves) and not moves.any():
            break
        heading = torch.addcmul(guess, heading, size / old.clamp(min=tiny))
        bent = product(heading)
        length = size * moves / torch.linalg.vecdot(heading, bent)[:, None].clamp(min=tiny)
        x, left = torch.addcmul(x, heading, length), torch.addcmul(left, bent, -length)
    return x


def invert(factor: Tensor) -> Tensor:
    """The inverse of the matrix that has this factor."""
    identity = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device)
    half = torch.linalg.solve_triangular(factor, identity, upper=False)
    return half.mH @ half


def inverse(matrices: Tensor) -> Tensor:
    """Of small square matrices with any leading axes."""
    return torch.linalg.inv_ex(matrices).inverse


def entry_major(values: Tensor, count: int) -> Tensor:
    """With the last `count` axes first in memory, so that a CPU vectorises across the others."""
    last, first = tuple(range(-count, 0)), tuple(range(count))
    return values.movedim(last, first).contiguous().movedim(first, last)


def many_inverses(matrices: Tensor) -> Tensor:
    """`inverse` for thousands of `entry_major` ones whose pivots are real and positive.

    A CPU's LAPACK takes them one by one, and Gauss-Jordan elimination all at once.
    """
    if needs_gradient(matrices) or not free_to_read(matrices):
        return inverse(matrices)
    work = matrices.movedim((-2, -1), (0, 1)).clone(memory_format=torch.contiguous_format)
    for k in range(len(work)):
        column, pivot = work[:, k].neg(), work[k, k].real.reciprocal()
        work[:, k], work[k, k], column[k] = 0, 1, 0
        work.addcmul_(column[:, None], work[k].mul_(pivot).clone())
    return work.movedim((0, 1), (-2, -1))


def hermitian(matrices: Tensor) -> Tensor:
    """Without the asymmetry that rounding leaves in a product."""
    return (matrices + matrices.mH) / 2
