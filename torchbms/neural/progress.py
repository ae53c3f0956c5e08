"""The forecast of how far further layers would move an estimate.

It reads only physical quantities, so the one shipped forecast serves any weights of the layers.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbms._tensors import energy, power
from torchbms.neural.layers import LayerState
from torchbms.neural.network import NUM_CONTEXT, Mix
from torchbms.solvers.shipped import inputs_of

NUM_INPUTS, _HIDDEN = NUM_CONTEXT + 15, 48
LARGE = 4096  # entries of H; the context tells no larger ones apart


class Outlook(NamedTuple):
    """Squared distances between estimates, over the expected squared error; each `[B]`.

    Attributes:
        full: From this one to that after a full layer.
        beyond_draft: From that after a draft layer to that after a full one.
        head_start: From that after a full layer to that after a draft and a full one.
    """

    full: Tensor
    beyond_draft: Tensor
    head_start: Tensor


class Progress(nn.Module):
    """Gives the typical `Outlook` of samples like these."""

    def __init__(self) -> None:
        super().__init__()
        random = torch.Generator().manual_seed(2)
        self.layers = nn.Sequential(
            Mix(NUM_INPUTS, _HIDDEN, random),
            nn.SiLU(),
            Mix(_HIDDEN, _HIDDEN, random),
            nn.SiLU(),
            Mix(_HIDDEN, len(Outlook._fields), random, 0.1),
        )

    def forward(self, inputs: Tensor) -> Outlook:
        """For `[B, NUM_INPUTS]` from `progress_inputs`."""
        return Outlook(*(self.layers(inputs.mT) - 2).clamp(max=10).exp())


def progress_inputs(before: LayerState, after: LayerState, orthogonal: Tensor) -> Tensor:
    """What one layer has seen and done."""
    size, kept = energy(after.channel), after.shrinkage
    of_paths = power(after.rays.gains * kept)
    ratios = {
        "change": after.change,
        "last_change": before.change,
        "diffuse_energy": after.diffuse_energy,
        "nmse": after.error / (after.error + size),
        "cavity_ratio": after.cavity.variance / before.cavity.variance,
        "amplitude_error": after.gain_variance * size / after.error,
        "weakest_path": torch.where(kept > 0.5, of_paths, size[:, None]).amin(1) / after.error,
    }
    others: dict[str, Tensor | float] = {
        "saturation": 2 * after.saturation - 1,
        "layers": after.iterations.to(size).log(),
        "num_paths": kept.sum(1).log1p() - 1,
        "new_paths": (kept.sum(1) - before.shrinkage.sum(1)).asinh(),
        "slots_used": after.rays.used.to(size).mean(1),
        "is_draft": after.is_draft,
        "orthogonal": orthogonal,
        "entries": math.log(min(max(after.channel[0].numel() / LARGE, 1), 16)),
    }
    logs = (inputs_of("progress ratios", ratios) + 1e-4).log().clamp(max=8) / 3
    return torch.cat([after.context, logs, inputs_of("progress", others)], 1)
