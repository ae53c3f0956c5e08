"""Argument checks and size limits, worded the same way everywhere."""

import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from torchbms._memory import free_bytes
from torchbms._tensors import free_to_read

MAX_ANTENNAS = 4096
MAX_PILOT_LENGTH = 8192
MAX_TAPS = 256
MAX_SAMPLES = 2**22  # M T of one capture
MAX_GRID_SIDE = 8192
MAX_GRID_CELLS = 2**24
MAX_PATHS = 128
MAX_SNR_DB = 100.0
MAX_ARRAY_BYTES = 2**33  # one array that is read, simulated or written by the command line
_TRIFLE_BYTES = 2**27


def count(name: str, value: Any, limit: int | None = None, least: int = 1) -> int:
    """Return `value` if it is a whole number from `least` to `limit`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    number = int(value)
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}")
    if limit is not None and number > limit:
        raise ValueError(f"{name} is {number}, above the limit of {limit}")
    return number


def positive(name: str, value: Any, below: float = math.inf) -> float:
    """Return `value` if it lies strictly between 0 and `below`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not 0 < float(value) < below:
        bounds = "positive and finite" if below == math.inf else f"between 0 and {below:g}"
        raise ValueError(f"{name} must be {bounds}, got {value}")
    return float(value)


def share(name: str, value: Any) -> float:
    """Return `value` if it is from 0 to 1."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be from 0 to 1, got {value}")
    return float(value)


def matrix_shape(name: str, value: Any) -> tuple[int, int]:
    """Return `value` if it is a pair of sizes."""
    if not isinstance(value, Sequence) or len(value) != 2:
        raise TypeError(f"{name} must be a pair (rows, columns), got {value!r}")
    return count(name, value[0]), count(name, value[1])


def symbol_length(value: Any, length: int, num_taps: int) -> int:
    """Return the samples in one symbol, if they hold the taps and fill the pilots."""
    size = length if value is None else count("symbol_length", value)
    if length % size:
        raise ValueError(f"{length} pilots are no whole number of symbols of length {size}")
    if num_taps > size:
        span = "pilots" if value is None else "samples of a symbol"
        raise ValueError(f"num_taps is {num_taps}, more than the {size} {span}")
    return size


def complex_matrices(name: str, value: Any, rows: int | None, columns: int | None) -> None:
    """Require a complex tensor `[..., rows, columns]`; `None` allows any size."""
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, got {type(value).__name__}; use torch.as_tensor"
        )
    if not value.is_complex():
        raise TypeError(
            f"{name} must be complex, got {value.dtype}; "
            "torch.view_as_complex joins a trailing I/Q axis"
        )
    wanted = (rows, columns)
    if value.ndim < 2 or any(
        want not in (None, got) for want, got in zip(wanted, value.shape[-2:], strict=True)
    ):
        sizes = ", ".join("any" if want is None else str(want) for want in wanted)
        raise ValueError(f"{name} must have shape [..., {sizes}], got {list(value.shape)}")


def finite(name: str, value: Tensor) -> None:
    """Require that no entry is NaN or infinite."""
    if not value.is_meta and not torch.isfinite(value).all():
        raise ValueError(f"{name} holds NaN or infinite values")


def options(function: Callable[..., Any], names: Iterable[str], label: str = "") -> None:
    """Require that a constructor takes these keywords."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return
    known = [name for name in list(parameters)[1:] if name != "adc"]
    for name in names:
        if name not in known:
            owner, takes = label or function.__name__, ", ".join(known) or "none"
            raise ValueError(f"{owner} has no option '{name}'; it takes {takes}")


def device(place: torch.device) -> torch.device:
    """Return the device, unless it is one that is known not to work."""
    if place.type == "mps":
        raise ValueError(
            "Apple's MPS lacks float64 and the complex linear algebra of torchbms; use the CPU"
        )
    return place


def same_device(signs: Tensor, own: Tensor, owner: str) -> None:
    """Require that samples are where the tensors of the module that takes them are."""
    if device(signs.device) != own.device:
        raise ValueError(
            f"signs are on {signs.device} but {owner} is on {own.device}; move one with .to(device)"
        )


def fits_in_memory(name: str, shape: tuple[int, ...], item_bytes: int) -> None:
    """Refuse an array past the size limit before it is allocated."""
    size = math.prod(shape) * item_bytes
    if size > MAX_ARRAY_BYTES:
        raise ValueError(
            f"{name} of shape {list(shape)} needs {size / 2**30:,.0f} GiB, above the limit of "
            f"{MAX_ARRAY_BYTES // 2**30} GiB; split it into several files"
        )
    enough_memory(f"{name} of shape {list(shape)}", size, "split it into several files")


def enough_memory(name: str, size: int, advice: str) -> None:
    """Refuse work of `size` bytes that this process has no room for."""
    if size > _TRIFLE_BYTES and size > (free := free_bytes()):
        raise ValueError(
            f"{name} needs {size / 2**30:,.1f} GiB of memory, "
            f"and {free / 2**30:,.1f} are free; {advice}"
        )


def amplitude(snr_db: float | Tensor, like: Tensor, name: str = "snr_db") -> Tensor:
    """Return √ρ for each matrix in `like` `[..., rows, columns]`, with shape `[...]`."""
    batch, dtype = like.shape[:-2], like.dtype.to_real()
    if isinstance(snr_db, Tensor) and not snr_db.is_complex():
        level = snr_db.to(like.device, dtype)
        in_range = not free_to_read(snr_db) or bool((snr_db.abs() <= MAX_SNR_DB).all())
    elif isinstance(snr_db, Real):
        level = torch.full((), float(snr_db), dtype=dtype, device=like.device)
        in_range = abs(float(snr_db)) <= MAX_SNR_DB
    else:
        raise TypeError(f"{name} must be a real number or tensor, got {type(snr_db).__name__}")
    if not in_range:
        raise ValueError(
            f"{name} must be finite and within ±{MAX_SNR_DB:g} dB, and not a linear ratio; "
            "a channel with path loss needs normalizing, not a higher SNR"
        )
    trailing = zip(reversed(level.shape), reversed(batch), strict=False)
    if level.ndim > len(batch) or any(got not in (1, want) for got, want in trailing):
        raise ValueError(
            f"{name} of shape {list(level.shape)} does not match the batch shape {list(batch)}"
        )
    return (10 ** (level / 20)).expand(batch)


def per_sample(name: str, values: Tensor, batch: torch.Size, own_axes: int) -> Tensor:
    """Values that broadcast against a batch shape, with one leading axis in its place."""
    own = values.shape[values.ndim - own_axes :]
    try:
        return values.expand((*batch, *own)).reshape(batch.numel(), *own)
    except RuntimeError:
        raise ValueError(
            f"{name} of shape {list(values.shape)} does not match the batch shape {list(batch)}"
        ) from None


def takes(function: Callable[..., Any], name: str) -> bool:
    """Whether it may be called with this keyword."""
    parameters = inspect.signature(function).parameters
    return name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def snr_range(snr_db: Sequence[float]) -> tuple[float, float]:
    """Its two ends."""
    if len(snr_db) != 2 or not -MAX_SNR_DB <= min(snr_db) <= max(snr_db) <= MAX_SNR_DB:
        raise ValueError(f"snr_db must be a range within ±{MAX_SNR_DB:g} dB, got {snr_db}")
    return snr_db[0], snr_db[1]
