"""How a solver runs on a batch: the shared work once, and then the samples in chunks."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from torchbms import _checks
from torchbms._batching import chunks, collect
from torchbms._memory import keep_freed_blocks
from torchbms._tensors import fingerprint, free_to_read
from torchbms.solvers.gradients import transforms
from torchbms.solvers.posterior import Posterior, Sensing

Result = TypeVar("Result")


class _Memo(NamedTuple):
    key: object
    value: Any

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return type(None), ()  # copies and pickles start without it


def remembered(
    module: nn.Module, pilots: Tensor, prepare: Callable[..., Result], *flags: bool
) -> Result:
    """`prepare(*flags)`, the work that samples share, which is a fifth of a call on one sample.

    Without autograd on the CPU it is kept on the module, under a digest of all that it depends on.
    """
    if torch.is_grad_enabled() or not free_to_read(pilots) or transforms():
        with lean():
            return prepare(*flags)
    key = (flags, fingerprint(module), pilots.numpy(force=True).tobytes())
    memo = vars(module).get("_memo")
    if memo is None or memo.key != key:
        with lean():
            memo = vars(module)["_memo"] = _Memo(key, prepare(*flags))
    return memo.value


def solve_in_chunks(
    sensing: Sensing,
    solve: Callable[[Posterior], Result],
    signs: Tensor,
    amplitude: Tensor,
    prior_variance: float,
    extra_bytes: int = 0,
) -> Result:
    """Check and solve samples `[B, M, T]` at √ρ `[B]`, in pieces that bound the working memory.

    `extra_bytes` is what a sample needs beyond its signals and its grid.
    """
    operator = sensing.operator
    sample_size = max(math.prod(operator.grid) // 2, 4 * operator.num_rx * operator.length)
    pieces = chunks(len(signs), sample_size * sensing.pilots.element_size() + extra_bytes, signs)
    if free_to_read(signs):
        keep_freed_blocks()
    if sensing.may_sync:
        _checks.finite("snr_db", amplitude)
        for piece in pieces:
            sensing.adc.check(signs[piece])

    def solved(piece: slice) -> Result:
        with lean():
            return solve(Posterior.of(sensing, signs[piece], amplitude[piece], prior_variance))

    return collect(solved, pieces, len(signs))


def lean() -> contextlib.AbstractContextManager[Any]:
    """Inference mode trims every small operation; `collect` then copies out plain tensors."""
    # Under a dispatch mode, such as a FLOP counter, it would drop the conjugates inside `vecdot`.
    traced = torch.is_grad_enabled() or torch.compiler.is_exporting() or is_in_torch_dispatch_mode()
    return contextlib.nullcontext() if traced or transforms() else torch.inference_mode()
