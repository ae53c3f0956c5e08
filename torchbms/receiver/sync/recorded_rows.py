"""A recording that is read a piece at a time, and one look at a slot in it."""

from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchbms.receiver.sync.pilot_match import Match, PilotMatch

#: Chance gives this much evidence about once in a billion samples.
LEAST_NATS = 18.0


class Rows(Protocol):
    """Complex samples `[M, T]` that are read by slicing: a tensor, a memory map, an HDF5 array."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: tuple[slice, slice], /) -> Any: ...


def aligned(match: PilotMatch, recording: Rows, start: int, last: int) -> tuple[int, Match]:
    """The start that a first look suggests, and what that shows."""

    def look(start: int) -> Match:
        return match(read_rows(recording, start, match.frame.length).cpu())

    found = look(start := min(max(start, 0), last))
    better = min(max(start + found.shift, 0), last)
    return (
        (start, found) if better == start or found.nats < LEAST_NATS / 3 else (better, look(better))
    )


def read_rows(recording: Rows, start: int, length: int) -> Tensor:
    """`[M, length]`, or fewer at the recording's end."""
    part = recording[:, start : start + length]
    part = part.detach() if isinstance(part, Tensor) else torch.from_numpy(np.array(part))
    if not part.is_complex():
        raise TypeError(f"recording must be complex, got {part.dtype}")
    if not part.isfinite().all():
        raise ValueError(f"recording holds NaN or infinite values from sample {start} on")
    return part
