"""Read and write captures of slots with their frame, and write what was decoded."""

import json
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchbms._tensors import on_host
from torchbms.files.adc_codes import decode_samples
from torchbms.files.axes import MATRICES, BatchAxis, Reading, ambiguous, distinct, readings
from torchbms.files.containers import open_container
from torchbms.files.iq import complex_values, is_complex, stored_shape
from torchbms.files.output import check_version, write_arrays
from torchbms.files.recording import Span
from torchbms.files.stored_frame import (
    Frames,
    Sizes,
    frame_arrays,
    read_frames,
    stored_passband,
    stored_pusch,
)
from torchbms.files.stored_hardware import (
    describe_array,
    least_version,
    restore_adc,
    restore_array,
    stored_hardware,
)
from torchbms.files.stream import Streams, Stretch
from torchbms.files.variable_names import NOISE_POWER
from torchbms.files.variables import FileError, Variable
from torchbms.physics.adc import ADC
from torchbms.physics.frame import Frame
from torchbms.physics.geometry import Array
from torchbms.receiver.nr.pusch_settings import Settings
from torchbms.receiver.slot_result import Detection

SLOTS_VERSION, DETECTION_VERSION = 4, 2
#: Those of a `Detection` that are saved only on request.
LARGE_FIELDS = ("response", "symbols")
#: How the slots of a PUSCH count: on in each row, on through all rows, or not at all.
Numbering = Literal["by row", "throughout", "one"]
_SAMPLES = (["signs", "Yhat", "Yq"], ["samples", "Y", "r", "rx"])


@dataclass(frozen=True, kw_only=True)
class SlotCapture:
    """K slots of one system.

    Attributes:
        signs: Complex `[K, M, length]`.
        frame: Their resource grid.
        rx: The receive array.
        adc: The ADC.
        antenna_snr_db: `[K]`, if known.
        pusch: Each user's settings, if the slots are a PUSCH.
        sent_bits: `[K, U, n]`, if known; with a code, those of the transport blocks.
        noise_power: That of an unquantised sample, in the file's units, if known.
        carrier_hz: That of a raw recording of a PUSCH, whose `signs` are then one long row.
        passband: The bins of the FFT that the analogue filter passes, if known.
    """

    signs: Tensor
    frame: Frame
    rx: Array
    adc: ADC
    antenna_snr_db: Tensor | None = None
    pusch: Sequence[Settings] | None = None
    sent_bits: Tensor | None = None
    noise_power: float | None = None
    carrier_hz: float | None = None
    passband: int | None = None


@dataclass(frozen=True, kw_only=True)
class SlotFile:
    """An open file of slots, or a raw recording. What it shares with `SlotCapture` is the same.

    Attributes:
        samples: Their variable.
        stretches: Its runs of samples without a gap. Each is one slot if the file marks them.
        has_segments: Whether the format says where stretches begin, as SigMF does.
        antenna_snr_db: The variable, if there is one.
        sent_bits: Likewise.
    """

    samples: Variable
    stretches: list[Stretch]
    has_segments: bool
    frames: Frames
    rx: Array
    adc: ADC
    pusch: Sequence[Settings] | None
    noise_power: float | None
    passband: int | None
    antenna_snr_db: Variable | None
    sent_bits: Variable | None

    @property
    def frame(self) -> Frame:
        """That of the first slot."""
        return self.frames.first

    def back_to_back(self, numbering: Numbering = "by row") -> list[tuple[Stretch, int]]:
        """The slots with their numbers, if they fill each stretch from its start."""
        slots, number = [], 0
        for stretch in self.stretches:
            first, number = 0, number * (numbering == "throughout")
            while first + (length := self.frames.length(number)) <= stretch.length:
                slots.append((replace(stretch, first=stretch.first + first, length=length), number))
                first, number = (
                    first + length,
                    number + (numbering != "one" and self.frames.advances),
                )
        return slots

    def left_over(self, slots: Sequence[tuple[Stretch, int]]) -> int:
        """The samples that are in none of those."""
        return sum(each.length for each in self.stretches) - sum(each.length for each, _ in slots)

    def snr_db(self, count: int) -> Tensor | None:
        """Of each of so many slots."""
        return _per_slot(self.antenna_snr_db, count)

    def bits(self, count: int, exactly: bool = True) -> Tensor | None:
        """Those that were sent in so many slots, `[count, U n]`, if the file has them.

        Their axes may come in any order. Unless `exactly`, those of other counts are one row.
        """
        if (variable := self.sent_bits) is None:
            return None
        values, num_users = variable.load().squeeze() != 0, self.frame.num_users
        if values.size % count and exactly:
            raise variable.error(f"of shape {list(variable.shape)} is not [{count}, users, bits]")
        axes = [axis for axis, size in enumerate(values.shape) if size == count]
        if axes:
            is_last = self.stretches[0].streams.reading.batch_axis == "last"
            values = np.moveaxis(values, axes[-1 if is_last else 0], 0)
        if values.ndim - bool(axes) == 2 and values.shape[-2] != values.shape[-1] == num_users:
            values = values.swapaxes(-1, -2)
        return torch.tensor(values.reshape(1 if values.size % count else count, -1))


