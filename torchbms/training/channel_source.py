"""Channels and noise by number: simulated, or the user's."""

import copy
import functools
import itertools
import math
from collections.abc import Sized
from typing import Any

import torch
from torch import Tensor

from torchbms._tensors import on_host
from torchbms.channels.models import PAPER, random_channels, spread
from torchbms.channels.paper import random_paths
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.simulation import gaussian, seeded
from torchbms.training.own_channels import Drawn, OwnChannels, called, opened, picked

_HELD_OUT_SHARE = 0.1  # of a finite set, for validation and again for testing
_SITE_CHANNELS = 2048  # of a Dataset or a function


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
        channels: OwnChannels | None,
        seed: int,
        model: str,
        spread_db: float | None,
    ) -> None:
        rx, tx = copy.deepcopy(operator.rx), copy.deepcopy(operator.tx)
        combiner = None if operator.combiner is None else operator.combiner.detach()
        ends: dict[str, Any] = {"rx_array": rx, "tx_array": tx, "combiner": combiner}
        self.operator = operator.replaced(operator.pilots.detach(), **ends).cpu()
        self.path_counts, self.cluster_share = path_counts, cluster_share
        self.rays, self.max_aod_deg, self.seed = rays, max_aod_deg, seed
        self.model, self.spread_db = model, spread_db
        self.own: Any = None if channels is None else opened(channels, self.operator)
        #: The rows for each purpose, where the user's channels are a finite set.
        self.rows: dict[str, Tensor] = {}
        if isinstance(self.own, Sized):
            if (total := len(self.own)) < 3:
                name = getattr(channels, "path", "the set")
                raise ValueError(f"{name} has {total} channels; training needs at least 3")
            shuffled = torch.randperm(total, generator=seeded(seed, "split"))
            held = math.ceil(_HELD_OUT_SHARE * total)
            parts = shuffled.split([held, held, total - 2 * held])
            self.rows = dict(zip(("validation", "test", "training"), parts, strict=True))

    @on_host()
    def training(self, number: int, size: int) -> tuple[Drawn, Tensor]:
        generator = seeded(self.seed, "training", number)
        if self.own is not None:
            channel, side = self._own("training", number * size, size, generator)
            if self.spread_db:
                channel = spread(channel, self.spread_db, generator)
            return self._with_noise(Drawn(channel, side), generator)
        pick, share = torch.rand(2, generator=generator, dtype=torch.float32).tolist()
        count = self.path_counts[int(pick * len(self.path_counts))]
        rays = self.rays if share < self.cluster_share else 1
        return self._with_noise(Drawn(self._simulated(count, size, rays, generator)), generator)

    @on_host()
    def held_out(self, purpose: str, size: int) -> tuple[Drawn, Tensor]:
        generator = seeded(self.seed, purpose)
        if self.own is not None:
            return self._with_noise(self._own(purpose, 0, size, generator), generator)
        counts = itertools.islice(itertools.cycle(self.path_counts), size)
        channel = torch.cat([self._simulated(n, 1, 1, generator) for n in counts])
        return self._with_noise(Drawn(channel), generator)

    @functools.cached_property
    @on_host()
    def stored(self) -> dict[str, Tensor]:
        """The user's channels for each purpose, from which a site's prior is learned."""
        if self.own is None:
            return {}
        if not self.rows:
            return {"training": self.held_out("site", _SITE_CHANNELS)[0].channel}
        most = None if isinstance(self.own, Tensor) else _SITE_CHANNELS
        return {k: picked(self.own, v[:most], self.operator).channel for k, v in self.rows.items()}

    def all_stored(self) -> Tensor:
        """Those, held out or not."""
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

    def _own(self, purpose: str, start: int, size: int, generator: torch.Generator) -> Drawn:
        """Of a finite set, positions `start` onwards of an endless series of shuffled passes."""
        if not self.rows:
            return called(self.own, size, generator, self.operator)
        rows, total = self.rows[purpose], len(self.rows[purpose])
        passes = range(start // total, (start + size - 1) // total + 1)
        order = torch.cat(
            [torch.randperm(total, generator=seeded(self.seed, "pass", n)) for n in passes]
        )
        return picked(self.own, rows[order[start % total :][:size]], self.operator)

    def _with_noise(self, drawn: Drawn, generator: torch.Generator) -> tuple[Drawn, Tensor]:
        shape = (len(drawn.channel), *self.operator.sample_shape)
        return drawn, gaussian(shape, drawn.channel, generator)
