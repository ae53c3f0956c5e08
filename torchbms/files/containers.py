"""Open .npz, .npy, .pt and .mat files as named arrays that load on demand."""

import contextlib
import math
import pickle
import re
import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import torch

from torchbms import _checks


class FileError(ValueError):
    """A file cannot be used; the message names it and says why."""


@dataclass(frozen=True)
class Variable:
    """An array whose shape is known before its data is read."""

    path: Path
    name: str
    shape: tuple[int, ...]
    loader: Callable[[], Any]

    def load(self) -> np.ndarray:
        """The values, as finite numbers in native byte order."""
        _checks.fits_in_memory(f"{self.path}: '{self.name}'", self.shape, 8)
        with reading(self.path):
            values = np.asarray(self.loader())
        if values.dtype.names and {name.lower() for name in values.dtype.names} == {"real", "imag"}:
            imag, real = sorted(values.dtype.names, key=str.lower)
            values = values[real] + 1j * values[imag]
        if values.dtype.kind not in "biufc":
            raise self.error("is not a numeric array; join cells or lists into one array")
        if values.size == 0:
            raise self.error("is empty")
        if not np.isfinite(values).all():
            raise self.error("holds NaN or infinite values")
        return values.astype(values.dtype.newbyteorder("="), copy=False)

    def error(self, problem: str) -> FileError:
        """An error about this variable."""
        return FileError(f"{self.path}: '{self.name}' {problem}")


@dataclass(frozen=True)
class Container:
    """The variables of one file. Fields of structs and dicts are named `outer.inner`."""

    path: Path
    variables: dict[str, Variable]
    from_matlab: bool

    def find(
        self, *tiers: Sequence[str], key: str | None = None, flag: str = ""
    ) -> Variable | None:
        """The variable named `key`, or else by the first tier of usual names that matches.

        Letter case, underscores and the enclosing struct do not matter.
        """
        if key in self.variables:
            return self.variables[key]
        for names in tiers if key is None else [[key]]:
            wanted = set(map(_plain, names))
            matches = [v for name, v in self.variables.items() if _plain(name) in wanted]
            if len(matches) > 1:
                advice = f"choose with {flag}" if flag else "keep one"
                found = " and ".join(f"'{match.name}'" for match in matches)
                raise FileError(f"{self.path}: {found} could each be the {names[0]}; {advice}")
            if matches:
                return matches[0]
        if key is not None:
            raise FileError(f"{self.path} has no variable '{key}'; it holds {self.listing()}")
        return None

    def listing(self) -> str:
        """Names and shapes, for messages."""
        shown = [f"{v.name} {list(v.shape)}" for v in self.variables.values()]
        return ", ".join(shown[:12] + ["..."] * (len(shown) > 12)) or "nothing"


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the many ways in which parsers fail into one clear error."""
    try:
        yield
    except (FileError, PermissionError):
        raise
    except pickle.UnpicklingError as error:
        raise FileError(
            f"{path} is damaged or holds pickled objects, which are never run; save plain tensors"
        ) from error
    except Exception as error:
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise FileError(f"{path} is truncated or damaged ({cause[:120]})") from error


def first_bytes(path: Path) -> bytes:
    """The start of a file that exists and holds its own data."""
    if not path.is_file():
        raise FileError(
            f"{path} is a folder, not a file" if path.is_dir() else f"{path} does not exist"
        )
    with path.open("rb") as file:
        head = file.read(520)
    if not head:
        raise FileError(f"{path} is empty")
    if b"version https://git-lfs" in head[:32]:
        raise FileError(f"{path} is a Git LFS pointer, not the data; run 'git lfs pull'")
    return head


def open_container(path: str | Path) -> Container:
    """List a file's variables. The format is taken from its content, not its name."""
    path = Path(path)
    head = first_bytes(path)
    from_matlab = head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI")
    with reading(path):
        if b"\x89HDF" in (head[:4], head[512:516]):
            entries = _hdf5(path, from_matlab)
        elif head.startswith(b"PK"):
            entries = _zip(path)
        elif head.startswith(b"\x93NUMPY"):
            with path.open("rb") as file:
                shape = _npy_shape(path, file, path.stat().st_size)
            entries = iter([("array", shape, partial(np.load, path))])
        elif head.startswith(b"\x80") and path.suffix.lower() in (".pt", ".pth"):
            entries = _torch(path)
        elif from_matlab:
            entries = _matlab(path, head)
        else:
            raise FileError(f"{path} is not a .npz, .npy, .pt or .mat (v5 to v7.3) file")
        variables = {
            name: Variable(path, name, tuple(shape), load) for name, shape, load in entries
        }
    return Container(path, variables, from_matlab)


