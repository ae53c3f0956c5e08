"""Named arrays that load on demand, and the errors of reading them."""

import contextlib
import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torchbms import _checks

Kind = Literal["real", "complex", "other"]


class FileError(ValueError):
    """A file cannot be used; the message names it and says why."""


@dataclass(frozen=True)
class Variable:
    """An array whose shape and kind are known before its data is read.

    One of the kind "other", such as a string or an object, is never loaded; `what` describes it.
    `zero` is the middle of an unsigned type's range, where the format says that it is one.
    `part` reads a slice of each axis without the rest, where the format allows.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    loader: Callable[[], Any]
    kind: Kind
    what: str = "text or an object"
    zero: float = 0.0
    part: Callable[[tuple[slice, ...]], Any] | None = None

    def load(self, padded: bool = False) -> np.ndarray:
        """The values in native byte order. They must be finite, unless they may be `padded`."""
        if self.kind == "other":
            raise self.error(f"is {self.what}, not numbers; save it as one numeric array")
        _checks.fits_in_memory(f"{self.path}: '{self.name}'", self.shape, 8)
        with reading(self.path):
            values = np.asarray(self.loader())
        if values.dtype.names:
            imag, real = sorted(values.dtype.names, key=str.lower)
            values = values[real] + 1j * values[imag]
        if values.size == 0:
            raise self.error("is empty; save the file again with its values")
        if not padded and not np.isfinite(values).all():
            raise self.error("holds NaN or infinite values; remove or replace them")
        return values.astype(values.dtype.newbyteorder("="), copy=False)

    def error(self, problem: str) -> FileError:
        """An error about this variable."""
        return FileError(f"{self.path}: '{self.name}' {problem}")


def kind_of(dtype: np.dtype) -> Kind:
    """Records of a real and an imaginary part count as complex."""
    fields = {name.lower() for name in dtype.names or ()}
    if dtype.kind == "c" or fields in ({"real", "imag"}, {"re", "im"}, {"r", "i"}):
        return "complex"
    return "real" if dtype.kind in "biuf" else "other"


def in_memory(path: Path, name: str, values: np.ndarray) -> Variable:
    """A variable that is loaded already."""
    return Variable(path, name, values.shape, lambda: values, kind_of(values.dtype))


def unreadable(path: Path, name: str, what: str = "text or an object") -> Variable:
    """A variable that only appears in messages."""
    return Variable(path, name, (), lambda: None, "other", what)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the many ways in which parsers fail into one clear error."""
    try:
        yield
    except (FileError, PermissionError, MemoryError):
        raise
    except pickle.UnpicklingError as error:
        raise FileError(
            f"{path} cannot be read without running pickled code, which is never run; "
            "save plain tensors"
        ) from error
    except Exception as error:
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise FileError(
            f"{path} cannot be read ({cause[:120]}); it may be truncated, so copy or save it again"
        ) from error


def first_bytes(path: Path) -> bytes:
    """The start of a file that exists and holds its own data."""
    if not path.is_file():
        raise FileError(
            f"{path} is a folder, not a file" if path.is_dir() else f"{path} does not exist"
        )
    with path.open("rb") as file:
        head = file.read(520)
    if not head:
        raise FileError(f"{path} is empty; copy or save it again")
    if b"version https://git-lfs" in head[:32]:
        raise FileError(f"{path} is a Git LFS pointer, not the data; run 'git lfs pull'")
    return head
