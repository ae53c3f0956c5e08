"""The operator and the ADC that any module holds, which other estimators may hold too."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor, nn

from torchbms._tensors import Module
from torchbms.physics.adc import ADC
from torchbms.physics.geometry import Array
from torchbms.physics.measurement import Measurement
from torchbms.physics.operator import MIMOOperator

Operator = MIMOOperator | Measurement


def hardware_of(module: object) -> tuple[Operator | None, ADC | None]:
    """Its attributes `operator` and `adc`, where they are those."""
    operator, adc = getattr(module, "operator", None), getattr(module, "adc", None)
    return operator if isinstance(operator, Operator) else None, adc if isinstance(
        adc, ADC
    ) else None


def learns(*parts: nn.Module | None) -> bool:
    """Whether any of them has a parameter."""
    return any([*part.parameters()] for part in parts if part is not None)


def learns_combiner(operator: MIMOOperator) -> bool:
    """Whether it has one with a parameter."""
    return learns(getattr(operator, "beams", None))


def with_parts(module: Module, pairs: Iterable[tuple[nn.Module, nn.Module]]) -> Module:
    """A copy in which each old part is the new one, also where a derived operator shares it."""
    memo: dict[int, Any] = {}
    for old, new in pairs:
        theirs = dict(new.named_children())
        memo |= {id(part): theirs[name] for name, part in old.named_children() if name in theirs}
        memo[id(old)] = new
    return copy.deepcopy(module, memo)


def unshare(module: nn.Module, state: Mapping[str, Any], prefix: str) -> None:
    """Before it loads this state, give it copies of the fixed hardware that would change.

    Parameters stay the same objects, as an optimiser may hold them.
    """
    memo: dict[int, Any] = {id(parameter): parameter for parameter in module.parameters()}
    places = [*_hardware_in(module, prefix)]
    if any(_differs(getattr(owner, name), state, path) for owner, name, path in places):
        for owner, name, _ in places:
            setattr(owner, name, copy.deepcopy(getattr(owner, name), memo))


def _hardware_in(module: nn.Module, prefix: str) -> Iterable[tuple[nn.Module, str, str]]:
    for name, part in module.named_children():
        if isinstance(part, Operator | ADC | Array):
            yield module, name, f"{prefix}{name}."
        else:
            yield from _hardware_in(part, f"{prefix}{name}.")


def _differs(part: nn.Module, state: Mapping[str, Tensor], prefix: str) -> bool:
    held = ((state.get(prefix + name), value) for name, value in part.named_buffers())
    return any(
        new is not None and not old.is_meta and not new.to(old).equal(old) for new, old in held
    )
