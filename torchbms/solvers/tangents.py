"""Gradient and Hessian in the path parameters, without forming the M·T × K Jacobian.

The derivative of the signal in any one parameter of a path is an outer product,
`scale * (taper * rx) ⊗ tx`, so sums over samples split into one product per side.
"""

import math
from functools import cached_property, reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbms._batching import chunks, concatenate, take
from torchbms._tensors import as_complex, as_real, free_to_read


class Tangents(NamedTuple):
    """The derivatives of the signal in P real parameters of each of K paths.

    Vectors and matrices over the parameters are ordered `[P, K]`, flattened.

    Attributes:
        rx: Receive factors `[B, M, K]`.
        tx: S kinds of transmit factor, `[B, T, S, K]`.
        scale: Complex `[B, P K]`.
        layout: Which taper and which kind of transmit factor each parameter uses.
    """

    rx: Tensor
    tx: Tensor
    scale: Tensor
    layout: "Layout"

    def correlate(self, score: Tensor) -> Tensor:
        """Jᵀ score: the gradient `[B, P K]` of a function with the given score `[B, M, T]`."""
        by_antenna = torch.bmm(score, self.tx.flatten(2).conj_physical())
        terms = by_antenna.unflatten(2, self.tx.shape[2:]) * self.rx.conj_physical()[:, :, None]
        sums = _weighted_sums(self.layout.tapers, terms).flatten(1)
        return (sums.index_select(1, self.layout.entries) * self.scale.conj_physical()).real

    def apply(self, step: Tensor) -> Tensor:
        """J step: the change of the signal `[B, M, T]`, the adjoint of `correlate`."""
        tapers, (batch, _, *columns) = self.layout.tapers, self.tx.shape
        gains = self.scale.new_zeros(
            batch, (1 if tapers is None else len(tapers)) * math.prod(columns)
        )
        gains = gains.index_add(1, self.layout.entries, step * self.scale).view(batch, -1, *columns)
        by_antenna = gains if tapers is None else _weighted_sums(tapers.mT, gains)
        return torch.bmm((by_antenna * self.rx[:, :, None]).flatten(2), self.tx.flatten(2).mT)

    def gram(self, weights: Tensor) -> Tensor:
        """Jᵀ diag(weights) J, `[B, P K, P K]`, for weights `[B, M, T, 2]` on I and Q."""
        batch, length, num_kinds, num_paths = self.tx.shape
        pair_bytes = (num_kinds * num_paths) ** 2 * self.rx.element_size()
        pieces = chunks(batch, 8 * pair_bytes * max(length, self.rx.shape[1]), self.rx)
        if len(pieces) == 1:
            return self._gram(weights)
        # Samples with about as many paths go together, so that few empty slots are summed.
        order = self._slots_in_use().argsort(stable=True)
        parts = (take((self, weights), order[piece]) for piece in pieces)
        return take(concatenate([part._gram(its) for part, its in parts]), order.argsort())

    def white_gram(self) -> Tensor:
        """Jᵀ J, which is the entrywise product of one small matrix per side."""
        tapers, tx = self.layout.tapers, self.tx.flatten(2)
        rx = self.rx if tapers is None else (tapers.mT[..., None] * self.rx[:, :, None]).flatten(2)
        product = self.scale.conj()[:, :, None] * self.scale[:, None]
        for side, columns in ((rx, self.layout.rx_columns), (tx, self.layout.tx_columns)):
            pairs = (side.mH @ side).gather(2, columns.expand(len(side), side.shape[2], -1))
            product = product * pairs.index_select(1, columns)
        return product.real

    def _slots_in_use(self) -> Tensor:
        """Up to the last one with a tangent, and at least 1: `[B]`."""
        used = self.scale[:, : self.rx.shape[2]] != 0
        return (used * torch.arange(used.shape[1], device=used.device)).amax(1) + 1

    def _gram(self, weights: Tensor) -> Tensor:
        # w_I Re(d)² + w_Q Im(d)² = (w_I + w_Q) |d|² / 2 + (w_I - w_Q) Re(d²) / 2
        in_phase, quadrature = weights.unbind(-1)
        both = torch.stack([in_phase + quadrature, in_phase - quadrature], 1).flatten(0, 1)
        tx, (paths, entries, ordered) = self.tx, self.layout.pairs
        num_pairs = paths.shape[1]
        if free_to_read(tx):
            paths = paths[:, : math.comb(int(self._slots_in_use().max()) + 1, 2)]
        # With many paths and long pilots, the pairs of a single sample would not fit in memory.
        slot_bytes = tx.shape[0] * math.prod(tx.shape[2:]) ** 2 * tx.element_size()
        parts = (
            _weighted_sums(both[..., slots], _path_pairs(tx[:, slots], paths))
            for slots in chunks(tx.shape[1], slot_bytes, tx)
        )
        terms = reduce(torch.add, parts).mul_(_path_pairs(self.rx.unsqueeze(2), paths))
        sums = _weighted_sums(self.layout.taper_pairs, terms)
        sums = pad(sums, (0, num_pairs - paths.shape[1])).flatten(1)
        scales = _products(self.scale.unsqueeze(2), self.scale.unsqueeze(1))
        halves = sums.index_select(1, entries).view_as(scales) * scales
        gram = torch.add(*halves.unflatten(0, (-1, 2)).unbind(1)).real / 2
        return torch.where(ordered, gram, gram.mT)


