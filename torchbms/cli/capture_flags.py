"""The flags of `estimate` that say how to read a capture, and what they do to it."""

import argparse
import dataclasses
import math
from pathlib import Path

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._tensors import as_real, power, swapped_iq
from torchbms.cli.options import add_hardware, front_end, whole
from torchbms.diagnostics.hardware.hardware_check import HardwareCheck, check_hardware
from torchbms.diagnostics.hardware.noise_level import input_power, noise_power
from torchbms.files.capture import Capture, read_capture
from torchbms.files.stored_hardware import (
    WIDEBAND_ARRAYS,
    read_calibration,
    read_matrix,
    stated_size,
    wideband_arrays,
)
from torchbms.physics.adc import ADC, OneBitADC
from torchbms.physics.few_bit import IdealADC, UniformADC
from torchbms.physics.impaired import ImpairedADC
from torchbms.physics.simulation import USUAL_ENERGY

_SAME_UNITS = 1.3  # a measured noise power within this factor of 1 is taken for 1
_PLAUSIBLE_FLOOR = (0.5, 100.0)  # of the angle map of a recording in noise units


def add_reading(parser: argparse.ArgumentParser) -> None:
    """All of them."""
    add = parser.add_argument_group("reading the file").add_argument
    add("--signs-key", metavar="NAME", help="variable with the samples")
    add("--pilots-key", metavar="NAME", help="variable with the pilots [N, T]")
    add("--channel-key", metavar="NAME", help="variable with the true channels, or 'none'")
    add("--snr-key", metavar="NAME", help="variable with the SNR in dB")
    add("--batch-axis", choices=("first", "last"), help="the axis that counts captures")
    add("--iq-axis", type=whole, metavar="AXIS", help="the axis of I and Q in a real array, from 0")
    add = add_hardware(parser).add_argument
    add(
        "--pilots",
        dest="pilot_source",
        metavar="SOURCE",
        help="a file, or zadoff-chu, dft or ofdm with --tx",
    )
    add("--pilot-length", type=whole, help="T of named pilots, to cut a SigMF recording by")
    add("--calibration", type=Path, metavar="FILE", help="complex gain of each antenna")
    add("--combiner", type=Path, metavar="FILE", help="W [antennas, beams], if rows are beams")
    add("--positions", type=Path, metavar="FILE", help="of the antennas, [M, 2 or 3] wavelengths")
    add("--noise-power", type=float, help="of an unquantised sample (default: from the data)")
    add(
        "--quantize",
        type=whole,
        metavar="BITS",
        help="try an unquantised recording with 1 to 8 bits",
    )
    add = parser.add_argument_group("faults").add_argument
    add("--swap-iq", action="store_true", help="exchange I and Q of the samples")
    add("--conjugate-pilots", action="store_true", help="use the conjugate of the pilots")
    add("--transpose-pilots", action="store_true", help="the pilots are stored as [T, N]")
    add("--no-checks", action="store_true", help="do not look for faults of the hardware")


def read(options: argparse.Namespace) -> Capture:
    """The capture as the flags describe it."""
    hardware = _hardware(options)
    capture = read_capture(
        options.file,
        signs_key=options.signs_key,
        pilots_key=options.pilots_key,
        channel_key=options.channel_key,
        snr_key=options.snr_key,
        batch_axis=options.batch_axis,
        pilots=options.pilot_source,
        num_tx=stated_size("tx", hardware),
        system=hardware,
        read_snr=options.snr_db is None,
        iq_axis=options.iq_axis,
        pilot_length=options.pilot_length,
        transpose_pilots=options.transpose_pilots,
        guard=options.guard or 0,
    )
    operator, signs, snr_db = capture.operator, capture.signs, capture.snr_db
    if options.swap_iq:
        signs = swapped_iq(signs)
    if options.conjugate_pilots:
        operator = operator.with_pilots(operator.pilots.conj())
    if isinstance(options.snr_db, float):
        snr_db = torch.full((len(signs),), options.snr_db, dtype=torch.float64)
    needs_raw = options.noise_power is not None or options.quantize is not None
    if needs_raw and not isinstance(capture.adc, IdealADC):
        raise ValueError(
            "--noise-power and --quantize need an unquantised recording; give --bits 0"
        )
    operator = operator.to(torch.float64 if options.double else torch.float32)
    return dataclasses.replace(capture, operator=operator, signs=signs, snr_db=snr_db)


def _hardware(options: argparse.Namespace) -> dict[str, Tensor]:
    # The file has the pilots, so the flags about their taps and symbols are checked against those.
    narrowband = vars(options) | dict.fromkeys((*WIDEBAND_ARRAYS, "guard"))
    if lacks_input_power(options):  # until the samples have shown it
        narrowband["input_power"] = 1.0
    plain = argparse.Namespace(**narrowband)
    hardware = wideband_arrays(options) | receive_hardware(plain)
    if options.combiner is not None:
        hardware["combiner"] = read_matrix(options.combiner, "combiner", "w")
    if options.min_range is not None:
        hardware["rx_min_range"] = torch.tensor(options.min_range, dtype=torch.float64)
    if options.tx is not None:
        hardware["tx_shape"] = torch.tensor(options.tx).flatten()
    if options.spacing is not None:
        hardware["tx_spacing"] = hardware["rx_spacing"]
    if options.polarizations is not None:
        hardware["tx_polarizations"] = torch.tensor(front_end(plain).polarizations_by_end()[1])
    if options.users is not None:
        hardware |= {"tx_shape": torch.tensor([options.users]), "separate_users": torch.tensor(1)}
    return hardware


