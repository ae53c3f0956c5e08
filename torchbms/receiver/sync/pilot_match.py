"""How well one slot's signs follow the pilots of a frame, over delays and carrier offsets.

Evidence counts in nats against pilots of random phase on the very same samples. So coloured noise,
spurs and other traffic give none, however strong they are.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map_only

from torchbms._tensors import phasor, power
from torchbms.physics.frame import Frame

_MOST_SYMBOLS, _MOST_BEAMS = 256, 16
_NOISE_REMOVED, _MOST_SHARE = 0.8, 0.95
_MOST_OFFSET, _COARSE_STEP = 0.5, 1 / 12  # in subcarrier spacings
_USUAL_DELAY = 1 / 16  # of a symbol, where the frame states no longer prefix
_LEAST_MARGIN = 4
_PREFIX_NATS = 5.0  # the prefixes say where symbols start, which leaves fewer places to try
_OFFSET_NATS = 6.0  # by which an offset must beat none, and the slot with it must beat noise


class Match(NamedTuple):
    """What one slot shows.

    Attributes:
        nats: The evidence that it holds the pilots.
        rank: That with all the evidence of the prefixes, to compare slots that overlap.
        shift: By how many samples it should start later.
        offset: The users' common carrier offset in subcarrier spacings; 0 unless it is clear.
    """

    nats: float
    rank: float
    shift: int
    offset: float


def on_cpu(frame: Frame) -> Frame:
    """The frame, or a copy of it there."""
    if frame.data.is_cpu:
        return frame
    return Frame(**tree_map_only(Tensor, Tensor.cpu, frame.arguments()))


def centred_signs(samples: Tensor) -> Tensor:
    """The signs of `[M, T]`, without their mean, which a DC offset gives."""
    signs = torch.complex(samples.real.sign(), samples.imag.sign()).to(torch.complex64)
    return signs - signs.mean(1, keepdim=True)


def densest(places: Tensor, enough: float, longest: int) -> slice:
    """The shortest run of symbols with enough of the pilots `[U, S, K]`, or else with the most."""
    sums, best = pad(places.sum((0, 2)).cumsum(0), (1, 0)), (0, slice(0, 1))
    for length in range(1, min(longest, places.shape[1]) + 1):
        most, first = map(int, (sums[length:] - sums[:-length]).max(0))
        if best[0] < min(most, enough):
            best = most, slice(first, first + length)
    return best[1]


class PilotMatch:
    """For one frame on the CPU. `pilots` replace its own."""

    def __init__(self, frame: Frame, pilots: Tensor | None = None) -> None:
        self.frame, size = frame, frame.fft_size
        pilots = (frame.pilots if pilots is None else pilots).detach().to(torch.complex64)
        rows = torch.arange(frame.num_symbols)[densest(pilots != 0, math.inf, _MOST_SYMBOLS)]
        rows = rows[(pilots[:, rows] != 0).any(2).any(0)]
        pilots, self.windows = pilots[:, rows], frame.windows[rows]
        self.places = (pilots != 0).float()
        self.weights = pilots.conj() * (power(pilots).sum(1, keepdim=True) + 1e-30).rsqrt()
        tones, numbers = (pilots != 0).any(1), torch.arange(frame.num_subcarriers)
        self.bands = (
            (numbers * tones).amax(1) + (numbers.flip(0) * tones).amax(1) + 2 - len(numbers)
        )
        self.aliases = self.bands / tones.sum(1).clamp(min=1)

        self.times = (self.windows[:, 0] - self.windows[0, 0]) / size
        count = math.ceil(_MOST_OFFSET / min(_COARSE_STEP, 0.25 / (1 + float(self.times[-1]))))
        self.offsets = torch.arange(-count - 1, count + 2) * (_MOST_OFFSET / count)
        self.coarse = (self.offsets / _COARSE_STEP).round() * _COARSE_STEP * (size > 1)

        #: The usual prefix, the longest delay, and the width of one path, in samples.
        self.prefix = sorted(frame.prefixes)[frame.num_symbols // 2]
        self.reach = min(max(self.prefix, math.ceil(size * _USUAL_DELAY)), max(1, size // 4))
        self.lobe = min(math.ceil(1.5 * size / frame.num_subcarriers), self.reach)
        #: By how much a window should open before the strongest path arrives.
        self.margin = min(self.prefix // 2, max(_LEAST_MARGIN, self.prefix // 4))
        self.widths = sorted({self.lobe, max(self.lobe, self.reach // 2), self.reach})
        ends = zip(frame.windows[:, 0].tolist(), frame.prefixes, strict=True)
        self.copies = torch.tensor([t for end, n in ends for t in range(end - n, end)]).long()

    def __call__(self, samples: Tensor) -> Match:
        """For `[M, length]`."""
        beams, rank = _beams(centred_signs(samples), self.windows)
        profiles = self._profiles(beams)
        of_pilots, of_prefixes = rank * self._nats(profiles), rank * self._prefix_nats(beams)
        total = of_pilots.sum(0) + of_prefixes
        best = int(total[1:-1].argmax()) + 1
        below, top, above = total[best - 1 : best + 2].tolist()
        between = min(0.5, max(-0.5, (above - below) / (2 * (2 * top - above - below) + 1e-9)))
        offset = float(self.offsets[best] + between * (self.offsets[1] - self.offsets[0]))

        own, choices = of_pilots.max(1)
        nats = float((own - math.log(len(total) * len(self.widths))).clamp(min=0).sum())
        aligned, users = float(of_prefixes[best]), torch.arange(len(own))
        lead = min(top - float(total[len(total) // 2]), nats + aligned)
        return Match(
            nats + min(_PREFIX_NATS, aligned / 3) * (nats > 0),
            nats + aligned,
            self._shift((profiles[users, choices] * (own > own.max() / 10)[:, None]).sum(0)),
            offset * (lead > _OFFSET_NATS),
        )

    def drift(self, samples: Tensor) -> Tensor:
        """The nats `[F]` of the prefixes of the slot's second half, were they so much later."""
        beams, rank = _beams(centred_signs(samples), self.windows)
        size, copies = self.frame.fft_size, self.copies[len(self.copies) // 2 :]
        products = (beams[:, :-size].conj() * beams[:, size:]).sum(0)
        times = copies + torch.arange(-(size // 2), size - size // 2)[:, None]
        match = pad(products, (size, size))[times + size].mean(1).abs() / power(beams).sum(0).mean()
        count = rank * len(copies) * self.frame.num_subcarriers / size
        return (-count * (-match.nan_to_num().clamp(max=0.99).square()).log1p()).roll(-(size // 2))

    def _profiles(self, beams: Tensor) -> Tensor:
        """The share of the energy on each user's pilots at each offset and delay, `[U, C, F]`."""
        size, windows, parts = self.frame.fft_size, beams[:, self.windows], []
        for coarse in self.coarse.unique():
            grid = self.frame.to_grid(
                windows * phasor(-2 * math.pi * coarse * torch.arange(size) / size)
            )
            turns = phasor(-2 * math.pi * self.offsets[self.coarse == coarse, None] * self.times)
            summed = torch.einsum("cr,urk,mrk->ucmk", turns, self.weights, grid)
            total = (self.places * power(grid).sum(0)).sum((1, 2)) + 1e-9
            energy = power(torch.fft.ifft(summed, size, norm="ortho")).sum(2)
            parts.append(energy * (self.aliases / total)[:, None, None])
        return torch.cat(parts, 1)

    def _nats(self, profiles: Tensor) -> Tensor:
        """`[U, C]` for one beam: the tail of the beta law, for the best run of early delays."""
        size, count = self.frame.fft_size, self.places.sum((1, 2)).clamp(min=1)[:, None]
        near, nats = profiles[..., torch.arange(-self.reach, 2 * self.reach) % size], []
        for width in self.widths:
            chance = (self.bands[:, None] * width / (size * count)).clamp(1e-9, 0.9)
            share = _with_peaks(near.unfold(2, width, 1).sum(3).amax(2))
            share = share.clamp(max=_MOST_SHARE).maximum(chance)
            tail = (
                chance * (chance / share).log() + (1 - chance) * ((1 - chance) / (1 - share)).log()
            )
            nats.append(count * tail)
        return torch.stack(nats).amax(0)

    def _prefix_nats(self, beams: Tensor) -> Tensor:
        """For one beam and each offset, from how the prefixes repeat the ends of their symbols."""
        first, second = beams[:, self.copies], beams[:, self.copies + self.frame.fft_size]
        match = (
            2 * (first.conj() * second).sum() / (power(first).sum() + power(second).sum() + 1e-9)
        )
        match = (match * phasor(-2 * math.pi * self.offsets)).real.clamp(0, 0.99)
        count = len(self.copies) * self.frame.num_subcarriers / self.frame.fft_size
        return -count * (-match.square()).log1p()

    def _shift(self, profile: Tensor) -> int:
        """That which puts most of the energy inside the prefix, near the margin."""
        size = self.frame.fft_size
        shifts = torch.arange(-self.reach, self.reach + 1) * (size > 1)
        delays = torch.arange(-self.reach, 2 * self.reach + 1)
        outside = torch.maximum(-delays, delays - self.prefix).clamp(min=0) / self.reach
        worth = (1 - outside - 0.1 * (delays - self.margin).abs() / self.reach).clamp(min=0)
        above = (profile - profile.median()).clamp(min=0)
        return int(shifts[(above[(shifts[:, None] + delays) % size] @ worth).argmax()])


def _beams(signs: Tensor, windows: Tensor) -> tuple[Tensor, float]:
    """The strongest directions across the antennas, and as how many independent ones they count."""
    values, vectors = torch.linalg.eigh((signs @ signs.mH).to(torch.complex128))
    values = values.clamp(min=1e-9)
    shares = (1 - _NOISE_REMOVED * values[len(values) // 4] / values).clamp(min=0)[-_MOST_BEAMS:]
    beams = (vectors[:, -_MOST_BEAMS:] * shares.sqrt()).to(signs).mH @ signs
    values, seen = values[-_MOST_BEAMS:] * shares, beams[:, windows.flatten()]
    # In the far tail the strongest counts for more than its share. The pilots' own samples may
    # hold a burst of fewer directions than the rest.
    usual = values.sum() * values.square().sum() / values.pow(3).sum()
    overlap = power(seen @ seen.mH).sum() / (power(seen).sum() ** 2 + 1e-9) - 1 / seen.shape[1]
    return beams, float(1 / overlap.clamp(1 / usual, 1))


def _with_peaks(values: Tensor) -> Tensor:
    """With each peak of `[U, C]` raised to the top of the parabola through its neighbours."""
    below, own, above = values[:, :-2], values[:, 1:-1], values[:, 2:]
    lift = (above - below).square() / (8 * (2 * own - above - below) + 1e-9)
    return values + pad(torch.where((own > below) & (own > above), lift, 0), (1, 1))
