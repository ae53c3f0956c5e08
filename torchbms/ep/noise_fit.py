"""The noise of each chain, fitted to the likelihood of a cavity.

That is a leave-one-out score, so the fit cannot take for noise what the unknowns have absorbed.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchbms._tensors import as_real
from torchbms.ep.adc_step import Observed
from torchbms.ep.messages import along
from torchbms.physics.probit import Likelihood

_LEAST_PRECISION = 0.1
_LONGEST_STEP, _LONGEST_APART = 3.0, 1.0  # in the log of a variance: of all chains, and of one
# A cavity's own variance is only approximate. Where it is large, the fit would correct that in
# place of the noise, so a block of readings counts by the noise's share to this power.
_CAUTION = 4
_LEAST_TIMES = 8  # on each side. The weight of a single time would follow its own readings.
# Within so many squared standard deviations, the noise stays at its start of 1, and a chain's at
# that of the others.
_CHANCE = 9.0
_RANGE = (1e-4, 1e6)


def variance_step(
    terms: Likelihood, variance: Tensor, dims: tuple[int, ...], weights: Tensor | float = 1.0
) -> tuple[Tensor, Tensor]:
    """The log of the factor that the `variance` of readings lacks, and its precision.

    The squared scores match the curvatures once the variance is right. Their ratio is that factor
    without an ADC, and the less of it, the less the ADC shows.
    """
    squares, curvature = as_real(terms.score).square(), terms.curvature
    weighted = variance * weights
    alike = [dim for dim in dims if weighted.shape[dim] == 1]  # summed first, which is quicker

    def summed(values: Tensor, factor: Tensor) -> Tensor:
        return ((values.sum(alike, keepdim=True) if alike else values) * factor).sum(dims)

    total = summed(curvature, weighted) + 1
    precision = summed((squares - curvature).square(), variance * weighted).minimum(2 * total) / 4
    precision = precision + _LEAST_PRECISION
    ratio = (summed(squares, weighted) + 1) / total
    return ratio.log() * total / (2 * precision), precision


def input_variance(observed: Observed, mean: Tensor, guess: Tensor, num_steps: int) -> Tensor:
    """The likeliest variance `[B]` of a Gaussian input with this `mean`, from a `guess`."""
    for _ in range(num_steps):
        variance, dims = along(guess, as_real(mean)), tuple(range(1, mean.ndim + 1))
        step, _ = variance_step(observed.likelihood(mean, variance.sqrt()), variance, dims)
        guess = guess * step.clamp(-12, 30).exp()
    return guess


def fitted_noise(
    terms: Likelihood, variance: Tensor, noise: Tensor, unsure: Tensor, hold: bool = True
) -> Tensor:
    """A better `noise` `[B, M]`, from readings `[B, S, M, F, 2]` of this white `variance`.

    `unsure` is the variance of their cavity, `[B, S, M]`. With `hold`, the level of all chains
    leaves its start only for a clear reason. Without, it is free to make up for the cavity too.
    """
    caution = _CAUTION if hold else 1
    share = (noise[:, None] / (noise[:, None] + unsure)).mean(2)[:, None]
    reach = _LEAST_TIMES // terms.score.shape[3]
    share = avg_pool1d(share, 2 * reach + 1, 1, reach, count_include_pad=False)[:, 0]
    weights = along(share / share.amax(1, keepdim=True), terms.curvature) ** caution
    step, precision = variance_step(terms, variance, (1, 3, 4), weights)
    total, levels = precision.sum(1, keepdim=True), noise.log()
    step = _limited(step, _LONGEST_STEP)
    shared = (step * precision).sum(1, keepdim=True) / total
    levels = levels + shared + _limited(step - shared, _LONGEST_APART)
    common = (levels * precision).sum(1, keepdim=True) / total
    apart = _beyond_chance(levels - common, precision)
    levels = apart + (_beyond_chance(common, total) if hold else common)
    return levels.exp().clamp(*_RANGE)


def _limited(values: Tensor, most: float) -> Tensor:
    return most * torch.tanh(values / most)


def _beyond_chance(values: Tensor, precision: Tensor) -> Tensor:
    """Zero within chance, and almost unchanged far beyond it."""
    return values * (1 - _CHANCE / (precision * values.square()).clamp(min=_CHANCE))
