"""BMSGraSP and BMSGraHTP unrolled into layers with a learnable κ and η."""

import copy
import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms._precision import full_precision
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator
from torchbms.pursuit.bands import Bands, checked_eta, fixed_widths
from torchbms.pursuit.classical import BMSGraHTP, BMSGraSP
from torchbms.pursuit.learned_scales import PathScales
from torchbms.pursuit.pursuit_layers import GraHTPLayer, GraSPLayer, PursuitLayer
from torchbms.solvers.base import Estimator, Solver
from torchbms.solvers.iterates import Support
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing
from torchbms.solvers.solution import Estimate
from torchbms.solvers.stack import Pass, Stack


class _Unrolled(Estimator):
    """A start from x = 0, then `num_layers` iterations of the classical step.

    From x = 0 a step size only scales all scores alike, so the start has no κ of its own, and it
    shares the first layer's η.

    Each is a `PursuitLayer`. Eval mode selects hard, and train mode returns the mean of the soft
    steps as `channel`. A `start` takes the place of the first step.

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
    _layer: type[PursuitLayer]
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

    def to_layers(self) -> list[nn.Module]:
        """Copies of its steps as they stand, with which `Unrolled` gives the same estimates.

        They are the start, the `num_layers` iterations, and the scales if it has any.
        """
        kappas, etas = [1.0, *self.kappa.tolist()], self._log_exponents().expand(self.num_layers)
        layers = [
            self._layer(self.num_paths, kappa, self.base_eta, damping=self.damping * (number > 0))
            for number, kappa in enumerate(kappas)
        ]
        for layer, exponent in zip(layers, [etas[0], *etas], strict=True):
            layer.log_eta_exponent = nn.Parameter(exponent.detach().clone())
        return [*layers, *filter(None, [copy.deepcopy(self.scales)])]

    def _differentiable(self) -> Iterable[Tensor]:
        return self.parameters() if self.training else self._hardware_parameters()

    def _log_exponents(self) -> Tensor:
        return self.log_eta_exponent

    def _eta(self, bands: Bands) -> Tensor:
        return (bands.eta ** self._log_exponents().exp()).expand(self.num_layers)

    def _prepare(self, sensing: Sensing, known_snr: bool) -> Solver:
        bands = Bands(sensing, self.base_eta, self._widths)
        etas, new = self._eta(bands), partial(self._layer, self.num_paths)
        opening = new(self.kappa.new_ones(()), etas[0])
        layers = [new(*pair, damping=self.damping) for pair in zip(self.kappa, etas, strict=True)]
        for layer in (opening, *layers):
            layer.bands, layer.training = bands, self.training
        return Stack(layers, self._result, opening)

    def _result(self, posterior: Posterior, passes: Sequence[Pass]) -> Estimate:
        x = passes[-1].after
        relaxed = [each.relaxed(posterior) for each in passes if self.training]
        if self.scales is not None:
            saturation = self.scales.saturation(posterior, x)
            x, *relaxed = (self.scales(posterior, each, saturation) for each in (x, *relaxed))
        if not relaxed:
            return passes[-1].estimate(posterior, x, x)
        cells, gains, weights = (torch.cat(fields, 1) for fields in zip(*relaxed, strict=True))
        return passes[-1].estimate(posterior, x, Support(cells, gains / len(relaxed), weights))


class UnrolledBMSGraHTP(_Unrolled):
    """`BMSGraHTP` with a learnable step size κ and band threshold η in each layer.

    κ is in units of one over an atom's curvature, as in `BMSGraHTP(kappa=...)`.
    """

    _classical, _layer = BMSGraHTP, GraHTPLayer


class UnrolledBMSGraSP(_Unrolled):
    """`BMSGraSP` with a learnable step length κ and band threshold η in each layer.

    The merged fit b is a Newton move away from x, so it is already divided by the curvature.
    Pruning looks at `x + κ (b - x)`: κ = 1 is the paper, a smaller κ favours the current support
    and a larger one favours the new candidates.
    """

    _classical, _layer = BMSGraSP, GraSPLayer

    def _log_exponents(self) -> Tensor:
        # An empty band in a later layer makes the hard merged fit ill-conditioned, which the soft
        # one barely feels. So those layers follow the first, with small offsets of their own.
        first, offsets = self.log_eta_exponent[:1], self.log_eta_exponent[1:]
        return torch.cat([first, first + offsets / 4])
