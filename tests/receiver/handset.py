"""A 5G transmitter from the text of TS 38.211, with no placement code of the library's.

Sionna gives the coded bits, the QAM and, for CP-OFDM, the DMRS of a PUSCH across the whole carrier.
"""

import numpy as np
import sympy
import torch

from tests.support import rng

T_C, KAPPA = 1 / (480e3 * 4096), 64
PTRS_TONE = {
    1: [[0, 2, 6, 8], [2, 4, 8, 10], [1, 3, 7, 9], [3, 5, 9, 11]],
    2: [[0, 1, 6, 7], [1, 6, 7, 0], [2, 3, 8, 9], [3, 8, 9, 2], [4, 5, 10, 11], [5, 10, 11, 4]],
}


def config_of(user, **changes):
    from sionna.phy.nr import PUSCHConfig

    config, own = PUSCHConfig(), ("transform_precoding", "pi2bpsk", "ptrs")
    config.carrier.subcarrier_spacing = user["carrier"]["subcarrier_spacing"]
    for name, value in (user | changes).items():
        if name not in own:
            for key, inner in value.items() if isinstance(value, dict) else [(name, value)]:
                setattr(getattr(config, name) if isinstance(value, dict) else config, key, inner)
    return config


def ptrs_symbols(config, step):
    """The five steps of 6.4.1.2.2.1."""
    (first, count), found, i, reference = config.symbol_allocation, [], 0, 0
    dmrs = [row - first for row in config.dmrs_symbol_indices]
    while reference + i * step < count:
        low, high = max(reference + (i - 1) * step + 1, reference), reference + i * step
        if hits := [row for row in dmrs if low <= row <= high]:
            i, reference = 1, hits[-1]
        else:
            found.append(first + high)
            i += 1
    return found


def zadoff_chu(length, group):
    assert length >= 36, "shorter ones come from tables"
    size = sympy.prevprime(length)
    root, m = np.floor(size * (group + 1) / 31 + 0.5), np.arange(length) % size
    return np.exp(-1j * np.pi * root * m * (m + 1) / size)


def slot_grid(user, number, random):
    """A transport block, and what is sent on the whole carrier: `[S, K]`."""
    from sionna.phy import mapping, nr

    carrier = user["carrier"] | {"slot_number": number}
    config, is_spread = config_of(user, carrier=carrier), user.get("transform_precoding", False)
    band = slice(12 * config.n_start_bwp, 12 * (config.n_start_bwp + config.n_size_bwp))
    origin = config.carrier.n_start_grid
    wide = config_of(user, carrier=carrier, n_size_bwp=origin + carrier["n_size_grid"])
    grid = wide.dmrs_grid[0].T[:, 12 * origin :][:, band].copy()
    (first, count), free = config.symbol_allocation, ~config.dmrs_mask.T
    free[:first] = free[first + count :] = False
    (port,) = config.dmrs.dmrs_port_set
    if is_spread:
        sequence = zadoff_chu(grid.shape[1] // 2, carrier["n_cell_id"] % 30)
        cover = np.resize([1, (-1) ** port], len(sequence))
        for number, row in enumerate(config.dmrs_symbol_indices):
            sign = -1 if port >= 4 and number % 2 else 1
            grid[row, port // 2 % 2 :: 2] = 2**0.5 * sign * cover * sequence
    if ptrs := user.get("ptrs"):
        blocks, apart = config.n_size_bwp, ptrs["frequency_density"]
        lowest = config.n_rnti % (apart if blocks % apart == 0 else blocks % apart)
        tone = PTRS_TONE[config.dmrs.config_type][port][ptrs["offset"]]
        plain = config_of(user, carrier=carrier, n_size_bwp=wide.n_size_bwp)
        plain.dmrs.dmrs_port_set = [port - port % 2]  # the same comb without a cover
        values = plain.dmrs_grid[0].T[config.dmrs_symbol_indices[0], 12 * origin :][band]
        for k in range(12 * lowest + tone, 12 * blocks, 12 * apart):
            rows = ptrs_symbols(config, ptrs["time_density"])
            grid[rows, k], free[rows, k] = values[k] / config.dmrs.beta, False

    tb, pi2bpsk = config.tb, user.get("pi2bpsk", False)
    order, rate = nr.utils.decode_mcs_index(tb.mcs_index, tb.mcs_table, True, is_spread, pi2bpsk)
    order, rate, total = int(order), float(rate), int(free.sum() * order)
    wanted = int(rate * order * min(156, config.num_res_per_prb) * config.n_size_bwp)
    size = int(nr.utils.calculate_tb_size(order, rate, wanted, total)[0])
    encoder = nr.TBEncoder(
        size, total, rate, order, 1, config.n_rnti, carrier["n_cell_id"], "PUSCH"
    )
    bits = torch.randint(2, (1, 1, size), generator=random).float()
    coded = encoder(bits).flatten()
    if order == 1:
        symbols = 1j ** (np.arange(total) % 2) * (1 - 2 * coded.numpy()) * (1 + 1j) / 2**0.5
    else:
        symbols = mapping.Mapper("qam", order)(coded).numpy()
    if is_spread:
        symbols = np.fft.fft(symbols.reshape(-1, grid.shape[1]), norm="ortho").ravel()
    grid[free] = symbols
    return bits.flatten(), np.pad(
        grid, [(0, 0), (band.start, 12 * carrier["n_size_grid"] - band.stop)]
    )


def waveform(user, count, fft_size, carrier_hz, seed=0):
    """The blocks of so many consecutive slots, their samples, and where each slot starts."""
    carrier, random, blocks, parts, starts = user["carrier"], rng(seed), [], [], []
    slots = carrier["subcarrier_spacing"] // 15
    window = 2048 * KAPPA // slots
    prefixes = [
        144 * KAPPA // slots + 16 * KAPPA * (k in (0, 7 * slots)) for k in range(14 * slots)
    ]
    for slot in range(count):
        number = (carrier["slot_number"] + slot) % (10 * slots)
        bits, grid = slot_grid(user, number, random)
        blocks.append(bits)
        starts.append(sum(map(len, parts)))
        for symbol, row in enumerate(grid, 14 * (number % slots)):
            opens = (sum(prefixes[: symbol + 1]) + symbol * window) * T_C
            times = np.arange(-prefixes[symbol] * fft_size // window, fft_size) / fft_size
            tones = np.exp(2j * np.pi * np.outer(times, np.arange(len(row)) - len(row) // 2))
            parts.append(tones @ row / fft_size**0.5 * np.exp(-2j * np.pi * carrier_hz * opens))
    return torch.stack(blocks), np.concatenate(parts), starts


def recorded(waves, antennas, snr_db, lead=0, tail=0, seed=0):
    """Unquantised `[M, T]`, over three paths per user."""
    random, waves = np.random.default_rng(seed), np.pad(waves, [(0, 0), (lead, tail)])
    shape = (antennas, waves.shape[1])
    total = random.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5
    for wave in 10 ** (snr_db / 20) * waves:
        for delay, gain in enumerate((0.8, 0.5, 0.33)):
            turns = random.uniform() + random.uniform(-0.45, 0.45) * np.arange(antennas)
            total += gain * np.outer(np.exp(2j * np.pi * turns), np.roll(wave, delay))
    return torch.tensor(total, dtype=torch.complex64)
