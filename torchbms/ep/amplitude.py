"""The common amplitude of a cavity.

Saturated signs barely depend on it, so message passing alone would take dozens of rounds to find
it. A cavity's likelihood is a leave-one-out score, so a direct step on that cannot overfit.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import as_real, mean_power
from torchbms.ep.adc_step import Observed, cavity_likelihood
from torchbms.ep.messages import Message, along
from torchbms.physics.probit import Likelihood
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing

# Widths in the natural log of an amplitude: 3 dB around a known SNR, and 13 dB without one.
_KNOWN_WIDTH, _UNKNOWN_WIDTH = 0.35, 1.5
_TAIL = 3.0  # degrees of freedom of the prior; its heavy tails let the data overrule it
_MOST_AT_FIRST = 60.0  # from a higher SNR, signs give no slope to come down by
# A cavity's errors are alike on many antennas, so where they outweigh the noise, a fit of the
# amplitude errs by more than it claims.
OVERCONFIDENCE = 6.0
#: The SNR at one ADC from which signs begin to hide the amplitude.
HIDING_SNR = 2.0
_LONGEST_STEP = 0.8
_SCAN_DB = range(-20, 81, 10)


class PowerPrior(NamedTuple):
    """Student's t on the log of the signal's RMS value, around an SNR at one ADC `[B]`."""

    centre: Tensor
    width: float

    @staticmethod
    def of(posterior: Posterior, num_paths: int | None) -> "PowerPrior":
        """Around what this many paths of the posterior's prior give; `None` expects nothing."""
        snr = None if num_paths is None else posterior.input_snr(num_paths)
        return PowerPrior.around(snr, posterior.amplitude)

    @staticmethod
    def around(snr: Tensor | None, like: Tensor) -> "PowerPrior":
        """Around a stated SNR; `None` expects nothing of the samples `[B]` that `like` counts."""
        if snr is None:
            return PowerPrior(torch.ones_like(like), _UNKNOWN_WIDTH)
        return PowerPrior(snr, _KNOWN_WIDTH)

    @property
    def is_stated(self) -> bool:
        """Whether it is around a stated SNR."""
        return self.width == _KNOWN_WIDTH

    def distance(self, snr: Tensor) -> Tensor:
        """From the centre, in log amplitude."""
        return (snr / self.centre).log() / 2

    def precision(self, distance: Tensor) -> Tensor:
        """Of the Gaussian that pulls as hard at this distance."""
        return (_TAIL + 1) / (_TAIL * self.width**2 + distance**2)

    def density(self, distance: Tensor) -> Tensor:
        """Over that at the centre."""
        return (self.precision(distance) / self.precision(0 * distance)) ** ((_TAIL + 1) / 2)

    def log_density(self, snr: Tensor) -> Tensor:
        """Up to a constant."""
        return (_TAIL + 1) / 2 * self.precision(self.distance(snr)).log()


def signal_power(cavity: Message) -> Tensor:
    """The SNR at one ADC that a cavity implies, `[B]`."""
    variance = cavity.variance.reshape(len(cavity.variance), -1).mean(1)
    return mean_power(cavity.mean) / 2 + variance


def energy_per_snr(sensing: Sensing) -> Tensor:
    """The |H|² that gives an SNR of 1 at one ADC."""
    return 2 * sensing.operator.num_samples / sensing.atom_energy.mean()


def channel_energy(sensing: Sensing, cavity: Message) -> Tensor:
    """The |H|² that a cavity implies, `[B]`."""
    return signal_power(cavity) * energy_per_snr(sensing)


def first_cavity(posterior: Posterior, prior: PowerPrior) -> Message:
    """Zero, with the prior's power unless the ADC shows another."""
    silence, best = posterior.silence(), prior.centre.clamp(max=_MOST_AT_FIRST)
    if not posterior.sensing.adc.blind_to_power:
        best = likeliest_power(posterior, prior, Message(silence, best))
    return Message(silence, best)


