"""How alike the atoms of one side are: each cell's most coherent cells."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._batching import chunks
from torchbms._tensors import power
from torchbms.physics.geometry import Array, GridShape
from torchbms.physics.spreading import Convolution
from torchbms.physics.taps import Delayed
from torchbms.solvers.sensing import Sensing

# Mirror-image neighbours tie in exact arithmetic, and must all fall inside a band. The tolerance
# is that of float32 in either precision, so that both give the same bands.
TIE = 2e-5
# Relative to the strongest atom's energy: below the first an atom is dark, and below the second
# an error in the pilots may decide its direction, so it has no say in the default threshold.
_DARK, _FAINT = 1e-7, 1e-3
# With taps, the pairs of cells to compare beyond a main lobe's, and the most to keep per cell.
_MOST_PAIRS, _MOST_NEIGHBOURS = 2**19, 512


class Neighbours(NamedTuple):
    """For each cell of one side, its most coherent cells, itself first: `[cells, width]`."""

    cells: Tensor
    coherence: Tensor


class Coherences:
    """The inner products `[rows, C]` of unit atoms with the `cells` `[rows, C]` that may be close.

    With a `grid`, coherence depends only on the offset between two cells, and one row serves all.
    """

    def __init__(
        self, products: Tensor, cells: Tensor, faint: Tensor, grid: GridShape | None = None
    ) -> None:
        self.products, self.cells, self.faint, self.grid = products, cells, faint, grid
        own = cells == torch.arange(len(cells), device=cells.device)[:, None]
        self.squared = power(products.detach()).masked_fill_(own, 2)

    @staticmethod
    def of(atoms: Tensor, grid: GridShape | None = None) -> "Coherences":
        """For atoms `[length, cells]`."""
        (scale, faint), rows = _unit_scale(power(atoms).sum(0)), slice(None if grid is None else 1)
        atoms = atoms * scale
        products = atoms[:, rows].mH @ atoms
        cells = torch.arange(atoms.shape[1], device=atoms.device).expand_as(products)
        return Coherences(products, cells, faint[rows], grid)

    @staticmethod
    def of_array(array: Array, grid: GridShape, directions: Tensor) -> "Coherences":
        """For the `directions` of its grid. Polarisations with gains of their own differ."""
        alike = array.is_uniform and (array.polarizations == 1 or array.calibration is None)
        return Coherences.of(array.steering(directions), grid if alike else None)

    def nearest(self) -> Tensor:
        """Each atom's coherence with its closest neighbour."""
        if self.cells.shape[1] == 1:
            return self.squared.new_zeros(1)
        return torch.where(self.faint, 1, self._closest(2).coherence[:, 1])

    def band_sizes(self, eta: Tensor) -> Tensor:
        """How many neighbours of each atom reach `eta`."""
        return (self.squared >= (eta - TIE) ** 2).sum(1)

    def neighbours(self, width: int) -> Neighbours:
        """The most coherent cells of every cell."""
        cells, coherence = self._closest(width)
        if self.grid is None:
            return Neighbours(cells, coherence)
        return Neighbours(_shifted(cells[0], self.grid), coherence.expand(math.prod(self.grid), -1))

    def _closest(self, width: int) -> Neighbours:
        index = self.squared.topk(width).indices
        return Neighbours(self.cells.gather(1, index), self.products.gather(1, index).abs())


def receive_coherences(array: Array, grid: GridShape, directions: Tensor) -> Coherences:
    """Those of the receive side. A grid with ranges is too large to compare all its cells."""
    if (reach := array.lobe_reach(grid)) is None:
        return Coherences.of_array(array, grid, directions)
    return _within_reach(array.steering(directions), grid, -len(array.shape), reach)


def transmit_coherences(sensing: Sensing, orthogonal: bool) -> Coherences:
    """Those of the transmit side, through the pilots or as if they were `orthogonal`."""
    columns, grid, spreading = sensing.columns, sensing.operator.column_grid, sensing.spreading
    if isinstance(columns, Delayed) and isinstance(spreading, Convolution):
        return _with_taps(columns, grid, spreading, orthogonal)
    if orthogonal:
        return Coherences.of_array(sensing.operator.tx, grid, sensing.grid_directions[1])
    steering = columns.steering(sensing.grid_directions[1])
    return Coherences.of(spreading.forward(steering.mH).mT)


