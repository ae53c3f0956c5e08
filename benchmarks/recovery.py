"""What training κ and η alone gains: from bad starts, and from the paper's values."""

import argparse
import itertools

import torch
from common import decibels, draw, heading, row

import torchbms as tb

BUILDS = (tb.UnrolledBMSGraHTP, tb.UnrolledBMSGraSP)


@torch.no_grad()
def score(estimator: tb.Estimator, snr_db: float) -> float:
    _, channel, signs = draw(estimator.operator, 400, snr_db, seed=40_000)
    return float(tb.nmse_db(estimator.eval()(signs, snr_db).channel, channel))


def before_and_after(estimator: tb.Estimator, snr_db: float) -> list[float]:
    before = score(estimator, snr_db)
    optimizer = torch.optim.Adam(estimator.train().parameters(), 0.08)
    for step in range(120):
        _, channel, signs = draw(estimator.operator, 12, snr_db, seed=step)
        optimizer.zero_grad()
        tb.nmse(estimator(signs, snr_db).channel, channel).log().mean().backward()
        optimizer.step()
    return [before, score(estimator, snr_db)]


def bad(operator: tb.MIMOOperator) -> None:
    heading("Estimator", "start (κ, η)", "NMSE at the start", "trained", "best of the grid search")
    for build in BUILDS:
        grid = itertools.product((0.5, 0.75, 1.0, 1.25, 1.5), (0.3, 0.7, None))
        best = min(score(build(operator, 4, kappa=kappa, eta=eta), 10) for kappa, eta in grid)
        for kappa, eta in ((8.0, None), (0.05, 0.99)):
            scores = before_and_after(build(operator, 4, kappa=kappa, eta=eta), 10)
            row(build.__name__, f"{kappa:g}, {eta or 'rule'}", *decibels([*scores, best]))


def paper(operator: tb.MIMOOperator) -> None:
    levels = (-10, 0, 10, 20, 30)
    heading("Gain (dB) at an SNR of", *map(str, levels))
    for build in BUILDS:
        pairs = (before_and_after(build(operator, 4), snr_db) for snr_db in levels)
        row(build.__name__, *decibels(before - after for before, after in pairs))


if __name__ == "__main__":
    starts = {start.__name__: start for start in (bad, paper)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("start", choices=starts, nargs="?", default="bad")
    parser.add_argument("--antennas", type=int, default=32)
    options = parser.parse_args()
    starts[options.start](tb.FrontEnd(rx=options.antennas, tx=options.antennas).operator())
