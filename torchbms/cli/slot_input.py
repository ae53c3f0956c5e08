"""The slots that `decode` works on: where they lie in the file, put right and quantised."""

import argparse
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbms import _checks, _text
from torchbms._tensors import power
from torchbms.cli.capture_flags import lacks_input_power, quantiser, receive_hardware
from torchbms.files.slot_capture import SlotFile, open_slots
from torchbms.files.stream import Stretch
from torchbms.files.variables import FileError
from torchbms.files.yaml_text import read_yaml
from torchbms.physics.adc import ADC
from torchbms.physics.few_bit import IdealADC
from torchbms.physics.impaired import ImpairedADC
from torchbms.receiver.nr.pusch_settings import Settings
from torchbms.receiver.slot_check import MOST_SLOTS, SlotCheck, check_slots
from torchbms.receiver.sync.pilot_match import PilotMatch
from torchbms.receiver.sync.slot_search import LEAST_NATS, find_slots

_USUAL_POWER = 10.0  # over that of the noise, as a start where none is stated
_LEAST_PILOTS = 24  # of a user, for a search to tell its slots from noise
_OWN_OFFSETS = 0.06  # subcarrier spacings; users whose slots were cut may differ by this much


class Slot(NamedTuple):
    """Its samples, and its carrier offset in subcarrier spacings."""

    stretch: Stretch
    offset: float


