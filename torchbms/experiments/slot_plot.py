"""The slots of a recording with their SINR, and each user's equalised symbols."""

import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchbms.experiments.plots import save_figure
from torchbms.physics.frame import Frame

_COLUMNS, _MARGIN = 4, 1.5


def plot_slots(
    frame: Frame, starts: Tensor, total: int, sinr_db: Tensor, symbols: Tensor, path: Path
) -> None:
    """For K slots among `total` samples, their SINRs `[K, U]`, and some symbols `[U, n]`."""
    columns = min(_COLUMNS, frame.num_users)
    rows = math.ceil(frame.num_users / columns)
    figure = Figure(figsize=(max(7, 2.8 * columns), 2.6 + 2.8 * rows), layout="constrained")
    grid = figure.add_gridspec(1 + rows, columns, height_ratios=[0.8] + [1] * rows)
    times = figure.add_subplot(grid[0, :])
    spans = [(start, frame.length) for start in starts.tolist()]
    times.broken_barh(spans, (0, 1), transform=times.get_xaxis_transform(), fc="0.92", ec="0.75")
    times.set(xlim=(0, total), xlabel="Sample", ylabel="SINR (dB)")
    times.set_title(f"{len(starts)} slot{'s' * (len(starts) > 1)}", fontsize=10)
    for user, own in enumerate(torch.view_as_real(symbols)):
        points, own = torch.view_as_real(frame.points(user)), own[own.any(1)]
        limit = _MARGIN * float(points.abs().max())
        colour = f"C{user % 10}"
        times.plot((starts + frame.length / 2).numpy(), sinr_db[:, user].numpy(), ".", c=colour)
        axes = figure.add_subplot(grid[1 + user // columns, user % columns])
        axes.plot(*own.T.numpy(), ".", c=colour, markersize=2, alpha=0.4, rasterized=True)
        axes.plot(*points.T.numpy(), "k+", markersize=4)
        axes.set(xlim=(-limit, limit), ylim=(-limit, limit), aspect="equal", xlabel="I", ylabel="Q")
        axes.set_title(f"User {user}", fontsize=10)
    save_figure(figure, path.with_suffix(""), (path.suffix[1:].lower(),))
