"""Whether the data contradict the scale that the prior gives the channel.

The usual cause is a channel in another convention, such as unit entry power. Each test is far out
in the tail, and takes most of the samples of a call, so that fading never trips it.
"""

import math
import warnings

import torch
from torch import Tensor

from torchbms._tensors import energy, power
from torchbms.physics.probit import Likelihood
from torchbms.physics.spreading import Spreading
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing

_NOISE_PEAK = 25.0  # the power of the largest noise peak of any grid, over the mean, with margin
_DECISIVE_NATS = 30.0
_MOST_SAMPLES = 7
_SATURATED = 50.0  # an SNR at one ADC at which the noise flips few signs


def check_gains(sensing: Sensing, gains: Tensor, amplitude: Tensor, prior_variance: float) -> bool:
    """Warn if fitted gains `[B, K]` at √ρ `[B]` are far above the prior that has shrunk them.

    Returns whether they are suspect enough for the cost of `check_samples`.
    """
    noise = 1 / (amplitude**2 * sensing.atom_information)
    peak = power(gains).amax(1) * (1 + noise / prior_variance) ** 2
    if _mostly(_outgrows(peak, noise, prior_variance)):
        _warn("stronger", prior_variance)
        return False
    return _mostly(
        (peak < prior_variance / 20) | (peak > 8 * prior_variance) | (noise > prior_variance)
    )


def check_samples(
    sensing: Sensing, signs: Tensor, amplitude: Tensor, prior_variance: float, num_paths: int
) -> None:
    """Warn if the samples are far above or below what `num_paths` paths of the prior give."""
    few = slice(None, None, math.ceil(len(signs) / _MOST_SAMPLES))
    posterior = Posterior.of(sensing, signs[few], amplitude[few], prior_variance)
    silence = posterior.silence()
    per_gain = posterior.amplitude**2 * sensing.atom_energy.mean()
    input_snr = posterior.input_snr(num_paths)

    def gaussian_input(factor: float) -> Likelihood:
        """For an input with `factor` times the expected power."""
        return posterior.likelihood(silence, (1 + factor * input_snr).sqrt()[:, None, None, None])

    _, score, weights = gaussian_input(1)
    curvature = per_gain * weights.mean((1, 2, 3))
    peak = posterior.power_map(Posterior.back_project, score).amax(1) / curvature**2
    stronger = _outgrows(peak, 2 / curvature, num_paths * prior_variance)
    weaker = input_snr > _SATURATED
    if weaker.any():
        weaker &= _mostly_noise(score, sensing.spreading)
    if not sensing.adc.blind_to_power:
        stronger |= gaussian_input(100).value > gaussian_input(10).value + _DECISIVE_NATS
        weaker |= gaussian_input(1e-3).value > gaussian_input(1e-2).value + _DECISIVE_NATS
    if _mostly(stronger) or _mostly(weaker):
        _warn("stronger" if _mostly(stronger) else "weaker", prior_variance)


def _outgrows(peak: Tensor, noise: Tensor, variance: float) -> Tensor:
    return peak > (12 + 48 / len(peak)) * variance + _NOISE_PEAK * noise


def _mostly_noise(score: Tensor, spreading: Spreading) -> Tensor:
    """Whether samples `[B, M, T]` follow neither the pilots nor each other, as a signal would."""
    num_chains, length = score.shape[1:]
    total = energy(score)
    # Noise has 1 here, and a saturated one-bit signal at least 1 + 2/π (T/N - 1).
    along_pilots = (
        length
        * energy(spreading.adjoint(score))
        / (total * spreading.num_columns * spreading.column_energy())
    )
    excess = length / spreading.num_columns - 1
    margin = 4 * math.sqrt(max(excess, 0) / (num_chains * length))
    gram = score @ score.mH if num_chains < length else score.mH @ score
    structure = energy(gram) / total**2 - 1 / num_chains - 1 / length
    return (along_pilots + margin < 1 + 0.4 * excess) & (structure < 0.06) & (excess > 0)


def _mostly(flags: Tensor) -> bool:
    return 2 * int(torch.count_nonzero(flags)) > len(flags)


def _warn(comparison: str, prior_variance: float) -> None:
    warnings.warn(
        f"the samples show far {comparison} channels than prior_variance={prior_variance:g} and "
        "snr_db allow, which spoils the estimate; set prior_variance to the mean |H|^2 per path "
        "(GridlessBMS learns it if None), or convert the channels with torchbms.normalize",
        stacklevel=2,
    )
