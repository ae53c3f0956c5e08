"""The methods of a sweep: their labels, options, grids and pilots."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import nn

from torchbms.experiments.scores import BOUND, PERFECT
from torchbms.experiments.study import Point, Study
from torchbms.files.checkpoint import learned_pilots
from torchbms.methods import Factory, Method, parse_method
from torchbms.physics.operator import MIMOOperator
from torchbms.solvers.base import Estimator


def resolve(
    methods: Sequence[str] | Mapping[str, str | nn.Module | Factory], study: Study
) -> dict[str, Method]:
    """The methods by label."""
    if isinstance(methods, str) or not methods:
        raise ValueError("methods must be a list of one or more names, or a dict of estimators")
    if not isinstance(methods, Mapping):
        return {method.label: method for method in map(parse_method, methods)}
    chosen = {}
    for label, method in methods.items():
        if label in (BOUND, PERFECT):
            raise ValueError(f"the label '{label}' is taken by a reference curve")
        if isinstance(method, str):
            chosen[label] = parse_method(method)
        elif not isinstance(method, nn.Module):
            chosen[label] = Method(label, method)
        elif study.axis in ("pilot_length", "grid", "num_taps"):
            raise ValueError(
                f"'{label}' is built for one {study.axis}; pass a factory to sweep over it"
            )
        else:
            chosen[label] = Method(label, partial(_as_built, label, copy.deepcopy(method)))
    return chosen


def with_options(chosen: dict[str, Method], options: Mapping[str, Any]) -> dict[str, Method]:
    """Give each option to the methods that take it."""
    for name in options:
        if not any(method.takes(name) for method in chosen.values()):
            raise ValueError(f"none of the methods has the option '{name}'")
    changed = {}
    for label, method in chosen.items():
        its = {k: v for k, v in options.items() if method.takes(k) and k not in method.options}
        method = method.with_options(its)
        changed[label + method.label.removeprefix(chosen[label].label)] = method
    return changed


def check_grids(chosen: dict[str, Method], study: Study) -> None:
    """Refuse a grid that would have no effect."""
    follows = [method.grid is None and not method.finds_num_paths for method in chosen.values()]
    if study.axis == "grid" and any(method.grid for method in chosen.values()):
        raise ValueError("the grid is the axis, so a method cannot have its own @CELLS")
    if (study.axis == "grid" or study.front_end.grid) and not any(follows):
        raise ValueError("the grid applies to none of these methods, as each has its own")


def with_own_pilots(point: Point, method: Method, study: Study) -> Point:
    """The point with a checkpoint's learned pilots, where they fit."""
    pilots = None if method.checkpoint is None else learned_pilots(method.checkpoint)
    if pilots is None:
        return point
    operator = point.operator
    if pilots.shape != operator.pilots.shape or study.axis in ("pilot_length", "num_taps"):
        shape = "x".join(map(str, pilots.shape))
        warnings.warn(f"{method.label} is scored without its learned {shape} pilots", stacklevel=2)
        return point
    warnings.warn(f"{method.label} is scored with its own learned pilots", stacklevel=2)
    return point._replace(operator=operator.with_pilots(pilots.to(operator.pilots)))


def _as_built(label: str, module: nn.Module, operator: MIMOOperator) -> nn.Module:
    if isinstance(module, Estimator):
        own, swept = module.operator.pilots.cpu(), operator.pilots
        if own.shape != swept.shape or not torch.allclose(own.to(swept.dtype), swept, atol=1e-4):
            raise ValueError(f"'{label}' was built for other pilots than the study's front_end")
        if module.operator.num_taps != operator.num_taps:
            raise ValueError(f"'{label}' was built for other taps than the study's front_end")
    return module
