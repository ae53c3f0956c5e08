"""Draw channels and observe them through the pilots, the noise and the ADC."""

import hashlib
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._tensors import energy, full_precision
from torchbms.physics.adc import ADC, OneBitADC
from torchbms.physics.operator import MIMOOperator, Paths
from torchbms.physics.pilots import transmit


def random_paths(
    operator: MIMOOperator,
    num_paths: int,
    batch: int | Sequence[int] = (),
    *,
    generator: torch.Generator | None = None,
    max_aod_deg: float = 90.0,
    rays: int = 1,
    spread_deg: float = 2.0,
) -> Paths:
    """Draw the paper's paths: CN(0, 1) gains and angles uniform in ±90°.

    A planar array gets an independent elevation and azimuth.

    Args:
        operator: Gives the arrays, the precision and the device.
        num_paths: L, which is also the mean of |H|².
        batch: Leading shape of the result.
        generator: Source of randomness, on any device.
        max_aod_deg: Confines the departure angles to plus or minus this.
        rays: Splits each path into a cluster of this many rays that share its power.
        spread_deg: Standard deviation of the ray angles in a cluster.
    """
    batch = tuple(batch) if isinstance(batch, Sequence) else (batch,)
    shape = (*batch, _checks.count("num_paths", num_paths), _checks.count("rays", rays))
    if not 0 <= max_aod_deg <= 90:
        raise ValueError(f"max_aod_deg must be from 0 to 90, got {max_aod_deg}")
    like = operator.pilots
    gain = gaussian(shape, like, generator) / math.sqrt(rays)
    sides = []
    for array, limit in ((operator.rx, 90.0), (operator.tx, max_aod_deg)):
        uniform = torch.erf(gaussian((*shape[:-1], 1, array.num_axes), like, generator).real)
        degrees = limit * uniform
        if rays > 1:
            offsets = math.sqrt(2) * gaussian((*shape, array.num_axes), like, generator).real
            degrees = degrees + spread_deg * offsets
        angles = torch.deg2rad(degrees).flatten(-3, -2)
        sines = angles.sin()
        sines[..., 1:] *= angles[..., :1].cos()
        sides.append(sines)
    return operator.paths(gain.flatten(-2), torch.cat(sides, -1))


def observe(
    operator: MIMOOperator,
    channel: Tensor,
    snr_db: float | Tensor,
    *,
    adc: ADC | None = None,
    generator: torch.Generator | None = None,
    noise: Tensor | None = None,
) -> Tensor:
    """`Q(sqrt(rho) H S + N)`: channels `[..., M, N]` to samples `[..., M, T]`.

    Args:
        operator: Gives the pilots S and the precision.
        channel: H, complex `[..., M, N]`.
        snr_db: `10 log10(rho)`, a number or `[...]`.
        adc: Q; one bit by default.
        generator: Source of the CN(0, 1) noise N.
        noise: N itself, to observe the same noise twice.
    """
    _checks.complex_matrices("channel", channel, operator.num_rx, operator.num_tx)
    pilots = operator.pilots
    with full_precision(channel):
        received = transmit(channel.to(pilots.dtype), pilots)
    return receive(received, snr_db, adc or OneBitADC(), generator, noise)


def receive(
    signal: Tensor,
    snr_db: float | Tensor,
    adc: ADC,
    generator: torch.Generator | None,
    noise: Tensor | None = None,
) -> Tensor:
    """`Q(sqrt(rho) signal + N)`."""
    if signal.is_cpu:
        _checks.finite("channel", signal)
    if noise is None:
        noise = gaussian(signal.shape, signal, generator)
    _checks.complex_matrices("noise", noise, *signal.shape[-2:])
    return adc(_checks.amplitude(snr_db, signal)[..., None, None] * signal + noise.to(signal.dtype))


def normalize(channel: Tensor, *, mean_energy: float = 4.0, per_channel: bool = False) -> Tensor:
    """Scale channels `[..., M, N]` of any convention to ours, where |H|² is L on average.

    Args:
        channel: Channels, for example with unit entry power.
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


def seeded(seed: int, purpose: str, index: int = 0) -> torch.Generator:
    """A CPU generator for draw `index` of one purpose.

    A CPU generator keeps 32 bits of its seed, so hashed indices would collide within a long run.
    Only the start is hashed, and the index counts on from it.
    """
    start = int.from_bytes(hashlib.sha256(f"{seed} {purpose}".encode()).digest()[:4])
    return torch.Generator().manual_seed((start + index) % 2**32)
