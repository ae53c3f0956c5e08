"""The paths and the network of `NeuralBMS`, as a denoiser of each user's response.

The subcarriers stand for its transmit array, so a delay is a direction.
"""

import math

import torch
from torch import Tensor

from torchbms.diffuse.explain import Explainer, Known
from torchbms.diffuse.weights import LEAST_ETA, Weights
from torchbms.grid.bands import fixed_widths
from torchbms.inference.posterior import Sensing
from torchbms.messages.gaussian import Message
from torchbms.offgrid.chart import Rays
from torchbms.physics.arrays import Array
from torchbms.physics.few_bit import IdealADC
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.spreading import Identity, Spreading

_MOST_SUBCARRIERS = 288  # a wider band is cut into segments, so the cost grows linearly
_MAX_PATHS, _FIT_STEPS, _FALSE_ALARM_RATE = 16, 2, 0.1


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


class LearnedPrior:
    """For one array and band."""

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
        """For responses `[B, M, K]` in white noise, and an earlier estimate of them."""
        parts, end = [], 0
        for start in self.starts:
            band = slice(start, start + self.length)
            samples, known = (m._replace(mean=m.mean[..., band]) for m in (noisy, estimate))
            seen = self.explain.in_gaussian_noise(samples, known)
            nothing = Rays.none(seen).resized(_MAX_PATHS)
            fit = self.explain(0, seen, samples, Known(known, known, nothing, None))
            parts.append(fit.channel[..., end - start :])
            end = band.stop
        return torch.cat(parts, -1)
