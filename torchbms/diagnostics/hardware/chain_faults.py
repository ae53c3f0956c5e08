"""Faults of single receive chains: stuck, dead, or with a DC offset."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import as_complex, as_real, energy, power
from torchbms.diagnostics.hardware.trial import Trials
from torchbms.ep.row_space import RowSpace
from torchbms.physics.adc import ADC, ROOT2
from torchbms.physics.impaired import ImpairedADC
from torchbms.physics.operator import MIMOOperator

_LEAST_CHANGES = 24  # of a usual branch, before one that never changes counts as stuck
_LEAST_CAPTURES = 4
_LEAST_TO_TELL = 16  # samples in a capture; with fewer, any channel may be a static one
_DEAD_SHARE, _DEAD_SIGMAS = 0.12, 12.0
_OFFSET_ROUNDS, _OFFSET_STEPS = 4, 3
_ROOMY = 0.4  # a share of the samples outside the pilots' row space that shows an offset alone


class ChainFaults(NamedTuple):
    """What seems wrong with the chains.

    Attributes:
        stuck: The I and Q branches that hardly ever change, `[M, 2]`.
        dead: The chains without signal, `[M]`.
        offsets: Their DC offsets in noise units, `[M]`, if they have some.
        offset_share: The RMS of those over that of the input.
    """

    stuck: Tensor
    dead: Tensor
    offsets: Tensor | None
    offset_share: float

    @property
    def working(self) -> Tensor:
        """The branches to use, `[M, 2]`."""
        return ~self.stuck & ~self.dead[:, None]

    @property
    def is_inferred(self) -> bool:
        """Whether some of it could have another cause. A stuck branch is plain to see."""
        return self.offsets is not None or bool(self.dead.any())

    def only_stuck(self) -> "ChainFaults":
        """Without what is inferred."""
        return ChainFaults(self.stuck, torch.zeros_like(self.dead), None, 0.0)

    def behind(self, adc: ADC) -> ADC:
        """The ADC behind these chains."""
        if self.working.all() and self.offsets is None:
            return adc
        return ImpairedADC(adc, self.working, self.offsets)

    def notes(self) -> list[str]:
        """What allowing for them means."""
        notes = [
            f"masked the receive chains {fault}: "
            f"{', '.join(map(str, faulty.nonzero().flatten().tolist()))} (counted from 0)"
            for faulty, fault in (
                (self.stuck.any(1), "stuck at one value"),
                (self.dead, "without signal"),
            )
            if faulty.any()
        ]
        if self.offsets is not None:
            notes.append(
                f"the receive chains have DC offsets of about {self.offset_share:.2g} times the "
                "RMS input; used them as thresholds"
            )
        return notes


def chain_faults(
    operator: MIMOOperator, space: RowSpace, signs: Tensor, linear: Tensor, static: bool
) -> tuple[ChainFaults, Tensor]:
    """From all samples, and some linearised ones `[K, M, T]`, which return without the faults."""
    pilots = operator.pilots
    stuck = stuck_branches(signs, static or signs[0].numel() < _LEAST_TO_TELL).to(pilots.device)
    linear = as_complex(as_real(linear) * ~stuck[:, None])
    means, shifted = linear.mean((0, 2)), has_offsets(linear, pilots, static)
    if shifted and static and space.spare > _ROOMY:  # the one channel may happen to peak at DC
        shifted = has_offsets(space.outside(linear), pilots, static)
    if shifted:
        linear = linear - means[:, None]
    dead = dead_chains(linear, operator) & ~stuck.any(1) & (not static)
    share = float(power(means).mean() / power(linear).mean().clamp(min=1e-30)) ** 0.5
    faults = ChainFaults(stuck, dead, means / ROOT2 if shifted else None, share)
    return faults, linear * faults.working.all(1)[:, None]


def is_constant(signs: Tensor, pilots: Tensor) -> bool:
    """Whether no chain of samples `[K, M, T]` ever changes, although it should."""
    first = signs[:1, :, :1]
    if signs[:, 0].numel() < _LEAST_CHANGES or not all((c == first).all() for c in signs):
        return False
    return not _mostly_constant(pilots).any() or (
        len(signs) > 1 and bool(first.diff(dim=1).eq(0).all())
    )


def _mostly_constant(pilots: Tensor) -> Tensor:
    return power(pilots.sum(1)) > pilots.shape[1] * power(pilots).sum(1) / 4


def stuck_branches(signs: Tensor, static: bool) -> Tensor:
    """The I and Q branches `[M, 2]` of samples `[K, M, T]` that hardly ever change."""
    changes = sum(
        (as_real(piece).transpose(0, 1).flatten(1, 2).diff(dim=1) != 0).sum(1)
        for piece in signs.split(max(2, 2**20 // signs[0].numel()))
    )
    usual = torch.as_tensor(changes).flatten().float().quantile(0.75)
    least = max(_LEAST_CHANGES, _LEAST_CHANGES // 3 * len(signs) * static)
    return (changes <= usual / 100) & (usual >= least)


def is_static(linear: Tensor) -> bool:
    """Whether successive captures `[K, M, T]` see much the same channel."""
    varying = (linear - linear.mean(2, keepdim=True) if linear.shape[2] > 1 else linear).flatten(1)
    unit = varying * power(varying).sum(1, keepdim=True).clamp(min=1e-30).rsqrt()
    overlaps = power(torch.linalg.vecdot(unit[1:], unit[:-1])) * unit.shape[1]
    return len(overlaps) > 0 and bool(overlaps.median() > 5)


def dead_chains(linear: Tensor, operator: MIMOOperator) -> Tensor:
    """The chains `[M]` that share nothing with the others, in linearised samples `[K, M, T]`.

    A single channel has nulls along the array, so this takes several that differ.
    """
    count, num_chains, length = linear.shape
    unit = linear * power(linear).sum(2, keepdim=True).clamp(min=1e-30).rsqrt()
    live = power(unit).sum(2)
    if num_chains <= length:
        shared = power(unit @ unit.mH).sum(2)
    else:
        shared = torch.linalg.vecdot(unit, unit @ (unit.mH @ unit)).real
    excess = (shared - live - live * (live.sum(1, keepdim=True) - 1) / length).mean(0)
    if count < _LEAST_CAPTURES or num_chains < 4:
        return torch.zeros_like(excess, dtype=torch.bool)
    # The others' rows may all be alike, and then a dead chain's share scatters the more.
    deviation = (shared.mean() * num_chains).sqrt() / (length * math.sqrt(count))
    strong = operator.rx.element_power(linear) * num_chains > 0.3
    usual = excess.median()
    return (
        (excess < _DEAD_SHARE * usual)
        & (usual > _DEAD_SIGMAS * deviation)
        & strong
        & (live > 0).any(0)
    )


def has_offsets(linear: Tensor, pilots: Tensor, static: bool) -> bool:
    """Whether the mean over the file stands out at DC from that at every other frequency.

    A channel that stays the same has a mean too, but at all frequencies.
    """
    count, num_chains, length = linear.shape
    if length < 4:
        return False
    spectrum = torch.fft.fft(linear)
    size, scatter = count * power(spectrum.mean(0)), None
    if count >= _LEAST_CAPTURES:
        scatter = power(spectrum - spectrum.mean(0)).sum(0).mean(0) / (count - 1)
    # Behind a pilot that is mostly constant, only a channel that changes differs from an offset.
    constant = _mostly_constant(pilots)
    if constant.any() and (scatter is None or static):
        return False
    if constant.all() and scatter is not None and scatter[0] < 2 * scatter[1:].mean():
        return False
    size = size / (size.mean() if scatter is None else scatter.maximum(scatter.median()))
    overall, single = size.mean(0), size.amax(0)
    by_chance = 1 + 6 / math.sqrt(num_chains) + 8 / num_chains
    widely = overall[0] > (1.5 * overall[1:].max()).clamp(min=by_chance)
    return bool(widely or single[0] > (2 * single[1:].max()).clamp(min=18))


def fit_offsets(
    operator: MIMOOperator,
    adc: ADC,
    working: Tensor,
    trials: Trials,
    start: Tensor,
) -> Tensor:
    """Each chain's offset `[M]` in noise units, fitted by turns with the channels."""
    offsets, readings, snr_db = start, adc.read(trials.signs), trials.snr_db
    amplitude = 1.0 if snr_db is None else 10 ** (snr_db.to(start.real)[:, None, None] / 20)
    for _ in range(_OFFSET_ROUNDS):
        impaired = ImpairedADC(adc, working, offsets)
        estimate = trials.estimate(operator, impaired)
        assert estimate.expected_nmse is not None
        signal = operator.spreading().forward(estimate.channel) * amplitude
        share = estimate.expected_nmse.clamp(max=0.9)
        error = energy(signal) / signal[0].numel() * share / (1 - share)
        for _ in range(_OFFSET_STEPS):
            noise = (1 + error).sqrt()[:, None, None, None]
            impaired = ImpairedADC(adc, working, offsets)
            _, score, curvature = impaired.likelihood(ROOT2 * as_real(signal), readings, noise)
            step = score.sum((0, 2)) / (curvature.sum((0, 2)) + 1 / (1 + error.mean()))
            offsets = offsets + as_complex(step) / ROOT2
    return offsets
