"""find_slots: every slot of a long recording, from its signs alone."""

import bisect
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchbms._tensors import on_host
from torchbms.physics.frame import Frame
from torchbms.receiver.sync.pilot_match import Match, PilotMatch, on_cpu
from torchbms.receiver.sync.pilot_scan import PilotScan

#: Chance gives this much evidence about once in a billion samples.
LEAST_NATS = 18.0
_RIVAL = 0.3  # a start needs this share of the scan's nats of a slot that it overlaps


class Rows(Protocol):
    """Complex samples `[M, T]` that are read by slicing: a tensor, a memory map, an HDF5 array."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: tuple[slice, slice], /) -> Any: ...


class FoundSlots(NamedTuple):
    """K slots of a recording, in order of time.

    Attributes:
        start: The first sample of each, `[K]`. It lies up to half of the cyclic prefix before
            the strongest paths arrive, since a late window costs far more than an early one.
        carrier_offset: That of all users in subcarrier spacings, for `JointReceiver`: `[K]`.
        nats: The evidence for each, `[K]`: 18 or more, or half of that next to another slot.
        length: Of a slot.
    """

    start: Tensor
    carrier_offset: Tensor
    nats: Tensor
    length: int

    def cut(self, recording: Rows) -> Tensor:
        """The slots' samples, `[K, M, length]`."""
        slots = [_read(recording, start, self.length) for start in self.start.tolist()]
        return torch.stack(slots) if slots else _read(recording, 0, self.length)[None][:0]


@torch.no_grad()
@on_host()
def find_slots(frame: Frame, recording: Rows) -> FoundSlots:
    """Find the slots of a frame that lie whole in a recording, by their pilots and prefixes.

    It uses only the signs, so any ADC and any scale will do. The carrier may be off by up to half
    a subcarrier spacing. It reads a block at a time and works on the CPU.

    Args:
        frame: What to look for.
        recording: Complex `[M, T]`: a tensor, or a NumPy array, memory map or HDF5 dataset.
    """
    if not isinstance(frame, Frame):
        raise TypeError(f"frame must be a Frame, got {type(frame).__name__}")
    if len(shape := tuple(recording.shape)) != 2 or shape[1] < frame.length:
        raise ValueError(
            f"recording must have shape [antennas, {frame.length} or more], got {list(shape)}"
        )
    if not frame.pilot_places.any(2).any(1).all():
        raise ValueError("slots are found by their pilots, but the frame has a user without any")
    match, last = PilotMatch(on_cpu(frame)), shape[1] - frame.length
    overlap = frame.length - (match.reach // 2 + match.lobe) * (frame.fft_size > 1)
    tried = _Apart(overlap)
    for scanned, lag in sorted(_nominated(PilotScan(match), recording, last), reverse=True):
        if all(scanned > _RIVAL * other.scanned for other in tried.near(lag)):
            start, found = _aligned(match, recording, lag - match.margin, last)
            if found.nats >= LEAST_NATS:
                tried.add(_Candidate(start, scanned, found))
    kept = _Apart(overlap)
    for candidate in sorted(tried.items, key=lambda each: -each.match.rank):
        if not kept.near(candidate.start):
            kept.add(candidate)
    for step in (-frame.length, frame.length):  # slots often follow each other without a gap
        for start in [each.start for each in kept.items]:
            while -match.reach <= (start := start + step) <= last + match.reach:
                if kept.near(start):
                    break
                start, found = _aligned(match, recording, start, last)
                if found.nats < LEAST_NATS / 2 or kept.near(start):
                    break
                kept.add(_Candidate(start, 0, found))
    return FoundSlots(
        torch.tensor([each.start for each in kept.items], dtype=torch.long),
        torch.tensor([each.match.offset for each in kept.items]),
        torch.tensor([each.match.nats for each in kept.items]),
        frame.length,
    )


class _Candidate(NamedTuple):
    start: int
    scanned: float
    match: Match


class _Apart:
    """Candidates in order of time. Those closer than `distance` are rivals."""

    def __init__(self, distance: int) -> None:
        self.distance, self.items = distance, list[_Candidate]()

    def add(self, candidate: _Candidate) -> None:
        bisect.insort(self.items, candidate)

    def near(self, start: int) -> list[_Candidate]:
        bounds = start - self.distance + 1, start + self.distance
        first, stop = (bisect.bisect_left(self.items, t, key=lambda c: c.start) for t in bounds)
        return self.items[first:stop]


def _nominated(scan: PilotScan, recording: Rows, last: int) -> list[tuple[float, int]]:
    found, end = [], last + 1 + scan.match.reach
    for first in range(0, end, scan.step):
        block = _read(recording, first + scan.first, scan.size).cpu()
        if block.shape[1]:
            found += [(nats, first + lag) for nats, lag in scan(block, min(scan.step, end - first))]
    return found


def _aligned(match: PilotMatch, recording: Rows, start: int, last: int) -> tuple[int, Match]:
    """The start that a first look suggests, and what that shows."""

    def look(start: int) -> Match:
        return match(_read(recording, start, match.frame.length).cpu())

    found = look(start := min(max(start, 0), last))
    better = min(max(start + found.shift, 0), last)
    return (
        (start, found) if better == start or found.nats < LEAST_NATS / 3 else (better, look(better))
    )


def _read(recording: Rows, start: int, length: int) -> Tensor:
    part = recording[:, start : start + length]
    part = part.detach() if isinstance(part, Tensor) else torch.from_numpy(np.array(part))
    if not part.is_complex():
        raise TypeError(f"recording must be complex, got {part.dtype}")
    if not part.isfinite().all():
        raise ValueError(f"recording holds NaN or infinite values from sample {start} on")
    return part
