"""GridlessBMS: continuous angles, and as many paths as the data supports."""

import dataclasses
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._tensors import untracked
from torchbms.gridless.detection import Residual, detection_threshold
from torchbms.gridless.gates import CANDIDATES, PathGates, shrink_marginal
from torchbms.gridless.refine import conclude
from torchbms.gridless.search import PathSearch, SearchState
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.users import Users
from torchbms.pursuit.bands import Bands, fixed_widths
from torchbms.pursuit.selection import BandMaxima
from torchbms.solvers.base import Estimator, Solver
from torchbms.solvers.iteration import Iteration
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.scale_check import check_gains
from torchbms.solvers.sensing import Sensing
from torchbms.solvers.solution import Estimate, make_estimate

# On the 2× search grid this band holds a cell's diagonal neighbours too.
_ETA = 0.35
# With a given count a path need only differ from the others.
_TOKEN_THRESHOLD = 1.0


class GridlessBMS(Estimator):
    """Proposes band maxima, then refines all gains and angles jointly, off the grid.

    It searches on its own grid of two cells per antenna, whatever the operator's. Called with
    `snr_db=None`, it learns the scale of the gains and returns `sqrt(rho) H`.

    Args:
        operator: The arrays and pilots.
        num_paths: L; `None` finds each sample's count from its data.
        false_alarm_rate: Probability of reporting any path on noise alone.
        max_paths: Most paths to find when `num_paths` is `None`.
        max_rounds: Most rounds; each adds up to eight paths.
        gates: What becomes of weak paths. "hard" keeps all that pass the threshold as they
            are. "soft" shrinks those that barely pass. "learned" has trainable gates, which also
            add faint copies of the best peaks that fail; `load_pretrained("gridless")` has them.
        fixed_depth: On an accelerator, run every round and every step and read nothing back.
            Choose `max_paths`, `max_rounds` and `fit_steps` small.
        fit_steps: Most Gauss-Newton steps in one refinement.
        prior_variance: Variance of a path's gain; `None` learns it from each sample.
    """

    needs_snr = False
    _oversampling = 2

    def __init__(
        self,
        operator: MIMOOperator,
        num_paths: int | None = None,
        *,
        false_alarm_rate: float = 0.1,
        max_paths: int = 64,
        max_rounds: int = 20,
        gates: Literal["hard", "soft", "learned"] = "soft",
        fixed_depth: bool = False,
        fit_steps: int = 30,
        adc: ADC | None = None,
        prior_variance: float | None = 1.0,
    ) -> None:
        super().__init__(operator, adc, 1.0 if prior_variance is None else prior_variance)
        self.learn_prior = prior_variance is None
        self.num_paths = None if num_paths is None else self._checked_num_paths(num_paths)
        self.false_alarm_rate = _checks.positive("false_alarm_rate", false_alarm_rate, below=1)
        self.max_paths = _checks.count("max_paths", max_paths, _checks.MAX_PATHS)
        self.max_rounds = _checks.count("max_rounds", max_rounds, 1000)
        self.fit_steps = _checks.count("fit_steps", fit_steps, 1000)
        self.fixed_depth = fixed_depth
        if gates not in ("hard", "soft", "learned"):
            raise ValueError(f"gates must be 'hard', 'soft' or 'learned', got {gates!r}")
        if gates == "learned" and isinstance(operator.tx, Users):
            raise ValueError("the learned gates of GridlessBMS cannot serve Users; use NeuralBMS")
        self.gate_kind = gates
        self.gates = PathGates(operator.pilots.real) if gates == "learned" else None
        self._widths = fixed_widths(self._search_operator(), _ETA)

    def settings(self) -> dict[str, Any]:
        variance = None if self.learn_prior else self.prior_variance
        return self._arguments(gates=self.gate_kind, prior_variance=variance)

    def learned(self) -> dict[str, Tensor]:
        return {} if self.gates is None else {"kappa": self.gates.kappa, "eta": self.gates.eta}

    def classical(self) -> Estimator | None:
        if self.gates is None:
            return None
        settings: dict[str, Any] = self.settings() | {"gates": "hard"}
        return GridlessBMS(self.operator, adc=self.adc, **settings)

    def _check_scale(
        self, sensing: Sensing, signs: Tensor, amplitude: Tensor, estimate: Estimate
    ) -> None:
        if not self.learn_prior:  # it copes with a prior that is too wide
            check_gains(sensing, estimate.paths.gain, amplitude, self.prior_variance)

    def _prepare(self, sensing: Sensing, known_snr: bool) -> Solver:
        with untracked():
            bands = Bands(sensing, _ETA, self._widths)
        select = BandMaxima(bands, bands.eta, may_sync=sensing.may_sync, exhaustive=False)
        threshold = detection_threshold(sensing, self.false_alarm_rate)
        price = (
            threshold if self.num_paths is None else torch.full_like(threshold, _TOKEN_THRESHOLD)
        )
        search = PathSearch(
            select, price, self.num_paths or self.max_paths, self.learn_prior or not known_snr
        )
        result = partial(self._result, search, threshold)
        return Iteration(search.init, [search.round] * self.max_rounds, result, sensing.may_sync)

    def _result(
        self, search: PathSearch, threshold: Tensor, posterior: Posterior, state: SearchState
    ) -> Estimate:
        state = search.finished(posterior, state)
        if search.learn_prior:
            posterior = posterior._replace(prior_variance=state.prior_variance)
        rays, errors = conclude(posterior, state.rays, state.residual)
        residual = state.residual
        if self.gates is not None or posterior.needs_gradient():
            residual = Residual.of(posterior, rays)
        found, num_slots = rays.used.sum(1), search.max_paths
        if self.gates is not None:
            count = CANDIDATES if self.num_paths is None else 0
            rays, errors = self.gates(
                posterior, rays, residual, errors, search.select, threshold, count
            )
            num_slots += count
        elif self.gate_kind == "soft" and self.num_paths is None:
            rays = shrink_marginal(posterior, rays, residual, threshold)
        estimate = make_estimate(
            self.operator,
            rays.gains,
            rays.directions,
            iterations=state.rounds,
            converged=state.finished,
            errors=errors,
            num_slots=num_slots,
        )
        return dataclasses.replace(estimate, num_paths=found)
