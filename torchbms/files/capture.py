"""Read and write captures: samples with their pilots and, if known, the SNR and the truth."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchbms import _checks
from torchbms._tensors import on_host
from torchbms.files import roles
from torchbms.files.adc_codes import decode_samples, is_one_bit
from torchbms.files.axes import MATRICES, BatchAxis, Reading, ambiguous, distinct, readings
from torchbms.files.containers import Container, open_container
from torchbms.files.iq import complex_values
from torchbms.files.output import check_version, write_arrays
from torchbms.files.stored_hardware import (
    OPTIONAL_ARRAYS,
    describe_hardware,
    format_version,
    least_version,
    restore_adc,
    restore_operator,
    stated_size,
    stored_hardware,
    wideband_options,
)
from torchbms.files.variable_names import NOISE_POWER
from torchbms.files.variables import FileError, Variable
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.pilots import PILOT_KINDS, named_pilots

CAPTURE_VERSION = 4


@dataclass(frozen=True, kw_only=True)
class Capture:
    """K captures of one system.

    Attributes:
        signs: Complex `[K, M, T]`.
        operator: The arrays and pilots.
        adc: The ADC.
        snr_db: `[K]`, if known.
        channel: The true channels `[K, M, N]` or `[K, M, N D]`, if known.
        notes: How names and units were read, where the file left a choice.
        noise_power: That of an unquantised sample, in the file's units, if known.
    """

    signs: Tensor
    operator: MIMOOperator
    adc: ADC
    snr_db: Tensor | None = None
    channel: Tensor | None = None
    notes: list[str] = field(default_factory=list)
    noise_power: float | None = None


def write_capture(path: Path, capture: Capture) -> None:
    """Save as .npz or .mat, batch axis first."""
    operator, channel = capture.operator, capture.channel
    if channel is not None and operator.num_taps > 1:
        channel = operator.taps(channel)
    known = {"signs": capture.signs, "snr_db": capture.snr_db, "channel": channel}
    arrays = {name: value for name, value in known.items() if value is not None}
    hardware = describe_hardware(operator, capture.adc)
    version = max(format_version(operator), least_version(hardware))
    write_arrays(path, {**arrays, **hardware, "capture_version": version})


@on_host()
def read_capture(
    path: str | Path,
    *,
    signs_key: str | None = None,
    pilots_key: str | None = None,
    channel_key: str | None = None,
    snr_key: str | None = None,
    batch_axis: BatchAxis | None = None,
    pilots: str | Path | None = None,
    num_tx: int | None = None,
    system: Mapping[str, Tensor] | None = None,
    read_snr: bool = True,
    iq_axis: int | None = None,
    pilot_length: int | None = None,
    transpose_pilots: bool = False,
    guard: int = 0,
) -> Capture:
    """Read a capture in any of the layouts that docs/files.md lists.

    Args:
        path: A .npz, .npy, .pt, .mat, HDF5 or SigMF file.
        signs_key: Name of the samples, if it is not a usual one.
        pilots_key: Likewise for the pilots.
        channel_key: Likewise for the true channels; "none" ignores them.
        snr_key: Likewise for the SNR in dB.
        batch_axis: Where the samples have their batch axis, if the shapes leave it open.
        pilots: A file with the pilots, or "zadoff-chu", "dft" or "ofdm" together with `num_tx`.
        num_tx: N, for pilots given by name.
        system: Array, tap and ADC variables that replace those in the file.
        read_snr: False ignores the file's SNR.
        iq_axis: The axis of a real array that tells I from Q, if several have length 2.
        pilot_length: T, for pilots given by name.
        transpose_pilots: The pilots are stored as `[T, N]`.
        guard: Empty subcarriers at each edge, for "ofdm" pilots given by name.
    """
    file = open_container(path)
    notes: list[str] = []
    ours = _is_ours(file)
    known = file.matches(OPTIONAL_ARRAYS)
    source = None if pilots in PILOT_KINDS else file if pilots is None else open_container(pilots)
    lengths = {pilot_length or 0} if source is None else roles.pilot_lengths(source, pilots_key)
    samples = roles.find_samples(file, signs_key, lengths, known, notes)
    values = complex_values(samples, iq_axis)
    sent = None
    if guard and source is not None:
        raise FileError("--guard describes --pilots ofdm; pilots in a file hold their own guard")
    if source is not None:
        sent = roles.load_pilots(
            roles.find_pilots(source, pilots_key, samples, known, notes), iq_axis
        )
        sent = sent.mT.contiguous() if transpose_pilots else sent
        if pilot_length not in (None, sent.shape[1]):
            raise FileError(
                f"--pilot-length is {pilot_length}, but the pilots have {sent.shape[1]}; omit it"
            )
        num_tx, pilot_length = sent.shape
    elif pilots == "random" or num_tx is None or transpose_pilots:
        raise FileError("--pilots takes a file, or zadoff-chu, dft or ofdm together with --tx N")
    if file.recording:
        if pilot_length is None:
            raise samples.error(
                "is a recording, which needs the pilots' length; give --pilot-length"
            )
        values = file.recording.cut(samples, values, pilot_length, notes)

    arrays = stored_hardware(file, values.shape, ours, system or {}, notes)
    band = wideband_options(arrays)
    num_taps = _checks.count("num_taps", band["num_taps"], _checks.MAX_TAPS)
    given = batch_axis or ("first" if ours or file.recording else None)
    options = _sample_readings(samples, values.shape, num_tx, pilot_length, arrays, given)
    sizes = (len(arrays["combiner"]) if "combiner" in arrays else None, num_tx, num_taps)
    truth, pairs = roles.find_truth(file, channel_key, options, sizes, iq_axis, notes)
    if len(rivals := distinct(own for own, _ in pairs)) > 1:
        raise ambiguous(samples, rivals, "captures")
    signs, channel = pairs[0][0].arranged(values), None
    if truth is not None:
        channel = pairs[0][1].arranged(complex_values(truth, iq_axis), "kmnd").flatten(2)

    arrays["pilots"] = (
        named_pilots(
            str(pilots),
            num_tx,
            signs.shape[2],
            num_taps=num_taps,
            symbol_length=band["symbol_length"],
            guard=guard,
        )
        if sent is None
        else sent
    )
    if file.recording and not {"adc_edges", "thresholds"} & set(arrays) and not is_one_bit(signs):
        arrays.setdefault("unquantized", torch.tensor(1))
    operator, adc = _restored(file, arrays, signs.shape[1])
    noise_power = file.find(NOISE_POWER, fits=_is_number) if "unquantized" in adc.arrays() else None
    return Capture(
        signs=decode_samples(samples, signs, adc),
        operator=operator,
        adc=adc,
        snr_db=_snr_db(file, snr_key, len(signs), notes) if read_snr else None,
        channel=channel,
        notes=notes,
        noise_power=float(noise_power.load().item()) if noise_power else 1.0 if ours else None,
    )


def _is_number(variable: Variable) -> bool:
    return variable.kind == "real" and math.prod(variable.shape) == 1


def _is_ours(file: Container) -> bool:
    version = file.find(["capture_version"], fits=_is_number)
    if version is not None:
        check_version(file.path, "capture", version.load().item(), CAPTURE_VERSION)
    elif file.find(["result_version"], fits=_is_number) is not None:
        raise FileError(f"{file.path} holds estimates, not a capture; give the file of samples")
    elif file.find(["slots_version"], fits=_is_number) is not None:
        raise FileError(f"{file.path} holds slots with data; torchbms decode reads those")
    return version is not None


def _sample_readings(
    samples: Variable,
    shape: tuple[int, ...],
    num_tx: int,
    length: int | None,
    arrays: Mapping[str, Tensor],
    given: BatchAxis | None,
) -> list[Reading]:
    """Those that fit the pilots and the arrays."""

    def fitting(**wanted: int | None) -> list[Reading]:
        one_column = wanted["n"] == 1 or (len(shape) == 1 and length is None)
        optional = "k" + "n" * one_column + "m" * (len(shape) == 1)
        found = readings(shape, MATRICES, optional, wanted | ({"k": 1} if len(shape) == 1 else {}))
        return [reading for reading in found if given in (None, reading.batch_axis)]

    rows = arrays["combiner"].shape[1] if "combiner" in arrays else stated_size("rx", arrays)
    options = fitting(n=length, m=rows) or fitting(n=length)
    if not options:
        advice = "check both, or pick one subcarrier or time step"
        if fitting(n=num_tx):
            advice = "if the pilots are [T, N], give --transpose-pilots"
        raise samples.error(
            f"of shape {list(samples.shape)} does not fit pilots of shape [{num_tx}, {length}]: "
            f"a capture is [M, {length}]; {advice}"
        )
    return options


def _restored(file: Container, arrays: dict[str, Tensor], num_rx: int) -> tuple[MIMOOperator, ADC]:
    try:
        operator, adc = restore_operator(arrays, num_rx, None), restore_adc(arrays, num_rx)
        adc.check_shape(*operator.sample_shape)
    except ValueError as error:
        raise FileError(f"{file.path}: {error}") from None
    return operator, adc


def _snr_db(file: Container, key: str | None, count: int, notes: list[str]) -> Tensor | None:
    def fits(variable: Variable) -> bool:
        return variable.kind == "real" and math.prod(variable.shape) in (1, count)

    in_db, ratios = (["snr_db"], ["snr"]), ["snr_linear", "snr_lin", "rho"]
    variable = file.find(*in_db, key=key, flag="--snr-key", fits=fits)
    linear = None if variable else file.find(ratios, flag="--snr-key", fits=fits)
    source = variable or linear or file.find(*in_db, flag="--snr-key")
    if source is None:
        return None
    values = source.load()
    if not fits(source):
        raise source.error(f"must be one real number or {count}; --snr-db replaces it")
    snr_db = torch.tensor(values.ravel().astype(np.float64))
    if linear:
        snr_db = 10 * snr_db.log10()
    if key is None and "db" not in source.name.lower():
        notes.append(
            f"read '{source.name}' as {'a linear SNR' if linear else 'dB'}; --snr-db replaces it"
        )
    if not (snr_db.abs() <= _checks.MAX_SNR_DB).all():
        raise source.error(f"is not an SNR within ±{_checks.MAX_SNR_DB:g} dB; --snr-db replaces it")
    return snr_db.expand(count)
