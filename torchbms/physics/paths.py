"""Paths as users see them, and as the coordinates that solvers move."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import phasor
from torchbms.physics.geometry import Array, Located


class Paths(NamedTuple):
    """Propagation paths. A path with zero gain is padding.

    Attributes:
        gain: Complex `[..., L]`.
        sin_aoa: Sine of the angle of arrival, `[..., L]`; `[..., L, 2]` for a planar array.
        sin_aod: Sine of the angle of departure, likewise.
    """

    gain: Tensor
    sin_aoa: Tensor
    sin_aod: Tensor


class WidebandPaths(NamedTuple):
    """The `Paths` of an operator with taps, which have one more field.

    Attributes:
        gain: Complex `[..., L]`.
        sin_aoa: Sine of the angle of arrival, `[..., L]`; `[..., L, 2]` for a planar array.
        sin_aod: Sine of the angle of departure, likewise.
        delay: In taps from the first, `[..., L]`; divide by the bandwidth for seconds.
    """

    gain: Tensor
    sin_aoa: Tensor
    sin_aod: Tensor
    delay: Tensor


class NearPaths(NamedTuple):
    """The paths of an operator that has an array with a `min_range`.

    Attributes:
        gain: Complex `[..., L]`.
        sin_aoa: As in `Paths`, seen from the centre of the array.
        sin_aod: Likewise.
        delay: As in `WidebandPaths`; zero without taps.
        rx_range: From the centre of the receive array in wavelengths, `[..., L]`. It is infinite
            for a plane wave, for padding, and at an end without a `min_range`.
        tx_range: The same at the transmit array.
    """

    gain: Tensor
    sin_aoa: Tensor
    sin_aod: Tensor
    delay: Tensor
    rx_range: Tensor
    tx_range: Tensor


AnyPaths = Paths | WidebandPaths | NearPaths


class PathForms(NamedTuple):
    """Converts for two arrays, with or without taps."""

    rx: Array
    tx: Array
    num_taps: int

    @property
    def has_delay(self) -> bool:
        """Whether there are several."""
        return self.num_taps > 1

    @property
    def is_near(self) -> bool:
        """Whether either has a `min_range`."""
        return (self.rx.min_range, self.tx.min_range) != (None, None)

    def directions(self, paths: AnyPaths) -> Tensor:
        """The place of each path on all axes, `[..., L, axes]`. Without a range it is far away."""
        if not isinstance(paths, NearPaths) and isinstance(paths, WidebandPaths) != self.has_delay:
            wanted = "WidebandPaths, which have delays" if self.has_delay else "Paths"
            raise ValueError(f"an operator with num_taps={self.num_taps} takes {wanted}")
        if isinstance(paths, NearPaths) and not self.is_near:
            raise ValueError("these paths have ranges, but neither array has a min_range")
        parts = []
        for end, sines, name in (
            (self.rx, "sin_aoa", "rx_range"),
            (self.tx, "sin_aod", "tx_range"),
        ):
            nearness = None
            if isinstance(paths, NearPaths) and end.min_range is not None:
                nearness = end.min_range / _field(paths, name, 1, "these gains")[..., 0]
            parts.append(end.coordinates(_field(paths, sines, end.num_sines, end), nearness))
        if self.has_delay:
            parts.append(_field(paths, "delay", 1, "these gains"))
        return torch.cat(parts, -1)

    def paths(self, gain: Tensor, directions: Tensor) -> AnyPaths:
        """The inverse of `directions`."""
        arrival, departure, delay = self._parts(directions)
        ends = self.rx.located(arrival), self.tx.located(departure)
        for sign, end in zip((1, -1), ends, strict=True):
            gain = gain if end.turn is None else gain * phasor(sign * end.turn)
        ranges = [_range(*pair) for pair in zip((self.rx, self.tx), ends, strict=True)]
        return self._built(gain, [end.sines for end in ends], delay, ranges)

    def errors(self, errors: Tensor, paths: AnyPaths) -> AnyPaths:
        """The standard errors `[..., L, 1 + axes]` of these paths, in their layout."""
        *sides, delay = self._parts(errors[..., 1:])
        sines, ranges = [], []
        for end, own, name in zip((self.rx, self.tx), sides, ("rx_range", "tx_range"), strict=True):
            sines.append(own[..., -end.num_sines :])
            if end.min_range is None:
                ranges.append(torch.zeros_like(own[..., 0]))
            else:
                distance = torch.where(paths.gain != 0, getattr(paths, name).detach(), 0)
                ranges.append(own[..., 0] * distance.square() / end.min_range)
        return self._built(errors[..., 0], sines, delay, ranges)

    def _parts(self, directions: Tensor) -> tuple[Tensor, ...]:
        return directions.split([self.rx.num_axes, self.tx.num_axes, int(self.has_delay)], -1)

    def _built(
        self, gain: Tensor, sines: list[Tensor], delay: Tensor, ranges: list[Tensor]
    ) -> AnyPaths:
        aoa, aod = (each.squeeze(-1) for each in sines)
        if self.is_near:
            return NearPaths(gain, aoa, aod, delay.sum(-1), *ranges)
        return (
            WidebandPaths(gain, aoa, aod, delay[..., 0])
            if self.has_delay
            else Paths(gain, aoa, aod)
        )


def _field(paths: AnyPaths, name: str, count: int, owner: object) -> Tensor:
    """One with so many values per path, as `[..., L, count]`."""
    values, shape = getattr(paths, name), paths.gain.shape
    if list(values.shape) != (expected := [*shape, count] if count > 1 else [*shape]):
        raise ValueError(f"{name} must have shape {expected} for {owner}, got {list(values.shape)}")
    return values.reshape(*shape, count).to(paths.gain.dtype.to_real())


def _range(end: Array, located: Located) -> Tensor:
    if located.nearness is None or end.min_range is None:
        return torch.full_like(located.sines[..., 0], torch.inf)
    is_curved = located.nearness > 0
    return torch.where(
        is_curved, end.min_range / torch.where(is_curved, located.nearness, 1), torch.inf
    )
