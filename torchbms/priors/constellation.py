"""The prior of a slot's symbols: pilots, and a constellation with what is known of its bits."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbms._tensors import as_complex, as_real, phasor, power, untracked
from torchbms.ep.messages import Denoised, Message
from torchbms.physics.frame import Frame
from torchbms.physics.qam import LEAST_LOG_ODDS, marginals
from torchbms.priors.carrier import Carriers

_SHARES = (1e-4, 0.95)
_SEARCHED_TONES = 48
_HARMLESS = 0.12  # of the distance between two points
_UNEVEN = 1.25  # a ratio between the powers of symbols
_MARGIN = 3.0  # standard deviations by which a few elements may exceed their noise by chance


class _Fit(NamedTuple):
    """Each element's score and curvature in its phase, its miss, and a factor on its noise."""

    slope: Tensor
    bend: Tensor
    misses: Tensor
    factor: Tensor


@dataclass(frozen=True)
class Decided(Denoised):
    """What the constellation makes of the equalised symbols. The `mean` has their carrier.

    Attributes:
        seen: Each symbol without its user's carrier, in noise of the variance that it shows.
        certainty: The share of each user's power that those means hold, `[B, 1, 1, U]`.
        phases: As `Carriers` holds them.
        misses: The squared distance of each symbol from its points, over the equaliser's noise
            and an error that would do no harm.
    """

    seen: Message
    certainty: Tensor
    phases: Tensor
    misses: Tensor

    def extrinsic(self, noisy: Message) -> Message:
        """In the noise that the symbols show. An element without a share is known."""
        mean, variance = super().extrinsic(noisy._replace(variance=self.seen.variance))
        known = self.share == 0
        return Message(torch.where(known, self.mean, mean), variance.masked_fill(known, 1e-16))


