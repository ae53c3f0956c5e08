"""The forms of a solver's unknown x: a few cells of the grid, or a few paths off it.

Users get `Paths`, with sines by end and zero gains as padding. Solvers mark their empty slots
instead, and on the grid they hold cell indices, which compare exactly.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Support(NamedTuple):
    """A sparse x on the grid, in K slots.

    Attributes:
        cells: Flat grid indices `[B, K]`.
        gains: Complex `[B, K]`.
        weights: 1 for a used slot and 0 for an empty one; in between under soft selection.
    """

    cells: Tensor
    gains: Tensor
    weights: Tensor

    @property
    def held(self) -> Tensor:
        """The slots that a hard choice would use."""
        return self.weights > 0.5

    def key(self) -> Tensor:
        """Equal for equal sets of held cells."""
        return torch.where(self.held, self.cells, -1).sort(-1).values

    def at(self, cells: Tensor) -> Tensor:
        """The value of x on `cells` `[B, C]`."""
        return ((cells[..., None] == self.cells[:, None]) * self.gains[:, None]).sum(-1)

    def add_to(self, dense: Tensor) -> Tensor:
        """Add x to a fresh `[B, cells]` tensor in place."""
        return dense.scatter_add_(1, self.cells, self.gains)

    def slots(self, index: Tensor) -> "Support":
        """The slots `index` `[B, K']`."""
        return Support(*(field.gather(1, index) for field in self))

    def union(self, other: "Support") -> "Support":
        """All cells of both. One that stands twice keeps the slot and the gain it has here."""
        same = (self.cells[..., None] == other.cells[:, None]) & (self.weights[..., None] > 0)
        new = ~same.any(1)
        there = Support(other.cells, other.gains * new, other.weights * new)
        return Support(*(torch.cat(fields, 1) for fields in zip(self, there, strict=True)))


class Rays(NamedTuple):
    """Paths off the grid, in K slots.

    Attributes:
        gains: Complex `[B, K]`. A used slot may have no gain yet.
        directions: `[B, K, D]`: the sines of arrival, those of departure, and the delay if any.
        used: False for an empty slot, `[B, K]`.
    """

    gains: Tensor
    directions: Tensor
    used: Tensor

    @property
    def held(self) -> Tensor:
        """As for a `Support`."""
        return self.used

    def slots(self, index: Tensor) -> "Rays":
        """The slots `index` `[B, K']`."""
        directions = self.directions.gather(
            1, index[..., None].expand(-1, -1, self.directions.shape[2])
        )
        return Rays(self.gains.gather(1, index), directions, self.used.gather(1, index))

    def joined(self, other: "Rays") -> "Rays":
        """The slots of both."""
        return Rays(*(torch.cat(fields, 1) for fields in zip(self, other, strict=True)))

    def scaled(self, factors: Tensor) -> "Rays":
        """With each gain times its factor `[B, K]`."""
        return self._replace(gains=self.gains * factors)

    def only(self, used: Tensor) -> "Rays":
        """Empty all other slots."""
        return Rays(self.gains * used, self.directions, used)

    def packed(self, may_sync: bool) -> "Rays":
        """Used slots first; with `may_sync`, without the slots that no sample uses."""
        order = self.used.argsort(dim=1, descending=True, stable=True)
        return self.slots(order[:, : max(1, int(self.used.sum(1).max()))] if may_sync else order)

    def resized(self, num_slots: int) -> "Rays":
        """Cut or pad to `num_slots`."""
        if num_slots <= self.used.shape[1]:
            return Rays(*(field[:, :num_slots] for field in self))
        missing = num_slots - self.used.shape[1]
        return self.joined(Rays(*(f.new_zeros(len(f), missing, *f.shape[2:]) for f in self)))

    def point(self) -> Tensor:
        """`[Re gains, Im gains, each axis of the directions]`, `[B, (2 + D) K]`."""
        return torch.cat([self.gains.real, self.gains.imag, self.directions.mT.flatten(1)], 1)

    @staticmethod
    def from_point(point: Tensor, used: Tensor) -> "Rays":
        """The inverse of `point`."""
        rows = point.unflatten(1, (-1, used.shape[1]))
        return Rays(torch.complex(rows[:, 0], rows[:, 1]), rows[:, 2:].mT, used)


#: A tensor is a dense x on the grid, `[B, cells]`.
AnyIterate = Support | Rays | Tensor
