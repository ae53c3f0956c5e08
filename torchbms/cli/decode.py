"""Take a capture of slots to LLRs and bits."""

import argparse
import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torchbms import _checks, _text
from torchbms._batching import chunks, collect, map_tensors
from torchbms._tensors import power
from torchbms.cli.capture_flags import receive_hardware
from torchbms.cli.options import add_device, add_options, add_polarizations, array_size, whole
from torchbms.files.checkpoint import load_pretrained
from torchbms.files.output import ARRAY_SUFFIXES, check_output
from torchbms.files.slot_capture import SlotCapture, read_slots, write_detection
from torchbms.files.variables import FileError
from torchbms.files.yaml_text import read_yaml
from torchbms.physics.few_bit import IdealADC
from torchbms.receiver.joint_receiver import Detection, JointReceiver, check_options
from torchbms.receiver.nr.pusch import PUSCHReceiver
from torchbms.receiver.nr.pusch_settings import Settings, pusch_transmitter

_CODE_OPTIONS = ("decoder_rounds", "num_bp_iterations")
_LEAST_SINR_DB = -5.0

#: The detection, the bits and the CRC status of some slots.
Decoded = tuple[Detection, Tensor, Tensor | None]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, help="the slots, each [M, symbols * (fft size + cyclic prefix)]")
    add("--out", type=Path, required=True, help="the LLRs and bits, .npz or .mat")
    add("--antenna-snr-db", type=float, help="per user and antenna, if known")
    add("--prior", metavar="CHECKPOINT", help="weights of NeuralBMS, as from 'train receiver'")
    add("--response", action="store_true", help="also save the response, which is large")
    add("--quiet", action="store_true", help="no progress bar")
    add_options(parser)
    add_device(parser)
    add = parser.add_argument_group("the frame, where the file does not hold it").add_argument
    add("--frame", type=Path, metavar="FILE", help="with 'pilots' [U, S, K] and 'data' [S, K]")
    add("--pusch", type=Path, metavar="FILE", help="YAML with each user's Sionna PUSCHConfig")
    add("--fft-size", type=whole, help="samples per symbol without its prefix")
    add("--cyclic-prefix", type=whole, nargs="+", help="its length: one, or one per symbol")
    add(
        "--bits-per-symbol",
        type=whole,
        help="1, 2, 4, 6 or 8, unless the file has a 'constellation'",
    )
    group = parser.add_argument_group("samples, array and ADC, as in estimate")
    add = group.add_argument
    add("--signs-key", metavar="NAME", help="variable with the samples")
    add("--batch-axis", choices=("first", "last"), help="the axis that counts slots")
    add("--iq-axis", type=whole, metavar="AXIS", help="the axis of I and Q in a real array, from 0")
    add("--rx", type=array_size, metavar="SIZE", help="antennas: 64, or 8x8 for a planar array")
    add("--spacing", type=float, help="element spacing in wavelengths (default 0.5)")
    add_polarizations(group, one_end=True)
    add("--calibration", type=Path, metavar="FILE", help="complex gain of each antenna")
    add("--bits", type=whole, help="ADC resolution, 1 (default) to 8, or 0 for no quantisation")
    add("--edges", type=float, nargs="+", help="ADC cell edges in noise units, in place of --bits")
    add("--input-power", type=float, help="input power in noise units that the ADC is set for")
    add("--noise-power", type=float, help="of an unquantised sample (default: from guard bands)")
    parser.set_defaults(users=None, tx=None)


@torch.no_grad()
def run(options: argparse.Namespace) -> None:
    inputs = [options.file, options.frame, options.pusch, options.calibration]
    check_output(options.out, ARRAY_SUFFIXES, inputs)
    capture = _in_noise_units(_read(options), options.noise_power)
    decode, (count, *_) = _decoder(capture, options), capture.signs.shape
    snr_db = capture.antenna_snr_db
    if options.antenna_snr_db is not None:
        snr_db = torch.full((count,), options.antenna_snr_db)
    bar = tqdm(total=count, unit="slot", disable=options.quiet, leave=False, delay=0.5)

    def decoded(piece: slice) -> Decoded:
        signs = capture.signs[piece].to(options.device)
        detection, *rest = decode(signs, None if snr_db is None else snr_db[piece])
        if not options.response:
            detection = dataclasses.replace(detection, response=detection.response[:, :0])
        bar.update(len(signs))
        return map_tensors(Tensor.cpu, (detection, *rest))  # type: ignore[return-value]

    with bar:
        pieces = chunks(count, 16 * capture.signs[0].nbytes, capture.signs)
        detection, bits, passed = collect(decoded, pieces, count)
    write_detection(options.out, detection, bits, passed, options.response)
    _report(capture, detection, bits, passed)
    print(f"Wrote {options.out}")


