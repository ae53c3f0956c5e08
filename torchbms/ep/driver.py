"""The loop, and what it needs of its three parts.

    ADC      cavity about the samples     ->  pseudo-samples in Gaussian noise
    mixing   pseudo-samples              <->  unknowns
    prior    unknowns in Gaussian noise   ->  what it adds to them

One round is `pseudo_samples`, `exchange`, and the extrinsic part of the result as the next cavity.
A cavity is the cavity of expectation propagation: it has not seen the sample that it predicts, so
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
    """A linear map from unknowns to samples. `extrinsic` is the prior's latest message."""

    def to_unknowns(self, samples: Message, extrinsic: Message) -> Noisy:
        """What the samples say about each unknown, given what was told of the others."""

    def to_samples(self, samples: Message, extrinsic: Message) -> Signal:
        """The posterior of the noiseless samples: a `Denoised`, or what gives one."""


class Prior(Protocol[Found]):
    """What is known about the unknowns apart from the samples."""

    def __call__(self, noisy: Noisy, /) -> tuple[Message, Found]:
        """Its extrinsic message, and whatever else the caller wants of it."""


class Exchanged(NamedTuple, Generic[Signal, Found]):
    """The posterior of the noiseless samples, and both results of the prior."""

    signal: Signal
    extrinsic: Message
    found: Found


def pseudo_samples(observed: Observed, cavity: Message) -> Message:
    """Unquantised samples in Gaussian noise that say what the real ones add to the cavity."""
    return pseudo_samples_of(cavity_likelihood(observed, cavity), cavity)


def pseudo_samples_of(terms: Likelihood, cavity: Message) -> Message:
    """The same from the `terms` of its likelihood."""
    total = _total_variance(terms, cavity)
    return Message(cavity.mean + terms.score * along(total, terms.score), _noise(total, cavity))


def pseudo_noise(terms: Likelihood, cavity: Message) -> Tensor:
    """Their variance alone: 1 without an ADC, and the more, the more it hides."""
    return _noise(_total_variance(terms, cavity), cavity)


def exchange(
    samples: Message, extrinsic: Message, mixing: Mixing[Signal], prior: Prior[Found]
) -> Exchanged[Signal, Found]:
    """From pseudo-samples through the mixing to the prior, and back."""
    extrinsic, found = prior(mixing.to_unknowns(samples, extrinsic))
    return Exchanged(mixing.to_samples(samples, extrinsic), extrinsic, found)


def cavity_likelihood(observed: Observed, cavity: Message) -> Likelihood:
    """That of the cavity's mean, with its variance added to the noise."""
    spread = along(1 + cavity.variance, cavity.mean).sqrt()
    return observed.likelihood(cavity.mean, spread[..., None])


def saturation(observed: Observed, cavity: Message) -> Tensor:
    """The share of the information on the amplitude that clipping takes away, `[B]`.

    It is 0 where all samples weigh alike, so that pseudo-samples in white noise are exact, and near
    1 where only zero crossings count. Beams that sweep past a line of sight saturate a few slots.
    """
    weights = cavity_likelihood(observed, cavity).curvature.flatten(1)
    squares = as_real(cavity.mean).square().flatten(1)
    along_signal, evenly = torch.linalg.vecdot(weights, squares), weights.mean(1) * squares.sum(1)
    return (1 - (along_signal + _TINY) / (evenly + _TINY)).clamp(min=0)


def _total_variance(terms: Likelihood, cavity: Message) -> Tensor:
    shared = tuple(range(cavity.variance.ndim, terms.curvature.ndim))
    return 1 / terms.curvature.mean(shared).maximum(_LEAST_CURVATURE / (1 + cavity.variance))


def _noise(total: Tensor, cavity: Message) -> Tensor:
    return (total - cavity.variance).maximum(1 + 1e-5 * cavity.variance)
