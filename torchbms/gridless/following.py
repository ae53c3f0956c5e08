"""Bring the paths of an earlier frame up to date, with as few likelihoods as possible.

The score at x = 0 is a linear view of the signal, at a size that clipping has shrunk.
"""

import torch
from torch import Tensor

from torchbms._linalg import factorize, solve
from torchbms._tensors import power
from torchbms.gridless.chart import path_factors
from torchbms.gridless.detection import Residual
from torchbms.gridless.refine import PathObjective, damped
from torchbms.solvers.iterates import Rays
from torchbms.solvers.newton import maximize
from torchbms.solvers.posterior import Posterior

_CHANCE = 4.0  # squared error of a complex gain, over the variance of one component
_MOST_SHRINKAGE = 4.0  # in power; beyond it, that view is too coarse to turn a path by
_CLOSE = 12.0  # tolerances, within which the last step of `conclude` is enough


def followed(
    posterior: Posterior, rays: Rays, silence: Residual, least_nats: Tensor
) -> tuple[Rays, Residual]:
    """As `refine`, for those that still show. Most need only one step in the linear view."""
    sensing, (rays, shrinkage) = posterior.sensing, _current(posterior, rays, silence, least_nats)
    objective = PathObjective.of(posterior, rays)
    tangents = objective.tangents(rays)
    seen = silence.score * (shrinkage.sqrt() / silence.weight[:, None])[..., None]
    left = seen - posterior.signal(rays.gains, *path_factors(tangents, rays))
    factor = factorize(damped(objective.penalised(tangents.white_gram())))
    step = solve(factor, tangents.correlate(left) - 2 * objective.ridge * rays.point())
    is_mild = shrinkage[:, 0] < _MOST_SHRINKAGE
    slope = objective.slope(objective.move(rays.point(), step * is_mild[:, None]))

    distance = torch.linalg.vecdot(solve(factor, slope.gradient), slope.gradient)
    close = distance < _CLOSE * objective.tolerance * Residual.after(slope.likelihood).weight
    point, likelihood = maximize(
        objective, slope, sensing.fit_steps, may_sync=sensing.may_sync, done=close & is_mild
    )
    return Rays.from_point(point, rays.used), Residual.after(likelihood)


def _current(
    posterior: Posterior, rays: Rays, silence: Residual, least_nats: Tensor
) -> tuple[Rays, Tensor]:
    """With new gains where the samples contradict the old; and the shrinkage, `[B, 1]`.

    Phases turn far sooner than directions, and a path of the wrong phase would be turned away.
    """
    gradient, curvature = silence.expansion(posterior, rays)
    linear, own = solve(factorize(curvature), gradient), curvature.diagonal(0, 1, 2).real
    shows = rays.used & (power(linear) * own / 2 > least_nats)
    then, now = ((power(gains) * own * shows).sum(1, True) for gains in (rays.gains, linear))
    shrinkage = (then / (now + 1e-30)).minimum(1 + then / silence.score[0].numel()).clamp(min=1)
    change, chance = linear * shrinkage.sqrt() - rays.gains, _CHANCE * shrinkage / own
    gains = rays.gains + change * (1 - chance / power(change).maximum(chance))
    return rays._replace(gains=gains).only(shows).packed(posterior.sensing.may_sync), shrinkage
