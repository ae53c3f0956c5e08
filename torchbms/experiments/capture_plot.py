"""One capture's angle map with the paths found, and how well each antenna fits."""

from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchbms._tensors import power
from torchbms.experiments.plots import PATH_MARKER, save_figure
from torchbms.physics.geometry import Axis
from torchbms.physics.operator import AnyPaths, MIMOOperator

_RANGE_DB = 30


def plot_capture(
    operator: MIMOOperator,
    signs: Tensor,
    paths: AnyPaths,
    fit: Tensor,
    masked: Tensor,
    title: str,
    path: Path,
) -> None:
    """For samples `[M, T]` with their paths, and the `fit` and mask `[M]` of the whole file."""
    figure = Figure(figsize=(10 + 5 * len(operator.delay_grid), 4.3), layout="constrained")
    *maps, antennas = figure.subplots(1, 2 + len(operator.delay_grid))
    size = power(operator.adjoint(signs)).view([axis.cells for axis in operator.axes])
    places = operator.directions(paths)[paths.gain != 0]
    # A planar array shows its last axis, with the peak over all others.
    row, column = operator.rx.num_axes - 1, operator.rx.num_axes + operator.tx.num_axes - 1
    departure = "sin(angle of departure)" if operator.axes[column].continuous else "User"
    for axes, across, label in zip(
        maps, (column, column + 1), (departure, "Delay (taps)"), strict=False
    ):
        peaks = size.movedim((row, across), (0, 1))[..., None].flatten(2).amax(2)
        centred = operator.axes[across].continuous and across == column
        _draw_map(axes, peaks, (operator.axes[row], operator.axes[across]), centred)
        axes.plot(*places[:, [across, row]].mT.numpy(), **PATH_MARKER, clip_on=False)
        axes.set(xlabel=label, ylabel="sin(angle of arrival)")
    maps[0].set_title(title, fontsize=10)
    figure.colorbar(maps[-1].images[0], label="Correlation with the pilots (dB)")
    numbers = torch.arange(len(fit))
    antennas.plot(numbers.numpy(), fit.numpy(), ".-", color="#0072B2", linewidth=0.8)
    if masked.any():
        antennas.plot(
            numbers[masked].numpy(),
            fit[masked].numpy(),
            "x",
            color="#D55E00",
            markersize=9,
            label="masked",
        )
        antennas.legend(frameon=False)
    antennas.set(
        xlabel="Receive antenna",
        ylabel="Correlation of samples and fit",
        ylim=(min(0, float(fit.min())) - 0.05, 1),
    )
    antennas.xaxis.get_major_locator().set_params(integer=True)
    antennas.set_title("All captures", fontsize=10)
    antennas.grid(color="0.9")
    save_figure(figure, path.with_suffix(""), [path.suffix[1:].lower()])


def _draw_map(axes: Axes, size: Tensor, shown: tuple[Axis, Axis], centred: bool) -> None:
    """The rows have zero in the middle, and the columns too if they are `centred`."""
    size = torch.fft.fftshift(size, [0, 1] if centred else [0])
    level = 10 * (size / size.max()).clamp(min=1e-12).log10()
    extent = (*_edges(shown[1], centred), *_edges(shown[0], True))
    axes.imshow(
        level.numpy(),
        origin="lower",
        extent=extent,
        aspect="auto",
        vmin=-_RANGE_DB,
        vmax=0,
        cmap="Greys",
    )
    axes.set(xlim=extent[:2], ylim=extent[2:])


def _edges(axis: Axis, centred: bool) -> tuple[float, float]:
    first = -(axis.cells // 2) if centred else 0
    return (first - 0.5) * axis.step, (first + axis.cells - 0.5) * axis.step
