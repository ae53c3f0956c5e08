"""Spherical waves: a path has a range beside its direction."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbms import _checks
from torchbms._tensors import as_bits, from_bits
from torchbms.physics.extended import Extended, Lag
from torchbms.physics.geometry import Array, Axis, Located

_CELLS_PER_BEAM = 2
_BEAM = 2 * math.pi / math.sqrt(12)  # the RMS phase across a line, at its first null
_LEAST_RATIO = 1e-2  # of squared distances; a search may try sines that no direction has


def checked_range(min_range: float | None, positions: Tensor) -> float | None:
    """One at which a source lies outside the array."""
    if min_range is None:
        return None
    radius = float((positions - positions.mean(0)).norm(dim=1).max())
    if _checks.positive("min_range", min_range) <= radius:
        raise ValueError(
            f"min_range is {min_range:g}, within the array's own radius of {radius:g}; it counts "
            "in wavelengths from the centre"
        )
    return float(min_range)


class Curved(Extended):
    """The first coordinate is the *nearness* `min_range / range`, which is 0 for a plane wave.

    The range counts from the centre of the elements. A gain has the mean phase across them.
    """

    offsets: Tensor

    def __init__(self, array: Array) -> None:
        positions, nearest = array.element_positions(), array.min_range
        assert positions is not None
        assert nearest is not None
        offsets = positions - positions.mean(0)
        beams = max(_strongest_bend(offsets) / (nearest * _BEAM), 1e-3)
        size = math.ceil(beams)
        cells = math.ceil(_CELLS_PER_BEAM * size) if beams > 0.25 else 1
        super().__init__(array, [Axis(size, beams / size, cells, periodic=False)])
        self.nearest = nearest
        self.register_buffer("offsets", as_bits(offsets), persistent=False)

    def lag(self, directions: Tensor, with_slopes: bool = False) -> Lag:
        offsets = from_bits(self.offsets, directions)
        sines = self.array.wrap(directions[..., 1:])[..., -offsets.shape[1] :]
        curvature = directions[..., None, :, 0] / self.nearest
        squares = offsets.square().sum(1, keepdim=True)
        pairs = zip(offsets.unbind(1), sines.unbind(-1), strict=True)
        along = torch.stack([x[:, None] * u[..., None, :] for x, u in pairs]).sum(0)
        # An element's distance over the range, and by how much it is nearer than the centre.
        ratio = (1 + curvature * (squares * curvature - 2 * along)).clamp(min=_LEAST_RATIO).sqrt()
        nearer = (2 * along - squares * curvature) / (1 + ratio)
        phase = 2 * math.pi * (nearer - along)
        phase = phase - phase.mean(-2, keepdim=True)
        if not with_slopes:
            return Lag(phase, None)
        by_nearness = (nearer.square() - squares) / (2 * self.nearest * ratio)
        by_sines = offsets[..., None] * (1 / ratio - 1)[..., None, :]
        others = pad(by_sines, (0, 0, self.num_axes - 1 - offsets.shape[1], 0))
        slopes = 2 * math.pi * torch.cat([by_nearness[..., None, :], others], -2)
        return Lag(phase, slopes - slopes.mean(-3, keepdim=True))

    def wrap(self, directions: Tensor) -> Tensor:
        """Noise makes half of all plane waves look concave, which no source is."""
        nearness = directions[..., :1].clamp(min=0)
        return torch.cat([nearness, self.array.wrap(directions[..., 1:])], -1)

    def coordinates(self, sines: Tensor, nearness: Tensor | None = None) -> Tensor:
        own = torch.zeros_like(sines[..., 0]) if nearness is None else nearness.to(sines)
        return torch.cat([own[..., None], self.array.coordinates(sines)], -1)

    def located(self, directions: Tensor) -> Located:
        return self._inner(directions)._replace(nearness=directions[..., 0])

    def with_gains(self, gains: Tensor) -> Array:
        return Curved(self.array.with_gains(gains)).to(self.offsets.device)

    def coherent(self) -> Array:
        return Curved(self.array.coherent()).to(self.offsets.device)

    def extra_repr(self) -> str:
        return f"min_range={self.nearest:g}"


def _strongest_bend(offsets: Tensor) -> float:
    """The RMS phase across the elements at a range of one wavelength, in the worst direction."""
    count = offsets.shape[1]
    steps = torch.tensor([0, -0.7, 0.7, 1], dtype=offsets.dtype, device=offsets.device)
    sines = torch.cartesian_prod(*[steps] * count).view(-1, count)
    sines = sines / sines.norm(dim=1, keepdim=True).clamp(min=1)
    across = offsets.square().sum(1, keepdim=True) - (offsets @ sines.mT).square()
    return math.pi * float(across.std(0, correction=0).max())
