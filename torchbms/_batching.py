"""Run an iteration on a batch so that each sample stops on its own.

A *batch* here is a tensor whose first axis counts samples, or a tuple or dataclass of batches.
Anything else inside one is shared by all samples and is passed through.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchbms._memory import free_on_device
from torchbms._tensors import free_to_read

Batch = TypeVar("Batch")
Fixed = TypeVar("Fixed")
Result = TypeVar("Result")

# Per thread. A chunk is long enough to hide Python's overhead; a tile stays in the core's cache.
_CPU_CHUNK_BYTES, _CPU_TILE_BYTES = 20 * 2**20, 2**21
# Callers count a sample's main tensors, and a chunk peaks at up to seven times as much.
_ACCELERATOR_BYTES, _SHARE_OF_FREE, _TRIFLE_BYTES = 2**29, 1 / 14, 2**24


def map_tensors(function: Callable[..., Tensor], first: Batch, *others: Batch) -> Batch:
    """Apply `function` to the matching tensors of batches with one structure."""
    batch: Any = first
    if isinstance(first, Tensor):
        batch = function(first, *others)
    elif isinstance(first, tuple):
        parts = [map_tensors(function, *part) for part in zip(first, *others, strict=True)]
        batch = batch._make(parts) if hasattr(first, "_make") else tuple(parts)
    elif dataclasses.is_dataclass(first):
        fields = {
            name: map_tensors(function, value, *(getattr(other, name) for other in others))
            for name, value in vars(first).items()
        }
        batch = dataclasses.replace(batch, **fields)
    return batch


def take(batch: Batch, rows: Tensor | slice) -> Batch:
    """The given samples of a batch."""
    if isinstance(rows, slice):
        return map_tensors(lambda tensor: tensor[rows], batch)
    return map_tensors(lambda tensor: tensor.index_select(0, rows), batch)


def unflattened(batch: Batch, shape: Sequence[int]) -> Batch:
    """With these leading axes in place of the one that counts samples."""
    return map_tensors(lambda field: field.reshape((*shape, *field.shape[1:])), batch)


def concatenate(batches: Sequence[Batch]) -> Batch:
    """Join batches along the sample axis."""
    if len(batches) == 1:
        return batches[0]
    return map_tensors(lambda *tensors: torch.cat(tensors), *batches)


def choose(mask: Tensor, chosen: Batch, otherwise: Batch) -> Batch:
    """`chosen` for the samples where `mask` `[B]` is set, `otherwise` for the rest."""
    if free_to_read(mask) and (count := int(mask.sum())) in (0, len(mask)):
        return chosen if count else otherwise

    def either(a: Tensor, b: Tensor) -> Tensor:
        return a if a is b else torch.where(mask.view(-1, *[1] * (a.ndim - 1)), a, b)

    return map_tensors(either, chosen, otherwise)


def chunks(total: int, sample_bytes: int, like: Tensor, *, tiles: bool = False) -> list[slice]:
    """Cut `total` samples into runs that suit a CPU's cache or an accelerator's memory."""
    budget = _ACCELERATOR_BYTES
    if like.is_cpu:
        budget = (_CPU_TILE_BYTES if tiles else _CPU_CHUNK_BYTES) * torch.get_num_threads()
    elif total * sample_bytes > _TRIFLE_BYTES:
        budget = int(min(budget, _SHARE_OF_FREE * free_on_device(like.device)))
    size = max(1, budget // max(1, sample_bytes))
    if like.is_cpu and total > size:
        size = math.ceil(total / math.ceil(total / size))  # a short last run costs as many calls
    return [slice(start, start + size) for start in range(0, total, size)]


def collect(solve: Callable[[slice], Batch], pieces: Sequence[slice], total: int) -> Batch:
    """Join the results for each piece. Filling them in keeps the working memory at one piece."""
    first = solve(pieces[0])
    if torch.is_grad_enabled():  # a filled tensor's backward would copy it once per piece
        return concatenate([first, *map(solve, pieces[1:])])
    whole = map_tensors(lambda field: field.new_empty(total, *field.shape[1:]), first)
    for piece in pieces:
        part = solve(piece) if piece.start else first
        map_tensors(Tensor.copy_, take(whole, piece), part)
    return whole


def iterate(
    step: Callable[[Fixed, Batch], tuple[Batch, Tensor]],
    fixed: Fixed,
    state: Batch,
    max_steps: int,
    *,
    may_sync: bool,
    done: Tensor | None = None,
) -> Batch:
    """Repeat `state, done = step(fixed, state)`; a sample keeps the state it was done with.

    With `may_sync`, finished samples leave the batch, at one host synchronisation per step.
    Without it all `max_steps` run and nothing is read back. The result is the same.
    `done` marks samples that need no step at all.
    """
    steps = itertools.repeat(step, max_steps)
    return run_steps(steps, fixed, state, lambda state: state, may_sync=may_sync, done=done)


def run_steps(
    steps: Iterable[Callable[[Fixed, Batch], tuple[Batch, Tensor]]],
    fixed: Fixed,
    state: Batch,
    result: Callable[[Batch], Result],
    *,
    may_sync: bool,
    done: Tensor | None = None,
) -> Result:
    """`iterate` for steps that differ. Only the `result` of a finished sample is kept."""
    steps = iter(steps)
    if done is None:
        state, done = next(steps)(fixed, state)
    if not may_sync:
        kept = result(state)
        for step in steps:
            state, finished = step(fixed, state)
            kept, done = choose(done, kept, result(state)), done | finished
        return kept

    rows, retired = None, []
    for step in steps:
        num_done = int(done.sum())
        if num_done == len(done):
            break
        if num_done:
            rows = torch.arange(len(done), device=done.device) if rows is None else rows
            order = done.argsort(descending=True, stable=True)
            retired.append(take((rows, result(state)), order[:num_done]))
            rows, fixed, state = take((rows, fixed, state), order[num_done:])
        state, done = step(fixed, state)
    if rows is None:
        return result(state)
    rows, kept = concatenate([*retired, (rows, result(state))])
    return take(kept, rows.argsort())


def update(
    function: Callable[[Fixed, Batch], Batch],
    fixed: Fixed,
    state: Batch,
    *,
    skip: Tensor,
    may_sync: bool,
) -> Batch:
    """`function(fixed, state)`, except for the samples in `skip`, which keep their state."""
    return iterate(
        lambda *part: (function(*part), skip), fixed, state, 1, may_sync=may_sync, done=skip
    )


def branch(
    mask: Tensor,
    chosen: Callable[[Batch], Result],
    otherwise: Callable[[Batch], Result],
    batch: Batch,
    *,
    may_sync: bool,
) -> Result:
    """`chosen(batch)` for the samples where `mask` is set, and `otherwise(batch)` for the rest."""
    if not may_sync:
        return choose(mask, chosen(batch), otherwise(batch))
    count = int(mask.sum())
    if count in (0, len(mask)):
        return chosen(batch) if count else otherwise(batch)
    order = mask.argsort(descending=True, stable=True)
    parts = chosen(take(batch, order[:count])), otherwise(take(batch, order[count:]))
    return take(concatenate(parts), order.argsort())
