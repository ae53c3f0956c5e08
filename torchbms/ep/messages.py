"""Gaussian messages, in the units of the signal, where each real component has unit noise."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import as_real, energy

_MOST_SHARE = 0.99
_GUESS_WEIGHT = 6.0  # in noisy entries


def along(values: Tensor, like: Tensor) -> Tensor:
    """Values that stand for the leading axes of `like`, made to broadcast against it."""
    return values.reshape(*values.shape, *[1] * (like.ndim - values.ndim))


class Message(NamedTuple):
    """A complex mean `[B, ...]`, and the variance of each of its real components.

    The variance has the mean's leading axes, at least `[B]`, and is shared along the others.
    """

    mean: Tensor
    variance: Tensor

    def scaled(self, factor: Tensor) -> "Message":
        """Of the same quantity times `factor` `[B]`."""
        return Message(
            self.mean * along(factor, self.mean), self.variance * along(factor, self.variance) ** 2
        )

    def plus(self, other: "Message") -> "Message":
        """Of the sum of two independent quantities."""
        return Message(self.mean + other.mean, self.variance + other.variance)

    def minus(self, known: Tensor) -> "Message":
        """Of the quantity without a known part."""
        return Message(self.mean - known, self.variance)

    def towards(self, other: "Message", step: Tensor) -> "Message":
        """A damped update, by `step` `[B]`."""
        deviation = self.variance.sqrt().lerp(other.variance.sqrt(), along(step, self.variance))
        return Message(_lerp(self.mean, other.mean, step), deviation**2)


@dataclass(frozen=True)
class Denoised:
    """What every prior makes of a `Message`: the posterior mean, and its variance over the noise.

    That `share` is also the mean slope of the mean in its input. A prior may add fields.
    """

    mean: Tensor
    share: Tensor

    def extrinsic(self, noisy: Message) -> Message:
        """What it knows apart from its input: the posterior divided by `noisy`."""
        share = self.share.clamp(1e-9, _MOST_SHARE)
        odds = share / (1 - share)
        return Message(_lerp(self.mean, noisy.mean, -odds), noisy.variance * odds)

    def stein_weight(self, other: "Denoised", noisy: Message, guess: Tensor | float) -> Tensor:
        """That of `other` in the mix of least error, by Stein's unbiased estimate: `[B]`."""
        change, noise = other.mean - self.mean, 2 * noisy.variance
        towards = (as_real(noisy.mean - self.mean) * as_real(change)).sum((1, 2, 3))
        fitted = (other.share - self.share) * change[0].numel()
        # Where the two barely differ, the samples cannot choose, and the guess stands.
        pull = towards + noise * (_GUESS_WEIGHT * guess - fitted)
        return pull / (energy(change) + _GUESS_WEIGHT * noise)


def _lerp(start: Tensor, end: Tensor, weight: Tensor) -> Tensor:
    return torch.addcmul(start, along(weight, start), end - start)
