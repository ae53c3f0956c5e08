"""Train a small denoiser of your own through the one-bit loop, with Lightning."""

import argparse

import lightning
import torch
from torch import Tensor, nn

import torchbms as tb
from torchbms.training import ChannelDataModule, EstimatorModule


class AngleGain(nn.Module):
    """A gain for each cell of the channel's 2-D DFT, from the SNR of the cells around it."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(1, 8, 5, padding=2, padding_mode="circular"),
            nn.SiLU(),
            nn.Conv2d(8, 1, 3, padding=1, padding_mode="circular"),
            nn.Sigmoid(),
        )

    def forward(self, noisy: Tensor, noise_power: Tensor) -> Tensor:
        cells = torch.fft.fft2(noisy, norm="ortho")
        snr = cells.abs().square() / noise_power[:, None, None]
        gain = self.layers(snr.log1p()[:, None] - 1)[:, 0]
        return torch.fft.ifft2(gain * cells, norm="ortho")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--antennas", type=int, default=16)
parser.add_argument("--steps", type=int, default=150)
options = parser.parse_args()

lightning.seed_everything(0)
operator = tb.FrontEnd(rx=options.antennas, tx=options.antennas).operator()
estimator = tb.PlugAndPlay(operator, AngleGain(), max_iterations=4)
module = EstimatorModule(estimator, learning_rate=0.02, decay_steps=options.steps)
data = ChannelDataModule(operator, model="clustered", snr_db=(0, 15), val_snr_db=[10])
trainer = lightning.Trainer(
    max_steps=options.steps,
    accelerator="cuda" if torch.cuda.is_available() else "cpu",
    devices=1,
    logger=False,
    enable_checkpointing=False,
)


def nmse_db(scored: tb.Estimator) -> float:
    """On held-out channels."""
    return trainer.test(EstimatorModule(scored), data, verbose=False)[0]["test/nmse_db"]


before = nmse_db(estimator)
trainer.fit(module, data)
print(f"Bussgang LMMSE: {nmse_db(tb.BussgangLMMSE(operator, 4)):.1f} dB")
print(f"Before: {before:.1f} dB\nAfter: {nmse_db(estimator):.1f} dB")
torch.save(estimator.state_dict(), "own_prior.pt")
