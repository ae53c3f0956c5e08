"""Write a capture of simulated channels, of your own, or of slots with data."""

import argparse
from pathlib import Path

import torch

from torchbms import _checks
from torchbms._batching import chunks, collect, take
from torchbms._tensors import energy
from torchbms.channels.models import PAPER, random_channels
from torchbms.channels.paper import random_paths
from torchbms.cli import simulate_slots
from torchbms.cli.options import add_simulation, simulation, whole
from torchbms.files.capture import Capture, write_capture
from torchbms.files.output import ARRAY_SUFFIXES, check_output
from torchbms.physics.simulation import USUAL_ENERGY, USUAL_PATHS, observe, seeded


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, help="the capture, .npz or .mat")
    parser.add_argument(
        "--num-channels", type=whole, help="how many (default 100, or all in the file)"
    )
    add_simulation(parser)
    simulate_slots.add_arguments(parser)


@torch.no_grad()
def run(options: argparse.Namespace) -> None:
    check_output(options.out, ARRAY_SUFFIXES, [options.channels])
    if simulate_slots.wanted(options):
        simulate_slots.run(options)
        return
    if (options.model != PAPER or options.channels) and options.num_paths is not None:
        raise ValueError("--num-paths does not apply to a --model or to --channels")
    snr_db = 10.0 if options.snr_db is None else options.snr_db
    num_paths = USUAL_PATHS if options.num_paths is None else options.num_paths
    front_end, file, stored = simulation(options)
    operator, generator = front_end.operator(), seeded(options.seed, "simulate")
    num_rx, columns = max(operator.num_rx, operator.num_chains), operator.num_columns
    length = operator.length
    channel = None if file is None else file.matrices(operator, stored=stored)
    available = None if channel is None else len(channel)
    count = (available or 100) if options.num_channels is None else options.num_channels
    _checks.count("--num-channels", count, available)
    _checks.fits_in_memory("the capture", (count, num_rx, max(columns, length)), 8)
    # Drawing and saving each hold a copy of one array for a while.
    size = 8 * count * num_rx * (columns + length + max(columns, length))
    _checks.enough_memory(
        f"a capture of {count} channels", size, "write several files, with other seeds"
    )
    check_output(options.out, ARRAY_SUFFIXES, array_bytes=8 * count * num_rx * max(columns, length))
    if options.model != PAPER:
        mean_energy = USUAL_ENERGY
        channel = random_channels(
            operator, count, model=options.model, spread_db=options.spread_db, generator=generator
        )
    elif channel is None:
        mean_energy = _checks.count("--num-paths", num_paths, _checks.MAX_PATHS)
        paths = random_paths(operator, num_paths, count, generator=generator)
        pieces = chunks(count, 16 * paths.gain.shape[1] * (num_rx + columns), paths.gain)
        channel = collect(lambda piece: operator.channel(take(paths, piece)), pieces, count)
    elif file is not None:
        channel, mean_energy = channel[:count], energy(channel[:count]).mean().item()
        print(
            f"Read {available} channels of {operator.num_rx}x{operator.num_tx}; "
            f"--normalize {file.normalize} gives a mean |H|^2 of {mean_energy:.3g}"
        )
    adc = front_end.adc(snr_db, mean_energy)
    signs = channel.new_empty(count, *operator.sample_shape)
    for piece in (slice(start, start + 64) for start in range(0, count, 64)):
        signs[piece] = observe(operator, channel[piece], snr_db, adc=adc, generator=generator)
    levels = torch.full((count,), snr_db, dtype=torch.float64)
    write_capture(
        options.out,
        Capture(signs=signs, operator=operator, adc=adc, snr_db=levels, channel=channel),
    )
    print(f"Wrote {count} captures of {signs.shape[1]}x{length} at {snr_db:g} dB to {options.out}")
