"""Impairments of single receive chains: stuck, dead, or with a DC offset."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchbms._tensors import as_real, power
from torchbms.diagnostics.hardware.impairment import SPOILED, Correction
from torchbms.diagnostics.hardware.refit import OVERSTEP, Seen, refitted
from torchbms.diagnostics.hardware.trial import Captures, once_per_captures
from torchbms.neural.layers import LayerState
from torchbms.physics.adc import ADC, ROOT2
from torchbms.physics.impaired import ImpairedADC

_LEAST_CHANGES = 24  # of a usual branch, before one that never changes counts as stuck
_LEAST_CAPTURES = 4
_LEAST_TO_TELL = 16  # samples in a capture; with fewer, any channel may be a static one
_DEAD_SHARE, _DEAD_SIGMAS = 0.12, 12.0
_DEAD_BRANCH_SHARE = 0.2  # I or Q alone scatters more
_AMPLE_SPARE = 0.4  # with this share of the samples outside the pilots' row space, those suffice
_NO_SPARE = 0.01


def stuck_chains(signs: Tensor, captures: Captures) -> Iterator[Correction]:
    """For all samples of a file, `[K, R, T]`."""
    static = captures.is_static or signs[0].numel() < _LEAST_TO_TELL
    if (stuck := stuck_branches(signs, static)).any():
        yield masked(captures.adc, stuck.to(captures.signs.device), "stuck at one value", None)


def stuck_branches(signs: Tensor, static: bool) -> Tensor:
    """The I and Q that hardly ever change, `[R, 2]`. `static` captures repeat each other."""
    changes = sum(
        (as_real(piece).transpose(0, 1).flatten(1, 2).diff(dim=1) != 0).sum(1)
        for piece in signs.split(max(2, 2**20 // signs[0].numel()))
    )
    usual = torch.as_tensor(changes).flatten().float().quantile(0.75)
    least = max(_LEAST_CHANGES, _LEAST_CHANGES // 3 * len(signs) * static)
    return (changes <= usual / 100) & (usual >= least)


def constant_samples(signs: Tensor, captures: Captures) -> Iterator[Correction]:
    """No chain ever changes in all samples of a file, although it should."""
    first = signs[:1, :, :1]
    if signs[:, 0].numel() < _LEAST_CHANGES or not all((c == first).all() for c in signs):
        return
    alike = len(signs) > 1 and first.diff(dim=1).eq(0).all()
    if alike or not _mostly_constant(captures.operator.pilots).any():
        cause = "the receiver is off, or all its chains are stuck"
        yield Correction(f"the samples never change, {SPOILED}: {cause}", unknowns=None)


def dead_chains(captures: Captures) -> Iterator[Correction]:
    """Those that share nothing with the others, and then also those whose I or Q does not.

    A single channel has nulls along the array, so this takes several that differ.
    """
    count, num_chains, _ = captures.signs.shape
    if count < _LEAST_CAPTURES or num_chains < 4 or captures.is_static:
        return
    unit = normalize(without_offsets(captures), dim=2)
    strong = captures.operator.chains.element_power(unit) * captures.operator.num_rx > 0.3
    if (chains := _unlike_the_others(unit, unit, _DEAD_SHARE) & strong).any():
        yield masked(captures.adc, chains[:, None].expand(-1, 2), "without signal", 0)
    parts = (normalize(part, dim=2).to(unit) for part in (unit.real, unit.imag))
    branches = torch.stack(
        [_unlike_the_others(x, unit, _DEAD_BRANCH_SHARE) & strong for x in parts], 1
    )
    if (branches & ~chains[:, None]).any():
        yield masked(captures.adc, branches | chains[:, None], "without signal in I or Q", 0)


def _unlike_the_others(rows: Tensor, unit: Tensor, share: float) -> Tensor:
    """Which unit `rows` `[K, R, T]` are no more like the other chains' than chance, `[R]`."""
    count, num_chains, length = unit.shape
    live, own = power(rows).sum(2), power(torch.linalg.vecdot(unit, rows))
    if num_chains <= length:
        shared = power(rows @ unit.mH).sum(2)
    else:
        shared = torch.linalg.vecdot(rows, rows @ (unit.mH @ unit)).real
    chance = live * (power(unit).sum((1, 2))[:, None] - 1) / length
    excess = (shared - own - chance).mean(0)
    # The others' rows may all be alike, and then a dead chain's share scatters the more.
    deviation = (shared.mean() * num_chains).sqrt() / (length * math.sqrt(count))
    usual = excess.median()
    return (excess < share * usual) & (live > 0).any(0) & (usual > _DEAD_SIGMAS * deviation)


