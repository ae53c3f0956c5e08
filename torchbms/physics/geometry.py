"""The contract of an array: steering vectors, their derivatives, and a grid of directions."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._tensors import as_complex, as_real, power
from torchbms.physics.part import Part

GridShape = tuple[int, ...]

_LOBE_BEAMWIDTHS = 2


class Axis(NamedTuple):
    """One axis of an array and of its grid: elements, their spacing in wavelengths, and cells.

    On an axis that is not `continuous`, such as one of users, a path sits exactly on a cell and
    neighbouring cells have nothing in common, unless their directions are `shared`.
    """

    size: int
    spacing: float
    cells: int
    continuous: bool = True
    periodic: bool = True
    shared: bool = False

    @property
    def period(self) -> float:
        """Distance between aliases, which a delay and a user have none of."""
        return 1 / self.spacing if self.periodic else math.inf

    @property
    def beamwidth(self) -> float:
        """Distance in sine from a beam's peak to its first null."""
        return 1 / (self.size * self.spacing)

    @property
    def step(self) -> float:
        """Distance in sine between neighbouring cells."""
        return 1 / (self.cells * self.spacing)


class Located(NamedTuple):
    """A direction as it is reported.

    Attributes:
        sines: `[..., D]`, behind any polarisation.
        nearness: `min_range` over the range, `[...]`.
        turn: The phase `[...]` that an arrival's gain needs to go with these sines.
    """

    sines: Tensor
    nearness: Tensor | None = None
    turn: Tensor | None = None


#: Its steps are of one.
_POLARIZATION = Axis(2, 0.5, 2, continuous=False, periodic=False, shared=True)


