"""Join complex arrays that were saved as two real ones."""

from collections.abc import Callable
from functools import partial

import numpy as np

from torchbms.files.variables import Variable

_CARTESIAN = [("real", "imag"), ("re", "im"), ("i", "q"), ("r", "i")]
_SIZES = ("abs", "mag", "magnitude", "amp", "amplitude")
_PHASES = [f"{name}{unit}" for name in ("phase", "angle", "arg") for unit in ("", "_rad", "_deg")]
_POLAR = [(f"{size}{unit}", phase) for size in _SIZES for unit in ("", "_db") for phase in _PHASES]

Join = Callable[[Variable, Variable], np.ndarray]


def joined(variables: dict[str, Variable]) -> tuple[dict[str, Variable], dict[str, str]]:
    """The variables with each pair as one, and the new name of each half."""
    by_name = {name.lower(): v for name, v in variables.items() if v.kind == "real"}
    variables = dict(variables)
    renamed: dict[str, str] = {}
    kinds: list[tuple[list[tuple[str, str]], Join]] = [(_CARTESIAN, _cartesian), (_POLAR, _polar)]
    for first in by_name.values():
        for stem, other, join in (
            (*split, join)
            for pairs, join in kinds
            for pair in pairs
            for split in _splits(first.name, *pair)
        ):
            second = by_name.get(other)
            if (
                second is None
                or second.shape != first.shape
                or {first.name, second.name} & {*renamed}
            ):
                continue
            name = stem if stem and stem not in variables else f"{first.name}+{second.name}"
            variables[name] = Variable(
                first.path, name, first.shape, partial(join, first, second), "complex"
            )
            renamed |= {first.name: name, second.name: name}
    return {name: v for name, v in variables.items() if name not in renamed}, renamed


def _splits(name: str, own: str, other: str) -> list[tuple[str, str]]:
    """If the name ends or starts with `own`: its stem, and the name of the other half."""
    outer, dot, inner = name.rpartition(".")
    lower, size, found = name.lower(), len(own), []
    if lower.endswith(own):
        found.append((name[:-size].rstrip("_. "), lower[:-size] + other))
    if inner.lower().startswith(own) and (size > 1 or inner[1:2] == "_"):
        rest = inner[size:]
        found.append((outer + dot + rest.lstrip("_ "), f"{outer}{dot}{other}{rest}".lower()))
    return found


def _cartesian(real: Variable, imag: Variable) -> np.ndarray:
    return real.load(padded=True) + 1j * imag.load(padded=True)


def _polar(size: Variable, phase: Variable) -> np.ndarray:
    values = size.load(padded=True)
    if "_db" in size.name.lower():
        values = 10 ** (values / 20)
    elif (values < 0).any():
        raise size.error("is negative, so it is no magnitude; if it is in dB, add _db to its name")
    return values * np.exp(1j * radians(phase))


def radians(phase: Variable) -> np.ndarray:
    """Phases, in degrees if the name says so or if they pass a full turn by far."""
    values, name = phase.load(padded=True).astype(np.float64), phase.name.lower()
    in_degrees = "deg" in name or ("rad" not in name and 7 < np.nanmax(abs(values)) <= 360)
    return np.deg2rad(values) if in_degrees else values
