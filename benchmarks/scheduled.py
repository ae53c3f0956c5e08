"""Scheduled uplinks: unlike users, strong neighbours, DFT-s-OFDM, PT-RS, and a full carrier."""

import argparse
import itertools
import resource
from functools import partial
from pathlib import Path

import torch
from common import best_times, heading, information, row
from matplotlib.figure import Figure
from torch import Tensor
from uplink import crossing

from torchbms.experiments import link
from torchbms.experiments.error_rates import draw_error_rates, write_error_rates
from torchbms.physics.simulation import seeded
from torchbms.receiver import Frame, Grant, JointReceiver, PUSCHReceiver, Uplink
from torchbms.receiver.uplink import SCENARIOS

SEED = 2028
POINTS = {"joint": (-8, -7, -6, -5, -4), "separate": (-8, -6, -4, -2, 0, 2)}


def bits_per_bit(uplink: Uplink, snr_db: float, count: int, alone: bool = False) -> Tensor:
    """Of each slot and user, `[count, U]`. With `alone`, the receiver knows only the first user."""
    frame, found = uplink.frame(), []
    known = Frame(**frame.arguments([0])) if alone else frame
    receiver = JointReceiver(known, uplink.array())
    for index in range(count):
        random = seeded(SEED, "slots", index)
        drawn = uplink.draw(1, random)
        llrs = receiver(uplink.observe(drawn, snr_db, random)).llrs[0]
        users = zip(llrs, drawn.coded[0], known.bit_counts, strict=False)
        found.append([float(information(own[:n], bits[:n])) for own, bits, n in users])
    return torch.tensor(found)


def gain(plain: Uplink, snr_db: float, count: int, **change: bool) -> str:
    """The mean information before and after a change, on the same channels."""
    both = (bits_per_bit(each, snr_db, count).mean() for each in (plain, plain.changed(**change)))
    return " → ".join(f"{value:.3f}" for value in both)


def bler(options: argparse.Namespace) -> None:
    heading("Receiver", "SNR of 10% BLER")
    blocks, table = 15 * options.count, []
    limits = {"max_blocks": blocks, "max_errors": blocks, "progress": False}
    for name, snrs in POINTS.items():
        rates = link([name], SCENARIOS["scheduled"], snrs, options.out / name, seed=SEED, **limits)
        row(rates[0].receiver, crossing(rates))
        table += rates
    write_error_rates(options.out / "scheduled.csv", table)
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    draw_error_rates(axes := figure.subplots(), table, "bler")
    axes.set(xlabel="SNR of a user at 0 dB, per antenna (dB)", ylabel="BLER of the six users")
    axes.legend(frameon=False)
    figure.savefig(options.out / "scheduled.png", dpi=130)


def neighbour(options: argparse.Namespace) -> None:
    heading("Channel", "Neighbour (dB)", "together", "its worst slot", "alone")
    for model, level_db in itertools.product(("umi", "cdl-d"), (10, 20)):
        grants = Grant(num_blocks=4), Grant(first_block=4, level_db=level_db)
        uplink = Uplink(
            rx=32, bits_per_symbol=4, resource_blocks=8, model=model, spread_db=0, grants=grants
        )
        both, alone = (bits_per_bit(uplink, 10.0, options.count, a)[:, 0] for a in (False, True))
        row(model, level_db, *(f"{x:.3f}" for x in (both.mean(), both.min(), alone.mean())))


def waveforms(options: argparse.Namespace) -> None:
    cases = (2, -10.0), (4, -3.0), (4, 15.0), (6, 15.0)
    heading("Users", "Channel", *(f"{2**bits}-QAM at {snr_db:g} dB" for bits, snr_db in cases))
    for users, model in itertools.product((1, 4), ("umi", "cdl-d")):
        cells = []
        for bits, snr_db in cases:
            plain = Uplink(rx=32, users=users, bits_per_symbol=bits, resource_blocks=6, model=model)
            cells.append(gain(plain, snr_db, options.count // 2, transform_precoding=True))
        row(users, model, *cells)


def ptrs(options: argparse.Namespace) -> None:
    steps = 0.0, 3.0, 6.0, 10.0, 15.0
    heading("Users", "SNR (dB)", *(f"{step:g}°" for step in steps))
    for name, mcs, snr_db in (("16-QAM", 14, -2.0), ("64-QAM", 20, 5.0)):
        cells = []
        for step in steps:
            plain = Uplink(rx=32, users=2, mcs=mcs, resource_blocks=12, phase_noise_deg=step)
            cells.append(gain(plain, snr_db, options.count // 2, ptrs=True))
        row(name, snr_db, *cells)


def size(options: argparse.Namespace) -> None:
    heading("Users", "Blocks in use", "Time over that of the first", "Peak memory", "CRCs passed")
    first = None
    for users in (1, 4, 16):
        grants = [Grant(first_block=17 * k, num_blocks=17 + (k == 15)) for k in range(users)]
        uplink, random = Uplink(resource_blocks=273, grants=tuple(grants)), seeded(SEED, "size")
        signs = uplink.observe(uplink.draw(1, random), 0.0, random)
        receiver = PUSCHReceiver(uplink.schedule(), 64)
        passed = receiver(signs)[1]
        seconds = best_times({"": partial(receiver, signs)}, 1)[""]
        first, peak = first or seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        blocks = sum(len(grant.blocks(273)) for grant in grants)
        row(users, blocks, f"{seconds / first:.1f}", f"{peak / 2**20:.1f} GiB", int(passed.sum()))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (bler, neighbour, waveforms, ptrs, size)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--count", type=int, default=20, help="more slots give finer figures")
    parser.add_argument("--out", type=Path, default=Path("runs/scheduled"), help="bler resumes")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with torch.no_grad():
        parts[arguments.part](arguments)
