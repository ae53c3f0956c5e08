"""Estimate the channels in a capture."""

import argparse
import math
import sys
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms._batching import take
from torchbms._tensors import as_real, energy
from torchbms.cli.capture_flags import add_reading, corrected, read
from torchbms.cli.options import add_device, add_options, add_plot, plot_path, whole
from torchbms.cli.parallel_blocks import BLOCK, estimate_blocks
from torchbms.diagnostics.hardware.report import Report, report
from torchbms.diagnostics.hardware.trial import Captures
from torchbms.files.capture import Capture
from torchbms.files.output import ARRAY_SUFFIXES, check_output
from torchbms.files.results import write_result
from torchbms.gridless.gridless_bms import GridlessBMS
from torchbms.methods import METHODS, parse_method
from torchbms.metrics.accuracy import nmse
from torchbms.physics.simulation import USUAL_ENERGY
from torchbms.solvers.remarks import joined, no_misfit_warning
from torchbms.solvers.solution import Estimate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, help="the capture: .npz, .npy, .pt, .mat, HDF5 or SigMF")
    add("--out", type=Path, required=True, help="the estimates, .npz or .mat")
    add(
        "--method",
        default="neural",
        help=f"{', '.join(METHODS)}, or the path of a checkpoint (default neural)",
    )
    add("--num-paths", type=whole, help="L; neural and gridless find it if it is not given")
    add("--snr-db", type=_snr, help="the SNR in place of the file's, or 'unknown'")
    add("--grid", type=whole, help="cells per array axis (default four cells per antenna)")
    add(
        "--prior-variance",
        type=float,
        help="variance of a path's gain (default 1; neural and gridless cope without)",
    )
    add("--false-alarm-rate", type=float, help="of the paths of neural and gridless")
    add("--fft-size", type=whole, metavar="F", help="also write the response on F subcarriers")
    add("--subcarriers", type=whole, nargs="+", metavar="K", help="only on these, such as -26 1 26")
    add("--double", action="store_true", help="compute in float64")
    add("--quiet", action="store_true", help="no progress bar")
    add_options(parser)
    add_device(parser)
    add_plot(parser, "a capture's angle map and the fit per antenna")
    add("--plot-capture", type=whole, metavar="K", help="the capture to draw, from 0 (default 0)")
    add_reading(parser)


def run(options: argparse.Namespace) -> None:
    inputs = [options.file, options.pilot_source, options.method, options.calibration]
    inputs += [options.combiner, options.positions]
    check_output(options.out, ARRAY_SUFFIXES, inputs)
    figure = plot_path(options, inputs)
    if figure is None and options.plot_capture is not None:
        raise ValueError("--plot-capture needs --plot")
    frequencies, capture = _frequencies(options), read(options)
    shown = _checks.count(
        "--plot-capture", options.plot_capture or 0, len(capture.signs) - 1, least=0
    )
    count, num_rx = len(capture.signs), capture.operator.num_rx
    num_tx, num_taps = capture.operator.num_tx, capture.operator.num_taps
    shape = (count, num_rx, num_tx * max(num_taps, 0 if frequencies is None else len(frequencies)))
    item_bytes = 16 if options.double else 8
    _checks.fits_in_memory("the estimate", shape, item_bytes)
    check_output(options.out, ARRAY_SUFFIXES, array_bytes=math.prod(shape) * item_bytes)
    capture, check = corrected(capture, options)
    for note in capture.notes:
        print(f"note: {note}", file=sys.stderr)
    snr_db = capture.snr_db
    label, estimator = _build(options, capture, known_snr=snr_db is not None)
    print(f"{label} on {count} captures: {capture.operator.describe()}, {_described(snr_db)}")

    with no_misfit_warning():  # the whole file gets one verdict, not each block
        estimate = estimate_blocks(estimator, capture, options.device, not options.quiet)
    if not (check and check.names_a_misfit) and (remarks := estimate.remarks()):
        print(f"note: {joined(remarks)}", file=sys.stderr)
    errors = (
        None
        if capture.channel is None
        else _scored(estimate.channel, capture.channel, snr_db is not None)
    )
    operator = capture.operator.cpu()
    found = report(operator, capture.signs, snr_db, estimate)
    _print_report(found, estimate, snr_db is not None)
    write_result(
        options.out,
        operator,
        estimate,
        noise_units=snr_db is None,
        nmse=errors,
        check=check,
        with_taps=options.num_taps is not None,
        frequencies=frequencies,
    )
    print(f"{int(estimate.converged.sum())} of {count} converged. Wrote {options.out}")
    if figure is not None:
        from torchbms.experiments.capture_plot import plot_capture

        masked = (
            torch.zeros(operator.num_chains, dtype=torch.bool) if check is None else check.masked
        )
        paths = take(estimate.paths, slice(shown, shown + 1))
        title = f"Capture {shown} and its paths"
        plot_capture(
            operator, capture.signs[shown], paths, found.antenna_fit, masked, title, figure
        )
        print(f"Wrote {figure}")


