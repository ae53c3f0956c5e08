"""Estimators by name, as the command line and sweeps select them."""

import importlib
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torchbms import _checks, _text
from torchbms.files.checkpoint import load_pretrained, locate
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator
from torchbms.registry import READY
from torchbms.solvers.base import Estimator

Factory = Callable[..., Any]


class Function(nn.Module):
    """A plain function of the signs and the SNR, as a method."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, signs: Tensor, snr_db: Any = None) -> Any:
        return self.function(signs, snr_db)


@dataclass(frozen=True)
class Method:
    """A label for plots, and how to build the estimator for one system."""

    label: str
    factory: Factory
    finds_num_paths: bool = False
    grid: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    checkpoint: str | None = None

    @property
    def needs_num_paths(self) -> bool:
        """Whether it cannot be built without L."""
        parameter = inspect.signature(self.factory).parameters.get("num_paths")
        required = parameter is not None and parameter.default is parameter.empty
        return required and "num_paths" not in self.options

    def takes(self, option: str) -> bool:
        """Whether its constructor has this argument."""
        kind = self.factory if self.checkpoint is None else type(load_pretrained(self.checkpoint))
        return _checks.takes(kind, option)

    def on_grid(self, cells: int) -> "Method":
        """With this many cells on each axis."""
        return replace(self, label=f"{self.label}, grid {cells}", grid=cells)

    def with_options(self, options: Mapping[str, Any]) -> "Method":
        """With these arguments of its constructor, which its label then shows."""
        label = ", ".join([self.label, *(f"{name}={value}" for name, value in options.items())])
        return replace(self, label=label, options={**self.options, **options})

    def build(
        self,
        operator: MIMOOperator,
        adc: ADC,
        num_paths: int | None,
        *,
        mean_energy: float | None = None,
        **options: Any,
    ) -> nn.Module:
        """The estimator in eval mode; a factory gets only the arguments that it names.

        Its paths share the channels' `mean_energy`, if given, so that their number sets no scale.
        """
        if self.grid is not None:
            operator = operator.with_grid(
                [end.square_grid(self.grid) for end in (operator.rx, operator.tx)]
            )
            if self.finds_num_paths:
                warnings.warn(f"{self.label}: the method searches a grid of its own", stacklevel=2)
        options = {**self.options, **options}
        _checks.options(self.factory, options, self.label)
        offered: dict[str, Any] = {"adc": adc} | (
            {} if num_paths is None else {"num_paths": num_paths}
        )
        count = options.get("num_paths", num_paths)
        if mean_energy is not None and count and mean_energy != count and self._has_unit_prior():
            offered["prior_variance"] = mean_energy / count
        offered = {name: value for name, value in offered.items() if self.takes(name)}
        built = self.factory(operator, **offered | options)
        if not callable(built):
            raise TypeError(
                f"{self.label} must give a module or a function of (signs, snr_db), "
                f"got {type(built).__name__}"
            )
        if "adc" not in offered and isinstance(built, Estimator) and built.adc.blind_to_power:
            built.adc = adc  # the default, for want of being told
        return built.eval() if isinstance(built, nn.Module) else Function(built)

    def _has_unit_prior(self) -> bool:
        """A checkpoint may have been trained for a scale of its own."""
        if self.checkpoint is None:
            return True
        return load_pretrained(self.checkpoint).settings().get("prior_variance") == 1


def _trained(label: str, name: str, finds_num_paths: bool = False) -> Method:
    return Method(label, partial(load_pretrained, name), finds_num_paths, checkpoint=name)


METHODS = {
    **{
        name: Method(label, build, not getattr(build, "needs_snr", True))
        for name, (label, build) in READY.items()
    },
    "gridless-trained": _trained("GridlessBMS, trained", "gridless", finds_num_paths=True),
    "unrolled-bmsgrasp": _trained("Unrolled BMSGraSP", "unrolled-bmsgrasp"),
    "unrolled-bmsgrahtp": _trained("Unrolled BMSGraHTP", "unrolled-bmsgrahtp"),
}


def parse_method(spec: str) -> Method:
    """A name, a checkpoint's path or `module:factory`; then `@CELLS` and `,KEY=VALUE` if wanted."""
    options: dict[str, Any] = {}
    while "=" in spec.rpartition(",")[2] and "," in spec and not Path(spec).exists():
        spec, _, last = spec.rpartition(",")
        options = dict([_text.option(last)]) | options
    name, _, cells = spec.rpartition("@")
    if not (name and cells.isdigit()) or Path(spec).exists():
        name, cells = spec, ""
    if name.lower() in METHODS:
        method = METHODS[name.lower()]
    elif Path(name).exists():
        finds = not load_pretrained(locate(name)).needs_snr
        method = _trained(name.removesuffix(".safetensors"), name, finds)
    elif ":" in name:
        method = Method(name, _imported(name))
    else:
        raise ValueError(
            f"unknown method '{spec}'; give a checkpoint's path, module:factory, "
            f"or one of {', '.join(METHODS)}"
        )
    return (method.on_grid(int(cells)) if cells else method).with_options(options)


def _imported(spec: str) -> Factory:
    module, _, attribute = spec.partition(":")
    if os.getcwd() not in sys.path:  # a console script does not look in the working folder
        sys.path.append(os.getcwd())
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"cannot load the method '{spec}': {error}") from error