class Constellation:
    """Of one frame. A symbol has P independent parts, and the axis of their levels comes first.

    Those of QAM are I and Q. Any other constellation has one part, whose levels are its points.
    """

    def __init__(self, frame: Frame) -> None:
        self.frame, self.carriers = frame, Carriers(frame)
        self.pilots = frame.pilots.permute(2, 1, 0).contiguous()
        self.data = frame.data.mT[..., None].contiguous()
        self.pilot_places = frame.pilot_places.permute(2, 1, 0)
        #: The power of each user in each symbol, per sample: `[S, U]`.
        self.load = (power(self.pilots) + self.data).sum(0) / frame.fft_size
        is_qam = frame.constellation is None and frame.bits_per_symbol > 1
        self.num_parts = 2 if is_qam else 1
        self.depth = frame.bits_per_symbol // self.num_parts
        numbers = torch.arange(2**self.depth, device=self.data.device)
        self.labels = numbers[:, None] >> numbers[: self.depth].flip(0) & 1
        points = frame.modulate(self.labels.repeat_interleave(self.num_parts, 1))
        #: The one or two real coordinates of each level.
        self.levels = as_real(points.view(-1, 1, 1, 1, 1, 1)).unbind(-1)[: 2 // self.num_parts]
        levels = torch.cat([level.view(-1, 1) for level in self.levels], 1)
        #: The mean distance from a level to its nearest neighbour.
        self.gap = (levels[:, None] - levels).norm(dim=2).sort(1).values[:, 1].mean()

    def unknown(self, phases: Tensor) -> Message:
        """The pilots, and data of which nothing is known yet."""
        mean = self.pilots * self.carriers.factors(phases)
        return Message(mean, (self.data / 2).to(phases).expand(mean.shape))

    def log_prior(self, llrs: Tensor) -> Tensor:
        """Of each level, `[B, levels, K, S, U, P]`, from LLRs `[B, U, num_bits]`."""
        bits = llrs.unflatten(2, (-1, self.depth, self.num_parts))
        empty = bits.new_zeros(*bits.shape[:2], self.data.numel(), *bits.shape[3:])
        grid = empty.index_copy(2, self.frame.data_places, bits).unflatten(2, self.frame.data.shape)
        # Only the wrong bits count, so that a certain one does not drown the others in rounding.
        signs = (2 * self.labels - 1).to(llrs)[:, None, None, None, :, None]
        return (signs * grid.permute(0, 3, 2, 1, 4, 5)[:, None]).clamp(max=0).sum(-2)

    def denoise(
        self, noisy: Message, phases: Tensor, follow: bool, log_prior: Tensor | None
    ) -> Decided:
        """Fit each user's noise, and its phases if they `follow`; then decide softly."""
        slope, bend, misses, factor = self._fitted(self.without_phases(noisy, phases), log_prior)
        variance = noisy.variance * factor
        if follow:
            # Without noise the slopes are small, and their squares would ask for a long step.
            information = slope.square().sum(1).maximum(bend.sum(1) / 2)
            phases, error = self.carriers.noise.followed(phases, slope.sum(1).mT, information.mT)
            variance = variance + error.mT[:, None] / 2
        seen = self.without_phases(Message(noisy.mean, variance), phases)
        mean, square = self._moments(seen, log_prior)

        # An element that looks surer than those around it is often wrong, so it counts as they do.
        shares = (square - power(mean)) / (2 * seen.variance) * self.data
        share = shares.sum(1, keepdim=True) / self.data.sum(0).clamp(min=1)
        share = share.maximum(shares)
        # In a fade, no element may be left less certain than under a Gaussian prior.
        share = share.clamp(*_SHARES).minimum(1 / (1 + 2 * seen.variance))
        certainty = power(mean).sum((1, 2), keepdim=True) / square.sum((1, 2), keepdim=True)
        mean = mean * self.carriers.factors(phases)
        misses = misses / (1 + (_HARMLESS * self.gap) ** 2 / noisy.variance)
        return Decided(mean, share * self.data, seen, certainty, phases, misses)

    def without_phases(self, symbols: Message, phases: Tensor) -> Message:
        """The symbols as their users sent them."""
        return symbols._replace(mean=symbols.mean * self.carriers.factors(-phases))

    def with_unit_power(self, noisy: Message) -> Message:
        """With each user's data at their known power, where the pilots' symbols have another.

        Until the SNR is known, the ADC's gain differs between the two by an unknown factor. QAM of
        the wrong size looks most like QAM when it is turned, so it would show a false offset.
        """
        expected = 1 + 2 * noisy.variance
        weight = self.data / expected**2
        ratio = (weight * power(noisy.mean)).sum((1, 2), True) / (weight * expected).sum(
            (1, 2), True
        )
        low, high = self.load.sum(1).aminmax()
        uneven = self.data & (high > _UNEVEN * low)
        return noisy._replace(mean=noisy.mean * torch.where(uneven, (ratio + 1e-30).rsqrt(), 1))

    def log_likelihood(self, seen: Message) -> Tensor:
        """Of each user's data in each OFDM symbol, `[B, S, U]`, up to a constant."""
        return (_log_total(self._logits(seen, None)) * self.data).sum(1)

    @untracked()
    def jitter(self, noisy: Message, phases: Tensor) -> Tensor:
        """What a search of each symbol's phase adds to `phases`, from the pilots and some data."""
        seen, noise = self.without_phases(noisy, phases), self.carriers.noise
        mean, variance = (
            seen.mean,
            seen.variance * self._fitted(seen, None).factor.amin((1, 2), True),
        )
        some = slice(None, None, math.ceil(len(self.data) / _SEARCHED_TONES))
        turns = phasor(-noise.shifts)[:, None, None, None]
        of_pilots = ((self.pilots.conj() * mean / variance).sum(1) * turns).real
        turned = Message(
            mean[:, some] * turns[..., None], variance[:, some].expand(len(turns), -1, -1, -1, -1)
        )
        logits = self._logits(Message(*(x.flatten(0, 1) for x in turned)), None)
        of_data = (_log_total(logits) * self.data[some]).sum(1).view_as(of_pilots)
        return pad(noise.searched((of_data + of_pilots).permute(1, 3, 0, 2)), (2, 0))

    def llrs(self, seen: Message, log_prior: Tensor | None) -> Tensor:
        """The posterior LLRs, `[B, U, num_bits]`."""
        llrs = marginals(self._logits(seen, log_prior), 0)
        by_element = llrs.permute(0, 3, 2, 1, 5, 4).flatten(2, 3)
        return by_element.index_select(2, self.frame.data_places).flatten(2)

    def capacity(self, seen: Message) -> Tensor:
        """The mean of `log(1 + SINR)` over each user's data, `[B, U]`."""
        return ((0.5 / seen.variance).log1p() * self.data).sum((1, 2)) / self.data.sum()

    def _logits(self, seen: Message, log_prior: Tensor | None) -> Tensor:
        pairs = zip(
            as_real(seen.mean.contiguous()).split(self.num_parts, -1), self.levels, strict=True
        )
        distances = reduce(torch.add, ((values - level).square() for values, level in pairs))
        # Broadcasting or stacking along so short an axis would be slow.
        weight = -0.5 / seen.variance.contiguous()
        logits = distances * as_real(torch.complex(weight, weight))[..., : self.num_parts]
        return logits if log_prior is None else logits + log_prior.transpose(0, 1)

    def _moments(self, seen: Message, log_prior: Tensor | None) -> tuple[Tensor, Tensor]:
        """The posterior mean of each symbol, and of its power."""
        logits = self._logits(seen, log_prior)
        odds = (logits - logits.detach().amax(0)).clamp(min=LEAST_LOG_ODDS).exp()
        firsts, total = [odds * level for level in self.levels], odds.sum(0)
        mean = torch.cat([first.sum(0) / total for first in firsts], -1)
        square = torch.cat(
            [(a * b).sum(0) / total for a, b in zip(firsts, self.levels, strict=True)], -1
        )
        return (
            torch.where(self.data, as_complex(mean), self.pilots),
            torch.where(self.data, torch.add(*square.unbind(-1)), power(self.pilots)),
        )

    def _fitted(self, seen: Message, log_prior: Tensor | None) -> _Fit:
        """How the equalised symbols fit the constellation.

        The phases are slow modes of the rounds, because the response and the soft symbols confirm
        each other in them. An equalised symbol has not seen the constellation, so it is a fair
        judge. A user that has locked on to noise or to another user misses its own pilots.
        """
        mean, square = self._moments(seen, log_prior)
        match = mean.conj() * seen.mean
        spread = (power(seen.mean) - 2 * match.real + square) / (2 * seen.variance)
        factor = torch.maximum(
            excess(spread, self.data, (1, 2), 0.0),
            excess(spread, self.pilot_places, (1, 2), _MARGIN),
        )
        for dim in (1, 2):  # a response may be wrong in a few symbols, or on a few subcarriers
            factor = factor.maximum(excess(spread, self.data | self.pilot_places, (dim,), _MARGIN))

        sure, noise = 1 - (square - power(mean)) / (2 * seen.variance), seen.variance * factor
        return _Fit(match.imag / noise, power(mean) * sure / noise, spread, factor)


def _log_total(logits: Tensor) -> Tensor:
    """The log-likelihood of each element, from that of its levels."""
    top = logits.detach().amax(0)
    return reduce(
        torch.add, ((logits - top).clamp(min=LEAST_LOG_ODDS).exp().sum(0).log() + top).unbind(-1)
    )


def excess(spread: Tensor, places: Tensor, dims: tuple[int, ...], margin: float) -> Tensor:
    """The mean of `spread` over `places`, less what chance explains, and at least 1."""
    count = places[None].sum(dims, keepdim=True).clamp(min=1).to(spread)
    total = (spread * places).sum(dims, keepdim=True)
    return (total / (count + margin * count.sqrt())).clamp(min=1)
