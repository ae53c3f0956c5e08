"""Where a slot's symbols lie in time: their prefixes, and the phase of TS 38.211, 5.4."""

from fractions import Fraction
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torchbms._tensors import phasor


def standard_prefixes(carrier: Any, slot_number: int, fft_size: int) -> list[int]:
    """In samples, for Sionna's `CarrierConfig`. Each half subframe begins with a longer one."""
    count = carrier.num_symbols_per_slot
    first = slot_number % carrier.num_slots_per_subframe * count
    lengths = [share * fft_size for share in _shares(carrier)[first : first + count]]
    if any(length.denominator > 1 for length in lengths):
        raise ValueError(
            f"the standard's cyclic prefixes are no whole samples of an FFT of {fft_size}; that "
            "takes a multiple of 128"
        )
    return [int(length) for length in lengths]


def symbol_phases(carrier: Any, slot_number: int, carrier_hz: float) -> Tensor:
    """The phasors `[S]` of a transmitter whose carrier restarts at each symbol's window."""
    count, shares = carrier.num_symbols_per_slot, _shares(carrier)
    first = slot_number % carrier.num_slots_per_subframe * count
    opens = [end - 1 for end in accumulate(1 + share for share in shares)][first : first + count]
    per_window = Fraction(carrier_hz) / (1000 * int(carrier.subcarrier_spacing))
    turns = torch.tensor([float(per_window * time % 1) for time in opens], dtype=torch.float64)
    return phasor(-2 * torch.pi * turns)


def _shares(carrier: Any) -> list[Fraction]:
    """The prefix of each symbol of a subframe, in windows."""
    slots = carrier.num_slots_per_subframe
    if carrier.cyclic_prefix == "extended":
        return [Fraction(1, 4)] * (12 * slots)
    return [Fraction(144 + 16 * slots * (k % (7 * slots) == 0), 2048) for k in range(14 * slots)]
