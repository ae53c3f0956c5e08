"""A user's DMRS and PT-RS, and the elements that are left for data: TS 38.211, 6.4.1."""

import functools

import numpy as np

from torchbms.receiver.nr.low_papr import GROUPS, low_papr_sequence
from torchbms.receiver.nr.pusch_settings import UserSettings

# Table 6.4.1.2.2.1-1: the PT-RS's subcarrier, by the type of the DMRS, its port and the offset.
_PTRS_TONES = {
    1: ((0, 2, 6, 8), (2, 4, 8, 10), (1, 3, 7, 9), (3, 5, 9, 11)),
    2: ((0, 1, 6, 7), (1, 6, 7, 0), (2, 3, 8, 9), (3, 8, 9, 2), (4, 5, 10, 11), (5, 10, 11, 4)),
}


def data_mask(user: UserSettings) -> np.ndarray:
    """Bool `[S, K]`, over the whole slot and the user's own subcarriers."""
    (first, count), mask = user.config.symbol_allocation, ~user.config.dmrs_mask.T
    mask[:first] = mask[first + count :] = False
    mask[np.ix_(*_ptrs_places(user))] = False
    return mask


def pilot_grid(user: UserSettings, slot_number: int, first_block: int) -> np.ndarray:
    """Complex `[layers, S, K]`, for a user that begins so many blocks above the DMRS's origin."""
    config, dmrs = user.config, user.config.dmrs
    shape = (config.num_layers, config.carrier.num_symbols_per_slot, config.num_subcarriers)
    grid, rows = np.zeros(shape, complex), config.dmrs_symbol_indices
    per_block = 6 if dmrs.config_type == 1 else 4
    m = np.arange(per_block * config.num_resource_blocks)
    tones = 2 * m if dmrs.config_type == 1 else 6 * (m // 2) + m % 2
    sequences = [_sequence(user, slot_number, row, per_block * first_block, len(m)) for row in rows]
    for layer, own in enumerate(grid):
        for number, (row, sequence) in enumerate(zip(rows, sequences, strict=True)):
            signs = dmrs.w_f[m % 2, layer] * dmrs.w_t[number % dmrs.length, layer]
            own[row, tones + dmrs.deltas[layer]] = dmrs.beta * signs * sequence
    symbols, places = _ptrs_places(user)
    grid[0][np.ix_(symbols, places)] = sequences[0][np.searchsorted(tones + dmrs.deltas[0], places)]
    return grid


def _sequence(user: UserSettings, slot_number: int, row: int, skip: int, count: int) -> np.ndarray:
    carrier, dmrs = user.config.carrier, user.config.dmrs
    identity = carrier.n_cell_id if dmrs.n_id is None else dmrs.n_id[dmrs.n_scid]
    if user.transform_precoding:  # it starts with the user's own first block
        return low_papr_sequence(count, identity % GROUPS)
    symbol = carrier.num_symbols_per_slot * slot_number + row
    start = (2**17 * (symbol + 1) * (2 * identity + 1) + 2 * identity + dmrs.n_scid) % 2**31
    # Users of one cell then share a sequence, which is slow to make.
    signs = 1 - 2 * _gold(start, 2 ** (2 * (skip + count)).bit_length())[2 * skip :][: 2 * count]
    return (signs[0::2] + 1j * signs[1::2]) / 2**0.5


@functools.lru_cache(maxsize=256)
def _gold(start: int, length: int) -> np.ndarray:
    from sionna.phy.nr.utils import generate_prng_seq

    return generate_prng_seq(length, start).astype(np.int8)


def _ptrs_places(user: UserSettings) -> tuple[list[int], list[int]]:
    """Its symbols and its subcarriers. The count of symbols starts anew at each DMRS."""
    if user.ptrs is None:
        return [], []
    config, (every, apart, offset) = user.config, user.ptrs
    (first, count), symbols, due = config.symbol_allocation, [], 0
    for row in range(first, first + count):
        if row in config.dmrs_symbol_indices:
            due = row + every
        elif row >= due:
            symbols.append(row)
            due = row + every
    blocks = config.num_resource_blocks
    lowest = config.n_rnti % (blocks % apart or apart)
    tone = _PTRS_TONES[config.dmrs.config_type][user.ports[0]][offset]
    return symbols, [12 * block + tone for block in range(lowest, blocks, apart)]
