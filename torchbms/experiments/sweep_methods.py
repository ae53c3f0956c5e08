"""The methods of a sweep: their labels, options, grids and pilots."""

import copy
import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from torch import nn

from torchbms.experiments.scores import BOUND, PERFECT
from torchbms.experiments.study import Point, Study
from torchbms.files.checkpoint import LearnedParts, learned_parts
from torchbms.methods import Factory, Method, parse_method
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator
from torchbms.solvers.base import Estimator
from torchbms.solvers.held_hardware import hardware_of, learns, learns_combiner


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
        elif not callable(method):
            raise TypeError(f"'{label}' must be a name, a module or a function, got {method!r}")
        elif not isinstance(method, nn.Module):
            is_factory = not _takes_samples(method)
            chosen[label] = Method(label, method if is_factory else partial(_same, method))
        elif study.axis in ("pilot_length", "grid", "num_taps"):
            raise ValueError(
                f"'{label}' is built for one {study.axis}; pass a factory to sweep over it"
            )
        else:
            chosen[label] = Method(label, partial(_as_built, copy.deepcopy(method)))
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


def with_own_front_end(point: Point, method: Method, study: Study) -> Point:
    """The point with whatever of the front end a checkpoint or a module has learned."""
    (pilots, combiner, adc), operator = _learned(method), point.operator

    def is_used(fits: bool, part: str, size: str = "") -> bool:
        how = f"with its own learned {part}" if fits else f"without its learned {size}{part}"
        warnings.warn(f"{method.label} is scored {how}", stacklevel=3)
        return fits

    if pilots is not None:
        fits = pilots.shape == operator.pilots.shape
        fits &= study.axis not in ("pilot_length", "num_taps")
        if is_used(fits, "pilots", "{}x{} ".format(*pilots.shape)):
            operator = operator.with_pilots(pilots.to(operator.pilots))
    shape = operator.num_rx, operator.num_chains
    if combiner is not None and is_used(combiner.shape == shape, "combiner"):
        operator = operator.with_combiner(combiner)
    if adc is not None and is_used(_serves(adc, operator), "ADC"):
        point = point._replace(adc=adc)
    return point._replace(operator=operator)


def _serves(adc: ADC, operator: MIMOOperator) -> bool:
    try:
        adc.check_shape(*operator.sample_shape)
    except ValueError:
        return False
    return True


def _learned(method: Method) -> LearnedParts:
    if method.checkpoint is not None:
        return learned_parts(method.checkpoint)
    if getattr(method.factory, "func", None) is not _as_built:
        return LearnedParts()
    operator, adc = hardware_of(method.factory.args[0])  # type: ignore[attr-defined]
    pilots = combiner = None
    if isinstance(operator, MIMOOperator):
        pilots = operator.pilots.detach().cpu() if learns(operator.source) else None
        combiner = operator.beams().detach().cpu() if learns_combiner(operator) else None
    return LearnedParts(pilots, combiner, copy.deepcopy(adc).cpu() if adc and learns(adc) else None)


def _takes_samples(function: Callable[..., Any]) -> bool:
    """Whether it is an estimator itself; a factory takes the operator."""
    names = [*inspect.signature(function).parameters][:2]
    if not names or names[0] in ("operator", "op") or inspect.isclass(function):
        return False
    return names[0] in ("signs", "samples") or "snr" in names[-1].lower()


def _same(function: Callable[..., Any], operator: MIMOOperator) -> Callable[..., Any]:
    return function


def _as_built(module: nn.Module, operator: MIMOOperator) -> nn.Module:
    """A copy, as each point may give it another ADC."""
    return copy.deepcopy(module) if isinstance(module, Estimator) else module