def _print_report(found: Report, estimate: Estimate, known_snr: bool) -> None:
    paths, level = estimate.num_paths, 10 * found.antenna_snr.log10()
    if estimate.paths.gain.shape[1]:
        print(
            f"Paths found: {paths.float().mean():.1f} per capture, "
            f"from {paths.min()} to {paths.max()}"
        )
    print(f"Empty estimates: {int(found.empty.sum())} of {len(paths)}")
    if not found.empty.all():
        print(
            f"Implied |H|^2: {found.energy[~found.empty].mean():.3g}"
            + " in noise units" * (not known_snr)
        )
        mean = 10 * found.antenna_snr.mean().log10()
        print(
            f"Implied SNR per antenna: {mean:.1f} dB, from {level.min():.1f} to {level.max():.1f}"
        )
    if estimate.expected_nmse is not None:
        mean, worst = (
            10 * value.log10()
            for value in (estimate.expected_nmse.mean(), estimate.expected_nmse.max())
        )
        print(f"Expected NMSE: {mean:.1f} dB, and {worst:.1f} dB for the worst capture")
    if estimate.nmse_interval is not None:
        low, high = 10 * estimate.nmse_interval.median(0).values.log10()
        print(f"90% interval of a usual capture: {low:.1f} to {high:.1f} dB")
    if estimate.expected_user_nmse is not None:
        levels = 10 * estimate.expected_user_nmse.mean(0).log10()
        print(f"Expected NMSE of each user: {', '.join(f'{level:.1f}' for level in levels)} dB")


def _frequencies(options: argparse.Namespace) -> Tensor | None:
    """Of the subcarriers that were asked for, over the sampling rate."""
    if options.fft_size is None:
        if options.subcarriers:
            raise ValueError("--subcarriers needs --fft-size")
        return None
    size = _checks.count("--fft-size", options.fft_size, 2**16)
    numbers = [
        _checks.count("--subcarriers", k, size - 1, -size) for k in options.subcarriers or ()
    ]
    return torch.tensor(numbers or range(size), dtype=torch.float64) / size


def _snr(text: str) -> float | str:
    return text if text == "unknown" else float(text)


_snr.__name__ = "SNR"  # argparse names the function in its error


def _build(options: argparse.Namespace, capture: Capture, known_snr: bool) -> tuple[str, nn.Module]:
    method = parse_method(options.method)
    if options.grid is not None:
        method = method.on_grid(options.grid)
    if not method.finds_num_paths and not known_snr:
        raise ValueError(f"{method.label} needs the SNR; give --snr-db, or use --method neural")
    if (
        method.needs_num_paths
        and options.num_paths is None
        and "num_paths" not in dict(options.option)
    ):
        raise ValueError(f"{method.label} needs --num-paths")
    settings = {name: getattr(options, name) for name in ("prior_variance", "false_alarm_rate")}
    settings = {name: value for name, value in settings.items() if value is not None}
    for name, value in options.option:
        if name in settings or (name == "num_paths" and options.num_paths is not None):
            raise ValueError(
                f"--option {name} and --{name.replace('_', '-')} set the same; give one"
            )
        settings[name] = value
    build = partial(method.build, capture.operator, capture.adc, options.num_paths)
    if known_snr and "prior_variance" not in settings:
        count = settings.get("num_paths", options.num_paths)
        build = partial(build, mean_energy=_mean_energy(capture, count))
    estimator = build(**settings)
    # A file does not say how its channels are scaled, and only NeuralBMS overrules its prior.
    if isinstance(estimator, GridlessBMS) and "prior_variance" not in {*settings, *method.options}:
        estimator = build(**settings, prior_variance=None)
    return method.label, estimator.to(options.device)


def _mean_energy(capture: Capture, num_paths: int | None) -> float | None:
    """L paths have |H|² = L in the paper, and 4 in our other files. The samples say which."""
    if not isinstance(num_paths, int) or num_paths == USUAL_ENERGY or num_paths < 1:
        return None
    captures = Captures(capture.operator, capture.adc, capture.signs, capture.snr_db)
    shown = captures.implied_energy(middle := math.sqrt(USUAL_ENERGY * num_paths))
    towards_paths = math.log(shown / middle) / math.log(num_paths / middle)
    return num_paths if towards_paths > 0.1 else USUAL_ENERGY


def _described(snr_db: Tensor | None) -> str:
    if snr_db is None:
        return "SNR unknown, so the output is sqrt(SNR) H"
    low, high = snr_db.aminmax()
    return f"SNR {low:g} dB" if low == high else f"SNR {low:g} to {high:g} dB"


def _scored(estimate: Tensor, truth: Tensor, known_snr: bool) -> Tensor:
    """Print the NMSE, and return that of each channel."""
    pairs = list(zip(estimate.split(BLOCK), truth.split(BLOCK), strict=True))
    scale, remark = 1.0, ""
    if not known_snr:  # the truth is in other units, and one factor for the whole file converts
        overlap = sum(float((as_real(a).double() * as_real(b)).sum()) for a, b in pairs)
        scale = overlap / max(1e-300, sum(float(energy(a).sum()) for a, _ in pairs))
        remark = " after the best common scale"
    errors = torch.cat([nmse(a.cdouble() * scale, b.cdouble()) for a, b in pairs])
    defined = errors.isfinite()
    if not defined.all():
        remark += f" without {int((~defined).sum())} all-zero true channels"
    print(f"NMSE {10 * errors[defined].mean().log10():.2f} dB{remark}")
    return errors
