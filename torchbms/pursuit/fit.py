"""The restricted fit: maximise the posterior over the gains of a few fixed atoms."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms.pursuit.newton import Expansion, implicit_step, maximize
from torchbms.pursuit.posterior import Posterior, Support
from torchbms.pursuit.tangents import Tangents

_LEAST_WEIGHT = 1e-6


class GainObjective(NamedTuple):
    """h as a function of `[Re gains, Im gains]`, with a ridge penalty `[B, K]` on each gain."""

    posterior: Posterior
    rx: Tensor
    tx: Tensor
    used: Tensor
    ridge: Tensor

    def expand(self, point: Tensor, *, differentiate_curvature: bool = False) -> Expansion:
        signal = self.posterior.signal(to_gains(point), self.rx, self.tx)
        tangents = Tangents.of_gains(self.rx, self.tx, self.used)
        ridge = self.ridge.repeat(1, 2)
        return expand(self.posterior, signal, tangents, point, ridge, differentiate_curvature)

    def move(self, point: Tensor, step: Tensor) -> Tensor:
        return point + step


def expand(
    posterior: Posterior,
    signal: Tensor,
    tangents: Tangents,
    point: Tensor,
    ridge: Tensor,
    differentiate_curvature: bool = False,
) -> Expansion:
    """Expand the log-likelihood minus `Σ ridge point²` along the tangents."""
    value, score, weights = posterior.likelihood(signal)
    pull = ridge * point
    with torch.set_grad_enabled(differentiate_curvature and torch.is_grad_enabled()):
        curvature = tangents.gram(weights) + torch.diag_embed(2 * ridge)
    return Expansion(value - (pull * point).sum(1), tangents.correlate(score) - 2 * pull, curvature)


def fit_support(posterior: Posterior, x: Support) -> Support:
    """argmax h subject to the support of x, started from its gains; differentiated implicitly."""
    system, used = posterior.system, x.weights > 0
    ridge = gated_ridge(posterior, x.weights, posterior.atom_curvature()[:, None])
    objective = GainObjective(
        posterior, *posterior.factors(system.directions(x.cells)), used, ridge
    )
    start = to_point(x.gains.detach() * x.held)
    point = maximize(objective, start, system.fit_steps, may_sync=system.may_sync)
    if needs_gradient(posterior.readings, objective.tx, ridge):
        point = point + implicit_step(*objective.expand(point)[1:])
    return x._replace(gains=to_gains(point))


def gated_ridge(posterior: Posterior, weights: Tensor, curvature: Tensor) -> Tensor:
    """The ridge that shrinks a gain by about its weight: the prior at 1, exclusion towards 0."""
    odds_against = (1 - weights) / weights.clamp(min=_LEAST_WEIGHT)
    return 1 / posterior.prior_variance[:, None] + curvature / 2 * odds_against


def needs_gradient(*inputs: Tensor) -> bool:
    """Whether autograd would record a function of these inputs."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)


def to_point(gains: Tensor) -> Tensor:
    """Complex `[B, K]` as real `[B, 2K]`."""
    return torch.cat([gains.real, gains.imag], 1)


def to_gains(point: Tensor) -> Tensor:
    """The inverse of `to_point`."""
    return torch.complex(*point.chunk(2, 1))
