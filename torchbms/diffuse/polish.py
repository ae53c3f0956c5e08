"""Newton steps of the paths through the ADC's own likelihood.

Saturated signs weigh only where the signal crosses zero, so some moves of the paths have twice the
mean curvature and others almost none. Pseudo-samples in white noise cannot stand for that.
"""

import torch
from torch import Tensor

from torchbms._tensors import energy, power
from torchbms.diffuse.explain import Fit, tracking
from torchbms.inference.newton import factorize, solve
from torchbms.inference.posterior import Posterior
from torchbms.messages.amplitude import OVERCONFIDENCE, PowerPrior, channel_energy, signal_power
from torchbms.messages.gaussian import Message
from torchbms.messages.loop import belief_likelihood
from torchbms.offgrid.chart import Chart, Rays
from torchbms.offgrid.gaussian import damped

_SATURATED = 2.6  # the noise of a pseudo-sample; one bit has π/2 at low SNR
_BURST_SNR, _BURST_RATIO = 1.0, 1.8
# No step is checked. So every sample weighs at least a share of the mean, and a step changes the
# signal by at most a share of itself. Bursts need bold steps, as their signs hide the most.
_CAUTION, _CAUTION_IN_BURSTS, _LONGEST_STEP = 0.03, 1e-3, 0.6
_FAINTEST = 1e-3  # the least share of |H|² that a path's prior gives it


def is_saturated(samples: Message) -> Tensor:
    """Whether the ADC hides much of the signal, `[B]`."""
    return samples.variance > _SATURATED


def comes_in_bursts(belief: Message) -> Tensor:
    """Whether the signal is strong in a few slots, `[B]`: the ADC may saturate in just those.

    Pilots that sweep a beam do this to a line of sight. Shifted chirps and DFT pilots are such.
    """
    slots = power(belief.mean).mean(1) / 2
    return slots.square().mean(1) > slots.mean(1) * (_BURST_RATIO * slots.mean(1)).clamp(_BURST_SNR)


def polished(problem: tuple[Posterior, PowerPrior], fit: Fit) -> Fit:
    """After one step of its paths."""
    posterior, prior = problem
    operator, spreading = posterior.sensing.operator, posterior.sensing.spreading
    with tracking(posterior):
        moved = _exact_step(posterior, prior, fit.rays, fit.belief)
        before, after = (
            operator.channel(operator.paths(rays.gains * fit.shrinkage, rays.directions))
            for rays in (fit.rays, moved)
        )
        change = (after - before) * fit.generic[:, None, None]
    belief = fit.belief._replace(mean=fit.belief.mean + spreading.transmit(change))
    return fit._replace(belief=belief, rays=moved, channel=fit.channel + change)


def _exact_step(posterior: Posterior, prior: PowerPrior, rays: Rays, belief: Message) -> Rays:
    """For paths that are part of the belief. What the signs hide follows the prior."""
    sensing, (signal, variance) = posterior.sensing, belief
    chart = Chart.of(sensing, rays)
    tangents = chart.tangents(rays, sensing.spreading, torch.ones_like(variance))
    _, score, weights = belief_likelihood(posterior, belief)
    mean, bursts = weights.mean((1, 2, 3)), comes_in_bursts(belief)
    floor = torch.where(bursts, _CAUTION_IN_BURSTS * mean, _CAUTION * mean)
    curvature = tangents.gram(weights + floor[:, None, None, None])

    snr = signal_power(belief)
    distance = prior.distance(snr)[:, None]
    precision = OVERCONFIDENCE * prior.precision(distance)
    growth = tangents.correlate(signal) / (2 * snr[:, None] * signal[0].numel())
    # Without a ridge, coinciding paths would grow in opposite phases. In bursts each gain also has
    # its own power as its prior, which starves the harmonics of a clipped path.
    total = channel_energy(sensing, belief)[:, None]
    ridge = (4 / total + 2 * bursts[:, None] / (power(rays.gains) + _FAINTEST * total)) * rays.used
    ridge = Rays(torch.complex(ridge, ridge), 0 * rays.directions, rays.used).point()
    gradient = tangents.correlate(score) - precision * distance * growth - ridge * rays.point()
    curvature = curvature + (precision * growth)[:, None] * growth[..., None]
    step = solve(factorize(damped(curvature + torch.diag_embed(ridge))), gradient)

    change = torch.linalg.vecdot(step, (tangents.white_gram() @ step[..., None])[..., 0])
    limit = _LONGEST_STEP**2 * (energy(signal) + variance)
    return chart.move(rays, step * (1 + change / limit).rsqrt()[:, None])
