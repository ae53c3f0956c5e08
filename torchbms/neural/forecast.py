"""The forecast of an estimate's squared error."""

import torch
from torch import Tensor, nn

from torchbms.neural.network import Mix

_START_LOGITS = (-1, -1, -3, -2, -0.5, 0, -4)  # of the weight of each part
_NUM_PARTS, _HIDDEN = len(_START_LOGITS), 48
_LEAST_SPREAD = 0.15


class Forecast(nn.Module):
    """Weighs what message passing says about the error, by a network of its own.

    Nothing that it reads gets a gradient from it, so it cannot bend the estimate to suit itself.
    """

    def __init__(self, num_summary: int) -> None:
        super().__init__()
        random = torch.Generator().manual_seed(1)
        self.layers = nn.Sequential(
            Mix(num_summary + _NUM_PARTS, _HIDDEN, random, 0.5),
            nn.SiLU(),
            Mix(_HIDDEN, _HIDDEN, random),
            nn.SiLU(),
            Mix(_HIDDEN, _NUM_PARTS + 1, random, 0.1),
        )

    def forward(self, parts: Tensor, energy: Tensor, summary: Tensor) -> tuple[Tensor, Tensor]:
        """The likeliest squared error, and the standard deviation of its log, each `[B]`.

        Args:
            parts: Energies that may be error, `[B, 7]`.
            energy: That of the estimate, `[B]`.
            summary: What the prior's network has seen, `[B, num_summary]`.
        """
        parts, energy, summary = parts.detach(), energy.detach(), summary.detach()
        shares = (parts / (parts.sum(1) + energy)[:, None] + 1e-6).log() / 3 + 1.5
        *logits, spread = self.layers(torch.cat([shares, summary.asinh()], 1).mT)
        logits = [logit + start for logit, start in zip(logits, _START_LOGITS, strict=True)]
        weights = (6 * torch.tanh(torch.stack(logits, 1) / 6)).exp()
        return torch.linalg.vecdot(parts, weights), _LEAST_SPREAD + 1.5 * spread.sigmoid()
