"""PlugAndPlay with the true covariance of Gaussian channels, against dense linear estimators."""

import argparse
import math

import torch
from common import decibels, heading, row
from torch import Tensor

import torchbms as tb

SEED, SNRS = 80_000, (0.0, 10.0, 20.0, 30.0)


def cluster(size: int, centre: float, width: float) -> Tensor:
    """The covariance along a line of antennas, for a Gaussian spectrum over the sine."""
    lags = torch.arange(size).double()[:, None] - torch.arange(size)
    shape = torch.exp(1j * math.pi * centre * lags - (math.pi * width * lags) ** 2 / 2)
    return shape + 1e-4 * torch.eye(size)


def gaussian_site(
    operator: tb.MIMOOperator, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The covariance of two clusters, which is no Kronecker product, and channels that have it."""
    rows, columns = operator.num_rx, operator.num_columns
    first, second = (
        torch.kron(cluster(rows, aoa, 0.06), cluster(columns, aod, 0.1))
        for aoa, aod in ((0.3, -0.2), (-0.5, 0.6))
    )
    covariance = (first + second) * (2 / (rows * columns))
    white = torch.randn(count, rows * columns, dtype=torch.complex128, generator=generator)
    return covariance, (white @ torch.linalg.cholesky(covariance).mT).view(count, rows, columns)


def dense_lmmse(
    operator: tb.MIMOOperator, covariance: Tensor, samples: Tensor, snr_db: float, one_bit: bool
) -> Tensor:
    """For signs it is Bussgang's, by the arcsine law."""
    units = torch.eye(len(covariance)).cdouble().view(-1, operator.num_rx, operator.num_columns)
    sensing = 10 ** (snr_db / 20) * (units @ operator.spreading().matrix().cdouble()).flatten(1).mT
    cross = covariance @ sensing.mH
    output = sensing @ cross + torch.eye(len(sensing))
    if one_bit:
        scale = output.diagonal().real.rsqrt()
        correlation = torch.view_as_real(scale[:, None] * output * scale).clamp(-1, 1)
        output = 4 / math.pi * torch.view_as_complex(correlation.asin())
        cross = cross * scale * 2 / math.sqrt(math.pi)
    found = cross @ torch.linalg.solve(output, samples.flatten(1).cdouble().mT)
    return found.mT.reshape(len(samples), operator.num_rx, -1)


@torch.no_grad()
def compare(count: int) -> None:
    operator = tb.FrontEnd(rx=32, tx=16, pilots="random").operator()
    generator = torch.Generator().manual_seed(SEED)
    covariance, channel = gaussian_site(operator, count, generator)
    heading("NMSE (dB)", *(f"{snr_db:g} dB" for snr_db in SNRS))
    for label, adc in (("unquantised", tb.IdealADC()), ("one bit", tb.OneBitADC())):
        cases = [(tb.observe(operator, channel, s, adc=adc, generator=generator), s) for s in SNRS]
        ours = tb.PlugAndPlay(operator, covariance, adc=adc)
        dense = (dense_lmmse(operator, covariance, *case, label == "one bit") for case in cases)
        for name, estimates in (
            ("dense LMMSE" if label == "unquantised" else "dense Bussgang LMMSE", dense),
            ("`PlugAndPlay`", (ours(*case).channel for case in cases)),
        ):
            row(f"{label}, {name}", *decibels(tb.nmse_db(each, channel) for each in estimates))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=200)
    torch.set_num_threads(1)
    compare(parser.parse_args().channels)
