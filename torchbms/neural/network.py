"""The learned prior: a small network on maps of power over noise, for any number of axes.

It filters along every axis with the same periodic kernels, so it knows no absolute angle and one
set of weights serves all arrays. Tensors are `[features, B, *grid]`, which makes each mixing of
features one matrix product.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchbms.ep.angle_frame import Lattice

NUM_MAPS, NUM_CONTEXT, NUM_PATH_FEATURES = 4, 16, 4
NUM_LAYERS = 10
_FINE_WIDTH, _HIDDEN = 4, 32
_MATRIX_UP_TO = 128  # longer axes are filtered by FFT

Kernels = list[dict[int, Tensor]]


class Size(NamedTuple):
    """Of a network.

    Attributes:
        width: Features per cell. A block filters half of them along the axes, its main cost.
        num_blocks: Residual blocks.
        oversampled: Whether its map has two cells per antenna along each axis, or one.
    """

    width: int
    num_blocks: int
    oversampled: bool

    @property
    def num_summary(self) -> int:
        """The length of `Opinion.summary`."""
        return 2 * self.width + NUM_CONTEXT


FULL, DRAFT = Size(16, 3, oversampled=True), Size(8, 1, oversampled=False)


class Opinion(NamedTuple):
    """What the network makes of its maps.

    Attributes:
        cells: Three logits per cell of the lattice, `[3, B, copies, *grid]`.
        features: Per cell of the grid, `[features, B, *grid]`.
        errors: The squared error to expect in each, over the noise, `[B, *grid]`.
        overall: Five numbers per sample, `[5, B]`.
        summary: The mean features and the context, `[num_summary, B]`.
    """

    cells: Tensor
    features: Tensor
    errors: Tensor
    overall: Tensor
    summary: Tensor


def _weight(inputs: int, outputs: int, random: torch.Generator, gain: float) -> nn.Parameter:
    start = torch.randn(outputs, inputs, generator=random, dtype=torch.float32, device="cpu")
    return nn.Parameter(start * (gain / math.sqrt(inputs)))


class Mix(nn.Module):
    """An affine map of the first axis, started from the given generator."""

    def __init__(
        self, inputs: int, outputs: int, random: torch.Generator, gain: float = 1.0
    ) -> None:
        super().__init__()
        self.weight = _weight(inputs, outputs, random, gain)
        self.bias = nn.Parameter(self.weight.new_zeros(outputs, 1))

    def forward(self, x: Tensor) -> Tensor:
        return torch.addmm(self.bias, self.weight, x.flatten(1)).unflatten(1, x.shape[1:])


class _Smoothing(nn.Module):
    """Per feature, a bell of learned width blended with the mean of the whole axis."""

    def __init__(self, count: int) -> None:
        super().__init__()
        steps = torch.linspace(0, 1, count, dtype=torch.float32, device="cpu")[:, None]
        self.log_variance = nn.Parameter(4 * steps - 1)
        self.logit_mean = nn.Parameter(8 * steps**4 - 5)

    def kernel(self, size: int) -> Tensor:
        """A matrix per feature for an axis of this size, or for a long one a frequency response."""
        lags = torch.arange(size, device=self.logit_mean.device)
        bend = (lags[: size // 2 + 1].to(self.logit_mean) * (2 * math.pi / size)).cos() - 1
        bell = (self.log_variance.exp() * bend).clamp(min=-30).exp()
        response = bell * (1 - self.logit_mean.sigmoid() * (bend < 0))
        if size > _MATRIX_UP_TO:
            return response
        return torch.fft.irfft(response, size)[:, (lags[:, None] - lags) % size]


def _smooth(x: Tensor, kernel: Tensor, dim: int) -> Tensor:
    count, size = len(x), x.shape[dim]
    if kernel.ndim == 2:
        response = kernel.view(count, *[1] * (dim - 1), -1, *[1] * (x.ndim - dim - 1))
        return torch.fft.irfft(torch.fft.rfft(x, dim=dim) * response, size, dim)
    if math.prod(x.shape[dim + 1 :]) == 1:
        return torch.bmm(x.reshape(count, -1, size), kernel).view(x.shape)
    lines = x.reshape(count, math.prod(x.shape[1:dim]), size, -1)
    return (kernel[:, None] @ lines).view(x.shape)


class _Block(nn.Module):
    """Looks along each axis, around in all of them, and at the whole map."""

    def __init__(self, width: int, random: torch.Generator) -> None:
        super().__init__()
        smoothed = width // 2
        self.spread, self.smooth = Mix(width, smoothed + width, random), _Smoothing(smoothed)
        self.whole = Mix(2 * width, width, random, 0.5)
        self.along, self.around = (_weight(smoothed, width, random, 0.7) for _ in range(2))
        self.out = Mix(width, width, random, 0.5)

    def forward(self, x: Tensor, context: Tensor, kernels: dict[int, Tensor]) -> Tensor:
        dims = list(kernels)
        values, own = self.spread(x).split([len(x) // 2, len(x)])
        lines = [_smooth(values, kernels[dim], dim) for dim in dims] or [values]
        around = lines[0]
        for dim in dims[1:]:
            around = _smooth(around, kernels[dim], dim)
        # The nonlinearity comes before the sum over axes, so that a ridge differs from a blob.
        along = reduce(
            Tensor.add_, (silu(line + own[: len(line)], _may_overwrite()) for line in lines)
        )
        mean = _mean(x, dims)
        whole = self.whole(torch.cat([mean, context.expand_as(mean)]))
        hidden = _add(own, whole).flatten(1).addmm_(self.around, around.flatten(1))
        hidden = hidden.addmm_(self.along, along.flatten(1), alpha=1 / len(lines))
        result = _add(x.flatten(1), self.out.bias)
        return result.addmm_(self.out.weight, silu(hidden, _may_overwrite())).view(x.shape)


class PriorNetwork(nn.Module):
    """Gives the gains of the cells and of the paths, and how far to trust the result."""

    size = FULL

    def __init__(self, size: Size = FULL) -> None:
        super().__init__()
        self.size, width = size, size.width
        random = torch.Generator().manual_seed(0)  # building draws nothing from the global one
        self.context = Mix(NUM_CONTEXT, _HIDDEN, random)
        self.per_layer = nn.Parameter(self.context.bias.new_zeros(NUM_LAYERS, _HIDDEN))
        self.digest = Mix(_HIDDEN, width, random)
        self.fine = Mix(NUM_MAPS, _FINE_WIDTH, random)
        self.coarse = Mix(NUM_MAPS + _FINE_WIDTH, width, random)
        self.blocks = nn.ModuleList(_Block(width, random) for _ in range(size.num_blocks))
        self.head = Mix(width, 5, random, 0.1)
        self.skip = Mix(NUM_MAPS + _FINE_WIDTH, 4, random, 0.1)
        self.overall = nn.Sequential(
            Mix(2 * width, _HIDDEN, random), nn.SiLU(), Mix(_HIDDEN, 5, random, 0.05)
        )
        self.paths = nn.Sequential(
            Mix(width + NUM_PATH_FEATURES + NUM_CONTEXT, _HIDDEN, random),
            nn.SiLU(),
            Mix(_HIDDEN, _HIDDEN, random),
            nn.SiLU(),
            Mix(_HIDDEN, 1, random, 0.1),
        )
        self.errors = Mix(width, 1, random, 0.05)
        with torch.no_grad():  # the start is a soft threshold on each cell's own power
            self.skip.weight[0, 0] += 1.5
            self.skip.bias[:2] -= 3

    def kernels(self, sizes: dict[int, int]) -> Kernels:
        """For maps whose given dimensions have these sizes."""
        blocks: Any = self.blocks
        return [{dim: block.smooth.kernel(n) for dim, n in sizes.items()} for block in blocks]

    def forward(
        self, maps: Tensor, context: Tensor, layer: int, lattice: Lattice, kernels: Kernels
    ) -> Opinion:
        """For maps `[NUM_MAPS, B, copies, *grid]` and a context `[NUM_CONTEXT, B]`."""
        digest = self.digest(
            silu(self.context(context) + self.per_layer[min(layer, NUM_LAYERS - 1), :, None])
        )
        per_cell = digest.view(*digest.shape, *[1] * (maps.ndim - 3))
        fine = torch.cat([maps, silu(self.fine(maps), _may_overwrite())])
        x = self.coarse(lattice.pooled(fine)).add_(per_cell)
        for block, its_kernels in zip(self.blocks, kernels, strict=True):
            x = block(x, per_cell, its_kernels)
        out = lattice.interpolated(self.head(x))
        (bias, slope), (own, sharp) = out.split(3), self.skip(fine).split(3)
        cells = _add(own, bias).addcmul_(slope[0], maps[0]).addcmul_(slope[1], sharp)
        summary = torch.cat([x.flatten(2).mean(2), digest])
        errors = (24 * (self.errors(x)[0] / 3).sigmoid() - 15).exp()
        return Opinion(cells, x, errors, self.overall(summary), torch.cat([summary, context]))


def _may_overwrite() -> bool:
    """Without autograd an activation works in place, which keeps large maps in the cache."""
    return not (torch.is_grad_enabled() or torch.compiler.is_exporting())


def _add(x: Tensor, other: Tensor) -> Tensor:
    return x.add_(other) if _may_overwrite() else x + other


def _mean(x: Tensor, dims: Sequence[int]) -> Tensor:
    return x.mean(list(dims), keepdim=True) if dims else x
