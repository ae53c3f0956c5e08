"""BMSGraSP and BMSGraHTP unrolled into layers with a learnable κ and η."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms._precision import full_precision
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator
from torchbms.pursuit.bands import Bands, fixed_widths
from torchbms.pursuit.classical import BMSGraHTP, BMSGraSP, checked_eta
from torchbms.pursuit.learned_scales import PathScales
from torchbms.pursuit.relaxation import SoftBandMaxima
from torchbms.pursuit.selection import BandMaxima, TopK
from torchbms.pursuit.steps import grahtp_step, grasp_step
from torchbms.solvers.base import Estimator, Solver
from torchbms.solvers.posterior import Posterior, Sensing, Support
from torchbms.solvers.solution import Estimate, make_estimate


class _Unrolled(Estimator):
    """A start from x = 0, then `num_layers` iterations of the classical step.

    From x = 0 a step size only scales all scores alike, so the start has no κ of its own, and it
    shares the first layer's η.

    Eval mode selects hard. Train mode also repeats each step with soft selection, from the same
    hard input, and returns the mean of those as `channel`. That gives every κ and η a direct
    gradient; through a chain of soft selections it would drown in rare, huge terms.

    Args:
        operator: The arrays, pilots and grid.
        num_paths: L, the number of grid cells to keep.
        num_layers: Iterations after the start.
        kappa: Starting step size.
        eta: Starting band threshold; `None` is the paper's rule for the current pilots. What is
            learned is its exponent, so the weights carry over to other grids and pilots. A band
            can grow to the main lobe that the pilots had at construction, or to its starting size.
        shared: Use one κ and one η for all layers.
        damping: Scales every κ by `curvature / (curvature + damping)`, so that steps are shorter
            at low SNR, where new candidates are mostly noise.
        scaled: Also learn a scale for each path's gain, from its power, the total and the SNR.
        fit_steps: Most Newton steps in one fit. On an accelerator all of them run.
    """

    fixed_depth = True
    _classical: type[BMSGraSP] | type[BMSGraHTP]

    def __init__(
        self,
        operator: MIMOOperator,
        num_paths: int,
        num_layers: int = 3,
        kappa: float = 1.0,
        eta: float | None = None,
        *,
        shared: bool = False,
        damping: float = 0.0,
        fit_steps: int = 16,
        adc: ADC | None = None,
        prior_variance: float = 1.0,
        scaled: bool = False,
    ) -> None:
        super().__init__(operator, adc, prior_variance)
        self.num_paths = self._checked_num_paths(num_paths)
        self.num_layers = _checks.count("num_layers", num_layers, 1000)
        self.fit_steps = _checks.count("fit_steps", fit_steps, 1000)
        self.shared, self.base_eta = shared, checked_eta(eta)
        self.damping = damping and _checks.positive("damping", damping)
        zeros = operator.pilots.real.new_zeros(1 if shared else self.num_layers)
        self.log_kappa = nn.Parameter(zeros + math.log(_checks.positive("kappa", kappa)))
        self.log_eta_exponent = nn.Parameter(zeros)
        self.scales = PathScales(zeros) if scaled else None
        self._widths = fixed_widths(operator, self.base_eta)

    @property
    def kappa(self) -> Tensor:
        """The step size of each layer, `[num_layers]`."""
        return self.log_kappa.exp().expand(self.num_layers)

    @property
    def eta(self) -> Tensor:
        """The band threshold of each layer, `[num_layers]`."""
        with full_precision(self.log_kappa):
            return self._eta(Bands(self._sensing(), self.base_eta, self._widths))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "scales" not in self._modules:  # a pickle may have none
            self.scales = None

    def settings(self) -> dict[str, Any]:
        return self._arguments(eta=self.base_eta, scaled=self.scales is not None)

    def learned(self) -> dict[str, Tensor]:
        return {"kappa": self.kappa, "eta": self.eta}

    def classical(self) -> Estimator:
        return self._classical(
            self.operator, self.num_paths, adc=self.adc, prior_variance=self.prior_variance
        )

    def _step(self, posterior: Posterior, x: Support, select: TopK, kappa: Tensor) -> Support:
        raise NotImplementedError

    def _differentiable(self) -> Iterator[Tensor]:
        return self.parameters() if self.training else self.operator.parameters()

    def _log_exponents(self) -> Tensor:
        return self.log_eta_exponent

    def _eta(self, bands: Bands) -> Tensor:
        return (bands.eta ** self._log_exponents().exp()).expand(self.num_layers)

    def _prepare(self, sensing: Sensing, known_snr: bool) -> Solver:
        bands = Bands(sensing, self.base_eta, self._widths)
        etas = list(self._eta(bands))
        etas.insert(0, etas[0])
        # The paper's η lies exactly on a jump of hard selection; training starts just inside it.
        inside = 1 - 1e-3 * self.training
        hard = [
            BandMaxima(bands, inside * eta.detach(), may_sync=sensing.may_sync, exhaustive=False)
            for eta in etas
        ]
        soft = [
            SoftBandMaxima(bands, eta, may_sync=sensing.may_sync) for eta in etas if self.training
        ]
        return partial(self._solve, hard, soft)

    def _solve(
        self, hard: list[BandMaxima], soft: list[SoftBandMaxima], posterior: Posterior
    ) -> Estimate:
        curvature = posterior.atom_curvature()
        scale = curvature / (curvature + self.damping)
        kappas = torch.cat([self.kappa.new_ones(1, len(scale)), self.kappa[:, None] * scale])
        iterates = [posterior.empty_support()]
        for select, kappa in zip(hard, kappas.detach(), strict=True):
            iterates.append(self._step(posterior, iterates[-1], select, kappa))
        x, channel = iterates[-1], None
        relaxed = list(map(partial(self._step, posterior), iterates, soft, kappas))
        if self.scales is not None:
            saturation = self.scales.saturation(posterior, x)
            x, *relaxed = (self.scales(posterior, each, saturation) for each in (x, *relaxed))
        if self.training:
            cells, gains, _ = (torch.cat(fields, 1) for fields in zip(*relaxed, strict=True))
            mean = self.operator.paths(gains / len(relaxed), posterior.sensing.directions(cells))
            channel = self.operator.channel(mean)
        return make_estimate(
            self.operator,
            x.gains,
            posterior.sensing.directions(x.cells),
            iterations=torch.full_like(x.cells[:, 0], self.num_layers),
            converged=(x.key() == iterates[-2].key()).all(1),
            channel=channel,
        )


class UnrolledBMSGraHTP(_Unrolled):
    """`BMSGraHTP` with a learnable step size κ and band threshold η in each layer.

    κ is in units of one over an atom's curvature, as in `BMSGraHTP(kappa=...)`.
    """

    _classical = BMSGraHTP

    def _step(self, posterior: Posterior, x: Support, select: TopK, kappa: Tensor) -> Support:
        return grahtp_step(posterior, x, select, self.num_paths, kappa)


class UnrolledBMSGraSP(_Unrolled):
    """`BMSGraSP` with a learnable step length κ and band threshold η in each layer.

    The merged fit b is a Newton move away from x, so it is already divided by the curvature.
    Pruning looks at `x + κ (b - x)`: κ = 1 is the paper, a smaller κ favours the current support
    and a larger one favours the new candidates.
    """

    _classical = BMSGraSP

    def _log_exponents(self) -> Tensor:
        # An empty band in a later layer makes the hard merged fit ill-conditioned, which the soft
        # one barely feels. So those layers follow the first, with small offsets of their own.
        first, offsets = self.log_eta_exponent[:1], self.log_eta_exponent[1:]
        return torch.cat([first, first + offsets / 4])

    def _step(self, posterior: Posterior, x: Support, select: TopK, kappa: Tensor) -> Support:
        return grasp_step(posterior, x, select, self.num_paths, kappa)
