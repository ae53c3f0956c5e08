"""Flags that several commands share."""

import argparse
import dataclasses
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, get_args

import torch
from torch import Tensor

from torchbms import _checks, _text
from torchbms.channels.models import MODELS, PAPER, check_source
from torchbms.files.channels import ChannelFile
from torchbms.files.output import check_output
from torchbms.files.responses import Domain
from torchbms.physics.front_end import FrontEnd
from torchbms.physics.operator import AnyPaths
from torchbms.physics.pilots import PILOT_KINDS


def _typed(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """For argparse, which would replace the message of a `ValueError` with its own."""

    def parsed(text: str) -> Any:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parsed


def _whole(text: str) -> int:
    if not isinstance(value := _text.number(text), int):
        raise ValueError(f"'{text}' is not a whole number")
    return value


array_size, whole = _typed(_text.array_size), _typed(_whole)


def device(text: str) -> torch.device:
    """A device that exists here."""
    try:
        place = _checks.device(torch.device(text))
        return torch.ones(1, device=place).add(1).device if text != "cuda" else _any_cuda()
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    except (RuntimeError, AssertionError, ImportError):
        raise argparse.ArgumentTypeError(f"'{text}' is not available in this PyTorch") from None


def _any_cuda() -> torch.device:
    torch.cuda.init()
    return torch.device("cuda")


def add_device(parser: argparse.ArgumentParser) -> None:
    """--device."""
    parser.add_argument(
        "--device", type=device, default="cpu", help="cpu (default), cuda or cuda:N"
    )


def add_options(parser: argparse.ArgumentParser) -> None:
    """--option."""
    parser.add_argument(
        "--option",
        type=_typed(_text.option),
        nargs="+",
        action="extend",
        default=[],
        metavar="KEY=VALUE",
        help="arguments of the estimator's constructor, such as num_layers=4",
    )


def add_polarizations(group: Any, one_end: bool = False) -> None:
    """--polarizations."""
    group.add_argument(
        "--polarizations",
        type=whole,
        nargs=None if one_end else "+",
        metavar="P",
        help="2 doubles the elements of the array, first polarisation first"
        if one_end
        else "2 doubles the elements of both arrays; '2 1' only those of the receiver",
    )


def add_hardware(parser: argparse.ArgumentParser) -> Any:
    """Flags for the arrays and the ADC; returns their group."""
    group = parser.add_argument_group("arrays, pilots and ADC")
    add = group.add_argument
    add(
        "--rx",
        type=array_size,
        metavar="SIZE",
        help="receive antennas: 64, or 8x8 for a planar array",
    )
    add("--tx", type=array_size, metavar="SIZE", help="transmit antennas, likewise")
    add("--users", type=whole, metavar="K", help="separate single-antenna users, in place of --tx")
    add("--spacing", type=float, help="element spacing in wavelengths (default 0.5)")
    add("--min-range", type=float, help="sources may be this near to the receiver, in wavelengths")
    add_polarizations(group)
    add("--num-taps", type=whole, metavar="D", help="taps of a wideband channel (default 1)")
    add("--rolloff", type=float, help="of the raised-cosine pulse of the taps (default 0, a sinc)")
    add("--symbol-length", type=whole, help="samples per OFDM symbol, if the pilots are several")
    add("--guard", type=whole, help="empty subcarriers at each edge of --pilots ofdm")
    add("--bits", type=whole, help="ADC resolution, 1 (default) to 8, or 0 for no quantisation")
    add("--edges", type=float, nargs="+", help="ADC cell edges in noise units, in place of --bits")
    add(
        "--input-power",
        type=float,
        help="input power in noise units that the ADC is set for; estimate finds that of codes",
    )
    return group


def add_simulation(parser: argparse.ArgumentParser, snr_db: Sequence[float] | None = None) -> None:
    """Flags for a simulated front end and for a file of channels; `snr_db` takes several."""
    add = add_hardware(parser).add_argument
    add("--pilots", type=str.lower, choices=PILOT_KINDS, help="kind of pilots (default zadoff-chu)")
    add("--pilot-length", type=whole, help="T (default 5/4 of transmit antennas times taps)")
    add("--beams", type=whole, metavar="R", help="receive through so many random analogue beams")
    add("--dither", type=float, help="RMS of known one-bit thresholds over the RMS input")
    add("--calibration-error", type=float, help="RMS deviation of the known element gains from 1")
    add = parser.add_argument_group("channels (simulated 64x64 by default)").add_argument
    add("--num-paths", type=whole, help="L (default 4)")
    add(
        "--model",
        type=str.lower,
        choices=(PAPER, *MODELS),
        default=PAPER,
        metavar="NAME",
        help=f"{PAPER} (L paths, the default), {', '.join(MODELS)}; cdl, umi and uma need Sionna",
    )
    add("--spread-db", type=float, help="standard deviation of |H|^2 of a --model (default 3)")
    if snr_db is None:
        add("--snr-db", type=float, help="SNR (default 10)")
    else:
        add("--snr-db", type=float, nargs="+", default=snr_db, help="SNRs (default -10 to 30)")
    add("--seed", type=whole, default=0, help="seed of all random draws (default 0)")
    add("--channels", metavar="FILE", help="your channels: matrices, taps, subcarriers or paths")
    add("--channel-key", metavar="NAME", help="variable with the matrices")
    add("--batch-axis", choices=("first", "last"), help="the axis that counts channels")
    add("--iq-axis", type=whole, metavar="AXIS", help="the axis of I and Q in a real array, from 0")
    add("--carrier-hz", type=float, help="of a qdOutput.json (default: the scenario's, or 60e9)")
    add("--bandwidth", type=float, metavar="HZ", help="turns the delays of paths into taps")
    add(
        "--domain",
        type=str.lower,
        choices=get_args(Domain),
        help="last axis of wideband channels: taps (default), or subcarriers from 0 or centered",
    )
    add(
        "--axes",
        type=str.lower,
        metavar="LETTERS",
        help="one per axis, as in kmnd: k channels, m receive, n transmit, d taps, subcarriers or "
        "paths, s symbols",
    )
    add("--angle-unit", choices=("sin", "deg", "rad"), help="unit of variables named aoa and aod")
    add(
        "--normalize",
        choices=("each", "mean", "none"),
        help="scale each channel (default), or the mean, to |H|^2 = 4",
    )


def front_end(options: argparse.Namespace, usual: FrontEnd | None = None) -> FrontEnd:
    """The front end that the flags describe; the rest is as in `usual`."""
    values = {
        field.name: getattr(options, field.name, None) for field in dataclasses.fields(FrontEnd)
    }
    if options.users is not None and options.tx is not None:
        raise ValueError("--tx and --users both set the transmit side; give one")
    values["edges"] = options.edges and tuple(options.edges)
    values["polarizations"] = one_or_several(options.polarizations)
    given: dict[str, Any] = {name: value for name, value in values.items() if value is not None}
    if (
        options.input_power is not None
        and (options.bits or 1) == 1
        and not (values["dither"] or options.edges)
    ):
        raise ValueError("--input-power needs --bits above 1, or --dither")
    if "tx" in given or "users" in given:
        given = {"tx": FrontEnd.tx, "users": None} | given
    return dataclasses.replace(usual or FrontEnd(), **given)


def one_or_several(values: int | Sequence[int] | None) -> int | tuple[int, ...] | None:
    """What a flag with one or more values means."""
    if not isinstance(values, Sequence):
        return values
    return values[0] if len(values) == 1 else tuple(values)


def simulation(
    options: argparse.Namespace, usual: FrontEnd | None = None
) -> tuple[FrontEnd, ChannelFile | None, Tensor | AnyPaths | None]:
    """The front end, sized to the file's matrices unless flags say otherwise, and the file."""
    described = front_end(options, usual)
    check_source(options.model, options.spread_db, options.channels)
    reading = {
        field.name: getattr(options, "channel_key" if field.name == "key" else field.name)
        for field in dataclasses.fields(ChannelFile)[1:]
    }
    reading = {name: value for name, value in reading.items() if value is not None}
    if options.channels is None:
        for name in reading:
            flag = "channel-key" if name == "key" else name.replace("_", "-")
            raise ValueError(f"--{flag} needs --channels FILE")
        return described, None, None
    file = ChannelFile(options.channels, **reading)
    of_rx, of_tx = described.polarizations_by_end()
    usual_size, flagged = (
        (_antennas(given.rx, of_rx), _antennas(given.users or given.tx, of_tx))
        for given in (described, options)
    )
    stored = file.read(
        flagged if usual is None else usual_size, described.num_taps, described.rolloff
    )
    if isinstance(stored, Tensor):
        if not flagged[0] and stored.shape[1] != usual_size[0]:
            described = dataclasses.replace(described, rx=stored.shape[1] // of_rx)
        if not flagged[1] and stored.shape[2] != usual_size[1]:
            positions = max(1, stored.shape[2] // of_tx)
            described = dataclasses.replace(described, tx=positions, users=None)
    return described, file, stored


def _antennas(size: int | tuple[int, int] | None, polarizations: int) -> int | None:
    return size and polarizations * (math.prod(size) if isinstance(size, tuple) else size)


def add_plot(parser: argparse.ArgumentParser, what: str) -> None:
    """--plot, with an optional file."""
    text = f"draw {what} (default OUT.png)"
    parser.add_argument("--plot", nargs="?", type=Path, const=True, metavar="FILE", help=text)


def plot_path(options: argparse.Namespace, inputs: Sequence[Any]) -> Path | None:
    """The file of --plot, if it was asked for and can be written."""
    figure = options.out.with_suffix(".png") if options.plot is True else options.plot
    if figure is not None:
        check_output(figure, (".png", ".pdf", ".svg"), inputs)
    return figure
