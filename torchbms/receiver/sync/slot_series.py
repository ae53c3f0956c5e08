"""Slots whose frame changes with their number, as the DMRS and the prefixes of 5G NR do."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from torchbms.physics.frame import Frame
from torchbms.receiver.sync.pilot_match import Match, PilotMatch
from torchbms.receiver.sync.recorded_rows import LEAST_NATS, Rows, aligned

_CLEARLY_LESS = 0.7  # of the evidence for the first slot's pilots in the same place


@runtime_checkable
class Timetable(Protocol):
    """What gives the frame of each slot, on the CPU."""

    def frame(self, slot: int = 0) -> Frame: ...


class Numbered(NamedTuple):
    """A slot, and how many it comes after the stated one."""

    start: int
    match: Match
    slot: int


def followed(timetable: Timetable, recording: Rows, anchors: Sequence[Numbered]) -> list[Numbered]:
    """All slots, from some whose pilots are those of one number.

    From the first of them it goes on slot by slot in both directions, also across empty ones. A
    later one starts the count anew, unless the count explains it as well.
    """
    first = anchors[0]
    earlier = [*_backwards(timetable, recording, first)]
    return [*reversed(earlier), first, *_forwards(timetable, recording, first, [*anchors[1:]])]


def _forwards(
    timetable: Timetable, recording: Rows, last: Numbered, anchors: list[Numbered]
) -> Iterator[Numbered]:
    start, slot = last.start, last.slot
    while start < recording.shape[1]:
        start, slot = start + timetable.frame(slot).length, slot + 1
        frame = timetable.frame(slot)
        found, end = _at(frame, recording, start, slot), start + frame.length - frame.fft_size // 2
        rivals, anchors = (
            [a for a in anchors if a.start < end],
            [a for a in anchors if a.start >= end],
        )
        rival = max(rivals, key=lambda each: each.match.nats, default=None)
        if rival and (not found or found.match.nats < _CLEARLY_LESS * rival.match.nats):
            found = rival
        if found:
            start, slot = found.start, found.slot
            yield found


def _backwards(timetable: Timetable, recording: Rows, last: Numbered) -> Iterator[Numbered]:
    start, slot = last.start, last.slot
    while start > 0:
        frame, slot = timetable.frame(slot - 1), slot - 1
        if found := _at(frame, recording, start := start - frame.length, slot):
            start = found.start
            yield found


def _at(frame: Frame, recording: Rows, start: int, slot: int) -> Numbered | None:
    match, last = PilotMatch(frame), recording.shape[1] - frame.length
    if last < 0 or not -match.reach <= start <= last + match.reach:
        return None
    start, found = aligned(match, recording, start, last)
    return Numbered(start, found, slot) if found.nats >= LEAST_NATS / 2 else None
