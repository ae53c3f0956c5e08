"""Small tensor helpers that every layer shares."""

import contextlib
import hashlib
from typing import Any

import torch
from torch import Tensor, nn

_PLAIN = (int, float, str, tuple, type(None))


def as_real(z: Tensor) -> Tensor:
    """View complex `[...]` as real `[..., 2]`, also when it is lazily conjugated."""
    return torch.view_as_real(z.resolve_conj())


def as_complex(pairs: Tensor) -> Tensor:
    """View real `[..., 2]` as complex `[...]`."""
    return torch.view_as_complex(pairs.contiguous())


def power(z: Tensor) -> Tensor:
    """|z|², at half the cost of `abs` and with a gradient at zero."""
    return torch.add(*as_real(z).square().unbind(-1))


def energy(matrices: Tensor) -> Tensor:
    """Squared Frobenius norm over the last two axes."""
    return as_real(matrices).square().sum((-3, -2, -1))


def phasor(phase: Tensor) -> Tensor:
    """exp(j phase); the real sine and cosine are vectorised, the complex exponential is not."""
    return torch.complex(phase.cos(), phase.sin())


def free_to_read(tensor: Tensor) -> bool:
    """Whether branching on a value costs nothing: no device to wait for, no graph to break."""
    return tensor.is_cpu and not torch.compiler.is_compiling()


def needs_gradient(*inputs: Tensor) -> bool:
    """Whether autograd would record a function of these inputs."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)


def fingerprint(module: nn.Module) -> bytes:
    """A digest of the classes, plain attributes and tensors of a module and of its parts."""
    digest = hashlib.sha256()
    for part in module.modules():
        plain = [
            item for item in vars(part).items() if isinstance(item[1], _PLAIN) and item[0][0] != "_"
        ]
        digest.update(f"{type(part).__qualname__}{plain}".encode())
        for tensor in (*part.parameters(recurse=False), *part.buffers(recurse=False)):
            digest.update(
                tensor.detach().cpu().resolve_conj().flatten().view(torch.uint8).numpy().tobytes()
            )
    return digest.digest()


def full_precision(like: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Leave autocast, whose half types have no FFT or complex arithmetic."""
    if torch.amp.is_autocast_available(like.device.type):
        return torch.autocast(like.device.type, enabled=False)
    return contextlib.nullcontext()
