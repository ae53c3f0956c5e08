"""QAM constellations.

They are those of 3GPP TS 38.211 and an LLR is `log P(1) / P(0)`, as in Sionna.
"""

import math

import torch
from torch import Tensor

from torchbms._tensors import free_to_read


def modulate(bits: Tensor, bits_per_symbol: int, *, dtype: torch.dtype = torch.complex64) -> Tensor:
    """Bits `[..., n * bits_per_symbol]` to Gray-coded QAM symbols `[..., n]` of mean power 1."""
    check_order(bits_per_symbol)
    if bits.ndim == 0 or bits.shape[-1] % bits_per_symbol:
        raise ValueError(
            f"bits of shape {list(bits.shape)} do not fill symbols of {bits_per_symbol} bits"
        )
    if free_to_read(bits) and not ((bits == 0) | (bits == 1)).all():
        raise ValueError("bits must be 0 or 1")
    depth = bits_per_symbol // 2
    signs = (1 - 2 * bits.to(dtype.to_real())).unflatten(-1, (-1, depth, 2))
    level = signs[..., -1, :]
    for k in range(1, depth):
        level = signs[..., -1 - k, :] * (2**k - level)
    return torch.complex(*level.unbind(-1)) / math.sqrt(2 * (4**depth - 1) / 3)


def check_order(bits_per_symbol: int) -> int:
    """Return the number if it is that of a constellation."""
    if bits_per_symbol not in (2, 4, 6, 8):
        raise ValueError(
            f"bits_per_symbol must be 2 (QPSK), 4 (16-QAM), 6 or 8, got {bits_per_symbol}"
        )
    return int(bits_per_symbol)


def all_symbols(num_streams: int, bits_per_symbol: int, like: Tensor) -> Tensor:
    """Every vector of symbols, `[combinations, streams]`, in the order of its bits as a number."""
    total = num_streams * bits_per_symbol
    shifts = torch.arange(total - 1, -1, -1, device=like.device)
    bits = torch.arange(2**total, device=like.device)[:, None] >> shifts & 1
    return modulate(bits, bits_per_symbol, dtype=like.dtype)


def marginals(log_likelihood: Tensor) -> Tensor:
    """The LLR of each bit of the index on the last axis, most significant first."""
    llrs = []
    for bit in range(log_likelihood.shape[-1].bit_length() - 1):
        zero, one = log_likelihood.unflatten(-1, (2**bit, 2, -1)).logsumexp((-3, -1)).unbind(-1)
        llrs.append(one - zero)
    return torch.stack(llrs, -1)
