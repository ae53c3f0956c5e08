"""Bussgang LMMSE, the linear baseline."""

import math

import torch
from torch import Tensor

from torchbms import _checks
from torchbms.physics.adc import ADC, ROOT2
from torchbms.physics.combining import Combining
from torchbms.physics.operator import MIMOOperator
from torchbms.solvers.base import Baseline, Solver
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing
from torchbms.solvers.solution import Estimate, without_paths

_MOST_EXACT_PILOTS = 4096  # the exact covariance takes T³ operations


class BussgangLMMSE(Baseline):
    """The linear estimator of least mean square error for channels with uncorrelated entries.

    It uses no sparsity and finds no paths. The covariance of plain one-bit samples is exact, by
    the arcsine law; for other ADCs, behind a combiner and past 4,096 pilots, the distortion is
    taken to be white.

    Args:
        operator: The arrays and pilots.
        num_paths: L, which only sets the mean of |H|² to `L * prior_variance`.
    """

    _iterates = False

    def __init__(
        self,
        operator: MIMOOperator,
        num_paths: int,
        *,
        adc: ADC | None = None,
        prior_variance: float = 1.0,
    ) -> None:
        super().__init__(operator, adc, prior_variance)
        self.num_paths = _checks.count("num_paths", num_paths)

    def _extra_entries(self) -> int:
        """Some covariances, for each antenna if they differ."""
        operator = self.operator
        powers = operator.chains.element_power(operator.pilots)
        alike = self.adc.bussgang(powers[:, None]).offset.numel() == 1
        size = operator.length * (operator.num_columns if self._long_pilots() else operator.length)
        return 8 * size * (1 if alike or operator.combiner is not None else operator.num_rx)

    def _long_pilots(self) -> bool:
        return self.operator.length > _MOST_EXACT_PILOTS

    def _prepare(self, sensing: Sensing, known_snr: bool) -> Solver:
        return self._solve

    def _solve(self, posterior: Posterior) -> Estimate:
        measurement, ones = posterior.sensing.measurement, torch.ones_like(posterior.amplitude)
        if isinstance(measurement, Combining):
            channel = self._through_beams(posterior, measurement)
        else:
            channel = self._by_antenna(posterior)
        return without_paths(self.operator, channel, iterations=ones.long(), converged=ones.bool())

    def _through_beams(self, posterior: Posterior, measurement: Combining) -> Tensor:
        """The beams mix the antennas, so all samples get one level of noise."""
        snr, amplitude = posterior.input_snr(self.num_paths), posterior.amplitude / ROOT2
        offset, gain, distortion = self.adc.bussgang(1 + snr[:, None, None])
        samples = self.adc.samples(posterior.readings).to(measurement.like) - offset
        weight = gain / (gain**2 + distortion)
        variance = self.num_paths * self.prior_variance / math.prod(measurement.channel_shape)
        matched = measurement.adjoint(samples * weight) * (variance * amplitude)[:, None, None]
        return measurement.lmmse(matched, variance * amplitude**2 * (weight * gain).mean((1, 2)))

    def _by_antenna(self, posterior: Posterior) -> Tensor:
        operator, pilots = self.operator, posterior.sensing.spreading.matrix()
        amplitude = (posterior.amplitude / ROOT2)[:, None, None, None]
        # Each antenna is its own problem; they share one matrix unless the hardware differs.
        row_power = self.num_paths * self.prior_variance * operator.rx.element_power(pilots)
        column_power = operator.columns.element_power(pilots)[:, None]
        cross = amplitude * row_power[:, None, None] * column_power * pilots.conj()
        samples = self.adc.samples(posterior.readings).to(pilots.dtype)
        solve = self._with_white_distortion if self._long_pilots() else self._with_covariance
        return solve(amplitude * pilots, cross, samples).mT.flatten(1, 2)

    def _with_covariance(self, sent: Tensor, cross: Tensor, samples: Tensor) -> Tensor:
        """By a T×T system, from √ρ S and the covariance of the channel with the input."""
        noise = torch.eye(sent.shape[-1], dtype=sent.dtype, device=sent.device)
        covariance = sent.mT @ cross + noise
        offset, gain, _ = self.adc.bussgang(covariance.diagonal(0, -2, -1).real)
        output = self.adc.output_covariance(covariance)
        centred = (samples - offset).unflatten(1, (output.shape[1], -1))
        return (cross * gain[..., None, :]) @ torch.linalg.solve_ex(output, centred.mT).result

    def _with_white_distortion(self, sent: Tensor, cross: Tensor, samples: Tensor) -> Tensor:
        """The same by an N×N system."""
        offset, gain, distortion = self.adc.bussgang((sent * cross).sum(-2).real + 1)
        weighted = cross * (gain / (gain**2 + distortion))[..., None, :]
        identity = torch.eye(sent.shape[-2], dtype=sent.dtype, device=sent.device)
        system = identity + (weighted * gain[..., None, :]) @ sent.mT
        centred = (samples - offset).unflatten(1, (system.shape[1], -1))
        return torch.linalg.solve_ex(system, weighted @ centred.mT).result
