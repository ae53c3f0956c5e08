"""The noise power of a recording in units of its own: unquantised, or the codes of an ADC."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import energy, power
from torchbms.ep.angle_frame import AngleFrame
from torchbms.ep.row_space import RowSpace
from torchbms.physics.few_bit import UniformADC
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.spreading import Spreading

_MOST_SAMPLES = 2**20
_UNEVEN = 0.25  # the distortion of real signals differs by this share from that of Gaussian ones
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
    if samples[:, 0].numel() > 1:  # a chain that never changes has no noise to show
        samples = samples[:, (samples != samples[:1, :, :1]).any(2).any(0)]
    space = RowSpace(operator)
    spare = samples[..., 0].numel() * round(operator.length - float(space.rank))
    if spare >= _LEAST_SPARE:
        outside = energy(space.outside(samples)).sum()
        return NoisePower(float(outside) / spare, False, spare**-0.5)
    return NoisePower(_floor(operator, samples, operator.spreading(samples)), True, 0.3)


@torch.no_grad()
def input_power(
    operator: MIMOOperator, samples: Tensor, adc: UniformADC, expected: float | None
) -> tuple[float, bool]:
    """The power in noise units that an ADC was set for, and whether the samples show it.

    `samples` `[K, M, T]` are the levels of `adc`, which is set for a power of 1. Where its
    distortion hides the noise, the `expected` SNR at one ADC decides, as far as it can be right.
    """
    samples = samples[: max(1, _MOST_SAMPLES // samples[0].numel())].to(torch.complex128)
    # The input power of each capture is that at which the ADC gives the power of its levels.
    inputs = torch.logspace(-4, 3, 1401, dtype=torch.float64, device=samples.device)
    _, gains, distortions = adc.bussgang(inputs)
    outputs = (gains**2 * inputs + distortions).cummax(0).values
    rows = torch.searchsorted(outputs, power(samples).mean((1, 2))).clamp(max=len(inputs) - 1)
    gain, distortion = float(gains[rows].square().mean()), float(distortions[rows].mean())
    left, bound, error = noise_power(operator, samples)
    noise, margin = (left - distortion) / gain, (3 * error * left + _UNEVEN * distortion) / gain
    if noise > margin and not bound:
        return 1 / noise, True
    most = max(noise, 0) + margin
    guess = most / 2 if expected is None else float(inputs[rows].mean()) / (1 + expected)
    return 1 / min(guess, most), False


def _floor(operator: MIMOOperator, samples: Tensor, spreading: Spreading) -> float:
    if samples.shape[1] != operator.num_rx:
        return float(power(samples).mean())
    frame = AngleFrame(operator)
    size = (
        power(frame.analyze(spreading.adjoint(samples), tapered=True)) / spreading.column_energy()
    )
    # A quarter of the cells of noise lie below this share of its power.
    return float(size.flatten(1).quantile(0.25, dim=1).mean()) / math.log(4 / 3)
