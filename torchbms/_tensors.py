"""Small tensor helpers that every layer shares."""

import contextlib
import copy
import hashlib
import math
from collections.abc import Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import _disable_current_modes

Module = TypeVar("Module", bound=nn.Module)

_PLAIN = (int, float, str, tuple, type(None))
_IN_NUMPY = (torch.float32, torch.float64, torch.int64, torch.bool)


def as_tensor(values: Any) -> Tensor:
    """`torch.as_tensor`, except that a tensor stays where it is under any default device."""
    return values if isinstance(values, Tensor) else torch.as_tensor(values)


def as_real(z: Tensor) -> Tensor:
    """View complex `[...]` as real `[..., 2]`, also when it is lazily conjugated."""
    return torch.view_as_real(z.resolve_conj())


def as_complex(pairs: Tensor) -> Tensor:
    """View real `[..., 2]` as complex `[...]`."""
    return torch.view_as_complex(pairs.contiguous())


def as_bits(values: Tensor) -> Tensor:
    """float64 values for a buffer that follows a module's device, and not its dtype."""
    return values.contiguous().view(torch.int64)


def from_bits(bits: Tensor, like: Tensor) -> Tensor:
    """The inverse of `as_bits`, in the precision of a real `like`."""
    return bits.view(torch.float64).to(like)


def swapped_iq(z: Tensor) -> Tensor:
    """With real and imaginary parts exchanged."""
    return torch.complex(z.imag, z.real)


def power(z: Tensor) -> Tensor:
    """|z|², at half the cost of `abs` and with a gradient at zero."""
    return torch.add(*as_real(z).square().unbind(-1))


def energy(matrices: Tensor) -> Tensor:
    """Squared Frobenius norm over the last two axes."""
    return as_real(matrices).square().sum((-3, -2, -1))


def mean_power(batch: Tensor) -> Tensor:
    """The mean of |z|² over all axes but the first."""
    return as_real(batch).square().flatten(1).mean(1) * 2


def phasor(phase: Tensor) -> Tensor:
    """exp(j phase). A CPU vectorises the real sine and cosine, and not the complex exponential."""
    if free_to_read(phase):
        return torch.complex(phase.cos(), phase.sin())
    return torch.exp(1j * phase)


def dft(
    x: Tensor, size: int | None = None, dim: int = -1, inverse: bool = False, unitary: bool = False
) -> Tensor:
    """The zero-padded DFT along one axis, unscaled unless `unitary`."""
    if x.numel() == 0:  # the FFT backends reject an empty batch
        shape = list(x.shape)
        shape[dim] = size or shape[dim]
        return x.sum(dim, keepdim=True).expand(shape)
    if inverse:
        return torch.fft.ifft(x, size, dim, "ortho" if unitary else "forward")
    return torch.fft.fft(x, size, dim, "ortho" if unitary else "backward")


def free_to_read(tensor: Tensor) -> bool:
    """Whether branching on a value costs nothing: no device to wait for, no graph to break."""
    return tensor.is_cpu and not torch.compiler.is_compiling()


def needs_gradient(*inputs: Tensor) -> bool:
    """Whether autograd would record a function of these inputs."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)


@contextlib.contextmanager
def untracked() -> Iterator[None]:
    """`torch.no_grad`, unless that is on: an export with redundant switches does not load again."""
    with torch.no_grad() if torch.is_grad_enabled() else contextlib.nullcontext():
        yield


def fingerprint(module: nn.Module) -> bytes:
    """A digest of the classes, plain attributes and tensors of a module and of its parts."""
    digest = hashlib.sha256()
    for part in module.modules():
        own = vars(part)
        plain = [item for item in own.items() if item[0][0] != "_" and isinstance(item[1], _PLAIN)]
        digest.update(f"{type(part).__qualname__}{plain}".encode())
        for value in (*part._parameters.values(), *part._buffers.values(), *own.values()):
            if value is not None and issubclass(type(value), Tensor):  # quicker than `isinstance`
                digest.update(raw_bytes(value))
    return digest.digest()


def raw_bytes(tensor: Tensor) -> bytes:
    """Its values, of any dtype and on any device."""
    if tensor.dtype in _IN_NUMPY and tensor.layout == torch.strided:
        return tensor.numpy(force=True).tobytes()
    values = tensor.detach().to_dense().cpu().resolve_conj().resolve_neg().contiguous()
    return values.flatten().view(torch.uint8).numpy().tobytes()


def probes(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Fixed patterns of random phases `[count, *shape]`, enough to measure a map's mean slope."""
    count = min(8, math.ceil(256 / math.prod(shape)))
    with _disable_current_modes():  # an exported graph holds the values, and not their generator
        turns = torch.rand(count, *shape, generator=torch.Generator().manual_seed(0), device="cpu")
    return phasor(2 * math.pi * turns.to(like.real))


def on_device(module: Module, device: torch.device) -> Module:
    """The module itself if it is on the device or has to follow parameters, and else a copy."""
    if all(tensor.device == device for tensor in (*module.buffers(), *module.parameters())):
        return module
    return (module if [*module.parameters()] else copy.deepcopy(module)).to(device)


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Make new tensors on the CPU, where files and seeded draws live, under any default device."""
    elsewhere = torch.get_default_device().type != "cpu"
    with torch.device("cpu") if elsewhere else contextlib.nullcontext():
        yield
