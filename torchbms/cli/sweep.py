"""Score estimators on the same channels, and write a CSV and figures."""

import argparse
import math
import os
from pathlib import Path

from torchbms._text import print_table
from torchbms.cli.options import add_device, add_options, add_simulation, simulation, whole
from torchbms.methods import METHODS

_DEFAULT_METHODS = ("neural", "gridless", "bmsgrasp", "bmsgrahtp")
# Each method is on the grid that the paper gives it.
_PAPER_METHODS = (
    *("neural", "gridless", "bmsgrasp", "bmsgrahtp", "bggamp@64"),
    *("unrolled-bmsgrasp", "grasp@64", "grahtp@64", "fista", "lmmse"),
    *("unrolled-bmsgrahtp", "gridless-trained"),
)
_PRESETS = {
    "paper": (_PAPER_METHODS, range(-10, 31, 5), 500),
    "paper-quick": (_PAPER_METHODS, range(-10, 31, 20), 20),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, help="folder for the results; run again to resume")
    add("--preset", choices=_PRESETS, help="the paper's Figures 1 and 2; other flags override it")
    add(
        "--methods",
        nargs="+",
        metavar="METHOD",
        help=f"{', '.join(METHODS)}, a checkpoint's path or module:factory; "
        "add @CELLS for a grid, and ,KEY=VALUE for an option of its own",
    )
    add(
        "--axis",
        choices=("snr-db", "pilot-length", "num-paths", "grid", "num-taps"),
        default="snr-db",
        help="what varies (default snr-db)",
    )
    add("--values", type=float, nargs="+", help="its values (default -10 0 10 20 30 for the SNR)")
    add("--num-channels", type=whole, help="channels per point (default 200)")
    add("--grid", type=whole, help="cells per array axis (default four cells per antenna)")
    add("--quiet", action="store_true", help="no progress bar")
    add_options(parser)
    add_device(parser)
    add_simulation(parser)


def run(options: argparse.Namespace) -> None:
    from torchbms.experiments import Study, sweep

    methods, values, count = _PRESETS.get(
        options.preset, (_DEFAULT_METHODS, range(-10, 31, 10), 200)
    )
    swept = getattr(options, options.axis.replace("-", "_"))
    if swept is not None:
        if options.values is not None:
            raise ValueError(f"--{options.axis} is the axis, so give it or --values, not both")
        options.values = [swept]
    if options.axis != "snr-db" and options.values is None:
        raise ValueError(f"--axis {options.axis} needs --values")
    if options.axis == "num-taps":  # the file is sized, and the flags are checked, at the largest
        options.num_taps = int(max(options.values))
    front_end, file, _ = simulation(options)
    study = Study(
        axis=options.axis.replace("-", "_"),
        values=options.values or values,
        front_end=front_end,
        snr_db=10.0 if options.snr_db is None else options.snr_db,
        num_paths=4 if options.num_paths is None else options.num_paths,
        num_channels=count if options.num_channels is None else options.num_channels,
        file=file,
        seed=options.seed,
        model=options.model,
        spread_db=options.spread_db,
    )
    scores = sweep(
        options.methods or methods,
        study,
        options.out,
        device=options.device,
        progress=not options.quiet,
        options=dict(options.option),
    )
    if os.environ.get("RANK", "0") != "0":
        return
    labels = dict.fromkeys(score.method for score in scores if not math.isnan(score.nmse_db))
    rows = {label: [s.nmse_db for s in scores if s.method == label] for label in labels}
    print_table(f"NMSE in dB by {options.axis}", study.values, rows)
    print(f"Wrote scores.csv and the figures nmse, rate and time to {options.out}")