def receive_hardware(options: argparse.Namespace) -> dict[str, Tensor]:
    """The variables of a capture that the flags of the receive array and of the ADC set."""
    described, hardware = front_end(options), {}
    if options.rx is not None:
        hardware["rx_shape"] = torch.tensor(options.rx).flatten()
    if options.spacing is not None:
        hardware["rx_spacing"] = torch.tensor(options.spacing, dtype=torch.float64)
    if options.polarizations is not None:
        hardware["rx_polarizations"] = torch.tensor(described.polarizations_by_end()[0])
    if options.positions is not None:
        hardware["rx_positions"] = read_matrix(options.positions, "rx_positions", "positions")
    if options.calibration is not None:
        hardware |= read_calibration(options.calibration)
    if options.bits is not None or options.edges is not None:
        if lacks_input_power(options):
            raise ValueError(
                "--bits needs --input-power, which sets the ADC's step; or give --edges"
            )
        hardware |= described.adc().arrays()
    return hardware


def lacks_input_power(options: argparse.Namespace) -> bool:
    """Whether the flags give several bits, and not their step."""
    return (options.bits or 0) > 1 and options.input_power is None


def _with_input_power(capture: Capture, bits: int) -> Capture:
    """For codes that were read as the levels of an ADC that is set for a power of 1."""
    operator, expected = capture.operator, None
    if len(as_real(capture.signs[:64]).unique()) <= 2:
        raise ValueError(
            f"the samples take only two values, so they do not show the step of {bits} bits; "
            "omit --bits if they are signs, or else give --input-power"
        )
    if capture.snr_db is not None:
        sent = float(power(operator.pilots).mean()) * USUAL_ENERGY / operator.num_rx
        expected = sent * float((10 ** (capture.snr_db / 10)).mean())
    value, shown = input_power(operator, capture.signs, UniformADC(bits, input_power=1.0), expected)
    how = "from the codes" if shown else "as a guess, since the codes do not show the noise"
    return dataclasses.replace(
        capture,
        signs=capture.signs * math.sqrt(value),
        adc=UniformADC(bits, input_power=value),
        notes=[
            *capture.notes,
            f"took an input power of {value:.3g} {how}; --input-power replaces it",
        ],
    )


def corrected(
    capture: Capture, options: argparse.Namespace
) -> tuple[Capture, HardwareCheck | None]:
    """In noise units, with the faults that were found allowed for, and quantised if asked."""
    if lacks_input_power(options):
        capture = _with_input_power(capture, options.bits)
    if not isinstance(capture.adc, IdealADC):
        return _checked(capture, options)
    stated = capture.noise_power if options.noise_power is None else options.noise_power
    if stated is None:
        noise = _measured(capture, capture.signs, [])
    else:
        noise = _checks.positive("the noise power", stated)
    capture = dataclasses.replace(capture, signs=capture.signs / math.sqrt(noise))
    capture, check = _checked(capture, options)
    signs, notes = capture.signs, list(capture.notes)
    if check is not None:
        signs = signs - check.dc_offsets[:, None].to(signs)
    if stated is None:  # again, because the faults had counted as noise
        signs = signs * math.sqrt(noise / _measured(capture, signs * math.sqrt(noise), notes))
    adc = quantiser(options.quantize, float(power(signs).mean()))
    signs = adc(signs)
    if isinstance(capture.adc, ImpairedADC):
        adc = ImpairedADC(adc, capture.adc.working[:, 0])
    return dataclasses.replace(capture, signs=signs, adc=adc, notes=notes), check


def _checked(capture: Capture, options: argparse.Namespace) -> tuple[Capture, HardwareCheck | None]:
    if options.no_checks:
        return capture, None
    check = check_hardware(capture.operator, capture.signs, capture.snr_db, adc=capture.adc)
    notes = [*capture.notes, *check.notes]
    return dataclasses.replace(capture, operator=check.operator, adc=check.adc, notes=notes), check


def _measured(capture: Capture, samples: Tensor, notes: list[str]) -> float:
    value, bound, error = noise_power(capture.operator, samples)
    if not samples.any():
        raise ValueError("the samples are all zero; check the recording")
    # Samples without noise would need more digits than they have.
    value = max(value, 1e-7 * float(power(samples[:64].to(torch.complex128)).mean()))
    low, high = (
        _PLAUSIBLE_FLOOR
        if bound
        else (math.exp(-3 * error) / _SAME_UNITS, math.exp(3 * error) * _SAME_UNITS)
    )
    if low <= value <= high:
        return 1.0
    how = "the quiet part of the angle map" if bound else "the samples"
    notes.append(f"took a noise power of {value:.3g} from {how}; --noise-power replaces it")
    return value


def quantiser(bits: int | None, input_power: float) -> ADC:
    """That of --quantize."""
    if bits is None:
        return IdealADC()
    if _checks.count("--quantize", bits, 8) == 1:
        return OneBitADC()
    return UniformADC(bits, input_power=input_power)