def dc_offsets(captures: Captures) -> Iterator[Correction]:
    """They serve as thresholds, and are fitted together with the channels."""
    if not _shows_offsets(captures):
        return

    def described(offsets: Tensor) -> Captures:
        return replace(captures, adc=_behind(captures.adc, offsets))

    def improved(offsets: Tensor, seen: Seen) -> tuple[Tensor, LayerState]:
        _, score, curvature = seen.terms
        step = as_real(score).sum((0, 2)) / (curvature.sum((0, 2)) + 1e-3)
        return offsets + OVERSTEP / ROOT2 * torch.view_as_complex(step), seen.state

    means = captures.linear.mean.mean((0, 2))
    offsets = refitted(means / ROOT2, described, improved, 6)
    share = (power(means).mean() / power(without_offsets(captures)).mean().clamp(min=1e-30)).sqrt()
    may_be_channel = captures.is_static and captures.space.spare < _NO_SPARE
    chances = len(captures.signs) if may_be_channel else 1
    yield as_thresholds(captures.adc, offsets, float(share), chances)


def as_thresholds(adc: ADC, offsets: Tensor, share: float, chances: int = 1) -> Correction:
    """For DC offsets `[R]` of this `share` of the RMS input.

    `chances` says how often each gains by chance: in every capture, if it may be a part of a
    channel that they share.
    """
    return Correction(
        f"the receive chains have DC offsets of about {share:.2g} times the RMS input; "
        "used them as thresholds",
        adc=_behind(adc, offsets),
        unknowns=2 * len(offsets) * chances,
        found={"dc_offsets": offsets},
    )


def without_offsets(captures: Captures) -> Tensor:
    """The `linear` samples without the DC offsets that they seem to have."""
    linear = captures.linear.mean
    return linear - linear.mean((0, 2))[:, None] * _shows_offsets(captures)


def masked(adc: ADC, faulty: Tensor, fault: str, unknowns: int | None) -> Correction:
    """Without the branches that are `faulty`, `[R, 2]`."""
    adc, chains = ImpairedADC.behind(adc, ~faulty), faulty.any(1).nonzero()[:, 0].tolist()
    note = f"masked the receive chains {fault}: {', '.join(map(str, chains))} (counted from 0)"
    return Correction(note, None, adc, unknowns, {"masked": ~adc.working.all(2)[:, 0]})


def _behind(adc: ADC, offsets: Tensor) -> ADC:
    return ImpairedADC.behind(adc, torch.ones_like(as_real(offsets), dtype=torch.bool), offsets)


@once_per_captures
def _shows_offsets(captures: Captures) -> bool:
    linear, pilots, static = captures.linear.mean, captures.operator.pilots, captures.is_static
    views = [linear]
    if static and captures.space.spare > _AMPLE_SPARE:  # the one channel may happen to peak at DC
        views.append(captures.space.outside(linear))
    return all(peaks_at_dc(view, pilots, static) for view in views)


def peaks_at_dc(linear: Tensor, pilots: Tensor, static: bool) -> bool:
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


def _mostly_constant(pilots: Tensor) -> Tensor:
    return power(pilots.sum(1)) > pilots.shape[1] * power(pilots).sum(1) / 4
