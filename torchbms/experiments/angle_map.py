"""True against found paths, on the map of where the samples' energy comes from."""

from collections.abc import Mapping
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchbms._tensors import power
from torchbms.experiments.plots import save_figure
from torchbms.physics.operator import MIMOOperator, Paths


def plot_angle_map(
    operator: MIMOOperator, signs: Tensor, truth: Paths, found: Mapping[str, Paths], path: Path
) -> None:
    """One panel per titled estimate of a single capture between half-wavelength ULAs."""
    level = 10 * power(operator.adjoint(signs)).log10()
    level = torch.fft.fftshift(level - level.max()).cpu()
    figure = Figure(figsize=(3.6 * len(found) + 1, 4.1), layout="constrained")
    panels = figure.subplots(1, len(found), sharey=True, squeeze=False)[0]
    for axes, (title, paths) in zip(panels, found.items(), strict=True):
        image = axes.imshow(
            level, origin="lower", extent=(-1, 1, -1, 1), vmin=-30, vmax=0, cmap="Greys"
        )
        for shown, style in (
            (truth, {"s": 130, "facecolors": "none", "edgecolors": "#0072B2"}),
            (paths, {"s": 45, "marker": "x", "color": "#D55E00"}),
        ):
            used = shown.gain != 0
            axes.scatter(
                shown.sin_aod[used].cpu(), shown.sin_aoa[used].cpu(), clip_on=False, **style
            )
        axes.set(title=title, xlabel="sin(angle of departure)", xlim=(-1, 1), ylim=(-1, 1))
    panels[0].set_ylabel("sin(angle of arrival)")
    figure.legend(
        panels[0].collections,
        ["true paths", "found paths"],
        loc="outside lower center",
        ncols=2,
        frameon=False,
    )
    figure.colorbar(image, ax=panels, label="Correlation with the samples (dB)", shrink=0.8)
    save_figure(figure, path.with_suffix(""), [path.suffix[1:]])