class Array(Part):
    """Base of an array of your own, for either end of a `MIMOOperator` or for a receiver.

    Write `steering`. A direction has one or two coordinates from -1 to 1, usually sines. Hold your
    tensors as buffers, so that they follow the device. `check_contract` tests the result.

    Args:
        size: Number of antennas.
        aperture: Along each coordinate, one over the distance from a beam's peak to its first null.
            For a sine it is the length in wavelengths. It sets the grid of the search.
        periodic: Whether -1 and 1 are the same direction, as for an azimuth over π.
    """

    _defining = "steering"
    _shortcuts = """derivatives synthesize analyze element_power cell_energy with_gains is_uniform
        periodic"""

    calibration: Tensor | None
    #: Whether it has neighbours at equal steps, which all see a wave alike.
    is_uniform = False
    periodic = False
    polarizations = 1
    #: How near a source may be, in wavelengths; `None` is a plane wave.
    min_range: float | None = None
    #: Those of an `Extended` array, in front of all others.
    further_axes: tuple[Axis, ...] = ()

    def __init__(
        self, size: int, aperture: float | Sequence[float], *, periodic: bool = False
    ) -> None:
        super().__init__()
        self.size = _checks.count("the number of antennas", size, _checks.MAX_ANTENNAS)
        lengths = aperture if isinstance(aperture, Sequence) else [aperture]
        _checks.count("the number of apertures", len(lengths), 2)
        #: With `spacing`, the uniform array that tells the same directions apart.
        self.shape = tuple(math.ceil(2 * _checks.positive("aperture", x)) for x in lengths)
        self.spacing = (0.5,) * len(lengths)
        if periodic:
            self.periodic = True
        self.register_buffer("calibration", None)

    def steering(self, directions: Tensor) -> Tensor:
        """Real directions `[..., K, D]` to columns of about unit norm, complex `[..., size, K]`."""
        raise NotImplementedError(f"{type(self).__name__} must define steering(directions)")

    def steering_derivative(self, directions: Tensor) -> Tensor:
        """Along each coordinate, `[..., size, D, K]`; by default from finite differences."""
        return _differences(self.steering, directions, self)

    def synthesize(self, x: Tensor, grid: GridShape, dim: int, conjugate: bool = False) -> Tensor:
        """Apply the grid's steering matrix, or its conjugate, along a negative `dim`.

        By default it is a matrix product. Override this and `analyze` where an FFT can do it.
        """
        matrix = self.steering(self.grid_directions(grid, x)).to(x.dtype)
        return (x.movedim(dim, -1) @ (matrix.mH if conjugate else matrix.mT)).movedim(-1, dim)

    def analyze(self, y: Tensor, grid: GridShape, dim: int, conjugate: bool = False) -> Tensor:
        """The adjoint of `synthesize`: from antennas to cells along a negative `dim`."""
        matrix = self.steering(self.grid_directions(grid, y)).to(y.dtype)
        return (y.movedim(dim, -1) @ (matrix if conjugate else matrix.conj())).movedim(-1, dim)

    def grid_directions(self, grid: GridShape, like: Tensor) -> Tensor:
        """The direction of each cell, `[cells, D]`, in FFT order."""
        return self._nearest_broadside(mesh(grid, [axis.step for axis in self.axes(grid)], like))

    @property
    def sizes(self) -> GridShape:
        """`shape`, behind any further axes and that of the polarisations."""
        return self.per_axis(self.shape)

    @property
    def num_axes(self) -> int:
        """D, the number of values in a direction."""
        return len(self.sizes)

    @property
    def num_sines(self) -> int:
        """Those of them that a path reports as its direction."""
        return self.num_axes - len(self.further_axes)

    def per_axis(self, counts: Iterable[int]) -> GridShape:
        """Counts for the axes of `shape`, behind the cells of those in front."""
        further = (axis.cells for axis in self.further_axes)
        return (*further, *[2] * (self.polarizations - 1), *counts)

    def like(self, other: "Array") -> None:
        """Take the directions and the grid of another, to stand in for it."""
        for name in ("shape", "spacing", "periodic", "polarizations", "min_range", "further_axes"):
            setattr(self, name, getattr(other, name))

    def searched(self) -> "Array":
        """As an operator holds it: `Extended` by a range or by the phases of panels, if need be."""
        return self

    def coherent(self) -> "Array":
        """The same without coordinates that only serve a search."""
        return self

    def coordinates(self, sines: Tensor, nearness: Tensor | None = None) -> Tensor:
        """The direction of a source, from what `located` reports."""
        return sines

    def located(self, directions: Tensor) -> Located:
        """What a path reports of its direction."""
        return Located(directions)

    def element_positions(self) -> Tensor | None:
        """Along each sine in wavelengths, float64 `[size, D]` on the CPU, if they are known."""
        return None

    def with_gains(self, gains: Tensor) -> "Array":
        """The same behind a further complex gain on each element, `[size]`."""
        return _Calibrated(self, gains)

    def axes(self, grid: GridShape) -> tuple[Axis, ...]:
        """Its axes, on the given grid."""
        parts = zip(self.shape, self.spacing, grid[-len(self.shape) :], strict=True)
        angles = (Axis(*each, periodic=self.periodic) for each in parts)
        further = (a._replace(cells=n) for a, n in zip(self.further_axes, grid, strict=False))
        return (*further, *[_POLARIZATION] * (self.polarizations - 1), *angles)

    def derivatives(self, like: Tensor) -> "Derivatives":
        """Of `steering`, in the precision and device of `like`."""
        return Derivatives(self, like)

    def to_ramps(self, values: Tensor) -> Tensor:
        """Values `[..., size]` in a basis where each path is a phase ramp along every axis."""
        return values

    def from_ramps(self, values: Tensor) -> Tensor:
        """The inverse of `to_ramps`."""
        return values

    def element_power(self, like: Tensor) -> Tensor:
        """|a[m]|² on average over the directions: `[size]`, or `[1]` if all elements are alike."""
        return power(self.steering(self.grid_directions(self.oversampled(2), like))).mean(1)

    def cell_energy(self, grid: GridShape, like: Tensor) -> Tensor:
        """|a|² of each cell: `[cells]`, or `[1]` if all directions are alike."""
        return power(self.steering(self.grid_directions(grid, like))).sum(0)

    def element_gains(self, like: Tensor) -> Tensor:
        """The calibration as a column: `[size, 1]`, or `[1, 1]` if there is none."""
        if self.calibration is None:
            return like.new_ones(1, 1)
        return as_complex(self.calibration).to(like)[:, None]

    def wrap(self, directions: Tensor) -> Tensor:
        """The alias of each direction that lies nearest broadside, if they have aliases."""
        return self._nearest_broadside(directions) if self.periodic else directions

    def grid_shape(self, cells: int | Sequence[int] | None) -> GridShape:
        """Check a requested grid; `None` gives four cells per antenna."""
        if cells is None:
            return self.oversampled(4 if sum(n > 1 for n in self.shape) == 1 else 2)
        shape, count = (
            tuple(cells) if isinstance(cells, Sequence) else (cells,),
            len(self.further_axes),
        )
        if count and len(shape) == self.num_axes:
            further = (_checks.count("the cells of a grid", n) for n in shape[:count])
            return (*further, *self.grid_shape(shape[-len(self.shape) :])[count:])
        if shape == self.per_axis(shape[-len(self.shape) :]):
            shape = shape[-len(self.shape) :]
        if len(shape) != len(self.shape):
            raise ValueError(f"the grid of {self} needs one size per axis, got {cells}")
        return self.per_axis(
            _checks.count(f"the grid of an axis with {n} antennas", size, least=n)
            for size, n in zip(shape, self.shape, strict=True)
        )

    def oversampled(self, factor: int) -> GridShape:
        """A grid with `factor` cells per antenna on each axis that can tell directions apart."""
        further = [factor * axis.size if axis.cells > 1 else 1 for axis in self.further_axes]
        rest = self.per_axis(factor * n if n > 1 else 1 for n in self.shape)[len(further) :]
        return (*further, *rest)

    def lobe_reach(self, grid: GridShape) -> int | None:
        """With further axes, how many cells along the first sine are compared; `None` is all."""
        cells = grid[-len(self.shape)]
        reach = math.ceil(_LOBE_BEAMWIDTHS * cells / self.shape[0])
        return reach if self.further_axes and 2 * reach < cells - 1 else None

    def square_grid(self, cells: int) -> GridShape:
        """A grid with this many cells on each axis of angles."""
        return self.per_axis(cells for _ in self.shape)

    def _nearest_broadside(self, directions: Tensor) -> Tensor:
        values, count = directions.unbind(-1), len(self.shape)
        sines = zip(values[-count:], self.spacing, strict=True)
        further = values[: len(self.further_axes)]
        numbers = (number.round() for number in values[len(further) : -count])
        return torch.stack(
            [*further, *numbers, *(u - torch.floor(u * d + 0.5) / d for u, d in sines)], -1
        )

    def extra_repr(self) -> str:
        return str(self.size)


