"""Small slots, written from the definitions and not with the library's own simulator."""

import math
from typing import NamedTuple

import numpy as np
import torch

import torchbms as tb
from tests.support import randn, rng
from torchbms.receiver import Frame, modulate


class Sent(NamedTuple):
    bits: torch.Tensor
    channel: torch.Tensor
    signs: torch.Tensor


def comb_frame(users=2, symbols=8, tones=24, fft_size=32, bits=4, rows=(1,), dtype=None, **more):
    """Each user has every `users`-th subcarrier of the pilot symbols."""
    pilots = torch.zeros(users, symbols, tones, dtype=dtype or torch.complex64)
    for row in rows:
        for user in range(users):
            values = randn(tones, seed=row).sgn()[user::users]
            pilots[user, row, user::users] = math.sqrt(users) * values.to(pilots)
    data = ~(pilots != 0).any(0)
    return Frame(pilots, data, fft_size=fft_size, bits_per_symbol=bits, **more)


def paths(frame, array, count, seed=0, delay=0.0, doppler=0.0):
    """Three paths per user, within two samples after `delay`; `doppler` is in cycles per slot."""
    shape, random = (count, frame.num_users, 3), rng(seed)
    sines = 1.6 * torch.rand(*shape, array.num_axes, generator=random) - 0.8
    delays = delay + 2 * torch.rand(*shape, 1, 1, generator=random)
    shifts = doppler * (2 * torch.rand(*shape, 1, 1, generator=random) - 1)
    tones = torch.arange(frame.num_subcarriers) - frame.num_subcarriers // 2
    times = torch.arange(frame.num_symbols)[:, None] / frame.num_symbols
    waves = torch.exp(2j * math.pi * (shifts * times - delays * tones / frame.fft_size))
    gains = randn(*shape, seed=seed).sgn().cfloat() * torch.tensor([0.8, 0.5, 0.33])
    steering = array.steering(sines).cfloat() * math.sqrt(array.size)
    return torch.einsum("buml,bul,bulsk->bmusk", steering, gains, waves)


def noiseless(frame, bits, channel, offsets=None):
    """In NumPy, sample by sample of the definition."""
    grid = np.tile(frame.pilots.numpy(force=True), (len(bits), 1, 1, 1))
    grid[:, :, frame.data.numpy()] = modulate(
        bits, frame.bits_per_symbol, dtype=torch.cdouble, constellation=frame.constellation
    )
    size, tones = frame.fft_size, np.arange(frame.num_subcarriers) - frame.num_subcarriers // 2
    by_user = channel.numpy() * grid[:, None]
    symbols = [
        by_user[..., s, :] @ np.exp(2j * np.pi * np.outer(tones, np.arange(-prefix, size)) / size)
        for s, prefix in enumerate(frame.prefixes)
    ]
    signal = np.concatenate(symbols, -1) / math.sqrt(size)
    if offsets is not None:
        times = np.arange(frame.length) - (frame.length - 1) / 2
        signal = signal * np.exp(2j * np.pi * offsets.numpy()[:, None, :, None] * times / size)
    return torch.from_numpy(signal.sum(2))


def send(frame, channel, snr_db, adc=None, offsets=None, seed=0, others=0):
    shape = (len(channel), frame.num_users, frame.num_bits)
    bits = torch.randint(2, shape, generator=rng(seed)).float()
    signal = 10 ** (snr_db / 20) * (noiseless(frame, bits, channel, offsets) + others)
    received = (signal + randn(*signal.shape, seed=seed + 1)).to(frame.pilots.dtype)
    return Sent(bits, channel, (adc or tb.OneBitADC())(received))


def information(llrs, bits):
    """Bits per bit that each block gets through, for a decoder that believes the LLRs."""
    nats = torch.nn.functional.softplus(llrs * (1 - 2 * bits))
    return 1 - nats.mean(-1) / math.log(2)
