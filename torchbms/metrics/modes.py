"""Singular values and vectors whose gradients stay finite at zero and at deficient rank."""

from typing import Any

import torch
from torch import Tensor

from torchbms._linalg import hermitian
from torchbms._tensors import power

# Eigenvalues closer than this, relative to the largest, count as one.
_BROADENING = 1e-6


def eigenmodes(channel: Tensor) -> tuple[Tensor, Tensor]:
    """The squared singular values `[..., N]` and right singular vectors `[..., N, N]`, in float64.

    They come strongest first, and each vector's phase is set by a fixed rule, so that it is a
    smooth function of the channel. A zero channel gives the antennas themselves as vectors.
    """
    channel = channel.to(torch.complex128)
    values, vectors = _Eigh.apply(channel.mH @ channel)
    values, vectors = values.flip(-1).clamp(min=0), vectors.flip(-1)
    # Any reference does that is rarely orthogonal to a beam; a chirp has a flat beam pattern.
    k = torch.arange(channel.shape[-1], dtype=values.dtype, device=values.device)
    overlap = (vectors.conj() * torch.exp(1j * torch.pi * k * k / len(k))[:, None]).sum(
        -2, keepdim=True
    )
    overlap = torch.where(power(overlap) > 1e-12, overlap, 1)
    return values, vectors * overlap * power(overlap).rsqrt()


class _Eigh(torch.autograd.Function):
    """`eigh`, with `1 / gap` in its derivative replaced by `gap / (gap² + width²)`."""

    @staticmethod
    def forward(matrix: Tensor) -> tuple[Tensor, ...]:
        return tuple(torch.linalg.eigh(matrix))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*output)

    @staticmethod
    def backward(ctx: Any, by_values: Tensor, by_vectors: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        gap = values[..., None, :] - values[..., None]
        width = _BROADENING * values[..., -1:, None] + 1e-100
        inner = vectors.mH @ by_vectors * (gap / (gap**2 + width**2))
        inner = hermitian(inner) + torch.diag_embed(by_values)
        return vectors @ inner @ vectors.mH
