"""The loss of NeuralBMS: the error after each layer, and how well the layer foresaw it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbms._precision import full_precision
from torchbms._tensors import energy, power
from torchbms.ep.angle_frame import AngleFrame
from torchbms.metrics.accuracy import nmse
from torchbms.neural.neural_bms import NeuralBMS, Stage

_FORECAST_WEIGHT, _MAP_WEIGHT = 0.04, 0.3
_SETTLED_SHARE = 0.7
_MISS_COST, _MISS_EDGE = 5.0, 0.18


def layered_loss(
    estimator: NeuralBMS,
    signs: Tensor,
    snr_db: Tensor | float | None,
    channel: Tensor,
    logarithm: Callable[[Tensor], Tensor],
) -> Tensor:
    """Of each sample. Later layers weigh more, until most samples have settled."""
    frame, total, weights = AngleFrame(estimator.operator), [], 0
    for weight, stage in enumerate(estimator.stages(signs, snr_db), 1):
        errors = nmse(stage.channel, channel)
        # With the mean error added, a lucky guess gains little, so the best answer is the mean.
        scale = errors + (stage.expected_nmse * (stage.error_spread.square() / 2).exp()).detach()
        with torch.no_grad(), full_precision(channel):
            cells = power(frame.analyze(stage.channel - channel)[:, 0])
        misplaced = _divergence(cells, stage.error_map) / (scale.detach() * energy(channel))
        foresight = (
            _FORECAST_WEIGHT * _forecast_loss(errors.detach(), stage) + _MAP_WEIGHT * misplaced
        )
        total.append(weight * (2 * logarithm(scale) + foresight))
        weights += weight
        if stage.converged.float().mean() >= _SETTLED_SHARE:
            break
    return torch.stack(total).sum(0) / weights


def _forecast_loss(errors: Tensor, stage: Stage) -> Tensor:
    """Student's t on the log of the error, so that a wild one does not move the forecast.

    A miss by more than 3 dB costs extra. Where the error is skewed or has two modes, that moves
    the forecast from the median to where most errors lie.
    """
    miss = (errors / stage.expected_nmse).log()
    student = 3 * ((miss / stage.error_spread).square() / 3).log1p() + stage.error_spread.log()
    return student + _MISS_COST * ((miss.abs() - math.log(2)) / _MISS_EDGE).sigmoid()


def _divergence(true: Tensor, expected: Tensor) -> Tensor:
    """Of two maps of power; least where the second is the mean of the first.

    A map has thousands of cells, so it teaches far more about the error than its sum does.
    """
    return (torch.xlogy(true, true) - true * expected.log() - true + expected).sum((1, 2))
