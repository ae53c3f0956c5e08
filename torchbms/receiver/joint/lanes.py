"""Groups of users, packed so that the work follows the resource elements in use.

Users on different bands share a *lane*, so the equaliser has only as many unknowns per element as
users overlap there. Subcarriers that no user has count as guard bands.
"""

from collections.abc import Sequence
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbms._batching import Batch, map_tensors
from torchbms.physics.frame import Frame


class Place(NamedTuple):
    """Of a group: among the subcarriers in use, and among the lanes."""

    band: slice
    lanes: slice


class Lanes:
    """For one frame. K counts the subcarriers in use. A uniform frame has a lane per user."""

    def __init__(self, frame: Frame) -> None:
        self.frame, self.groups = frame, frame.groups()
        self.is_uniform, runs = frame.is_uniform, _merged([group.band for group in self.groups])
        self.num_subcarriers, self.places = sum(run.stop - run.start for run in runs), list[Place]()
        for group in self.groups:
            first = sum(
                min(r.stop, group.band.start) - r.start for r in runs if r.start < group.band.start
            )
            band = slice(first, first + group.frame.num_subcarriers)
            taken = [place.lanes for place in self.places if _meet(place.band, band)]
            options = (slice(lane, lane + len(group.users)) for lane in count())
            self.places.append(
                Place(band, next(o for o in options if not any(_meet(o, t) for t in taken)))
            )
        self.count = max(place.lanes.stop for place in self.places)
        #: For each group, the others that send on some of its subcarriers.
        self.rivals = [
            [
                k
                for k, other in enumerate(self.places)
                if other is not own and _meet(own.band, other.band)
            ]
            for own in self.places
        ]
        if not self.is_uniform:
            bins = torch.arange(frame.fft_size, device=frame.data.device)
            ends = zip([slice(0, 0), *runs], [*runs, slice(frame.fft_size, None)], strict=True)
            gaps = [slice(before.stop, after.start) for before, after in ends]
            self.order = torch.cat([bins[run] for run in (*runs, *gaps)])

    def to_bins(self, windows: Tensor) -> Tensor:
        """The FFT of `[..., F]`: the subcarriers in use, and then all others."""
        return self.ordered(self.frame.to_bins(windows))

    def ordered(self, bins: Tensor) -> Tensor:
        """Those of `Frame.to_bins` in that order."""
        return bins if self.is_uniform else bins.index_select(-1, self.order)

    def from_bins(self, bins: Tensor) -> Tensor:
        """The inverse of `to_bins`."""
        bins = bins if self.is_uniform else bins.index_select(-1, self.order.argsort())
        return self.frame.from_bins(bins)

    def split(self, values: Batch) -> tuple[Batch, ...]:
        """Each group's part of `[B, K, ..., lanes]`."""
        if self.is_uniform:
            return (values,)
        return tuple(
            map_tensors(lambda x, p=p: x[:, p.band, ..., p.lanes], values) for p in self.places
        )

    def joined(self, parts: Sequence[Batch]) -> Batch:
        """The inverse of `split`, with zeros where a lane is empty."""
        return parts[0] if self.is_uniform else map_tensors(self._assembled, *parts)

    def by_group(self, values: Tensor) -> tuple[Tensor, ...]:
        """Each group's rows of `[B, U, ...]`."""
        return (values,) if self.is_uniform else tuple(group.of(values, 1) for group in self.groups)

    def by_user(self, parts: Sequence[Tensor]) -> Tensor:
        """The inverse of `by_group`. Shorter rows are padded with zeros at the end."""
        if self.is_uniform:
            return parts[0]
        rows: dict[int, Any] = {}
        longest = max(part.shape[-1] for part in parts)
        for group, part in zip(self.groups, parts, strict=True):
            part = pad(part, (0, longest - part.shape[-1])) if part.ndim > 2 else part
            rows |= zip(group.users, part.unbind(1), strict=True)
        return torch.stack([rows[user] for user in range(len(rows))], 1)

    def _assembled(self, *parts: Tensor) -> Tensor:
        first = parts[0]
        whole = first.new_zeros(len(first), self.num_subcarriers, *first.shape[2:-1], self.count)
        for (band, lanes), part in zip(self.places, parts, strict=True):
            whole[:, band, ..., lanes] = part
        return whole


def _meet(one: slice, other: slice) -> bool:
    return one.start < other.stop and other.start < one.stop


def _merged(bands: Sequence[slice]) -> list[slice]:
    """The runs of subcarriers that any of them covers, from the lowest up."""
    runs: list[slice] = []
    for band in sorted(bands, key=lambda band: band.start):
        if runs and band.start <= runs[-1].stop:
            runs[-1] = slice(runs[-1].start, max(runs[-1].stop, band.stop))
        else:
            runs.append(band)
    return runs