def _within_reach(atoms: Tensor, grid: GridShape, axis: int, reach: int) -> Coherences:
    """Each cell meets only those that are at most `reach` away along one axis of the grid."""
    (scale, faint), front = _unit_scale(power(atoms).sum(0)), math.prod(grid[:axis])

    def by_slice(values: Tensor) -> Tensor:
        return values.unflatten(0, (front, grid[axis], -1)).transpose(0, 1).flatten(1, 2)

    def by_cell(values: Tensor) -> Tensor:
        return values.unflatten(1, (front, -1)).transpose(0, 1).flatten(0, 2)

    units, numbers = (
        by_slice((atoms * scale).mT),
        by_slice(torch.arange(len(scale), device=atoms.device)),
    )
    shifts, conjugates = range(-reach, reach + 1), units.conj().resolve_conj()
    products = torch.cat([conjugates @ units.roll(shift, 0).mT for shift in shifts], 2)
    cells = torch.cat([numbers.roll(shift, 0) for shift in shifts], 1)
    return Coherences(by_cell(products), by_cell(cells[:, None].expand_as(products)), faint)


def _with_taps(
    columns: Delayed, grid: GridShape, spreading: Convolution, orthogonal: bool
) -> Coherences:
    """Each cell meets all delays, but only of the beams that are most like its own at any lag."""
    array, correlations, num_delays = columns.array, spreading.correlations, grid[-1]
    if orthogonal:
        correlations = torch.zeros_like(correlations)
        correlations[columns.num_taps - 1].diagonal().fill_(1)
    pulses = columns.grid_pulses(num_delays, correlations).to(correlations.dtype)
    beams = array.steering(array.grid_directions(grid[:-1], correlations))
    count, sent = beams.shape[1], array.analyze(correlations, grid[:-1], -1, conjugate=True)
    own = torch.linalg.vecdot(beams, sent, dim=-2)
    scale, faint = _unit_scale((spreading.by_taps(own.real) @ pulses.real * pulses.real).sum(1))
    beam_scale, _ = _unit_scale(own[columns.num_taps - 1].real)
    lobe = math.prod(2 * math.ceil(axis.cells / axis.size) - 1 for axis in array.axes(grid[:-1]))
    width = min(count, max(lobe, 2, _MOST_PAIRS // (count * num_delays**2)))

    def rows(part: slice) -> tuple[Tensor, Tensor]:
        by_lag = beams[:, part].mH @ sent
        likeness = power(by_lag.detach()).amax(0) * beam_scale.detach() ** 2
        likeness.diagonal(part.start).fill_(torch.inf)
        close = likeness.topk(width).indices
        by_lag = by_lag.gather(2, close.expand(len(by_lag), -1, -1))
        products = (pulses.mT @ spreading.by_taps(by_lag) @ pulses).transpose(1, 2)
        products = (products * scale[part, :, None, None] * scale[close][:, None]).flatten(2)
        cells = close[..., None] * num_delays + torch.arange(num_delays, device=close.device)
        cells = cells.flatten(1)[:, None].expand_as(products)
        if cells.shape[2] > _MOST_NEIGHBOURS:
            kept = power(products.detach()).topk(_MOST_NEIGHBOURS, sorted=False).indices
            products, cells = products.gather(2, kept), cells.gather(2, kept)
        return products.flatten(0, 1), cells.flatten(0, 1)

    parts = chunks(count, 16 * (len(sent) * count + width * num_delays**2), beams)
    products, cells = (torch.cat(fields) for fields in zip(*map(rows, parts), strict=True))
    return Coherences(products, cells, faint.flatten())


def _unit_scale(energy: Tensor) -> tuple[Tensor, Tensor]:
    """The factor that gives each atom unit norm, or 0 if it is dark; and whether it is faint."""
    strongest = energy.max().detach()
    lit = energy > _DARK * strongest
    return energy.clamp(min=_DARK * strongest).rsqrt() * lit, energy < _FAINT * strongest


def _shifted(offsets: Tensor, grid: GridShape) -> Tensor:
    """Every cell of a periodic grid moved by each flat offset, `[cells, offsets]`."""
    cells = torch.arange(math.prod(grid), device=offsets.device)[:, None]
    moved, stride = torch.zeros_like(offsets), 1
    for size in reversed(grid):
        moved = moved + (cells // stride + offsets // stride) % size * stride
        stride *= size
    return moved
