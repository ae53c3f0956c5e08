"""Checkpoints of estimators that run a user's code, and so cannot be rebuilt from a file alone."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms.files.checkpoint_file import HARDWARE, WEIGHTS, members, sealed
from torchbms.files.stored_hardware import (
    describe_hardware,
    own_parts,
    restore_adc,
    restore_operator,
)
from torchbms.physics.adc import ADC, OneBitADC
from torchbms.physics.operator import MIMOOperator
from torchbms.solvers.held_hardware import hardware_of, learns, learns_combiner, unshare, with_parts

#: An estimator, or what builds one from an operator.
Like = nn.Module | Callable[..., nn.Module]


def pack_own(estimator: nn.Module) -> tuple[dict[str, Tensor], str]:
    """Its whole state, and its operator and ADC as in any checkpoint where that can hold them."""
    state, (operator, adc) = estimator.state_dict(), hardware_of(estimator)
    if others := [name for name, value in state.items() if not isinstance(value, Tensor)]:
        raise TypeError(f"a checkpoint holds only tensors, and '{others[0]}' is none")
    description = {"version": 5, "own_code": True, "estimator": type(estimator).__name__}
    description["hardware_keys"], hardware = _keys_of(estimator, operator, adc), {}
    adc = adc or OneBitADC()
    if isinstance(operator, MIMOOperator) and not own_parts(operator, adc):
        hardware = describe_hardware(operator, adc)
        description |= {"learned_pilots": learns(operator.source), "learned_adc": learns(adc)}
        description["learned_combiner"] = learns_combiner(operator)
        description["grid"] = [operator.rx_grid, operator.tx_grid, *operator.delay_grid]
    return sealed({WEIGHTS: state, HARDWARE: hardware}, description)


def load_own(
    path: Path,
    tensors: dict[str, Tensor],
    description: dict[str, Any],
    like: Like | None,
    operator: MIMOOperator | None,
    adc: ADC | None,
    options: dict[str, Any],
) -> nn.Module:
    """A new estimator. Nothing is loaded into `like`, `operator` or `adc`."""
    name = description["estimator"]
    if like is None:
        raise ValueError(
            f"{path} holds the weights of a {name}, but no code; pass an untrained one to "
            "load_pretrained as like=, or a function that builds one from the operator"
        )
    if hardware := members(tensors, HARDWARE):
        held = hardware_of(like)[0]
        device = held.like.device if held else torch.get_default_device()
        operator = operator or restore_operator(hardware, None, description["grid"]).to(device)
        adc = adc or restore_adc(hardware).to(operator.like.device)
    build = _copied if isinstance(like, nn.Module) else _built
    estimator = build(like, operator, adc, options)
    if type(estimator).__name__ != name:
        raise ValueError(f"{path} holds a {name}, but like= gives a {type(estimator).__name__}")

    stored, given = members(tensors, WEIGHTS), _keys_of(estimator, operator, adc)
    wanted = {key: value for key, value in estimator.state_dict().items() if key not in given}
    misfits = [k for k, v in wanted.items() if k not in stored or stored[k].shape != v.shape]
    misfits += [k for k in stored if k not in (*wanted, *given, *description["hardware_keys"])]
    if misfits:
        raise ValueError(f"the {name} of like= differs from that in {path}, in '{misfits[0]}'")
    unshare(estimator, stored := {key: stored[key] for key in wanted}, "")
    estimator.load_state_dict(stored, strict=False)
    return estimator


def _copied(
    like: Any, operator: MIMOOperator | None, adc: ADC | None, options: dict[str, Any]
) -> nn.Module:
    held = hardware_of(like)
    sizes = {
        (each.channel_shape, each.sample_shape, getattr(each, "grid", None))
        for each in (held[0], operator)
        if each is not None
    }
    if options or len(sizes) > 1:
        raise ValueError(
            "like= is built already, so it takes no options and no operator of other sizes; "
            "pass a function that builds it"
        )
    pairs = zip(held, (operator, adc), strict=True)
    return with_parts(like, [(old, new) for old, new in pairs if old and new])


def _built(
    like: Any, operator: MIMOOperator | None, adc: ADC | None, options: dict[str, Any]
) -> nn.Module:
    if operator is None:
        raise ValueError("this checkpoint cannot rebuild its operator; pass it in operator=")
    _checks.options(like, options, "like=")
    built = like(
        operator, **({"adc": adc} if adc and _checks.takes(like, "adc") else {}), **options
    )
    held = hardware_of(built)
    # The function may hand out a denoiser that others hold too.
    pairs = [(operator, operator), *([(held[1], adc)] if held[1] and adc else [])]
    return with_parts(built, pairs)


def _keys_of(module: nn.Module, *parts: nn.Module | None) -> list[str]:
    """Those in its state that belong to these parts, by whatever path."""
    theirs = {id(x) for part in parts if part for x in (*part.parameters(), *part.buffers())}
    return [key for key, value in module.state_dict(keep_vars=True).items() if id(value) in theirs]
