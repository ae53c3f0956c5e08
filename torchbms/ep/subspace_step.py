"""The ADC's step for a cavity whose error lies in a few directions across the antennas.

Saturated signs show the phase of such an error and not its size, so one mean curvature would
claim knowledge that is not there. Here each sample time has a small posterior of its own in those
directions, by expectation propagation over its readings. Only its covariance is averaged.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._batching import update
from torchbms._linalg import hermitian, inverse
from torchbms._tensors import as_complex, as_real
from torchbms.ep.adc_step import Observed
from torchbms.ep.messages import Message
from torchbms.ep.noise_fit import fitted_noise
from torchbms.physics.probit import Likelihood

_KAPPA = 0.7
_SLIGHT_CHANGE = 0.08  # of the log of the noise, RMS over the chains
_FIRST_STEPS, _LATER_STEPS = 5, 2  # from no sites, and from those of the last round
_LEAST_KEPT, _LEAST_GAIN = 1e-4, 1e-3
_TRUST, _MOST_WIDENING = 4.0, 1e3  # the cavity's own covariance counts as so many observations


class Subspace(NamedTuple):
    """An error `directions @ w` at each time, where w has this `covariance` per real component.

    Attributes:
        directions: `[B, M, R]`.
        covariance: `[B, S, R, R]`, for each of S blocks of times.
    """

    directions: Tensor
    covariance: Tensor

    @staticmethod
    def none(like: Tensor) -> "Subspace":
        """For samples `[B, S, M, F]`."""
        return Subspace(like[:, 0, :, :0], like[:, :, :0, :0])

    def times(self, values: Tensor) -> Tensor:
        """The covariance of the error, applied to `[B, S, M, F]`."""
        directions = self.directions[:, None]
        return directions @ (self.covariance @ (directions.mH @ values))

    def variance(self) -> Tensor:
        """At each chain, `[B, S, M]`."""
        directions = self.directions[:, None]
        return (directions @ self.covariance * directions.conj()).real.sum(3)


class Sites(NamedTuple):
    """The Gaussian that stands for each reading: its precision, and that times its mean."""

    precision: Tensor
    shift: Tensor


class Gleaned(NamedTuple):
    """What readings `[B, S, M, F]` add to a cavity.

    Attributes:
        score: The gradient of their log-likelihood in its mean.
        curvature: The mean of minus the second derivative, `[B, S, M]`.
        kept: The mean share of a reading's variance that the cavity does not account for.
        white: The variance of the cavity's white part, as fitted: `[B, S, M]`.
        subspace: Its other part, likewise.
        noise: That of each chain, likewise: `[B, M]`.
        seen: The covariance of the noise in which they show the subspace, `[B, S, R, R]`.
        likelihood: The log-likelihood of the fitted cavity, `[B]`.
        sites: From which the next step may start.
    """

    score: Tensor
    curvature: Tensor
    kept: Tensor
    white: Tensor
    subspace: Subspace
    noise: Tensor
    seen: Tensor
    likelihood: Tensor
    sites: Sites | None


def white_step(observed: Observed, cavity: Message, noise: Tensor) -> Gleaned:
    """For a cavity `[B, S, M, F]` with a white variance `[B, S, M]`."""
    total = _per_reading(noise[:, None] + cavity.variance)
    return _gleaned(observed.likelihood(cavity.mean, total.sqrt()), cavity, noise)


def refitted_step(
    observed: Observed, cavity: Message, noise: Tensor, hold: bool, may_sync: bool
) -> Gleaned:
    """The same after one `fitted_noise`, which scales the noise and the cavity's variance alike.

    A slight change only counts from the next step on, which saves a pass over the samples.
    """
    white, total = cavity.variance, _per_reading(noise[:, None] + cavity.variance)
    terms = observed.likelihood(cavity.mean, total.sqrt())
    fitted = fitted_noise(terms, total, noise, white, hold)
    is_slight = (fitted / noise).log().square().mean(1) < _SLIGHT_CHANGE**2
    anew = observed, cavity._replace(variance=white * (fitted / noise)[:, None]), fitted
    found = _gleaned(terms, cavity, fitted)
    return update(lambda x, _: white_step(*x), anew, found, skip=is_slight, may_sync=may_sync)


def _gleaned(terms: Likelihood, cavity: Message, noise: Tensor) -> Gleaned:
    white, none = cavity.variance, Subspace.none(cavity.mean)
    value, score, curvature = terms._replace(curvature=terms.curvature.mean((3, 4)))
    kept = 1 - curvature * white
    return Gleaned(score, curvature, kept, white, none, noise, none.covariance, value, None)


def subspace_step(
    observed: Observed, cavity: Message, subspace: Subspace, noise: Tensor, sites: Sites | None
) -> Gleaned:
    """The same with a `subspace` beside the white variance. It fits the noise as it goes.

    With the `sites` of an earlier step, it also widens the subspace where the readings ask for it.
    """
    centre, white = _by_time(as_real(cavity.mean)), cavity.variance
    precision, shift = sites or (torch.zeros_like(centre),) * 2
    times, steps = _Times(subspace), _LATER_STEPS if sites else _FIRST_STEPS
    posterior = times.posterior(precision, shift - precision * centre)
    for number in range(steps):
        if sites is not None:
            widening = times.widening(posterior)
            posterior = times.posterior(posterior.precision, posterior.shift, widening)
        mean, variance = posterior.cavity()
        total = _per_reading(noise[:, None] + white)
        terms = observed.likelihood(
            as_complex(_by_chain(centre + mean)), (total + _by_chain(variance)).sqrt()
        )
        score, curvature = _by_time(as_real(terms.score)), _by_time(terms.curvature)
        kept = (1 - curvature * variance).maximum(_by_time(terms.curvature * total))
        kept = kept.clamp(min=_LEAST_KEPT)
        precision = posterior.precision.lerp(curvature / kept, _KAPPA)
        shift = posterior.shift.lerp((score + curvature * mean) / kept, _KAPPA)
        if number:
            unsure = white + _by_chain(variance).mean((3, 4))
            fitted = fitted_noise(terms, total, noise, unsure)
            white, noise = white * (fitted / noise)[:, None], fitted
        posterior = times.posterior(precision, shift, posterior.widening)

    precision, shift, kept = posterior.precision, posterior.shift, posterior.kept()
    subspace = subspace._replace(covariance=subspace.covariance * posterior.widening)
    spread = _per_reading(noise[:, None] + white + subspace.variance()).sqrt()
    curvature = _by_chain(precision * kept).mean((3, 4))
    return Gleaned(
        score=as_complex(_by_chain(shift - precision * posterior.mean)),
        curvature=curvature,
        kept=_by_chain(kept).mean((3, 4)) - curvature * white,
        white=white,
        subspace=subspace,
        noise=noise,
        seen=times.noise(posterior),
        likelihood=observed.likelihood(cavity.mean, spread).value,
        sites=Sites(precision, shift + precision * centre),
    )


class _Posterior(NamedTuple):
    """Of the error at each time, under sites `[B, S, F, 2 M]` and a prior times `widening`.

    `weights` and `covariance` are those of w, and `mean` and `variance` those of each reading.
    """

    precision: Tensor
    shift: Tensor
    widening: Tensor
    weights: Tensor
    covariance: Tensor
    mean: Tensor
    variance: Tensor

    def kept(self) -> Tensor:
        return (1 - self.precision * self.variance).clamp(min=_LEAST_KEPT)

    def cavity(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of each reading without its own site."""
        kept = self.kept()
        return (self.mean - self.variance * self.shift) / kept, (self.variance / kept).clamp(min=0)


