"""Gaussian messages, in the units of the signal, where each real component has unit noise."""

from typing import NamedTuple

import torch
from torch import Tensor

_MOST_SHARE = 0.99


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


class Denoised(NamedTuple):
    """A posterior mean, and its variance as a share of the noise that it was given."""

    mean: Tensor
    share: Tensor

    def extrinsic(self, noisy: Message) -> Message:
        """What it knows apart from its input: the posterior divided by `noisy`."""
        share = self.share.clamp(1e-9, _MOST_SHARE)
        odds = share / (1 - share)
        return Message(_lerp(self.mean, noisy.mean, -odds), noisy.variance * odds)


def _lerp(start: Tensor, end: Tensor, weight: Tensor) -> Tensor:
    return torch.addcmul(start, along(weight, start), end - start)
