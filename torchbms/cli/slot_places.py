"""Where the slots of a file lie, and which numbers they have."""

import functools
import warnings
from dataclasses import replace
from typing import NamedTuple, get_args

from torchbms.files.slot_capture import Numbering, SlotFile
from torchbms.files.stream import Stretch
from torchbms.receiver.sync.pilot_match import Match, PilotMatch
from torchbms.receiver.sync.recorded_rows import LEAST_NATS
from torchbms.receiver.sync.slot_search import find_slots

LEAST_PILOTS = 24  # of a user, for a search to tell its slots from noise
_OWN_OFFSETS = 0.06  # subcarrier spacings; users whose slots were cut may differ by this much
_SHOW_TOGETHER, _SHOW_NUMBERS = 64, 6  # slots


class Slot(NamedTuple):
    """Its samples, its carrier offset in subcarrier spacings, and its count from the first."""

    stretch: Stretch
    offset: float
    number: int


class _Looks:
    """What each slot shows, by the frame of its number."""

    def __init__(self, file: SlotFile) -> None:
        self.match = functools.lru_cache(4)(lambda number: PilotMatch(file.frames.frame(number)))

    def __call__(self, slot: Stretch, number: int) -> Match:
        return self.match(number)(slot[:, :])


def located(file: SlotFile, swap_iq: bool) -> list[Slot]:
    """Back to back where that fits what a search finds, and else as found."""
    file = replace(file, stretches=[replace(each, swap_iq=swap_iq) for each in file.stretches])
    frame, look, found = file.frame, _Looks(file), _searched(file)
    slots = _numbered(file, look)
    is_whole = not file.left_over(slots)
    if found and not (is_whole and _is_in_step(found, slots, look.match(0))):
        single = [each for each in file.stretches if each.length == frame.length]
        found += [Slot(each, look(each, 0).offset, 0) for each in single]
        return sorted(found, key=lambda slot: (slot.stretch.row, slot.stretch.first))
    if not is_whole:  # slots that are too weak to find one by one may still show together
        nats = sum(look(*slot).nats - 1 for slot in slots[:_SHOW_TOGETHER])
        too_few = frame.pilot_places.sum() < LEAST_PILOTS * frame.num_users
        if nats < LEAST_NATS and not (too_few and file.has_segments):
            return []
        warnings.warn("found no single slot, and took them to lie back to back", stacklevel=2)
    least, offsets = _OWN_OFFSETS * (frame.num_users > 1), (look(*slot).offset for slot in slots)
    pairs = zip(slots, offsets, strict=True)
    return [Slot(slot, x * (abs(x) > least), number) for (slot, number), x in pairs]


def _searched(file: SlotFile) -> list[Slot]:
    frames, slots = file.frames, []
    for stretch in (each for each in file.stretches if each.length > file.frame.length):
        found = find_slots(frames if frames.advances else frames.first, stretch)
        fields = (field.tolist() for field in (found.start, found.carrier_offset, found.slot))
        for start, offset, number in zip(*fields, strict=True):
            own = replace(stretch, first=stretch.first + start, length=frames.length(number))
            slots.append(Slot(own, offset, number))
    return slots


def _numbered(file: SlotFile, look: _Looks) -> list[tuple[Stretch, int]]:
    """Back to back, and counted on in each row, unless the pilots clearly show another count."""
    usual, *others = (file.back_to_back(way) for way in get_args(Numbering))

    def nats(slots: list[tuple[Stretch, int]]) -> float:
        return sum(look(*slot).nats for slot in slots[1:_SHOW_NUMBERS])

    others = [each for each in others if each != usual and not file.left_over(each)]
    if others and nats(best := max(others, key=nats)) > nats(usual) + LEAST_NATS / 2:
        return best
    return usual


def _is_in_step(found: list[Slot], slots: list[tuple[Stretch, int]], match: PilotMatch) -> bool:
    places = {(slot.row, slot.first) for slot, _ in slots}
    allowed = range(-match.margin - 1, match.reach)
    return all(
        any((slot.row, slot.first - late) in places for late in allowed) for slot, _, _ in found
    )
