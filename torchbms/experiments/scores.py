"""The rows of a sweep's table: means with 95% confidence intervals, and their CSV file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import stdtrit

from torchbms.experiments.tables import read_table, write_table

SWEEP_VERSION = 2
BOUND, PERFECT = "Cramér-Rao bound", "Perfect CSI"


@dataclass(frozen=True, kw_only=True)
class Score:
    """One method at one point. A figure that does not apply is NaN.

    Attributes:
        method: Its label.
        axis: What the sweep varies.
        value: The value of that at this point.
        channels: How many were scored.
        nmse_db: 10 log10 of the mean NMSE, with its interval in `nmse_db_low` and `nmse_db_high`.
        rate: Mean rate bound in bit/s/Hz at the pilots' total power, likewise with its interval.
        converged: The share of samples flagged as converged.
        ms_per_channel: Wall time in batches of 50.
        setting: The rest of the study, as JSON; empty in a table of version 1.
    """

    method: str
    axis: str
    value: float
    channels: int
    nmse_db: float
    nmse_db_low: float
    nmse_db_high: float
    rate: float
    rate_low: float
    rate_high: float
    converged: float
    ms_per_channel: float
    setting: str = ""


def summarize(method: str, axis: str, value: float, samples: np.ndarray, setting: str) -> Score:
    """Reduce per-channel rows of (NMSE, rate, converged, seconds)."""
    count = len(samples)
    nmse, rate, converged, seconds = samples.mean(0).tolist()
    spread = (
        samples.std(0, ddof=1) * stdtrit(count - 1, 0.975) / math.sqrt(count)
        if count > 1
        else [math.nan] * 2
    )
    nmse_db = -math.inf if nmse == 0 else 10 * math.log10(nmse)
    # The interval is built on the log scale, where it cannot reach below zero error.
    nmse_spread = float(10 / math.log(10) * spread[0] / nmse) if nmse else 0.0
    return Score(
        method=method,
        axis=axis,
        value=float(value),
        channels=count,
        nmse_db=nmse_db,
        nmse_db_low=nmse_db - nmse_spread,
        nmse_db_high=nmse_db + nmse_spread,
        rate=rate,
        rate_low=rate - float(spread[1]),
        rate_high=rate + float(spread[1]),
        converged=converged,
        ms_per_channel=1e3 * seconds,
        setting=setting,
    )


def write_scores(path: Path, scores: Sequence[Score]) -> None:
    """Save as CSV; a figure that does not apply is left empty."""
    write_table(path, scores, "sweep", SWEEP_VERSION)


def read_scores(path: str | Path) -> list[Score]:
    """Load the `scores.csv` of a sweep, to plot it again or beside another."""
    return read_table(path, Score, "sweep", SWEEP_VERSION)
