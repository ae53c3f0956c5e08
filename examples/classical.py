"""Classical estimation on the best available device."""

import argparse

import torch

import torchbms as tb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--antennas", type=int, default=64)
size = parser.parse_args().antennas

device = "cuda" if torch.cuda.is_available() else "cpu"
generator = torch.Generator().manual_seed(0)
pilots = tb.zadoff_chu_pilots(num_tx=size, length=size * 5 // 4)
operator = tb.MIMOOperator(pilots, num_rx=size).to(device)

paths = tb.random_paths(operator, num_paths=4, batch=100, generator=generator)
channel = operator.channel(paths)
signs = tb.observe(operator, channel, snr_db=10.0, generator=generator)

for estimator in (tb.GraSP(operator, 4), tb.BMSGraSP(operator, 4), tb.GridlessBMS(operator)):
    estimate = estimator.to(device)(signs, snr_db=10.0)
    print(f"{type(estimator).__name__}: {tb.nmse_db(estimate.channel, channel):.1f} dB")
print(f"Bound: {10 * tb.cramer_rao_bound(operator, paths, 10.0).mean().log10():.1f} dB")
