"""Front ends of every kind, for weights that must serve them all."""

import math
import random
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import as_real, on_host, phasor
from torchbms.channels.paper import random_paths
from torchbms.physics.adc import ADC, OneBitADC
from torchbms.physics.few_bit import IdealADC
from torchbms.physics.front_end import FrontEnd
from torchbms.physics.geometry import Array
from torchbms.physics.mixed_adc import MixedADC
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.position_array import PositionArray
from torchbms.physics.simulation import gaussian, seeded
from torchbms.training.channel_source import Source

# Each with its share. Small arrays teach as much per antenna as large ones, at less cost.
_ARRAYS: list[tuple[dict[str, Any], int]] = [
    ({"rx": 32, "tx": 32}, 22),
    ({"rx": 64, "tx": 64}, 16),
    ({"rx": 64, "tx": 16}, 12),
    ({"rx": 16, "tx": 64}, 5),
    ({"rx": 16, "tx": 16}, 6),
    ({"rx": 8, "tx": 6}, 3),
    ({"rx": 64, "tx": 1}, 10),
    ({"rx": (8, 8), "tx": 1}, 2),
    ({"rx": 32, "users": 8}, 5),
    ({"rx": 64, "users": 4}, 2),
    ({"rx": (8, 8), "tx": 16}, 5),
    ({"rx": (4, 4), "tx": (4, 4)}, 3),
    ({"rx": (8, 8), "tx": (4, 4)}, 6),
    ({"rx": (8, 8), "tx": (8, 8)}, 3),
    ({"rx": 16, "tx": 16, "num_taps": 8}, 4),
    ({"rx": 16, "tx": 4, "num_taps": 32}, 2),
    ({"rx": (4, 4), "tx": (4, 4), "num_taps": 8}, 3),
    ({"rx": (4, 4), "tx": 1, "num_taps": 32, "rolloff": 0.3}, 2),
    ({"rx": 32, "users": 2, "num_taps": 16}, 1),
    ({"rx": 64, "tx": 16, "beams": 32}, 2),
    ({"rx": 32, "tx": 8, "beams": 48}, 1),
    ({"rx": 32, "tx": 16, "beams": 20, "aimed": True}, 1),
    ({"rx": 32, "tx": 32, "aimed": True}, 1),
    ({"rx": 32, "tx": 8, "ring": True}, 2),
    ({"rx": 64, "tx": 4, "min_range": 60.0}, 2),
]
_PILOTS = [("zadoff-chu", 70), ("random", 22), ("dft", 8)]
_PILOTS_PER_ANTENNA = [(1.25, 60), (1.0, 20), (2.0, 10), (4.0, 5), (0.6, 5)]
_ADCS: list[tuple[dict[str, Any], int]] = [
    ({"bits": 1}, 77),
    ({"bits": 0}, 11),
    ({"bits": 2}, 3),
    ({"bits": 3}, 4),
    ({"bits": 4}, 1),
    ({"dither": 0.7}, 4),
    ({"unquantized_chains": 2}, 2),
]
_STATED_SHARES = (83, 8, 9)  # the SNR is right, wrong or unknown
_MOST_WRONG_DB = 35.0
_FADED, _DEEPEST_FADE_DB = 0.04, 18.0  # deeper than a model's spread
_PAPER_SHARE, _PAPER_PATHS = 0.08, (1, 1, 1, 2, 2, 3, 4)
_MOST_CHANNELS = 5  # times the usual batch size


@dataclass(frozen=True)
class VariedFrontEnd(FrontEnd):
    """With hardware that has no flag.

    Attributes:
        ring: Whether the receive antennas lie on a circle, half a wavelength apart.
        aimed: Whether the beams, or else the pilots, each point one way within a sector.
        unquantized_chains: So many of the one-bit ADCs are ideal ones.
    """

    ring: bool = False
    aimed: bool = False
    unquantized_chains: int = 0

    def operator(self, *, learn_pilots: bool = False, learn_combiner: bool = False) -> MIMOOperator:
        operator = super().operator(learn_pilots=learn_pilots, learn_combiner=learn_combiner)
        if self.ring:
            turns = phasor(torch.arange(operator.num_rx) * (2 * math.pi / operator.num_rx))
            array = PositionArray(as_real(turns) * operator.num_rx / (4 * math.pi))
            operator = operator.replaced(operator.source, grid=None, rx_array=array)
        if self.aimed and self.beams:
            return operator.with_combiner(_in_a_sector(operator.rx, self.beams))
        if self.aimed:
            beams = _in_a_sector(operator.tx, operator.length)
            return operator.with_pilots(beams * math.sqrt(operator.num_tx))
        return operator

    def adc(self, snr_db: float | None = None, mean_energy: float = 4.0) -> ADC:
        if not (count := self.unquantized_chains):
            return super().adc(snr_db, mean_energy)
        others = max(0, self.operator().num_chains - count)
        return MixedADC([*[IdealADC()] * count, *[OneBitADC()] * others])


