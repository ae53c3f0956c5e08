"""What lets a long run resume and be shared: saved parts, ranks, and tables that are never lost."""

import atexit
import contextlib
import datetime
import hashlib
import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed, nn

from torchbms.experiments.identity import identity
from torchbms.files.output import atomic
from torchbms.files.variables import FileError


class Parts:
    """The finished parts of one method at one point, under a digest of all that they depend on."""

    def __init__(self, folder: Path, label: str, setting: object, method: nn.Module | None) -> None:
        keys = [identity(repr(setting), method)]
        if distributed.is_initialized():  # a method may hold something that differs by process
            distributed.broadcast_object_list(keys)
        key = keys[0]
        self.stem = folder / f"{re.sub(r'[^A-Za-z0-9]+', '-', label)[:40]}-{key[:16]}"

    def path(self, name: str) -> Path:
        """Where a part is kept."""
        return self.stem / f"{name}.npy"

    def load(self, name: str) -> np.ndarray | None:
        """A finished part; one that is damaged counts as missing."""
        try:
            return np.load(self.path(name))
        except (OSError, ValueError, EOFError):
            return None

    def save(self, name: str, rows: Tensor) -> None:
        """Keep a part."""
        with atomic(self.path(name)) as file:
            np.save(file, rows.numpy())


def keep_other_table(
    table: Path,
    rows: Sequence[Any],
    read: Callable[[Path], Sequence[Any]],
    keys: Sequence[str],
    figures: str,
) -> None:
    """Move a table and the `figures` that match aside, unless new `rows` have all its `keys`."""
    if not table.exists():
        return
    with contextlib.suppress(FileError):
        if {*map(attrgetter(*keys), read(table))} <= {*map(attrgetter(*keys), rows)}:
            return
    tag = hashlib.sha256(table.read_bytes()).hexdigest()[:8]
    figure = re.compile(rf"({figures})(_\d+)?\.(png|pdf)")
    for path in (table, *(path for path in table.parent.iterdir() if figure.fullmatch(path.name))):
        path.replace(path.with_stem(f"{path.stem}-{tag}"))
    warnings.warn(
        f"{table} held another setting or other rows, and is kept as {table.stem}-{tag}.csv",
        stacklevel=2,
    )


@contextlib.contextmanager
def ranks(device: torch.device) -> Iterator[tuple[int, int, torch.device]]:
    """This process's rank, the number of ranks and its device; leaving waits for all of them."""
    if int(os.environ.get("WORLD_SIZE", "1")) > 1 and not distributed.is_initialized():
        atexit.register(distributed.destroy_process_group)
        distributed.init_process_group("gloo", timeout=datetime.timedelta(days=7))
    if not distributed.is_initialized():
        yield 0, 1, device
        return
    if device == torch.device("cuda"):
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
    yield distributed.get_rank(), distributed.get_world_size(), device
    distributed.barrier()
