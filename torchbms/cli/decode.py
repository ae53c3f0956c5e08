"""Take slots, or a raw recording of them, to LLRs and bits."""

import argparse
import copy
import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from torchbms._batching import collect, map_tensors
from torchbms._workers import mapped, num_workers, progress_bar
from torchbms.cli.options import (
    add_device,
    add_options,
    add_plot,
    add_polarizations,
    array_size,
    plot_path,
    whole,
)
from torchbms.cli.slot_input import SlotInput
from torchbms.files.checkpoint import load_pretrained
from torchbms.files.output import ARRAY_SUFFIXES, check_output
from torchbms.files.slot_capture import write_detection
from torchbms.receiver.joint_receiver import JointReceiver, check_options
from torchbms.receiver.nr.pusch import PUSCHReceiver
from torchbms.receiver.slot_result import Detection
from torchbms.solvers.remarks import no_misfit_warning

_CODE_OPTIONS = ("decoder_rounds", "num_bp_iterations")
_LEAST_SINR_DB = -5.0
_PLOTTED_SYMBOLS = 5000
_NO_BLOCK = (
    "no block passes its CRC. If the SINR suits the MCS, check n_rnti, the cell, the slot number "
    "and the allocation"
)
_NO_CARRIER = "; and give --carrier-hz if the symbols have the standard's phase"

#: The detection, the bits and the CRC status of some slots.
Decoded = tuple[Detection, Tensor, Tensor | None]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, help="a recording [M, samples], or slots [K, M, samples of one]")
    add("--out", type=Path, required=True, help="the LLRs and bits, .npz or .mat")
    add("--antenna-snr-db", type=float, help="per user and antenna, if known")
    add("--prior", metavar="CHECKPOINT", help="weights of NeuralBMS, as from 'train receiver'")
    add("--response", action="store_true", help="also save the response and the equalised symbols")
    add("--quiet", action="store_true", help="no progress bar")
    add_options(parser)
    add_device(parser)
    add_plot(parser, "the slots found and each user's constellation")
    add = parser.add_argument_group("the frame, where the file does not hold it").add_argument
    add("--frame", type=Path, metavar="FILE", help="with 'pilots' [U, S, K] and 'data' [S, K]")
    add("--pusch", type=Path, metavar="FILE", help="YAML with each user's settings")
    add("--fft-size", type=whole, help="samples per symbol without its prefix")
    add("--cyclic-prefix", type=whole, nargs="+", help="its length: one, or one per symbol")
    add(
        "--bits-per-symbol",
        type=whole,
        help="1, 2, 4, 6 or 8, unless the file has a 'constellation'",
    )
    add(
        "--carrier-hz",
        type=float,
        help="of a PUSCH, which then has the standard's prefixes and its phase per symbol",
    )
    group = parser.add_argument_group("samples, array and ADC, as in estimate")
    add = group.add_argument
    add("--signs-key", metavar="NAME", help="variable with the samples")
    add("--batch-axis", choices=("first", "last"), help="the axis that counts slots")
    add("--iq-axis", type=whole, metavar="AXIS", help="the axis of I and Q in a real array, from 0")
    add("--rx", type=array_size, metavar="SIZE", help="antennas: 64, or 8x8 for a planar array")
    add("--spacing", type=float, help="element spacing in wavelengths (default 0.5)")
    add_polarizations(group, one_end=True)
    add("--positions", type=Path, metavar="FILE", help="of the antennas, [M, 2 or 3] wavelengths")
    add("--calibration", type=Path, metavar="FILE", help="complex gain of each antenna")
    add("--bits", type=whole, help="ADC resolution, 1 (default) to 8, or 0 for no quantisation")
    add("--edges", type=float, nargs="+", help="ADC cell edges in noise units, in place of --bits")
    add("--input-power", type=float, help="input power in noise units that the ADC is set for")
    add(
        "--passband", type=whole, metavar="BINS", help="of the FFT, that the analogue filter passes"
    )
    add("--noise-power", type=float, help="of an unquantised sample, as a start for its fit")
    add("--quantize", type=whole, metavar="BITS", help="try an unquantised recording with 1 to 8")
    add("--swap-iq", action="store_true", help="exchange I and Q of the samples")
    add("--no-checks", action="store_true", help="do not look for faults of the hardware")
    parser.set_defaults(users=None, tx=None)


