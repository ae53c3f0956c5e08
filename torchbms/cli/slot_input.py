"""The slots that `decode` works on: where they lie in the file, put right and quantised."""

import argparse
import itertools
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._batching import chunks
from torchbms._tensors import power
from torchbms.cli.capture_flags import lacks_input_power, quantiser, receive_hardware
from torchbms.cli.options import one_or_several
from torchbms.cli.slot_places import LEAST_PILOTS, Slot, located
from torchbms.files.slot_capture import SlotFile, open_slots
from torchbms.files.variables import FileError
from torchbms.files.yaml_text import numbers_in, read_yaml
from torchbms.physics.adc import ADC
from torchbms.physics.few_bit import IdealADC
from torchbms.physics.impaired import ImpairedADC
from torchbms.receiver.nr.pusch_settings import Settings
from torchbms.receiver.slot_check import MOST_SLOTS, SlotCheck, check_slots

_USUAL_POWER = 10.0  # over that of the noise, as a start where none is stated


class SlotInput:
    """The slots of a file, with the `adc` to decode them for."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.file, self.check = _open(options), None
        self.is_raw = isinstance(self.file.adc, IdealADC)
        if not self.is_raw and (options.noise_power, options.quantize) != (None, None):
            raise ValueError(
                "--noise-power and --quantize need an unquantised recording; give --bits 0"
            )
        self.slots = located(self.file, options.swap_iq)
        if not options.no_checks:
            self.check = self._checked(options.swap_iq)
        if not self.slots:
            raise self.file.samples.error(
                f"is no whole number of slots of {self.file.frame.length} samples, and no slot was "
                "found in it; check the pilots, --fft-size and --cyclic-prefix. A search needs "
                f"about {LEAST_PILOTS} pilots of each user"
                + ". Check carrier.slot_number and --carrier-hz too"
                * (self.file.pusch is not None)
            )
        starts = [slot.stretch.first for slot in self.slots]
        self.was_searched = starts != [slot.first for slot, _ in self.file.back_to_back()]
        #: A search may find more or fewer slots than the file has bits for.
        self.sent_bits = self.file.bits(len(self.slots), exactly=not self.was_searched)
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

    def pieces(self, slot_bytes: int, least: int) -> list[slice]:
        """At `least` so many runs of slots that have one number, and fit into memory together."""
        pieces, first = list[slice](), 0
        for _, run in itertools.groupby(slot.number for slot in self.slots):
            stop = first + len([*run])
            fitting = chunks(stop - first, slot_bytes, self.file.frame.data)[0].stop
            size = min(fitting, max(1, len(self.slots) // least))
            pieces += [slice(start, min(start + size, stop)) for start in range(first, stop, size)]
            first = stop
        return pieces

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
        """Slots that have the frame of the first."""
        alike = [slot for slot in self.slots if slot.number == self.slots[0].number]
        return _samples(alike[:: 1 + (len(alike) - 1) // MOST_SLOTS])

    def _check(self) -> SlotCheck:
        frame = self.file.frames.frame(self.slots[0].number)
        return check_slots(frame, self._some(), adc=self.file.adc)

    def _checked(self, swap_iq: bool) -> SlotCheck | None:
        """Slots with swapped I and Q are not found, so then the other way is searched too."""
        frame, check = self.file.frame, None
        if self.slots:
            check = self._check()
        if (check is None or check.swap_iq) and (slots := located(self.file, not swap_iq)):
            if frame.num_subcarriers == 1:
                raise self.file.samples.error(
                    "holds slots only if I and Q are swapped (--swap-iq) or the pilots conjugated"
                )
            warnings.warn("I and Q are swapped; swapped them back", stacklevel=2)
            self.slots = slots
            check = self._check()
        for note in check.notes if check else ():
            warnings.warn(note, stacklevel=2)
        return check


def _samples(slots: Sequence[Slot]) -> Tensor:
    return torch.stack([slot.stretch[:, :] for slot in slots])


def _open(options: argparse.Namespace) -> SlotFile:
    any_step = lacks_input_power(options)
    names = "fft_size", "bits_per_symbol", "carrier_hz", "passband"
    sizes = {name: getattr(options, name) for name in names}
    sizes["cyclic_prefix"] = one_or_several(options.cyclic_prefix)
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
    content = numbers_in(read_yaml(path, str(path)))
    if not content or not isinstance(content, list | dict):
        raise FileError(f"{path} must list the settings of each user, as 'name: value' lines")
    return content if isinstance(content, list) else [content]