class SlotInput:
    """The slots of a file, with the `adc` to decode them for."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.file, self.check = _open(options), None
        self.is_raw = isinstance(self.file.adc, IdealADC)
        if not self.is_raw and (options.noise_power, options.quantize) != (None, None):
            raise ValueError(
                "--noise-power and --quantize need an unquantised recording; give --bits 0"
            )
        self.slots = _located(self.file, options.swap_iq)
        if not options.no_checks:
            self.check = self._checked(options.swap_iq)
        if not self.slots:
            raise self.file.samples.error(
                f"is no whole number of slots of {self.file.frame.length} samples, and no slot was "
                "found in it; check the pilots, --fft-size and --cyclic-prefix. A search needs "
                f"about {_LEAST_PILOTS} pilots of each user"
            )
        starts = [slot.stretch.first for slot in self.slots]
        self.was_searched = starts != [slot.first for slot in self.file.back_to_back()]
        #: A search may find more or fewer slots than the file has bits for.
        self.sent_bits = self.file.bits(1 if self.was_searched else len(self.slots))
        self.adc: ADC = self.check.adc if self.check else self.file.adc
        #: Whether the units of the samples only stand in for those of their noise.
        self.guessed_units = lacks_input_power(options)
        if self.is_raw:
            stated = self.file.noise_power if options.noise_power is None else options.noise_power
            self.noise = None if stated is None else _checks.positive("the noise power", stated)
            self.power, self.guessed_units = _USUAL_POWER, self.noise is None
            if self.noise is not None:
                self.power = float(power(self._centred(self._some())).mean()) / self.noise
            self.quantiser = self.adc = quantiser(options.quantize, self.power)
            if self.check and isinstance(masking := self.check.adc, ImpairedADC):
                self.adc = ImpairedADC(self.quantiser, masking.working[:, 0])

    def read(self, piece: slice) -> tuple[Tensor, Tensor]:
        """Slots `[K, M, length]`, and the factor `[K]` by which they were scaled."""
        samples = _samples(self.slots[piece])
        if not self.is_raw:
            return samples, torch.ones(len(samples))
        samples = self._centred(samples)
        level = power(samples.to(torch.complex128)).mean((1, 2)) / self.power  # a gain control
        if self.noise is not None and isinstance(self.quantiser, IdealADC):
            level = torch.full_like(level, self.noise)
        scale = torch.where(level > 0, level, 1).rsqrt().float()
        return self.quantiser(samples * scale[:, None, None]), scale

    def _centred(self, samples: Tensor) -> Tensor:
        return samples - self.check.dc_offsets[:, None] if self.check else samples

    def _some(self) -> Tensor:
        return _samples(self.slots[:: 1 + (len(self.slots) - 1) // MOST_SLOTS])

    def _checked(self, swap_iq: bool) -> SlotCheck | None:
        """Slots with swapped I and Q are not found, so then the other way is searched too."""
        frame, check = self.file.frame, None
        if self.slots:
            check = check_slots(frame, self._some(), adc=self.file.adc)
        if (check is None or check.swap_iq) and (slots := _located(self.file, not swap_iq)):
            if frame.num_subcarriers == 1:
                raise self.file.samples.error(
                    "holds slots only if I and Q are swapped (--swap-iq) or the pilots conjugated"
                )
            warnings.warn("I and Q are swapped; swapped them back", stacklevel=2)
            self.slots = slots
            check = check_slots(frame, self._some(), adc=self.file.adc)
        for note in check.notes if check else ():
            warnings.warn(note, stacklevel=2)
        return check


def _samples(slots: Sequence[Slot]) -> Tensor:
    return torch.stack([slot.stretch[:, :] for slot in slots])


def _located(file: SlotFile, swap_iq: bool) -> list[Slot]:
    """Back to back where that fits what a search finds, and else as found."""
    file = replace(file, stretches=[replace(each, swap_iq=swap_iq) for each in file.stretches])
    frame, match, found = file.frame, PilotMatch(file.frame), []
    length, in_step = frame.length, True
    for stretch in (each for each in file.stretches if each.length > length):
        starts, offsets, _, _ = find_slots(frame, stretch)
        late = (starts + length // 2) % length - length // 2
        in_step &= bool(((late >= -match.margin - 1) & (late <= match.reach - 1)).all())
        for start, offset in zip(starts.tolist(), offsets.tolist(), strict=True):
            found.append(Slot(replace(stretch, first=stretch.first + start, length=length), offset))
    is_whole = not any(stretch.length % length for stretch in file.stretches)
    if found and not (is_whole and in_step):
        single = [each for each in file.stretches if each.length == length]
        found += [Slot(each, match(each[:, :]).offset) for each in single]
        return sorted(found, key=lambda slot: (slot.stretch.row, slot.stretch.first))
    slots = file.back_to_back()
    if not is_whole:  # slots that are too weak to find one by one may still show together
        nats = torch.tensor([match(slot[:, :]).nats for slot in slots[:64]])
        too_few = frame.pilot_places.sum() < _LEAST_PILOTS * frame.num_users
        if nats.sum() - len(nats) < LEAST_NATS and not (too_few and file.has_segments):
            return []
        warnings.warn("found no single slot, and took them to lie back to back", stacklevel=2)
    least = _OWN_OFFSETS * (frame.num_users > 1)
    own = (match(slot[:, :]).offset for slot in slots)
    return [Slot(slot, x * (abs(x) > least)) for slot, x in zip(slots, own, strict=True)]


def _open(options: argparse.Namespace) -> SlotFile:
    prefix, any_step = options.cyclic_prefix, lacks_input_power(options)
    sizes = {
        "fft_size": options.fft_size,
        "cyclic_prefix": prefix[0] if prefix and len(prefix) == 1 else prefix,
        "bits_per_symbol": options.bits_per_symbol,
    }
    stand_in = {"input_power": _USUAL_POWER} if any_step else {}
    return open_slots(
        options.file,
        frame_path=options.frame,
        pusch=options.pusch and _users(options.pusch),
        sizes={name: value for name, value in sizes.items() if value is not None},
        system=receive_hardware(argparse.Namespace(**vars(options) | stand_in)),
        signs_key=options.signs_key,
        batch_axis=options.batch_axis,
        iq_axis=options.iq_axis,
        any_step=any_step,
    )


def _users(path: Path) -> Sequence[Settings]:
    def tidy(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {name: tidy(inner) for name, inner in value.items()}
        return [tidy(inner) for inner in value] if isinstance(value, list) else _text.number(value)

    content = tidy(read_yaml(path, str(path)))
    if not content or not isinstance(content, list | dict):
        raise FileError(f"{path} must list the settings of each user, as 'name: value' lines")
    return content if isinstance(content, list) else [content]
