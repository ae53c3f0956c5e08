"""Draw BLER and BER against SNR for receivers on the same simulated slots."""

import argparse
import os
from pathlib import Path

from torchbms._text import print_table
from torchbms.channels.models import MODELS
from torchbms.cli.options import add_device, add_polarizations, array_size, whole
from torchbms.cli.uplink_flags import add_uplink, uplink


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, help="folder for the results; run again to resume")
    add(
        "--receivers",
        nargs="+",
        default=["joint", "linear"],
        metavar="NAME",
        help="joint; turbo, with the decoder in its loop; separate, user by user; told, given the "
        "channel; linear, after NeuralBMS; or sionna. Add "
        ",KEY=VALUE for an option (default: joint linear)",
    )
    add(
        "--antenna-snr-db",
        type=float,
        nargs="+",
        default=[-8, -6, -4, -2],
        metavar="DB",
        help="SNRs per user and antenna (default -8 -6 -4 -2)",
    )
    add("--max-blocks", type=whole, default=1000, help="per point (default 1000)")
    add("--max-errors", type=whole, default=100, help="wrong blocks that end one (default 100)")
    add("--seed", type=whole, default=0, help="seed of all random draws (default 0)")
    add("--quiet", action="store_true", help="no progress bar")
    add_device(parser)
    group = parser.add_argument_group("the uplink")
    add_uplink(group)
    add = group.add_argument
    add("--rx", type=array_size, metavar="SIZE", help="antennas: 64, or 8x8 for a planar array")
    add_polarizations(group, one_end=True)
    add("--users", type=whole, help="1 to 8, with one antenna each")
    add("--bits", type=whole, help="ADC resolution, 1 (default) to 8, or 0 for no quantisation")
    add("--model", type=str.lower, choices=MODELS, metavar="NAME", help=", ".join(MODELS))
    add("--spread-db", type=float, help="the users' levels are within this much (default 3)")


def run(options: argparse.Namespace) -> None:
    from torchbms.experiments import link

    system = uplink(options)
    rates = link(
        options.receivers,
        system,
        options.antenna_snr_db,
        options.out,
        max_blocks=options.max_blocks,
        max_errors=options.max_errors,
        seed=options.seed,
        device=options.device,
        progress=not options.quiet,
    )
    if os.environ.get("RANK", "0") != "0":
        return
    field, labels = "bler" if system.coded else "ber", dict.fromkeys(r.receiver for r in rates)
    rows = {label: [getattr(r, field) for r in rates if r.receiver == label] for label in labels}
    print_table(
        f"{field.upper()} by SNR in dB", dict.fromkeys(options.antenna_snr_db), rows, "8.2g"
    )
    figures = "figures bler and ber" if system.coded else "figure ber"
    print(f"Wrote errors.csv and the {figures} to {options.out}")
