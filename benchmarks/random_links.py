"""Random uplinks of every kind, and a plain linear receiver for them."""

import math
import random
from typing import NamedTuple

import torch
from torch import Tensor

import torchbms as tb
from torchbms.channels.standard import standard_responses
from torchbms.physics.adc import ADC
from torchbms.physics.simulation import seeded
from torchbms.receiver import Frame

LATEST = 0.06  # of a symbol: the longest delay of a drawn path
MODELS = (1, 1, 2, 4, 12, "rician", "rayleigh", "cdl-c", "cdl-d", "cdl-e")
PATTERNS = ("comb", "comb", "two combs", "in turn", "scattered", "flat")
BANDS = ((48, 64), (48, 64), (64, 64), (96, 128), (24, 32))


class Link(NamedTuple):
    """Some slots of one frame. The `channel` is `[slots, M, U, 1, K]`."""

    model: int | str
    pattern: str
    adc_bits: int
    snr_db: float
    frame: Frame
    channel: Tensor
    bits: Tensor
    seed: int

    def observe(self) -> tuple[Tensor, ADC]:
        """The samples, and their ADC, whose gain control is set for the data."""
        frame, adc = self.frame, tb.OneBitADC()
        if self.adc_bits > 1:
            load = float(self.channel.abs().square().sum(2).mean())
            load *= frame.num_subcarriers / frame.fft_size
            adc = tb.UniformADC(self.adc_bits, input_power=1 + 10 ** (self.snr_db / 10) * load)
        noise = seeded(self.seed, "noise")
        return frame.observe(self.bits, self.channel, self.snr_db, adc=adc, generator=noise), adc

    def __str__(self) -> str:
        frame, (_, antennas, users, _, _) = self.frame, self.channel.shape
        model = f"{self.model} path" if isinstance(self.model, int) else self.model
        return (
            f"{antennas}×{users}, {model}, {self.pattern} on {frame.num_subcarriers}, "
            f"{2**frame.bits_per_symbol}-ary, {self.adc_bits} bit, {self.snr_db:.0f} dB"
        )


def draw_link(seed: int, index: int, slots: int = 4) -> Link:
    """One in ten may have more users than antennas. The strongest user is at `snr_db`."""
    pick, generator = random.Random(f"{seed} {index}"), seeded(seed, "link", index)
    antennas = pick.choice((1, 2, 4, 8, 8, 16, 16, 32, 32, 64))
    users = pick.choice([u for u in (1, 1, 2, 2, 3, 4, 6, 8) if u <= antennas or index % 10 == 0])
    model, pattern = pick.choice(MODELS), pick.choice(PATTERNS)
    tones, size = (1, 1) if pattern == "flat" else pick.choice(BANDS)
    pilots = _pilots(pattern, users, tones, generator)
    frame = Frame(
        pilots,
        (pilots == 0).all(0),
        fft_size=size,
        bits_per_symbol=pick.choice((1, 2, 2, 4, 4, 6, 8)),
        cyclic_prefix=size // 14,
    )
    levels = torch.rand(slots, 1, users, 1, 1, generator=generator) * pick.uniform(0, 15)
    channel = torch.stack([_response(model, antennas, frame, generator) for _ in range(slots)])
    return Link(
        model,
        pattern,
        pick.choice((1, 1, 1, 1, 2, 2, 3, 4, 5, 6)),
        pick.uniform(-10, 40),
        frame,
        channel * 10 ** ((levels - levels.amax(2, keepdim=True)) / 20),
        torch.randint(2, (slots, users, frame.num_bits), generator=generator).float(),
        pick.randrange(2**31),
    )


def _pilots(pattern: str, users: int, tones: int, generator: torch.Generator) -> Tensor:
    shape = (users, 340 if pattern == "flat" else 14, tones)
    values = 1j ** (torch.randint(4, shape, generator=generator) + 0.5)
    user, symbol, tone = torch.meshgrid(*map(torch.arange, shape), indexing="ij")
    teeth = min(users, 4)
    own = (tone % teeth == user % teeth) * math.sqrt(teeth)
    if pattern == "flat":
        return values * (symbol < 16 + 6 * users)
    if pattern == "in turn":
        return values * (symbol == user)
    if pattern == "scattered":
        return values * (torch.rand(shape[1:], generator=generator) < 0.08 + 0.03 * users)
    rows = (2,) if pattern == "comb" else (2, 11)
    return values * own * sum(symbol == row + user // teeth for row in rows)


def _response(model: int | str, antennas: int, frame: Frame, generator: torch.Generator) -> Tensor:
    users, tones = frame.num_users, frame.num_subcarriers
    if str(model).startswith("cdl"):
        return standard_responses(model, tb.ULA(antennas), (users, 1, tones), 120e3, 0, generator)
    shape = (users, 1, model if isinstance(model, int) else 16)
    gains = torch.randn(users, antennas, shape[2], dtype=torch.complex64, generator=generator)
    if model != "rayleigh":
        sines = 1.8 * torch.rand(shape, generator=generator) - 0.9
        gains = gains[:, :1] * torch.exp(1j * math.pi * sines * torch.arange(antennas)[:, None])
    if model == "rician":
        gains[..., 0] = gains[..., 0].sgn() * 12
    delays = LATEST * torch.rand(shape, generator=generator).mT
    ramps = torch.exp(-2j * math.pi * delays * (torch.arange(tones) - tones // 2))
    response = (gains @ ramps).transpose(0, 1)[:, :, None]
    return response / response.abs().square().mean((0, 2, 3), keepdim=True).sqrt()


def linear_ber(link: Link, samples: Tensor) -> float:
    """Of LMMSE estimation and detection, told the range of delays, at its best of six noises."""
    frame, (_, _, users, _, tones) = link.frame, link.channel.shape
    grid = frame.to_grid(samples[..., frame.windows]).cdouble()
    grid = grid / grid.abs().square().mean((1, 2, 3), keepdim=True).sqrt()
    delays = torch.linspace(-0.01, 1.2 * LATEST, 1 + tones // 3).double()
    ramps = torch.exp(-2j * math.pi * (torch.arange(tones) - tones // 2)[:, None] * delays)
    ramps = ramps / math.sqrt(users * len(delays))
    symbol, tone = frame.pilot_places.any(0).nonzero().T
    design = (frame.pilots[:, symbol, tone].T[..., None] * ramps[tone, None]).flatten(1)
    labels = torch.arange(2**frame.bits_per_symbol)[:, None]
    labels = labels >> torch.arange(frame.bits_per_symbol).flip(0) & 1
    points, rates = frame.points(), []
    for noise in (1e-4, 1e-3, 1e-2, 0.1, 0.3, 1.0):
        normal = design.mH @ design + noise * torch.eye(design.shape[1])
        taps = grid[..., symbol, tone] @ torch.linalg.solve(normal, design.mH).T
        h = (taps.unflatten(2, (users, -1)) @ ramps.T).permute(0, 3, 1, 2)
        weights = torch.linalg.solve(h.mH @ h + noise * torch.eye(users), h.mH)
        kept = (weights * h.mT).sum(3, keepdim=True).real
        found = (weights @ grid.permute(0, 3, 1, 2) / kept).permute(0, 2, 3, 1)[..., frame.data]
        # An ADC's gain differs between pilots and data, so unit power may be the better scale.
        for scaled in (found, found / found.abs().square().mean(2, keepdim=True).sqrt()):
            nearest = (scaled.cfloat()[..., None] - points).abs().argmin(-1)
            rates.append((labels[nearest].flatten(2) != link.bits).float().mean())
    return float(min(rates))
