"""The estimate of a channel whose entries are independent and Gaussian.

It assumes no structure, so it is the one to fall back on. One linear step gives the LMMSE estimate.
Where the ADC saturates and the system is small, expectation propagation with a variance for each
sample goes on from there, to nearly the exact posterior mean.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._batching import update
from torchbms._linalg import factorize, invert
from torchbms._tensors import as_complex, as_real
from torchbms.ep.amplitude import first_samples
from torchbms.ep.linear_step import PilotStep
from torchbms.ep.messages import Message
from torchbms.solvers.posterior import Posterior, Sensing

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


class WhitePrior:
    """For one operator. Without `exact`, it stays linear."""

    def __init__(self, sensing: Sensing, step: PilotStep, exact: bool) -> None:
        operator, self.step = sensing.operator, step
        self.sent = step.energy * operator.num_columns / operator.length
        products = 8 * operator.num_samples * operator.num_columns**2
        self.exact = exact and products <= _MOST_PRODUCTS
        if self.exact:
            pilots = sensing.spreading.matrix().to(torch.complex128)
            #: From the I and Q of a row of H to those of its samples, `[2 C, 2 T]`.
            self.design = as_real(torch.stack([pilots, 1j * pilots], 1)).flatten(2).flatten(0, 1)
            self.pairs = (self.design[:, None] * self.design).flatten(0, 1)

    def __call__(self, posterior: Posterior, snr: Tensor) -> White:
        """For channels that give this SNR `[B]` at one ADC."""
        samples, variance = first_samples(posterior, snr), snr / self.sent
        channel, nmse = self.step.lmmse(self.step.matched(samples), variance)
        linear = White(channel, nmse, nmse, torch.zeros_like(snr))
        if not self.exact:
            return linear
        skip, may_sync = samples.variance < _NEARLY_LINEAR, posterior.sensing.may_sync
        return update(self._propagated, (posterior, variance), linear, skip=skip, may_sync=may_sync)

    def _propagated(self, problem: tuple[Posterior, Tensor], linear: White) -> White:
        """Each antenna is a problem of its own. A cavity is a small difference, hence float64."""
        posterior, variance = problem
        count, num_rx, _ = linear.channel.shape
        size, prior = len(self.design), variance.double()[:, None, None]
        ridge = torch.diag_embed(prior.reciprocal().expand(count, 1, size))
        precision = pull = mean = self.design.new_zeros(count, num_rx, self.design.shape[1])
        spread = (prior * self.design.square().sum(0)).expand_as(mean)
        for number in range(_NUM_STEPS):
            left = (1 - precision * spread).clamp(min=1e-9)
            cavity = Message((mean - spread * pull) / left, spread / left)
            new, step = _sites(posterior, cavity), _KAPPA if number else 1.0
            precision, pull = precision.lerp(new[0], step), pull.lerp(new[1], step)
            matrices = (precision @ self.pairs.mT).unflatten(2, (size, size)) + ridge
            covariance = invert(factorize(matrices.flatten(0, 1))).view(matrices.shape)
            entries = (covariance * (pull @ self.design.mT)[:, :, None]).sum(3)
            mean, spread = entries @ self.design, covariance.flatten(2) @ self.pairs
        nmse = covariance.diagonal(0, 2, 3).mean((1, 2)).to(variance) / variance
        channel = as_complex(entries.unflatten(2, (-1, 2))).to(linear.channel)
        return White(channel, nmse, linear.nmse, torch.ones_like(nmse))


def _sites(posterior: Posterior, cavity: Message) -> tuple[Tensor, Tensor]:
    """The precision that each reading adds to its cavity `[B, M, 2 T]`, and that times its mean."""
    mean, variance = (part.unflatten(2, (-1, 2)) for part in cavity)
    _, score, curvature = posterior.terms(mean, (1 + variance).sqrt())
    left = (1 - variance * curvature).maximum(1 / (1 + variance))
    return (curvature / left).flatten(2), ((score + curvature * mean) / left).flatten(2)
