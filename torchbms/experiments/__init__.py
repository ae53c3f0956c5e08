"""Sweeps that score estimators on the same channels, and their figures."""

from torchbms.experiments.plots import plot_scores
from torchbms.experiments.runner import sweep
from torchbms.experiments.scores import Score, read_scores
from torchbms.experiments.study import Study

__all__ = ["Score", "Study", "plot_scores", "read_scores", "sweep"]
