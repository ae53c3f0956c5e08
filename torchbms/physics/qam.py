"""Constellations: BPSK, QAM, and a user's own.

QAM is that of 3GPP TS 38.211 and an LLR is `log P(1) / P(0)`, as in Sionna.
"""

import cmath
import math

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._tensors import as_tensor, free_to_read, power

_MOST_BITS, _TOLERANCE = 10, 1e-2

LEAST_LOG_ODDS = -30.0  # smaller probabilities are soon subnormal, which is slow


def modulate(
    bits: Tensor,
    bits_per_symbol: int,
    *,
    dtype: torch.dtype = torch.complex64,
    constellation: Tensor | None = None,
) -> Tensor:
    """Bits `[..., n * bits_per_symbol]` to symbols `[..., n]` of mean power 1.

    They are ±1 or Gray-coded QAM, unless a `constellation` is given as for a `Frame`.
    """
    if constellation is None:
        check_order(bits_per_symbol)
    elif free_to_read(constellation):
        checked_constellation(constellation, bits_per_symbol)
    if bits.ndim == 0 or bits.shape[-1] % bits_per_symbol:
        raise ValueError(
            f"bits of shape {list(bits.shape)} do not fill symbols of {bits_per_symbol} bits"
        )
    if free_to_read(bits) and not ((bits == 0) | (bits == 1)).all():
        raise ValueError("bits must be 0 or 1")
    if constellation is not None:
        shifts = torch.arange(bits_per_symbol - 1, -1, -1, device=bits.device)
        numbers = (bits.long().unflatten(-1, (-1, bits_per_symbol)) << shifts).sum(-1)
        return constellation.to(dtype)[numbers]
    signs, depth = 1 - 2 * bits.to(dtype.to_real()), bits_per_symbol // 2
    if bits_per_symbol == 1:
        return signs.to(dtype)
    signs = signs.unflatten(-1, (-1, depth, 2))
    level = signs[..., -1, :]
    for k in range(1, depth):
        level = signs[..., -1 - k, :] * (2**k - level)
    return torch.complex(*level.unbind(-1)) / math.sqrt(2 * (4**depth - 1) / 3)


def check_order(bits_per_symbol: int) -> int:
    """Return the number if it is that of BPSK or a QAM."""
    if bits_per_symbol not in (1, 2, 4, 6, 8):
        raise ValueError(
            "bits_per_symbol must be 1 (BPSK), 2 (QPSK), 4 (16-QAM), 6 or 8, "
            f"got {bits_per_symbol}; a Frame takes other constellations by their points"
        )
    return int(bits_per_symbol)


def checked_constellation(points: Tensor, bits_per_symbol: int) -> Tensor:
    """A user's points as a complex vector, if they can carry this many bits."""
    count = 2 ** _checks.count("bits_per_symbol", bits_per_symbol, _MOST_BITS)
    points = as_tensor(points)
    if points.shape != (count,):
        raise ValueError(
            f"a constellation for {bits_per_symbol} bits per symbol has shape [{count}], "
            f"got {list(points.shape)}"
        )
    points = points.to(torch.promote_types(points.dtype, torch.complex64))
    _checks.finite("the constellation", points)
    if abs((mean := float(power(points.detach()).mean())) - 1) > _TOLERANCE:
        raise ValueError(
            f"the constellation has a mean power of {mean:.3g}; divide it and the pilots "
            "by the root of that"
        )
    if len(alike := (points == points[:, None]).triu(1).nonzero()):
        raise ValueError(
            "points {} and {} of the constellation are equal".format(*alike[0].tolist())
        )
    return points


def symmetry(points: Tensor) -> int:
    """In how many rotations a constellation looks the same: 2 for BPSK, and 4 for QAM."""

    def repeats(count: int) -> bool:
        turned = points * cmath.exp(2j * math.pi / count)
        return bool((turned[:, None] - points).abs().amin(1).max() < _TOLERANCE)

    # Each point but zero has that many images.
    size = int((points.abs() > _TOLERANCE).sum())
    return next(n for n in range(size, 0, -1) if size % n == 0 and repeats(n))


def all_bits(count: int, device: torch.device) -> Tensor:
    """The bits of each number, `[2 ** count, count]`, the highest first."""
    shifts = torch.arange(count - 1, -1, -1, device=device)
    return torch.arange(2**count, device=device)[:, None] >> shifts & 1


def all_symbols(num_streams: int, bits_per_symbol: int, like: Tensor) -> Tensor:
    """Every vector of symbols, `[combinations, streams]`, in the order of its bits as a number."""
    bits = all_bits(num_streams * bits_per_symbol, like.device)
    return modulate(bits, bits_per_symbol, dtype=like.dtype)


def marginals(log_likelihood: Tensor, dim: int = -1) -> Tensor:
    """The LLR of each bit of the index on one axis, most significant first, on the last axis."""
    values, llrs = log_likelihood.movedim(dim, 0), []
    for bit in range(len(values).bit_length() - 1):
        halves = values.unflatten(0, (2**bit, 2, -1))
        top = halves.detach().amax((0, 2), keepdim=True).clamp(min=torch.finfo(halves.dtype).min)
        odds = (halves - top).clamp(min=LEAST_LOG_ODDS).exp()
        zero, one = odds.sum((0, 2)).log() + top[0, :, 0]
        llrs.append(one - zero)
    return torch.stack(llrs, -1)
