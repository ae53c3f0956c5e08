"""The prior of `NeuralBMS`, as it corrects the Gaussian estimate of each user's response.

The subcarriers stand for its transmit array, so a delay is a direction.
"""

import math

import torch
from torch import Tensor

from torchbms._batching import branch
from torchbms._tensors import power
from torchbms.ep.messages import Denoised, Message
from torchbms.neural.paths_and_rest import Explainer, Known, LayerOptions
from torchbms.neural.weights import LEAST_ETA, Weights
from torchbms.physics.few_bit import IdealADC
from torchbms.physics.geometry import Array
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.spreading import Identity, Spreading
from torchbms.priors.prior import Prior
from torchbms.pursuit.bands import fixed_widths
from torchbms.receiver.joint.delay_window import MOST_OUTSIDE, Window, window_width
from torchbms.solvers.sensing import Sensing

_MOST_SUBCARRIERS = 288  # a wider band is cut into segments, so the cost grows linearly
_MAX_PATHS, _FIT_STEPS = 16, 2
# The network and the Gaussian prior err in different places, so their mean beats both. Far above
# the noise the Gaussian one is the better alone: the network's weight halves at this SNR per entry.
_WEIGHT, _HALVING_SNR = 0.55, 100.0


class Segment(MIMOOperator):
    """An array and a run of subcarriers, whose response is observed as it is."""

    def __init__(
        self, rx: Array, num_subcarriers: int, like: Tensor, widths: tuple[int, int] | None = None
    ) -> None:
        count = math.ceil(num_subcarriers / math.ceil(num_subcarriers / _MOST_SUBCARRIERS))
        identity = torch.eye(count, dtype=like.dtype, device=like.device)
        rx = rx.searched()
        grid = (rx.oversampled(2), 2 * count if count > 1 else 1)
        super().__init__(identity, grid=grid, rx_array=rx)
        self.widths = widths or fixed_widths(self, LEAST_ETA)

    def spreading(self, like: Tensor | None = None) -> Spreading:
        return Identity(self.pilots if like is None else self.pilots.to(like), self.num_rx)


class NetworkPrior(Prior):
    """The paths and the network of `NeuralBMS`, for one array and band."""

    def __init__(self, weights: Weights, segment: Segment, may_sync: bool) -> None:
        super().__init__()
        sensing, self.length = Sensing(segment, IdealADC(), may_sync, _FIT_STEPS), segment.length
        self.explain = Explainer(weights, sensing, LayerOptions(segment.widths, _MAX_PATHS, 0.1))

    def denoise(self, noisy: Message, expected: Message) -> Denoised:
        parts, shares, total, end = [], [], noisy.mean.shape[2], 0
        for start in range(0, total, self.length):
            start = min(start, total - self.length)  # the last segment may overlap the one before
            band = slice(start, start + self.length)
            samples, known = (m._replace(mean=m.mean[..., band]) for m in (noisy, expected))
            seen = self.explain.in_gaussian_noise(samples, known)
            nothing = seen.rays().resized(_MAX_PATHS)
            fit = self.explain(0, seen, samples, Known(known, known, nothing, None))
            parts.append(fit.channel[..., end - start :])
            shares.append(fit.explained.share + fit.explained.unknowns / samples.mean[0].numel())
            end = band.stop
        return Denoised(torch.cat(parts, -1), torch.stack(shares).mean(0))

    def correction(self, noisy: Message, estimate: Message) -> Tensor:
        snr = power(estimate.mean).mean((1, 2)) / (2 * noisy.variance)
        weight = _WEIGHT / (1 + snr / _HALVING_SNR)
        change = self._change(noisy, estimate)
        # What it changes by more than the estimate's error must be an error of its own.
        most = 2 * estimate.variance / (power(change).mean((1, 2)) + 1e-30)
        return change * weight.minimum(most)[:, None, None]

    def _change(self, noisy: Message, estimate: Message) -> Tensor:
        return self.denoise(noisy, estimate).mean - estimate.mean


class WindowedPrior(NetworkPrior):
    """The same on a window of the delays, where that holds the response.

    The FFT of a window stands for a band of fewer subcarriers.
    """

    def __init__(self, weights: Weights, segment: Segment, num_tones: int, may_sync: bool) -> None:
        super().__init__(weights, segment, may_sync)
        self.width, self.may_sync, self.narrow = window_width(num_tones), may_sync, None
        if self.width < num_tones:
            fewer = Segment(segment.rx, self.width, segment.pilots, segment.widths)
            self.narrow = NetworkPrior(weights, fewer, may_sync)

    def _change(self, noisy: Message, estimate: Message) -> Tensor:
        whole, narrow, count = super()._change, self.narrow, noisy.mean.shape[2]
        if narrow is None:
            return whole(noisy, estimate)

        def within(users: tuple[Message, Message, Window]) -> Tensor:
            noisy, estimate, window = users
            seen, known = (
                torch.fft.fft(window.of(_by_delay(each)), norm="ortho")
                for each in (noisy, estimate)
            )
            expected = Message(known, estimate.variance * (count / self.width))
            change = torch.fft.ifft(
                narrow._change(noisy._replace(mean=seen), expected), norm="ortho"
            )
            return torch.fft.fft(window.put(change, torch.zeros_like(noisy.mean)), norm="ortho")

        window = Window.around(power(_by_delay(estimate)).sum(1, keepdim=True), self.width)
        fits, users = window.outside[:, 0] < MOST_OUTSIDE, (noisy, estimate, window)
        return branch(fits, within, lambda x: whole(*x[:2]), users, may_sync=self.may_sync)


def _by_delay(response: Message) -> Tensor:
    return torch.fft.ifft(response.mean, norm="ortho")
