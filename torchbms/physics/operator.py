"""The sensing operator from the angle grid to the noiseless samples."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms._precision import full_precision
from torchbms._tensors import free_to_read, on_device
from torchbms.physics.arrays import ULA
from torchbms.physics.combiner import Combined, FixedCombiner, combined
from torchbms.physics.combining import Combining, measurement_of
from torchbms.physics.geometry import Array, Axis, GridShape
from torchbms.physics.paths import AnyPaths as AnyPaths  # programs import these from here too
from torchbms.physics.paths import PathForms
from torchbms.physics.paths import Paths as Paths
from torchbms.physics.paths import WidebandPaths as WidebandPaths
from torchbms.physics.pilots import FixedPilots
from torchbms.physics.spreading import Convolution, Spreading
from torchbms.physics.taps import Columns, Delayed, frequency_response

Grid = Sequence[int | Sequence[int]]


class MIMOOperator(nn.Module):
    """The map `X -> A_rx X A_txᴴ S` from the angle grid to the noiseless samples, by FFT.

    Nothing is cached, so the operator follows pilots that change or learn.

    With `num_taps`, the samples are `Σ H[:, :, d] roll(S, d)`, and delay is one more axis of the
    grid. A channel is then the matrix `[..., M, N D]` whose column `n D + d` is tap d of antenna
    n, so that `nmse` and `normalize` take it whole. `taps` gives it the axis of its own.

    Args:
        pilots: S, complex `[N, T]`, or `LearnablePilots`. They set the precision and device.
        num_rx: M, the size of a half-wavelength receive ULA.
        grid: Cells at the (receiver, transmitter): a number for a ULA, a pair for a UPA. The
            default is four cells per antenna, or fewer where that would pass the size limits.
            A third number gives the cells of delay: two per tap, or one on a 1× grid.
        rx_array: A receive `ULA` or `UPA`, in place of `num_rx`.
        tx_array: A transmit `ULA` or `UPA`; by default a half-wavelength ULA.
        num_taps: D; 1 is narrowband.
        rolloff: Of the raised-cosine pulse, from 0 to 1; 0 is a sinc.
        symbol_length: Samples in one OFDM symbol, if each has a cyclic prefix of its own.
        combiner: W, complex `[M, R]`, a parameter or `PhaseShifters`. The samples are then those of
            `Wᴴ H S`, `[R, T]`. R counts all beams, also those that one chain takes in turn.
    """

    def __init__(
        self,
        pilots: Tensor | nn.Module,
        num_rx: int | None = None,
        grid: Grid | None = None,
        *,
        rx_array: Array | None = None,
        tx_array: Array | None = None,
        num_taps: int = 1,
        rolloff: float = 0.0,
        symbol_length: int | None = None,
        combiner: Tensor | nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.source = pilots if isinstance(pilots, nn.Module) else FixedPilots(pilots)
        self.num_tx, self.length = self.pilots.shape
        if rx_array is None:
            if num_rx is None:
                raise TypeError("MIMOOperator needs num_rx or rx_array")
            rx_array = ULA(_checks.count("num_rx", num_rx))
        device = _checks.device(self.pilots.device)
        self.rx = on_device(rx_array.searched(), device)
        self.tx = on_device((tx_array or ULA(self.num_tx)).searched(), device)
        self.num_rx = self.rx.size
        if num_rx not in (None, self.num_rx):
            raise ValueError(f"num_rx is {num_rx}, but rx_array has {self.num_rx} antennas")
        if self.tx.size != self.num_tx:
            raise ValueError(
                f"the pilots have {self.num_tx} rows, but tx_array has {self.tx.size} antennas"
            )
        #: R, the rows of the samples, each with its own pair of ADCs. `num_rx` counts antennas.
        self.num_chains = self.num_rx
        if combiner is not None:
            module = combiner if isinstance(combiner, nn.Module) else FixedCombiner(combiner)
            self.beams = on_device(module, device)
            rows, self.num_chains = self.beams().shape
            if rows != self.num_rx:
                raise ValueError(
                    f"a combiner has one row per antenna, [{self.num_rx}, R], "
                    f"got [{rows}, {self.num_chains}]"
                )
        self.num_taps = _checks.count("num_taps", num_taps, _checks.MAX_TAPS)
        self.rolloff, self.symbol_length = _checks.share("rolloff", rolloff), symbol_length
        _checks.symbol_length(symbol_length, self.length, num_taps)
        if num_taps == 1 and (rolloff or symbol_length):
            raise ValueError(
                "rolloff and symbol_length describe a wideband link; give num_taps too"
            )
        self.num_columns = self.num_tx * self.num_taps
        if grid is not None and (
            not isinstance(grid, Sequence) or not 2 <= len(grid) <= 2 + (num_taps > 1)
        ):
            raise ValueError(f"grid must be a pair (receive cells, transmit cells), got {grid!r}")
        grid = grid or _default_grid(self.rx, self.tx, num_taps)
        self.rx_grid, self.tx_grid = self.rx.grid_shape(grid[0]), self.tx.grid_shape(grid[1])
        sides = math.prod(self.rx_grid), math.prod(self.tx_grid)
        self.delay_grid = _delay_grid(grid[2:], num_taps, sides != (self.num_rx, self.num_tx))
        self.column_grid = self.tx_grid + self.delay_grid
        self.grid = (sides[0], math.prod(self.column_grid))
        near = ", with all ranges from min_range up," * self.has_ranges
        for side, most in zip(sides, _most_cells(self.rx, self.rx_grid), strict=True):
            _checks.count(f"the grid size at one end{near}", side, most)
        _checks.count("the number of grid cells", math.prod(self.grid), _checks.MAX_GRID_CELLS)
        _checks.count("num_rx times pilot length", self.num_samples, _checks.MAX_SAMPLES)
        _check_heard(self.rx, self.combiner, "receive antenna that is connected")
        _check_heard(self.tx, self.pilots, "transmit antenna that has pilots")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of the first release has no taps."""
        narrowband = {"num_taps": 1, "rolloff": 0.0, "symbol_length": None, "delay_grid": ()}
        derived = {"num_columns": state["num_tx"], "column_grid": state["tx_grid"]}
        derived["num_chains"] = state["num_rx"]
        super().__setstate__(narrowband | derived | state)

    @property
    def pilots(self) -> Tensor:
        """The current pilots, complex `[N, T]`."""
        return self.source()

    @property
    def like(self) -> Tensor:
        """As for a `Measurement`."""
        return self.pilots

    @property
    def combiner(self) -> Tensor | None:
        """The current one, complex `[M, R]`."""
        return self.beams().to(self.pilots) if "beams" in self._modules else None

    @property
    def chains(self) -> Array:
        """What steers the rows of the samples: the receive array, through the combiner if any."""
        return self.rx if (combiner := self.combiner) is None else Combined(self.rx, combiner)

    @property
    def channel_shape(self) -> tuple[int, int]:
        """Antennas and columns, `(M, N D)`."""
        return self.num_rx, self.num_columns

    @property
    def sample_shape(self) -> tuple[int, int]:
        """Chains and times, `(R, T)`."""
        return self.num_chains, self.length

    @property
    def num_samples(self) -> int:
        """R T."""
        return self.num_chains * self.length

    @property
    def samples_per_unknown(self) -> float:
        """R T over M N D."""
        return self.num_samples / math.prod(self.channel_shape)

    @property
    def columns(self) -> Columns:
        """What steers the columns of a channel: the transmit array, through the taps if any."""
        if self.num_taps == 1:
            return self.tx
        return Delayed(self.tx, self.num_taps, self.rolloff)

    @property
    def axes(self) -> tuple[Axis, ...]:
        """All axes of a direction: the receiver's, the transmitter's, and the delay if any."""
        return self.rx.axes(self.rx_grid) + self.columns.axes(self.column_grid)

    @property
    def has_ranges(self) -> bool:
        """Whether an array has a `min_range`."""
        return self.path_forms.is_near

    @property
    def path_forms(self) -> PathForms:
        """What converts between paths and places on those axes."""
        return PathForms(self.rx, self.tx, self.num_taps)

    def spreading(self, like: Tensor | None = None) -> Spreading:
        """What the current pilots do to each row, made to suit `like`."""
        pilots = self.pilots if like is None else self.pilots.to(like)
        if self.num_taps == 1:
            return Spreading(pilots, self.num_rx)
        return Convolution(pilots, self.num_rx, self.num_taps, self.symbol_length)

    def measurement(self, like: Tensor | None = None) -> Spreading | Combining:
        """The same behind any combiner: from channels to noiseless samples."""
        return measurement_of(self.spreading(like), self.combiner)

    def forward(self, x: Tensor) -> Tensor:
        """Grid coefficients `[..., *grid]` to noiseless samples `[..., M, T]`."""
        with full_precision(x):
            channel = self.grid_channel(x)
            return self.measurement(channel).forward(channel)

    def adjoint(self, samples: Tensor) -> Tensor:
        """`A_rxᴴ Y Sᴴ A_tx`: samples `[..., M, T]` to grid coefficients `[..., *grid]`."""
        _checks.complex_matrices("samples", samples, *self.sample_shape)
        with full_precision(samples):
            return self.angle_map(self.measurement(samples).adjoint(samples))

    def angle_map(self, channel: Tensor, rows: Array | None = None) -> Tensor:
        """`A_rxᴴ H A_tx`, the adjoint of `grid_channel`. For beams, `rows` is `chains`."""
        # Each FFT runs along the last axis, and its zero padding does the transposing.
        by_arrival = (rows or self.rx).analyze(channel.mT, self.rx_grid, -1).mT
        return self.columns.analyze(by_arrival, self.column_grid, -1, conjugate=True)

    def grid_channel(self, x: Tensor) -> Tensor:
        """`A_rx X A_txᴴ`: grid coefficients `[..., *grid]` to the channel `[..., M, N]`."""
        _checks.complex_matrices("x", x, *self.grid)
        with full_precision(x):
            by_antenna = self.columns.synthesize(x, self.column_grid, -1, conjugate=True)
            return self.rx.synthesize(by_antenna, self.rx_grid, -2)

    def channel(self, paths: AnyPaths) -> Tensor:
        """`H = Σ gain a_rx(sin_aoa) a_tx(sin_aod)ᴴ`, complex `[..., M, N]`.

        In tap d, each path is weighed by the pulse at `d - delay`.
        """
        return self.superposed(paths.gain, self.directions(paths))

    def superposed(self, gains: Tensor, directions: Tensor) -> Tensor:
        """The same for gains `[..., L]` and their places on all `axes`."""
        with full_precision(gains):
            rx, tx = self.steering(directions)
            return (rx * gains[..., None, :]) @ tx.mH

    def taps(self, channel: Tensor) -> Tensor:
        """A channel `[..., M, N D]` viewed as `[..., M, N, D]`; `flatten(-2)` undoes it."""
        _checks.complex_matrices("channel", channel, *self.channel_shape)
        return channel.unflatten(-1, (self.num_tx, self.num_taps))

    def frequency_response(self, channel: Tensor, frequencies: Tensor | Sequence[float]) -> Tensor:
        """`Σ H[:, :, d] exp(-2πj f d)`, `[..., M, N, F]`, at frequencies over the sampling rate.

        Subcarrier k of an FFT of size F has the frequency `k / F`.
        """
        return frequency_response(self.taps(channel), frequencies)

    def with_grid(self, grid: Grid) -> "MIMOOperator":
        """The same arrays and pilots, shared and not copied, on another grid."""
        return self.replaced(self.source, grid=grid)

    def with_pilots(self, pilots: Tensor | nn.Module) -> "MIMOOperator":
        """The same arrays and grid, with other pilots."""
        return self.replaced(pilots)

    def with_combiner(self, combiner: Tensor | nn.Module | None) -> "MIMOOperator":
        """The same arrays, pilots and grid, with another combiner or none."""
        return self.replaced(self.source, combiner=combiner)

    def with_gains(self, rx: Tensor | None = None, tx: Tensor | None = None) -> "MIMOOperator":
        """The same pilots and grid, with a further complex gain on each element of either end."""
        rx_array, tx_array = (
            end if gains is None else end.with_gains(gains)
            for end, gains in ((self.rx, rx), (self.tx, tx))
        )
        return self.replaced(self.source, rx_array=rx_array, tx_array=tx_array)

    def oversampled(self, factor: int) -> "MIMOOperator":
        """The same on a grid of `factor` cells per antenna or tap, on each axis."""
        angles = [end.oversampled(factor) for end in (self.rx, self.tx)]
        return self.with_grid([*angles, *(factor * self.num_taps for _ in self.delay_grid)])

    def replaced(self, pilots: Tensor | nn.Module, **changes: Any) -> "MIMOOperator":
        """Another operator that differs in its pilots, and in the given arguments."""
        same: dict[str, Any] = {
            "grid": (self.rx_grid, self.tx_grid, *self.delay_grid),
            "rx_array": self.rx,
            "tx_array": self.tx,
            "num_taps": self.num_taps,
            "rolloff": self.rolloff,
            "symbol_length": self.symbol_length,
            "combiner": self._modules.get("beams"),
        }
        return MIMOOperator(pilots, **same | changes)

    def directions(self, paths: AnyPaths) -> Tensor:
        """The place of each path on all `axes`: `[..., L, axes]`."""
        return self.path_forms.directions(paths)

    def paths(self, gain: Tensor, directions: Tensor) -> AnyPaths:
        """The inverse of `directions`."""
        return self.path_forms.paths(gain, directions)

    def parts(self, directions: Tensor) -> tuple[Tensor, ...]:
        """The coordinates of arrival, those of departure, and the delay if any."""
        return directions.split(
            [self.rx.num_axes, self.tx.num_axes, *[1] * len(self.delay_grid)], -1
        )

    def sides(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The parts of directions `[..., axes]` that steer the rows and the columns."""
        return directions[..., : self.rx.num_axes], directions[..., self.rx.num_axes :]

    def wrap(self, directions: Tensor) -> Tensor:
        """The alias of each direction `[..., axes]` that lies nearest broadside."""
        arrival, departure = self.sides(directions)
        return torch.cat([self.rx.wrap(arrival), self.columns.wrap(departure)], -1)

    def steering(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Steering vectors of the rows `[..., M, L]` and of the columns `[..., N D, L]`."""
        arrival, departure = self.sides(directions)
        return self.rx.steering(arrival), self.columns.steering(departure)

    def grid_directions(self) -> tuple[Tensor, Tensor]:
        """The direction of each row and of each column of the grid, `[cells, axes]`."""
        like = self.pilots
        arrivals = self.rx.grid_directions(self.rx_grid, like)
        return arrivals, self.columns.grid_directions(self.column_grid, like)

    def grid_factors(self) -> tuple[Tensor, Tensor]:
        """`[R, rx cells]` and `[T, tx cells]`; each atom is an outer product of their columns."""
        arrivals, departures = self.grid_directions()
        sent = self.spreading().forward(self.columns.steering(departures).mH)
        return combined(self.rx.steering(arrivals), self.combiner), sent.mT

    def describe(self) -> str:
        """Its sizes, as the commands print them."""
        taps = f", {self.num_taps} taps" * (self.num_taps > 1)
        beams = f", {self.num_chains} beams" * ("beams" in self._modules)
        return f"{self.num_rx}x{self.num_tx} antennas{beams}{taps}, {self.length} pilots"

    def extra_repr(self) -> str:
        taps = f", num_taps={self.num_taps}" if self.num_taps > 1 else ""
        return f"length={self.length}, grid={self.grid}{taps}"


def _check_heard(array: Array, rows: Tensor | None, antenna: str) -> None:
    """Each antenna has one of the `rows`."""
    if array.calibration is not None and free_to_read(array.calibration):
        works = array.calibration.any(-1)
        if not (works if rows is None else works & (rows != 0).any(1)).any():
            raise ValueError(f"the calibration is zero for every {antenna}, so nothing is received")


def _default_grid(rx: Array, tx: Array, num_taps: int) -> Grid:
    """The finest of the usual grid, a 2× and a 1× one that stays within the limits."""
    for factor in (4, 2, 1):
        grid = [
            min(end.grid_shape(None), end.oversampled(factor), key=math.prod) for end in (rx, tx)
        ]
        sides = [math.prod(side) for side in grid]
        cells = math.prod([*sides, *_delay_grid((), num_taps, factor > 1)])
        most = _most_cells(rx, grid[0])
        fits = sides[0] <= most[0] and sides[1] <= most[1]
        if fits and cells <= _checks.MAX_GRID_CELLS:
            break
    return grid


def _most_cells(rx: Array, grid: GridShape) -> tuple[int, int]:
    """At each end. A search holds each cell's steering, and its overlaps with other cells."""
    usual = _checks.MAX_GRID_SIDE
    if (reach := rx.lobe_reach(grid)) is None:
        return usual, usual
    overlaps = (2 * reach + 1) * math.prod(grid) // grid[-len(rx.shape)]
    return max(usual, usual**2 // max(rx.size, overlaps)), usual


def _delay_grid(given: Grid, num_taps: int, oversampled: bool) -> GridShape:
    """The cells of the delay axis, if there is one."""
    if num_taps == 1:
        return ()
    (cells,) = given or [num_taps * (1 + oversampled)]
    return (_checks.count(f"the grid of {num_taps} taps", cells, 16 * num_taps, least=num_taps),)
