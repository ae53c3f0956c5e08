"""The noise power of an unquantised recording."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import energy, power
from torchbms.diagnosis.row_space import RowSpace
from torchbms.messages.angle_frame import AngleFrame
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.spreading import Spreading

_MOST_SAMPLES = 2**20
_LEAST_SPARE = 16  # samples outside the pilots' row space


class NoisePower(NamedTuple):
    """Per sample. It is only an upper `bound` where the pilots leave no room to measure it."""

    value: float
    bound: bool
    relative_error: float


@torch.no_grad()
def noise_power(operator: MIMOOperator, samples: Tensor) -> NoisePower:
    """From what the pilots cannot have sent, or else from the quiet cells of the angle map."""
    samples = samples[: max(1, _MOST_SAMPLES // samples[0].numel())].to(torch.complex128)
    samples = (
        samples[:, (samples != samples[:1, :, :1]).any(2).any(0)]
        if samples[:, 0].numel() > 1
        else samples
    )
    space = RowSpace(operator.spreading(samples))
    spare = samples[..., 0].numel() * (operator.length - space.rank)
    if spare >= _LEAST_SPARE:
        outside = energy(space.outside(samples)).sum()
        return NoisePower(float(outside) / spare, False, spare**-0.5)
    return NoisePower(_floor(operator, samples, space.spreading), True, 0.3)


def _floor(operator: MIMOOperator, samples: Tensor, spreading: Spreading) -> float:
    if samples.shape[1] != operator.num_rx:
        return float(power(samples).mean())
    frame = AngleFrame(operator)
    size = (
        power(frame.analyze(spreading.despread(samples), tapered=True)) / spreading.column_energy()
    )
    # A quarter of the cells of noise lie below this share of its power.
    return float(size.flatten(1).quantile(0.25, dim=1).mean()) / math.log(4 / 3)
