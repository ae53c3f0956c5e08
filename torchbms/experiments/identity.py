"""A digest of all that a method holds, so that no saved result outlives a change to it."""

import contextlib
import functools
import hashlib
import inspect
import io
import pickle
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbms._tensors import raw_bytes

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, torch.dtype, torch.device, Path)
_OURS = Path(__file__).parent.parent
_LIBRARIES = ("torch", "torchbms", "builtins")
_CACHES = ("_memo",)  # what our modules keep between calls


class _ByValue(pickle.Pickler):
    """A tensor's own pickle holds the address of its storage."""

    def persistent_id(self, value: Any) -> str | None:
        return identity(value) if isinstance(value, Tensor) else None


def identity(*parts: object) -> str:
    """Of these values at any depth, the source of their classes, and that of this package."""
    digest = hashlib.sha256(_own_source())
    for piece in _pieces(parts, {}):
        digest.update(piece if isinstance(piece, bytes) else f"{len(piece)} {piece}".encode())
    return digest.hexdigest()


def referred_to(function: FunctionType) -> list[Any]:
    """What its closure holds, and for a user's function the globals that its result may rest on."""
    cells = [cell.cell_contents for cell in function.__closure__ or () if cell != type(cell)()]
    if str(function.__module__).partition(".")[0] in _LIBRARIES:
        return cells
    scope = function.__globals__
    return cells + [
        value
        for value in (scope.get(name) for name in _names(function.__code__))
        if isinstance(value, (*_PLAIN, Tensor, np.ndarray, nn.Module))
        or (isinstance(value, FunctionType) and value.__globals__ is scope)
    ]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


@functools.cache
def _own_source() -> bytes:
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(_OURS.rglob("*.py"))))).digest()


def _pieces(value: Any, seen: dict[int, Any]) -> Iterator[str | bytes]:
    yield type(value).__qualname__
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif isinstance(value, Tensor):
        yield from (f"{value.dtype}{value.shape}", raw_bytes(value))
    elif id(value) not in seen:
        seen[id(value)] = value  # kept alive, or another object could get its id
        for part in _contents(value):
            yield from _pieces(part, seen)
        del seen[id(value)]


def _contents(value: Any) -> list[Any]:
    if isinstance(value, type):
        return [_source(kind) for kind in value.__mro__]
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, FunctionType):
        return [value.__code__, value.__defaults__, value.__kwdefaults__, referred_to(value)]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, np.ndarray):
        return [
            value.shape,
            str(value.dtype),
            value.tolist() if value.dtype == object else value.tobytes(),
        ]
    if isinstance(value, set | frozenset):
        return sorted(map(identity, value))
    if isinstance(value, Mapping):
        return [
            item for item in value.items() if not (isinstance(item[0], str) and item[0] in _CACHES)
        ]
    if isinstance(value, list | tuple):
        return [len(value), *value]
    if hasattr(value, "__dict__"):
        return [type(value), vars(value)]
    try:
        _ByValue(pickled := io.BytesIO()).dump(value)
        return [pickled.getvalue()]
    except (pickle.PicklingError, TypeError, AttributeError):
        return [repr(value)]  # as a rule it holds an address, so nothing is reused


@functools.lru_cache(maxsize=256)
def _source(kind: type) -> object:
    """Where there is no file, as in a console, the code of its methods."""
    if kind.__module__.partition(".")[0] in _LIBRARIES:
        return kind.__qualname__
    methods = [getattr(item, "__code__", None) for item in vars(kind).values()]
    with contextlib.suppress(OSError, TypeError):
        return inspect.getsource(kind), methods
    return kind.__qualname__, methods
