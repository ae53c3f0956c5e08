"""Time and memory as the arrays and the batch grow. Each case runs in a fresh process (Linux)."""

import math
import multiprocessing
import re
import time
from pathlib import Path

import torch
from common import decibels, draw, heading, row

import torchbms as tb


def resident(field: str) -> float:
    """VmRSS (now) or VmHWM (the peak) in MB."""
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def measure(name: str, size: int, count: int) -> tuple[float, float, float, float]:
    """Seconds per channel, working memory, peak memory of the process, and NMSE."""
    torch.set_num_threads(1)
    operator = tb.FrontEnd(rx=size, tx=size).operator()
    estimator = tb.BMSGraSP(operator, 4) if name == "BMSGraSP" else tb.GridlessBMS(operator)
    _, channel, signs = draw(operator, min(count, 500), 10.0, seed=20_002)
    signs = signs.repeat(count // len(signs), 1, 1)
    estimator(signs[:1], 10.0)
    Path("/proc/self/clear_refs").write_text("5")  # start the peak again
    before, start = resident("VmRSS"), time.perf_counter()
    estimate = estimator(signs, 10.0).channel
    seconds, peak = time.perf_counter() - start, resident("VmHWM")
    error = float(tb.nmse_db(estimate[: len(channel)], channel))
    return seconds / count, peak - before - estimate.nbytes / 1e6, peak, error


def operations(size: int) -> float:
    """B log B for the B cells of the grid; the samples grow more slowly."""
    return (4 * size) ** 2 * math.log((4 * size) ** 2)


if __name__ == "__main__":
    heading(
        "Estimator",
        "antennas",
        "channels",
        "NMSE (dB)",
        "time per channel over the first row",
        "the same per operation",
        "working MB",
        "process MB",
    )
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in ("BMSGraSP", "GridlessBMS"):
            first = None
            for size, count in ((64, 1000), (64, 10_000), (128, 200), (256, 64)):
                seconds, working, peak, error = pool.apply(measure, (name, size, count))
                first = first or seconds
                per_operation = seconds / first * operations(64) / operations(size)
                row(
                    name,
                    f"{size}×{size}",
                    f"{count:,}",
                    *decibels([error]),
                    f"{seconds / first:.2f}×",
                    f"{per_operation:.2f}×",
                    f"{working:.0f}",
                    f"{peak:.0f}",
                )
