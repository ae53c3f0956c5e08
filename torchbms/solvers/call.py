"""The call that estimators and receivers share: batches, chunks, precision and autograd."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from torchbms import _checks
from torchbms._batching import chunks, collect, map_tensors, take, unflattened
from torchbms._memory import keep_freed_blocks
from torchbms._precision import full_precision
from torchbms._tensors import fingerprint, free_to_read, needs_gradient, on_device, untracked
from torchbms.physics.adc import ADC, OneBitADC
from torchbms.solvers.gradients import check_transforms, may_recompute, recomputed, tied, transforms

Function = TypeVar("Function", bound=Callable[..., Any])


class Job(NamedTuple):
    """The work that all samples of a call share, done once.

    Attributes:
        solve: Takes a chunk of the inputs.
        sample_bytes: The working memory of one sample.
        check: Takes all inputs and the result, and may warn.
        stages: Takes the inputs, and yields a result after each step.
    """

    solve: Callable[..., Any]
    sample_bytes: int
    check: Callable[..., None] | None = None
    stages: Callable[..., Iterator[Any]] | None = None

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return type(None), ()  # copies and pickles start without it


class BatchedSolver(nn.Module):
    """A module that turns the samples of an ADC, with any leading axes, into a dataclass."""

    #: Runs a set number of steps and reads nothing back from an accelerator.
    fixed_depth = False

    def __init__(self, adc: ADC | None, sample_shape: tuple[int, int], like: Tensor) -> None:
        super().__init__()
        if not isinstance(adc, ADC | None):
            raise TypeError(f"adc must be an ADC such as OneBitADC(), got {adc!r}")
        self.adc = on_device(adc or OneBitADC(), like.device)
        self.adc.check_shape(*sample_shape)

    def _like(self) -> Tensor:
        """The pilots, which set the device and the precision."""
        raise NotImplementedError

    def _job(self, may_sync: bool, *flags: Any) -> Job:
        """`may_sync` says whether loops may read values back to stop early."""
        raise NotImplementedError

    def _differentiable(self) -> Iterable[Tensor]:
        """The parameters for whose gradients a call records its graph."""
        return self.parameters()

    def _runs_own_code(self) -> bool:
        """Whether it calls a user's function, which may use autograd and hold unlisted weights."""
        return False

    def _may_sync(self, signs: Tensor) -> bool:
        return free_to_read(signs) or not self.fixed_depth

    def _eager(self, function: Function) -> Function:
        """Keeps a call out of `torch.compile`, as its loops depend on the data."""
        check_transforms(self)
        is_compiled = torch.compiler.is_dynamo_compiling()
        return torch.compiler.disable(function) if is_compiled else function

    def _call(
        self,
        signs: Tensor,
        *others: Tensor | None,
        flags: tuple[bool, ...] = (),
        network: Iterable[Tensor] = (),
        **options: Any,
    ) -> Any:
        """Solve `signs` `[..., R, T]`, with `others` that have those axes flattened to `[B]`.

        The job depends on the `flags`, and `options` go to its `solve`. If only the weights of
        the `network` need a gradient, the graph is not kept, and a backward pass runs again.
        """
        batch, inputs = signs.shape[:-2], self._flattened(signs, *others)
        weights = [weight for weight in network if needs_gradient(weight)]
        run, (signs, *rest) = partial(self._in_chunks, flags, options), inputs
        with self._scope(signs):
            if self._keeps_graph(inputs):
                result = run(tied(signs, weights), *rest)
            elif may_recompute(weights):  # most such calls only forgot `no_grad`
                result = recomputed(self, run, inputs, weights)
            else:
                with contextlib.nullcontext() if weights else untracked():
                    result = run(*inputs)
        return unflattened(result, batch)

    def _each_stage(
        self, signs: Tensor, *others: Tensor | None, flags: tuple[bool, ...], **options: Any
    ) -> Iterator[Any]:
        """As `_call`, for the `stages` of the job. They take the whole batch at once."""
        batch, inputs = signs.shape[:-2], self._flattened(signs, *others)
        if may_sync := self._may_sync(signs):
            self.adc.check(signs)

        def results() -> Iterator[Any]:
            stages = self._job(may_sync, *flags).stages
            assert stages is not None
            yield from stages(*inputs, **options)

        found, keeps_graph = results(), self._keeps_graph(inputs)

        def following() -> Any:
            with self._scope(signs), contextlib.nullcontext() if keeps_graph else untracked():
                return unflattened(next(found, None), batch)

        return iter(following, None)

    def _flattened(self, signs: Tensor, *others: Tensor | None) -> tuple[Any, ...]:
        _checks.same_device(signs, self._like(), type(self).__name__)
        inputs = signs.reshape(-1, *signs.shape[-2:]), *others
        if not self._runs_own_code():
            return inputs
        with self._scope(signs):
            return map_tensors(lambda x: x.clone() if x.is_inference() else x, inputs)

    def _keeps_graph(self, inputs: Sequence[Tensor | None]) -> bool:
        given = [value for value in inputs if value is not None]
        # A `DataParallel` replica does not list its parameters.
        unlisted = self._runs_own_code() or getattr(self, "_is_replica", False)
        if unlisted and torch.is_grad_enabled():
            return True
        return needs_gradient(*given, *self.buffers(), *self._differentiable())

    @contextlib.contextmanager
    def _scope(self, like: Tensor) -> Iterator[None]:
        """Full precision. A user's code never runs in inference mode, as Lightning validates."""
        with contextlib.ExitStack() as stack:
            if self._runs_own_code() and torch.is_inference_mode_enabled():
                stack.enter_context(torch.inference_mode(False))
                stack.enter_context(torch.no_grad())
            stack.enter_context(full_precision(like))
            yield

    def _in_chunks(
        self, flags: Sequence[bool], options: dict[str, Any], *inputs: Any, check: bool = True
    ) -> Any:
        signs, may_sync = inputs[0], self._may_sync(inputs[0])
        job, count = self._remembered_job(may_sync, *flags), len(signs)
        if not count:  # solve a stand-in, to get the shapes
            signs, *others = map_tensors(lambda value: value.new_ones(1, *value.shape[1:]), inputs)
            inputs = (signs := self.adc(0 * signs), *others)
        if free_to_read(signs):
            keep_freed_blocks()

        def solved(piece: slice) -> Any:
            if may_sync:
                self.adc.check(signs[piece])
            with self._lean():
                return job.solve(*take(inputs, piece), **options)

        result = collect(solved, chunks(len(signs), job.sample_bytes, signs), len(signs))
        if not count:
            return take(result, slice(0))
        if check and may_sync and job.check is not None:
            with untracked():
                job.check(*inputs, result)
        return result

    def _remembered_job(self, *flags: bool) -> Job:
        """Making it is a fifth of a call on one sample, so a CPU keeps it while nothing changes."""
        like = self._like()
        if torch.is_grad_enabled() or not free_to_read(like) or transforms():
            with self._lean():
                return self._job(*flags)
        key = (flags, fingerprint(self), like.numpy(force=True).tobytes())
        known, job = vars(self).get("_memo") or (None, None)
        if job is None or known != key:
            with self._lean():
                job = self._job(*flags)
            vars(self)["_memo"] = key, job
        return job

    def _lean(self) -> contextlib.AbstractContextManager[Any]:
        """Inference mode trims every small operation; `collect` then copies out plain tensors."""
        # Under a dispatch mode, such as a FLOP counter, it would drop the conjugates in `vecdot`.
        traced = torch.compiler.is_exporting() or is_in_torch_dispatch_mode() or transforms()
        if traced or torch.is_grad_enabled() or self._runs_own_code():
            return contextlib.nullcontext()
        return torch.inference_mode()
