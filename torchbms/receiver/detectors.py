"""Bit LLRs from quantised narrowband samples, for a channel that is taken to be right."""

import math

import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms._linalg import inverse
from torchbms._precision import full_precision
from torchbms._tensors import free_to_read, power
from torchbms.physics.adc import ADC, OneBitADC
from torchbms.physics.qam import all_symbols, check_order, marginals
from torchbms.physics.qam import modulate as modulate  # programs import it from here too

MAX_CANDIDATES = 4096


class Detector(nn.Module):
    """`detector(samples, channel, snr_db)` gives the LLRs of `Q(sqrt(rho) G s + n)`.

    `samples` is complex `[..., M, n]` and `channel` is G, `[..., M, streams]`, precoder included.
    The LLRs are `[..., streams, n * bits_per_symbol]`, and differentiable in the channel.

    Args:
        bits_per_symbol: 1 for BPSK, 2 for QPSK, 4 for 16-QAM, 6 or 8.
        adc: The ADC of the data samples; one bit by default.
    """

    def __init__(self, bits_per_symbol: int = 2, *, adc: ADC | None = None) -> None:
        super().__init__()
        self.bits_per_symbol, self.adc = check_order(bits_per_symbol), adc or OneBitADC()

    def forward(self, samples: Tensor, channel: Tensor, snr_db: float | Tensor) -> Tensor:
        _checks.complex_matrices("channel", channel, None, None)
        _checks.complex_matrices("samples", samples, channel.shape[-2], None)
        self.check_streams(channel.shape[-1])
        try:
            self.adc.check_shape(channel.shape[-2], 1)
        except ValueError as error:
            raise ValueError(f"data samples need thresholds per antenna: {error}") from None
        if free_to_read(samples) and samples.numel():
            self.adc.check(samples)
        with full_precision(channel):
            channel = channel.expand(
                *torch.broadcast_shapes(samples.shape[:-2], channel.shape[:-2]), -1, -1
            )
            scaled = _checks.amplitude(snr_db, channel)[..., None, None] * channel
            return self._llrs(samples.to(channel.dtype), scaled).flatten(-2)

    def check_streams(self, num_streams: int) -> None:
        """Raise if this detector cannot serve that many streams."""

    def _llrs(self, samples: Tensor, channel: Tensor) -> Tensor:
        """LLRs `[..., streams, n, bits]` for a channel in noise units."""
        raise NotImplementedError


class ExactDetector(Detector):
    """Sums the ADC's exact likelihood over every combination of symbols, at most 4096."""

    def check_streams(self, num_streams: int) -> None:
        if num_streams * self.bits_per_symbol > math.log2(MAX_CANDIDATES):
            raise ValueError(
                f"{num_streams} streams of {self.bits_per_symbol} bits are "
                f"2^{num_streams * self.bits_per_symbol} combinations, more than the "
                f"{MAX_CANDIDATES} that ExactDetector enumerates; use LinearDetector"
            )

    def _llrs(self, samples: Tensor, channel: Tensor) -> Tensor:
        num_streams = channel.shape[-1]
        vectors = all_symbols(num_streams, self.bits_per_symbol, channel)
        log_likelihood = self.adc.cross_log_likelihood(samples, channel @ vectors.mT)
        return marginals(log_likelihood).unflatten(-1, (num_streams, -1)).transpose(-3, -2)


class LinearDetector(Detector):
    """LMMSE on the Bussgang model of the ADC, then each stream's LLRs in Gaussian noise."""

    def _llrs(self, samples: Tensor, channel: Tensor) -> Tensor:
        offset, gain, distortion = self.adc.bussgang(1 + power(channel).sum(-1, keepdim=True))
        whitening = (gain**2 + distortion + torch.finfo(gain.dtype).eps).rsqrt()
        channel, samples = channel * (gain * whitening), (samples - offset) * whitening
        identity = torch.eye(channel.shape[-1], dtype=channel.dtype, device=channel.device)
        covariance = inverse(channel.mH @ channel + identity)
        mean = (covariance @ channel.mH @ samples)[..., None]
        error = covariance.diagonal(0, -2, -1).real[..., None, None]
        # -|mean - (1 - error) s|² / (error (1 - error)), in a form that a zero channel survives.
        points = all_symbols(1, self.bits_per_symbol, channel)[:, 0]
        return marginals((2 * (mean.conj() * points).real - (1 - error) * power(points)) / error)
