"""The checks of a `Frame`'s arguments."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchbms import _checks

MAX_USERS = 64


def checked_grid(pilots: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
    """Complex pilots, and a mask of bools on their device."""
    if pilots.ndim != 3:
        raise ValueError(
            f"pilots must have shape [users, symbols, subcarriers], got {list(pilots.shape)}"
        )
    if isinstance(pilots, nn.Parameter) and not pilots.is_complex():
        raise TypeError(f"pilots given as a parameter must be complex, got {pilots.dtype}")
    if pilots.is_meta:
        raise ValueError("a Frame reads where its pilots are; build it first, then move it")
    _checks.count("the number of users", len(pilots), MAX_USERS)
    _checks.finite("pilots", pilots)
    if data.shape not in (pilots.shape[1:], pilots.shape):
        raise ValueError(
            f"data must have the shape {list(pilots.shape[1:])} of each user's pilots, or that "
            f"of them all; got {list(data.shape)}"
        )
    if not ((data == 0) | (data == 1)).all():
        raise ValueError("data must be a mask that is true where data is sent, not the symbols")
    data = data.to(_checks.device(pilots.device)) != 0
    if not data.any():
        raise ValueError("the frame holds no data: its mask is false everywhere")
    if data.ndim == 3 and not (sends := data.flatten(1).any(1)).all():
        raise ValueError(f"user {int(sends.int().argmin())} has no data; leave it out of the frame")
    if (shared := (data & (pilots != 0)).any(0)).any():
        symbol, subcarrier = shared.nonzero()[0].tolist()
        raise ValueError(
            f"symbol {symbol}, subcarrier {subcarrier} holds both a pilot and data; "
            "superimposed pilots are not supported"
        )
    return pilots.to(torch.promote_types(pilots.dtype, torch.complex64)), data


def pilot_fault(pilots: Tensor) -> str:
    """Why they cannot tell the users' channels apart; empty if they can."""
    rows = pilots.flatten(1).to(torch.complex128)
    overlap = (rows @ rows.mH).abs()
    energies = overlap.diagonal()
    if not energies.all():
        return f"user {int(energies.argmin())} has no pilots"
    alike = (overlap.square() > 0.999 * energies * energies[:, None]).triu(1).nonzero()
    return "users {} and {} have the same pilots".format(*alike[0].tolist()) if len(alike) else ""


def checked_prefixes(
    given: int | Sequence[int], num_symbols: int, fft_size: int
) -> tuple[int, ...]:
    """One length per symbol."""
    lengths = given.tolist() if hasattr(given, "tolist") else given
    lengths = lengths if isinstance(lengths, Sequence) else [lengths] * num_symbols
    if len(lengths) != num_symbols:
        raise ValueError(
            f"cyclic_prefix needs one length, or one for each of the {num_symbols} symbols; "
            f"got {len(lengths)}"
        )
    return tuple(_checks.count("cyclic_prefix", n, fft_size, least=0) for n in lengths)


def per_user(name: str, given: Any, num_users: int) -> list[Any]:
    """One value for all users, or a sequence of one for each."""
    given = given.tolist() if hasattr(given, "tolist") and name != "constellation" else given
    if not isinstance(given, Sequence):
        return [given] * num_users
    if len(given) != num_users:
        raise ValueError(f"{name} needs one value, or one for each of the {num_users} users")
    return list(given)