def write_slots(path: Path, capture: SlotCapture) -> None:
    """Save as .npz or .mat, batch axis first."""
    frame, bits = capture.frame, capture.sent_bits
    text = None if capture.pusch is None else json.dumps(capture.pusch).encode("ascii")
    # Version 1 would misread two polarisations, 2 a constellation, and 3 the standard's placement.
    version = capture.rx.polarizations if frame.constellation is None else 3
    is_extended = any(_is_beyond_sionna(user, frame) for user in capture.pusch or ())
    if not frame.is_uniform or is_extended or capture.carrier_hz is not None or capture.passband:
        version = 4
    carrier = (
        None
        if capture.carrier_hz is None
        else torch.tensor(capture.carrier_hz, dtype=torch.float64)
    )
    arrays: dict[str, Tensor | int | None] = {
        "signs": capture.signs,
        **frame_arrays(frame),
        "carrier_hz": carrier,
        "passband": capture.passband,
        "antenna_snr_db": capture.antenna_snr_db,
        "pusch_json": None if text is None else torch.tensor(list(text), dtype=torch.uint8),
        "sent_bits": None if bits is None else bits.to(torch.uint8),
        **describe_array("rx", capture.rx),
        **capture.adc.arrays(),
    }
    arrays["slots_version"] = max(version, least_version(arrays))
    write_arrays(path, {name: value for name, value in arrays.items() if value is not None})


def _is_beyond_sionna(user: Settings, frame: Frame) -> bool:
    """Its transmitter has no PT-RS, and sends only the symbols in use."""
    _, count = user.get("symbol_allocation", (0, frame.num_symbols))
    return bool(user.get("ptrs") or user.get("x_overhead")) or count != frame.num_symbols


@on_host()
def read_slots(path: Path, **options: Any) -> SlotCapture:
    """Read slots that lie back to back. The options are those of `open_slots`."""
    file = open_slots(path, **options)
    slots = file.back_to_back("one")
    if left := file.left_over(slots):
        if not file.has_segments:
            raise file.samples.error(
                f"is no whole number of slots of {file.frame.length} samples; check the FFT size "
                "and the cyclic prefix. In a raw recording, find_slots looks for them"
            )
        warnings.warn(f"left out {left} samples at the ends of segments", stacklevel=2)
    return SlotCapture(
        signs=torch.stack([slot[:, :] for slot, _ in slots]),
        frame=file.frame,
        rx=file.rx,
        adc=file.adc,
        antenna_snr_db=file.snr_db(len(slots)),
        pusch=file.pusch,
        sent_bits=file.bits(len(slots)),
        noise_power=file.noise_power,
        passband=file.passband,
    )


