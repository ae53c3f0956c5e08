"""Captures under one description of their hardware, and what the default estimator makes of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._tensors import energy, power
from torchbms.ep.adc_step import pseudo_samples
from torchbms.ep.amplitude import PowerPrior, first_cavity
from torchbms.ep.messages import Message
from torchbms.ep.row_space import RowSpace
from torchbms.neural.layers import Layers
from torchbms.neural.neural_bms import NeuralBMS, scheduled
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.simulation import USUAL_ENERGY, USUAL_PATHS
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.remarks import excess, no_misfit_warning
from torchbms.solvers.sensing import Sensing
from torchbms.solvers.solution import Estimate

_MOST_CAPTURES = 12

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Captures:
    """What an impairment is given.

    Attributes:
        operator: The arrays and pilots, with the corrections so far.
        adc: Likewise.
        signs: Samples `[K, R, T]`, spread over the file.
        snr_db: `[K]`, if known.
    """

    operator: MIMOOperator
    adc: ADC
    signs: Tensor
    snr_db: Tensor | None

    @cached_property
    def linear(self) -> Message:
        """The samples of any ADC as an unbiased, noisy view of the signal."""
        sensing = Sensing(self.operator.oversampled(1), self.adc, may_sync=True, fit_steps=0)
        amplitude = _checks.amplitude(0.0 if self.snr_db is None else self.snr_db, self.signs)
        posterior = Posterior.of(sensing, self.signs, amplitude, 1.0)
        prior = PowerPrior.of(posterior, None if self.snr_db is None else USUAL_PATHS)
        return pseudo_samples(posterior, first_cavity(posterior, prior))

    @cached_property
    def space(self) -> RowSpace:
        """That of the pilots."""
        return RowSpace(self.operator)

    @cached_property
    def is_static(self) -> bool:
        """Whether successive captures see much the same channel, and so are not independent."""
        linear = self.linear.mean
        varying = linear - linear.mean(2, keepdim=True) * (linear.shape[2] > 1)
        unit = torch.nn.functional.normalize(varying.flatten(1), dim=1)
        overlaps = power(torch.linalg.vecdot(unit[1:], unit[:-1])) * unit.shape[1]
        return len(overlaps) > 0 and bool(overlaps.median() > 5)

    def rows(self, which: slice | Tensor) -> "Captures":
        """Some of them."""
        snr_db = None if self.snr_db is None else self.snr_db[which]
        return replace(self, signs=self.signs[which], snr_db=snr_db)

    def layers(self) -> tuple[Layers, Posterior]:
        """Those of the default estimator, and the samples as they take them."""
        estimator = NeuralBMS(self.operator, adc=self.adc, draft=False)
        schedule, posterior = scheduled(estimator, self.signs, self.snr_db)
        return schedule.full, posterior

    def misfit(self) -> float:
        """The worst test of fit over its limit."""
        leftovers = self._estimate(USUAL_ENERGY).leftovers
        assert leftovers is not None
        return float(excess(leftovers).max())

    def implied_energy(self, expected: float) -> float:
        """The mean |H|² that the samples show; where they do not, about the `expected` one."""
        estimate = self._estimate(expected)
        assert estimate.expected_nmse is not None
        missed = estimate.expected_nmse.clamp(max=1)
        return float((energy(estimate.channel) + expected * missed).mean())

    @torch.no_grad()
    def _estimate(self, expected: float) -> Estimate:
        """Of a few. Rejecting interference would also absorb what a wrong correction leaves."""
        few = self.rows(slice(None, None, math.ceil(len(self.signs) / _MOST_CAPTURES)))
        estimator = NeuralBMS(
            self.operator,
            adc=self.adc,
            prior_variance=expected / USUAL_ENERGY,
            reject_interference=False,
        )
        with no_misfit_warning():
            return estimator(few.signs, few.snr_db)


def once_per_captures(function: Callable[[Captures], Result]) -> Callable[[Captures], Result]:
    """As `cached_property`, for a function that several impairments call."""

    def cached(captures: Captures) -> Result:
        if (key := function.__name__) not in vars(captures):
            vars(captures)[key] = function(captures)
        return vars(captures)[key]

    return cached
