"""Whether a method of a sweep was built for the front end that makes its samples.

Parts are compared by what they do, so a user's own class may stand for one of ours.
"""

import warnings
from types import FunctionType

import torch
from torch import Tensor, nn

from torchbms.experiments.identity import referred_to
from torchbms.experiments.study import Point
from torchbms.physics.geometry import Array
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.simulation import gaussian, seeded
from torchbms.solvers.held_hardware import hardware_of


def check_front_end(label: str, method: nn.Module, point: Point) -> None:
    """Refuse a method with other hardware. An estimator inside one may mean to have it."""
    if part := _other_part(method, point):
        raise ValueError(
            f"'{label}' was built for {part} than the study's front_end; pass a factory that "
            "takes (operator, adc)"
        )
    function = getattr(method, "function", None)
    held = referred_to(function) if isinstance(function, FunctionType) else []
    for outer in (method, *(each for each in held if isinstance(each, nn.Module))):
        for inner in outer.modules():
            operator = hardware_of(inner)[0]
            is_alike = operator and operator.sample_shape == point.operator.sample_shape
            if is_alike and (part := _other_part(inner, point)):
                warnings.warn(
                    f"the {type(inner).__name__} inside '{label}' was built for {part} than the "
                    "study's front_end",
                    stacklevel=2,
                )
                return


def _other_part(method: nn.Module, point: Point) -> str:
    (own, adc), swept = hardware_of(method), point.operator
    if isinstance(own, MIMOOperator):
        if not _close(own.pilots, swept.pilots):
            return "other pilots"
        band = ("num_taps", "rolloff", "symbol_length")
        if any(getattr(own, name) != getattr(swept, name) for name in band):
            return "other taps"
        if not (_steers_alike(own.rx, swept.rx) and _steers_alike(own.tx, swept.tx)):
            return "another array or calibration"
        if not _close(own.combiner, swept.combiner):
            return "another combiner"
    if adc is not None:
        inputs = gaussian((32, *swept.sample_shape), swept.like, seeded(0, "inputs"))
        inputs = inputs * torch.logspace(-1, 3, len(inputs))[:, None, None]
        try:
            theirs = adc(inputs.to(next(iter(adc.tensors()), inputs).device))
        except ValueError:  # thresholds of another shape
            return "another ADC"
        if not _close(theirs, point.adc(inputs)):
            return "another ADC"
    return ""


def _steers_alike(own: Array, swept: Array) -> bool:
    if (own.size, own.num_axes) != (swept.size, swept.num_axes):
        return False
    directions = swept.grid_directions(swept.oversampled(2), torch.zeros((), dtype=torch.cfloat))
    directions = directions[:: 1 + len(directions) // 61]
    there = directions.to(next(own.buffers(), directions).device)
    return _close(own.steering(there), swept.steering(directions))


def _close(own: Tensor | None, swept: Tensor | None) -> bool:
    if own is None or swept is None:
        return own is swept
    return own.shape == swept.shape and torch.allclose(own.to(swept), swept, rtol=1e-4, atol=1e-4)
