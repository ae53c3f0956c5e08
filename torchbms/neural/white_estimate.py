"""The estimate of a channel whose entries are independent and Gaussian.

It assumes no structure, so it is the one to fall back on. One linear step gives the LMMSE estimate.
Where the ADC saturates and the system is small, expectation propagation with a variance for each
sample goes on from there, to nearly the exact posterior mean.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbms._batching import update
from torchbms._linalg import factorize, invert
from torchbms._tensors import as_complex, as_real
from torchbms.ep.adc_step import pseudo_samples
from torchbms.ep.amplitude import Gain
from torchbms.ep.driver import Iterate, Propagation, Proposal
from torchbms.ep.linear_step import LinearStep
from torchbms.ep.messages import Message
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing

_MOST_PRODUCTS = 2**18  # in one exact step on one channel
_NEARLY_LINEAR = 2.0  # the noise of a pseudo-sample; one bit has π/2 at low SNR
_NUM_STEPS, _KAPPA = 10, 0.7


class White(NamedTuple):
    """The estimate in the units of the signal, its expected NMSE, and that of the linear step.

    Where an ADC's distortion repeats with the pilots, the linear step expects far too little.
    """

    channel: Tensor
    nmse: Tensor
    linear_nmse: Tensor
    exact: Tensor


@dataclass(frozen=True, kw_only=True)
class _WhiteState(Iterate):
    """`extrinsic` is the prior itself. `found` has the posterior of each row's I and Q."""

    found: Message


class WhitePrior(Propagation[tuple[Posterior, Tensor], _WhiteState]):
    """For one operator. With `exact` and no combiner, each antenna is a problem of its own."""

    tolerance = 0.0

    def __init__(self, sensing: Sensing, step: LinearStep, exact: bool) -> None:
        operator, self.linear = sensing.operator, step
        self.sent = step.energy * step.unknowns_per_sample
        exact &= sensing.combiner is None
        self.exact = exact and 8 * operator.num_samples * operator.num_columns**2 <= _MOST_PRODUCTS
        if self.exact:  # a cavity is a small difference, hence float64
            pilots = sensing.spreading.matrix().to(torch.complex128)
            #: From the I and Q of a row of H to those of its samples, `[2 C, 2 T]`.
            self.design = as_real(torch.stack([pilots, 1j * pilots], 1)).flatten(2).flatten(0, 1)
            self.pairs = (self.design[:, None] * self.design).flatten(0, 1)

    def __call__(self, posterior: Posterior, snr: Tensor) -> White:
        """For channels that give this SNR `[B]` at one ADC."""
        samples, variance = (
            pseudo_samples(posterior, Message(posterior.silence(), snr)),
            snr / self.sent,
        )
        channel, nmse = self.linear.lmmse(self.linear.matched(samples), variance)
        linear = White(channel, nmse, nmse, torch.zeros_like(snr))
        if not self.exact:
            return linear
        skip, may_sync = samples.variance < _NEARLY_LINEAR, posterior.sensing.may_sync
        return update(self._exact, (posterior, variance), linear, skip=skip, may_sync=may_sync)

    def init(self, problem: tuple[Posterior, Tensor]) -> _WhiteState:
        posterior, variance = problem[0], problem[1].double()
        zeros = as_real(posterior.silence()).flatten(2).double()
        cavity = Message(zeros, zeros + variance[:, None, None] * self.design.square().sum(0))
        prior = Message(zeros @ self.design.mT, variance)
        return _WhiteState(**Iterate.first(cavity, prior), found=prior)

    def propose(
        self, number: int, problem: tuple[Posterior, Tensor], state: _WhiteState
    ) -> Proposal:
        precision, pull = _sites(problem[0], state.cavity)
        size, prior = len(self.design), state.extrinsic.variance
        ridge = torch.diag_embed(prior.reciprocal()[:, None, None].expand(-1, 1, size))
        matrices = (precision @ self.pairs.mT).unflatten(2, (size, size)) + ridge
        covariance = invert(factorize(matrices.flatten(0, 1))).view(matrices.shape)
        entries = (covariance * (pull @ self.design.mT)[:, :, None]).sum(3)
        mean, spread = entries @ self.design, covariance.flatten(2) @ self.pairs
        left = (1 - precision * spread).clamp(min=1e-9)
        cavity = Message((mean - spread * pull) / left, spread / left)
        found = Message(entries, covariance.diagonal(0, 2, 3).mean((1, 2)))
        return Proposal(cavity, None, torch.full_like(prior, _KAPPA), None, found)

    def finish(
        self, number: int, problem: Any, state: _WhiteState, found: Any, gain: Gain
    ) -> _WhiteState:
        return replace(state, found=found)

    def _exact(self, problem: tuple[Posterior, Tensor], linear: White) -> White:
        entries, error = self.run(problem, range(_NUM_STEPS), may_sync=False).found
        channel, nmse = as_complex(entries.unflatten(2, (-1, 2))), error.to(problem[1]) / problem[1]
        return White(channel.to(linear.channel), nmse, linear.nmse, torch.ones_like(nmse))


def _sites(posterior: Posterior, cavity: Message) -> tuple[Tensor, Tensor]:
    """The precision that each reading adds to its cavity `[B, M, 2 T]`, and that times its mean."""
    mean, variance = (part.unflatten(2, (-1, 2)) for part in cavity)
    _, score, curvature = posterior.likelihood(as_complex(mean), (1 + variance).sqrt())
    left = (1 - variance * curvature).maximum(1 / (1 + variance))
    return (curvature / left).flatten(2), ((as_real(score) + curvature * mean) / left).flatten(2)