@on_host()
def open_slots(
    path: Path,
    *,
    frame_path: Path | None = None,
    pusch: Sequence[Settings] | None = None,
    sizes: Sizes | None = None,
    system: Mapping[str, Tensor] | None = None,
    signs_key: str | None = None,
    batch_axis: BatchAxis | None = None,
    iq_axis: int | None = None,
    any_step: bool = False,
) -> SlotFile:
    """Open a capture of slots or a raw recording; docs/recordings.md lists its variables.

    Args:
        path: Any file that `estimate` opens.
        frame_path: A file with the frame, if the capture does not hold it.
        pusch: Settings of a PUSCH, which then give the pilots and the data.
        sizes: `fft_size`, `cyclic_prefix`, `bits_per_symbol`, `carrier_hz` and `passband`, in
            place of the file's.
        system: Array and ADC variables, likewise.
        signs_key: Name of the samples, if it is not a usual one.
        batch_axis: Where they have their batch axis, if the shapes leave it open.
        iq_axis: The axis of a real array that tells I from Q, if several have length 2.
        any_step: Whether the step of a uniform ADC in `system` is only a stand-in.
    """
    file = open_container(path)
    described = file if frame_path is None else open_container(frame_path)
    versions = [each.find(["slots_version"]) for each in (file, described)]
    for version in filter(None, versions):
        check_version(version.path, "slots", version.load().item(), SLOTS_VERSION)
    if file.find(["capture_version"]) and frame_path is None and pusch is None:
        raise FileError(f"{path} holds pilots and no data; torchbms estimate reads it")
    samples = file.find(*_SAMPLES, key=signs_key, flag="--signs-key")
    if samples is None and len(file.numeric()) == 1:
        (samples,) = file.numeric()
    if samples is None:
        raise FileError(f"{path}: name the samples with --signs-key; it holds {file.listing()}")
    is_old = pusch is None and versions[1] is not None and versions[1].load().item() < 4
    pusch = stored_pusch(described) if pusch is None else pusch
    frames = read_frames(described, pusch, sizes or {}, samples.shape, is_old)
    frame = frames.first
    given = batch_axis or ("first" if versions[0] else None)
    if file.recording:
        file.recording.check_length(samples, frame.length)
    reading = _reading(samples, iq_axis, frame, "first" if file.recording else given)
    (count, num_rx, length), notes = reading.sizes(), list[str]()
    spans = file.recording.segments if file.recording else [Span(0, length)]
    if file.recording:
        spans = file.recording.annotated(length, frame.length, notes, repeats=True) or spans
    shape = (count * sum(span.length // frame.length for span in spans), num_rx, frame.length)
    arrays = stored_hardware(file, shape, versions[0] is not None, system or {}, notes)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    rx, adc = restore_array("rx", arrays, num_rx), restore_adc(arrays, num_rx)
    if rx.size != num_rx:
        raise samples.error(f"has {num_rx} antennas, but the array has {rx.size}")
    decode = partial(decode_samples, samples, adc=adc, any_step=any_step)
    streams = Streams(samples, reading, iq_axis, decode, frame.length)
    noise = _per_slot(file.find(NOISE_POWER, fits=lambda v: math.prod(v.shape) == 1), 1)
    return SlotFile(
        samples=samples,
        stretches=[Stretch(streams, row, *span[:2]) for row in range(count) for span in spans],
        has_segments=file.recording is not None,
        frames=frames,
        rx=rx,
        adc=adc,
        pusch=pusch,
        noise_power=float(noise) if noise is not None else 1.0 if versions[0] else None,
        passband=frame.checked_passband(stored_passband(described, sizes or {})),
        antenna_snr_db=file.find(["antenna_snr_db"]),
        sent_bits=file.find(["sent_bits"]),
    )


def write_detection(
    path: Path,
    detection: Detection,
    bits: Tensor,
    passed: Tensor | None,
    response: bool,
    slots: Sequence[Stretch] = (),
    slot_numbers: Tensor | None = None,
) -> None:
    """Save the results of K slots as .npz or .mat, batch axis first."""
    arrays = {k: v for k, v in vars(detection).items() if response or k not in LARGE_FIELDS}
    arrays |= {"bits": bits.to(torch.uint8), "crc_passed": passed, "slot_number": slot_numbers}
    if slots:
        arrays["start"], arrays["row"] = torch.tensor([(s.first, s.row) for s in slots]).T
    arrays = {name: value for name, value in arrays.items() if value is not None}
    write_arrays(path, arrays | {"detection_version": DETECTION_VERSION})


def _reading(
    samples: Variable, iq_axis: int | None, frame: Frame, given: BatchAxis | None
) -> Reading:
    """Rows of whole slots if the shape allows, or else longer ones, or else one in columns."""
    if not is_complex(samples):
        complex_values(samples)  # it names the cause
    shape = stored_shape(samples, iq_axis)
    found = readings(shape, MATRICES, "k" + "m" * (len(shape) == 1))
    found = [r for r in found if given in (None, r.batch_axis) and r.sizes("n")[0] >= frame.length]
    options = distinct([r for r in found if r.sizes("n")[0] % frame.length == 0] or found)
    options = options or [r for r in readings(shape, ["nm"]) if r.sizes("n")[0] >= frame.length]
    if not options:
        raise samples.error(
            f"of shape {list(samples.shape)} is no whole number of slots [M, {frame.length}] "
            f"of {frame.num_symbols} symbols of {frame.fft_size} samples and their prefixes, and "
            "no longer recording; check --fft-size and --cyclic-prefix"
        )
    if len(options) > 1:
        raise ambiguous(samples, options, "rows of slots")
    return options[0]


def _per_slot(variable: Variable | None, count: int) -> Tensor | None:
    if variable is None:
        return None
    if variable.kind != "real" or math.prod(variable.shape) not in (1, count):
        raise variable.error(f"must be one real number or {count}")
    return torch.tensor(variable.load().ravel().astype(np.float64)).expand(count)
