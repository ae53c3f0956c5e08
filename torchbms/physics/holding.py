"""Complex values of a front end, held so that they follow a parameter, the device and the dtype."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from torchbms._tensors import as_complex, as_real


class KeepsComplex(nn.Module):
    """A module whose complex parameters keep their imaginary parts in a cast to a real dtype."""

    def hold(self, name: str, given: Tensor, checked: Tensor, label: str) -> None:
        """Keep a parameter itself, and else the `checked` values as real pairs, with any graph."""
        if not isinstance(given, nn.Parameter):
            shared = checked if checked.requires_grad else checked.clone()
            self.register_buffer(name, as_real(shared.contiguous()))
        elif given.is_complex():
            self.register_parameter(name, given)
        else:
            raise TypeError(f"{label} given as a parameter must be complex, got {given.dtype}")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(
            lambda t: joined(fn(as_real(t))) if t.is_complex() else fn(t), recurse
        )


def joined(held: Tensor) -> Tensor:
    """What `hold` keeps, as a complex tensor."""
    if held.dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        raise TypeError(
            f"torchbms runs in float32 or float64, not {held.dtype}; "
            "use autocast for mixed precision"
        )
    return held if held.is_complex() else as_complex(held)
