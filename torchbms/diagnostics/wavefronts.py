"""Whether the waves in an estimate are curved, on arrays that take them for plane.

Plane waves from a cluster look a little curved too, but as often hollow as bulging. A near source
always bulges. So the score compares the best lens of one kind with the best of the other.
"""

import torch
from torch import Tensor

from torchbms._tensors import phasor, power
from torchbms.physics.geometry import Array
from torchbms.physics.operator import MIMOOperator

_LEAST_ELEMENTS = 16  # along one axis
_BENDS = (0.0, 0.4, 0.8, 1.3, 1.9, 2.6, 3.5, 4.6, 6.0)  # RMS radians across the array


def bulge(operator: MIMOOperator, channel: Tensor) -> Tensor:
    """The score at each end for channels `[B, M, C]`: `[B, 2]`, and 0 where none can be seen."""
    channel = channel.detach()
    sent = operator.taps(channel).transpose(1, 2).flatten(2).conj()
    return torch.stack([_at_end(operator.rx, channel), _at_end(operator.tx, sent)], 1)


def _at_end(array: Array, channel: Tensor) -> Tensor:
    positions = array.element_positions()
    if positions is None or not array.is_uniform or max(array.shape) < _LEAST_ELEMENTS:
        return channel.real.new_zeros(len(channel))
    squares = (positions - positions.mean(0)).square().sum(1)
    lenses = phasor(torch.stack([bend * squares / squares.std() for bend in _BENDS])).to(channel)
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