class _Times:
    """The small problems of all times, in real coordinates in which their prior is standard."""

    def __init__(self, subspace: Subspace) -> None:
        self.root = torch.linalg.cholesky_ex(subspace.covariance).L
        self.rows = _real(subspace.directions[:, None] @ self.root)
        self.outer = (self.rows[..., :, None] * self.rows[..., None, :]).flatten(3)
        self.identity = torch.eye(self.rows.shape[3], device=self.rows.device).to(self.rows)

    def posterior(
        self, precision: Tensor, shift: Tensor, widening: Tensor | None = None
    ) -> _Posterior:
        widening = torch.ones_like(shift[:, :, :1, :1]) if widening is None else widening
        shown = (precision @ self.outer).unflatten(3, self.identity.shape)
        covariance = inverse(shown + self.identity / widening[..., None])
        weights = (covariance * (shift @ self.rows)[..., None, :]).sum(4)
        mean, variance = weights @ self.rows.mT, covariance.flatten(3) @ self.outer.mT
        return _Posterior(precision, shift, widening, weights, covariance, mean, variance)

    def widening(self, posterior: _Posterior) -> Tensor:
        """MacKay's update. Wrong decisions and a wrong response both leave a cavity too sure."""
        found = posterior.weights.square().sum((2, 3), keepdim=True) / posterior.widening
        shown = (posterior.precision * posterior.variance).sum((2, 3), keepdim=True)
        return (posterior.widening * (found + _TRUST) / (shown + _TRUST)).clamp(1, _MOST_WIDENING)

    def noise(self, posterior: _Posterior) -> Tensor:
        """That `[B, S, R, R]` of one observation of w which leaves the same mean covariance."""
        after, size = _circular(posterior.covariance.mean(2)), self.root.shape[3]
        before = self.identity[:size, :size] * (1 - _LEAST_GAIN) / posterior.widening
        return hermitian(self.root @ inverse(inverse(after) - before) @ self.root.mH)


def _per_reading(values: Tensor) -> Tensor:
    return values[..., None, None]


def _by_time(parts: Tensor) -> Tensor:
    """`[B, S, M, F, 2]` to `[B, S, F, 2 M]`."""
    return parts.permute(0, 1, 3, 4, 2).flatten(3)


def _by_chain(values: Tensor) -> Tensor:
    """The inverse of `_by_time`."""
    return values.unflatten(3, (2, -1)).permute(0, 1, 4, 2, 3).contiguous()


def _real(matrix: Tensor) -> Tensor:
    """As it acts on real parts followed by imaginary ones."""
    real, imag = matrix.real, matrix.imag
    return torch.cat([torch.cat([real, -imag], -1), torch.cat([imag, real], -1)], -2)


def _circular(covariance: Tensor) -> Tensor:
    """The complex matrix nearest to a real one."""
    (rr, ri), (ir, ii) = (half.chunk(2, -1) for half in covariance.chunk(2, -2))
    return torch.complex(rr + ii, ir - ri) / 2
