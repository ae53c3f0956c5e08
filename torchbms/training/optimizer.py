"""Adam in the eigenbasis of each matrix's gradients, known as SOAP.

A step of a small unrolled network costs far more than these rotations, and far fewer are needed.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchbms._tensors import as_real

_MOMENTUM, _MEMORY, _REFRESH_STEPS = 0.93, 0.99, 10


class RotatedAdam(torch.optim.Optimizer):
    """Parameters that are not matrices get plain Adam steps."""

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        _real(parameter).sub_(self._direction(parameter), alpha=group["lr"])
        return loss

    def _direction(self, parameter: Any) -> Tensor:
        gradient, state = _real(parameter.grad), self.state[parameter]
        rotates = gradient.ndim == 2
        if not state:
            state.update(step=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
            if rotates:
                state["moments"] = [gradient.new_zeros(n, n) for n in gradient.shape]
                state["bases"] = [torch.eye(n).to(gradient) for n in gradient.shape]
        state["step"] += 1
        mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM) / (1 - _MOMENTUM ** state["step"])
        if rotates:
            _follow(state, gradient)
            left, right = state["bases"]
            gradient, mean = left.mT @ gradient @ right, left.mT @ mean @ right
        square = state["square"].lerp_(gradient.square(), 1 - _MEMORY)
        direction = (mean / ((square / (1 - _MEMORY ** state["step"])).sqrt() + 1e-8)).clamp(-1, 1)
        return left @ direction @ right.mT if rotates else direction


def _real(values: Tensor) -> Tensor:
    return as_real(values) if values.is_complex() else values


def _follow(state: dict[str, Any], gradient: Tensor) -> None:
    """Track the second moments of rows and columns, and now and then their eigenvectors."""
    for side, part in enumerate((gradient, gradient.mT)):
        moment = state["moments"][side].lerp_(part @ part.mT, 1 - _MEMORY)
        if state["step"] % _REFRESH_STEPS == 0:
            basis = torch.linalg.eigh(moment.double()).eigenvectors.to(moment)
            overlap = (basis.mT @ state["bases"][side]).square()
            square = state["square"]
            state["square"] = square @ overlap.mT if side else overlap @ square
            state["bases"][side] = basis
