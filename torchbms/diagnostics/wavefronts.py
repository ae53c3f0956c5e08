"""Whether the waves in an estimate are curved, on arrays that take them for plane.

Plane waves from a cluster look a little curved too, but as often hollow as bulging. A near source
always bulges. So the score compares the best lens of one kind with the best of the other.
"""

import torch
from torch import Tensor

from torchbms._tensors import phasor, power
from torchbms.physics.geometry import Array, mesh
from torchbms.solvers.sensing import Sensing

_LEAST_ELEMENTS = 16  # along one axis
_BENDS = (0.0, 0.4, 0.8, 1.3, 1.9, 2.6, 3.5, 4.6, 6.0)  # RMS radians across the array


def bulge(sensing: Sensing, channel: Tensor) -> Tensor:
    """The score at each end for channels `[B, M, C]`: `[B, 2]`, and 0 where none can be seen."""
    operator, channel = sensing.operator, channel.detach()
    ends = operator.rx, operator.tx
    lenses = sensing.shared("lenses", lambda: [_lenses(end, channel) for end in ends])
    sent = operator.taps(channel).transpose(1, 2).flatten(2).conj()
    return torch.stack([*map(_at_end, ends, lenses, (channel, sent))], 1)


def _lenses(array: Array, like: Tensor) -> Tensor | None:
    if not array.is_uniform or max(array.shape) < _LEAST_ELEMENTS:
        return None
    positions = mesh(array.shape, array.spacing, like).repeat(array.polarizations, 1)
    squares = (positions - positions.mean(0)).square().sum(1)
    return phasor(torch.stack([bend * squares for bend in _BENDS]) / squares.std())


def _at_end(array: Array, lenses: Tensor | None, channel: Tensor) -> Tensor:
    if lenses is None:
        return channel.real.new_zeros(len(channel))
    wave = _strongest_wave(channel)[:, None]
    bulging, hollow = (
        power(array.analyze(wave * each, array.oversampled(2), -1)).amax((1, 2)) + 1e-20
        for each in (lenses.conj(), lenses)
    )
    return (bulging / hollow).log()


def _strongest_wave(channel: Tensor) -> Tensor:
    """One step from the strongest column towards the first singular vector, `[B, M]`."""
    strongest = power(channel).sum(1).argmax(1)[:, None, None]
    column = channel.gather(2, strongest.expand(-1, channel.shape[1], 1))
    column = column / (power(column).sum(1, keepdim=True) + 1e-20)
    return (channel @ (column.mH @ channel).mH)[..., 0]
