"""The ADC's side of the joint receiver: from a cavity about a slot to its pseudo-samples."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import power
from torchbms.ep.adc_step import Readings, pseudo_samples
from torchbms.ep.amplitude import PowerPrior, likeliest_power
from torchbms.ep.messages import Denoised, Message
from torchbms.physics.adc import ADC
from torchbms.priors.constellation import Constellation
from torchbms.receiver.joint.response import Response, precision
from torchbms.receiver.joint.whitening import Whitener

# Of the first guess of the SNR at one ADC. From a higher one, the first decisions are too sure.
_LEAST_SNR, _MOST_SNR = 1e-3, 1.0
_MOST_SHARE = 0.9
_OWN_VARIANCE_BELOW = 16  # fewer samples per symbol do not average out between antennas
_SCANNED_SAMPLES = 64


class Given(NamedTuple):
    """What stays fixed through the rounds.

    Attributes:
        signs: Complex `[B, M, length]`.
        windows: The same without the cyclic prefixes.
        power: The prior of the SNR at one ADC.
        channel: A known response `[B, K, S or 1, M, U]`, in the units of the signal.
    """

    signs: Tensor
    windows: Readings
    power: PowerPrior
    channel: Tensor | None


class Sampled(NamedTuple):
    """Pseudo-samples in time, and the same on the subcarriers."""

    samples: Message
    received: Message

    def noise(self) -> Tensor:
        """Their mean variance, `[B]`."""
        return self.samples.variance.flatten(1).mean(1)


class Sampler:
    """For one frame and ADC."""

    def __init__(self, symbols: Constellation, adc: ADC) -> None:
        self.frame, self.adc, self.load = symbols.frame, adc, symbols.load
        self.mean_load = self.load.sum(1).mean()

    def given(self, signs: Tensor, snr: Tensor | None, channel: Tensor | None) -> Given:
        """For samples `[B, M, length]` at the linear SNR `[B]` of one user on one subcarrier."""
        expected = None if snr is None else snr * self.mean_load
        prior = PowerPrior.around(expected, signs.real[:, 0, 0])
        return Given(signs, self._windows(signs, self.frame.windows), prior, channel)

    def first_variance(self, given: Given) -> Tensor:
        """That to expect of an entry of each user's response, `[B, U]`."""
        if given.channel is not None:
            return power(given.channel).mean((1, 2, 3)) / 2
        snr = given.power.centre.clamp(_LEAST_SNR, _MOST_SNR)
        if not self.adc.blind_to_power:  # the fullest few symbols show it
            count = min(self.frame.num_symbols, 1 + _SCANNED_SAMPLES // self.frame.fft_size)
            times = self.frame.windows[self.load.sum(1).detach().argsort(stable=True)[-count:]]
            guess = Message(self._zeros(given, count), snr)
            snr = likeliest_power(self._windows(given.signs, times), given.power, guess)
        return (snr / self.mean_load)[:, None].expand(-1, self.frame.num_users)

    def first_cavity(self, given: Given, variance: Tensor) -> Message:
        """Zero, with the power of responses of this variance."""
        mean, by_symbol = self._zeros(given, self.frame.num_symbols), variance @ self.load.mT + 1e-9
        if self.frame.fft_size < _OWN_VARIANCE_BELOW:
            return Message(mean, by_symbol[..., None].expand(mean.shape[:3]))
        return Message(mean, by_symbol)

    def cavity(
        self,
        sampled: Sampled,
        whitener: Whitener,
        response: Response,
        symbols: Tensor,
        unknowns: Tensor,
        error: Tensor | None,
    ) -> Message:
        """The extrinsic part of the posterior of the noiseless samples.

        Args:
            sampled: The pseudo-samples that the response and the symbols were fitted to.
            whitener: Of their noise. The ADC sees the interference in it as signal.
            response: G.
            symbols: Their posterior mean, `[B, K, S, U]`.
            unknowns: How many of those were fitted in each OFDM symbol, `[B, S]`.
            error: The variance of an entry of the response `[B, U]`, unless that is known.
        """
        (samples, received), signal = sampled, response.apply(symbols)
        weights = precision(samples)
        if not whitener.is_idle:
            signal = received.mean - whitener.inverse(received.mean - signal, 2)
            unknowns = unknowns + whitener.unknowns()[:, None] * self.frame.num_subcarriers
        # The unknowns fall on the antennas by their signal over their noise.
        portion = torch.ones_like(weights)
        if weights.shape[2] > 1:
            portion = weights * power(response.table().values).sum(4).mean(1) + 1e-12
            portion = portion / portion.mean(2, keepdim=True)
        share = portion * unknowns[..., None] / (signal.shape[2] * self.frame.fft_size)
        if error is not None:
            share = share + (1 - share) * weights * (error @ self.load.mT)[..., None]
        share = share.clamp(max=_MOST_SHARE).reshape(samples.variance.shape)
        return Denoised(self.frame.to_time(signal), share).extrinsic(samples)

    def sampled(self, given: Given, cavity: Message) -> Sampled:
        """What the samples add to the cavity."""
        samples = pseudo_samples(given.windows, cavity)
        return Sampled(samples, samples._replace(mean=self.frame.to_grid(samples.mean)))

    def _windows(self, signs: Tensor, times: Tensor) -> Readings:
        adc = self.adc.in_windows(times)
        return Readings(adc, adc.read(signs[:, :, times].transpose(1, 2)))

    def _zeros(self, given: Given, num_symbols: int) -> Tensor:
        count, num_chains, _ = given.signs.shape
        return given.signs.new_zeros(count, num_symbols, num_chains, self.frame.fft_size)
