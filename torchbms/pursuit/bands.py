"""Coherence bands: which cells compete with each other for one path."""

import math

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._batching import choose
from torchbms._precision import full_precision
from torchbms._tensors import free_to_read, untracked
from torchbms.physics.adc import OneBitADC
from torchbms.physics.arrays import make_array
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.spreading import Spreading
from torchbms.pursuit.coherence import TIE, receive_coherences, transmit_coherences
from torchbms.solvers.sensing import Sensing

# Atoms less coherent than this are orthogonal up to rounding, and never share a band.
_ORTHOGONAL = 1e-3
# Neighbour lists of fixed width reach down to this coherence, which covers a main lobe.
_MAIN_LOBE = 0.25
# The highest default η where paths have ranges. A path at the wrong range makes several peaks.
_WITH_RANGES = 0.6
# RMS error of S Sᴴ, relative to its diagonal. Up to the first, pilots count as orthogonal; from
# the second, they count as they are.
_NEARLY_ORTHOGONAL = (0.05, 0.15)


class Bands:
    """The band of cell i is every j with coherence `μ(i, j) = μ_rx μ_tx >= η`.

    Under orthogonal pilots all cells of a side tie at the default η, and so do the two sides of
    a square system. The least error in the pilots would then empty half of the bands, so pilots
    that are nearly orthogonal get the coherences of exactly orthogonal ones.

    Args:
        sensing: Gives the atoms, for the pilots as they are now.
        eta: The threshold; `None` takes the largest one that leaves no cell alone in its band.
        widths: Neighbours to list per side. `None` lists those that reach `eta`, which takes a
            host synchronisation.
    """

    def __init__(
        self, sensing: Sensing, eta: float | None, widths: tuple[int, int] | None = None
    ) -> None:
        operator = sensing.operator
        self.num_columns = operator.grid[1]
        rx = receive_coherences(sensing.chains, operator.rx_grid, sensing.grid_directions[0])
        ideal = actual = transmit_coherences(sensing, orthogonal=True)
        as_ideal = _as_orthogonal(sensing.spreading, self.num_columns)
        if not (free_to_read(as_ideal) and as_ideal.all()):
            actual = transmit_coherences(sensing, orthogonal=False)
        if eta is None:
            nearest = torch.where(as_ideal, ideal.nearest(), actual.nearest()).min()
            most = _WITH_RANGES if operator.has_ranges else 1 - TIE
            self.eta = nearest.maximum(rx.nearest().min()).clamp(_ORTHOGONAL, most)
        else:
            self.eta = rx.squared.new_full((), eta)
        if widths is None:
            sizes = torch.where(as_ideal, ideal.band_sizes(self.eta), actual.band_sizes(self.eta))
            widths = (int(rx.band_sizes(self.eta).max()), int(sizes.max()))
        self.widths = widths
        self._rx, self._tx = rx.neighbours(widths[0]), ideal.neighbours(widths[1])
        if actual is not ideal:
            self._tx = choose(as_ideal, self._tx, actual.neighbours(widths[1]))
        self.lobe_cells = math.prod(
            min(axis.cells, math.ceil(2 * axis.cells / axis.size)) for axis in operator.axes
        )

    def around(self, cells: Tensor, widths: tuple[int, int]) -> tuple[Tensor, Tensor]:
        """The neighbours of `cells` `[B, C]` and their coherences, each `[B, C, neighbours]`."""
        row, column = cells // self.num_columns, cells % self.num_columns
        rows, mu_rx = (torch.embedding(table[:, : widths[0]], row) for table in self._rx)
        columns, mu_tx = (torch.embedding(table[:, : widths[1]], column) for table in self._tx)
        neighbours = rows[..., None] * self.num_columns + columns[..., None, :]
        return neighbours.flatten(-2), (mu_rx[..., None] * mu_tx[..., None, :]).flatten(-2)

    def widths_for(self, eta: Tensor) -> tuple[int, int]:
        """How much of the neighbour lists can reach `eta`; takes a host synchronisation."""
        rx, tx = ((side.coherence >= eta - TIE).sum(1).max() for side in (self._rx, self._tx))
        return max(1, int(rx)), max(1, int(tx))


def lobe_bands(sensing: Sensing) -> Bands:
    """Those for a threshold that learns, made once. They can grow to the main lobe."""
    return sensing.shared(
        "lobes", lambda: Bands(sensing, None, fixed_widths(sensing.operator, None))
    )


def checked_eta(eta: float | None) -> float | None:
    """A band threshold in (0, 1), or `None` for the paper's rule."""
    return None if eta is None else _checks.positive("eta", eta, below=1)


@untracked()
def fixed_widths(operator: MIMOOperator, eta: float | None) -> tuple[int, int]:
    """Widths for a threshold that learns: they hold a main lobe, and the bands of `eta`."""
    if operator.pilots.is_meta:  # no values yet, so take orthogonal pilots and plain arrays
        if operator.rx.further_axes or operator.tx.further_axes:
            raise ValueError("an estimator for ranges or panels cannot be built on the meta device")
        rx, tx = (
            make_array(end.shape, end.spacing, None, end.polarizations)
            for end in (operator.rx, operator.tx)
        )
        pilots = torch.eye(operator.num_columns, device="cpu")[:: operator.num_taps].float()
        operator = operator.replaced(
            pilots, rx_array=rx, tx_array=tx, symbol_length=None, combiner=None
        )
    with full_precision(operator.pilots):
        sensing = Sensing(operator, OneBitADC(), may_sync=True, fit_steps=0)
        return Bands(sensing, min(eta or float(Bands(sensing, None).eta), _MAIN_LOBE)).widths


@untracked()
def _as_orthogonal(spreading: Spreading, num_cells: int) -> Tensor:
    """Which transmit cells take the pilots for orthogonal: a share that falls with their error."""
    fully, not_at_all = _NEARLY_ORTHOGONAL
    share = (not_at_all - spreading.orthogonality_error()) / (not_at_all - fully)
    share = share * (spreading.length >= spreading.num_columns)
    return torch.arange(num_cells, device=share.device) < share * num_cells
