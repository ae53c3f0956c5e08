"""Files of captures, clean and with one fault each. The test of fit knows none of these faults.

It was designed while looking at `SEEN` alone; `HELD_OUT` only ever scored the finished test.
"""

import math
import random
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import torchbms as tb
from torchbms.physics.adc import ADC

SYSTEMS = (
    {"rx": 32, "tx": 16, "pilot_length": 64},
    {"rx": 32, "tx": 16},
    {"rx": 64, "tx": 16, "pilots": "random", "pilot_length": 32},
    {"rx": 32, "tx": 32},
    {"rx": (4, 4), "tx": 4, "pilot_length": 32},
    {"rx": 32, "users": 4, "pilots": "random", "pilot_length": 32},
    {"rx": 16, "tx": 4, "num_taps": 8, "pilots": "random", "pilot_length": 96},
)


class File(NamedTuple):
    """What a user states, and the samples."""

    operator: tb.MIMOOperator
    adc: ADC
    snr_db: float | None
    signs: Tensor


class Scene:
    """One link. A fault is a function of it, which returns the input of the ADC or a `File`."""

    def __init__(self, seed: int) -> None:
        self.luck = luck = random.Random(f"scene {seed}")
        self.generator = torch.Generator().manual_seed(seed)
        self.front_end = tb.FrontEnd(**luck.choice(SYSTEMS), bits=luck.choice([1, 1, 1, 3, 0]))
        self.snr_db, self.operator = luck.uniform(8, 22), self.front_end.operator()
        self.adc, count = self.front_end.adc(self.snr_db), luck.choice([1, 4, 12, 12])
        model = luck.choice(["sparse", "sparse", "specular", "clustered"])
        self.channel = tb.random_channels(
            self.operator, count, model=model, generator=self.generator
        )
        self.signal = self.sent(self.operator.pilots)
        self.noise = self.gaussian(*self.signal.shape)
        self.count, self.num_rx, self.length = self.signal.shape
        self.rms = float(self.signal.abs().square().mean() + 1) ** 0.5
        self.times = torch.arange(self.length) / self.length

    def sent(self, pilots: Tensor, channel: Tensor | None = None) -> Tensor:
        spreading = self.operator.with_pilots(pilots).spreading()
        return 10 ** (self.snr_db / 20) * spreading.forward(
            self.channel if channel is None else channel
        )

    def gaussian(self, *shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.complex64, generator=self.generator)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator)

    def between(self, low: float, high: float) -> float:
        return math.exp(self.luck.uniform(math.log(low), math.log(high)))

    def direction(self) -> Tensor:
        return turns(self.luck.uniform(-0.5, 0.5) * torch.arange(self.num_rx))[:, None]

    def file(self, fault: "Fault | None" = None) -> File:
        made = self.signal + self.noise if fault is None else fault(self)
        if isinstance(made, File):
            return made
        return File(self.operator, self.adc, self.snr_db, self.adc(made))


Fault = Callable[[Scene], Tensor | File]


def turns(cycles: Tensor) -> Tensor:
    return torch.exp(2j * math.pi * cycles)


def interferer(s: Scene) -> Tensor:
    stream = s.between(0.5, 3) * s.rms * s.gaussian(s.count, 1, s.length)
    return s.signal + s.noise + s.direction() * stream


def spur(s: Scene) -> Tensor:
    tone = turns(s.luck.random() * s.length * s.times + s.uniform(s.count, s.num_rx, 1))
    return s.signal + s.noise + s.between(0.5, 2) * s.rms * tone


def correlated_noise(s: Scene) -> Tensor:
    mixing = s.gaussian(s.num_rx, 6) * (s.between(0.5, 2) * s.rms / 6**0.5)
    return s.signal + s.noise + mixing @ s.gaussian(s.count, 6, s.length)


def wrong_input_power(s: Scene) -> File:
    true, stated = (tb.UniformADC(4, input_power=f * s.rms**2) for f in (1, 10))
    return File(s.operator, stated, s.snr_db, true(s.signal + s.noise) * 10**0.5)


def other_pilots(s: Scene) -> Tensor:
    return s.sent(turns(s.uniform(*s.operator.pilots.shape))) + s.noise


def dropped_sample(s: Scene) -> Tensor:
    late = s.times > s.luck.uniform(0.2, 0.8)
    return torch.where(late, s.signal.roll(-1, 2), s.signal) + s.noise


def phase_noise(s: Scene) -> Tensor:
    walk = s.gaussian(s.count, 1, s.length).real.cumsum(2) * s.between(0.2, 0.8) / s.length**0.5
    return s.signal * turns(walk - walk.mean(2, keepdim=True)) + s.noise


def flipped_samples(s: Scene) -> Tensor:
    return (s.signal + s.noise) * (1 - 2 * (s.uniform(*s.signal.shape) < s.between(0.03, 0.15)))


def late_echo(s: Scene) -> Tensor:
    other = tb.random_channels(s.operator, s.count, model="sparse", generator=s.generator)
    delay = s.operator.num_taps + s.luck.randrange(1, 6)
    return s.signal + s.between(0.3, 1) * s.sent(s.operator.pilots, other).roll(delay, 2) + s.noise


def shared_pilot(s: Scene) -> File:
    pilots = s.operator.pilots.clone()
    pilots[len(pilots) // 2 :] = pilots[: len(pilots) // 2]
    return File(s.operator.with_pilots(pilots), s.adc, s.snr_db, s.adc(s.sent(pilots) + s.noise))


def late_window(s: Scene) -> Tensor:
    return s.signal.roll(s.luck.choice([-6, -4, 4, 6]), 2) + s.noise


def iq_imbalance(s: Scene) -> Tensor:
    received = s.signal + s.noise
    return received + s.between(0.15, 0.6) * turns(s.uniform(1)) * received.conj()


def noise_bursts(s: Scene) -> Tensor:
    hit = s.uniform(s.count, 1, s.length) < s.between(0.1, 0.4)
    return s.signal + s.noise + hit * 4 * s.rms * s.gaussian(*s.signal.shape)


def moving_channel(s: Scene) -> Tensor:
    other = tb.random_channels(s.operator, s.count, model="sparse", generator=s.generator)
    drift = s.sent(s.operator.pilots, other) * (s.times - 0.5) * s.between(1, 4)
    return s.signal + drift + s.noise


def two_oscillators(s: Scene) -> Tensor:
    second = (torch.arange(s.num_rx) >= s.num_rx // 2)[:, None]
    return s.signal * turns(second * s.between(0.3, 3) * (s.times - 0.5)) + s.noise


def transmitter_stops(s: Scene) -> Tensor:
    return s.signal * (s.times < s.luck.uniform(0.4, 0.8)) + s.noise


def low_pass_filter(s: Scene) -> Tensor:
    bins = torch.fft.fftfreq(s.length).abs() < s.luck.uniform(0.2, 0.4)
    return torch.fft.ifft(torch.fft.fft(s.signal + s.noise) * bins)


SEEN: tuple[Fault, ...] = (
    interferer,
    spur,
    correlated_noise,
    wrong_input_power,
    other_pilots,
    dropped_sample,
    phase_noise,
    flipped_samples,
    late_echo,
    shared_pilot,
    late_window,
)
HELD_OUT: tuple[Fault, ...] = (
    iq_imbalance,
    noise_bursts,
    moving_channel,
    two_oscillators,
    transmitter_stops,
    low_pass_filter,
)
