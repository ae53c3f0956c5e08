"""Write files atomically, and never over an input."""

import contextlib
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.io
from torch import Tensor

from torchbms.files.variables import FileError

ARRAY_SUFFIXES = (".npz", ".mat")
_MAT_VARIABLE_BYTES = 2**31


def check_output(
    path: Path,
    suffixes: Iterable[str],
    inputs: Iterable[str | Path | None] = (),
    array_bytes: int = 0,
) -> None:
    """Raise now, before any work is done, if `path` cannot or must not be written."""
    if path.suffix.lower() not in suffixes:
        raise FileError(f"{path}: the output must end in {' or '.join(suffixes)}")
    if path.is_dir():
        raise FileError(f"{path} is a folder, not a file")
    for source in inputs:
        if source is not None and path.exists() and Path(source).exists() and path.samefile(source):
            raise FileError(f"{path} is also an input; choose another output")
    if path.suffix.lower() == ".mat" and array_bytes >= _MAT_VARIABLE_BYTES:
        raise FileError(f"{path}: a .mat variable holds at most 2 GiB; write .npz")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise FileError(f"{path}: its folder is not writable")


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that replaces `path` only once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.part")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if error.filename not in (None, str(partial)):
            raise
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_arrays(path: Path, arrays: Mapping[str, Tensor | int]) -> None:
    """Save named arrays as .npz or .mat, by the suffix."""
    plain: dict = {
        name: value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
        for name, value in arrays.items()
    }
    check_output(path, ARRAY_SUFFIXES, array_bytes=max(array.nbytes for array in plain.values()))
    with atomic(path) as file:
        if path.suffix.lower() == ".mat":
            scipy.io.savemat(file, plain, oned_as="column")
        else:
            np.savez(file, **plain)


def check_version(path: Path, kind: str, found: object, newest: int) -> None:
    """Raise unless this release reads version `found` of a format."""
    if not isinstance(found, int | float) or found not in range(1, newest + 1):
        raise FileError(
            f"{path} has {kind} format version {found}, and this torchbms reads up to {newest}; "
            "upgrade torchbms"
        )
