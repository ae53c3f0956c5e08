"""The angle map on which the prior works: unitary maps of a channel, half a cell apart."""

import itertools
import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchbms._tensors import phasor, power
from torchbms.physics.geometry import Array, Axis
from torchbms.physics.operator import MIMOOperator

# Which of three free choices decide whether an axis is shifted. Up to three axes get all their
# combinations, which is the 2× grid. More axes share eight, in which every two still get all four.
_CHOICES = ((0,), (1,), (2,), (0, 1, 2), (0, 1), (0, 2), (1, 2))

Shift = tuple[int, ...]


class Lattice:
    """Copies of a grid `[features, B, *shape]`, each moved by half a cell along some of `dims`."""

    def __init__(self, dims: Sequence[int], oversampled: bool = True) -> None:
        self.dims = list(dims)
        self.shifts: list[Shift] = [
            tuple(sum(bits[k] for k in choice) % 2 for choice in _CHOICES[: len(dims)])
            for bits in itertools.product(range(1 + oversampled), repeat=min(3, len(dims)))
        ]

    def pooled(self, copies: Tensor) -> Tensor:
        """The mean of `[features, B, copies, *shape]` around each cell of the grid."""
        parts = dict(zip(self.shifts, copies.unbind(2), strict=True))
        for dim in reversed(self.dims):
            merged: dict[Shift, Tensor] = {}
            for shift, x in parts.items():
                x, rest = x.lerp(x.roll(1, dim), 0.5) if shift[-1] else x, shift[:-1]
                merged[rest] = merged[rest] + x if rest in merged else x
            parts = merged
        return parts[()] / len(self.shifts)

    def interpolated(self, x: Tensor) -> Tensor:
        """Values on the grid at the cells of every copy."""
        parts: dict[Shift, Tensor] = {(): x}
        for shift, (count, dim) in itertools.product(self.shifts, enumerate(self.dims, 1)):
            if shift[:count] not in parts:
                x = parts[shift[: count - 1]]
                parts[shift[:count]] = x.lerp(x.roll(-1, dim), 0.5) if shift[count - 1] else x
        return torch.stack([parts[shift] for shift in self.shifts], 2)


class AngleFrame:
    """A tight frame, which takes only the phases of a calibration.

    Maps are `[B, copies, M, C]`, and a map's last two axes unfold into `shape`. Unless it is
    `oversampled` there is one copy, and the frame is the DFT.
    """

    def __init__(self, operator: MIMOOperator, oversampled: bool = True) -> None:
        self.columns, like = operator.columns, operator.pilots
        (rx, self._of_rx), (tx, self._of_tx) = (
            _lined_up(end) for end in (operator.rx, operator.tx)
        )
        self.axes = (*rx, *tx, *operator.axes[operator.rx.num_axes + operator.tx.num_axes :])
        self._num_rx_axes = len(rx)
        self.shape = tuple(axis.size for axis in self.axes)
        # Along the polarisations the map holds sums and differences, which the prior then pools.
        angular = [k for k, a in enumerate(self.axes) if (a.continuous or a.shared) and a.size > 1]
        self.lattice = Lattice([2 + k for k in angular], oversampled)
        self._dims = [k - len(self.shape) for k in angular]
        self._column_dims = [k - len(self.shape) for k in angular if k >= len(rx)]

        shifts = len(self.lattice.shifts)
        turns, taper = like.real.new_zeros(shifts, *self.shape), like.real.new_ones(self.shape)
        for k, halves in zip(angular, zip(*self.lattice.shifts, strict=True), strict=True):
            size = self.shape[k]
            steps = torch.arange(size, device=like.device).to(taper)
            steps = steps.view(-1, *[1] * (len(self.shape) - k - 1))
            for copy, half in zip(turns, halves, strict=True):
                copy.add_(steps, alpha=-half * math.pi / size)
            taper = taper * ((steps + 1) * (math.pi / (size + 1))).sin()
        of_rows, of_columns = (
            gains * power(gains).clamp(min=1e-12).rsqrt()
            for gains in (operator.rx.element_gains(like), self.columns.element_gains(like))
        )
        matrix = operator.channel_shape
        self._column_ramps = phasor(turns).view(shifts, *matrix) * of_columns.mT
        self._ramps = self._column_ramps * of_rows.flip(0).conj()
        self._back = self._ramps.conj_physical() / shifts
        self._tapered_ramps = self._ramps * (taper * taper.square().mean().rsqrt()).view(matrix)

    def analyze(self, channel: Tensor, tapered: bool = False) -> Tensor:
        """The map of `[B, M, C]`; white noise keeps its power. A taper lowers the sidelobes."""
        ramps = self._tapered_ramps if tapered else self._ramps
        # In reverse order the rows turn the same way as the columns, so one FFT serves both.
        x = self.columns.to_ramps(channel.flip(1))[:, None] * ramps
        return _unitary(self.unfolded(x), self._dims, False).reshape(x.shape)

    def synthesize(self, x: Tensor) -> Tensor:
        """The inverse of `analyze`."""
        spun = _unitary(self.unfolded(x), self._dims, True).reshape(x.shape)
        return self.columns.from_ramps(reduce(torch.add, (spun * self._back).unbind(1))).flip(1)

    def analyze_columns(self, matrices: Tensor) -> Tensor:
        """`analyze` for each row of `[B, R, C]` alone."""
        x = self.columns.to_ramps(matrices)[:, None] * self._column_ramps[:, :1]
        sizes = self.shape[self._num_rx_axes :]
        return _unitary(x.unflatten(-1, sizes), self._column_dims, False).reshape(x.shape)

    def unfolded(self, x: Tensor) -> Tensor:
        """`[..., M, C]` as `[..., *shape]`."""
        return x.reshape(*x.shape[:-2], *self.shape)

    def local_power(self, channel: Tensor) -> Tensor:
        """The power of the map within about two beamwidths, `[B, *shape]`."""
        size = self.lattice.pooled(self.unfolded(power(self.analyze(channel)))[None])
        for dim in self.lattice.dims:
            size = sum((size.roll(shift, dim) for shift in (-2, -1, 1, 2)), size) / 5
        return size[0]

    def at(self, features: Tensor, directions: Tensor) -> Tensor:
        """`[B, F, *shape]` at the cells nearest directions `[B, K, axes]`: `[B, F, K]`."""
        index = torch.zeros_like(directions[..., 0], dtype=torch.long)
        if shared := [2 + k for k, axis in enumerate(self.axes) if axis.shared]:
            features = features.mean(shared, keepdim=True).expand_as(features)
        values = list(directions.unbind(-1))
        del values[: self._of_rx], values[self._num_rx_axes : self._num_rx_axes + self._of_tx]
        for sines, axis in zip(values, self.axes, strict=True):
            index = index * axis.size + (sines / axis.beamwidth).round().long() % axis.size
        return features.flatten(2).gather(2, index[:, None].expand(-1, features.shape[1], -1))


def _lined_up(array: Array) -> tuple[tuple[Axis, ...], int]:
    """The axes that an array has in the map, and how many more a direction has.

    Elements that lie on no lattice count as one line, on which a direction has no place.
    """
    further = len(array.further_axes)
    if math.prod(array.sizes[further:]) == array.size:
        return array.axes(array.sizes)[further:], further
    return (Axis(array.size, 0.5, array.size, shared=True),), array.num_axes - 1


def _unitary(x: Tensor, dims: list[int], inverse: bool) -> Tensor:
    transform = torch.fft.ifftn if inverse else torch.fft.fftn
    return transform(x, dim=dims, norm="ortho") if dims else x
