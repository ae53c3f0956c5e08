"""Pilot matrices S, complex `[N, T]`, and the modules that hold them."""

import math
import warnings

import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms._tensors import as_real, as_tensor, dft, phasor, power
from torchbms.physics.holding import KeepsComplex, joined


def zadoff_chu_pilots(
    num_tx: int, length: int, *, num_taps: int = 1, dtype: torch.dtype = torch.complex64
) -> Tensor:
    """Circular shifts of the root-1 Zadoff-Chu sequence, a chirp: complex `[num_tx, length]`.

    Row n is `exp(-jπ k (k + length % 2) / length)` at `k = t - n num_taps`. The rows and their
    delays are orthogonal if `length >= num_tx * num_taps`. Otherwise they repeat and directions
    alias: use `random_pilots`.
    """
    antenna, slot = _indices(num_tx, length, dtype)
    k = (slot - antenna * _checks.count("num_taps", num_taps)) % length
    return _unit_modulus(k * (k + length % 2), 2 * length, dtype)


def ofdm_pilots(
    num_tx: int,
    length: int,
    *,
    num_taps: int = 1,
    symbol_length: int | None = None,
    guard: int = 0,
    dtype: torch.dtype = torch.complex64,
) -> Tensor:
    """OFDM symbols without their cyclic prefixes, of unit mean power: complex `[num_tx, length]`.

    Every antenna sends a chirp across the subcarriers. Cyclic shifts of `num_taps` set apart as
    many antennas as fit in a symbol, and a DFT code over the symbols sets apart the rest.

    Args:
        num_tx: N.
        length: T, a whole number of symbols.
        num_taps: D.
        symbol_length: The number of subcarriers; by default there is one symbol.
        guard: Empty subcarriers at each edge of the band.
        dtype: Complex, in single or double precision.
    """
    antenna, slot = _indices(num_tx, length, dtype)
    size = _checks.symbol_length(symbol_length, length, _checks.count("num_taps", num_taps))
    _checks.count("guard", guard, (size - 1) // 2, least=0)
    per_symbol, num_symbols = size // num_taps, length // size
    if num_tx > per_symbol * num_symbols:
        raise ValueError(
            f"{num_tx} antennas with {num_taps} taps need at least "
            f"{math.ceil(num_tx / per_symbol) * size} samples in symbols of {size}, got {length}"
        )
    tone, symbol = slot % size, slot // size
    used = ((tone + size // 2) % size - guard).remainder(size) < size - 2 * guard
    shift = antenna % per_symbol * num_taps
    spectrum = (
        _unit_modulus(tone * (tone + size % 2 + 2 * shift), 2 * size, torch.complex128)
        * _unit_modulus(antenna // per_symbol * symbol, num_symbols, torch.complex128)
        * (used.double() / math.sqrt(size - 2 * guard))
    )
    return dft(spectrum.view(num_tx, -1, size), inverse=True).flatten(1).to(dtype)


def dft_pilots(num_tx: int, length: int, *, dtype: torch.dtype = torch.complex64) -> Tensor:
    """The top left corner of a DFT matrix of size `max(num_tx, length)`, `[num_tx, length]`.

    Each slot is one beam, so with `length < num_tx` some directions are never lit.
    """
    antenna, slot = _indices(num_tx, length, dtype)
    return _unit_modulus(antenna * slot, max(num_tx, length), dtype)


def random_pilots(
    num_tx: int,
    length: int,
    *,
    generator: torch.Generator | None = None,
    dtype: torch.dtype = torch.complex64,
) -> Tensor:
    """Unit-modulus pilots with independent uniform phases, complex `[num_tx, length]`."""
    _indices(num_tx, length, dtype)
    device = None if generator is None else generator.device
    turns = torch.rand(num_tx, length, generator=generator, dtype=torch.float64, device=device)
    return phasor(2 * math.pi * turns).to(dtype)


PILOT_KINDS = ("zadoff-chu", "dft", "random", "ofdm")


def named_pilots(
    kind: str, num_tx: int, length: int, *, num_taps: int, symbol_length: int | None, guard: int
) -> Tensor:
    """Pilots of a kind that needs no seed."""
    if kind == "ofdm":
        return ofdm_pilots(
            num_tx, length, num_taps=num_taps, symbol_length=symbol_length, guard=guard
        )
    if guard:
        raise ValueError(f"guard subcarriers need 'ofdm' pilots, not {kind!r}")
    if kind == "zadoff-chu":
        if length < num_tx * num_taps:
            warnings.warn(
                f"the default pilots repeat after {length} of {num_tx * num_taps} antennas"
                + " and taps" * (num_taps > 1)
                + ", so no estimator can tell some directions apart; use more, or random ones",
                stacklevel=2,
            )
        return zadoff_chu_pilots(num_tx, length, num_taps=num_taps)
    return dft_pilots(num_tx, length)


class FixedPilots(KeepsComplex):
    """Holds the pilots as the caller gave them: a constant, a parameter or part of a graph."""

    values: Tensor

    def __init__(self, pilots: Tensor) -> None:
        super().__init__()
        self.hold("values", pilots, _checked(pilots), "pilots")

    def forward(self) -> Tensor:
        return joined(self.values)


class LearnablePilots(nn.Module):
    """Trainable pilots under the paper's power constraint: each column has norm `sqrt(N)`.

    Pass it to `MIMOOperator` in place of a tensor. Calling it returns the pilots, `[N, T]`.

    Args:
        initial: Starting pilots, complex `[N, T]`.
    """

    def __init__(self, initial: Tensor) -> None:
        super().__init__()
        initial = _checked(initial).detach()
        if not initial.is_meta and not power(initial).sum(0).all():
            raise ValueError("learnable pilots cannot start with an all-zero column")
        self.values = nn.Parameter(as_real(initial).contiguous().clone())

    def forward(self) -> Tensor:
        pilots = joined(self.values)
        return pilots * power(pilots).mean(0).rsqrt()


def _checked(pilots: Tensor) -> Tensor:
    pilots = as_tensor(pilots)
    if pilots.ndim != 2:
        raise ValueError(f"pilots must have shape [N, T], got {list(pilots.shape)}")
    _indices(pilots.shape[0], pilots.shape[1], torch.complex64)
    pilots = pilots.to(torch.promote_types(pilots.dtype, torch.complex64))
    _checks.finite("pilots", pilots)
    if not pilots.is_meta and not pilots.any():
        raise ValueError("pilots are all zero")
    return pilots


def _indices(num_tx: int, length: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    if dtype not in (torch.complex64, torch.complex128):
        raise TypeError(f"dtype must be torch.complex64 or torch.complex128, got {dtype}")
    num_tx = _checks.count("num_tx", num_tx, _checks.MAX_ANTENNAS)
    length = _checks.count("the pilot length", length, _checks.MAX_PILOT_LENGTH)
    return torch.arange(num_tx)[:, None], torch.arange(length)


def _unit_modulus(numerator: Tensor, period: int, dtype: torch.dtype) -> Tensor:
    """exp(-2πj numerator / period), reduced in integers so that long sequences stay exact."""
    return phasor((numerator % period).double() * (-2 * math.pi / period)).to(dtype)
