"""The ADC's step: from a cavity to unquantised pseudo-samples in Gaussian noise.

A cavity is what the prior and all other samples say about a noiseless sample. It has not seen the
sample that it predicts, so its likelihood is a leave-one-out score.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchbms._tensors import as_real, energy, power
from torchbms.ep.messages import Message, along
from torchbms.physics.adc import ADC
from torchbms.physics.probit import Likelihood
from torchbms.solvers.posterior import summed

_LEAST_CURVATURE = 1e-3
_MOST_GUESSED = 0.9  # of the power; a guess may come from the very same samples


class Observed(Protocol):
    """Samples together with their ADC."""

    @property
    def adc(self) -> ADC:
        """That ADC."""

    def likelihood(self, signal: Tensor, noise: Tensor | None = None) -> Likelihood:
        """The log-likelihood `[B]` of a complex signal, its score, and its curvature `[..., 2]`.

        `noise` is a standard deviation to use in place of 1.
        """


class Readings(NamedTuple):
    """The plainest `Observed`: samples `[B, ..., R, T]` as their ADC reads them."""

    adc: ADC
    readings: Tensor

    def likelihood(self, signal: Tensor, noise: Tensor | None = None) -> Likelihood:
        return summed(self.adc.likelihood(as_real(signal), self.readings, noise))


class InUnits(NamedTuple):
    """Other samples, for a signal and a noise that count in this `unit` `[B]` of theirs."""

    observed: Observed
    unit: Tensor

    @property
    def adc(self) -> ADC:
        return self.observed.adc

    def likelihood(self, signal: Tensor, noise: Tensor | None = None) -> Likelihood:
        unit = along(self.unit, signal)
        spread = unit[..., None] if noise is None else unit[..., None] * noise
        value, score, curvature = self.observed.likelihood(signal * unit, spread)
        return Likelihood(value, score * unit, curvature * unit[..., None] ** 2)


def pseudo_samples(observed: Observed, cavity: Message) -> Message:
    """Unquantised samples in Gaussian noise that say what the real ones add to the cavity."""
    return pseudo_samples_of(_white_likelihood(observed, cavity), cavity)


def pseudo_samples_of(terms: Likelihood, cavity: Message) -> Message:
    """The same from the `terms` of its likelihood."""
    total = _total_variance(terms, cavity)
    return Message(cavity.mean + terms.score * along(total, terms.score), _noise(total, cavity))


def pseudo_noise(terms: Likelihood, cavity: Message) -> Tensor:
    """Their variance alone: 1 without an ADC, and the more, the more it hides."""
    return _noise(_total_variance(terms, cavity), cavity)


def cavity_likelihood(observed: Observed, cavity: Message) -> Likelihood:
    """That of the cavity's mean, with its variance added to the noise."""
    spread = along(1 + cavity.variance, cavity.mean).sqrt()
    return observed.likelihood(cavity.mean, spread[..., None])


def guessed_cavity(observed: Observed, blank: Message, guess: Tensor) -> tuple[Message, Tensor]:
    """A cavity from an earlier signal `[B, R, T]`, as far as the samples bear it out.

    `blank` knows only their power. The second result is the complex factor `[B]` on the guess.
    """
    samples, size = pseudo_samples(observed, blank), energy(guess) + 1e-30
    factor = (guess.conj() * samples.mean).sum((1, 2)) / size
    shown = power(factor) * size / (2 * guess[0].numel())
    most = _MOST_GUESSED * blank.variance
    factor = factor * (most / shown.maximum(most)).sqrt()
    return Message(guess * factor[:, None, None], blank.variance - shown.minimum(most)), factor


def saturation(observed: Observed, cavity: Message) -> Tensor:
    """The share of the information on the amplitude that clipping takes away, `[B]`.

    It is 0 where all samples weigh alike, so that pseudo-samples in white noise are exact, and near
    1 where only zero crossings count. Beams that sweep past a line of sight saturate a few slots.
    """
    weights = _white_likelihood(observed, cavity).curvature.flatten(1)
    squares = as_real(cavity.mean).square().flatten(1)
    along_signal, evenly = torch.linalg.vecdot(weights, squares), weights.mean(1) * squares.sum(1)
    return (1 - (along_signal + 1e-12) / (evenly + 1e-12)).clamp(min=0)


def _white_likelihood(observed: Observed, cavity: Message) -> Likelihood:
    value, score, curvature = terms = cavity_likelihood(observed, cavity)
    if (weights := observed.adc.white_weights(curvature)) is None:
        return terms
    return Likelihood(value, score * weights, curvature * weights[..., None])


def _total_variance(terms: Likelihood, cavity: Message) -> Tensor:
    shared = tuple(range(cavity.variance.ndim, terms.curvature.ndim))
    return 1 / terms.curvature.mean(shared).maximum(_LEAST_CURVATURE / (1 + cavity.variance))


def _noise(total: Tensor, cavity: Message) -> Tensor:
    return (total - cavity.variance).maximum(1 + 1e-5 * cavity.variance)
