"""The noise that reaches an ADC through an analogue filter, which is narrower than its FFT.

Neighbouring samples share that noise, so it is one more unknown, which the ADC sees as signal.
Only the ADC's own white noise then stands between a sample and its sign.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import power
from torchbms.physics.adc import ADC
from torchbms.receiver.joint.lanes import Lanes
from torchbms.receiver.joint.whitening import Whitener

# From so many bins per subcarrier, a filter is allowed for also where none is stated. Signs spread
# the noise over all bins, so they need it later than finer samples do.
_OVERSAMPLED, _OVERSAMPLED_SIGNS = 1.25, 1.5
# The share of a subcarrier's noise that starts as white, with a stated passband and without.
_FIRST_WHITE, _UNSTATED_WHITE = 0.02, 0.3
_INDEPENDENT_SAMPLES = 1.6  # per bin of the passband; any more mostly repeat their neighbours
_LONGEST_STEP, _LEAST_FREE = 4.0, 0.1


class Filtered(NamedTuple):
    """What a filter adds to a slot's pseudo-samples.

    Attributes:
        noise: In one bin of each chain, `[B, M]`.
        others: The whitener of all else that they hold.
        repeats: So many neighbouring readings have counted as one, `[B]`.
    """

    noise: Tensor
    others: Whitener
    repeats: Tensor


class Passband:
    """For one frame. Without a `width`, only the subcarriers are known to lie inside."""

    def __init__(self, lanes: Lanes, width: int | None) -> None:
        frame, size = lanes.frame, lanes.frame.fft_size
        count = width or frame.num_subcarriers
        frequencies = torch.arange(size, device=frame.data.device) - frame.num_subcarriers // 2
        passed = lanes.ordered((frequencies + count // 2) % size < count)
        #: Which bins of the guard bands it passes, `[F - K]`, and its share of all bins.
        self.passed, self.share = passed[lanes.num_subcarriers :], count / size
        #: The white noise at the start, where a subcarrier has a noise of 1 in all.
        self.first_white = _FIRST_WHITE if width else _UNSTATED_WHITE
        #: The whole noise of one sample then.
        self.first_noise = self.first_white + (1 - self.first_white) * self.share

    @staticmethod
    def of(lanes: Lanes, width: int | None, adc: ADC) -> "Passband | None":
        """`None` where the noise counts as white."""
        frame, least = lanes.frame, _OVERSAMPLED_SIGNS if adc.blind_to_power else _OVERSAMPLED
        if width is None and frame.fft_size < least * frame.num_subcarriers:
            return None
        return None if width == frame.fft_size else Passband(lanes, width)

    def beside(self, noise: Tensor, pseudo: Whitener, white: Tensor, unsure: Tensor) -> Filtered:
        """With pseudo-noise that holds `white` noise `[B]`, from a cavity of the variance `unsure`.

        Close readings share the cavity's error. Counted in full, they would claim to know the
        signal between its zero crossings too, so each gets a fractional weight (power EP). White
        noise and fine ADCs keep them apart.
        """
        from_adc = (1 - white / (1 / pseudo.outside).mean(1)).clamp(min=0)
        surplus = max(0, 1 / (self.share * _INDEPENDENT_SAMPLES) - 1)
        repeats = 1 + surplus * from_adc * unsure / (unsure + white)
        return Filtered(noise, pseudo.raised(repeats), repeats)

    def fitted(
        self, noise: Tensor, whitener: Whitener, scores: Tensor, inside: Tensor, unknowns: Tensor
    ) -> Tensor:
        """A better `noise`, from what `unknowns` `[B, S, M]` leave of the bins `inside`."""
        precision, count = whitener.by_chain(), inside.sum(3)
        left = ((power(scores) * inside).sum(3) / (2 * precision)).sum(1)
        ratio = left / (count - unknowns).maximum(_LEAST_FREE * count).sum(1)
        total = (1 / precision).mean(1)
        return (noise + (ratio - 1) * total).clamp(noise / _LONGEST_STEP, total * _LONGEST_STEP)
