"""Uniform arrays, whose grids of directions are FFTs."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbms import _checks
from torchbms._tensors import as_complex, as_real, as_tensor, dft, phasor, power
from torchbms.physics.geometry import Array, Derivatives, GridShape, mesh, steps
from torchbms.physics.near_field import Curved, checked_range


class UniformArray(Array):
    """With any number of axes; users build a `ULA` or a `UPA`.

    A direction is one sine per axis, `[..., D]`. An element at `position`, in wavelengths,
    responds with `calibration * exp(-2πj position·direction) / sqrt(positions)`.

    Two polarisations are one more axis in front, on which a path has the number 0 or 1 and reaches
    only those elements. `shape` and `spacing` describe the positions alone.
    """

    periodic = True

    def __init__(
        self,
        shape: Sequence[int],
        spacing: float | Sequence[float],
        calibration: Tensor | None,
        polarizations: int = 1,
        min_range: float | None = None,
    ) -> None:
        shape = [_checks.count("the number of antennas", size) for size in shape]
        polarizations = _checks.count("polarizations", polarizations, 2)
        super().__init__(polarizations * math.prod(shape), [size / 2 for size in shape])
        self.polarizations = polarizations
        spacings = spacing if isinstance(spacing, Sequence) else [spacing] * len(shape)
        if len(spacings) != len(shape):
            raise ValueError(f"spacing needs one value per axis, {len(shape)}, got {spacing}")
        self.spacing = tuple(_checks.positive("spacing", value) for value in spacings)
        if calibration is not None:
            calibration = as_tensor(calibration)
            calibration = calibration.to(torch.promote_types(calibration.dtype, torch.complex64))
            if calibration.shape not in (self.sizes, (self.size,)):
                raise ValueError(
                    f"calibration needs one gain per antenna, [{self.size}], "
                    f"got {list(calibration.shape)}"
                )
            _checks.finite("calibration", calibration)
            calibration = as_real(calibration.flatten())
        self.calibration = calibration
        if min_range is not None:
            self.min_range = checked_range(min_range, self.element_positions())

    @property
    def is_uniform(self) -> bool:  # type: ignore[override]
        return max(self.shape) > 1

    def steering(self, directions: Tensor) -> Tensor:
        """Steering vectors as columns: directions `[..., K, D]` to complex `[..., size, K]`."""
        # No matrix product: a traced graph would run it in TF32, which is too coarse for a phase.
        phase, *others = (
            steps(size, -2 * math.pi * spacing, directions)[:, None]
            * directions[..., None, :, axis]
            for axis, (size, spacing) in enumerate(
                zip(self.shape, self.spacing, strict=True), -len(self.shape)
            )
        )
        for ramp in others:
            phase = (phase.unsqueeze(-2) + ramp.unsqueeze(-3)).flatten(-3, -2)
        response = phasor(phase)
        if self.polarizations > 1:
            second = directions[..., None, :, 0].round() == 1
            response = torch.cat([response * ~second, response * second], -2)
        return self._weigh(response, -2, False)

    def derivatives(self, like: Tensor) -> Derivatives:
        slopes = mesh(self.shape, [2 * math.pi * d for d in self.spacing], like)
        return Tapered(
            self, slopes if self.polarizations == 1 else pad(slopes, (1, 0)).repeat(2, 1)
        )

    def element_power(self, like: Tensor) -> Tensor:
        return power(self._weigh(like.new_ones(1), -1, False)) / self.polarizations

    def cell_energy(self, grid: GridShape, like: Tensor) -> Tensor:
        return power(self.steering(like.real.new_zeros(1, self.num_axes))).sum(0)

    def element_positions(self) -> Tensor:
        like = torch.empty(0, dtype=torch.float64, device="cpu")
        return mesh(self.shape, self.spacing, like).repeat(self.polarizations, 1)

    def searched(self) -> Array:
        return self if self.min_range is None else Curved(self)

    def with_gains(self, gains: Tensor) -> Array:
        twin = copy.copy(self)
        calibration = as_real(self.element_gains(gains)[:, 0] * gains)
        twin._buffers = self._buffers | {"calibration": calibration}
        return twin

    def synthesize(self, x: Tensor, grid: GridShape, dim: int, conjugate: bool = False) -> Tensor:
        x = x.unflatten(dim, grid)
        for axis, size in enumerate(self.shape, dim - len(self.shape) + 1):
            x = dft(x, x.shape[axis], axis, inverse=conjugate).narrow(axis, 0, size)
        return self._weigh(x.flatten(dim - self.num_axes + 1, dim), dim, conjugate)

    def analyze(self, y: Tensor, grid: GridShape, dim: int, conjugate: bool = False) -> Tensor:
        y = self._weigh(y, dim, not conjugate).unflatten(dim, self.sizes)
        for axis, cells in enumerate(grid[-len(self.shape) :], dim - len(self.shape) + 1):
            y = dft(y, cells, axis, inverse=not conjugate)
        return y.flatten(dim - self.num_axes + 1, dim)

    def _weigh(self, values: Tensor, dim: int, conjugate: bool) -> Tensor:
        scale = (self.size // self.polarizations) ** -0.5
        if self.calibration is None:
            return values * scale
        weights = as_complex(self.calibration).to(values) * scale
        return values * (weights.conj() if conjugate else weights).view(-1, *[1] * (-dim - 1))

    def extra_repr(self) -> str:
        return "x".join(map(str, self.shape)) + ", polarizations=2" * (self.polarizations > 1)


class Tapered(Derivatives):
    """For elements whose phases have the constant `slopes` `[size, D]`."""

    tapers: Tensor

    def __init__(self, array: Array, slopes: Tensor) -> None:
        self.array, self.centre = array, slopes.mean(0)
        self.tapers = torch.cat([torch.ones_like(slopes[:, :1]), slopes - self.centre], 1)

    def first(self, directions: Tensor) -> Tensor:
        return self.tapers[..., None] * self.array.steering(directions).conj_physical()[:, :, None]

    def second(self, directions: Tensor) -> Tensor:
        return self.tapers[..., None, None] * self.first(directions)[:, :, None]


class ULA(UniformArray):
    """Uniform linear array: `a(u)[m] = calibration[m] exp(-2πj spacing m u) / sqrt(size)`.

    Args:
        size: Number of antennas of one polarisation.
        spacing: Element spacing in wavelengths.
        calibration: Known complex gain of each element, `[polarizations * size]`.
        polarizations: With 2, each position has two elements, and all those of the first
            polarisation come first. A direction is then `(polarisation, sine)`, and a wave is one
            path for each polarisation that it reaches.
        min_range: Sources may be this near to the centre, in wavelengths. In an operator, each path
            then has a range, as `NearPaths`. `steering` stays that of a plane wave.
    """

    def __init__(
        self,
        size: int,
        *,
        spacing: float = 0.5,
        calibration: Tensor | None = None,
        polarizations: int = 1,
        min_range: float | None = None,
    ) -> None:
        super().__init__((size,), spacing, calibration, polarizations, min_range)


class UPA(UniformArray):
    """Uniform planar array. The element in row r and column c has index `r * columns + c`.

    A direction is `(sin elevation, cos elevation * sin azimuth)`: the sine along the row index,
    then the sine along the column index.

    Args:
        rows: Number of rows.
        columns: Number of columns.
        spacing: Element spacing in wavelengths, one value or (between rows, between columns).
        calibration: Known complex gain of each element, `[rows * columns]` or `[rows, columns]`.
        polarizations: As for a `ULA`. With 2, the calibration is flat or `[2, rows, columns]`.
        min_range: As for a `ULA`.
    """

    def __init__(
        self,
        rows: int,
        columns: int,
        *,
        spacing: float | tuple[float, float] = 0.5,
        calibration: Tensor | None = None,
        polarizations: int = 1,
        min_range: float | None = None,
    ) -> None:
        super().__init__((rows, columns), spacing, calibration, polarizations, min_range)


def make_array(
    shape: int | Sequence[int],
    spacing: float | Sequence[float] = 0.5,
    calibration: Tensor | None = None,
    polarizations: int = 1,
    min_range: float | None = None,
) -> Array:
    """The array that a file or a config describes: one size, or rows and columns."""
    shape = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if len(shape) not in (1, 2):
        raise ValueError(f"an array has one size, or rows and columns; got {list(shape)}")
    if isinstance(spacing, Sequence) and len(spacing) == 1:
        spacing = spacing[0]
    kind: Any = ULA if len(shape) == 1 else UPA
    options = {"calibration": calibration, "polarizations": polarizations, "min_range": min_range}
    return kind(*shape, spacing=spacing, **options)


def polarizations_by_end(given: int | Sequence[int], num_rx: int, num_tx: int) -> tuple[int, int]:
    """Of (receiver, transmitter). One number holds for each end with more than one antenna."""
    counts = [*given] if isinstance(given, Sequence) else [given]
    if len(counts) not in (1, 2):
        raise ValueError(f"polarizations is one number, or one for each end; got {given}")
    counts = [_checks.count("polarizations", count, 2) for count in counts]
    if len(counts) == 1:
        counts = [counts[0] if size > 1 else 1 for size in (num_rx, num_tx)]
    return counts[0], counts[1]
