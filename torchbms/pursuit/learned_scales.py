"""A learned scale for each path on the grid.

At low SNR some of the L forced paths are noise, and should shrink. At high SNR the grid's misfit
acts as noise on saturated signs and shrinks all gains, which should grow again.
"""

import torch
from torch import Tensor, nn

from torchbms._tensors import power
from torchbms.solvers.iterates import Support
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.shipped import inputs_of

_NUM_FEATURES, _HIDDEN = 6, 24
_KEPT_AT_FIRST = 4.0  # as a logit


class PathScales(nn.Module):
    """A small network of the SNR, a path's power and the total power. It starts near 1."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        shape, generator = (_HIDDEN, _NUM_FEATURES + 1), torch.Generator().manual_seed(0)
        start = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
        self.hidden = nn.Parameter(start.to(like) / 2)
        self.output = nn.Parameter(like.new_zeros(_HIDDEN, 2))

    def saturation(self, posterior: Posterior, x: Support) -> Tensor:
        """The share of the ADC's information that is lost at x, `[B, 1]`."""
        sensing = posterior.sensing
        curvature = posterior.likelihood_of(x).curvature.mean((1, 2, 3))
        return 1 - curvature[:, None] * sensing.atom_energy.mean() / sensing.atom_information

    def forward(
        self, posterior: Posterior, x: Support, saturation: Tensor | None = None
    ) -> Support:
        """x with scaled gains; by default under its own saturation."""
        saturation = self.saturation(posterior, x) if saturation is None else saturation
        prior = posterior.prior_variance[:, None]
        unit = posterior.atom_curvature()[:, None] / 2
        size = power(x.gains)
        total = size.sum(1, keepdim=True)
        features: dict[str, Tensor | float] = {
            "path_snr": (unit * size).log1p().clamp(max=8) - 2.5,
            "total_snr": (unit * total).log1p() / 2 - 2.5,
            "prior_snr": (unit * prior).log().clamp(-3, 10) / 2 - 2,
            "total_over_prior": (total / prior + 1e-3).log().clamp(max=3),
            "evidence": (size * (1 + 1 / (unit * prior)) * unit / 6 - 2).tanh() * 2,
            "saturation": 3 * saturation - 1,
            "one": 1.0,
        }
        hidden = torch.tanh(inputs_of("scales", features) @ self.hidden.mT)
        kept, growth = (hidden @ self.output).unbind(-1)
        # An ADC that does not saturate loses no amplitude, so it gets no growth.
        scale = torch.sigmoid(kept + _KEPT_AT_FIRST) * torch.exp(saturation * growth / 4)
        return x._replace(gains=x.gains * scale)
