"""A slot's frequency response, as the map from symbols to samples."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import as_real, power

_MOST_COLUMNS = 256
#: Acts on the antennas of `[B, ..., M, N]`.
Filter = Callable[[Tensor], Tensor]


class Table(NamedTuple):
    """Any response G, `[B, K, S, M, U]`. A `precision` W weighs the samples: `[B, S]`."""

    values: Tensor

    def apply(self, symbols: Tensor) -> Tensor:
        """`G x`: `[B, K, S, U]` to `[B, S, M, K]`."""
        return (self.values @ symbols[..., None])[..., 0].permute(0, 2, 3, 1)

    def matched(self, samples: Tensor, precision: Tensor) -> Tensor:
        """`Gᴴ W r`, `[B, K, S, U]`."""
        weighted = (samples * precision[..., None, None]).permute(0, 3, 1, 2)
        return (weighted[..., None, :] @ self.values.conj_physical())[..., 0, :]

    def gram(self, precision: Tensor) -> Tensor:
        """`Gᴴ W G`, `[B, K, S, U, U]`."""
        return (self.values * precision[:, None, :, None, None]).mH @ self.values

    def table(self) -> "Table":
        return self

    def filtered(self, apply: Filter) -> "Table":
        """Seen through a matrix across the antennas."""
        return Table(apply(self.values))

    def by_user(self) -> Tensor:
        """All that it holds of each user, `[B, M, U, N]`."""
        return self.values.flatten(1, 2).permute(0, 2, 3, 1)

    def chain_power(self) -> Tensor:
        return power(self.values).sum((1, 2, 4))

    def by_antenna(self) -> Tensor:
        """In the layout that users get, `[B, M, U, S, K]`."""
        return self.values.permute(0, 3, 4, 2, 1)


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
        by_term = samples.permute(0, 3, 1, 2) @ self.terms.flatten(3).conj_physical()
        weights = (precision[..., None] * self.basis)[:, None, :, :, None]
        return reduce(torch.add, (by_term.unflatten(3, self.terms.shape[3:]) * weights).unbind(3))

    def gram(self, precision: Tensor) -> Tensor:
        sizes, columns = self.terms.shape[3:], self.terms.flatten(3)
        pairs = (columns.mH @ columns).unflatten(3, sizes).unflatten(2, sizes)
        weights = precision[..., None, None] * self.basis[:, :, None] * self.basis[:, None]
        return torch.einsum("bkiujv,bsij->bksuv", pairs, weights.to(pairs.dtype))

    def table(self) -> Table:
        return Table(torch.einsum("bkmju,sj->bksmu", self.terms, self.basis.to(self.terms.dtype)))

    def filtered(self, apply: Filter) -> "Expansion":
        return self._replace(terms=apply(self.terms.flatten(3)).unflatten(3, self.terms.shape[3:]))

    def by_user(self) -> Tensor:
        return self.terms.permute(0, 2, 4, 1, 3).flatten(3)

    def chain_power(self) -> Tensor:
        return as_real(self.terms).square().sum(1).sum((2, 3, 4))

    def by_antenna(self) -> Tensor:
        return self.basis.to(self.terms.dtype) @ self.terms.permute(0, 2, 4, 3, 1)


#: In the units of the signal.
Response = Table | Expansion


def num_directions(response: Response) -> Tensor:
    """How many equally strong ones across the antennas would be as concentrated, `[B]`."""
    columns = response.by_user().flatten(2)
    columns = columns[..., :: 1 + columns.shape[2] // _MOST_COLUMNS]
    columns = columns * (power(columns).sum((1, 2), keepdim=True) + 1e-30).rsqrt()
    return 1 / power(columns @ columns.mH).sum((1, 2))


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
