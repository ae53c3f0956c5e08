"""Turn arrays as people save them into batches of complex matrices."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchbms.files.containers import Variable
from torchbms.physics.adc import ADC, LEVEL_TOLERANCE, OneBitADC
from torchbms.physics.few_bit import FewBitADC

BatchAxis = Literal["first", "last"]
Layouts = dict[BatchAxis, tuple[int, ...]]


def complex_values(variable: Variable, allow_real: bool = True) -> np.ndarray:
    """Load a matrix or a stack of them; a real array may have a trailing I/Q axis."""
    values = variable.load()
    if values.dtype.kind == "c":
        return values
    dtype = np.complex128 if values.dtype == np.float64 else np.complex64
    if values.ndim > 2 and values.shape[-1] == 2:
        joined = np.empty(values.shape[:-1], dtype)
        joined.real, joined.imag = values[..., 0], values[..., 1]
        return joined
    if not allow_real:
        raise variable.error(
            f"of shape {list(values.shape)} is real and has no trailing I/Q axis of size 2"
        )
    return values.astype(dtype)


def layouts(variable: Variable, shape: tuple[int, ...]) -> Layouts:
    """The `(K, rows, columns)` that each position of the batch axis would give."""
    if len(shape) == 2:
        return {"first": (1, *shape), "last": (1, *shape)}
    if len(shape) != 3:
        raise variable.error(
            f"has shape {list(variable.shape)}, not a matrix or a stack of matrices"
        )
    return {"first": shape, "last": (shape[2], *shape[:2])}


def batch_first(values: np.ndarray, axis: BatchAxis, dtype: type = np.complex64) -> Tensor:
    """A contiguous `[K, rows, columns]` tensor."""
    if values.ndim == 2:
        values = values[None]
    elif axis == "last":
        values = np.moveaxis(values, -1, 0)
    return torch.from_numpy(np.require(values, dtype, ["C", "W"]))


def ambiguous(variable: Variable, options: Layouts, what: str) -> Exception:
    """The error for two readings that both fit."""
    first, last = (f"{k} {what} of {rows}x{columns}" for k, rows, columns in options.values())
    return variable.error(
        f"of shape {list(variable.shape)} is ambiguous: it may be {first} (--batch-axis first) "
        f"or {last} (--batch-axis last)"
    )


def one_bit_coding(samples: Tensor) -> str | None:
    """ "signs" for ±c, "bits" for 0 and 1, and `None` for anything else."""
    parts = torch.view_as_real(samples).flatten().split(2**20)
    scale = float(parts[0][0].abs())
    if scale > 0 and all(((p.abs() - scale).abs() <= LEVEL_TOLERANCE * scale).all() for p in parts):
        return "signs"
    if all(((p == 0) | (p == 1)).all() for p in parts) and all(
        any(p[offset::2].any() for p in parts) for offset in (0, 1)
    ):
        return "bits"
    return None


def decode_samples(variable: Variable, samples: Tensor, adc: ADC) -> Tensor:
    """Map signs of any scale, bits or integer codes to the ADC's own levels, in place."""
    parts = torch.view_as_real(samples)
    if isinstance(adc, OneBitADC):
        if one_bit_coding(samples) is None:
            shown = ", ".join(f"{value:.3g}" for value in parts.flatten()[: 2**20].unique()[:4])
            raise variable.error(
                f"is not one-bit: its I and Q parts are not all ±c or all 0/1 "
                f"(values: {shown}, ...); "
                "choose another with --signs-key, or give --bits"
            )
        parts.gt_(0).mul_(2).sub_(1)
    elif isinstance(adc, FewBitADC):
        try:
            adc.check(samples)
        except ValueError as error:
            codes = parts + (len(adc.levels) // 2 if parts.min() < 0 else 0)
            if not torch.equal(codes, codes.round().clamp(0, len(adc.levels) - 1)):
                raise variable.error(f"holds neither levels nor integer codes: {error}") from None
            parts.copy_(parts.new_tensor(adc.levels)[codes.long()])
    return samples
