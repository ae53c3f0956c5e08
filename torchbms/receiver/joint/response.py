"""A slot's frequency response, as the map from symbols to samples."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms.ep.messages import Message

#: Takes values, and their axis of antennas.
Filter = Callable[[Tensor, int], Tensor]


class Table(NamedTuple):
    """Any response G, `[B, K, S, M, U]`. A `precision` W weighs the samples: `[B, S, M or 1]`."""

    values: Tensor

    def apply(self, symbols: Tensor) -> Tensor:
        """`G x`: `[B, K, S, U]` to `[B, S, M, K]`."""
        return (self.values @ symbols[..., None])[..., 0].permute(0, 2, 3, 1)

    def matched(self, samples: Tensor, precision: Tensor) -> Tensor:
        """`Gᴴ W r`, `[B, K, S, U]`."""
        weighted = (samples * precision[..., None]).permute(0, 3, 1, 2)
        return (weighted[..., None, :] @ self.values.conj_physical())[..., 0, :]

    def gram(self, precision: Tensor) -> Tensor:
        """`Gᴴ W G`, `[B, K, S, U, U]`."""
        return (self.values * precision[:, None, :, :, None]).mH @ self.values

    def table(self) -> "Table":
        return self

    def filtered(self, apply: Filter) -> "Table":
        """Seen through a matrix across the antennas."""
        return Table(apply(self.values, 3))


class Expansion(NamedTuple):
    """A response `Σ_j terms[B, K, M, j, U] basis[S, j]` that is smooth in time."""

    terms: Tensor
    basis: Tensor

    def streams(self, symbols: Tensor) -> Tensor:
        """What each term carries, `[B, K, S, J U]`."""
        return (self.basis[:, :, None] * symbols[:, :, :, None]).flatten(3)

    def apply(self, symbols: Tensor) -> Tensor:
        return (self.streams(symbols) @ self.terms.flatten(3).mT).permute(0, 2, 3, 1)

    def matched(self, samples: Tensor, precision: Tensor) -> Tensor:
        weighted = (samples * precision[..., None]).permute(0, 3, 1, 2)
        by_term = weighted @ self.terms.flatten(3).conj_physical()
        return (by_term.unflatten(3, self.terms.shape[3:]) * self.basis[:, :, None]).sum(3)

    def gram(self, precision: Tensor) -> Tensor:
        if precision.shape[2] > 1:
            return self.table().gram(precision)
        sizes, columns = self.terms.shape[3:], self.terms.flatten(3)
        pairs = (columns.mH @ columns).unflatten(3, sizes).unflatten(2, sizes)
        weights = precision[..., None] * self.basis[:, :, None] * self.basis[:, None]
        return torch.einsum("bkiujv,bsij->bksuv", pairs, weights.to(pairs.dtype))

    def table(self) -> Table:
        return Table(torch.einsum("bkmju,sj->bksmu", self.terms, self.basis.to(self.terms.dtype)))

    def filtered(self, apply: Filter) -> "Expansion":
        return self._replace(terms=apply(self.terms, 2))


#: In the units of the signal.
Response = Table | Expansion


def precision(samples: Message) -> Tensor:
    """Of each symbol's pseudo-samples, `[B, S, M or 1]`."""
    return 1 / samples.variance.reshape(*samples.variance.shape[:2], -1)


def time_basis(num_symbols: int, count: int, like: Tensor) -> Tensor:
    """Polynomials `[S, count]` of rising degree, orthogonal over the slot and of unit power."""
    times = torch.arange(num_symbols, device=like.device).to(like) - (num_symbols - 1) / 2
    columns = [torch.ones_like(times)]
    for _ in range(1, count):
        column = times * columns[-1]
        for earlier in columns[-2:]:
            column = column - earlier * (column * earlier).mean()
        columns.append(column * column.square().mean().rsqrt())
    return torch.stack(columns, 1)