def _read(options: argparse.Namespace) -> SlotCapture:
    prefix = options.cyclic_prefix
    sizes = {
        "fft_size": options.fft_size,
        "cyclic_prefix": prefix[0] if prefix and len(prefix) == 1 else prefix,
        "bits_per_symbol": options.bits_per_symbol,
    }
    return read_slots(
        options.file,
        frame_path=options.frame,
        pusch=options.pusch and _users(options.pusch),
        sizes={name: value for name, value in sizes.items() if value is not None},
        system=receive_hardware(options),
        signs_key=options.signs_key,
        batch_axis=options.batch_axis,
        iq_axis=options.iq_axis,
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


def _in_noise_units(capture: SlotCapture, stated: float | None) -> SlotCapture:
    if not isinstance(capture.adc, IdealADC):
        if stated is not None:
            raise ValueError("--noise-power needs an unquantised recording; give --bits 0")
        return capture
    frame, noise = capture.frame, capture.noise_power if stated is None else stated
    if noise is None:
        if frame.num_subcarriers == frame.fft_size:
            raise ValueError("the frame has no guard band to show the noise; give --noise-power")
        windows = capture.signs[:8, :, frame.windows]
        guard = torch.fft.fft(windows - frame.to_time(frame.to_grid(windows)), norm="ortho")
        below = frame.num_subcarriers // 2
        # The median passes over what leaks in at the edges of the band.
        bins = guard[..., frame.num_subcarriers - below : frame.fft_size - below]
        noise = max(float(power(bins).median()) / math.log(2), 1e-7 * float(power(windows).mean()))
        warnings.warn(
            f"took a noise power of {noise:.3g} from the guard bands; --noise-power replaces it",
            stacklevel=2,
        )
    scale = _checks.positive("the noise power", noise) ** -0.5
    return dataclasses.replace(capture, signs=capture.signs * scale)


def _decoder(
    capture: SlotCapture, options: argparse.Namespace
) -> Callable[[Tensor, Tensor | None], Decoded]:
    settings, frame = dict(options.option), capture.frame
    check_options(settings, *_CODE_OPTIONS * (capture.pusch is not None))
    settings |= {"adc": capture.adc, "prior": options.prior and load_pretrained(options.prior)}
    if capture.pusch is None:
        joint = JointReceiver(frame, capture.rx, **settings).to(options.device)

        def uncoded(signs: Tensor, snr_db: Tensor | None) -> Decoded:
            detection = joint(signs, snr_db)
            return detection, detection.llrs > 0, None

        return uncoded
    timing: dict[str, Any] = {"fft_size": frame.fft_size, "cyclic_prefix": frame.prefixes}
    pusch = PUSCHReceiver(pusch_transmitter(capture.pusch), capture.rx, **timing, **settings)
    pusch.to(options.device)

    def coded(signs: Tensor, snr_db: Tensor | None) -> Decoded:
        detection = pusch.detect(signs, snr_db)
        bits, passed = pusch.decode(detection.llrs)
        return detection, bits > 0, passed

    return coded


def _report(capture: SlotCapture, found: Detection, bits: Tensor, passed: Tensor | None) -> None:
    sinr_db = found.sinr_db.median(0).values
    print(f"{len(bits)} slots on {capture.rx.size} antennas: {capture.frame.extra_repr()}")
    print("Median SINR in dB:", *(f"{value:.1f}" for value in sinr_db))
    if (hit := found.num_interferers > 0).any():
        level_db = 10 * found.interference[hit].median().log10()
        print(
            f"Rejected interference at {level_db:.0f} dB over the noise in {int(hit.sum())} slots"
        )
    if passed is not None:
        print(f"{int(passed.sum())} of {passed.numel()} blocks pass their CRC")
    if capture.sent_bits is not None and capture.sent_bits.numel() == bits.numel():
        print(f"BER: {(bits.flatten(1) != capture.sent_bits).float().mean():.2e}")
    if (sinr_db < _LEAST_SINR_DB).all() and (passed is None or not passed.any()):
        warnings.warn(
            "no user shows above the noise; check the frame, and that a slot starts the capture",
            stacklevel=2,
        )