def likeliest_power(observed: Observed, prior: PowerPrior, guess: Message) -> Tensor:
    """The variance `[B]` of a cavity of zero mean: that of `guess`, or a better one on a scan."""

    def merit_of(snr: Tensor) -> Tensor:
        fit = cavity_likelihood(observed, Message(guess.mean, snr.detach())).value
        return (fit + prior.log_density(snr)).detach()

    best, merit = guess.variance, merit_of(guess.variance)
    for level_db in _SCAN_DB:
        level = torch.full_like(best, 10 ** (level_db / 10))
        its_merit = merit_of(level)
        best, merit = torch.where(its_merit > merit, level, best), its_merit.maximum(merit)
    return best


class Gain(NamedTuple):
    """The log of a fitted factor on an amplitude, and the variance of that log; each `[B]`."""

    log: Tensor
    variance: Tensor

    @property
    def factor(self) -> Tensor:
        """The factor itself."""
        return self.log.exp()


class AmplitudeFit(NamedTuple):
    """Fits a cavity's amplitude, and a further factor on its variance, to the samples.

    Attributes:
        observed: The samples.
        prior: Of the signal's power.
        num_steps: Of Fisher scoring.
        variance_factor: That to expect, `[B]`.
        variance_width: The standard deviation of its log.
        beside: The signal itself, if the cavity is only that of interference. Both then scale.
    """

    observed: Observed
    prior: PowerPrior
    num_steps: int = 1
    variance_factor: Tensor | float = 1.0
    variance_width: Tensor | float = 0.3
    beside: Message | None = None

    def __call__(self, cavity: Message) -> tuple[Message, Gain]:
        own = cavity._replace(variance=cavity.variance * self.variance_factor)
        cavity = current = own if self.beside is None else self.beside.plus(own)
        log_gain = log_excess = torch.zeros_like(self.prior.centre)
        start, hold = self.prior.distance(signal_power(self.beside or own)), self.variance_width**-2
        for _ in range(self.num_steps):
            terms = cavity_likelihood(self.observed, current)
            by_gain, by_excess = (part.flatten(1) for part in sample_slopes(terms, current))
            distance = start + log_gain
            pull = self.prior.precision(distance)
            # Fisher scoring in two unknowns, with the information taken from the slopes themselves.
            gain_slope = by_gain.sum(1) - pull * distance
            excess_slope = by_excess.sum(1) - hold * log_excess
            if not self.observed.adc.blind_to_power:
                deflation = _deflation(by_gain, terms, current)
                by_gain, by_excess = by_gain * deflation, by_excess * deflation
            mixed = torch.linalg.vecdot(by_gain, by_excess)
            of_excess = torch.linalg.vecdot(by_excess, by_excess) + hold
            left = by_gain - by_excess * (mixed / of_excess)[:, None]
            of_gain = torch.linalg.vecdot(left, left) + hold * (mixed / of_excess) ** 2 + pull
            step = _limited((gain_slope - mixed / of_excess * excess_slope) / of_gain)
            log_gain = log_gain + step
            log_excess = log_excess + _limited((excess_slope - mixed * step) / of_excess)
            variance = cavity.variance * along(log_excess.exp(), cavity.variance)
            current = Message(cavity.mean, variance).scaled(log_gain.exp())
        fitted = current if self.beside is None else own.scaled(log_gain.exp())
        return fitted, Gain(log_gain, 1 / of_gain)


def sample_slopes(terms: Likelihood, cavity: Message) -> tuple[Tensor, Tensor]:
    """Each reading's log-likelihood, derived in the logs of the amplitude and of the variance."""
    _, score, curvature = terms
    parts, variance = as_real(score), along(cavity.variance, curvature)
    twice_by_excess = (parts.square() - curvature) * variance  # by the heat equation
    by_gain = torch.addcmul(twice_by_excess, parts, as_real(cavity.mean))
    return by_gain, twice_by_excess / 2


def _deflation(by_gain: Tensor, terms: Likelihood, cavity: Message) -> Tensor:
    """The factor `[B, 1]` that keeps the squares of these slopes within the gain's curvature.

    Fine samples far from an overconfident cavity have huge slopes, which would stall the steps.
    """
    weights = terms.curvature
    of_variance = (weights * along(cavity.variance, weights)).square()
    most = (weights * as_real(cavity.mean).square() + 2 * of_variance).flatten(1).sum(1) + 1e-12
    return (most / by_gain.square().sum(1).maximum(most)).sqrt()[:, None]


def _limited(step: Tensor) -> Tensor:
    return _LONGEST_STEP * torch.tanh(step / _LONGEST_STEP)
