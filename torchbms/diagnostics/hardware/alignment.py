"""Whether the samples follow the pilots as given, or better a changed form of them."""

import math
from collections.abc import Callable, Iterable

import torch
from scipy.special import stdtrit
from torch import Tensor

from torchbms import _checks
from torchbms._tensors import energy, phasor, power
from torchbms.diagnostics.hardware.trial import Trials
from torchbms.ep.row_space import RowSpace
from torchbms.gridless.chart import Rays
from torchbms.gridless.refine import refine
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.spreading import Spreading
from torchbms.solvers.posterior import Posterior, Sensing

_SIGMAS = 6.0
_MOST_CYCLES, _COARSE_STEP, LEAST_CYCLES = 2.0, 0.25, 0.04
_LEAST_NATS, _CONFIDENCE, _ROW_CONFIDENCE = 15.0, 0.985, 0.9998
_MOST_DIFFUSE = 0.05


def turn_rates(pilots: Tensor) -> Tensor:
    """The phase `[T]` that an offset of one cycle over the pilots gives, about their middle."""
    length = pilots.shape[-1]
    times = torch.arange(length, device=pilots.device).to(pilots.real) - (length - 1) / 2
    return 2 * math.pi / length * times


def turned(pilots: Tensor, cycles: float | Tensor) -> Tensor:
    """As a carrier offset of so many cycles leaves them; one offset, or one per row."""
    per_row = cycles[:, None] if isinstance(cycles, Tensor) else cycles
    return pilots * phasor(per_row * turn_rates(pilots))


class Alignment:
    """Scores forms of the pilots on linearised samples `[K, M, T]`, per capture and in nats.

    The samples lie in the row space of the right pilots. Where that is everything, the right
    pilots at least gather their power in few cells of the angle map. Captures of a `static`
    channel are not independent.
    """

    def __init__(
        self, operator: MIMOOperator, space: RowSpace, linear: Tensor, static: bool
    ) -> None:
        self.operator, self.static, self.space = operator, static, space
        self.samples = linear * power(linear).mean((1, 2), keepdim=True).clamp(min=1e-30).rsqrt()
        self.spare, self.spreading = round(float(space.spare), 3), operator.spreading()

    def lead(self, pilots: Tensor) -> float:
        """By how many standard deviations other pilots fit better; 0 unless they clearly do."""
        changed = self.operator.with_pilots(pilots)
        own, other = self.spreading, changed.spreading()
        gains = [self._gathered(self.samples, other) - self._gathered(self.samples, own)]
        if self.spare:
            gains.append(RowSpace(changed).inside(self.samples) - self.space.inside(self.samples))
        scores = [float(gain.sum()) / math.sqrt(self.samples.numel() / 2) for gain in gains]
        return sum(scores) if sum(scores) > _SIGMAS and min(scores) > -_SIGMAS else 0.0

    def carrier_offset(self) -> float:
        """In cycles over the pilots; 0 unless the samples clearly show one."""
        if self.operator.num_taps > 1 and self.spare < 0.1:  # on chirps it is then just a delay
            return 0.0
        count = round(_MOST_CYCLES / _COARSE_STEP)
        # Of equal peaks the one nearest zero wins.
        cycles = max(
            sorted((k * _COARSE_STEP for k in range(-count, count + 1)), key=abs), key=self._total
        )
        cycles = _climb(self._total, cycles, (_COARSE_STEP / 2, _COARSE_STEP / 4))
        gains = self._merit(cycles) - self._merit(0.0)
        if self.spare >= 0.1:  # in units of the noise, which is what lies outside
            rows = self.samples.flatten(0, 1)[:, None]
            by_row = self.space.inside(turned(rows, -cycles)) - self.space.inside(rows)
            if not clearly_positive(by_row, _ROW_CONFIDENCE):  # noise peaks at some offset too
                return 0.0
            outside = energy(self.samples) - self._merit(cycles)
            gains = gains * self.spare * self.samples[0].numel() / outside.clamp(min=1e-6)
        # Distortion is much the same on every antenna, so the captures must agree, or be decisive.
        count, num_rx, _ = self.samples.shape
        votes = gains.asinh()  # one strong capture must not hide what the others agree on
        agree = count >= 4 and not self.static and clearly_positive(votes, _CONFIDENCE)
        least = _LEAST_NATS * (1 if agree else num_rx * (count if self.static else 1))
        return cycles if abs(cycles) >= LEAST_CYCLES and gains.sum() > least else 0.0

    def _total(self, cycles: float) -> float:
        return round(float(self._merit(cycles).sum()), 1)

    def _merit(self, cycles: float) -> Tensor:
        samples = turned(self.samples, -cycles)
        if self.spare >= 0.1:
            return self.space.inside(samples)
        return self._gathered(samples, self.spreading)

    def _gathered(self, samples: Tensor, spreading: Spreading) -> Tensor:
        """What a variance of its own for each cell gains over one for all."""
        size = power(self.operator.angle_map(spreading.adjoint(samples)))
        size = (size / spreading.column_energy()).clamp(min=1)
        unknowns = self.operator.num_rx * min(spreading.num_columns, spreading.length)
        return (size - 1 - size.log()).mean((1, 2)) * unknowns


def refine_carrier_offset(operator: MIMOOperator, adc: ADC, trials: Trials, cycles: float) -> float:
    """The maximum of the exact likelihood, where sharp paths are nearly all there is."""
    signs, snr_db = trials
    estimate = trials.estimate(operator.with_pilots(turned(operator.pilots, cycles)), adc)
    gains = estimate.paths.gain
    diffuse = estimate.channel - operator.channel(estimate.paths)
    if energy(diffuse).sum() > _MOST_DIFFUSE * energy(estimate.channel).sum():
        return cycles
    rays = Rays(gains, operator.directions(estimate.paths), gains != 0).packed(may_sync=True)
    amplitude = _checks.amplitude(0.0 if snr_db is None else snr_db, signs)
    wide = float(power(gains).max()) + 1e-30

    def likelihood(cycles: float) -> float:
        sensing = Sensing(operator.with_pilots(turned(operator.pilots, cycles)), adc, True, 30)
        posterior = Posterior.of(sensing, signs, amplitude, wide)
        return float(refine(posterior, rays)[1].likelihood.value.sum())

    cycles = _climb(likelihood, cycles, (LEAST_CYCLES, LEAST_CYCLES / 2))
    return cycles if abs(cycles) >= LEAST_CYCLES else 0.0


def clearly_positive(values: Tensor, confidence: float) -> bool:
    """By Student's t, for independent values."""
    count = len(values)
    return count < 2 or bool(
        values.mean() * count**0.5 > stdtrit(count - 1, confidence) * values.std()
    )


def _climb(function: Callable[[float], float], start: float, steps: Iterable[float]) -> float:
    """To the peak of a parabola through three values, once for each spacing."""
    for step in steps:
        left, middle, right = (function(start + k * step) for k in (-1, 0, 1))
        peak = (right - left) / max(2 * (2 * middle - left - right), 1e-9)
        start += step * max(-1.5, min(1.5, peak))
    return start
