"""find_slots: every slot of a long recording, from its signs alone."""

import bisect
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import on_host
from torchbms.physics.frame import Frame
from torchbms.receiver.sync.pilot_match import Match, PilotMatch, on_cpu
from torchbms.receiver.sync.pilot_scan import PilotScan
from torchbms.receiver.sync.recorded_rows import LEAST_NATS, Rows, aligned, read_rows
from torchbms.receiver.sync.slot_series import Numbered, Timetable, followed

_RIVAL = 0.3  # a start needs this share of the scan's nats of a slot that it overlaps
_FIRST_NUMBERS = 3


class FoundSlots(NamedTuple):
    """K slots of a recording, in order of time.

    Attributes:
        start: The first sample of each, `[K]`. It lies up to half of the cyclic prefix before
            the strongest paths arrive, since a late window costs far more than an early one.
        carrier_offset: That of all users in subcarrier spacings, for `JointReceiver`: `[K]`.
        nats: The evidence for each, `[K]`: 18 or more, or half of that next to another slot.
        length: Of a slot, or of the longest.
        slot: For a `PUSCHSchedule`, how many slots after the stated one each comes, `[K]`.
    """

    start: Tensor
    carrier_offset: Tensor
    nats: Tensor
    length: int
    slot: Tensor

    def cut(self, recording: Rows) -> Tensor:
        """The slots' samples, `[K, M, length]`. A shorter slot has a tail."""
        slots = [read_rows(recording, start, self.length) for start in self.start.tolist()]
        slots = [torch.cat([each, each], 1)[:, : self.length] for each in slots]
        return torch.stack(slots) if slots else read_rows(recording, 0, self.length)[None][:0]


@torch.no_grad()
@on_host()
def find_slots(frame: Frame | Timetable, recording: Rows) -> FoundSlots:
    """Find the slots of a frame that lie whole in a recording, by their pilots and prefixes.

    It uses only the signs, so any ADC and any scale will do. The carrier may be off by up to half
    a subcarrier spacing. It reads a block at a time and works on the CPU.

    Args:
        frame: What to look for: a `Frame`, or a `PUSCHSchedule` whose stated slot is the first.
        recording: Complex `[M, T]`: a tensor, or a NumPy array, memory map or HDF5 dataset.
    """
    if isinstance(frame, Frame):
        found, lengths = _slots_of(frame, recording, 0), [frame.length]
    elif isinstance(frame, Timetable):
        # The first slot may be cut off or empty.
        searches = (_slots_of(frame.frame(n), recording, n) for n in range(_FIRST_NUMBERS))
        anchors = next(filter(None, searches), [])
        found = anchors and followed(frame, recording, anchors)
        lengths = [frame.frame(slot).length for slot in {each.slot for each in found} or [0]]
    else:
        raise TypeError(f"frame must be a Frame or a PUSCHSchedule, got {type(frame).__name__}")
    return FoundSlots(
        torch.tensor([each.start for each in found], dtype=torch.long),
        torch.tensor([each.match.offset for each in found]),
        torch.tensor([each.match.nats for each in found]),
        max(lengths),
        torch.tensor([each.slot for each in found], dtype=torch.long),
    )


def _slots_of(frame: Frame, recording: Rows, slot: int) -> list[Numbered]:
    if slot and recording.shape[1] < frame.length:
        return []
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
            start, found = aligned(match, recording, lag - match.margin, last)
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
                start, found = aligned(match, recording, start, last)
                if found.nats < LEAST_NATS / 2 or kept.near(start):
                    break
                kept.add(_Candidate(start, 0, found))
    return [Numbered(each.start, each.match, slot) for each in kept.items]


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
        block = read_rows(recording, first + scan.first, scan.size).cpu()
        if block.shape[1]:
            found += [(nats, first + lag) for nats, lag in scan(block, min(scan.step, end - first))]
    return found
