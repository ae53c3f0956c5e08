"""How a solver meets autograd and `torch.func`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils import _pytree

from torchbms._batching import chunks, take
from torchbms._precision import full_precision

Result = TypeVar("Result")


def transforms() -> list[str]:
    """Those of `torch.func` that are under way, such as "Grad" and "Vmap"."""
    if torch.compiler.is_dynamo_compiling():
        return []
    return [level.key().name for level in torch._C._functorch.get_interpreter_stack() or ()]


def check_transforms(module: nn.Module) -> None:
    """Refuse those that cannot work."""
    name, active = type(module).__name__, transforms()
    if "Vmap" in active or "Jvp" in active:
        raise RuntimeError(
            f"{name} does not run under vmap or in forward mode, as each sample takes its own "
            "steps. It takes any leading batch axes itself; for gradients per sample, call "
            "torch.func.grad on each, or use torch.func.jacrev"
        )


def tied(value: Tensor, weights: Sequence[Tensor]) -> Tensor:
    """The same, with a zero slope in each weight: DistributedDataParallel waits for all of them."""
    return value + 0 * torch.stack([w.flatten()[0] for w in weights]).sum() if weights else value


def may_recompute(weights: Sequence[Tensor]) -> bool:
    """Whether `recomputed` can serve these."""
    return bool(weights) and not (transforms() or torch.compiler.is_exporting())


def recomputed(
    module: nn.Module,
    run: Callable[..., Result],
    inputs: tuple[Tensor | None, ...],
    weights: Sequence[Tensor],
) -> Result:
    """`run(*inputs)` without a graph. A backward pass to `weights` runs it again, in pieces.

    It then gets `check=False`, as the first run has judged the fit of the whole batch.
    """
    with torch.no_grad():
        leaves, structure = _pytree.tree_flatten(run(*inputs))
    again = _AsItWas(module, partial(run, check=False))
    return _pytree.tree_unflatten(_Recomputed.apply(again, inputs, leaves, *weights), structure)


class _AsItWas(nn.Module):
    """Runs with the tensors that the module holds now, which `functional_call` may have lent it."""

    def __init__(self, module: nn.Module, run: Callable[..., Any]) -> None:
        super().__init__()
        self.module, self.run = module, run
        self.held = self._tensors()

    def forward(self, *inputs: Tensor | None) -> Any:
        if all(tensor is self.held[name] for name, tensor in self._tensors().items()):
            return self.run(*inputs)
        return functional_call(self, self.held, inputs, tie_weights=False)

    def _tensors(self) -> dict[str, Tensor]:
        return dict(self.named_parameters()) | dict(self.named_buffers())


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: Any, inputs: Any, leaves: Any, *weights: Tensor) -> tuple[Any, ...]:
        ctx.run, ctx.num_inputs = run, len(inputs)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs, *weights)
        return tuple(leaf.clone() for leaf in leaves)  # a view could not be changed in place

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, higher = ctx.saved_tensors, torch.is_grad_enabled()
        inputs, weights = saved[: ctx.num_inputs], saved[ctx.num_inputs :]
        totals = [torch.zeros_like(weight) for weight in weights]
        for piece in chunks(len(inputs[0]), 64 * inputs[0][:1].nbytes, inputs[0]):
            with torch.enable_grad(), full_precision(inputs[0]):
                pairs = zip(_pytree.tree_leaves(ctx.run(*take(inputs, piece))), slopes, strict=True)
                used = [
                    (out, slope[piece])
                    for out, slope in pairs
                    if slope is not None and out.requires_grad
                ]
                outputs, given = zip(*used, strict=True) if used else ((), ())
                parts = torch.autograd.grad(
                    outputs, weights, given, create_graph=higher, materialize_grads=True
                )
            totals = [total + part for total, part in zip(totals, parts, strict=True)]
        return None, None, None, *totals
