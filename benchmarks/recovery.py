"""Backpropagation from bad starts, against a grid search over κ and η; scored in eval mode."""

import argparse
import itertools

import torch
from common import decibels, draw, heading, row

import torchbms as tb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--antennas", type=int, default=32)
size, snr_db = parser.parse_args().antennas, 10.0
operator = tb.FrontEnd(rx=size, tx=size).operator()
_, held_out, held_out_signs = draw(operator, 400, snr_db, seed=40_000)


@torch.no_grad()
def score(estimator: tb.Estimator) -> float:
    return float(tb.nmse_db(estimator.eval()(held_out_signs, snr_db).channel, held_out))


heading("Estimator", "start (κ, η)", "NMSE at the start", "trained", "best of the grid search")
for build in (tb.UnrolledBMSGraHTP, tb.UnrolledBMSGraSP):
    grid = itertools.product((0.5, 0.75, 1.0, 1.25, 1.5), (0.3, 0.7, None))
    best = min(score(build(operator, 4, kappa=kappa, eta=eta)) for kappa, eta in grid)
    for kappa, eta in ((8.0, None), (0.05, 0.99)):
        estimator = build(operator, 4, kappa=kappa, eta=eta)
        start = score(estimator)
        optimizer = torch.optim.Adam(estimator.train().parameters(), 0.08)
        for step in range(120):
            _, channel, signs = draw(operator, 12, snr_db, seed=step)
            optimizer.zero_grad()
            tb.nmse(estimator(signs, snr_db).channel, channel).log().mean().backward()
            optimizer.step()
        row(
            build.__name__,
            f"{kappa:g}, {eta or 'rule'}",
            *decibels([start, score(estimator), best]),
        )
