"""What a sweep varies, and the channels and noise at each of its points."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._tensors import energy, on_host
from torchbms.channels.models import PAPER, check_source, random_channels
from torchbms.channels.paper import random_paths
from torchbms.files.channels import ChannelFile
from torchbms.physics.adc import ADC
from torchbms.physics.front_end import FrontEnd
from torchbms.physics.operator import AnyPaths, MIMOOperator
from torchbms.physics.simulation import USUAL_ENERGY, observe, seeded

Axis = Literal["snr_db", "pilot_length", "num_paths", "grid", "num_taps"]
AXES: tuple[Axis, ...] = get_args(Axis)
BLOCK_SIZE = 50


class Point(NamedTuple):
    """The system at one value of the axis."""

    front_end: FrontEnd
    snr_db: float
    num_paths: int
    operator: MIMOOperator
    adc: ADC


class Block(NamedTuple):
    """Up to `BLOCK_SIZE` channels, their paths if simulated, and their samples."""

    channel: Tensor
    paths: AnyPaths | None
    signs: Tensor


@dataclass(frozen=True, kw_only=True)
class Study:
    """The setting of a sweep; the defaults are the paper's.

    Args:
        axis: What varies: "snr_db", "pilot_length", "num_paths", "grid" or "num_taps".
        values: Its values.
        front_end: Arrays, pilots and ADC.
        snr_db: The SNR, unless it is the axis.
        num_paths: Paths to simulate, and the L given to methods that need one.
        num_channels: Channels per point. Those of a file are reused, with new noise, if too few.
        file: The user's channels, in place of simulated ones.
        seed: Seed of the channels and the noise.
        model: "paper" for `num_paths` paths, or a model of `random_channels`.
        spread_db: Standard deviation of |H|² for such a model; 3 dB by default.
    """

    axis: Axis = "snr_db"
    values: Sequence[float] = (-10, 0, 10, 20, 30)
    front_end: FrontEnd = dataclasses.field(default_factory=FrontEnd)
    snr_db: float = 10.0
    num_paths: int = 4
    num_channels: int = 200
    file: ChannelFile | None = None
    seed: int = 0
    model: str = PAPER
    spread_db: float | None = None

    def __post_init__(self) -> None:
        if self.axis not in AXES:
            raise ValueError(f"axis must be one of {', '.join(AXES)}, got {self.axis!r}")
        if not len(self.values) or len(set(self.values)) != len(self.values):
            raise ValueError(f"values must be one or more different numbers, got {self.values}")
        if self.axis != "snr_db" and not all(float(value).is_integer() for value in self.values):
            raise ValueError(f"the values of {self.axis} must be whole numbers, got {self.values}")
        _checks.count("num_channels", self.num_channels, 10**8)
        check_source(self.model, self.spread_db, self.file)

    @property
    def has_paths(self) -> bool:
        """Whether the channels are a few known paths, which have a Cramér-Rao bound."""
        return self.file is None and self.model == PAPER

    @property
    def num_blocks(self) -> int:
        """Blocks per point."""
        return math.ceil(self.num_channels / BLOCK_SIZE)

    def block_size(self, index: int) -> int:
        """Channels in one block."""
        return min(BLOCK_SIZE, self.num_channels - index * BLOCK_SIZE)

    @cached_property
    @on_host()
    def stored(self) -> Tensor | None:
        """The channels of the file."""
        return self._stored_for(self._front_end_at(max(self.values)))

    def _stored_for(self, front_end: FrontEnd) -> Tensor | None:
        if self.file is not None and front_end.num_taps not in self._by_taps:
            self._by_taps[front_end.num_taps] = self.file.matrices(front_end.operator())
        return self._by_taps.get(front_end.num_taps)

    @cached_property
    def _by_taps(self) -> dict[int, Tensor]:
        return {}

    def _front_end_at(self, value: float) -> FrontEnd:
        if self.axis in ("snr_db", "num_paths"):
            return self.front_end
        return dataclasses.replace(self.front_end, **{self.axis: int(value)})  # type: ignore[arg-type]

    @cached_property
    def file_digest(self) -> str:
        """Tells the channels of one file from those of another."""
        return (
            "" if self.stored is None else hashlib.sha256(self.stored.numpy().tobytes()).hexdigest()
        )

    def setting(self) -> str:
        """All that decides a score, apart from the method and the point, as JSON."""
        values = dataclasses.asdict(self.front_end)
        if self.front_end.num_taps == 1 and self.axis != "num_taps":
            values |= dict.fromkeys(("num_taps", "rolloff", "guard"))
        if self.front_end.polarizations == 1:
            del values["polarizations"]
        values |= {
            name: getattr(self, name)
            for name in ("axis", "snr_db", "num_paths", "model", "spread_db")
        }
        values |= {"seed": self.seed, "front_end_seed": self.front_end.seed, self.axis: None}
        if self.file is not None:
            values |= {
                "model": None,
                "file": Path(self.file.path).name,
                "normalize": self.file.normalize,
                "channels_sha256": self.file_digest[:16],
            }
        shown = {name: value for name, value in values.items() if value is not None}
        return json.dumps(
            {name: float(value) if name == "snr_db" else value for name, value in shown.items()}
        )

    @on_host()
    def point(self, value: float) -> Point:
        """The system at one value of the axis."""
        front_end = self._front_end_at(value)
        snr_db = float(value if self.axis == "snr_db" else self.snr_db)
        num_paths = int(value) if self.axis == "num_paths" else self.num_paths
        mean_energy = float(num_paths if self.has_paths else USUAL_ENERGY)
        if (stored := self._stored_for(front_end)) is not None:
            mean_energy = float(energy(stored).mean())
        return Point(
            front_end, snr_db, num_paths, front_end.operator(), front_end.adc(snr_db, mean_energy)
        )

    @on_host()
    def block(self, point: Point, index: int) -> Block:
        """The same draws for every method, and for every point as far as the shapes allow."""
        size, operator, paths = self.block_size(index), point.operator, None
        if self.model != PAPER:
            generator = seeded(self.seed, "sweep channels", index)
            channel = random_channels(
                operator, size, model=self.model, spread_db=self.spread_db, generator=generator
            )
        elif (stored := self._stored_for(point.front_end)) is None:
            paths = random_paths(
                operator, point.num_paths, size, generator=seeded(self.seed, "sweep paths", index)
            )
            channel = operator.channel(paths)
        else:
            order = seeded(self.seed, "sweep order")
            shuffled = torch.randperm(len(stored), generator=order)
            channel = stored[shuffled[(index * BLOCK_SIZE + torch.arange(size)) % len(shuffled)]]
        noise = seeded(self.seed, "sweep noise", index)
        return Block(
            channel, paths, observe(operator, channel, point.snr_db, adc=point.adc, generator=noise)
        )
