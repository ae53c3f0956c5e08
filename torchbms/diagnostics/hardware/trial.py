"""Try descriptions of the hardware on a few captures."""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._tensors import energy
from torchbms.ep.adc_step import pseudo_samples
from torchbms.ep.amplitude import PowerPrior, first_cavity
from torchbms.ep.messages import Message
from torchbms.neural.layers import Layers
from torchbms.neural.neural_bms import NeuralBMS, scheduled
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.simulation import USUAL_ENERGY, USUAL_PATHS
from torchbms.solvers.posterior import Posterior, Sensing
from torchbms.solvers.remarks import MisfitWarning, excess
from torchbms.solvers.solution import Estimate

#: In a note, it marks a fault that is named but not corrected.
SPOILED = "so the estimate is wrong"
_MOST_CAPTURES = 12
_RIDGE = 0.2  # keeps the directions that the pilots barely light from drowning the others


class Trials(NamedTuple):
    """Samples `[K, M, T]`, and their SNR `[K]` if it is known."""

    signs: Tensor
    snr_db: Tensor | None

    @torch.no_grad()
    def estimate(
        self, operator: MIMOOperator, adc: ADC, expected: float = USUAL_ENERGY
    ) -> Estimate:
        """The default one for channels of this mean |H|². It may well not fit.

        It rejects no interference, as that would also absorb what a wrong correction leaves.
        """
        options: dict[str, Any] = {
            "prior_variance": expected / USUAL_ENERGY,
            "reject_interference": False,
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MisfitWarning)
            return NeuralBMS(operator, adc=adc, **options)(*self)

    def layers(self, operator: MIMOOperator, adc: ADC) -> tuple[Layers, Posterior]:
        """Those of the default estimator, and the samples as they take them."""
        schedule, posterior = scheduled(NeuralBMS(operator, adc=adc, draft=False), *self)
        return schedule.full, posterior

    def linearised(self, operator: MIMOOperator, adc: ADC) -> Message:
        """The samples of any ADC as an unbiased, noisy view of the signal."""
        sensing = Sensing(operator.oversampled(1), adc, may_sync=True, fit_steps=0)
        amplitude = _checks.amplitude(0.0 if self.snr_db is None else self.snr_db, self.signs)
        posterior = Posterior.of(sensing, self.signs, amplitude, 1.0)
        prior = PowerPrior.of(posterior, None if self.snr_db is None else USUAL_PATHS)
        return pseudo_samples(posterior, first_cavity(posterior, prior))

    def in_white_noise(self, operator: MIMOOperator, adc: ADC) -> tuple[Tensor, Tensor]:
        """Linear estimates of the channels, and the power of the noise in an entry, `[K]`."""
        samples, spreading = self.linearised(operator, adc), operator.spreading()
        sent = spreading.column_energy()
        channels, noise = spreading.adjoint(samples.mean) / sent, 2 * samples.variance / sent
        if spreading.is_orthogonal(1e-3):
            return channels, noise
        gram = spreading.gram() / sent
        filtered = torch.linalg.inv(gram + _RIDGE * torch.eye(len(gram)).to(gram))
        return channels @ filtered, noise * (filtered @ gram @ filtered).diagonal().real.mean()

    def rows(self, which: slice | Tensor) -> "Trials":
        """Some of the captures."""
        return Trials(self.signs[which], None if self.snr_db is None else self.snr_db[which])

    def misfit(self, operator: MIMOOperator, adc: ADC) -> float:
        """The worst test of fit over its limit."""
        leftovers = self._few().estimate(operator, adc).leftovers
        assert leftovers is not None
        return float(excess(leftovers).max())

    def implied_energy(self, operator: MIMOOperator, adc: ADC, expected: float) -> float:
        """The mean |H|² that the samples show; where they do not, about the `expected` one."""
        estimate = self._few().estimate(operator, adc, expected)
        assert estimate.expected_nmse is not None
        missed = estimate.expected_nmse.clamp(max=1)
        return float((energy(estimate.channel) + expected * missed).mean())

    def _few(self) -> "Trials":
        return self.rows(slice(None, None, math.ceil(len(self.signs) / _MOST_CAPTURES)))