@torch.no_grad()
def run(options: argparse.Namespace) -> None:
    inputs = [options.file, options.frame, options.pusch, options.calibration, options.positions]
    check_output(options.out, ARRAY_SUFFIXES, inputs)
    figure, source = plot_path(options, inputs), SlotInput(options)
    frame, count, decode = source.file.frame, len(source.slots), _decoder(source, options)
    snr_db, offsets = source.file.snr_db(count), torch.tensor([s.offset for s in source.slots])
    if options.antenna_snr_db is not None:
        snr_db = torch.full((count,), options.antenna_snr_db)
    shown = None if options.response else 1 + _PLOTTED_SYMBOLS // count if figure else 0
    slot_bytes = 128 * source.file.rx.size * frame.length
    workers = min(count, num_workers(options.device, 4 * slot_bytes))
    pieces = source.pieces(slot_bytes, workers)

    def decoded(work: tuple[slice, Tensor, Tensor]) -> Decoded:
        piece, signs, scale = work
        own = offsets[piece] if offsets.any() else None
        stated = None if snr_db is None else snr_db[piece]
        inputs = signs.to(options.device), stated, own, source.slots[piece.start].number
        found, *rest = map_tensors(Tensor.cpu, decode(*inputs))
        return _to_keep(found, source, scale, shown), *rest  # type: ignore[return-value]

    def following(_: slice) -> Decoded:
        result = next(results)
        bar.update(len(result[1]))
        return result

    with (
        progress_bar(count, "slot", not options.quiet, leave=False, delay=0.5) as bar,
        no_misfit_warning(),  # the whole file gets one verdict, not each piece
        mapped(decoded, ((piece, *source.read(piece)) for piece in pieces), workers) as results,
    ):
        detection, bits, passed = collect(following, pieces, count)
    stretches = [slot.stretch for slot in source.slots]
    numbers = None
    if (schedule := source.file.frames.schedule) is not None:
        numbers = torch.tensor([schedule.slot_number(slot.number) for slot in source.slots])
    write_detection(options.out, detection, bits, passed, options.response, stretches, numbers)
    _report(source, detection, bits, passed)
    print(f"Wrote {options.out}")
    if figure is not None and detection.symbols is not None:
        from torchbms.experiments.slot_plot import plot_slots

        streams, symbols = stretches[0].streams, detection.symbols.transpose(0, 1).flatten(1)
        starts = torch.tensor([each.row * streams.length + each.first for each in stretches])
        some = symbols[:, :: 1 + symbols.shape[1] // (2 * _PLOTTED_SYMBOLS)]
        plot_slots(frame, starts, streams.count * streams.length, detection.sinr_db, some, figure)
        print(f"Wrote {figure}")


def _to_keep(found: Detection, source: SlotInput, scale: Tensor, shown: int | None) -> Detection:
    """With the noise in the file's units, and only `shown` symbols of each user unless `None`."""
    response, symbols, noise = found.response, found.symbols, found.noise_power
    assert symbols is not None
    assert noise is not None
    if shown is not None:
        spread = torch.linspace(0, symbols.shape[2] - 1, min(shown, symbols.shape[2])).long()
        response, symbols = response[:, :0].clone(), symbols[:, :, spread]
    if source.guessed_units:  # the response is in those of the noise
        response = response * noise.mean(1).rsqrt().view(-1, 1, 1, 1, 1)
    if not source.adc.blind_to_power:
        noise = noise / scale[:, None] ** 2
    return dataclasses.replace(found, response=response, symbols=symbols, noise_power=noise)


def _decoder(
    source: SlotInput, options: argparse.Namespace
) -> Callable[[Tensor, Tensor | None, Tensor | None, int], Decoded]:
    settings, file, frame = dict(options.option), source.file, source.file.frame
    check_options(settings, *_CODE_OPTIONS * (file.pusch is not None))
    settings |= {"adc": source.adc, "prior": options.prior and load_pretrained(options.prior)}
    settings["passband"] = file.passband
    if file.frames.schedule is None:
        joint = JointReceiver(copy.deepcopy(frame), file.rx, **settings).to(options.device)

        def uncoded(
            signs: Tensor, snr_db: Tensor | None, offsets: Tensor | None, _: int
        ) -> Decoded:
            detection = joint(signs, snr_db, carrier_offset=offsets)
            return detection, detection.llrs > 0, None

        return uncoded
    pusch = PUSCHReceiver(file.frames.schedule, file.rx, **settings).to(options.device)

    def coded(signs: Tensor, snr_db: Tensor | None, offsets: Tensor | None, slot: int) -> Decoded:
        detection = pusch.detect(signs, snr_db, carrier_offset=offsets, slot=slot)
        bits, passed = pusch.decode(detection.llrs)
        return detection, bits > 0, passed

    return coded


def _report(source: SlotInput, found: Detection, bits: Tensor, passed: Tensor | None) -> None:
    file, sinr_db, check = source.file, found.sinr_db.median(0).values, source.check
    schedule = file.frames.schedule
    print(f"{len(bits)} slots on {file.rx.size} antennas: {file.frame.extra_repr()}")
    if source.was_searched:
        starts = [str(slot.stretch.first) for slot in source.slots]
        print("They start at the samples", *starts[:8], *["..."] * (len(starts) > 8))
    if any(slot.offset for slot in source.slots):
        print(f"Median carrier offset: {found.carrier_offset.median():.3f} subcarrier spacings")
    print("Median SINR in dB:", *(f"{value:.1f}" for value in sinr_db))
    if (hit := found.num_interferers > 0).any():
        level_db = 10 * found.interference[hit].median().log10()
        print(
            f"Rejected interference at {level_db:.0f} dB over the noise in {int(hit.sum())} slots"
        )
    if passed is not None:
        print(f"{int(passed.sum())} of {passed.numel()} blocks pass their CRC")
    if (sent := source.sent_bits) is not None and sent.numel() == bits.numel():
        sizes = schedule.block_sizes if schedule else file.frame.bit_counts
        print(f"BER: {(bits.flatten() != sent.flatten()).sum() / (len(bits) * sum(sizes)):.2e}")
    elif sent is not None:
        print(f"No BER: the file has {sent.numel()} sent bits, and {bits.numel()} were decoded")
    if (check and check.names_a_misfit) or (passed is not None and passed.all()):
        return
    if schedule and passed is not None and not passed.any() and sinr_db.max() > _LEAST_SINR_DB:
        warnings.warn(_NO_BLOCK + _NO_CARRIER * (schedule.carrier_hz is None), stacklevel=2)
    if (sinr_db < _LEAST_SINR_DB).all() and (passed is None or not passed.any()):
        warnings.warn(
            "no user shows above the noise; check the frame, and that a slot starts the capture",
            stacklevel=2,
        )
    elif remark := found.remark():
        warnings.warn(remark, stacklevel=2)
    elif check and check.lacks_pilots(float(sinr_db.max())):
        warnings.warn(
            "the slots hold a signal but hardly show the pilots, so their LLRs cannot be trusted; "
            "check the start and the pilots",
            stacklevel=2,
        )
