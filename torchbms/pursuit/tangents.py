"""Gradient and Hessian in the path parameters, without forming the M·T × K Jacobian.

The derivative of the signal in any one parameter of a path is an outer product,
`scale * (taper * rx) ⊗ tx`, so sums over samples split into one product per side.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._batching import chunks, concatenate
from torchbms._tensors import as_complex, as_real


class Tangents(NamedTuple):
    """The derivatives of the signal in P real parameters of each of K paths.

    Vectors and matrices over the parameters are ordered `[P, K]`, flattened.

    Attributes:
        rx: Receive factors `[B, M, K]`.
        tx: S kinds of transmit factor, `[B, T, S, K]`.
        tapers: I real weightings of the receive antennas, `[I, M]`.
        kinds: For each parameter, `taper * S + transmit kind`.
        scale: Complex `[B, P, K]`.
    """

    rx: Tensor
    tx: Tensor
    tapers: Tensor
    kinds: tuple[int, ...]
    scale: Tensor

    @staticmethod
    def of_gains(rx: Tensor, tx: Tensor, used: Tensor) -> "Tangents":
        """Parameters: the real and imaginary part of each gain."""
        one = used.to(rx.dtype)
        flat = torch.ones_like(rx[:1, :, 0].real)
        return Tangents(rx, tx[:, :, None], flat, (0, 0), torch.stack([one, 1j * one], 1))

    def correlate(self, score: Tensor) -> Tensor:
        """Jᵀ score: the gradient `[B, P K]` of a function with the given score `[B, M, T]`."""
        by_antenna = (score @ self.tx.flatten(2).conj()).unflatten(2, self.tx.shape[2:])
        terms = by_antenna * self.rx[:, :, None].conj()
        sums = _weighted_sums(self.tapers, terms).flatten(1, 2)
        return (self._per_parameter(sums, 1) * self.scale.conj()).real.flatten(1)

    def gram(self, weights: Tensor) -> Tensor:
        """Jᵀ diag(weights) J, `[B, P K, P K]`, for weights `[B, M, T, 2]` on I and Q."""
        batch, length, num_kinds, num_paths = self.tx.shape
        pair_bytes = (num_kinds * num_paths) ** 2 * self.rx.element_size()
        pieces = chunks(batch, 4 * pair_bytes * max(length, self.rx.shape[1]), self.rx)
        return concatenate([self._gram(weights, piece) for piece in pieces])

    def _gram(self, weights: Tensor, piece: slice) -> Tensor:
        # w_I Re(d)² + w_Q Im(d)² = (w_I + w_Q) |d|² / 2 + (w_I - w_Q) Re(d²) / 2
        in_phase, quadrature = weights[piece].unbind(-1)
        num_kinds, num_paths = self.tx.shape[2:]
        rx = self.rx[piece].repeat(1, 1, num_kinds)
        tx, scale = self.tx[piece].flatten(2).contiguous(), self.scale[piece].flatten(1)
        taper_pairs = (self.tapers[:, None] * self.tapers).flatten(0, 1)

        def half(weight: Tensor, left_rx: Tensor, left_tx: Tensor, left_scale: Tensor) -> Tensor:
            terms = _weighted_sums(weight, _outer(left_tx, tx)) * _outer(left_rx, rx)
            sums = _weighted_sums(taper_pairs, terms)
            sums = sums.view(-1, *[len(self.tapers)] * 2, *[num_kinds, num_paths] * 2)
            sums = sums.permute(0, 1, 3, 4, 2, 5, 6).flatten(4, 5).flatten(1, 2)
            sums = self._per_parameter(self._per_parameter(sums, 1), 3).flatten(3).flatten(1, 2)
            return (sums * _outer(left_scale, scale)).real

        conjugates = (factor.conj_physical() for factor in (rx, tx, scale))
        return (
            half(in_phase + quadrature, *conjugates) + half(in_phase - quadrature, rx, tx, scale)
        ) / 2

    def _per_parameter(self, sums: Tensor, dim: int) -> Tensor:
        return torch.stack([sums.select(dim, kind) for kind in self.kinds], dim)


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left[..., :, None] * right[..., None, :]


def _weighted_sums(weights: Tensor, values: Tensor) -> Tensor:
    """Real weights `[R, C]` or `[B, R, C]` times complex `[B, C, ...]`, as one real product."""
    sums = torch.bmm(weights.expand(len(values), -1, -1), as_real(values).flatten(2))
    return as_complex(sums.view(*sums.shape[:2], *values.shape[2:], 2))