def _in_a_sector(array: Array, count: int) -> Tensor:
    return array.steering(torch.linspace(-0.6, 0.6, count)[:, None].expand(-1, array.num_axes))


class VariedBatch(NamedTuple):
    """Channels and noise for `random_front_end(seed)`, the SNR, and what the estimator is told."""

    channel: Tensor
    noise: Tensor
    snr_db: float
    stated_snr_db: float | None
    seed: int


@on_host()
def varied_batch(
    source: Source, number: int, size: int, snr_db: float, snr_range: tuple[float, float]
) -> VariedBatch:
    """Batch `number`, about as costly and as hard as `size` channels of the source at `snr_db`."""
    generator = seeded(source.seed, "training", number)
    seed = generator.initial_seed()
    usual, operator = source.operator, random_front_end(seed).operator()
    size = min(_MOST_CHANNELS * size, max(2, round(size * _cost(usual) / _cost(operator))))
    # The low end is where a path fades into the noise, and the high end where one ADC saturates.
    shifts = [
        10 * math.log10(r) for r in (usual.length / operator.length, operator.num_rx / usual.num_rx)
    ]
    low, high = snr_range
    snr_db += shifts[0] + (shifts[1] - shifts[0]) * (snr_db - low) / max(high - low, 1e-9)
    luck = random.Random(f"stated {seed}")
    fades_db = [luck.uniform(0, _DEEPEST_FADE_DB) * (luck.random() < _FADED) for _ in range(size)]
    channel = source.modelled(operator, size, generator)
    # The models scale every channel alike, while in the paper fewer paths have less energy.
    for matrix in channel:
        if luck.random() < _PAPER_SHARE:
            paths = random_paths(operator, luck.choice(_PAPER_PATHS), generator=generator)
            matrix.copy_(operator.channel(paths))
    channel = channel * 10 ** (channel.real.new_tensor(fades_db)[:, None, None] / -20)
    noise = gaussian((size, *operator.sample_shape), channel, generator)
    wrong = snr_db + luck.uniform(-_MOST_WRONG_DB, _MOST_WRONG_DB)
    (stated,) = luck.choices([snr_db, wrong, None], _STATED_SHARES)
    return VariedBatch(channel, noise, snr_db, stated, seed)


def _cost(operator: MIMOOperator) -> int:
    return (
        operator.num_rx
        * max(operator.num_columns, operator.length * 4 // 5)
        * (1 + (len(operator.axes) > 3))
    )


def random_front_end(seed: int) -> FrontEnd:
    """Arrays of one to five axes or separate users, with any pilots, beams and ADC."""
    source = random.Random(seed)

    def pick(table: list[tuple[Any, int]]) -> Any:
        values, shares = zip(*table, strict=True)
        return source.choices(values, shares)[0]

    arrays, pilots, ratio = pick(_ARRAYS), pick(_PILOTS), pick(_PILOTS_PER_ANTENNA)
    tx, num_taps = arrays.get("tx") or arrays["users"], arrays.get("num_taps", 1)
    length = max(1, round(ratio * num_taps * (math.prod(tx) if isinstance(tx, tuple) else tx)))
    if ratio < 1:
        pilots = "random"
    elif pilots == "dft" and num_taps > 1:
        pilots = "ofdm"
    return VariedFrontEnd(
        **arrays,
        **pick(_ADCS),
        pilots=pilots,
        pilot_length=max(length, num_taps),
        guard=length // 16 * (pilots == "ofdm"),
        seed=source.getrandbits(32),
    )
