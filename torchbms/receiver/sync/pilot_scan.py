"""A quick scan of a recording for the starts at which each user's densest pilots correlate."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d

from torchbms._tensors import phasor, power
from torchbms.receiver.sync.pilot_match import PilotMatch, centred_signs, densest

_ENOUGH_PILOTS, _MOST_SYMBOLS = 96, 32  # a longer run needs more offsets
_LEAST_BLOCK = 2**13
_LEAST_NATS, _PER_SLOT = 6.0, 6


class PilotScan:
    """For one frame. One block of `size` samples from `first` on serves `step` starts."""

    def __init__(self, match: PilotMatch) -> None:
        self.match, frame = match, match.frame
        runs = {
            user: densest(places[None], _ENOUGH_PILOTS, _MOST_SYMBOLS)
            for user, places in enumerate(frame.pilot_places)
        }
        times = {user: frame.windows[rows].flatten() for user, rows in runs.items()}
        self.first = min(int(each[0]) for each in times.values())
        extent = max(int(each[-1]) for each in times.values()) + 1 - self.first + 2 * match.reach
        self.size = max(_LEAST_BLOCK, 2 ** math.ceil(math.log2(2 * extent)))
        self.step, self.filters = self.size - extent, []
        for user, rows in runs.items():
            wave = frame.to_time(frame.pilots.detach()[user, rows]).flatten().to(torch.complex64)
            count = math.ceil(1.5 * int(times[user][-1] - times[user][0] + 1) / frame.fft_size) | 1
            offsets = (torch.arange(count) - count // 2) / count
            turns = phasor(
                2 * math.pi * offsets[:, None] * (times[user] - times[user][0]) / frame.fft_size
            )
            templates = wave.new_zeros(count, self.size)
            templates[:, times[user] - self.first] = wave * turns / wave.norm()
            self.filters.append(torch.fft.fft(templates).conj_physical())

    def __call__(self, block: Tensor, count: int) -> list[tuple[float, int]]:
        """The nats and the lag of the likeliest of the first `count` arrivals in `[M, size]`."""
        signs, frame = centred_signs(block), self.match.frame
        spectrum = torch.fft.fft(signs * (power(signs).mean() + 1e-9).rsqrt(), self.size)
        nats = torch.zeros(self.size)
        for filters in self.filters:
            energy = torch.stack([power(torch.fft.ifft(spectrum * f)).mean(0) for f in filters])
            own = torch.stack([self._nats(energy, len(block), w) for w in self.match.widths])
            nats += (own.amax(0) - math.log(len(filters) * len(own))).clamp(min=0)
        nats, near = nats[:count], self.match.reach * (frame.fft_size > 1)
        nats = nats * (nats == max_pool1d(nats[None], 2 * near + 1, 1, near)[0])
        found = []
        for index, part in enumerate(nats.split(frame.length)):
            values, lags = (each.tolist() for each in part.topk(min(_PER_SLOT, len(part))))
            pairs = zip(values, lags, strict=True)
            found += [(v, index * frame.length + lag) for v, lag in pairs if v > _LEAST_NATS]
        return found

    def _nats(self, energy: Tensor, num_chains: int, width: int) -> Tensor:
        """The tail of the gamma law, for runs of this many lags at the best offset."""
        frame, side = self.match.frame, width // 2
        ratio = avg_pool1d(energy, 2 * side + 1, 1, side).amax(0).clamp(min=1)
        count = num_chains * max(1, (2 * side + 1) * frame.num_subcarriers / frame.fft_size)
        return count * (ratio - 1 - ratio.log())
