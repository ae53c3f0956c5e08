"""NeuralBMS with a hand-set rule in place of its network. Run this file to search for the rule."""

import argparse
import itertools
import math

import torch
from torch import Tensor
from torch.nn.functional import pixel_shuffle, pixel_unshuffle

import torchbms as tb
from torchbms.ep.angle_frame import Lattice
from torchbms.neural.network import Kernels, Opinion, PriorNetwork

BEST = (2.0, 2.2, 16.0)


class Smoothing(PriorNetwork):
    """The Wiener gain of each cell's smoothed power, less `margin` times the noise.

    Args:
        width: Standard deviation of the Gaussian smoothing, in cells of the 2× grid.
        margin: 1 takes off just the noise; more suppresses its peaks.
        path_margin: The factor on the noise in the Wiener gain of a path.
    """

    def __init__(self, width: float, margin: float, path_margin: float) -> None:
        super().__init__()
        self.width, self.margin = width, margin
        torch.nn.init.zeros_(self.paths[-1].weight)
        torch.nn.init.constant_(self.paths[-1].bias, math.log(path_margin))

    def forward(
        self, maps: Tensor, context: Tensor, layer: int, lattice: Lattice, kernels: Kernels
    ) -> Opinion:
        """For two ULAs, whose four copies of the map interleave to the 2× grid."""
        _, batch, _, rows, columns = maps.shape
        level = pixel_shuffle((maps[0] + 0.6).expm1(), 2)
        squares = torch.fft.fftfreq(2 * rows)[:, None] ** 2 + torch.fft.rfftfreq(2 * columns) ** 2
        bell = (-2 * (torch.pi * self.width) ** 2 * squares).exp()
        level = pixel_unshuffle(torch.fft.irfft2(torch.fft.rfft2(level) * bell), 2)
        logit = (level - self.margin).clamp(min=1e-9).log()
        never = torch.full_like(logit, -20)
        overall = torch.tensor([-10.0, 0, 0, 0, 0])[:, None].expand(-1, len(logit))
        features = logit.new_zeros(len(self.coarse.weight), batch, rows, columns)
        return Opinion(
            torch.stack([logit, never, never + 19]),
            features,
            features[0] + math.exp(-3),
            overall,
            logit.new_zeros(self.size.num_summary, len(logit)),
        )


def hand_set(operator: tb.MIMOOperator, rule: tuple[float, ...] = BEST) -> tb.NeuralBMS:
    estimator = tb.NeuralBMS(operator, pretrained=False)
    estimator.weights.network = Smoothing(*rule)
    return estimator


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.set_num_threads(1)
    operator, generator = tb.FrontEnd().operator(), torch.Generator().manual_seed(0)
    channel = tb.random_channels(operator, 24, generator=generator)
    snr_db = torch.linspace(-5, 25, len(channel))
    signs = tb.observe(operator, channel, snr_db, generator=generator)
    for rule in itertools.product((1.5, 2.0, 3.0), (1.8, 2.2, 2.8), (1.0, 8.0, 16.0, 32.0, 64.0)):
        with torch.no_grad():
            errors = tb.nmse(hand_set(operator, rule)(signs, snr_db).channel, channel)
        print(rule, f"{10 * errors.log10().mean():.2f} dB", flush=True)
