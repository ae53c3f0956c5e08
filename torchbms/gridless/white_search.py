"""A round of the path search on samples in white Gaussian noise.

There the Hessian is a product of one small matrix per side, so a round costs far less than one
through the ADC's likelihood. It takes a set number of steps, which autograd can follow.
"""

import torch
from torch import Tensor

from torchbms._linalg import factorize, solve
from torchbms._tensors import as_complex, as_real, mean_power
from torchbms.gridless.chart import path_factors
from torchbms.gridless.detection import PROPOSALS, PathEvidence, Residual, prices, prune, trials
from torchbms.gridless.refine import PathObjective, damped
from torchbms.physics.adc import ROOT2
from torchbms.physics.probit import Likelihood
from torchbms.pursuit.selection import BandMaxima
from torchbms.solvers.iterates import Rays
from torchbms.solvers.posterior import Factors, Posterior
from torchbms.solvers.sensing import Sensing

_WIDE_PRIOR = 200.0  # times the noise in one gain


def gaussian_posterior(
    sensing: Sensing, samples: tuple[Tensor, Tensor], total: Tensor
) -> Posterior:
    """For samples and their noise variance. Its prior is wider than the whole |H|², `total`."""
    values, variance = samples
    amplitude = variance.rsqrt()
    readings = as_real(values) * (amplitude / ROOT2)[:, None, None, None]
    wide = total + _WIDE_PRIOR * variance / sensing.atom_energy.mean()
    return Posterior(sensing, readings, amplitude, wide)


def search_round(
    posterior: Posterior, rays: Rays, select: BandMaxima, threshold: Tensor, max_paths: int
) -> Rays:
    """Add the band maxima that stand out from what `rays` leave, refine all, and prune."""
    may_sync = posterior.sensing.may_sync
    if not may_sync or rays.used.any():
        rays = _refined(posterior, rays, 1)
    residual, factors = _residual(posterior, rays)
    # What is left acts as noise on a path, whether it is noise or diffuse.
    measurement = posterior.sensing.measurement
    level = mean_power(measurement.adjoint(residual.score)) / (2 * measurement.column_energy())
    threshold = threshold * level.clamp(min=1)
    curvature = residual.lone_curvature(posterior, rays, factors)
    proposals = trials(posterior, residual, select, rays, curvature, threshold, max_paths)
    grown = _refined(
        posterior, rays.joined(proposals).packed(may_sync), posterior.sensing.fit_steps
    )
    evidence = evidence_of(posterior, grown)
    price = prices(posterior, grown, grown, threshold[:, None])
    return prune(evidence, price, max_paths, PROPOSALS, may_sync=may_sync).packed(may_sync)


def _refined(posterior: Posterior, rays: Rays, num_steps: int) -> Rays:
    objective = PathObjective.of(posterior, rays)
    for _ in range(num_steps):
        tangents = objective.tangents(rays)
        score = _left(posterior, rays.gains, *path_factors(tangents, rays))
        gradient = tangents.correlate(score) - 2 * objective.ridge * rays.point()
        factor = factorize(damped(objective.penalised(tangents.white_gram())))
        rays = objective.chart.move(rays, solve(factor, gradient))
    return rays


def _left(posterior: Posterior, gains: Tensor, rx: Tensor, tx: Tensor) -> Tensor:
    """What these paths leave of the samples, which is also the score."""
    samples = as_complex(posterior.readings)
    return torch.baddbmm(samples, rx * gains[:, None], tx.mT, beta=ROOT2, alpha=-1)


def _residual(posterior: Posterior, rays: Rays) -> tuple[Residual, Factors]:
    """Without the value of the log-likelihood, which no step here compares."""
    factors, one = posterior.factors(rays.directions), torch.ones_like(posterior.amplitude)
    score = _left(posterior, rays.gains, *factors)
    return Residual(Likelihood(0 * one, score, one[:, None, None, None]), one), factors


def evidence_of(posterior: Posterior, rays: Rays) -> PathEvidence:
    """For paths that have been refined."""
    return PathEvidence.of(posterior, rays, *_residual(posterior, rays))
