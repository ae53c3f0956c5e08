"""Leave the modes in which PyTorch trades precision for speed: autocast, TF32 and bfloat16."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

_EXACT = ("ieee", "none")


class _ExactProducts:
    """Switches float32 matrix products to full precision, and back.

    The switches belong to the process, so the first thread in sets them and the last one out
    restores them.
    """

    def __init__(self) -> None:
        self._backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
        self._lock, self._depth = threading.Lock(), 0
        self._saved: tuple[str | None, list[str]] | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._depth += 1
            if self._depth == 1 and any(b.fp32_precision not in _EXACT for b in self._backends):
                self._switch_off()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth == 0 and self._saved is not None:
                self._restore(*self._saved)
                self._saved = None

    def _switch_off(self) -> None:
        try:
            overall = torch.get_float32_matmul_precision()
        except RuntimeError:  # the user has set a backend, which overrules this older setting
            overall = None
        self._saved = overall, [_own_setting(backend) for backend in self._backends]
        if overall is not None:  # PyTorch raises where the two disagree
            torch.set_float32_matmul_precision("highest")
        for backend in self._backends:
            backend.fp32_precision = "ieee"

    def _restore(self, overall: str | None, settings: list[str]) -> None:
        if overall is not None:
            torch.set_float32_matmul_precision(overall)
        for backend, setting in zip(self._backends, settings, strict=True):
            backend.fp32_precision = setting


def _own_setting(backend: Any) -> str:
    """A backend that only follows `torch.backends.fp32_precision` must go on following it."""
    effective, backend.fp32_precision = backend.fp32_precision, "none"
    return "none" if backend.fp32_precision == effective else effective


_EXACT_PRODUCTS = _ExactProducts()


def full_precision(like: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Compute in the tensors' own precision, whatever the user's settings.

    Half types have no FFT or complex arithmetic, and the 10 bits of TF32 are too few for a phase
    or a Hessian. A traced graph cannot hold the switch for TF32.
    """
    if torch.compiler.is_dynamo_compiling():
        return _without_autocast(like)
    return _eager(like)


@contextlib.contextmanager
def _eager(like: Tensor) -> Iterator[None]:
    with _without_autocast(like), _EXACT_PRODUCTS:
        yield


def _without_autocast(like: Tensor) -> contextlib.AbstractContextManager[Any]:
    kind = like.device.type
    # PyTorch 2.9 cannot compile the question of whether a device has autocast.
    has_autocast = kind in ("cpu", "cuda") or torch.amp.is_autocast_available(kind)
    if has_autocast and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return contextlib.nullcontext()
