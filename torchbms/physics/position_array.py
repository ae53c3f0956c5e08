"""An array of elements at any positions."""

import math

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._tensors import as_bits, as_tensor, from_bits, phasor
from torchbms.physics.arrays import Tapered
from torchbms.physics.geometry import Array, Derivatives, GridShape, equivalent_shape
from torchbms.physics.near_field import Curved, checked_range
from torchbms.physics.panels import Panels, split_into_panels

_FLAT = 1e-4  # wavelengths; less extent than this is rounding


class PositionArray(Array):
    """Rings, sparse arrays and separate panels: `a(u)[m] = exp(-2πj positions[m]·u) / sqrt(M)`.

    A direction u is the unit vector towards the source, without the components in which the array
    has no extent: one value for a line, two for a plane, and else three. A line or plane that lies
    askew has them along its own principal axes, which are the columns of `basis`.

    The search grid follows the extent and not the number of elements, and is a dense matrix.
    Panels that lie far apart are searched in two stages. A grid that is still too large to hold is
    refused when the operator is built.

    Args:
        positions: Real `[M, 2]` or `[M, 3]`, in wavelengths.
        min_range: As for a `ULA`.
    """

    places: Tensor

    def __init__(self, positions: Tensor, min_range: float | None = None) -> None:
        positions = as_tensor(positions)
        if positions.requires_grad:
            raise ValueError("positions set the search grid, and cannot learn")
        if positions.is_complex() or positions.ndim != 2 or not 1 <= positions.shape[1] <= 3:
            raise ValueError(
                f"positions must be real, [M, 2] or [M, 3], got {positions.dtype} "
                f"{list(positions.shape)}"
            )
        super().__init__(len(positions), 1.0)
        _checks.finite("positions", positions)
        #: As given, in float64 on the CPU, like `basis`.
        self.positions = positions.to("cpu", torch.float64, copy=True)
        self.basis = _basis(self.positions - self.positions.mean(0))
        places = self.positions @ self.basis
        self.shape, self.spacing = equivalent_shape(places), (0.5,) * places.shape[1]
        self.min_range = checked_range(min_range, places)
        self._split = split_into_panels(places)
        self.register_buffer("places", as_bits(places).to(positions.device), persistent=False)

    def steering(self, directions: Tensor) -> Tensor:
        """Steering vectors as columns: directions `[..., K, D]` to complex `[..., size, K]`."""
        pairs = zip(self._slopes(directions).unbind(1), directions.unbind(-1), strict=True)
        phase = torch.stack([slopes[:, None] * sines[..., None, :] for slopes, sines in pairs])
        return phasor(-phase.sum(0)) / math.sqrt(self.size)

    def derivatives(self, like: Tensor) -> Derivatives:
        return Tapered(self, self._slopes(like.real))

    def element_power(self, like: Tensor) -> Tensor:
        return like.real.new_full((1,), 1 / self.size)

    def cell_energy(self, grid: GridShape, like: Tensor) -> Tensor:
        return like.real.new_ones(1)

    def element_positions(self) -> Tensor:
        return self.positions @ self.basis

    def searched(self) -> Array:
        array = self if self._split is None else Panels(self, self._split)
        return (array if self.min_range is None else Curved(array)).to(self.places.device)

    def _slopes(self, like: Tensor) -> Tensor:
        return 2 * math.pi * from_bits(self.places, like)


def _basis(offsets: Tensor) -> Tensor:
    """The directions `[2 or 3, D]` in which these offsets from their mean have extent."""
    _, sizes, principal = torch.linalg.svd(offsets, full_matrices=False)
    rank = max(1, int((sizes > _FLAT * math.sqrt(len(offsets))).sum()))
    own = offsets.abs().amax(0) > _FLAT
    if int(own.sum()) == rank:
        return torch.eye(len(own), dtype=offsets.dtype, device="cpu")[:, own]
    principal = principal[:rank]
    return (principal * principal.gather(1, principal.abs().argmax(1, True)).sign()).mT.contiguous()
