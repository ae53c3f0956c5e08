"""What corrects the Gaussian estimate of each user's response: `NeuralBMS`, or a user's denoiser.

For the first, the subcarriers stand for its transmit array, so a delay is a direction.
"""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchbms._tensors import energy, power
from torchbms.ep.messages import Message
from torchbms.gridless.chart import Rays
from torchbms.neural.paths_and_rest import Explainer, Known
from torchbms.neural.weights import LEAST_ETA, Weights
from torchbms.physics.arrays import Array
from torchbms.physics.few_bit import IdealADC
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.spreading import Identity, Spreading
from torchbms.priors.user_prior import UserPrior
from torchbms.pursuit.bands import fixed_widths
from torchbms.solvers.posterior import Sensing

_MOST_SUBCARRIERS = 288  # a wider band is cut into segments, so the cost grows linearly
_MAX_PATHS, _FIT_STEPS, _FALSE_ALARM_RATE = 16, 2, 0.1
# The network and the Gaussian prior err in different places, so their mean beats both. Far above
# the noise the Gaussian one is the better alone: the network's weight halves at this SNR per entry.
_WEIGHT, _HALVING_SNR = 0.55, 100.0
_MOST_SHARE, _DECISIVENESS = 0.9, 3.0


class Segment(MIMOOperator):
    """An array and a run of subcarriers, whose response is observed as it is."""

    def __init__(self, rx: Array, num_subcarriers: int, like: Tensor) -> None:
        count = math.ceil(num_subcarriers / math.ceil(num_subcarriers / _MOST_SUBCARRIERS))
        identity = torch.eye(count, dtype=like.dtype, device=like.device)
        grid = (rx.oversampled(2), 2 * count if count > 1 else 1)
        super().__init__(identity, grid=grid, rx_array=rx)
        self.widths = fixed_widths(self, LEAST_ETA)

    def spreading(self, like: Tensor | None = None) -> Spreading:
        return Identity(self.pilots if like is None else self.pilots.to(like))


class Correction(Protocol):
    """A second opinion on responses `[B, M, K]`."""

    def __call__(self, noisy: Message, estimate: Message, /) -> Tensor:
        """What to add to an `estimate` of them, given a view of them in white noise."""


class LearnedPrior:
    """The paths and the network of `NeuralBMS`, for one array and band."""

    def __init__(
        self, weights: Weights, segment: Segment, num_subcarriers: int, may_sync: bool
    ) -> None:
        sensing = Sensing(segment, IdealADC(), may_sync, _FIT_STEPS)
        self.explain = Explainer(weights, sensing, segment.widths, _MAX_PATHS, _FALSE_ALARM_RATE)
        self.total, self.length = num_subcarriers, segment.length
        # The last segment ends with the band, so it may overlap the one before.
        self.starts = [
            min(start, self.total - self.length) for start in range(0, self.total, self.length)
        ]

    def __call__(self, noisy: Message, estimate: Message) -> Tensor:
        parts, end = [], 0
        for start in self.starts:
            band = slice(start, start + self.length)
            samples, known = (m._replace(mean=m.mean[..., band]) for m in (noisy, estimate))
            seen = self.explain.in_gaussian_noise(samples, known)
            nothing = Rays.none(seen).resized(_MAX_PATHS)
            fit = self.explain(0, seen, samples, Known(known, known, nothing, None))
            parts.append(fit.channel[..., end - start :])
            end = band.stop
        snr = power(estimate.mean).mean((1, 2)) / (2 * noisy.variance)
        weight = _WEIGHT / (1 + snr / _HALVING_SNR)
        return (torch.cat(parts, -1) - estimate.mean) * weight[:, None, None]


class OwnPrior(NamedTuple):
    """A user's denoiser. It sees each response at the energy that it expects."""

    prior: UserPrior

    def __call__(self, noisy: Message, estimate: Message) -> Tensor:
        size, left = noisy.mean[0].numel(), noisy.mean - estimate.mean
        own_share = (estimate.variance / noisy.variance).clamp(max=_MOST_SHARE)
        # Wrong decisions add to the noise, and show in what the estimate leaves.
        noise = (2 * noisy.variance).maximum(energy(left) / (size * (1 - own_share)))
        total = energy(estimate.mean) + 1e-20
        scale = ((total + 2 * size * estimate.variance) / self.prior.energy).sqrt()
        denoised = self.prior(noisy._replace(variance=noise / 2), scale)
        # The two are weighed by Stein's unbiased estimates of their squared errors.
        lead = (energy(left) - energy(noisy.mean - denoised.mean)) / (size * noise)
        lead = lead + 2 * (own_share - denoised.share)
        weight = (_DECISIVENESS * lead / (own_share + 1 / size)).sigmoid()
        # Signs would confirm any change of the amplitude, so that is left to the receiver's fit.
        change = denoised.mean - estimate.mean
        growth = torch.linalg.vecdot(estimate.mean.flatten(1), change.flatten(1)).real / total
        return (change - estimate.mean * growth[:, None, None]) * weight[:, None, None]
