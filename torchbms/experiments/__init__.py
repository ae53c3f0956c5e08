"""Sweeps that score estimators on the same channels, link studies of receivers, and figures."""

from torchbms.experiments.error_rates import ErrorRate, read_error_rates
from torchbms.experiments.link_study import link
from torchbms.experiments.plots import plot_scores
from torchbms.experiments.scores import Score, read_scores
from torchbms.experiments.study import Study
from torchbms.experiments.sweep_runner import sweep

__all__ = [
    "ErrorRate",
    "Score",
    "Study",
    "link",
    "plot_scores",
    "read_error_rates",
    "read_scores",
    "sweep",
]
