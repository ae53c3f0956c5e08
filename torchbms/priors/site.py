"""The prior of one site, where the clusters stay put.

The network knows no absolute angle, so it cannot learn this. The site's prior is Gaussian: the
principal components of its channels where those help, and for what they leave, the eigenvectors of
the covariance at each end with a variance for each pair of them. Only the strongest is Rician,
because a line of sight turns but hardly fades. None of it needs a geometry.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbms._precision import full_precision
from torchbms._tensors import as_complex, as_real, energy, power
from torchbms.ep.messages import Denoised, Message
from torchbms.physics.operator import MIMOOperator
from torchbms.priors.autofocus import gains_of_channels

LEAST_CHANNELS = 4
#: The buffers that checkpoints before version 3 lack.
LATER_PARTS = ("components", "strengths", "rx_gains", "tx_gains")
_FOLDS = 8
_MOST_COMPONENTS, _MOST_ENTRIES, _MOST_CHANNELS = 256, 2**19, 2048
_POOLING = 3.0  # the product of the two ends' spectra counts as this many channels
_PACE = 20.0  # the trust starts afresh, so it must move faster than the trained network
_MOST_STEADY = 0.92  # leaves the level a spread of 2 dB, whatever the channels show
_USELESS, _USEFUL = 0.1, 0.35  # weights of the site in the best mix, between which its trust grows
_LEARNED = (0.3, 0.7)  # 1 less the flatness of its spectrum, between which it may take over
_USUAL_SNR = 3.0  # of an entry
_START = (-2.5, 0.0, -0.3, 2.0, 0.0)


@dataclass(frozen=True)
class Mixed(Denoised):
    """`share` is that of the site alone; the other estimate has the weight `other_weight` `[B]`."""

    other_weight: Tensor


class SitePrior(nn.Module):
    """Blends the site's LMMSE estimate into another one, as far as the samples bear it out."""

    components: Tensor  # orthonormal rows `[R, M N]`, or zero where the channels gave out
    strengths: Tensor  # their variances
    rx_basis: Tensor
    tx_basis: Tensor
    variances: Tensor
    steady: Tensor  # the share of the strongest one's power that does not fade
    rx_gains: Tensor  # on the stated calibration
    tx_gains: Tensor

    def __init__(self, num_rx: int, num_columns: int) -> None:
        super().__init__()
        self.trust = nn.Parameter(torch.tensor(_START, dtype=torch.float32, device="cpu") / _PACE)
        for name, size in (("rx_basis", num_rx), ("tx_basis", num_columns)):
            identity = torch.eye(size, dtype=torch.complex64, device="cpu")
            self.register_buffer(name, as_real(identity).clone())
        self.register_buffer("variances", self.trust.new_ones(num_rx, num_columns))
        self.register_buffer("steady", self.trust.new_zeros(()))
        self._add_later_parts()

    def _add_later_parts(self) -> None:
        """Priors that were stored without them have no components, and gains of 1."""
        like, size = self.variances, self.variances.numel()
        rank = max(1, min(size, _MOST_COMPONENTS, _MOST_ENTRIES // size))
        self.register_buffer("components", like.new_zeros(rank, size, 2))
        self.register_buffer("strengths", like.new_zeros(rank))
        for name, count in zip(("rx_gains", "tx_gains"), like.shape, strict=True):
            self.register_buffer(name, pad(like.new_ones(count, 1), (0, 1)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "components" not in self._buffers:
            self._add_later_parts()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *more: Any) -> None:
        if f"{prefix}variances" in state and f"{prefix}components" not in state:
            self._add_later_parts()
            state = state | {prefix + name: getattr(self, name) for name in LATER_PARTS}
        super()._load_from_state_dict(state, prefix, *more)

    def calibrated(self, operator: MIMOOperator) -> MIMOOperator:
        """With the gains that the site has shown."""
        gains = {"rx": self.rx_gains, "tx": self.tx_gains[:: operator.num_taps]}
        return operator.with_gains(
            **{end: as_complex(g) for end, g in gains.items() if getattr(operator, end).is_uniform}
        )

    @torch.no_grad()
    def calibrate(self, channels: Tensor, operator: MIMOOperator) -> None:
        """Take the gains of the chains from channels `[K, M, N]`, if they show any."""
        with full_precision(self.variances):
            found = gains_of_channels(self._unit(channels), operator)
        self.rx_gains = as_real(found["rx"])
        self.tx_gains = as_real(found["tx"].repeat_interleave(operator.num_taps))

    @torch.no_grad()
    def fit(self, channels: Tensor) -> None:
        """Take the covariances of channels `[K, M, N]`."""
        with full_precision(self.variances):
            channels, rank = self._unit(channels), len(self.strengths)
            usable = min(rank, len(channels) - math.ceil(len(channels) / _FOLDS) - 1)
            # Components from too few channels only blur what the two ends' eigenvectors show.
            tried = _held_out_powers(channels, usable, rank)
            count = min(tried, key=lambda count: _price(tried[count].mean(0), count, rank))
            powers = tried[count]
            strengths, pairs = powers.mean(0).split([rank, channels[0].numel()])
            pairs, pooling = pairs.view_as(channels[0]), _POOLING / len(channels)
            pooled = pairs.sum(1, keepdim=True) * pairs.sum(0) / (pairs.sum() + 1e-20)
            self.variances = (pairs + pooled * pooling) * (pairs.numel() / (1 + pooling)) + 1e-6
            self.strengths = strengths * pairs.numel()
            basis = _Basis.of(channels, count, rank)
            self.components, self.rx_basis, self.tx_basis = (as_real(b).contiguous() for b in basis)
            self.steady = _steady_share(powers[:, self._spectrum().argmax()])

    @contextlib.contextmanager
    def fitted_to(self, channels: Tensor) -> Iterator[None]:
        """For a while, the prior of these channels alone."""
        kept = dict(self._buffers)
        self.fit(channels)
        try:
            yield
        finally:
            self._buffers.update(kept)

    def forward(
        self, noisy: Message, other: Denoised, total: Tensor, log_amplitude: Tensor | None
    ) -> Mixed:
        """For a channel in white noise, another estimate of it, and the |H|² that it shows `[B]`.

        `log_amplitude` is the log of that amplitude over the expected one, if one is expected.
        """
        basis = _Basis(*map(as_complex, (self.components, self.rx_basis, self.tx_basis)))
        noise, size = 2 * noisy.variance[:, None], self.variances.numel()
        mean_snr, spectrum = total[:, None] / (noise * size), self._spectrum()
        snr, seen = mean_snr * spectrum, basis.analyze(noisy.mean)
        gain, levels = snr / (1 + snr), power(seen) / noise
        # The pairs share the dimensions that the components leave.
        used = (self.strengths > 0).to(gain)
        counts = torch.cat([used, (1 - used.sum() / size).expand(size)])
        # How much better than a white prior the site explains this channel, in nats.
        price = snr.log1p() @ counts
        nats = (levels * (gain - mean_snr / (1 + mean_snr))).sum(1) - price
        nats = (nats + size * mean_snr[:, 0].log1p())[:, None]
        bias, *slopes = _PACE * self.trust
        features = [
            (snr + 1e-9).log().clamp(-6, 6) / 3,
            mean_snr.log().clamp(-6, 6) / 2,
            2 * torch.tanh(nats / (1 + price[:, None])),
            gain,
        ]
        logit = sum((slope * x for slope, x in zip(slopes, features, strict=True)), bias)
        own = gain * seen
        if log_amplitude is not None:
            top = spectrum.argmax()[None]
            level, its_snr, value = (x.index_select(1, top) for x in (levels, snr, seen))
            ring = _rician_gain(level, its_snr, self.steady, log_amplitude[:, None])
            own = own.index_copy(1, top, value * ring)
        alone = Denoised(basis.synthesize(own), gain @ counts / size)
        # One whose spectrum is flat has learned nothing, and would win only by chance.
        learned = 1 - ((spectrum + 1e-6).log() @ counts / size).exp()
        best = other.stein_weight(alone, noisy, learned * (2 * nats[:, 0] + 2).sigmoid())[:, None]
        # None for a channel from elsewhere, or for one that the other prior explains better.
        trusted = logit.sigmoid() * _ramp(best, _USELESS, _USEFUL)
        least = _ramp(best, _USELESS, 1 - _USELESS) * _ramp(learned, *_LEARNED)
        weight = trusted.lerp(torch.ones_like(trusted), least) * (nats / 2 + 3).sigmoid()
        change = basis.synthesize(weight * (own - basis.analyze(other.mean)))
        return Mixed(other.mean + change, weight * gain @ counts / size, 1 - weight @ counts / size)

    def _spectrum(self) -> Tensor:
        return torch.cat([self.strengths, self.variances.flatten()])

    def _unit(self, channels: Tensor) -> Tensor:
        channels = channels.to(self.variances.device, self.variances.dtype.to_complex())
        return channels * energy(channels).rsqrt()[:, None, None]


class _Basis(NamedTuple):
    """A tight frame: the principal components, and then the pairs of what they leave."""

    components: Tensor
    rx: Tensor
    tx: Tensor

    @staticmethod
    def of(channels: Tensor, count: int, rank: int) -> "_Basis":
        """With `count` components in `rank` rows."""
        some = channels[:: math.ceil(len(channels) / _MOST_CHANNELS)].flatten(1)
        components = torch.linalg.svd(some, full_matrices=False).Vh[:count]
        rows, columns = channels.transpose(0, 1).flatten(1), channels.flatten(0, 1)
        ends = (torch.linalg.eigh(gram)[1] for gram in (rows @ rows.mH, columns.mH @ columns))
        return _Basis(pad(components, (0, 0, 0, rank - len(components))), *ends)

    def analyze(self, channels: Tensor) -> Tensor:
        """`[B, M, N]` to `[B, R + M N]`."""
        values = channels.flatten(1) @ self.components.mH
        rest = channels - (values @ self.components).view_as(channels)
        return torch.cat([values, (self.rx.mH @ rest @ self.tx).flatten(1)], 1)

    def synthesize(self, values: Tensor) -> Tensor:
        """The inverse of `analyze`."""
        first, pairs = values.split([len(self.components), self.components.shape[1]], 1)
        rest = self.rx @ pairs.unflatten(1, (len(self.rx), -1)) @ self.tx.mH
        first = first - rest.flatten(1) @ self.components.mH
        return rest + (first @ self.components).view_as(rest)


def _held_out_powers(channels: Tensor, count: int, rank: int) -> dict[int, Tensor]:
    """With `count` components and with none.

    Eigenvectors flatter the channels that they come from, so each is seen in the others'.
    """
    num_folds = min(_FOLDS, len(channels))
    fold = torch.arange(len(channels), device=channels.device) % num_folds
    whole, bare = [], []
    for k in range(num_folds):
        basis, own = _Basis.of(channels[fold != k], count, rank), channels[fold == k]
        whole.append(power(basis.analyze(own)))
        bare.append(power(basis._replace(components=0 * basis.components).analyze(own)))
    return {count: torch.cat(whole), 0: torch.cat(bare)}


def _price(spectrum: Tensor, count: int, rank: int) -> float:
    """The nats that a channel of unit energy takes to describe at a usual SNR."""
    size = len(spectrum) - rank
    snr, left = spectrum * size * _USUAL_SNR, max(1 - count / size, 1 / size)
    return float(snr[:rank].log1p().sum() + left * (snr[rank:] / left).log1p().sum())


def _ramp(value: Tensor, low: float, high: float) -> Tensor:
    return ((value - low) / (high - low)).clamp(0, 1)


def _steady_share(powers: Tensor) -> Tensor:
    """By the method of moments, and less where few channels could look steady by chance."""
    variation = (powers / powers.mean()).var() * (1 + 8 / len(powers))
    return (1 - variation).clamp(0, _MOST_STEADY**2).sqrt()


def _rician_gain(size: Tensor, snr: Tensor, steady: Tensor, log_amplitude: Tensor) -> Tensor:
    """The posterior mean over the noisy value, whose power is `size` times that of the noise.

    The steady part has the expected level. The further the data are from that, the more fades.
    """
    expected = torch.exp(-log_amplitude)
    fading = snr * (1 - steady + steady * (1 - expected) ** 2)
    pull = 2 * steady * snr * expected**2 / (1 + fading)
    sharpness = (2 * pull * size / (1 + fading) + 1e-12).sqrt()
    alignment = torch.special.i1e(sharpness) / torch.special.i0e(sharpness)
    return (fading + pull * alignment / sharpness) / (1 + fading)
