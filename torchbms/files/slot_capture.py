"""Read and write captures of slots with their frame, and write what was decoded."""

import json
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbms._tensors import on_host
from torchbms.files.adc_codes import decode_samples
from torchbms.files.axes import MATRICES, BatchAxis, ambiguous, distinct, readings
from torchbms.files.containers import Container, open_container
from torchbms.files.iq import complex_values
from torchbms.files.output import check_version, write_arrays
from torchbms.files.stored_hardware import (
    describe_array,
    restore_adc,
    restore_array,
    stored_hardware,
)
from torchbms.files.variable_names import NOISE_POWER, is_matrix
from torchbms.files.variables import FileError, Variable
from torchbms.physics.adc import ADC
from torchbms.physics.frame import Frame
from torchbms.physics.geometry import Array
from torchbms.receiver.joint_receiver import Detection
from torchbms.receiver.nr.pusch import pusch_frame
from torchbms.receiver.nr.pusch_settings import Settings, pusch_transmitter

SLOTS_VERSION, DETECTION_VERSION = 3, 1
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
        pusch: Each user's settings in Sionna, if the slots are its PUSCH.
        sent_bits: `[K, U, n]`, if known; with a code, those of the transport blocks.
        noise_power: That of an unquantised sample, in the file's units, if known.
    """

    signs: Tensor
    frame: Frame
    rx: Array
    adc: ADC
    antenna_snr_db: Tensor | None = None
    pusch: Sequence[Settings] | None = None
    sent_bits: Tensor | None = None
    noise_power: float | None = None


def write_slots(path: Path, capture: SlotCapture) -> None:
    """Save as .npz or .mat, batch axis first."""
    frame, bits = capture.frame, capture.sent_bits
    text = None if capture.pusch is None else json.dumps(capture.pusch).encode("ascii")
    # Version 1 would misread two polarisations, and version 2 a constellation.
    version = capture.rx.polarizations if frame.constellation is None else 3
    arrays: dict[str, Tensor | int | None] = {
        "signs": capture.signs,
        "pilots": frame.pilots,
        "data": frame.data,
        "fft_size": frame.fft_size,
        "cyclic_prefix": torch.tensor(frame.prefixes),
        "bits_per_symbol": frame.bits_per_symbol,
        "constellation": frame.constellation,
        "antenna_snr_db": capture.antenna_snr_db,
        "pusch_json": None if text is None else torch.tensor(list(text), dtype=torch.uint8),
        "sent_bits": None if bits is None else bits.to(torch.uint8),
        **describe_array("rx", capture.rx),
        **capture.adc.arrays(),
        "slots_version": version,
    }
    write_arrays(path, {name: value for name, value in arrays.items() if value is not None})


@on_host()
def read_slots(
    path: Path,
    *,
    frame_path: Path | None = None,
    pusch: Sequence[Settings] | None = None,
    sizes: Mapping[str, int | Sequence[int]] | None = None,
    system: Mapping[str, Tensor] | None = None,
    signs_key: str | None = None,
    batch_axis: BatchAxis | None = None,
    iq_axis: int | None = None,
) -> SlotCapture:
    """Read a capture of slots; docs/receiver.md lists its variables.

    Args:
        path: Any file that `estimate` opens.
        frame_path: A file with the frame, if the capture does not hold it.
        pusch: Settings of a PUSCH, which then give the pilots and the data.
        sizes: `fft_size`, `cyclic_prefix` and `bits_per_symbol`, to replace those in the file.
        system: Array and ADC variables, likewise.
        signs_key: Name of the samples, if it is not a usual one.
        batch_axis: Where they have their batch axis, if the shapes leave it open.
        iq_axis: The axis of a real array that tells I from Q, if several have length 2.
    """
    file = open_container(path)
    described = file if frame_path is None else open_container(frame_path)
    versions = [each.find(["slots_version"]) for each in (file, described)]
    for version in filter(None, versions):
        check_version(version.path, "slots", version.load().item(), SLOTS_VERSION)
    if file.find(["capture_version"]) and frame_path is None and pusch is None:
        raise FileError(f"{path} holds pilots and no data; torchbms estimate reads it")
    pusch = _stored_pusch(described) if pusch is None else pusch
    frame = _frame(described, pusch, sizes or {})

    samples = file.find(*_SAMPLES, key=signs_key, flag="--signs-key")
    if samples is None and len(file.numeric()) == 1:
        (samples,) = file.numeric()
    if samples is None:
        raise FileError(f"{path}: name the samples with --signs-key; it holds {file.listing()}")
    given = batch_axis or ("first" if versions[0] else None)
    values, notes = complex_values(samples, iq_axis), list[str]()
    if file.recording:
        values, given = file.recording.cut(samples, values, frame.length, notes, True), "first"
    signs = _slots(samples, values, frame, given)
    arrays = stored_hardware(file, tuple(signs.shape), False, notes) | dict(system or {})
    for note in notes:
        warnings.warn(note, stacklevel=2)
    rx, adc = restore_array("rx", arrays, signs.shape[1]), restore_adc(arrays, signs.shape[1])
    if rx.size != signs.shape[1]:
        raise samples.error(f"has {signs.shape[1]} antennas, but the array has {rx.size}")
    noise = _per_slot(file.find(NOISE_POWER, fits=lambda v: math.prod(v.shape) == 1), 1)
    return SlotCapture(
        signs=decode_samples(samples, signs, adc),
        frame=frame,
        rx=rx,
        adc=adc,
        antenna_snr_db=_per_slot(file.find(["antenna_snr_db"]), len(signs)),
        pusch=pusch,
        sent_bits=_sent_bits(file.find(["sent_bits"]), len(signs)),
        noise_power=float(noise) if noise is not None else 1.0 if versions[0] else None,
    )


def write_detection(
    path: Path, detection: Detection, bits: Tensor, passed: Tensor | None, response: bool
) -> None:
    """Save the results of K slots as .npz or .mat, batch axis first."""
    arrays: dict[str, Tensor | int] = {
        name: value for name, value in vars(detection).items() if response or name != "response"
    }
    arrays |= {"bits": bits.to(torch.uint8), "detection_version": DETECTION_VERSION}
    write_arrays(path, arrays if passed is None else arrays | {"crc_passed": passed})


def _stored_pusch(file: Container) -> Sequence[Settings] | None:
    variable = file.find(["pusch_json"])
    if variable is None:
        return None
    try:
        return json.loads(variable.load().astype(np.uint8).tobytes())
    except ValueError:
        raise FileError(f"{file.path}: 'pusch_json' is not the bytes of JSON text") from None


def _frame(
    file: Container, pusch: Sequence[Settings] | None, sizes: Mapping[str, int | Sequence[int]]
) -> Frame:
    def size(name: str, usual: int | None = None) -> Any:
        variable = None if name in sizes else file.find([name])
        if variable is None:
            if (value := sizes.get(name, usual)) is None:
                flag = name.replace("_", "-")
                raise FileError(
                    f"{file.path} has no '{name}'; give --{flag}. It holds {file.listing()}"
                )
            return value
        values = variable.load().ravel()
        if variable.kind != "real" or (values % 1).any():
            raise variable.error("must hold whole numbers")
        return int(values[0]) if len(values) == 1 else [int(value) for value in values]

    points = file.find(["constellation"])
    timing = {"fft_size": size("fft_size"), "cyclic_prefix": size("cyclic_prefix", 0)}
    if pusch is not None:
        if "bits_per_symbol" in sizes:
            raise ValueError("--bits-per-symbol does not apply to a PUSCH, whose MCS sets it")
        if points is not None:
            raise points.error("does not apply to a PUSCH, whose MCS sets the constellation")
        return pusch_frame(pusch_transmitter(pusch), **timing)
    pilots, data = file.find(["pilots"]), file.find(["data_mask"], ["data"])
    if pilots is None or data is None:
        raise FileError(
            f"{file.path} needs 'pilots' [U, S, K] and the mask 'data' [S, K], or give --frame or "
            f"--pusch; it holds {file.listing()}"
        )
    mask, values = torch.from_numpy(data.load().copy()), torch.from_numpy(pilots.load().copy())
    # Files drop or add axes of length one: that of one user, or of one subcarrier.
    mask = mask.reshape(-1, 1) if timing["fft_size"] == 1 else mask
    if values.ndim < 3 and values.numel() % mask.numel() == 0 and values.shape[-1] in mask.shape:
        values = values.reshape(-1, *mask.shape)
    own = None
    if points is not None:  # a real vector is a PAM, also where its two entries could be I and Q
        own = torch.tensor((complex_values(points) if is_matrix(points) else points.load()).ravel())
    bits = size("bits_per_symbol", None if own is None else (len(own) - 1).bit_length())
    try:
        return Frame(
            values.to(torch.complex64), mask, bits_per_symbol=bits, constellation=own, **timing
        )
    except ValueError as error:
        raise FileError(f"{file.path}: {error}") from None


def _slots(samples: Variable, values: np.ndarray, frame: Frame, given: BatchAxis | None) -> Tensor:
    """`[K, M, length]`; a row of several slots back to back is cut."""
    options = distinct(
        reading
        for reading in readings(values.shape, MATRICES, "k" + "m" * (values.ndim == 1))
        if reading.sizes("n")[0] % frame.length == 0 and given in (None, reading.batch_axis)
    )
    if not options:
        raise samples.error(
            f"of shape {list(samples.shape)} is no whole number of slots [M, {frame.length}] "
            f"of {frame.num_symbols} symbols of {frame.fft_size} samples and their prefixes; "
            "check --fft-size and --cyclic-prefix, and cut the capture at a slot's start and end"
        )
    if len(options) > 1:
        raise ambiguous(samples, options, "rows of slots")
    rows = options[0].arranged(values).unflatten(2, (-1, frame.length))
    return rows.transpose(1, 2).flatten(0, 1).contiguous()


def _per_slot(variable: Variable | None, count: int) -> Tensor | None:
    if variable is None:
        return None
    if variable.kind != "real" or math.prod(variable.shape) not in (1, count):
        raise variable.error(f"must be one real number or {count}")
    return torch.tensor(variable.load().ravel().astype(np.float64)).expand(count)


def _sent_bits(variable: Variable | None, count: int) -> Tensor | None:
    if variable is None:
        return None
    if math.prod(variable.shape) % count:
        raise variable.error(f"of shape {list(variable.shape)} is not [{count}, users, bits]")
    return torch.tensor(variable.load().reshape(count, -1) != 0)
