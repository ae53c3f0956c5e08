"""Unknown streams with Gaussian symbols, as one more unknown of the loop.

Noise that is correlated across the antennas is the same with more streams. Their signatures show
in the dimensions that hold no pilots, as eigenvalues above those that white noise gives.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import energy, power, untracked
from torchbms.ep.messages import Denoised, Message
from torchbms.ep.row_space import RowSpace

#: Interference flips signs. Where an ADC's pseudo-noise is this large, the cavity predicts nearly
#: all of them, and what it leaves is distortion.
SATURATED = 8.0
_MOST_STREAMS = 16
_MARGIN = 3.0  # widths of the Tracy-Widom law by which the strongest must pass white noise
_FLOOR_STEPS, _POWER_STEPS, _LEAST_SPARE = 3, 2, 4
_LEAST_FLOOR, _ROUNDING = 0.8, 1e-6  # the noise is 1, and an ADC only adds to it
_CHANCE = 2.5  # standard deviations


class Streams(NamedTuple):
    """Interference in K slots, strongest first. The unused ones have no power.

    Attributes:
        signatures: Orthonormal, `[B, M, K]`.
        powers: Along each, per real component and in the units of the signal: `[B, K]`.
        floor: The same of the white rest, `[B]`.
    """

    signatures: Tensor
    powers: Tensor
    floor: Tensor

    @staticmethod
    @untracked()
    def of(covariance: Tensor, count: float, least: float = 0.0) -> "Streams":
        """From the covariance `[B, M, M]` of so many independent samples, per real component.

        It may give none at all, if no sample has one that is `least` times the floor.
        """
        size = covariance.shape[1]
        slots = max(1, min(_MOST_STREAMS, size // 2, int(count) // 2))
        # A run that has diverged is dropped later, and must not stop the others of its batch.
        covariance = covariance.nan_to_num(0, 0, 0)
        if least:  # a Cholesky factor bounds the eigenvalues, at a fraction of their cost
            mean = covariance.diagonal(0, 1, 2).real.mean(1, keepdim=True)
            bound = mean.expand(-1, size) * ((1 + least) / (1 + least * slots / size))
            if not torch.linalg.cholesky_ex(torch.diag_embed(bound) - covariance).info.any():
                none = torch.zeros_like(covariance[:, :, :slots])
                return Streams(none, none.real[:, 0], mean[:, 0])
        values, vectors = torch.linalg.eigh(covariance)
        total, values, ratio = values.sum(1), values[:, -slots:], size / count
        width = (1 + ratio**0.5) * (size**-0.5 + count**-0.5) ** (1 / 3) / count**0.5
        edge, floor = (1 + ratio**0.5) ** 2, (total - values[:, -1]) / size
        least = (_ROUNDING * total).clamp(min=_LEAST_FLOOR)
        for _ in range(_FLOOR_STEPS):  # each stream takes a row and a column of the noise with it
            found = values > edge * floor[:, None]
            left = (size - found.sum(1)) * (1 - found.sum(1) / count)
            floor = ((total - (values * found).sum(1)) / left).maximum(least)
        # The shrinkage of singular values that has the least squared error.
        over = values / floor[:, None]
        found = (over > edge) & (over[:, -1:] > edge + _MARGIN * width)
        powers = ((over - ratio - 1).square() - 4 * ratio).clamp(min=0).sqrt() * found
        return Streams(vectors[:, :, -slots:].flip(2), powers.flip(1) * floor[:, None], floor)

    def number(self) -> Tensor:
        """How many there are, `[B]`."""
        return (self.powers > 0).sum(1)

    def level(self) -> Tensor:
        """Their power at one antenna over that of the noise, `[B]`."""
        return self.powers.sum(1) / self.signatures.shape[1]


@dataclass(frozen=True)
class Unmixed(Denoised):
    """The interference, with a `share` per chain `[B, R]`, and the streams that it consists of.

    `follows` `[B]` is the share by which their signatures have followed the noise.
    """

    follows: Tensor
    streams: Streams

    def extrinsic(self, noisy: Message) -> Message:
        mean, by_chain = super().extrinsic(noisy._replace(variance=noisy.variance[:, None]))
        return Message(mean, by_chain.mean(1) + noisy.variance * self.follows)


class InterferencePrior:
    """The prior of all that the samples hold beside the pilots' signal."""

    def __init__(self, space: RowSpace, num_chains: int) -> None:
        self.space, self.num_chains, self.length = space, num_chains, space.spreading.length
        self.spare = round(float(space.spare.detach()) * self.length)

    @property
    def has_room(self) -> bool:
        """Whether the pilots leave dimensions in which to tell a stream from noise."""
        return self.spare >= _LEAST_SPARE and self.num_chains > 1

    def denoise(self, noisy: Message) -> Unmixed:
        """For what the pilots' signal leaves of pseudo-samples, `[B, R, T]`."""
        outside, spare = self.space.outside(noisy.mean), self.spare
        inside, rank = noisy.mean - outside, max(1, self.length - spare)
        streams = Streams.of(outside @ outside.mH / (2 * spare), spare)
        streams, weight = self._sharpened(streams, outside, inside)
        signatures, powers, floor = streams.signatures, streams.powers, streams.floor[:, None]

        # What the pilots' dimensions clearly hold in excess is signal from the same direction.
        chance = math.exp(_CHANCE * (1 / rank + 1 / spare) ** 0.5)
        shown = power(signatures.mH @ inside).sum(2) / (2 * rank * chance)
        gains = powers / (powers + floor), powers / shown.maximum(powers + floor)
        # A signature has followed the samples of its antenna, and a symbol those of its time.
        follows = gains[0].sum(1) / (spare + weight * rank)
        beyond, within = (
            Denoised(signatures @ (gain[..., None] * (signatures.mH @ part)), share)
            .extrinsic(noisy._replace(mean=part))
            .mean
            for part, gain, share in zip(
                (outside, inside), gains, (follows, follows * weight), strict=True
            )
        )
        share = (power(signatures) * gains[1].lerp(gains[0], spare / self.length)[:, None]).sum(2)
        return Unmixed(beyond + within, share, follows, streams)

    @untracked()
    def _sharpened(
        self, streams: Streams, outside: Tensor, inside: Tensor
    ) -> tuple[Streams, Tensor]:
        """After steps of the power method on all samples, and the weight `[B]` of those inside.

        More steps would drift towards the signal that the cavity has not taken out yet.
        """
        signatures, rank = streams.signatures, max(1, self.length - self.spare)
        used = signatures * (streams.powers > 0)[:, None]
        rest = (energy(inside) - energy(used.mH @ inside)) / (2 * rank * self.num_chains)
        weight = streams.floor / rest.maximum(streams.floor)
        both = outside + weight.sqrt()[:, None, None] * inside
        for _ in range(_POWER_STEPS):
            signatures = torch.linalg.qr(both @ (both.mH @ signatures)).Q
        return streams._replace(signatures=signatures), weight
