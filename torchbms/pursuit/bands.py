"""Coherence bands: which cells compete with each other for one path."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import power
from torchbms.physics.operator import MIMOOperator

# Mirror-image neighbours tie in exact arithmetic, and must all fall inside a band.
_TIE = {torch.float32: 2e-5, torch.float64: 1e-9}
# Atoms less coherent than this are orthogonal up to rounding, and never share a band.
_ORTHOGONAL = 1e-3
# Neighbour lists of fixed width reach down to this coherence, which covers a main lobe.
_MAIN_LOBE = 0.25


class _Neighbours(NamedTuple):
    """For each cell of one side, its most coherent cells, itself first: `[cells, width]`."""

    index: Tensor
    coherence: Tensor


class Bands:
    """The band of cell i is every j with coherence `μ(i, j) = μ_rx μ_tx >= η`.

    Args:
        operator: Gives the atoms, for the pilots as they are now.
        eta: The threshold; `None` takes the largest one that leaves no cell alone in its band.
        widths: Neighbours to list per side. `None` lists those that reach `eta`, which takes a
            host synchronisation.
    """

    def __init__(
        self, operator: MIMOOperator, eta: float | None, widths: tuple[int, int] | None = None
    ) -> None:
        self.num_columns = operator.grid[1]
        atoms = [_unit_columns(factor) for factor in operator.grid_factors()]
        with torch.no_grad():
            squared = [power(side.mH @ side).fill_diagonal_(2) for side in atoms]
        if eta is None:
            nearest = [_nearest(*side) for side in zip(atoms, squared, strict=True)]
            self.eta = torch.maximum(*nearest).clamp(_ORTHOGONAL, 1 - _TIE[torch.float32])
        else:
            self.eta = squared[0].new_full((), eta)
        self.tie = _TIE[self.eta.dtype]
        if widths is None:
            rx, tx = (int((side >= (self.eta - self.tie) ** 2).sum(1).max()) for side in squared)
            widths = (rx, tx)
        self.widths = widths
        self._rx, self._tx = map(_neighbours, atoms, squared, widths)
        axes = zip(
            operator.rx_grid + operator.tx_grid, operator.rx.shape + operator.tx.shape, strict=True
        )
        self.lobe_cells = math.prod(min(cells, math.ceil(2 * cells / n)) for cells, n in axes)

    def around(self, cells: Tensor, widths: tuple[int, int]) -> tuple[Tensor, Tensor]:
        """The neighbours of `cells` `[B, C]` and their coherences, each `[B, C, neighbours]`."""
        row, column = cells // self.num_columns, cells % self.num_columns
        rows, mu_rx = (torch.embedding(table[:, : widths[0]], row) for table in self._rx)
        columns, mu_tx = (torch.embedding(table[:, : widths[1]], column) for table in self._tx)
        neighbours = rows[..., None] * self.num_columns + columns[..., None, :]
        return neighbours.flatten(-2), (mu_rx[..., None] * mu_tx[..., None, :]).flatten(-2)

    def widths_for(self, eta: Tensor) -> tuple[int, int]:
        """How much of the neighbour lists can reach `eta`; takes a host synchronisation."""
        rx, tx = ((side.coherence >= eta - self.tie).sum(1).max() for side in (self._rx, self._tx))
        return max(1, int(rx)), max(1, int(tx))


def fixed_widths(operator: MIMOOperator, eta: float | None) -> tuple[int, int]:
    """Widths for a threshold that learns: they hold a main lobe, and the bands of `eta`."""
    with torch.no_grad():
        start = float(Bands(operator, eta).eta)
        return Bands(operator, min(start, _MAIN_LOBE)).widths


def _unit_columns(factor: Tensor) -> Tensor:
    """Unit-norm atoms; those that the pilots leave dark become zero."""
    energy = power(factor).sum(0)
    floor = energy.max().detach() * torch.finfo(energy.dtype).eps
    return factor * (energy.clamp(min=floor).rsqrt() * (energy > floor))


def _nearest(atoms: Tensor, squared: Tensor) -> Tensor:
    """The least coherence that a lit cell of one side has with its closest neighbour."""
    if len(squared) == 1:
        return squared.new_zeros(())
    closest = _neighbours(atoms, squared, 2).coherence[:, 1]
    return torch.where(power(atoms).sum(0) > 0.5, closest, 1).min()


def _neighbours(atoms: Tensor, squared: Tensor, width: int) -> _Neighbours:
    strongest, index = squared.topk(width)
    if atoms.requires_grad:
        return _Neighbours(index, (atoms.mH @ atoms).gather(1, index).abs())
    return _Neighbours(index, strongest.clamp(max=1).sqrt())
