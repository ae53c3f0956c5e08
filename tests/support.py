"""Small systems of every kind, and dense matrices written independently of the library."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest
import torch

import torchbms as tb

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
SAMPLES = ROOT / "tests" / "samples"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference folder is absent")


def rng(seed=0):
    return torch.Generator().manual_seed(seed)


def randn(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex128, generator=rng(seed))


def ula(size=16, length=20, dtype=torch.complex64, **options):
    return tb.MIMOOperator(tb.zadoff_chu_pilots(size, length, dtype=dtype), size, **options)


def phases(num_tx, length):
    return tb.random_pilots(num_tx, length, generator=rng(1), dtype=torch.complex128)


SYSTEMS = {
    "ula": lambda: ula(6, 8, torch.complex128),
    "odd-grid": lambda: tb.MIMOOperator(phases(5, 9), 7, (17, 13)),
    "critical-grid": lambda: tb.MIMOOperator(phases(4, 9), 6, (6, 4)),
    "short-uneven-pilots": lambda: tb.MIMOOperator(
        randn(7, 5) * torch.arange(1, 8)[:, None] / 4, 6
    ),
    "one-transmitter": lambda: tb.MIMOOperator(phases(1, 9), 8),
    "planar": lambda: tb.MIMOOperator(phases(6, 10), rx_array=tb.UPA(3, 4), tx_array=tb.UPA(2, 3)),
    "spaced-calibrated": lambda: tb.MIMOOperator(
        phases(5, 9),
        grid=((5, 9), 15),
        rx_array=tb.UPA(2, 4, spacing=(0.7, 0.4), calibration=1 + randn(8, seed=2) / 4),
        tx_array=tb.ULA(5, spacing=0.4, calibration=1 + randn(5, seed=3) / 4),
    ),
    "polarized": lambda: tb.MIMOOperator(
        phases(6, 10),
        rx_array=tb.UPA(2, 2, polarizations=2, calibration=1 + randn(8, seed=2) / 4),
        tx_array=tb.ULA(3, polarizations=2),
    ),
    "chirps-with-taps": lambda: tb.MIMOOperator(
        tb.zadoff_chu_pilots(3, 21, num_taps=5, dtype=torch.complex128), 4, (8, 6), num_taps=5
    ),
    "symbols-with-taps": lambda: tb.MIMOOperator(
        phases(4, 38),
        grid=(6, (3, 4), 7),
        rx_array=tb.ULA(3),
        tx_array=tb.UPA(2, 2, calibration=1 + randn(4, seed=3) / 4),
        num_taps=3,
        rolloff=0.4,
        symbol_length=19,
    ),
}

ADCS = {
    "one-bit": lambda operator: tb.OneBitADC(),
    "dithered": lambda operator: tb.OneBitADC(
        thresholds=randn(operator.num_rx, operator.length, seed=4)
    ),
    "three-bit": lambda operator: tb.UniformADC(3, input_power=4.0),
    "edges": lambda operator: tb.FewBitADC([-1.0, -0.1, 0.2, 1.5]),
    "ideal": lambda operator: tb.IdealADC(),
}


def all_pairs(rows, columns, *others):
    """Each row with each column. The settings of the `others` take turns, so all meet both."""
    settings = [*itertools.product(*others)]
    assert len(settings) <= min(len(rows), len(columns))
    return [
        (row, column, *settings[(i + j) % len(settings)])
        for i, row in enumerate(rows)
        for j, column in enumerate(columns)
    ]


def draw(operator, count, snr_db, num_paths=2, seed=0, adc=None):
    """Paths, channels and samples."""
    generator = rng(seed)
    paths = tb.random_paths(operator, num_paths, count, generator=generator)
    channel = operator.channel(paths).detach()
    return (
        paths,
        channel,
        tb.observe(operator, channel, snr_db, adc=adc, generator=generator).detach(),
    )


def dense_dictionary(array, grid):
    """The steering matrix of a grid, from the definition."""
    grid = grid[-len(array.shape) :]
    elements = np.array(list(itertools.product(*map(range, array.shape))))
    cells = np.array(list(itertools.product(*map(range, grid)))) / np.array(grid)
    matrix = np.exp(-2j * np.pi * elements @ cells.T) / math.sqrt(len(elements))
    matrix = np.kron(np.eye(array.polarizations), matrix)
    if array.calibration is not None:
        matrix *= torch.view_as_complex(array.calibration).numpy(force=True)[:, None]
    return matrix


def pulse(times, rolloff=0.0):
    """The raised cosine in its textbook form, which has a pole at 1 / (2 rolloff)."""
    return np.sinc(times) * np.cos(np.pi * rolloff * times) / (1 - (2 * rolloff * times) ** 2)


def stacked_pilots(operator):
    """One row for each antenna and tap."""
    pilots, length = operator.pilots.numpy(force=True), operator.length
    symbols = pilots.reshape(len(pilots), -1, operator.symbol_length or length)
    rows = [np.roll(row, d, 1).ravel() for row in symbols for d in range(operator.num_taps)]
    return np.array(rows)


def dense_operator(operator):
    """The Kronecker matrix on row-major vectors."""
    rx, tx = (
        dense_dictionary(operator.rx, operator.rx_grid),
        dense_dictionary(operator.tx, operator.tx_grid),
    )
    for cells in operator.delay_grid:
        delays = np.arange(cells) * operator.num_taps / cells
        tx = np.kron(tx, pulse(np.arange(operator.num_taps)[:, None] - delays, operator.rolloff))
    return np.kron(rx, stacked_pilots(operator).T @ tx.conj())


def check_direction(function, point, seed=0, step=1e-6, rel=1e-4):
    """Compare autograd with a central difference along one random direction."""
    point = point.detach().clone().requires_grad_()
    direction = torch.randn(point.shape, dtype=point.dtype, generator=rng(seed))
    (gradient,) = torch.autograd.grad(function(point), point)
    with torch.no_grad():
        difference = (function(point + step * direction) - function(point - step * direction)) / (
            2 * step
        )
    expected, found = float(difference), float((gradient.conj() * direction).real.sum())
    assert abs(expected) > 1e-8, "the function is flat here"
    assert found == pytest.approx(expected, rel=rel), f"autograd {found}, difference {expected}"
