"""Channels and their estimates as maps of power over the two angles, with their paths."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from torchbms._tensors import power
from torchbms.experiments.plots import PATH_MARKER, save_figure
from torchbms.physics.geometry import Axis
from torchbms.physics.operator import AnyPaths, MIMOOperator

# One channel `[M, N]` between half-wavelength ULAs, and the paths to mark on it.
Panel = tuple[Tensor, AnyPaths | None]


def plot_angle_maps(
    operator: MIMOOperator, rows: Sequence[Mapping[str, Panel]], path: Path
) -> None:
    """Rows of titled panels, each row on the scale of its first. Of taps, the peak shows."""
    figure = Figure(figsize=(3 * len(rows[0]) + 1, 3.1 * len(rows) + 0.4), layout="constrained")
    grid = figure.subplots(len(rows), len(rows[0]), sharex=True, sharey=True, squeeze=False)
    for row, cells in zip(rows, grid, strict=True):
        maps = [power(operator.angle_map(channel)).cpu() for channel, _ in row.values()]
        maps = [size.view(len(size), *operator.tx_grid, -1).amax(2) for size in maps]
        for axes, (title, (_, paths)), size in zip(cells, row.items(), maps, strict=True):
            draw_map(axes, size / maps[0].max(), operator.axes)
            axes.set(aspect="equal", xticks=(-1, 0, 1), yticks=(-1, 0, 1))
            if paths is not None:
                places = operator.directions(paths)[paths.gain != 0].numpy(force=True)
                axes.plot(places[:, 1], places[:, 0], clip_on=False, **PATH_MARKER)
            axes.set_title(title, fontsize=10)
    figure.supxlabel("sin(angle of departure)", fontsize=10)
    figure.supylabel("sin(angle of arrival)", fontsize=10)
    marker = Line2D([], [], **PATH_MARKER)
    figure.legend([marker], ["sharp paths"], loc="outside lower right", frameon=False)
    figure.colorbar(grid[0, 0].images[0], ax=grid, label="Power (dB)", shrink=0.7)
    save_figure(figure, path.with_suffix(""), [path.suffix[1:]])


def draw_map(axes: Axes, size: Tensor, shown: Sequence[Axis], centred: bool = True) -> None:
    """Powers up to 1. The rows have zero in the middle, and the columns too if `centred`."""

    def edges(axis: Axis, centred: bool) -> tuple[float, float]:
        first = -(axis.cells // 2) if centred else 0
        return (first - 0.5) * axis.step, (first + axis.cells - 0.5) * axis.step

    level = 10 * torch.fft.fftshift(size, [0, 1] if centred else [0]).clamp(min=1e-12).log10()
    extent = (*edges(shown[1], centred), *edges(shown[0], True))
    axes.imshow(
        level.numpy(), "Greys", aspect="auto", vmin=-35, vmax=0, origin="lower", extent=extent
    )
    axes.set(xlim=extent[:2], ylim=extent[2:])
