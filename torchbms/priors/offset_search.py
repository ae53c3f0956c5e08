"""The one search for a carrier offset, in cycles over a block of pilots or a slot."""

import math

import torch
from torch import Tensor

from torchbms._tensors import phasor

_USUAL_CYCLES, _TAIL = 0.05, 1.5  # the width and the exponent of a Student prior


class OffsetSearch:
    """Tries `count` offsets on each side of zero, up to `most`, and prefers small ones."""

    def __init__(self, most: float, count: int, like: Tensor) -> None:
        self.cycles = (
            torch.arange(-count, count + 1, device=like.device).to(like.real) * most / count
        )
        self.log_prior = -_TAIL * (self.cycles / _USUAL_CYCLES).square().log1p()

    def best(self, nats: Tensor) -> Tensor:
        """The likeliest offset `[...]`, from the evidence for each of `cycles`, `[..., C]`."""
        return self.cycles[(nats + self.log_prior).argmax(-1)]


def block_times(length: int, like: Tensor) -> Tensor:
    """Of each sample or symbol, in blocks from the middle of the block."""
    return (torch.arange(length, device=like.device).to(like.real) - (length - 1) / 2) / length


def turned(samples: Tensor, cycles: float | Tensor) -> Tensor:
    """`[..., rows, T]` as an offset leaves them; one offset, or one per row."""
    per_row = cycles[..., None] if isinstance(cycles, Tensor) else cycles
    return samples * phasor(2 * math.pi * per_row * block_times(samples.shape[-1], samples))
