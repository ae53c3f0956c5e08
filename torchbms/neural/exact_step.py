"""Newton steps of the paths through the ADC's own likelihood.

Saturated signs weigh only where the signal crosses zero, so some moves of the paths have twice the
mean curvature and others almost none. Pseudo-samples in white noise cannot stand for that.
"""

import torch
from torch import Tensor

from torchbms._batching import update
from torchbms._linalg import factorize, solve
from torchbms._tensors import as_complex, as_real, energy, power
from torchbms.ep.adc_step import cavity_likelihood, saturation
from torchbms.ep.amplitude import OVERCONFIDENCE, PowerPrior, channel_energy, signal_power
from torchbms.ep.messages import Message
from torchbms.gridless.chart import Chart
from torchbms.gridless.refine import damped
from torchbms.neural.paths_and_rest import Fit, tracking
from torchbms.solvers.iterates import Rays
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.tangents import Tangents

_STEPS_FROM = (0.5, 0.7)  # the saturation from which a layer takes one, and two
_FEW_SAMPLES = 1024  # on which a second step overfits the signs
# No step is checked. So every sample weighs at least a share of the mean of its time slot, and a
# step changes the signal by at most a share of itself.
_LEAST_WEIGHT, _LONGEST_STEP = 0.03, 0.6
_LIFTED = 0.9  # the share of that floor that is lifted along the amplitude, which its prior holds
_FAINTEST = 1e-3  # the least share of |H|² that a path's prior gives it
_ONSET = 8  # the power of the saturation by which that prior is weighed


def through_the_adc(posterior: Posterior, prior: PowerPrior, fit: Fit) -> tuple[Fit, Tensor]:
    """After as many steps as the ADC's saturation calls for, and that saturation `[B]`."""
    with tracking(posterior):
        saturated = saturation(posterior, fit.cavity)
    problem, may_sync = (posterior, prior, saturated), posterior.sensing.may_sync
    for least in _STEPS_FROM[: 1 + (fit.cavity.mean[0].numel() > _FEW_SAMPLES)]:
        fit = update(_after_step, problem, fit, skip=saturated < least, may_sync=may_sync)
    return fit, saturated


def _after_step(problem: tuple[Posterior, PowerPrior, Tensor], fit: Fit) -> Fit:
    posterior, prior, saturated = problem
    operator, measurement = posterior.sensing.operator, posterior.sensing.measurement
    with tracking(posterior):
        moved = _moved(posterior, prior, saturated, fit.rays, fit.cavity)
        before, after = (
            operator.superposed(rays.gains * fit.explained.shrinkage, rays.directions)
            for rays in (fit.rays, moved)
        )
        change = (after - before) * fit.explained.generic[:, None, None]
    cavity = fit.cavity._replace(mean=fit.cavity.mean + measurement(change))
    return fit._replace(cavity=cavity, rays=moved, channel=fit.channel + change)


def _moved(
    posterior: Posterior, prior: PowerPrior, saturated: Tensor, rays: Rays, cavity: Message
) -> Rays:
    """For paths that are part of the cavity. An amplitude that signs hide comes from the prior."""
    sensing, (signal, variance) = posterior.sensing, cavity
    chart = Chart.of(sensing, rays)
    tangents = chart.tangents(rays, sensing.measurement, torch.ones_like(variance))
    _, score, weights = cavity_likelihood(posterior, cavity)
    of_slots, of_all = weights.mean((1, 3), keepdim=True), weights.mean((1, 2, 3), keepdim=True)
    floor = _LEAST_WEIGHT * (of_slots + of_all / weights.shape[1])
    weights, lifted = weights + floor, _along_amplitude(tangents, rays, floor) * _LIFTED

    snr = signal_power(cavity)
    distance = prior.distance(snr)[:, None]
    precision = OVERCONFIDENCE * prior.precision(distance)
    growth = tangents.correlate(signal) / (2 * snr[:, None] * signal[0].numel())
    # Without a ridge, coinciding paths would grow in opposite phases. Under hard clipping each gain
    # also has its own power as its prior variance, which starves the harmonics of a strong path.
    total = channel_energy(sensing, cavity)[:, None]
    own = 2 * saturated[:, None] ** _ONSET / (power(rays.gains) + _FAINTEST * total)
    ridge = (4 / total + own) * rays.used
    ridge = Rays(torch.complex(ridge, ridge), 0 * rays.directions, rays.used).point()
    gradient = tangents.correlate(score) - precision * distance * growth - ridge * rays.point()
    of_priors = (precision * growth)[:, None] * growth[..., None] + torch.diag_embed(ridge)
    step = solve(factorize(damped(tangents.gram(weights) - lifted + of_priors)), gradient)

    change = torch.linalg.vecdot(step, (tangents.white_gram() @ step[..., None])[..., 0])
    limit = _LONGEST_STEP**2 * (energy(signal) + variance)
    return chart.move(rays, step * (1 + change / limit).rsqrt()[:, None])


def _along_amplitude(tangents: Tangents, rays: Rays, weights: Tensor) -> Tensor:
    """The rank-one part of `tangents.gram(weights)` that resists a common factor on the gains."""
    growth = rays._replace(directions=torch.zeros_like(rays.directions)).point()
    pull = tangents.correlate(as_complex(as_real(tangents.apply(growth)) * weights))
    pull = pull * (torch.linalg.vecdot(pull, growth)[:, None] + 1e-12).rsqrt()
    return pull[:, None] * pull[..., None]
