"""Arrays as a search sees them, with further coordinates in front of a direction's sines."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import phasor
from torchbms.physics.geometry import Array, Axis, Derivatives, GridShape, Located


class Lag(NamedTuple):
    """A phase `[..., size, K]` by which elements lag, and its slopes `[..., size, axes, K]`."""

    phase: Tensor
    slopes: Tensor | None


class Extended(Array):
    """Another `array`, whose elements lag by a phase that depends on further coordinates too.

    A subclass writes `lag`, and the two conversions `coordinates` and `located`.
    """

    def __init__(self, array: Array, axes: Sequence[Axis]) -> None:
        super().__init__(array.size, 1.0)
        self.array, self.num_own = array, len(axes)
        self.like(array)
        self.further_axes = (*axes, *array.further_axes)
        self.calibration = array.calibration

    def lag(self, directions: Tensor, with_slopes: bool = False) -> Lag:
        """For directions `[..., K, axes]`."""
        raise NotImplementedError

    def steering(self, directions: Tensor) -> Tensor:
        plain = self.array.steering(directions[..., self.num_own :])
        return plain * phasor(-self.lag(directions).phase)

    def derivatives(self, like: Tensor) -> Derivatives:
        return _ExtendedDerivatives(self, like)

    def element_power(self, like: Tensor) -> Tensor:
        return self.array.element_power(like)

    def cell_energy(self, grid: GridShape, like: Tensor) -> Tensor:
        own = self.array.cell_energy(grid[self.num_own :], like)
        return own if len(own) == 1 else own.repeat(math.prod(grid[: self.num_own]))

    def element_positions(self) -> Tensor | None:
        return self.array.element_positions()

    def mean_slopes(self, like: Tensor) -> Tensor:
        """Of the lag over the elements, `[axes]`. They are the same for every direction."""
        return like.real.new_zeros(self.num_axes)

    def _inner(self, directions: Tensor) -> Located:
        return self.array.located(directions[..., self.num_own :])


class _ExtendedDerivatives(Derivatives):
    array: Extended

    def __init__(self, array: Extended, like: Tensor) -> None:
        self.array, self.inner = array, array.array.derivatives(like)
        self.means = array.mean_slopes(like)
        self.centre = torch.cat([self.means[: array.num_own] * 0, self.inner.centre]) + self.means

    def first(self, directions: Tensor) -> Tensor:
        count, (phase, slopes) = self.array.num_own, self.array.lag(directions, True)
        assert slopes is not None
        plain, turned = self.inner.first(directions[..., count:]).tensor_split([1], 2)
        more = plain * (slopes - self.means[:, None])
        parts = plain, more[:, :, :count], more[:, :, count:] + turned
        return torch.cat(parts, 2) * phasor(phase)[:, :, None]
