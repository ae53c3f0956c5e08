"""Bernoulli-Gaussian GAMP, the message-passing baseline of Mo, Schniter and Heath."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._batching import choose
from torchbms._tensors import power, untracked
from torchbms.baselines.dense import dense_estimate, dense_start
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator
from torchbms.solvers.base import Baseline, Solver
from torchbms.solvers.iteration import Begun, Iteration
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing
from torchbms.solvers.solution import Estimate
from torchbms.solvers.start import Start

# An estimate with this many times the energy that the prior expects has diverged.
_BLOW_UP = 1e3
_PATIENCE = 10  # iterations without progress before the damping is made stronger


class _Messages(NamedTuple):
    """GAMP's variables; each variance is per real component and has shape `[B, 1]`."""

    x: Tensor
    x_average: Tensor
    signal_variance: Tensor
    score: Tensor
    score_precision: Tensor
    activity: Tensor
    gain_variance: Tensor


class _State(NamedTuple):
    messages: _Messages
    damping: Tensor
    best_x: Tensor
    least_change: Tensor
    stalled: Tensor
    iterations: Tensor


class BGGAMP(Baseline):
    """Damped sum-product GAMP with the ADC's likelihood as its output channel.

    Each cell is CN(0, prior_variance) with probability `num_paths / cells`, and zero otherwise.
    A sample that diverges or does not settle is flagged as not converged, and returns the
    iterate that came closest to a fixed point. `paths` holds the strongest cells. It has no
    gradient. The paper runs it on a grid that is not oversampled.

    Args:
        operator: The arrays, pilots and grid.
        num_paths: L, the expected number of active cells.
        em: Learn each sample's activity and gain variance by expectation-maximisation.
        damping: Weight of a new message, in (0, 1]. It shrinks while a sample makes no progress.
            By default 0.5, divided by the oversampling of a grid axis.
        max_iterations: Limit for a sample that does not settle.
        tolerance: Relative change of x at which a sample has settled.
    """

    def __init__(
        self,
        operator: MIMOOperator,
        num_paths: int,
        *,
        em: bool = False,
        damping: float | None = None,
        max_iterations: int = 100,
        tolerance: float = 3e-3,
        adc: ADC | None = None,
        prior_variance: float = 1.0,
    ) -> None:
        super().__init__(operator, adc, prior_variance)
        self.num_paths, self.em = self._checked_num_paths(num_paths), em
        if damping is None:
            damping = 0.5 * math.sqrt(
                min(operator.num_rx, operator.num_chains)
                * operator.num_columns
                / math.prod(operator.grid)
            )
        self.damping = 1.0 if damping == 1 else _checks.positive("damping", damping, below=1)
        self.max_iterations = _checks.count("max_iterations", max_iterations)
        self.tolerance = _checks.positive("tolerance", tolerance)

    def _prepare(self, sensing: Sensing, known_snr: bool) -> Solver:
        return Iteration(self._init, [self._iteration] * self.max_iterations, self._result)

    @untracked()
    def _init(self, posterior: Posterior, start: Start | None = None) -> Begun:
        cells, x = math.prod(self.operator.grid), dense_start(posterior, start)
        one = torch.ones_like(posterior.amplitude[:, None])
        activity = one * min(0.99, self.num_paths / cells)
        gain_variance = one * self.prior_variance / 2
        signal_variance = _signal_variance(posterior, (activity * gain_variance).expand(-1, cells))
        score = posterior.silence()
        messages = _Messages(x, x, signal_variance, score, 0 * one, activity, gain_variance)
        count = torch.zeros_like(posterior.amplitude, dtype=torch.long)
        state = _State(messages, self.damping * one, x, torch.inf * one[:, 0], count, count)
        return Begun(posterior, state)

    @untracked()
    def _result(self, posterior: Posterior, state: _State) -> Estimate:
        converged = state.least_change < self.tolerance
        return dense_estimate(
            posterior.sensing, state.best_x, self.num_paths, state.iterations, converged
        )

    @untracked()
    def _iteration(self, posterior: Posterior, state: _State) -> tuple[_State, Tensor]:
        old, new = state.messages, self._pass_messages(posterior, state.messages, state.damping)
        size = power(new.x).sum(1)
        change = (power(new.x - old.x).sum(1) / size.clamp(min=1e-30)).sqrt() / state.damping[:, 0]
        diverged = ~(size < _BLOW_UP * self.num_paths * self.prior_variance)
        progress = (change < state.least_change) & ~diverged
        stalled = torch.where(progress, 0, state.stalled + 1)
        slow_down = (stalled > 0) & (stalled % _PATIENCE == 0)
        damping = torch.where(slow_down[:, None], 0.7 * state.damping, state.damping)
        best_x, least_change = choose(progress, (new.x, change), (state.best_x, state.least_change))
        state = _State(new, damping, best_x, least_change, stalled, state.iterations + 1)
        return state, diverged | (least_change < self.tolerance)

    def _pass_messages(self, posterior: Posterior, old: _Messages, damping: Tensor) -> _Messages:
        # Output side: the likelihood, with the uncertainty of the signal as extra noise.
        signal = posterior.signal_of(old.x) - old.signal_variance[..., None] * old.score
        noise = (1 + old.signal_variance).sqrt()[..., None, None]
        _, score, curvature = posterior.likelihood(signal, noise)
        score = old.score + damping[..., None] * (score - old.score)
        precision = curvature.mean((1, 2, 3))[:, None]
        precision = torch.where(
            old.score_precision > 0, old.score_precision.lerp(precision, damping), precision
        )
        x_average = old.x_average + damping * (old.x - old.x_average)

        # Input side: each cell sees its value in Gaussian noise.
        energy = posterior.sensing.cell_energy()
        energy = (energy + 1e-6 * energy.mean()).expand(self.operator.grid).flatten()
        variance = 1 / (posterior.amplitude[:, None] ** 2 * precision * energy)
        seen = x_average + variance * posterior.back_project(score)
        shrink = old.gain_variance / (old.gain_variance + variance)
        prior_odds = old.activity.logit() + (variance / (old.gain_variance + variance)).log()
        seen_power = power(seen)
        active = torch.sigmoid(prior_odds + seen_power * shrink / (2 * variance))
        active_power = seen_power * shrink**2 / 2
        x_variance = active * (shrink * variance + (1 - active) * active_power)

        activity, gain_variance = old.activity, old.gain_variance
        if self.em:
            activity = active.mean(1, keepdim=True).clamp(1e-7, 0.99)
            gain_variance = (active * (shrink * variance + active_power)).mean(
                1, keepdim=True
            ) / activity
        signal_variance = old.signal_variance.lerp(_signal_variance(posterior, x_variance), damping)
        return _Messages(
            seen * (active * shrink),
            x_average,
            signal_variance,
            score,
            precision,
            activity,
            gain_variance,
        )


def _signal_variance(posterior: Posterior, x_variance: Tensor) -> Tensor:
    """The mean variance of a signal component, given that of each cell."""
    operator = posterior.sensing.operator
    by_arrival = x_variance.unflatten(1, operator.grid) * posterior.sensing.arrival_gain[:, None]
    total = by_arrival.sum(1) @ posterior.sensing.atom_energy
    return (posterior.amplitude**2 * total / (operator.num_samples))[:, None]
