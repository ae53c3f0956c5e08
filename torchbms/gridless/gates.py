"""Soft gates: shrink each path by its odds of being noise, in place of a yes or no."""

import math

import torch
from torch import Tensor, nn

from torchbms._linalg import factorize, solve
from torchbms._tensors import power, untracked
from torchbms.gridless.detection import PathEvidence, Residual, prices, propose
from torchbms.pursuit.relaxation import band_penalty
from torchbms.pursuit.selection import BandMaxima
from torchbms.pursuit.support_fit import gated_ridge
from torchbms.solvers.iterates import Rays
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.shipped import inputs_of

CANDIDATES = 12
_NUM_LAYERS, _NUM_FEATURES, _HIDDEN = 2, 9, 16
_START_ETA = 0.7
# Bounds the band penalty at a few nats, so that strong evidence keeps even a close neighbour.
_BAND_WEIGHT = 0.2


def shrink_marginal(
    posterior: Posterior, rays: Rays, residual: Residual, threshold: Tensor
) -> Rays:
    """Shrink a path at the threshold to 0.6, as it may be noise; a few nats above, by nothing."""
    own = residual.lone_curvature(posterior, rays)
    unbiased = rays.gains * (1 + 2 / (posterior.prior_variance[:, None] * own))
    price = prices(posterior, rays, rays, threshold)
    excess = (power(unbiased) * own / 2 - price).clamp(0, 60)
    return rays._replace(gains=rays.gains * (1 - 0.4 * torch.exp(-excess / 2)))


class PathGates(nn.Module):
    """Weighs the paths found and the best peaks that missed the threshold.

    A path's log-odds of being real start from its evidence minus the threshold. A small network
    corrects them from the context, and a stronger path in its band lowers them. Each layer turns
    the odds into ridge penalties and takes a Newton step of length κ on the gains.
    """

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.log_kappa = nn.Parameter(like.new_zeros(_NUM_LAYERS))
        self.logit_eta = nn.Parameter(
            like.new_full((_NUM_LAYERS,), math.log(_START_ETA / (1 - _START_ETA)))
        )
        # A fixed start, so that building an estimator draws nothing from the global generator.
        shape, generator = (_HIDDEN, _NUM_FEATURES + 2), torch.Generator().manual_seed(0)
        start = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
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
        self,
        posterior: Posterior,
        found: Rays,
        residual: Residual,
        errors: Tensor,
        select: BandMaxima,
        threshold: Tensor,
        count: int,
    ) -> tuple[Rays, Tensor]:
        """The slots of `found` and then `count` candidates, gated; and their standard errors."""
        rays, nats = found, PathEvidence.of(posterior, found, residual).nats()
        price = prices(posterior, found, found, threshold)
        if count:
            candidates, their_nats = propose(posterior, residual, select, count)
            rays = found.joined(candidates._replace(gains=0 * candidates.gains))
            nats = torch.cat([nats, their_nats], 1)
            price = torch.cat([price, prices(posterior, candidates, found, threshold)], 1)
            errors = torch.cat([errors, _lone_errors(posterior, candidates, their_nats)], 1)
        log_odds = self._log_odds(posterior, residual, rays, nats, nats - price, threshold)
        ahead = (nats[:, None] > nats[:, :, None]) & rays.used[:, None]
        for layer, (kappa, eta) in enumerate(zip(self.kappa, self.eta, strict=True)):
            residual = Residual.of(posterior, rays) if layer else residual
            gradient, curvature = residual.expansion(posterior, rays)
            own = curvature.diagonal(0, 1, 2).real
            coherence = (power(curvature / (own[:, None] * own[:, :, None]).sqrt()) + 1e-12).sqrt()
            weights = torch.sigmoid(log_odds + _BAND_WEIGHT * band_penalty(coherence, ahead, eta))
            ridge = 2 * gated_ridge(posterior, weights, own)
            factor = factorize(curvature + torch.diag_embed(ridge))
            step = solve(factor, gradient - ridge * rays.gains)
            rays = rays._replace(gains=rays.gains + kappa * step * rays.used)
        return rays, errors

    def _log_odds(
        self,
        posterior: Posterior,
        residual: Residual,
        rays: Rays,
        nats: Tensor,
        excess: Tensor,
        threshold: Tensor,
    ) -> Tensor:
        sensing = posterior.sensing
        real = torch.sigmoid(excess) * rays.used
        expected = posterior.prior_variance * posterior.atom_curvature() / 2
        weak = real * torch.sigmoid(3 - excess / threshold)
        usual = sensing.atom_information / sensing.atom_energy.mean()
        operator = sensing.operator
        parts = operator.parts(operator.wrap(rays.directions))
        # Angles that are uniform crowd their sines towards endfire.
        arrival, departure = (
            -(1.02 - own[..., -end.num_sines :].square().sum(-1).clamp(max=1)).log() / 2 - 0.3
            for own, end in zip(parts, (operator.rx, operator.tx), strict=False)
        )
        features: dict[str, Tensor | float] = {
            "excess": torch.tanh(excess / 4),
            "evidence": (nats / threshold).log1p(),
            "endfire_arrival": arrival,
            "endfire_departure": departure,
            "num_paths": real.sum(1, keepdim=True).log1p(),
            "num_weak": weak.sum(1, keepdim=True).log1p(),
            "all_evidence": ((real * nats).sum(1, keepdim=True) / threshold).log1p() / 2,
            "expected": (expected[:, None] / threshold).log().clamp(-3, 6) / 2,
            "curvature": (residual.weight[:, None] / usual).log(),
            "one": 1.0,
        }
        hidden = torch.tanh(inputs_of("gates", features) @ self.hidden.mT)
        # Odds grow exponentially with the evidence up to the threshold, then as a power of it.
        base = torch.where(excess < 0, excess, 3 * (excess.clamp(min=0) / 3).log1p()) / 2
        return base + hidden @ self.output + 2 * (nats / threshold).log1p() - 1.5


@untracked()
def _lone_errors(posterior: Posterior, rays: Rays, nats: Tensor) -> Tensor:
    """The standard errors that each path would have on its own, `[B, K, 1 + D]`."""
    operator, nats = posterior.sensing.operator, nats.clamp(min=1e-6)
    widths = [axis.beamwidth for axis in operator.axes]
    of_gain = (power(rays.gains) * (1 + 1.5 * len(widths)) / nats).sqrt()
    return torch.stack([of_gain, *(width / math.pi * (1.5 / nats).sqrt() for width in widths)], -1)
