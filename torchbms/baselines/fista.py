"""FISTA, the convex baseline, with the paper's rule for its penalty."""

import math

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._batching import chunks, concatenate, take
from torchbms._tensors import fingerprint, untracked
from torchbms.baselines.dense import dense_estimate, dense_start
from torchbms.baselines.lasso import LassoResult, lasso_rounds, solve_lasso
from torchbms.channels.paper import random_paths
from torchbms.physics.adc import ADC, ROOT2
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.simulation import observe, seeded
from torchbms.solvers.base import Baseline, Solver
from torchbms.solvers.iteration import Begun, Iteration
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing
from torchbms.solvers.solution import Estimate
from torchbms.solvers.start import Start

_CALIBRATION_CHANNELS, _CALIBRATION_PROBES, _CLOSE_ENOUGH = 48, 12, 0.04


class FISTA(Baseline):
    """Maximises the log-likelihood minus `gamma |x|₁` by FISTA with backtracking and restart.

    `paths` holds the non-zero cells, up to `12 * num_paths` of them. It has no gradient.

    Args:
        operator: The arrays, pilots and grid.
        num_paths: L.
        gamma: The penalty. `None` follows the paper: it is calibrated on simulated channels so
            that 3L cells are non-zero on average. That takes some seconds for each whole dB of
            SNR in use, and is kept for later calls.
        max_iterations: Limit for a sample that does not reach the optimum.
        tolerance: Largest error in the optimality conditions, relative to `gamma`.
    """

    def __init__(
        self,
        operator: MIMOOperator,
        num_paths: int,
        *,
        gamma: float | None = None,
        max_iterations: int = 1000,
        tolerance: float = 1e-2,
        adc: ADC | None = None,
        prior_variance: float = 1.0,
    ) -> None:
        super().__init__(operator, adc, prior_variance)
        self.num_paths = self._checked_num_paths(num_paths)
        self.gamma = None if gamma is None else _checks.positive("gamma", gamma)
        self.max_iterations = _checks.count("max_iterations", max_iterations)
        self.tolerance = _checks.positive("tolerance", tolerance)
        self._log_gammas: dict[int, float] = {}
        self._calibrated_for = b""

    def _prepare(self, sensing: Sensing, known_snr: bool) -> Solver:
        setting = (
            fingerprint(self.operator)
            + fingerprint(self.adc)
            + repr((self.num_paths, self.prior_variance)).encode()
        )
        if setting != self._calibrated_for:
            self._log_gammas, self._calibrated_for = {}, setting
        rounds = lasso_rounds(self.max_iterations, self.tolerance)
        return Iteration(self._init, rounds, self._result)

    @untracked()
    def _init(self, posterior: Posterior, start: Start | None = None) -> Begun:
        amplitudes = posterior.amplitude.tolist()
        gammas = [
            self.gamma or self._gamma_at(posterior.sensing, 20 * math.log10(a / ROOT2))
            for a in amplitudes
        ]
        gamma = posterior.amplitude.new_tensor(gammas)[:, None]
        return Begun((posterior, gamma), LassoResult.at(dense_start(posterior, start)))

    @untracked()
    def _result(self, fixed: tuple[Posterior, Tensor], state: LassoResult) -> Estimate:
        return dense_estimate(fixed[0].sensing, state.x, 12 * self.num_paths, *state[1:])

    def _lasso(self, posterior: Posterior, gamma: Tensor, start: Tensor) -> LassoResult:
        return solve_lasso(posterior, gamma, start, self.max_iterations, self.tolerance)

    def _gamma_at(self, sensing: Sensing, snr_db: float) -> float:
        """Interpolated between the whole decibels on either side."""
        below, share = divmod(round(snr_db, 3), 1)
        log_gamma = 0.0
        for knot, weight in ((int(below), 1 - share), (int(below) + 1, share)):
            if weight and knot not in self._log_gammas:
                self._log_gammas[knot] = self._calibrate(sensing, knot)
            log_gamma += weight * self._log_gammas.get(knot, 0.0)
        return math.exp(log_gamma)

    def _calibrate(self, sensing: Sensing, snr_db: float) -> float:
        """Find log γ by false position on the log of the mean sparsity, from large γ downwards."""
        operator, generator = self.operator, seeded(0, "FISTA calibration")
        paths = random_paths(operator, self.num_paths, _CALIBRATION_CHANNELS, generator=generator)
        channel = operator.channel(paths) * math.sqrt(self.prior_variance)
        readings = self.adc.read(
            observe(operator, channel, snr_db, adc=self.adc, generator=generator)
        )
        one = torch.ones_like(paths.gain.real[:, 0])
        posterior = Posterior(sensing, readings, ROOT2 * 10 ** (snr_db / 20) * one, one)
        x = sensing.pilots.new_zeros(len(one), math.prod(operator.grid))
        pieces = chunks(len(x), x[0].nbytes // 2, x)
        # Noise alone gives gradients up to about four of its standard deviations.
        log_gamma = math.log(6 * float(posterior.atom_curvature()[0]) ** 0.5)
        probes: list[tuple[float, float]] = []
        for _ in range(_CALIBRATION_PROBES):
            problem = (posterior, math.exp(log_gamma) * one, x)
            x = concatenate([self._lasso(*take(problem, piece)).x for piece in pieces])
            sparsity = float((x != 0).sum()) / len(x)
            probes.append((log_gamma, math.log(max(sparsity, 0.1) / (3 * self.num_paths))))
            if abs(probes[-1][1]) < _CLOSE_ENOUGH:
                break
            log_gamma = _next_probe(probes)
        return min(probes, key=lambda probe: abs(probe[1]))[0]


def _next_probe(probes: list[tuple[float, float]]) -> float:
    """Where a falling function, known at these (position, value) pairs, may cross zero."""
    above, below = ([probe for probe in probes if (probe[1] > 0) == side] for side in (True, False))
    if not above:
        return min(below)[0] - 0.3
    if not below:
        return max(above)[0] + max(0.2, 2 * max(above)[1])
    (left, high), (right, low) = max(above), min(below)
    return left + (right - left) * min(0.8, max(0.2, high / (high - low)))
