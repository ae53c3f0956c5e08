"""What the benchmarks share."""

import csv
import math
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import softplus

import torchbms as tb
from torchbms.physics.adc import ADC

RESULTS = Path("runs/results")
_STARTED: set[str] = set()


def draw(
    operator: tb.MIMOOperator,
    count: int,
    snr_db: float,
    seed: int,
    num_paths: int = 4,
    adc: ADC | None = None,
) -> tuple[tb.Paths, Tensor, Tensor]:
    """Paths, channels and samples."""
    generator = torch.Generator().manual_seed(seed)
    paths = tb.random_paths(operator, num_paths, count, generator=generator)
    channel = operator.channel(paths)
    return paths, channel, tb.observe(operator, channel, snr_db, adc=adc, generator=generator)


def information(llrs: Tensor, bits: Tensor) -> Tensor:
    """The bits per bit of each block, for a decoder that believes the LLRs."""
    return 1 - softplus(llrs * (1 - 2 * bits)).mean(-1) / math.log(2)


def best_times(
    jobs: Mapping[str, Callable[[], object]], rounds: int, device: str = "cpu"
) -> dict[str, float]:
    """The least time of each job in seconds. Jobs take turns, so a slow spell hits them all."""
    best = dict.fromkeys(jobs, float("inf"))
    for _ in range(rounds):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            if device != "cpu":
                torch.accelerator.synchronize()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def heading(*cells: object) -> None:
    """Start a Markdown table."""
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def row(*cells: object) -> None:
    """One line of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def record(table: str, **cells: object) -> None:
    """One line of `RESULTS/TABLE.csv`, from which figures.py draws. A run starts the file anew."""
    RESULTS.mkdir(parents=True, exist_ok=True)
    is_new = table not in _STARTED
    _STARTED.add(table)
    with (RESULTS / f"{table}.csv").open("w" if is_new else "a", encoding="utf-8") as file:
        values = [f"{x:.2f}" if isinstance(x, Tensor | float) else x for x in cells.values()]
        csv.writer(file, lineterminator="\n").writerows([[*cells]] * is_new + [values])


def decibels(values: Iterable[Tensor | float]) -> list[str]:
    """Figures in dB as table cells."""
    return [f"{float(value):.2f}".replace("-", "−") for value in values]