class _Calibrated(Array):
    def __init__(self, array: Array, gains: Tensor) -> None:
        super().__init__(array.size, 1.0)
        self.array, self.calibration = array, as_real(array.element_gains(gains)[:, 0] * gains)
        self.like(array)
        self.register_buffer("gains", as_real(gains))

    def steering(self, directions: Tensor) -> Tensor:
        response = self.array.steering(directions)
        return response * as_complex(self.get_buffer("gains")).to(response)[:, None]

    def element_positions(self) -> Tensor | None:
        return self.array.element_positions()

    def derivatives(self, like: Tensor) -> "Derivatives":
        tapered = self.array.derivatives(like)
        if tapered.tapers is None:
            return super().derivatives(like)
        tapered.array = self  # gains leave the slopes of the phases as they are
        return tapered

    def searched(self) -> Array:
        inner = self.array.searched()
        return (
            self if inner is self.array else inner.with_gains(as_complex(self.get_buffer("gains")))
        )


class Regridded(Array):
    """Another array, on the grid of a smaller `shape`."""

    def __init__(self, array: Array, shape: GridShape) -> None:
        super().__init__(array.size, 1.0)
        self.array, self.calibration = array, array.calibration
        self.like(array)
        self.shape = shape

    def steering(self, directions: Tensor) -> Tensor:
        return self.array.steering(directions)

    def derivatives(self, like: Tensor) -> "Derivatives":
        return self.array.derivatives(like)

    def with_gains(self, gains: Tensor) -> Array:
        return Regridded(self.array.with_gains(gains), self.shape)

    def element_positions(self) -> Tensor | None:
        return self.array.element_positions()


class Derivatives:
    """An array's conjugated steering vectors, and their derivatives over j along each axis.

    They turn about the `centre` `[D]`, which is the mean slope of the elements' phases.
    """

    #: If each is the vector itself times a real taper: those, `[size, 1 + D]`.
    tapers: Tensor | None = None

    def __init__(self, array: Array, like: Tensor) -> None:
        directions = array.grid_directions(array.sizes, like)
        with torch.no_grad():
            vectors, slopes = array.steering(directions), array.steering_derivative(directions)
        self.array = array
        self.centre = -(vectors.conj()[:, None] * slopes).imag.sum((0, 2)) / power(vectors).sum()

    def first(self, directions: Tensor) -> Tensor:
        """`[B, K, D]` to `[B, size, 1 + D, K]`: the vector itself, then one per axis."""
        vectors, slopes = (
            self.array.steering(directions),
            self.array.steering_derivative(directions),
        )
        return self._about_the_centre(vectors.conj(), slopes.conj())

    def second(self, directions: Tensor) -> Tensor:
        """The same applied twice, `[B, size, 1 + D, 1 + D, K]`."""
        slopes = _differences(self.first, directions, self.array)
        return self._about_the_centre(self.first(directions), slopes)

    def _about_the_centre(self, values: Tensor, slopes: Tensor) -> Tensor:
        values = values.unsqueeze(-2)
        return torch.cat([values, -1j * slopes - self.centre[:, None] * values], -2)


def _differences(function: Callable[[Tensor], Tensor], directions: Tensor, array: Array) -> Tensor:
    """The derivatives `[..., D, K]` of a function `[..., K]` of directions, to fourth order."""
    slopes, units = [], torch.eye(array.num_axes, dtype=directions.dtype, device=directions.device)
    for unit, axis in zip(units, array.axes(array.sizes), strict=True):
        step = torch.finfo(directions.dtype).eps ** 0.2 * axis.beamwidth
        near, far = (
            function(directions + k * step * unit) - function(directions - k * step * unit)
            for k in (1, 2)
        )
        slopes.append((8 * near - far) / (12 * step))
    return torch.stack(slopes, -2)


def equivalent_shape(positions: Tensor) -> GridShape:
    """That of the array at half a wavelength whose beams are as wide as those of `[M, D]`."""
    counts = (48 * positions.var(0, correction=0) + 1).sqrt()
    return tuple(math.ceil(count - 1e-6) for count in counts.tolist())


def steps(count: int, step: float, like: Tensor) -> Tensor:
    """0, `step`, and so on."""
    return torch.arange(
        0, (count - 0.5) * step, step, dtype=like.dtype.to_real(), device=like.device
    )


def mesh(shape: GridShape, spacings: Sequence[float], like: Tensor) -> Tensor:
    """All points of a regular lattice in row-major order, `[points, D]`."""
    axes = [steps(size, step, like) for size, step in zip(shape, spacings, strict=True)]
    if len(axes) == 1:
        return axes[0][:, None]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, -2)
