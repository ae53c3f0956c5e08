"""What the fits of the small networks share: saved blocks of data, and the descent."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor

from torchbms._batching import concatenate
from torchbms._workers import mapped, num_workers, progress_bar
from torchbms.files.output import atomic

Rows = TypeVar("Rows")

WORKERS = num_workers(torch.device("cpu"))  # before the training keeps to one thread


def drawn(folder: Path, draw: Callable[[int], Rows], num_seeds: int) -> Rows:
    """The rows of each seed, joined. Blocks that the folder holds are not drawn again."""
    blocks = {folder / f"{x[0]}.pt": x.tolist() for x in torch.arange(num_seeds).split(50)}

    def save(path: Path) -> None:
        with atomic(path) as file:
            torch.save(concatenate([draw(seed) for seed in blocks[path]]), file)

    missing = [path for path in blocks if not path.exists()]
    with mapped(save, missing, min(len(missing), WORKERS)) as saved:
        for _ in progress_bar(len(missing), "block", iterable=saved, leave=False):
            pass
    return concatenate([torch.load(path, weights_only=False) for path in blocks])


def descend(
    loss: Callable[[Tensor], Tensor], weights: Iterable[Tensor], batches: Tensor, decay: float
) -> None:
    """One step of AdamW for each row of indices in `batches`."""
    weights = list(weights)
    optimizer = torch.optim.AdamW(weights, weight_decay=decay, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, len(batches), pct_start=0.05)
    for rows in batches:
        optimizer.zero_grad()
        loss(rows).mean().backward()
        torch.nn.utils.clip_grad_norm_(weights, 1.0)
        optimizer.step()
        schedule.step()
