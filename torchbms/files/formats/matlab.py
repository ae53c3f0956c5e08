"""MATLAB's files up to v7, and HDF5 files: MATLAB's v7.3, Octave's and plain ones."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from torchbms.files.formats.python import nested
from torchbms.files.variables import FileError, Variable, kind_of, unreadable

_HEADER_BYTES, _PEEK_BYTES = 128, 4096
_COMPRESSED, _COMPLEX_FLAG = 15, 0x800
_CELL, _STRUCT, _TEXT = 1, 2, 4
_NUMERIC_CLASSES = range(5, 16)
_NUMERIC_NAMES = ("double", "single", "logical", "int", "uint")


def read_v5(path: Path, head: bytes) -> Iterator[Variable]:
    """Each variable on its own, so that one that SciPy cannot read spoils no other."""
    order, size, position = "<" if head[126:128] == b"IM" else ">", path.stat().st_size, 128
    elements = []
    with path.open("rb") as file:
        while position + 8 <= size:
            file.seek(position)
            start = file.read(_PEEK_BYTES)
            length = 8 + struct.unpack(f"{order}II", start[:8])[1]
            elements.append((position, length, start[:length]))
            position += length
    if position != size:
        raise FileError(f"{path} is truncated: its last variable is incomplete; copy it again")

    def load(position: int, length: int, name: str) -> Any:
        with path.open("rb") as file:
            file.seek(position)
            stream = io.BytesIO(head[:_HEADER_BYTES] + file.read(length))
        with warnings.catch_warnings(action="ignore"):
            value = scipy.io.loadmat(stream)[name]
        return value.toarray() if scipy.sparse.issparse(value) else value

    for position, length, start in elements:
        compressed = struct.unpack(f"{order}I", start[:4])[0] == _COMPRESSED
        plain = zlib.decompressobj().decompress(start[8:], _PEEK_BYTES) if compressed else start
        flags = struct.unpack(f"{order}I", plain[16:20])[0] if len(plain) >= 20 else 0
        if flags & 0xFF not in (_CELL, _STRUCT, _TEXT, *_NUMERIC_CLASSES):
            continue
        ((name, shape, _),) = scipy.io.whosmat(io.BytesIO(head[:_HEADER_BYTES] + plain))
        loader = partial(load, position, length, name)
        if name.startswith("__"):  # the data behind MATLAB's objects
            continue
        if flags & 0xFF in _NUMERIC_CLASSES:
            yield Variable(
                path, name, shape, loader, "complex" if flags & _COMPLEX_FLAG else "real"
            )
        elif flags & 0xFF == _STRUCT and math.prod(shape) == 1:
            yield from _fields(path, name, loader)
        else:
            yield unreadable(path, name, "text, a cell or an array of structs")


def _fields(path: Path, name: str, loader: Any) -> list[Variable]:
    try:
        return list(nested(path, name, loader()))
    except (ValueError, TypeError, OSError, zlib.error):
        return [unreadable(path, name, "a struct that SciPy cannot read")]


def read_v4(path: Path) -> Iterator[Variable]:
    """The format of `save -v4`, which has no header."""
    return nested(path, "", scipy.io.loadmat(path))


def read_hdf5(path: Path, from_matlab: bool) -> tuple[list[Variable], bool]:
    """The variables, and whether the file keeps MATLAB's habits: Octave's does."""

    def load(name: str, reverse: bool, index: tuple[slice, ...] = ()) -> np.ndarray:
        with h5py.File(path, "r") as file:
            dataset = file[name]
            if dataset.id.get_storage_size() == 0 and not dataset.is_virtual:
                raise FileError(
                    f"{path}: '{name}' has shape {list(dataset.shape)} but no data; save it again"
                )
            values = np.asarray(dataset[index[::-1] if reverse else index])
        return values.T if reverse else values

    def listed(group: h5py.Group, prefix: str, above: tuple[Any, ...]) -> Iterator[Variable]:
        for key in group:
            item, name = group.get(key), f"{prefix}{key}"
            if item is None or key.startswith("#") or item in above:
                continue
            octave = isinstance(item, h5py.Group) and "OCTAVE_NEW_FORMAT" in item.attrs
            if octave:
                kind, item = _text(item["type"][()]), item.get("value")
                numeric = (
                    kind.endswith(("matrix", "scalar", "bool", "struct")) and "sparse" not in kind
                )
            else:
                kind = _text(item.attrs.get("MATLAB_class", "double"))
                numeric = kind.startswith((*_NUMERIC_NAMES, "struct"))
                numeric &= not {"MATLAB_empty", "MATLAB_sparse"} & set(item.attrs)
            if numeric and isinstance(item, h5py.Group):
                yield from listed(item, f"{name}.", (*above, item))
            elif (
                numeric
                and isinstance(item, h5py.Dataset)
                and "OCTAVE_EMPTY_MATRIX" not in item.attrs
            ):
                reverse, shape = from_matlab or octave, item.shape or ()  # as both store axes
                loader = partial(load, item.name, reverse)
                shape = shape[::-1] if reverse else shape
                yield Variable(path, name, shape, loader, kind_of(item.dtype), part=loader)
            else:
                yield unreadable(path, name, f"of the type '{kind}' or empty")

    with h5py.File(path, "r") as file:
        groups = (item for item in map(file.get, file) if item is not None)
        from_octave = any("OCTAVE_NEW_FORMAT" in item.attrs for item in groups)
        return list(listed(file, "", (file,))), from_matlab or from_octave


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
