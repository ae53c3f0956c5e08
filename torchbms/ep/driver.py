"""The loop, and what it needs of its three parts.

    ADC      belief about the samples     ->  pseudo-samples in Gaussian noise
    mixing   pseudo-samples              <->  unknowns
    prior    unknowns in Gaussian noise   ->  what it adds to them

One round is `pseudo_samples`, `exchange`, and the extrinsic part of the result as the next belief.
A belief is the cavity of expectation propagation: it has not seen the sample that it predicts, so
its likelihood is a leave-one-out score. "The loop" in docs/method.md has the equations.
"""

from typing import Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torchbms._tensors import as_real
from torchbms.ep.messages import Message, along
from torchbms.physics.probit import Likelihood

Found = TypeVar("Found", covariant=True)
Signal = TypeVar("Signal", covariant=True)

_LEAST_CURVATURE, _TINY = 1e-3, 1e-12


class Observed(Protocol):
    """Samples together with their ADC."""

    def likelihood(self, signal: Tensor, noise: Tensor | None = None) -> Likelihood:
        """The log-likelihood `[B]` of a complex signal, its score, and its curvature `[..., 2]`.

        `noise` is a standard deviation to use in place of 1.
        """


class Noisy(NamedTuple):
    """Unknowns in Gaussian noise. Where the noise is not white, `sharpness` says how."""

    message: Message
    sharpness: Tensor | None = None


class Mixing(Protocol[Signal]):
    """A linear map from unknowns to samples. `told` is the prior's latest message."""

    def to_unknowns(self, samples: Message, told: Message) -> Noisy:
        """What the samples say about each unknown, given what was told of the others."""

    def to_samples(self, samples: Message, told: Message) -> Signal:
        """The posterior of the noiseless samples: a `Denoised`, or what gives one."""


class Prior(Protocol[Found]):
    """What is known about the unknowns apart from the samples."""

    def __call__(self, noisy: Noisy, /) -> tuple[Message, Found]:
        """Its extrinsic message, and whatever else the caller wants of it."""


class Exchanged(NamedTuple, Generic[Signal, Found]):
    """The posterior of the noiseless samples, and both results of the prior."""

    signal: Signal
    told: Message
    found: Found


def pseudo_samples(observed: Observed, belief: Message) -> Message:
    """Unquantised samples in Gaussian noise that say what the real ones add to the belief."""
    return pseudo_samples_of(belief_likelihood(observed, belief), belief)


def pseudo_samples_of(terms: Likelihood, belief: Message) -> Message:
    """The same from the `terms` of its likelihood."""
    total = _total_variance(terms, belief)
    return Message(belief.mean + terms.score * along(total, terms.score), _noise(total, belief))


def pseudo_noise(terms: Likelihood, belief: Message) -> Tensor:
    """Their variance alone: 1 without an ADC, and the more, the more it hides."""
    return _noise(_total_variance(terms, belief), belief)


def exchange(
    samples: Message, told: Message, mixing: Mixing[Signal], prior: Prior[Found]
) -> Exchanged[Signal, Found]:
    """From pseudo-samples through the mixing to the prior, and back."""
    told, found = prior(mixing.to_unknowns(samples, told))
    return Exchanged(mixing.to_samples(samples, told), told, found)


def belief_likelihood(observed: Observed, belief: Message) -> Likelihood:
    """That of the belief's mean, with its variance added to the noise."""
    spread = along(1 + belief.variance, belief.mean).sqrt()
    return observed.likelihood(belief.mean, spread[..., None])


def saturation(observed: Observed, belief: Message) -> Tensor:
    """The share of the information on the amplitude that clipping takes away, `[B]`.

    It is 0 where all samples weigh alike, so that pseudo-samples in white noise are exact, and near
    1 where only zero crossings count. Beams that sweep past a line of sight saturate a few slots.
    """
    weights = belief_likelihood(observed, belief).curvature.flatten(1)
    squares = as_real(belief.mean).square().flatten(1)
    along_signal, evenly = torch.linalg.vecdot(weights, squares), weights.mean(1) * squares.sum(1)
    return (1 - (along_signal + _TINY) / (evenly + _TINY)).clamp(min=0)


def _total_variance(terms: Likelihood, belief: Message) -> Tensor:
    shared = tuple(range(belief.variance.ndim, terms.curvature.ndim))
    return 1 / terms.curvature.mean(shared).maximum(_LEAST_CURVATURE / (1 + belief.variance))


def _noise(total: Tensor, belief: Message) -> Tensor:
    return (total - belief.variance).maximum(1 + 1e-5 * belief.variance)
