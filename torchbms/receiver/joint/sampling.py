"""The ADC's side of the joint receiver: from a cavity about a slot to its pseudo-samples."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._linalg import inverse
from torchbms._tensors import power
from torchbms.ep.adc_step import InUnits, Observed, Readings
from torchbms.ep.messages import Message, along
from torchbms.ep.noise_fit import input_variance
from torchbms.ep.subspace_step import (
    Gleaned,
    Sites,
    Subspace,
    refitted_step,
    subspace_step,
    white_step,
)
from torchbms.physics.adc import ADC, ROOT2
from torchbms.receiver.joint.deciding import Deciders
from torchbms.receiver.joint.passband import Filtered, Passband
from torchbms.receiver.joint.whitening import Whitener

# Of the first guess of the SNR at one ADC. From a higher one, the first decisions are too sure.
_LEAST_SNR, _MOST_SNR = 1e-3, 1.0
_NOISE_SHARES = (1e-4, 0.95)  # of the input power, between which the noise starts
_SCANNED_SAMPLES, _POWER_STEPS = 64, 4
_LEAST_CURVATURE = 1e-3
_MOST_HIDDEN = 50.0  # noise further below the pseudo-noise leaves no trace by which to fit it


class Given(NamedTuple):
    """What stays fixed through the rounds, in units in which the noise starts at 1.

    Attributes:
        windows: The samples without their cyclic prefixes, `[B, S, M, F]`.
        unit: The amplitude of that noise in the units of the samples, `[B]`.
        variance: That to expect of an entry of each user's response, `[B, U]`.
        amplitude: The stated one of one user on one subcarrier, `[B]`.
        channel: A known response, `[B, K, S or 1, M, lanes]`.
        offset: A known carrier offset of all users in subcarrier spacings, `[B]`.
    """

    windows: Observed
    unit: Tensor
    variance: Tensor
    amplitude: Tensor | None
    channel: Tensor | None
    offset: Tensor | None


class Sampled(NamedTuple):
    """Unquantised samples in Gaussian noise that say what the real ones add to a cavity.

    Attributes:
        band: Their FFT on the subcarriers, `[B, S, M, K]`, with K first in memory.
        guard: That on the guard bands, `[B, S, M, F - K]`.
        whitener: Of their noise on the subcarriers.
        white: The white noise before each ADC, `[B, M]`.
        filtered: That which has come through a filter, if there is one.
        likelihood: The log-likelihood of the cavity, which has not seen what it predicts: `[B]`.
        sites: Those of the step in a subspace.
    """

    band: Tensor
    guard: Tensor
    whitener: Whitener
    white: Tensor
    filtered: Filtered | None
    likelihood: Tensor
    sites: Sites | None

    @property
    def noise(self) -> Tensor:
        """That before each ADC on a subcarrier, `[B, M]`."""
        return self.white if self.filtered is None else self.white + self.filtered.noise

    @property
    def own(self) -> Whitener:
        """Of the pseudo-noise alone, which is all that lies outside a passband."""
        return self.whitener if self.filtered is None else self.filtered.others

    @property
    def repeats(self) -> Tensor:
        """That of `Filtered`."""
        return torch.ones_like(self.likelihood) if self.filtered is None else self.filtered.repeats

    def hidden(self) -> Tensor:
        """By what factor the ADC raises the noise, `[B]`."""
        whitener = self.whitener
        return (1 / whitener.outside).mean(1) / (self.noise * whitener.scale**2).mean(1)


class Sampler:
    """For one frame, and the ADC of so many chains."""

    def __init__(
        self,
        symbols: Deciders,
        adc: ADC,
        num_chains: int,
        passband: Passband | None,
        may_sync: bool,
    ) -> None:
        self.passband, self.may_sync = passband, may_sync
        self.frame, self.adc, self.load = symbols.frame, adc, symbols.load
        self.lanes = symbols.lanes
        self.num_chains, self.mean_load = num_chains, self.load.sum(1).mean()

    def given(
        self, signs: Tensor, amplitude: Tensor | None, channel: Tensor | None, offset: Tensor | None
    ) -> Given:
        """For samples `[B, M, length]`, and any known H `[B, M, U, S or 1, K or 1]`."""
        windows: Observed = self._windows(signs, self.frame.windows)
        unit = torch.ones_like(signs.real[:, 0, 0])
        snr = unit if amplitude is None else amplitude**2 * self.mean_load
        share = 1 if self.passband is None else self.passband.first_noise
        variance = (snr / share).clamp(_LEAST_SNR, _MOST_SNR) * share / self.mean_load
        if not self.adc.blind_to_power:
            total, load = self._input_power(signs, share + snr)
            noise = unit.clamp(*(bound * total / share for bound in _NOISE_SHARES))
            unit, variance = noise.sqrt(), (total / noise - share) / load
            windows = InUnits(windows, unit)
        variance = variance[:, None].expand(-1, self.frame.num_users)
        if channel is not None:
            channel = channel * along(
                ROOT2 * (1 if amplitude is None else amplitude) / unit, channel
            )
            channel = channel.expand(-1, -1, -1, -1, self.frame.num_subcarriers)
            users = zip(
                self.lanes.groups, self.lanes.by_group(channel.transpose(1, 2)), strict=True
            )
            parts = [
                own[..., group.band].permute(0, 4, 3, 2, 1).contiguous() for group, own in users
            ]
            channel = self.lanes.joined(parts)
            variance = self.lanes.by_user([power(part).mean((1, 2, 3)) / 2 for part in parts])
        return Given(windows, unit, variance, amplitude, channel, offset)

    def first(self, given: Given, added: Tensor | float = 0.0) -> tuple[Message, Sampled]:
        """The cavity that knows only the power of the signal, and what the samples add to it.

        So much of that power `[B, 1]` is noise that is `added` to the one at the start.
        """
        signal = given.variance @ self.load.mT
        band = self.passband
        share, white = (1, 1) if band is None else (band.first_noise, band.first_white)
        left = 1 - added * share / (signal.amax(1, keepdim=True) + 1e-30)
        signal = signal * left.clamp(min=1 - _NOISE_SHARES[1])
        mean = self._zeros(given.unit, self.frame.num_symbols)
        noise = torch.ones_like(mean.real[:, 0, :, 0]) + added
        cavity = Message(mean, signal[..., None] + (share - white) * noise[:, None])
        found = white_step(given.windows, cavity, white * noise)
        filtered = None if band is None else (1 - white) * noise
        return cavity, self._pseudo_samples(given, cavity, found, filtered)

    def sampled(self, given: Given, cavity: Message, subspace: Subspace, last: Sampled) -> Sampled:
        """What the samples add to a cavity without the known offset. The noise is fitted anew."""
        if given.offset is not None:
            cavity = cavity._replace(mean=cavity.mean * self.carrier(given.offset))
        if subspace.directions.shape[2]:
            found = subspace_step(given.windows, cavity, subspace, last.white, last.sites)
        else:
            # Signs have no unit. Near the noise, their fit is what shrinks an overfitted response.
            hold = not self.adc.blind_to_power and last.filtered is None
            found = refitted_step(given.windows, cavity, last.white, hold, self.may_sync)
        return self._pseudo_samples(given, cavity, found, last.filtered and last.filtered.noise)

    def carrier(self, offset: Tensor) -> Tensor:
        """The phasors `[B, S, 1, F]` of offsets `[B]`."""
        return self.frame.carrier(offset)[:, self.frame.windows[:, None]]

    def _pseudo_samples(
        self, given: Given, cavity: Message, found: Gleaned, filtered: Tensor | None
    ) -> Sampled:
        (by_symbol, by_chain), directions = _separated(found), found.subspace.directions
        total = found.white + by_symbol[..., None] / by_chain[:, None]
        samples = cavity.mean + total[..., None] * found.score
        if directions.shape[2]:
            counted = inverse(directions[:, None].mH @ (directions[:, None] / total[..., None]))
            further = Subspace(directions, found.subspace.covariance + found.seen - counted)
            samples = samples + further.times(found.score)
        if given.offset is not None:
            samples = samples * self.carrier(-given.offset)
        whitener = Whitener.of(by_chain.sqrt(), 1 / by_symbol, directions, found.seen)
        noise = found.noise.maximum(1 / (_MOST_HIDDEN * (1 / by_symbol).mean(1, True) * by_chain))
        bins, tones = self.lanes.to_bins(samples), self.lanes.num_subcarriers
        behind = None
        if self.passband and filtered is not None:
            unsure = (found.white + found.subspace.variance()).mean((1, 2))
            behind = self.passband.beside(filtered, whitener, noise.mean(1), unsure)
            whitener = behind.others.plus_white(filtered)
        return Sampled(
            band=bins[..., :tones].permute(0, 3, 1, 2).contiguous().permute(0, 2, 3, 1),
            guard=bins[..., tones:],
            whitener=whitener,
            white=noise,
            filtered=behind,
            likelihood=found.likelihood,
            sites=found.sites,
        )

    def _input_power(self, signs: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
        """That `[B]` of the fullest few symbols, and their load."""
        count = min(self.frame.num_symbols, 1 + _SCANNED_SAMPLES // self.frame.fft_size)
        rows = self.load.sum(1).detach().argsort(stable=True)[-count:]
        windows, zeros = self._windows(signs, self.frame.windows[rows]), self._zeros(guess, count)
        return input_variance(windows, zeros, guess, _POWER_STEPS), self.load.sum(1)[rows].mean()

    def _windows(self, signs: Tensor, times: Tensor) -> Readings:
        adc = self.adc.in_windows(times)
        return Readings(adc, adc.read(signs[:, :, times].transpose(1, 2)))

    def _zeros(self, like: Tensor, num_symbols: int) -> Tensor:
        shape = (len(like), num_symbols, self.num_chains, self.frame.fft_size)
        return like.new_zeros(shape, dtype=like.dtype.to_complex())


def _separated(found: Gleaned) -> tuple[Tensor, Tensor]:
    """The pseudo-noise, as a variance per symbol `[B, S]` over a weight per chain `[B, M]`."""
    noise = found.noise[:, None]
    curvature = found.curvature.maximum(_LEAST_CURVATURE / (noise + found.white))
    kept = found.kept.maximum(curvature * (noise + 1e-5 * found.white))
    by_symbol = kept.sum(2) / curvature.sum(2)
    by_chain = (curvature * by_symbol[..., None]).sum(1) / kept.sum(1)
    by_chain = by_chain / by_chain.mean(1, keepdim=True)
    return kept.sum(2) / (curvature / by_chain[:, None]).sum(2), by_chain
