"""The run of delays in which nearly all of a user's response lies.

Paths seldom spread over a third of a symbol, so most of the work on a response can stay there.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import untracked

#: Of a user's power, for a window to serve.
MOST_OUTSIDE = 0.02
_SHARE, _LEAST_WIDTH = 3, 48


def window_width(num_delays: int) -> int:
    """All of them, where a window would save little."""
    width = max(_LEAST_WIDTH, -(-num_delays // _SHARE))
    return width if 3 * width <= 2 * num_delays else num_delays


class Window(NamedTuple):
    """Its `places` among the delays, `[..., W]`, and the share of the power `outside`, `[...]`."""

    places: Tensor
    outside: Tensor

    @staticmethod
    @untracked()
    def around(spectrum: Tensor, width: int) -> "Window":
        """The one that holds the most of a circular `spectrum` `[..., D]`."""
        count, shares = spectrum.shape[-1], spectrum / (spectrum.sum(-1, keepdim=True) + 1e-30)
        steps = torch.arange(width, device=spectrum.device)
        # Many windows hold almost all. A taper picks the one that has it in the middle.
        taper = ((steps + 0.5) * (torch.pi / width)).to(shares).sin()
        runs = torch.cat([shares, shares[..., : width - 1]], -1).unfold(-1, width, 1)
        places = ((runs @ taper).argmax(-1, keepdim=True) + steps) % count
        return Window(places, 1 - shares.gather(-1, places).sum(-1))

    def of(self, values: Tensor) -> Tensor:
        """That part of their last axis. Their other axes broadcast against those of `places`."""
        return values.gather(-1, self._index(values))

    def put(self, part: Tensor, values: Tensor) -> Tensor:
        """The values, with another part."""
        return values.scatter(-1, self._index(values), part)

    def _index(self, values: Tensor) -> Tensor:
        return self.places.clone().expand(*values.shape[:-1], -1)
