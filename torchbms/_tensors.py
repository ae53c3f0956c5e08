"""Small tensor helpers that every layer shares."""

import contextlib
from typing import Any

import torch
from torch import Tensor


def as_real(z: Tensor) -> Tensor:
    """View complex `[...]` as real `[..., 2]`, also when it is lazily conjugated."""
    return torch.view_as_real(z.resolve_conj())


def as_complex(pairs: Tensor) -> Tensor:
    """View real `[..., 2]` as complex `[...]`."""
    return torch.view_as_complex(pairs.contiguous())


def power(z: Tensor) -> Tensor:
    """|z|², at half the cost of `abs` and with a gradient at zero."""
    return torch.addcmul(z.real * z.real, z.imag, z.imag)


def energy(matrices: Tensor) -> Tensor:
    """Squared Frobenius norm over the last two axes."""
    return as_real(matrices).square().sum((-3, -2, -1))


def phasor(phase: Tensor) -> Tensor:
    """exp(j phase); the real sine and cosine are vectorised, the complex exponential is not."""
    return torch.complex(phase.cos(), phase.sin())


def free_to_read(tensor: Tensor) -> bool:
    """Whether branching on a value costs nothing: no device to wait for, no graph to break."""
    return tensor.is_cpu and not torch.compiler.is_compiling()


def full_precision(like: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Leave autocast, whose half types have no FFT or complex arithmetic."""
    if torch.amp.is_autocast_available(like.device.type):
        return torch.autocast(like.device.type, enabled=False)
    return contextlib.nullcontext()
