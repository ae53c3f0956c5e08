"""Channels and noise by number: simulated, or dealt from a file."""

import copy
import itertools
import math

import torch
from torch import Tensor

from torchbms._tensors import on_host
from torchbms.channels.models import PAPER, random_channels, spread
from torchbms.channels.paper import random_paths
from torchbms.files.channels import ChannelFile
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.simulation import gaussian, seeded

_HELD_OUT_SHARE = 0.1  # of a file, for validation and again for testing


class Source:
    """Draws channels and noise on the CPU, by number."""

    @on_host()
    def __init__(
        self,
        operator: MIMOOperator,
        path_counts: range,
        cluster_share: float,
        rays: int,
        max_aod_deg: float,
        file: ChannelFile | None,
        seed: int,
        model: str,
        spread_db: float | None,
    ) -> None:
        rx, tx = copy.deepcopy(operator.rx), copy.deepcopy(operator.tx)
        self.operator = operator.replaced(operator.pilots.detach(), rx_array=rx, tx_array=tx).cpu()
        self.path_counts, self.cluster_share = path_counts, cluster_share
        self.rays, self.max_aod_deg, self.seed = rays, max_aod_deg, seed
        self.model, self.spread_db = model, spread_db
        self.stored: dict[str, Tensor] = {}
        if file is not None:
            channels = file.matrices(self.operator)
            if len(channels) < 3:
                raise ValueError(
                    f"{file.path} has {len(channels)} channels; training needs at least 3"
                )
            shuffled = channels[torch.randperm(len(channels), generator=seeded(seed, "split"))]
            held = math.ceil(_HELD_OUT_SHARE * len(channels))
            parts = shuffled.split([held, held, len(channels) - 2 * held])
            self.stored = dict(zip(("validation", "test", "training"), parts, strict=True))

    @on_host()
    def training(self, number: int, size: int) -> tuple[Tensor, Tensor]:
        generator = seeded(self.seed, "training", number)
        if self.stored:
            channel = self._dealt("training", number * size, size)
            if self.spread_db:
                channel = spread(channel, self.spread_db, generator)
            return self._with_noise(channel, generator)
        pick, share = torch.rand(2, generator=generator, dtype=torch.float32).tolist()
        count = self.path_counts[int(pick * len(self.path_counts))]
        rays = self.rays if share < self.cluster_share else 1
        return self._with_noise(self._simulated(count, size, rays, generator), generator)

    @on_host()
    def held_out(self, purpose: str, size: int) -> tuple[Tensor, Tensor]:
        generator = seeded(self.seed, purpose)
        if self.stored:
            return self._with_noise(self._dealt(purpose, 0, size), generator)
        counts = itertools.islice(itertools.cycle(self.path_counts), size)
        return self._with_noise(
            torch.cat([self._simulated(n, 1, 1, generator) for n in counts]), generator
        )

    def all_stored(self) -> Tensor:
        """Every channel of the file, held out or not."""
        return torch.cat(list(self.stored.values()))

    def modelled(self, operator: MIMOOperator, size: int, generator: torch.Generator) -> Tensor:
        """Channels of the named model, for any arrays."""
        return random_channels(
            operator, size, model=self.model, spread_db=self.spread_db, generator=generator
        )

    def _simulated(
        self, num_paths: int, size: int, rays: int, generator: torch.Generator
    ) -> Tensor:
        if self.model != PAPER:
            return self.modelled(self.operator, size, generator)
        return self.operator.channel(
            random_paths(
                self.operator,
                num_paths,
                size,
                generator=generator,
                max_aod_deg=self.max_aod_deg,
                rays=rays,
            )
        )

    def _dealt(self, purpose: str, start: int, size: int) -> Tensor:
        """Positions `start` onwards of an endless series of shuffled passes."""
        channels, total = self.stored[purpose], len(self.stored[purpose])
        passes = range(start // total, (start + size - 1) // total + 1)
        order = torch.cat(
            [torch.randperm(total, generator=seeded(self.seed, "pass", n)) for n in passes]
        )
        return channels[order[start % total :][:size]]

    def _with_noise(self, channel: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        shape = (len(channel), *self.operator.sample_shape)
        return channel, gaussian(shape, channel, generator)
