"""Estimate a channel in white noise: weigh its paths, and filter the rest on the angle map."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchbms._batching import chunks, concatenate, take
from torchbms._tensors import energy, power
from torchbms.ep.angle_frame import AngleFrame
from torchbms.ep.messages import Message
from torchbms.neural.network import PriorNetwork
from torchbms.physics.operator import MIMOOperator
from torchbms.solvers.shipped import inputs_of


class Rest(NamedTuple):
    """What the fitted paths leave of a channel.

    Attributes:
        noisy: The rest in white noise.
        paths: The channel of the paths.
        context: What the maps do not show, `[B, NUM_CONTEXT]`.
        directions: Of the paths, `[B, K, D]`.
    """

    noisy: Message
    paths: Tensor
    context: Tensor
    directions: Tensor


class NetworkResult(NamedTuple):
    """The diffuse channel, and what else the network makes of the rest.

    Attributes:
        channel: `[B, M, N]`.
        share: By how much it follows its noisy input, `[B]`.
        around_paths: The network's features at each path, `[B, features, K]`.
        overall: Its four settings for the rest of the layer, `[B, 4]`.
        summary: Its view of the whole, `[B, num_summary]`.
        unexplained: The energy above the noise that the channel leaves, `[B]`.
        error_map: The squared error that the network expects in each cell, `[B, M, C]`.
    """

    channel: Tensor
    share: Tensor
    around_paths: Tensor
    overall: Tensor
    summary: Tensor
    unexplained: Tensor
    error_map: Tensor


class MapNetwork:
    """The network on the angle map of one operator."""

    def __init__(self, network: PriorNetwork, operator: MIMOOperator) -> None:
        self.network, self.frame = network, AngleFrame(operator, network.size.oversampled)
        sizes = {dim: self.frame.shape[dim - 2] for dim in self.frame.lattice.dims}
        self.kernels = network.kernels(sizes)

    def __call__(self, layer: int, rest: Rest) -> NetworkResult:
        if torch.is_grad_enabled():
            return self._denoise(layer, rest)
        # A few samples at a time stay in a CPU's cache.
        tiles = chunks(
            len(rest.paths),
            16 * len(self.frame.lattice.shifts) * math.prod(self.frame.shape),
            rest.paths,
            tiles=True,
        )
        return concatenate([self._denoise(layer, take(rest, tile)) for tile in tiles])

    def _denoise(self, layer: int, rest: Rest) -> NetworkResult:
        frame, x = self.frame, self.frame.analyze(rest.noisy.mean)
        maps = self._maps(rest, x)
        opinion = self.network(maps, rest.context.mT, layer, frame.lattice, self.kernels)
        logits = opinion.cells.clamp(min=-20).view(3, *x.shape)
        first, second = logits[:2].sigmoid()
        rough = frame.synthesize(first * x)
        # A gain per cell also cuts the sidelobes of what it keeps. A second pass puts them back.
        channel = rough + frame.synthesize(second * frame.analyze(rest.noisy.mean - rough))
        missed = (1 - first) * (1 - second)
        # A gain that rises with its cell's power follows the input by more than its own value.
        share = ((1 - missed) * (1 + missed * 8 * (logits[2] - 2).sigmoid())).mean((1, 2, 3))
        # Power that is still left is white, or a sign that the noise is larger than was thought.
        noisy, noise = rest.noisy.mean, 2 * rest.noisy.variance * channel[0].numel()
        excess = softplus((energy(noisy) - energy(channel)) / noise - 1 - share, beta=20)
        white = (2 * opinion.overall[0] - 2).sigmoid() * excess / (1 + excess)
        return NetworkResult(
            channel=channel + white[:, None, None] * (noisy - channel),
            share=share + white * (1 - share),
            around_paths=frame.at(opinion.features.transpose(0, 1), rest.directions),
            overall=opinion.overall[1:].mT,
            summary=opinion.summary.mT,
            unexplained=noise * excess / (1 + excess),
            error_map=opinion.errors.view(noisy.shape)
            * (2 * rest.noisy.variance.detach()[:, None, None]),
        )

    def _maps(self, rest: Rest, x: Tensor) -> Tensor:
        """Powers over the noise: of the rest, plain and tapered, and of what the paths add."""
        frame, (noisy, variance) = self.frame, rest.noisy
        precision = 1 / (2 * variance[:, None, None, None])
        plain = power(x) * precision
        tapered, whole = (
            (power(frame.analyze(channel, tapered=True)) * precision).log1p()
            for channel in (noisy, noisy + rest.paths)
        )
        maps = {
            "plain": plain.log1p() - 0.6,
            "tapered": tapered - 0.6,
            "of_paths": (whole - tapered) / 2,
            "linear": plain.clamp(max=8) / 3 - 0.33,
        }
        return frame.unfolded(inputs_of("maps", maps, 0))
