"""Soft selection, through which κ and η get gradients.

A pool of candidates gets weights in (0, 1] in place of a yes or no. The fit turns a weight into
a ridge penalty, so the estimate is a smooth function of the scores and of the band threshold.
"""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchbms._tensors import power
from torchbms.pursuit.bands import Bands, checked_eta, lobe_bands
from torchbms.pursuit.selection import BandMaxima, TopK
from torchbms.solvers.iterates import Support
from torchbms.solvers.posterior import Posterior

_MEMBERSHIP_WIDTH = 0.04  # in coherence
_TEMPERATURE = 0.1  # in the natural log of a magnitude
_SEPARATED = 0.5  # coherence below which two candidates count as different paths
_ABSENT = -1e3


class SoftBandMaxima(TopK):
    """The relaxation of `BandMaxima`, which has gradients in the sizes and in η.

    `cells` and `prune` give about twice as many slots, with `weights` from 0 to 1, and
    `fit_support` shrinks each gain by about its weight. Make one with `of`.
    """

    def __init__(self, bands: Bands, eta: Tensor, *, may_sync: bool) -> None:
        self.bands, self.eta = bands, eta
        separated = torch.full_like(eta.detach(), _SEPARATED)
        self.separated = BandMaxima(bands, separated, may_sync=may_sync, exhaustive=False)

    @staticmethod
    def of(posterior: Posterior, eta: float | Tensor | None = None) -> "SoftBandMaxima":
        """As for `BandMaxima`. A band can grow to the main lobe."""
        bands = lobe_bands(posterior.sensing)
        if not isinstance(eta, Tensor):
            eta = bands.eta if eta is None else torch.full_like(bands.eta, checked_eta(eta) or 0)
        return SoftBandMaxima(bands, eta, may_sync=posterior.sensing.may_sync)

    def cells(self, size: Tensor, x: Support | None, count: int) -> Support:
        # The pool holds the choice of an empty band, that of a wide one, and two runners-up each.
        largest = super().cells(size, x, count + 2)
        pool = largest.union(self.separated.cells(size, x, count + 2))
        coherence, ahead = self.separated.rivals(size.detach(), x, pool.cells, self.bands.widths)
        penalty = band_penalty(coherence, ahead, self.eta)
        score = _log_magnitude(size.gather(1, pool.cells)) + penalty
        return pool._replace(weights=_soft_top(score, pool.weights > 0, count))

    def prune(self, x: Support, count: int) -> Support:  # type: ignore[override]
        score = torch.where(x.weights > 0, _log_magnitude(power(x.gains)), _ABSENT)
        # A cell must have been selected and then kept.
        kept = x._replace(weights=x.weights * _soft_top(score, x.weights > 0, count))
        return kept.slots(score.argsort(dim=1, descending=True, stable=True)[:, : 2 * count])


def band_penalty(coherence: Tensor, ahead: Tensor, eta: Tensor) -> Tensor:
    """Σ log(1 - membership) over the rivals, on the last axis, that are ahead of a candidate."""
    # The step sits one width inside the hard edge, so that training stops on the safe side of it.
    return (logsigmoid((eta - coherence) / _MEMBERSHIP_WIDTH + 1) * ahead).sum(-1)


def _log_magnitude(size: Tensor) -> Tensor:
    return (size + torch.finfo(size.dtype).tiny ** 0.5).log() / 2


def _soft_top(score: Tensor, present: Tensor, count: int) -> Tensor:
    """Weights that pass 1/2 midway between the last score that gets in and the first left out."""
    score = torch.where(present, score, _ABSENT)
    if score.shape[1] <= count:
        return present.to(score.dtype)
    cut = score.topk(count + 1).values[:, -2:].mean(1, keepdim=True)
    return torch.sigmoid(((score - cut) / _TEMPERATURE).clamp(min=-30)) * present