Entries = Iterator[tuple[str, Sequence[int], Callable[[], Any]]]


def _plain(name: str) -> str:
    return re.sub(r"[_\- ]", "", name.rsplit(".", 1)[-1]).lower()


def _npy_shape(path: Path, file: Any, size: int, strict: bool = True) -> tuple[int, ...]:
    npy = np.lib.format
    header = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = header(file)
    if dtype.hasobject and strict:
        raise FileError(f"{path} holds pickled objects, which are never run; save plain arrays")
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size:
        raise FileError(f"{path} is truncated: it is too small for an array of shape {list(shape)}")
    return shape


def _zip(path: Path) -> Entries:
    def load(member: zipfile.ZipInfo) -> np.ndarray:
        with zipfile.ZipFile(path) as archive:
            with archive.open(member) as file:
                _npy_shape(path, file, member.file_size)
            with archive.open(member) as file:
                return np.lib.format.read_array(file)

    with zipfile.ZipFile(path) as archive:
        if any(name.endswith("data.pkl") for name in archive.namelist()):
            yield from _torch(path)
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    shape = _npy_shape(path, file, member.file_size, strict=False)
                yield member.filename.removesuffix(".npy"), shape, partial(load, member)


def _torch(path: Path) -> Entries:
    return _nested("", torch.load(path, map_location="cpu", weights_only=True))


def _nested(name: str, value: Any) -> Entries:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        value = {field: value.flat[0][field] for field in value.dtype.names}
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from _nested(f"{name}.{key}" if name else str(key), inner)
    elif isinstance(value, torch.Tensor):
        yield name or "array", value.shape, partial(_to_numpy, value)
    elif isinstance(value, list | tuple) and any(isinstance(v, torch.Tensor) for v in value):
        yield from _nested(name, {f"item{index}": inner for index, inner in enumerate(value)})
    elif isinstance(value, np.ndarray | int | float | complex | list | tuple):
        yield name, np.shape(value) if np.ndim(value) else (), lambda: value


def _to_numpy(tensor: torch.Tensor) -> np.ndarray:
    if tensor.dtype in (torch.bfloat16, torch.complex32):
        tensor = tensor.to(torch.promote_types(tensor.dtype, torch.float32))
    return tensor.numpy(force=True)


def _matlab(path: Path, head: bytes) -> Entries:
    # SciPy would list the variables before a cut and silently lose the rest.
    size, position = path.stat().st_size, 128
    with path.open("rb") as file:
        while position + 8 <= size:
            file.seek(position)
            position += (
                8 + struct.unpack("<II" if head[126:128] == b"IM" else ">II", file.read(8))[1]
            )
    if position != size:
        raise FileError(f"{path} is truncated: its last variable is incomplete")

    def load(name: str) -> Any:
        return scipy.io.loadmat(path, variable_names=[name])[name]

    for name, shape, kind in scipy.io.whosmat(path):
        if kind == "struct" and math.prod(shape) == 1:
            yield from _nested(name, load(name))
        elif kind != "char":
            yield name, shape, partial(load, name)


def _hdf5(path: Path, from_matlab: bool) -> Entries:
    def load(name: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            dataset = file[name]
            if dataset.attrs.get("MATLAB_empty", 0):
                return np.empty(0)
            if dataset.id.get_storage_size() == 0:
                raise FileError(f"{path}: '{name}' has shape {list(dataset.shape)} but no data")
            values = np.asarray(dataset[()])
        return values.T if from_matlab else values  # MATLAB stores its axes in reverse

    names: list[str] = []
    with h5py.File(path, "r") as file:
        file.visit(names.append)
        for name in names:
            item = file[name]
            is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
            if isinstance(item, h5py.Dataset) and not name.startswith("#") and not is_text:
                shape = item.shape or ()
                yield (
                    name.replace("/", "."),
                    shape[::-1] if from_matlab else shape,
                    partial(load, name),
                )
