"""The paper's backtracking line search for GraHTP's step size."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._batching import iterate
from torchbms._tensors import as_real, untracked
from torchbms.physics.probit import Likelihood
from torchbms.solvers.iterates import Support
from torchbms.solvers.posterior import Posterior

_MAX_PROBES = 40


class _Line(NamedTuple):
    """The ray x + κ∇h. The signal is linear in κ, so a probe needs no FFT."""

    posterior: Posterior
    signal: Tensor
    change: Tensor
    likelihood: Tensor
    slope: Tensor  # |∇h|²
    overlap: Tensor  # Re xᴴ∇h


class _Bracket(NamedTuple):
    trial: Tensor
    passed: Tensor
    failed: Tensor


@untracked()
def backtrack(posterior: Posterior, x: Support, gradient: Tensor, here: Likelihood) -> Tensor:
    """The largest κ of 1, 1/2, 1/4, ... with h(x + κ∇h) >= h(x) + κ|∇h|²/4, `[B]`.

    h is concave, so every smaller step passes too and the search may start anywhere. It starts
    where the curvature predicts the answer, and walks until that is bracketed.
    """
    signal, change = posterior.signal_of(x), posterior.signal_of(gradient)
    likelihood, _, weights = here
    slope = as_real(gradient).square().sum((1, 2))
    overlap = (x.gains.conj() * gradient.gather(1, x.cells)).real.sum(1)
    unit_change = as_real(change) * slope.rsqrt()[:, None, None, None]
    curvature = (weights * unit_change.square()).sum((1, 2, 3)) + 2 / posterior.prior_variance
    guess = (1.5 / curvature).nan_to_num(1).clamp(max=1).log2().floor().exp2()
    line = _Line(posterior, signal, change, likelihood, slope, overlap)
    bracket = _Bracket(guess, torch.zeros_like(guess), torch.full_like(guess, 2))
    return iterate(_probe, line, bracket, _MAX_PROBES, may_sync=posterior.sensing.may_sync).passed


def _probe(line: _Line, bracket: _Bracket) -> tuple[_Bracket, Tensor]:
    kappa, posterior = bracket.trial, line.posterior
    likelihood = posterior.likelihood(line.signal + kappa[:, None, None] * line.change).value
    penalty = kappa * (2 * line.overlap + kappa * line.slope) / posterior.prior_variance
    passes = likelihood - line.likelihood - penalty >= kappa * line.slope / 4
    passed = torch.where(passes, kappa, bracket.passed)
    failed = torch.where(passes, bracket.failed, kappa)
    return _Bracket(torch.where(passes, 2 * kappa, kappa / 2), passed, failed), failed <= 2 * passed
