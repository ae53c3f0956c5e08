"""One capture's angle map with the paths found, and how well each antenna fits."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchbms._tensors import power
from torchbms.experiments.angle_map import draw_map
from torchbms.experiments.plots import PATH_MARKER, save_figure
from torchbms.physics.operator import AnyPaths, MIMOOperator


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
        draw_map(axes, peaks / peaks.max(), (operator.axes[row], operator.axes[across]), centred)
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
        xlabel="Receive antenna" if operator.combiner is None else "Beam",
        ylabel="Correlation of samples and fit",
        ylim=(min(0, float(fit.min())) - 0.05, 1),
    )
    antennas.xaxis.get_major_locator().set_params(integer=True)
    antennas.set_title("All captures", fontsize=10)
    antennas.grid(color="0.9")
    save_figure(figure, path.with_suffix(""), [path.suffix[1:].lower()])
