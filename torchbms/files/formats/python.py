""".npy, .npz and .pt files. No pickled code is run."""

import math
import struct
import zipfile
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchbms.files.variables import FileError, Variable, in_memory, kind_of, unreadable

_PICKLED = "a pickled object, which is never run"


def read_npy(path: Path) -> Iterator[Variable]:
    """Its one array."""
    with path.open("rb") as file:
        yield _described(path, "array", file, path.stat().st_size, partial(np.load, path), 0)


def read_zip(path: Path) -> Iterator[Variable]:
    """An .npz file, or a .pt file of the current format."""

    def load(member: zipfile.ZipInfo) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file)

    with zipfile.ZipFile(path) as archive:
        if pickled := any(name.endswith("data.pkl") for name in archive.namelist()):
            yield from read_torch(path, torch.serialization.get_unsafe_globals_in_checkpoint(path))
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                name = member.filename.removesuffix(".npy")
                with archive.open(member) as file:
                    loader, place = partial(load, member), _place(path, member)
                    yield _described(path, name, file, member.file_size, loader, place)
            elif not pickled and not member.is_dir():
                yield unreadable(path, member.filename, "a file, which must be unpacked")


def _place(path: Path, member: zipfile.ZipInfo) -> int | None:
    """Where its bytes lie in the archive, unless they are compressed."""
    if member.compress_type != zipfile.ZIP_STORED:
        return None
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)  # its own header ends with two lengths
        return member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))


def _described(
    path: Path, name: str, file: Any, size: int, loader: Any, place: int | None
) -> Variable:
    npy = np.lib.format
    first = npy.read_magic(file) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        return unreadable(path, name, _PICKLED)
    if math.prod(shape) * dtype.itemsize > size:
        raise FileError(
            f"{path} is truncated: it is too small for '{name}' of shape {list(shape)}; "
            "copy it again"
        )
    offset = (place or 0) + file.tell()

    def part(index: tuple[slice, ...]) -> np.ndarray:
        """The map is made anew, so that what was read does not stay in memory."""
        return np.array(np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")[index])

    return Variable(path, name, shape, loader, kind_of(dtype), part=None if place is None else part)


class _Inert:
    """Stands in for any class or function that a pickle names, and does nothing."""

    def __init__(self, *_: object, **__: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        pass


def read_torch(path: Path, foreign: list[str]) -> Iterator[Variable]:
    """Tensors and NumPy arrays; the other `foreign` classes and functions become inert."""
    arrays = [np.ndarray, np.dtype, np.zeros(0).__reduce__()[0], np.float64().__reduce__()[0]]
    known = {item.__name__: item for item in arrays}  # type: ignore[union-attr]
    allowed: list[Any] = [type(np.dtype(code)) for code in "?bBhHiIlLefdFDSU"]
    for name in foreign:
        module, _, item = name.rpartition(".")
        ours = module in ("numpy", "numpy.core.multiarray", "numpy._core.multiarray")
        stand_in = bytes if name == "builtins.bytes" else _Inert  # an empty array holds `bytes()`
        allowed.append((known[item] if ours and item in known else stand_in, name))
    # Leaving the context would also forbid what the program itself has allowed.
    before = torch.serialization.get_safe_globals()
    with torch.serialization.safe_globals([item for item in allowed if item not in before]):
        content = torch.load(path, map_location="cpu", weights_only=True)
    return nested(path, "", content)


def nested(path: Path, name: str, value: Any) -> Iterator[Variable]:
    """The arrays in a loaded value. Fields of dicts and structs are named `outer.inner`."""
    record = isinstance(value, np.ndarray) and value.dtype.names and value.size == 1
    if record:
        value = {field: value.flat[0][field] for field in value.dtype.names}
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from nested(path, f"{name}.{key}" if name else str(key), inner)
    elif isinstance(value, torch.Tensor) and value.layout == torch.strided:
        kind: Any = "complex" if value.is_complex() else "real"
        yield Variable(path, name or "array", tuple(value.shape), partial(_to_numpy, value), kind)
    elif isinstance(value, list | tuple) and any(isinstance(v, torch.Tensor) for v in value):
        yield from nested(path, name, {f"item{index}": inner for index, inner in enumerate(value)})
    elif isinstance(value, _Inert):
        yield unreadable(path, name, _PICKLED)
    else:
        try:
            yield in_memory(path, name or "array", np.asarray(value))
        except (ValueError, TypeError):  # a ragged list, for example
            yield unreadable(path, name)


def _to_numpy(tensor: torch.Tensor) -> np.ndarray:
    if tensor.dtype in (torch.bfloat16, torch.complex32):
        tensor = tensor.to(torch.promote_types(tensor.dtype, torch.float32))
    return tensor.numpy(force=True)
