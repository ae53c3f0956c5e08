"""A new unrolled estimator from the public pieces: it adds paths, leaves the grid, and gates."""

import argparse

import lightning
import torch
from torch import nn

import torchbms as tb
from torchbms.pieces import BandMaxima, Posterior, Rays, Support, refine_step
from torchbms.training import ChannelDataModule, EstimatorModule

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--antennas", type=int, default=64)
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--test-channels", type=int, default=1000)
options = parser.parse_args()


class Grow(nn.Module):
    """Adds two band maxima, takes two steps off the grid, and shrinks the paths that are weak."""

    def __init__(self) -> None:
        super().__init__()
        self.kappa = nn.Parameter(torch.ones(2))
        self.gate = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1), nn.Flatten())

    def forward(self, posterior: Posterior, x: Support | Rays) -> Rays:
        with torch.no_grad():
            peaks = BandMaxima.of(posterior).cells(posterior.gradient(x).abs() ** 2, None, 2)
        rays = posterior.rays(x).joined(posterior.rays(peaks))
        for kappa in self.kappa:
            rays = refine_step(posterior, rays, kappa)
        nats = rays.gains.detach().abs() ** 2 * posterior.atom_curvature()[:, None] / 2
        return rays.scaled(torch.sigmoid(4 + self.gate(nats.log1p()[..., None] - 3)))


def score(estimator: nn.Module) -> float:
    return trainer.test(EstimatorModule(estimator), data, verbose=False)[0]["test/nmse_db"]


torch.manual_seed(0)
operator = tb.FrontEnd(rx=options.antennas, tx=options.antennas).operator()
mine = tb.Unrolled(operator.oversampled(2), [Grow() for _ in range(4)])
data = ChannelDataModule(
    operator, snr_db=(10, 10), batch_size=8, val_snr_db=[10], val_size=options.test_channels, seed=1
)
trainer = lightning.Trainer(
    accelerator="cpu",
    max_steps=options.steps,
    gradient_clip_val=1,
    logger=False,
    enable_checkpointing=False,
)
print(f"Shipped: {score(tb.load_pretrained('unrolled-bmsgrasp', operator)):.1f} dB")
print(f"Before: {score(mine):.1f} dB")
trainer.fit(EstimatorModule(mine, decay_steps=options.steps), data)
print(f"After: {score(mine):.1f} dB")
