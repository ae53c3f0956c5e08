"""Learned soft gates: shrink each path by how doubtful it is, in place of a yes or no."""

import math

import torch
from torch import Tensor, nn

from torchbms._tensors import power
from torchbms.pursuit.chart import Rays
from torchbms.pursuit.detection import Evidence, Residual, propose
from torchbms.pursuit.fit import gated_ridge
from torchbms.pursuit.newton import factorize, solve
from torchbms.pursuit.posterior import Posterior
from torchbms.pursuit.relaxation import band_penalty
from torchbms.pursuit.selection import BandMaxima

CANDIDATES = 12
_NUM_LAYERS, _NUM_FEATURES, _HIDDEN = 2, 7, 16


class PathGates(nn.Module):
    """Weighs the paths found and the best peaks that missed the threshold.

    A path's log-odds of being real start from its evidence minus the threshold. A small network
    corrects them from the context, and a stronger path in its band lowers them. Each layer turns
    the odds into ridge penalties and takes a Newton step of length κ on the gains.
    """

    def __init__(self, eta: float, like: Tensor) -> None:
        super().__init__()
        self.log_kappa = nn.Parameter(like.new_zeros(_NUM_LAYERS))
        self.logit_eta = nn.Parameter(like.new_full((_NUM_LAYERS,), math.log(eta / (1 - eta))))
        # A fixed start, so that building an estimator draws nothing from the global generator.
        start = torch.randn(_HIDDEN, _NUM_FEATURES + 2, generator=torch.Generator().manual_seed(0))
        self.hidden = nn.Parameter(start[:, 1:].to(like) / 2)
        self.output = nn.Parameter(start[:, 0].to(like) / 50)

    @property
    def kappa(self) -> Tensor:
        """The step length of each layer."""
        return self.log_kappa.exp()

    @property
    def eta(self) -> Tensor:
        """The band threshold of each layer."""
        return self.logit_eta.sigmoid()

    def forward(
        self, posterior: Posterior, found: Rays, select: BandMaxima, threshold: Tensor
    ) -> Rays:
        """The slots of `found` and then the candidates, with shrunken gains."""
        residual = Residual.of(posterior, found)
        candidates, their_nats = propose(posterior, residual, select, CANDIDATES)
        nats = torch.cat([Evidence.of(posterior, found, residual).nats(), their_nats], 1)
        rays = found.joined(candidates._replace(gains=0 * candidates.gains))
        log_odds = self._log_odds(posterior, residual, nats, threshold)
        ahead = (nats[:, None] > nats[:, :, None]) & rays.used[:, None]
        for layer, (kappa, eta) in enumerate(zip(self.kappa, self.eta, strict=True)):
            residual = Residual.of(posterior, rays) if layer else residual
            gradient, curvature = residual.expansion(posterior, rays)
            own = curvature.diagonal(0, 1, 2).real
            coherence = (power(curvature / (own[:, None] * own[:, :, None]).sqrt()) + 1e-12).sqrt()
            # The penalty is bounded, so strong evidence keeps even a close neighbour.
            weights = torch.sigmoid(log_odds + _BAND_WEIGHT * band_penalty(coherence, ahead, eta))
            ridge = 2 * gated_ridge(posterior, weights, own)
            factor = factorize(curvature + torch.diag_embed(ridge))
            step = solve(factor, gradient - ridge * rays.gains)
            rays = rays._replace(gains=rays.gains + kappa * step * rays.used)
        return rays

    def _log_odds(
        self, posterior: Posterior, residual: Residual, nats: Tensor, threshold: Tensor
    ) -> Tensor:
        excess = nats - threshold
        real = torch.sigmoid(excess)
        expected = posterior.prior_variance * posterior.atom_curvature() / 2
        context = [
            real.sum(1).log1p(),  # how many paths there are
            (real * torch.sigmoid(3 - excess / threshold)).sum(1).log1p(),  # and how many are weak
            ((real * nats).sum(1) / threshold).log1p() / 2,
            (expected / threshold).log().clamp(-3, 6) / 2,
            (
                residual.weight
                * posterior.system.atom_energy.mean()
                / posterior.system.atom_information
            ).log(),
        ]
        features = [torch.tanh(excess / 4), (nats / threshold).log1p()]
        features += [value[:, None].expand_as(nats) for value in context]
        hidden = torch.tanh(torch.stack([*features, torch.ones_like(nats)], -1) @ self.hidden.mT)
        # Odds grow exponentially with the evidence up to the threshold, then as a power of it.
        base = torch.where(excess < 0, excess, 3 * (excess.clamp(min=0) / 3).log1p()) / 2
        return base + hidden @ self.output + 2 * (nats / threshold).log1p() - 1.5


_BAND_WEIGHT = 0.2