class _Pairs(NamedTuple):
    """The Hessian is symmetric, so only pairs of paths k ≥ l are summed.

    Attributes:
        paths: Every k and every l, `[2, pairs]`, with those of the first slots first.
        entries: Where the sum of each pair of parameters stands.
        ordered: Which pairs of parameters have such a sum, `[P K, P K]`.
    """

    paths: Tensor
    entries: Tensor
    ordered: Tensor


class Layout:
    """Where each parameter's sum stands among those of every taper and transmit kind.

    Args:
        tapers: Real weightings of the receive antennas `[I, M]`; `None` is a single flat one.
        num_kinds: S.
        uses: The (taper, kind) of each of the P parameters.
        like: Any `[B, K]` tensor on the right device.
    """

    def __init__(
        self, tapers: Tensor | None, num_kinds: int, uses: list[tuple[int, int]], like: Tensor
    ) -> None:
        self.tapers = tapers
        self.taper_pairs = None if tapers is None else (tapers[:, None] * tapers).flatten(0, 1)
        num_tapers, num_paths = 1 if tapers is None else len(tapers), like.shape[1]
        path, width = torch.arange(num_paths, device=like.device), num_kinds * num_paths
        self.entries = torch.cat([path + (i * width + s * num_paths) for i, s in uses])
        taper, factor = self.entries // width, self.entries % width
        self.rx_columns, self.tx_columns = taper * num_paths + factor % num_paths, factor
        self._sizes = num_tapers, num_kinds, num_paths

    @cached_property
    def pairs(self) -> _Pairs:
        """The same for each pair of parameters."""
        num_tapers, num_kinds, num_paths = self._sizes
        paths = torch.tril_indices(num_paths, num_paths, device=self.entries.device)
        taper, kind = self.rx_columns // num_paths, self.tx_columns // num_paths
        path = self.entries % num_paths
        block = ((taper[:, None] * num_tapers + taper) * num_kinds + kind[:, None]) * num_kinds
        entries = (block + kind) * paths.shape[1] + (path * (path + 1) // 2)[:, None] + path
        return _Pairs(paths, entries.flatten(), path[:, None] >= path)


def _path_pairs(factor: Tensor, paths: Tensor) -> Tensor:
    """`_products` of `[B, L, S, K]` for these pairs of paths: `[2B, L, S, S, pairs]`."""
    left, right = (factor.gather(3, side.expand(*factor.shape[:3], -1)) for side in paths)
    return _products(left.unsqueeze(3), right.unsqueeze(2))


def _products(left: Tensor, right: Tensor) -> Tensor:
    """`conj(left) right` and `left right`, interleaved along the batch axis."""
    return (torch.stack([left.conj_physical(), left], 1) * right.unsqueeze(1)).flatten(0, 1)


def _weighted_sums(weights: Tensor | None, values: Tensor) -> Tensor:
    """Real weights `[R, C]` or `[B, R, C]` times complex `[B, C, ...]`, as one real product."""
    if weights is None:
        return values.sum(1, keepdim=True)
    sums = torch.bmm(weights.expand(values.shape[0], -1, -1), as_real(values).flatten(2))
    return as_complex(sums.view(*sums.shape[:2], *values.shape[2:], 2))
