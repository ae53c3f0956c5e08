"""Panels that lie far apart, searched in two stages.

Their beams have thousands of fringes, each almost as high as the next. So the search takes a
direction from within the panels, and the phases between them as coordinates of their own. Those
phases then place the direction among the fringes.
"""

import itertools
import math
from typing import NamedTuple

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchbms._tensors import as_bits, from_bits
from torchbms.physics.extended import Extended, Lag
from torchbms.physics.geometry import Array, Axis, GridShape, Located, Regridded, equivalent_shape

_GAP = 3.0  # times the largest distance from an element to its nearest neighbour
_LEAST_SAVING = 8  # in cells of the grid
_MOST_STEPS = 8
_FRINGES = 4  # to try on each side, where more steps than dimensions tell them apart


class Split(NamedTuple):
    """Each element lies whole `counts` `[M, L]` of `steps` `[L, D]` from one panel's `shape`."""

    counts: Tensor
    steps: Tensor
    shape: GridShape

    def sizes(self) -> list[int]:
        """The panels along each step."""
        return [int(n) + 1 for n in self.counts.amax(0) - self.counts.amin(0)]


def split_into_panels(positions: Tensor) -> Split | None:
    """For `[M, D]` on the CPU, if it makes the grid far smaller."""
    distances = torch.cdist(positions, positions)
    nearest = distances.masked_fill(distances < 1e-6, math.inf).amin(1)
    count, labels = connected_components((distances <= _GAP * nearest.max()).numpy(), False)
    if count == 1:
        return None
    panel = torch.from_numpy(labels).long()
    centres = torch.stack([positions[panel == k].mean(0) for k in range(count)])
    radius = float((positions - centres[panel]).norm(dim=1).max())
    counts, steps = _lattice(centres - centres[0], radius / 2)
    if len(steps) > _MOST_STEPS:
        return None
    split = Split(counts[panel], steps, equivalent_shape(positions - counts[panel] @ steps))
    cells = math.prod(2 * n for n in (*split.sizes(), *split.shape))
    whole = math.prod(2 * n for n in equivalent_shape(positions))
    return split if _LEAST_SAVING * cells < whole else None


def _lattice(centres: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Whole counts and steps that give `[P, D]`. A centre off the lattice is a step of its own."""
    counts, steps = centres.new_zeros(len(centres), len(centres)), centres[:0]
    spanning: list[int] = []
    for row in centres.norm(dim=1).argsort(stable=True)[1:]:
        known = steps[spanning]
        exact = centres[row] @ torch.linalg.pinv(known)
        if (exact.round() @ known - centres[row]).norm() <= tolerance:
            counts[row, spanning] = exact.round()
            continue
        if (exact @ known - centres[row]).norm() > tolerance:
            spanning.append(len(steps))
        counts[row, len(steps)] = 1
        steps = torch.cat([steps, centres[row, None]])
    return counts[:, : len(steps)], steps


def _fringes(steps: Tensor) -> tuple[Tensor, Tensor]:
    """The sines `[D, L]` per cycle along the steps that span all, and other fringes `[F, D]`."""
    rank = int(torch.linalg.matrix_rank(steps, rtol=1e-3))
    spanning = max(
        itertools.combinations(range(len(steps)), rank),
        key=lambda rows: float(torch.linalg.svdvals(steps[[*rows]]).prod()),
    )
    inverse = steps.new_zeros(steps.shape[1], len(steps))
    inverse[:, spanning] = own = torch.linalg.pinv(steps[[*spanning]])
    reach = _FRINGES * (len(steps) > rank)
    whole = itertools.product(range(-reach, reach + 1), repeat=rank)
    return inverse, steps.new_tensor([*whole]) @ own.mT


def _product(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Without `matmul`, which autocast and TF32 would round."""
    return (matrix * vectors[..., None, :]).sum(-1)


class Panels(Extended):
    """The first coordinates are the phases along the steps of a `Split`, in cycles."""

    counts: Tensor
    steps: Tensor

    def __init__(self, array: Array, split: Split) -> None:
        positions = array.element_positions()
        assert positions is not None
        super().__init__(
            Regridded(array, split.shape), [Axis(n, 1.0, 2 * n) for n in split.sizes()]
        )
        self.split = split
        inverse, fringes = _fringes(split.steps)
        # The elements' phases change with the errors of the panels' phases and of the sines.
        slopes = torch.cat([-split.counts, positions - split.counts @ split.steps], 1)
        values = {
            "counts": split.counts,
            "steps": split.steps,
            "centre": positions.mean(0),
            "inverse": inverse,
            "fringes": fringes,
            "spread": slopes.mT.cov(),
        }
        for name, value in values.items():
            self.register_buffer(name, as_bits(value), persistent=False)

    def lag(self, directions: Tensor, with_slopes: bool = False) -> Lag:
        counts, apart = from_bits(self.counts, directions), self._apart(directions)
        pairs = zip(counts.unbind(1), apart.unbind(-1), strict=True)
        phase = 2 * math.pi * torch.stack([n[:, None] * x[..., None, :] for n, x in pairs]).sum(0)
        return Lag(phase, self._slopes(directions)[..., None] if with_slopes else None)

    def mean_slopes(self, like: Tensor) -> Tensor:
        return self._slopes(like.real).mean(0)

    def coordinates(self, sines: Tensor, nearness: Tensor | None = None) -> Tensor:
        return torch.cat([self._cycles(sines).remainder(1), sines], -1)

    def located(self, directions: Tensor) -> Located:
        """The sines move to the fringe whose steering is most like that of the search."""
        apart = self._apart(directions)[..., None, :]
        counts, steps, centre, inverse, fringes, spread = (
            from_bits(getattr(self, name), apart)
            for name in ("counts", "steps", "centre", "inverse", "fringes", "spread")
        )
        moves = _product(inverse, apart) + fringes
        left = apart - _product(steps, moves)
        errors = torch.cat([left - left.round(), moves], -1)
        best = (errors * _product(spread, errors)).sum(-1, keepdim=True).argmin(-2, keepdim=True)
        left, move = errors.take_along_dim(best, -2)[..., 0, :].tensor_split([self.num_own], -1)
        cycles = left + _product(steps, move)
        turn = (move * centre).sum(-1) - (cycles * counts.mean(0)).sum(-1)
        return Located(directions[..., self.num_own :] + move, None, 2 * math.pi * turn)

    def with_gains(self, gains: Tensor) -> Array:
        return Panels(self.array.with_gains(gains), self.split).to(self.counts.device)

    def coherent(self) -> Array:
        return self.array

    def _cycles(self, sines: Tensor) -> Tensor:
        return _product(from_bits(self.steps, sines), sines)

    def _apart(self, directions: Tensor) -> Tensor:
        """The phases, less those that the sines give: `[..., K, L]`, within half a cycle."""
        apart = directions[..., : self.num_own] - self._cycles(directions[..., self.num_own :])
        return apart - apart.round()

    def _slopes(self, like: Tensor) -> Tensor:
        counts, steps = from_bits(self.counts, like), from_bits(self.steps, like)
        return 2 * math.pi * torch.cat([counts, -(counts[..., None] * steps).sum(1)], 1)

    def extra_repr(self) -> str:
        return "x".join(map(str, self.split.sizes()))
