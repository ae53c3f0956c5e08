"""What `start=` gains for GridlessBMS over a run of frames whose paths drift."""

import argparse
import time

import torch
from common import heading, row

import torchbms as tb
from torchbms.physics.simulation import gaussian, seeded

#: Per frame: beamwidths, and the correlation of a gain with the last.
DRIFTS = {"slow": (0.02, 0.995), "new gains": (0.05, 0.0), "new paths": (20.0, 0.0)}


def drifted(
    operator: tb.MIMOOperator, paths: tb.Paths, drift: str, generator: torch.Generator
) -> tb.Paths:
    beamwidths, kept = DRIFTS[drift]
    new = gaussian(paths.gain.shape, paths.gain, generator)
    sines = (
        sine + beamwidths * axis.beamwidth * torch.randn(sine.shape, generator=generator)
        for sine, axis in zip(paths[1:], operator.axes, strict=True)
    )
    return tb.Paths(kept * paths.gain + (1 - kept**2) ** 0.5 * new, *sines)


@torch.no_grad()
def followed(options: argparse.Namespace, drift: str, snr_db: float) -> list[str]:
    """Each frame starts at the estimate of the last, which started at the one before."""
    operator, generator = tb.FrontEnd().operator(), seeded(options.seed, drift)
    estimator, last = tb.GridlessBMS(operator), None
    paths = tb.random_paths(operator, options.num_paths, options.batch, generator=generator)
    totals = torch.zeros(2, 2)
    for _ in range(1 + options.frames):
        channel = operator.channel(paths := drifted(operator, paths, drift, generator))
        signs = tb.observe(operator, channel, snr_db, generator=generator)
        for total, start in zip(totals, (None, last), strict=True):
            began = time.perf_counter()
            found = estimator(signs, snr_db, start=start)
            seconds, error = time.perf_counter() - began, tb.nmse(found.channel, channel).mean()
            total += torch.tensor([seconds, error]) * (last is not None)
        last = found
    cold, warm = 10 * (totals[:, 1] / options.frames).log10()
    return [f"{cold:.2f}", f"{warm:.2f}", f"{totals[0, 0] / totals[1, 0]:.2f}×"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snr-db", type=float, nargs="+", default=[0, 10, 20, 30])
    parser.add_argument("--drifts", nargs="+", choices=DRIFTS, default=[*DRIFTS])
    parser.add_argument("--frames", type=int, default=12)
    parser.add_argument("--batch", type=int, default=256)
    parser.add_argument("--num-paths", type=int, default=4)
    parser.add_argument("--seed", type=int, default=2031)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    heading("Drift", "SNR (dB)", "NMSE (dB)", "with `start`", "Speed")
    for name in arguments.drifts:
        for level in arguments.snr_db:
            row(name, f"{level:g}", *followed(arguments, name, level))
