"""Share work out among the cores, and show its progress."""

import collections
import contextlib
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from multiprocessing.connection import Connection
from typing import Any, TypeVar

import torch
from tqdm import tqdm

from torchbms._memory import free_bytes

Item = TypeVar("Item")
Result = TypeVar("Result")

_BYTES_PER_WORKER = 2**30
_inherited: list[Callable[[Any], Any]] = []  # by a worker: the function that it is to call


def progress_bar(total: int, unit: str, shown: bool = True, **options: Any) -> tqdm:
    """One that stays out of a log that is no terminal."""
    return tqdm(total=total, unit=unit, disable=None if shown else True, **options)


def num_workers(device: torch.device, item_bytes: int = 0) -> int:
    """As many as PyTorch has threads and the memory holds. Only Linux forks safely."""
    if device.type != "cpu" or sys.platform != "linux" or multiprocessing.parent_process():
        return 1
    return int(
        max(1, min(torch.get_num_threads(), free_bytes() / (_BYTES_PER_WORKER + item_bytes)))
    )


@contextlib.contextmanager
def mapped(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int
) -> Iterator[Iterator[Result]]:
    """As `map`, in forked processes of one thread each; threads would wait for Python's lock.

    Items are drawn only a little ahead of their results. Warnings and errors come back too, but
    nothing else that the function changes does.
    """
    if workers <= 1:
        yield map(function, items)
        return
    lifeline = multiprocessing.Pipe(duplex=False)
    context = multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(workers, context, _start_worker, (function, *lifeline))
    try:
        yield _in_order(pool, items, 2 * workers)
    except BrokenExecutor:
        raise MemoryError(
            "a worker was killed, as for lack of memory; set OMP_NUM_THREADS=1"
        ) from None
    finally:
        for end in lifeline:
            end.close()
        pool.shutdown(cancel_futures=True)


def _in_order(pool: ProcessPoolExecutor, items: Iterable[Any], ahead: int) -> Iterator[Any]:
    def oldest() -> Any:
        result, caught = pickle.loads(waiting.popleft().result())
        for warning in caught:
            warnings.warn(warning, stacklevel=2)
        return result

    waiting = collections.deque[Future[bytes]]()
    for item in items:
        # As bytes, since PyTorch would send tensors through shared memory, which may be small.
        waiting.append(pool.submit(_work, pickle.dumps(item)))
        if len(waiting) >= ahead:
            yield oldest()
    while waiting:
        yield oldest()


def _start_worker(function: Callable[[Any], Any], listening: Connection, held: Connection) -> None:
    """It ends as soon as its parent lets go of the pipe, or dies."""

    def end_with_parent() -> None:
        listening.poll(None)
        os._exit(0)

    held.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    torch.set_num_threads(1)
    _inherited.append(function)


def _work(item: bytes) -> bytes:
    with warnings.catch_warnings(record=True) as caught:
        result = _inherited[-1](pickle.loads(item))
    return pickle.dumps((result, [each.message for each in caught]))
