"""Estimate the captures of a file in blocks, on all cores."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from torchbms._batching import collect, map_tensors
from torchbms.files.capture import Capture
from torchbms.solvers.base import Estimator
from torchbms.solvers.solution import Estimate

BLOCK = 64
_MOST_WORKERS = 4  # more would wait for Python's lock


def estimate_blocks(
    estimator: nn.Module, capture: Capture, device: torch.device, progress: bool
) -> Estimate:
    """The estimates of all captures, on the CPU."""
    count, snr_db = len(capture.signs), capture.snr_db
    # An estimator of the user's own may keep state, so only ours run side by side.
    shared = device.type == "cpu" and isinstance(estimator, Estimator)
    workers = min(_MOST_WORKERS, torch.get_num_threads(), count) if shared else 1
    size = min(BLOCK, math.ceil(count / workers))
    pieces = [slice(start, start + size) for start in range(0, count, size)]

    @torch.no_grad()
    def solve(piece: slice) -> Estimate:
        signs = capture.signs[piece].to(device)
        estimate = estimator(signs, None if snr_db is None else snr_db[piece])
        if isinstance(estimate, Estimate):  # `taps` is a view, which joining would copy
            estimate = dataclasses.replace(estimate, taps=None)
        return map_tensors(Tensor.cpu, estimate)

    bar = tqdm(total=count, unit="channel", disable=not progress, leave=False, delay=0.5)
    with bar, _mapper(workers) as mapped:
        results = mapped(solve, pieces)

        def next_block(_: slice) -> Estimate:
            estimate = next(results)
            bar.update(len(estimate.channel))
            return estimate

        return collect(next_block, pieces, count)


@contextlib.contextmanager
def _mapper(workers: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """`map` over threads that share out the cores. Most operations are too small to share one."""
    if workers == 1:
        yield map
        return
    cores = torch.get_num_threads()
    pool = ThreadPoolExecutor(
        workers, initializer=torch.set_num_threads, initargs=(cores // workers,)
    )
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(cores)
