"""Delay as one more axis: the taps of a wideband channel, and a path's pulse in them."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._precision import full_precision
from torchbms._tensors import free_to_read, phasor, power
from torchbms.physics.geometry import Array, Axis, Derivatives, GridShape

_SERIES_UP_TO, _SERIES_TERMS = 0.5, 7
_NOTED_LOSS, _NOTED_LINK_LOSS = 0.03, 0.3


def delay_range(num_taps: int) -> tuple[float, float]:
    """Where simulated paths lie: far enough from the ends that the taps hold most of a pulse."""
    margin = min(2.0, (num_taps - 1) / 4)
    return margin, num_taps - 1 - margin


def placed(delays: Tensor, used: Tensor, num_taps: int) -> tuple[Tensor, Tensor]:
    """Delays `[..., L]` in taps as a receiver's timing leaves them, and which used ones fit.

    The first path comes at the start of `delay_range`.
    """
    first, last = delay_range(num_taps)
    delays = delays - torch.where(used, delays, torch.inf).amin(-1, keepdim=True) + first
    kept = used & (delays < last + 1)
    return torch.where(kept, delays, 0), kept


def pulse_taps(
    coefficients: Tensor, delays: Tensor, num_taps: int, rolloff: float
) -> tuple[Tensor, Tensor]:
    """Paths `[..., M, N, times, L]` as taps `[..., M, N, times, D]`, and each link's lost share.

    `delays` are in taps, `[..., M or 1, N or 1, L]`. All antennas of a link share its timing.
    """
    sizes = power(coefficients.detach().to(torch.complex128)).sum(-2).sum_to_size(delays.shape)
    used = (sizes > 0) & delays.isfinite()
    delays, kept = (
        x.view(used.shape) for x in placed(delays.flatten(-3), used.flatten(-3), num_taps)
    )
    times = torch.arange(num_taps, device=delays.device) - delays[..., None]
    pulses = raised_cosine(_checks.share("rolloff", rolloff), times, 1)[0] * kept[..., None]
    with full_precision(coefficients):
        taps = coefficients @ pulses.to(coefficients.dtype)
    return taps, (sizes * ~kept).sum((-3, -2, -1)) / sizes.sum((-3, -2, -1))


def note_loss(lost: Tensor, where: str) -> None:
    """Warn if the links lose these shares of their energy: "x% of the energy of `where`"."""
    if not lost.numel() or not free_to_read(lost):
        return
    mean, most = float(lost.nanmean()), float(lost.nan_to_num().max())
    if mean > _NOTED_LOSS or most > _NOTED_LINK_LOSS:
        warnings.warn(
            f"{mean:.0%} of the energy of {where}, and is left out; the worst link loses "
            f"{most:.0%}. More taps would keep it",
            stacklevel=3,
        )


def frequency_response(taps: Tensor, frequencies: Tensor | Sequence[float]) -> Tensor:
    """Of taps `[..., D]` at frequencies `[F]` over the sampling rate, `[..., F]`."""
    steps = (
        frequencies
        if isinstance(frequencies, Tensor)
        else torch.tensor(frequencies, dtype=torch.float64)
    )
    if steps.ndim != 1 or steps.is_complex():
        raise ValueError(f"frequencies must be real with one axis, got {list(steps.shape)}")
    if free_to_read(steps) and not (steps.abs() <= 1).all():
        raise ValueError("frequencies are shares of the sampling rate, within ±1; divide Hz by it")
    steps = steps.to(taps.device, torch.float64)
    turns = torch.arange(taps.shape[-1], device=taps.device)[:, None] * steps
    with full_precision(taps):
        return taps @ phasor(-2 * math.pi * turns).to(taps.dtype)


def raised_cosine(rolloff: float, times: Tensor, count: int) -> list[Tensor]:
    """The pulse at times in taps, then its derivatives: `count` in all. 0 gives a sinc."""
    sinc = _sinc(times, 1.0, count)
    if not rolloff:
        return sinc
    # cos(πβt) / (1 - (2βt)²) is a sum of two sincs, which have no poles.
    halves = (_sinc(rolloff * times + shift, rolloff, count) for shift in (-0.5, 0.5))
    window = [math.pi / 4 * (left + right) for left, right in zip(*halves, strict=True)]
    return [
        torch.stack([math.comb(n, k) * sinc[k] * window[n - k] for k in range(n + 1)]).sum(0)
        for n in range(count)
    ]


def _sinc(x: Tensor, pace: float, count: int) -> list[Tensor]:
    """sinc(x) and up to two derivatives, where x moves at `pace`."""
    y = math.pi * x
    near, cosine = y.abs() < _SERIES_UP_TO, y.cos()
    far, square = torch.where(near, 1, y), (y * near).square()
    series = torch.zeros_like(y)  # of (cos y - sinc) / y², which cancels near zero
    for k in range(_SERIES_TERMS, 0, -1):
        series = series * square + (-1) ** k * 2 * k / math.factorial(2 * k + 1)
    value = torch.where(near, cosine - series * square, y.sin() / far)
    bend, rate = torch.where(near, series, (cosine - value) / far.square()), math.pi * pace
    return [value, rate * bend * y, -(rate**2) * (value + 2 * bend)][:count]


class Delayed:
    """A transmit array seen through D taps. It steers the N·D columns of a wideband channel.

    It stands wherever an `Array` does. The last axis of a direction is the delay τ in taps, and
    column `n D + d` responds with `a[n] p(d - τ)`.
    """

    def __init__(self, array: Array, num_taps: int, rolloff: float) -> None:
        self.array, self.num_taps, self.rolloff = array, num_taps, rolloff
        self.size, self.num_axes = array.size * num_taps, array.num_axes + 1

    def axes(self, grid: GridShape) -> tuple[Axis, ...]:
        """Those of the array, and one whose beamwidth is a tap."""
        delay = Axis(self.num_taps, 1 / self.num_taps, grid[-1], periodic=False)
        return (*self.array.axes(grid[:-1]), delay)

    def pulses(self, delays: Tensor, count: int = 1) -> list[Tensor]:
        """The taps `[..., D, K]` of delays `[..., K]`, and their derivatives in time."""
        taps = torch.arange(self.num_taps, device=delays.device).to(delays)
        return raised_cosine(self.rolloff, taps[:, None] - delays[..., None, :], count)

    def grid_pulses(self, cells: int, like: Tensor) -> Tensor:
        """The taps of each cell, real `[D, cells]`."""
        return self.pulses(self._delays(cells, like))[0]

    def steering(self, directions: Tensor) -> Tensor:
        """Directions `[..., K, axes]` to complex `[..., N D, K]`."""
        (pulses,) = self.pulses(directions[..., -1])
        beams = self.array.steering(directions[..., :-1])
        return (beams[..., None, :] * pulses[..., None, :, :]).flatten(-3, -2)

    def derivatives(self, like: Tensor) -> Derivatives:
        """Of `steering`."""
        return _DelayedDerivatives(self, like)

    def element_power(self, like: Tensor) -> Tensor:
        """The power of each column, on average over the delays: `[N D]`, or `[1]` if all alike."""
        return power(self.element_gains(like.to(like.dtype.to_complex())))[:, 0] / self.size

    def element_gains(self, like: Tensor) -> Tensor:
        """The calibration of each column: `[N D, 1]`, or `[1, 1]` if there is none."""
        gains = self.array.element_gains(like)
        return gains if len(gains) == 1 else gains.expand(-1, self.num_taps).reshape(-1, 1)

    def wrap(self, directions: Tensor) -> Tensor:
        """Angles have aliases, and delays have none."""
        return torch.cat([self.array.wrap(directions[..., :-1]), directions[..., -1:]], -1)

    def grid_directions(self, grid: GridShape, like: Tensor) -> Tensor:
        """The direction of each cell, `[cells, axes]`; the delay runs fastest."""
        angles, delays = self.array.grid_directions(grid[:-1], like), self._delays(grid[-1], like)
        parts = (
            angles[:, None].expand(-1, len(delays), -1),
            delays.expand(len(angles), -1)[..., None],
        )
        return torch.cat(parts, -1).flatten(0, 1)

    def synthesize(self, x: Tensor, grid: GridShape, dim: int, conjugate: bool = False) -> Tensor:
        """As for an `Array`."""
        x = x.movedim(dim, -1).unflatten(-1, (-1, grid[-1]))
        taps = x @ self.grid_pulses(grid[-1], x).mT.to(x.dtype)
        return self.array.synthesize(taps, grid[:-1], -2, conjugate).flatten(-2).movedim(-1, dim)

    def analyze(self, y: Tensor, grid: GridShape, dim: int, conjugate: bool = False) -> Tensor:
        """The adjoint of `synthesize`."""
        y = y.movedim(dim, -1).unflatten(-1, (-1, self.num_taps))
        taps = self.array.analyze(y, grid[:-1], -2, conjugate)
        return (taps @ self.grid_pulses(grid[-1], y).to(y.dtype)).flatten(-2).movedim(-1, dim)

    def to_ramps(self, values: Tensor) -> Tensor:
        """As for an `Array`: across D subcarriers, a delay is nearly a phase ramp."""
        return (values.unflatten(-1, (-1, self.num_taps)) @ self._subcarriers(values)).flatten(-2)

    def from_ramps(self, values: Tensor) -> Tensor:
        """The inverse of `to_ramps`."""
        ramps = values.unflatten(-1, (-1, self.num_taps))
        return (ramps @ self._subcarriers(values).mH).flatten(-2)

    def _subcarriers(self, like: Tensor) -> Tensor:
        taps = self._delays(self.num_taps, like)
        turns = taps[:, None] * (taps - taps.mean()) / self.num_taps
        return phasor(2 * math.pi * turns.frac()) / math.sqrt(self.num_taps)

    def _delays(self, cells: int, like: Tensor) -> Tensor:
        steps = torch.arange(cells, dtype=like.dtype.to_real(), device=like.device)
        return steps * self.num_taps / cells


class _DelayedDerivatives(Derivatives):
    def __init__(self, columns: Delayed, like: Tensor) -> None:
        self.columns, self.angles = columns, columns.array.derivatives(like)
        self.centre = torch.nn.functional.pad(self.angles.centre, (0, 1))

    def first(self, directions: Tensor) -> Tensor:
        angles = self.angles.first(directions[..., :-1])
        pulse, slope = self._pulses(directions, 2)
        return _with_taps([(angles, pulse), (angles[:, :, :1], slope)], 2)

    def second(self, directions: Tensor) -> Tensor:
        angles, pulses = self.angles.second(directions[..., :-1]), self._pulses(directions, 3)
        rows = [
            _with_taps([(part, pulses[n]), (part[:, :, :, :1], pulses[n + 1])], 3)
            for n, part in enumerate((angles, angles[:, :, :1]))
        ]
        return torch.cat(rows, 2)

    def _pulses(self, directions: Tensor, count: int) -> list[Tensor]:
        # A later path is earlier in time, and each derivative is divided by j.
        pulses = self.columns.pulses(directions[..., -1], count)
        return [pulse * 1j**order for order, pulse in enumerate(pulses)]


def _with_taps(pairs: Sequence[tuple[Tensor, Tensor]], dim: int) -> Tensor:
    """Products `[B, N D, ..., K]` of `[B, N, ..., K]` and `[B, D, K]`, joined along `dim`."""
    products = [
        angles[:, :, None] * pulse.view(len(pulse), 1, -1, *[1] * (angles.ndim - 3), pulse.shape[2])
        for angles, pulse in pairs
    ]
    return torch.cat(products, dim + 1).flatten(1, 2)


#: What steers the columns of a channel.
Columns = Array | Delayed
