"""Channels of every kind, from one sharp path to white, for any arrays."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbms._tensors import energy
from torchbms.physics.geometry import Array
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.taps import Delayed, delay_range
from torchbms.physics.users import Users


class Scenes:
    """Draws the geometry in NumPy, whose small operations are quicker, and steers in PyTorch."""

    def __init__(self, operator: MIMOOperator, seed: int) -> None:
        self.random, self.like = np.random.default_rng(seed), operator.pilots.detach()
        self.num_users = operator.num_tx if isinstance(operator.tx, Users) else 0
        self.ends: list[Array] = [operator.rx] if self.num_users else [operator.rx, operator.tx]
        self.columns, self.num_taps = operator.columns, operator.num_taps
        self.has_ranges = operator.has_ranges

    def channel(self, kind: str) -> Tensor:
        """The next channel `[M, N D]`, at any scale."""
        if kind == "mixed":
            kind = self.random.choice(list(KINDS), p=[share for _, share in KINDS.values()])
        return self.shared(partial(KINDS[kind][0], self))

    def shared(self, draw: Callable[[], Tensor]) -> Tensor:
        """One draw, or one per user with unequal powers."""
        if not self.num_users:
            return draw()
        levels = self.decibels(self.random.uniform(0, 6), self.num_users)
        return torch.cat([_unit(draw()) * float(level) for level in levels], 1)

    def sparse(self) -> Tensor:
        count = self.how_many(1, 10) if self.chance(0.5) else int(self.random.integers(2, 7))
        gains = self.gaussian(count) * self.decibels(6 * self.chance(0.3), count)
        return self.rays(gains, [self.centres(count, 100.0) for _ in self.ends], self.pulses(count))

    def specular(self) -> Tensor:
        count, groups = self.how_many(6, 150), self.how_many(2, 30)
        decay = np.arange(1, count + 1) ** -self.random.uniform(0.6, 1.7)
        gains = decay * self.decibels(3, count) * np.exp(2j * np.pi * self.random.random(count))
        # Reflections from floor and ceiling, and rough walls, lie close to a stronger path.
        group, widths = self.random.integers(groups, size=count), self.between(0.003, 0.3, count)
        angles = [self.centres(groups)[group] + self.offsets(widths) for _ in self.ends]
        return self.rays(gains, angles, self.pulses(count))

    def clustered(self) -> Tensor:
        clusters = self.how_many(1, 12) if self.chance(0.45) else int(self.random.integers(8, 37))
        rays = self.how_many(4, 40) if self.chance(0.5) else 20
        gains = self.gaussian(clusters * rays)
        if self.chance(0.5):
            gains /= abs(gains)
        gains *= self.decibels(self.random.uniform(2, 9), clusters).repeat(rays)
        angles = [self.cluster_angles(clusters, rays) for _ in self.ends]
        if self.chance(0.45):  # the first ray becomes a line of sight
            gains[0] = np.linalg.norm(gains) * 10 ** (self.random.normal(6, 6) / 20)
        channel = _unit(self.rays(gains, angles, self.pulses(clusters, rays)))
        return channel + _unit(self.white()) * self.between(0.03, 2) * self.chance(0.06)

    def rician(self) -> Tensor:
        count = self.how_many(1, 2)
        angles = [self.centres(count, 100.0) for _ in self.ends]
        paths = self.rays(self.gaussian(count), angles, self.pulses(count))
        return _unit(paths) + _unit(self.white()) * self.between(0.25, 3)

    def separable(self) -> Tensor:
        factors = []
        for end in self.ends:
            clusters = self.how_many(1, 5)
            levels = self.decibels(3, clusters).repeat(24)
            steering = self.steering(end, self.cluster_angles(clusters, 24))
            factors.append((steering * self.tensor(levels)).flatten(1))
        pulses = self.pulses(self.how_many(1, 6) if self.num_taps > 1 else 1)
        return self.over_taps(partial(self.joined, factors), pulses)

    def white(self) -> Tensor:
        profile = np.ones(self.num_taps)
        if self.num_taps > 1 and self.chance(0.5):
            profile = np.exp(-np.arange(self.num_taps) / self.between(1, 2 * self.num_taps))
        return self.over_taps(self.entries, self.tensor(np.diag(profile)))

    def entries(self) -> Tensor:
        rx, *tx = (end.element_gains(self.like) for end in self.ends)
        shape = [end.size for end in self.ends]
        entries = self.tensor(self.gaussian(math.prod(shape))).view(shape[0], -1) * rx
        return entries * tx[0].mH if tx else entries

    def joined(self, factors: list[Tensor]) -> Tensor:
        """Every column of one end with every column of the other, with independent gains."""
        sizes = [factor.shape[1] for factor in factors]
        left = factors[0] @ self.tensor(self.gaussian(math.prod(sizes))).view(sizes[0], -1)
        return left if self.num_users else left @ factors[1].mH

    def over_taps(self, draw: Callable[[], Tensor], pulses: Tensor) -> Tensor:
        """An independent narrowband draw for each of the pulses `[D, count]`."""
        return (torch.stack([draw() for _ in pulses.mT], -1) @ pulses.mT).flatten(1)

    def rays(self, gains: np.ndarray, angles: list[np.ndarray], pulses: Tensor) -> Tensor:
        rx, *tx = map(self.steering, self.ends, angles)
        columns = (tx[0][:, None] * pulses[:, None]).flatten(0, 1) if tx else pulses[:, None]
        coupled = self.tensor(gains * self.coupling(rx.shape[1], columns.shape[1], len(gains)))
        return (rx[:, :, None] * coupled).sum(1).flatten(1) @ columns.flatten(1).mH

    def coupling(self, rows: int, columns: int, count: int) -> np.ndarray:
        """From each polarisation to each, `[rows, columns, count]`, between ends of any slant.

        As in 3GPP's models, a ray keeps most of its polarisation, and each part turns on its own.
        """
        if rows == columns == 1:
            return np.ones((1, 1, count))
        leak = self.decibels(3, count) * self.between(0.1, 0.7)
        sizes = np.where(np.eye(2)[..., None], 1, leak)
        matrices = sizes * np.exp(2j * np.pi * self.random.random((2, 2, count)))
        left, right = (np.linalg.qr(self.random.normal(size=(2, 2))).Q for _ in range(2))
        return np.einsum("ri,ijl,cj->rcl", left[:rows], matrices, right[:columns])

    def pulses(self, clusters: int, rays: int = 1) -> Tensor:
        """The taps of each ray, `[D, clusters * rays]`. Those of a cluster lie close together."""
        if not isinstance(self.columns, Delayed):
            return self.like.new_ones(1, clusters * rays)
        first, last = delay_range(self.num_taps)
        places = self.random.random(clusters)
        if self.chance(0.5):  # the first comes first, and most soon after it
            places = np.sort(places) ** self.between(1, 4)
        width = self.between(0.03, 1.5) * (rays > 1 and self.chance(0.5))
        delays = (first + (last - first) * places).repeat(rays)
        delays += self.random.exponential(width, len(delays))
        return self.columns.pulses(self.tensor(delays).real)[0].to(self.like)

    def steering(self, end: Array, angles: np.ndarray) -> Tensor:
        """`[size, polarisations, rays]` for (elevation, azimuth, nearness) `[rays, 3]`.

        Half of the arrays are level, and the rest tilted.
        """
        elevation, azimuth, nearness = angles.T
        level = np.cos(elevation) if len(end.shape) > 1 or self.chance(0.5) else 1
        sines = np.stack([level * np.cos(azimuth), np.sin(elevation), level * np.sin(azimuth)], 1)
        if not np.isscalar(level) and self.chance(0.7):
            sines = sines @ np.linalg.qr(self.random.normal(size=(3, 3))).Q
        directions = self.tensor(sines[:, -len(end.shape) :]).real
        forms = [pad(directions, (1, 0), value=k) for k in (0, 1)]
        forms = forms if end.polarizations > 1 else [directions]
        near = self.tensor(nearness).real
        return torch.stack([end.steering(end.coordinates(each, near)) for each in forms], 1)

    def centres(self, count: int, width: float | None = None) -> np.ndarray:
        """Directions around a common one, `[count, 3]`; they spread more in azimuth."""
        width = width or self.between(0.1, 3)
        middle = [self.random.normal(0, 0.2), self.random.uniform(-np.pi, np.pi)]
        widths = self.random.normal(size=(count, 2)) * [width * self.between(0.05, 0.6), width]
        nearness = self.random.random(count) if self.has_ranges else np.zeros(count)
        return np.column_stack([middle + widths, nearness])

    def cluster_angles(self, clusters: int, rays: int) -> np.ndarray:
        widths = self.between(0.008, 0.6) * self.between(1, self.between(1, 3), clusters)
        return self.centres(clusters).repeat(rays, 0) + self.offsets(widths.repeat(rays))

    def offsets(self, widths: np.ndarray) -> np.ndarray:
        """Of rays from their cluster's centre: Laplacian, Gaussian or uniform."""
        shape, random = (len(widths), 2), self.random
        draws = [
            random.laplace(0, 0.7, shape),
            random.normal(0, 1, shape),
            random.uniform(-1.7, 1.7, shape),
        ]
        offsets = draws[random.integers(3)] * widths[:, None] * [self.between(0.2, 1.2), 1]
        return np.pad(offsets, ((0, 0), (0, 1)))

    def chance(self, probability: float) -> bool:
        return bool(self.random.random() < probability)

    def between(self, low: float, high: float, count: int | None = None) -> Any:
        """Uniform on the log scale."""
        return np.exp(self.random.uniform(math.log(low), math.log(high), count))

    def how_many(self, least: int, most: int) -> int:
        return int(self.between(least, most + 1))

    def decibels(self, deviation: float, count: int) -> np.ndarray:
        """Log-normal amplitudes."""
        return 10 ** (self.random.normal(0, deviation, count) / 20)

    def gaussian(self, count: int) -> np.ndarray:
        return self.random.normal(size=2 * count).view(complex)

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.like)


# Each kind, and its share of the mixture.
KINDS: dict[str, tuple[Callable[[Scenes], Tensor], float]] = {
    "sparse": (Scenes.sparse, 0.19),
    "specular": (Scenes.specular, 0.22),
    "clustered": (Scenes.clustered, 0.40),
    "separable": (Scenes.separable, 0.08),
    "rician": (Scenes.rician, 0.05),
    "white": (Scenes.white, 0.06),
}


def _unit(channel: Tensor) -> Tensor:
    return channel * energy(channel).rsqrt()
