"""Kim and Choi's BMSGraSP and BMSGraHTP, and the GraSP and GraHTP that they extend."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms import _checks
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator
from torchbms.pursuit.bands import checked_eta
from torchbms.pursuit.selection import BandMaxima, TopK
from torchbms.pursuit.steps import grahtp_step, grasp_step, on_grid
from torchbms.solvers.base import Estimator, Solver
from torchbms.solvers.iterates import Support
from torchbms.solvers.iteration import Begun, Iteration
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing
from torchbms.solvers.solution import Estimate, make_estimate
from torchbms.solvers.start import Start


class _State(NamedTuple):
    x: Support
    history: Tensor  # the supports so far, newest first: [B, iterations, L]
    iterations: Tensor
    converged: Tensor


class _Pursuit(Estimator):
    """Repeats a step until the support stays the same.

    A sample whose support cycles stops as soon as it holds the support that it would hold after
    `max_iterations`, so stopping early never changes an answer. It is flagged as not converged.
    """

    eta: float | None = None
    _uses_bands = False

    def __init__(
        self,
        operator: MIMOOperator,
        num_paths: int,
        max_iterations: int,
        adc: ADC | None,
        prior_variance: float,
    ) -> None:
        super().__init__(operator, adc, prior_variance)
        self.num_paths = self._checked_num_paths(num_paths)
        self.max_iterations = _checks.count("max_iterations", max_iterations, 10_000)

    def _step(self, posterior: Posterior, x: Support, select: TopK) -> Support:
        raise NotImplementedError

    def _prepare(self, sensing: Sensing, known_snr: bool) -> Solver:
        return Iteration(self._init, [self._iteration] * self.max_iterations, self._result)

    def _init(self, posterior: Posterior, start: Start | None = None) -> Begun:
        x = posterior.empty_support()
        zero = torch.zeros_like(posterior.amplitude, dtype=torch.long)
        history = (zero - 1)[:, None, None].expand(-1, self.max_iterations, self.num_paths)
        if start is not None:
            x = on_grid(posterior, start.rays(), self.num_paths)
            history = torch.cat([x.key()[:, None], history[:, 1:]], 1)
        return Begun(posterior, _State(x, history, zero, zero.bool()))

    def _result(self, posterior: Posterior, state: _State) -> Estimate:
        (gains, directions, _), (_, _, iterations, converged) = posterior.rays(state.x), state
        return make_estimate(
            self.operator, gains, directions, iterations=iterations, converged=converged
        )

    def _iteration(self, posterior: Posterior, state: _State) -> tuple[_State, Tensor]:
        select = BandMaxima.of(posterior, self.eta) if self._uses_bands else TopK()
        x, iterations = self._step(posterior, state.x, select), state.iterations + 1
        key = x.key()[:, None]
        repeats = (state.history == key).all(-1)
        periods = torch.arange(1, self.max_iterations + 1, device=key.device)
        in_phase = (self.max_iterations - iterations[:, None]) % periods == 0
        history = torch.cat([key, state.history[:, :-1]], 1)
        return _State(x, history, iterations, repeats[:, 0]), (repeats & in_phase).any(1)


class GraSP(_Pursuit):
    """Gradient support pursuit with plain top-k selection. It trails BMS on a fine grid.

    Args:
        operator: The arrays, pilots and grid.
        num_paths: L, the number of grid cells to keep.
        debias: Fit the gains again after pruning, as in the paper's simulations.
        max_iterations: Limit for a sample whose support keeps changing.
    """

    def __init__(
        self,
        operator: MIMOOperator,
        num_paths: int,
        *,
        debias: bool = True,
        max_iterations: int = 20,
        adc: ADC | None = None,
        prior_variance: float = 1.0,
    ) -> None:
        super().__init__(operator, num_paths, max_iterations, adc, prior_variance)
        self.debias = debias

    def _step(self, posterior: Posterior, x: Support, select: TopK) -> Support:
        return grasp_step(posterior, x, select, self.num_paths, debias=self.debias)


class GraHTP(_Pursuit):
    """Gradient hard thresholding pursuit with plain top-k selection.

    Args:
        operator: The arrays, pilots and grid.
        num_paths: L, the number of grid cells to keep.
        kappa: Step size in units of one over an atom's curvature, which is `2 rho T 2/π` for
            one bit. `None` backtracks, as in the paper.
        max_iterations: Limit for a sample whose support keeps changing.
    """

    def __init__(
        self,
        operator: MIMOOperator,
        num_paths: int,
        *,
        kappa: float | None = None,
        max_iterations: int = 20,
        adc: ADC | None = None,
        prior_variance: float = 1.0,
    ) -> None:
        super().__init__(operator, num_paths, max_iterations, adc, prior_variance)
        self.kappa = None if kappa is None else _checks.positive("kappa", kappa)

    def _step(self, posterior: Posterior, x: Support, select: TopK) -> Support:
        return grahtp_step(posterior, x, select, self.num_paths, self.kappa)


class BMSGraSP(GraSP):
    """The paper's Algorithm 2: `GraSP` that selects only band maxima.

    Its other arguments are those of `GraSP`.

    Args:
        eta: Coherence threshold of a band, in (0, 1). `None` is the paper's rule: the largest
            value that leaves no cell alone in its band.
    """

    _uses_bands = True

    def __init__(
        self,
        operator: MIMOOperator,
        num_paths: int,
        *,
        eta: float | None = None,
        debias: bool = True,
        max_iterations: int = 20,
        adc: ADC | None = None,
        prior_variance: float = 1.0,
    ) -> None:
        super().__init__(
            operator,
            num_paths,
            debias=debias,
            max_iterations=max_iterations,
            adc=adc,
            prior_variance=prior_variance,
        )
        self.eta = checked_eta(eta)


class BMSGraHTP(GraHTP):
    """The paper's Algorithm 3: `GraHTP` that selects only band maxima.

    Its other arguments are those of `GraHTP`.

    Args:
        eta: Coherence threshold of a band, as in `BMSGraSP`.
    """

    _uses_bands = True

    def __init__(
        self,
        operator: MIMOOperator,
        num_paths: int,
        *,
        eta: float | None = None,
        kappa: float | None = None,
        max_iterations: int = 20,
        adc: ADC | None = None,
        prior_variance: float = 1.0,
    ) -> None:
        super().__init__(
            operator,
            num_paths,
            kappa=kappa,
            max_iterations=max_iterations,
            adc=adc,
            prior_variance=prior_variance,
        )
        self.eta = checked_eta(eta)
