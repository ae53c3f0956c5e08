"""What a scheduler gives each user of a simulated uplink."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbms import _checks
from torchbms.physics.qam import check_order, modulate
from torchbms.physics.simulation import seeded

SYMBOLS, MOST_PORTS, MOST_LEVEL_DB = 14, 8, 100
_FIRST_PILOT, _LEAST_SYMBOLS = 2, 5


@dataclass(frozen=True, kw_only=True)
class Grant:
    """One user of an `Uplink`. What it leaves open is as for the uplink.

    Args:
        first_block: Its lowest resource block in the carrier.
        num_blocks: By default all from there up.
        first_symbol: Its pilots lie in the third symbol if this is 0, and else in this one.
        num_symbols: 5 or more; by default all from there on.
        mcs: Its own, in coded slots.
        bits_per_symbol: Likewise, in slots without a code.
        transform_precoding: Whether it sends DFT-s-OFDM.
        pi2bpsk: With that, its MCS 0 and 1 are π/2-BPSK.
        level_db: Added to its level on each of its subcarriers.
    """

    first_block: int = 0
    num_blocks: int | None = None
    first_symbol: int = 0
    num_symbols: int | None = None
    mcs: int | None = None
    bits_per_symbol: int | None = None
    transform_precoding: bool | None = None
    pi2bpsk: bool = False
    level_db: float = 0.0

    def __post_init__(self) -> None:
        _checks.count("first_block", self.first_block, least=0)
        _checks.count("first_symbol", self.first_symbol, SYMBOLS - _LEAST_SYMBOLS, least=0)
        if self.num_blocks is not None:
            _checks.count("num_blocks", self.num_blocks)
        if self.num_symbols is not None:
            _checks.count(
                "num_symbols", self.num_symbols, SYMBOLS - self.first_symbol, _LEAST_SYMBOLS
            )
        if self.bits_per_symbol is not None:
            check_order(self.bits_per_symbol)
        if not abs(self.level_db) <= MOST_LEVEL_DB:
            raise ValueError(f"level_db must be within ±{MOST_LEVEL_DB}, got {self.level_db}")

    def blocks(self, carrier_blocks: int) -> range:
        """Those that it has."""
        stop = carrier_blocks if self.num_blocks is None else self.first_block + self.num_blocks
        if not self.first_block < stop <= carrier_blocks:
            raise ValueError(f"{self} does not fit into {carrier_blocks} resource blocks")
        return range(self.first_block, stop)

    def symbols(self) -> range:
        """Likewise."""
        return range(
            self.first_symbol, self.first_symbol + (self.num_symbols or SYMBOLS - self.first_symbol)
        )


def dmrs_ports(grants: Sequence[Grant], carrier_blocks: int) -> list[int]:
    """For each user, the lowest that no earlier user on any of its blocks has."""
    bands, ports = [{*grant.blocks(carrier_blocks)} for grant in grants], list[int]()
    for band in bands:
        taken = {port for port, other in zip(ports, bands, strict=False) if band & other}
        if len(taken) == MOST_PORTS:
            raise ValueError(f"more than {MOST_PORTS} users overlap, and the DMRS has no port left")
        ports.append(min({*range(MOST_PORTS)} - taken))
    return ports


def pusch_placement(grant: Grant, carrier_blocks: int) -> dict[str, Any]:
    """The settings of a PUSCH that are not those of the whole slot."""
    blocks, symbols, settings = grant.blocks(carrier_blocks), grant.symbols(), dict[str, Any]()
    if len(blocks) < carrier_blocks:
        settings |= {"n_start_bwp": blocks.start, "n_size_bwp": len(blocks)}
    if len(symbols) < SYMBOLS:
        settings["symbol_allocation"] = [symbols.start, len(symbols)]
        settings["mapping_type"] = "B" if symbols.start else "A"
    return settings | ({"pi2bpsk": True} if grant.pi2bpsk else {})


def comb_grid(grants: Sequence[Grant], carrier_blocks: int) -> tuple[Tensor, Tensor]:
    """Pilots and data `[U, S, K]` for slots without a code.

    The pilots are as DMRS of type 1: two combs, each shared through signs over frequency and time.
    """
    ports, subcarriers = dmrs_ports(grants, carrier_blocks), 12 * carrier_blocks
    count = 1 + max(ports) // 4
    bits = torch.randint(2, (count, subcarriers), generator=seeded(0, "pilots"))
    sequence = math.sqrt(2) * modulate(bits, 2)
    pilots = sequence.new_zeros(len(grants), SYMBOLS, subcarriers)
    data = torch.zeros(pilots.shape, dtype=torch.bool)
    places, times = torch.arange(subcarriers // 2), torch.arange(count)[:, None]
    for grant, port, own, mask in zip(grants, ports, pilots, data, strict=True):
        blocks, symbols = grant.blocks(carrier_blocks), grant.symbols()
        mask[symbols.start : symbols.stop, 12 * blocks.start : 12 * blocks.stop] = True
        rows = slice(first := symbols.start or _FIRST_PILOT, first + count)
        signs = 1 - 2 * ((places * (port % 2) + times * (port // 4)) % 2)
        own[rows, port // 2 % 2 :: 2] = sequence * signs
        own *= mask
        mask[rows] = False
    return pilots, data
