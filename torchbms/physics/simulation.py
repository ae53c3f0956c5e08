"""Observe channels through the pilots, the noise and the ADC."""

import hashlib
import importlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._precision import full_precision
from torchbms._tensors import dft, energy, free_to_read
from torchbms.physics.adc import ADC, OneBitADC
from torchbms.physics.expectation import digitized
from torchbms.physics.measurement import Measurement
from torchbms.physics.operator import MIMOOperator

#: The paper's L, and so the mean |H|² of our scale.
USUAL_PATHS, USUAL_ENERGY = 4, 4.0
_OWN_NOISE = 0.01  # of an ADC behind a filter, over the noise that comes through


def observe(
    operator: MIMOOperator | Measurement,
    channel: Tensor,
    snr_db: float | Tensor,
    *,
    adc: ADC | None = None,
    generator: torch.Generator | None = None,
    noise: Tensor | None = None,
) -> Tensor:
    """`Q(sqrt(rho) H S + N)`: channels `[..., M, N]` to samples `[..., M, T]`.

    Args:
        operator: Gives the pilots S and the precision. A `Measurement` stands for all of H S.
        channel: H, complex `[..., M, N]`; with taps `[..., M, N D]` or `[..., M, N, D]`.
        snr_db: `10 log10(rho)`, a number or `[...]`.
        adc: Q; one bit by default.
        generator: Source of the CN(0, 1) noise N.
        noise: N itself, to observe the same noise twice.
    """
    return receive(noiseless(operator, channel), snr_db, adc or OneBitADC(), generator, noise)


def noiseless(operator: MIMOOperator | Measurement, channel: Tensor) -> Tensor:
    """`H S`, for the channels that `observe` takes."""
    _checks.complex_matrices("channel", channel, None, None)
    measurement = operator
    if isinstance(operator, MIMOOperator):
        measurement, taps = operator.measurement(), (operator.num_tx, operator.num_taps)
        if operator.num_taps > 1 and channel.shape[-3:] == (operator.num_rx, *taps):
            channel = channel.flatten(-2)
    _checks.complex_matrices("channel", channel, *operator.channel_shape)
    _checks.device(operator.like.device)
    with full_precision(channel):
        received = measurement(channel.to(operator.like.dtype).reshape(-1, *channel.shape[-2:]))
    return received.reshape(*channel.shape[:-2], *operator.sample_shape)


def receive(
    signal: Tensor,
    snr_db: float | Tensor,
    adc: ADC,
    generator: torch.Generator | None,
    noise: Tensor | None = None,
) -> Tensor:
    """`Q(sqrt(rho) signal + N)`."""
    if free_to_read(signal):
        _checks.finite("channel", signal)
    if noise is None:
        noise = gaussian(signal.shape, signal, generator)
    _checks.complex_matrices("noise", noise, *signal.shape[-2:])
    return digitized(
        adc, _checks.amplitude(snr_db, signal)[..., None, None] * signal, noise.to(signal)
    )


def normalize(channel: Tensor, *, mean_energy: float = 4.0, per_channel: bool = False) -> Tensor:
    """Scale channels `[..., M, N]` of any convention to ours, where |H|² is L on average.

    Args:
        channel: Channels, for example with unit entry power. Taps `[..., M, N, D]` need
            `flatten(-2)` first.
        mean_energy: The mean of |H|² afterwards; 4 is the paper's setting.
        per_channel: Give every channel exactly that energy, which removes path loss.
    """
    _checks.complex_matrices("channel", channel, None, None)
    _checks.finite("channel", channel)
    # Path losses square to less than float32 can hold.
    energies = energy(channel.to(torch.complex128))
    current = energies if per_channel else energies.mean()
    if not current.all():
        raise ValueError("an all-zero channel cannot be normalised")
    scale = (_checks.positive("mean_energy", mean_energy) / current).sqrt()
    return channel * scale[..., None, None].to(channel.dtype.to_real())


def gaussian(shape: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """CN(0, 1) values with the dtype and device of `like`, drawn on the generator's device."""
    device = like.device if generator is None else generator.device
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=device).to(like.device)


def filtered_noise(like: Tensor, share: float, generator: torch.Generator | None) -> Tensor:
    """Of unit density in this share of the band of the last axis, and any ADC's own beside it."""
    if share == 1:
        return gaussian(like.shape, like, generator)
    outer, own = gaussian((2, *like.shape), like, generator)
    frequencies = torch.fft.fftfreq(like.shape[-1], device=like.device)
    passed = (-share / 2 <= frequencies) & (frequencies < share / 2)
    return (
        dft(outer * passed, inverse=True) / like.shape[-1] ** 0.5
        + (_OWN_NOISE * share) ** 0.5 * own
    )


def seeded(seed: int, purpose: str, index: int = 0) -> torch.Generator:
    """A CPU generator for draw `index` of one purpose.

    A CPU generator keeps 32 bits of its seed, so hashed indices would collide within a long run.
    Only the start is hashed, and the index counts on from it.
    """
    start = int.from_bytes(hashlib.sha256(f"{seed} {purpose}".encode()).digest()[:4])
    return torch.Generator().manual_seed((start + index) % 2**32)


def __getattr__(name: str) -> Any:
    """Programs import `random_paths` from here too; it belongs to a later layer."""
    if name != "random_paths":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module("torchbms.channels.paper").random_paths
