"""An estimator inside your own module: learn pilots for users within ±20° of broadside."""

import argparse

import torch
from torch import Tensor, nn

import torchbms as tb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--antennas", type=int, default=64)
parser.add_argument("--steps", type=int, default=150)
parser.add_argument("--test-channels", type=int, default=1000)
options = parser.parse_args()


class Sounder(nn.Module):
    """Learnable pilots, a one-bit ADC, and a frozen estimator."""

    def __init__(self, size: int) -> None:
        super().__init__()
        pilots = tb.LearnablePilots(tb.zadoff_chu_pilots(size, size * 5 // 4))
        self.operator = tb.MIMOOperator(pilots, num_rx=size)
        self.estimator = tb.GridlessBMS(self.operator)

    def forward(self, channel: Tensor, generator: torch.Generator) -> Tensor:
        signs = tb.observe(self.operator, channel, snr_db=0.0, generator=generator)
        return self.estimator(signs, snr_db=0.0).channel


def errors(model: Sounder, count: int, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    paths = tb.random_paths(model.operator, 4, count, generator=generator, max_aod_deg=20)
    channel = model.operator.channel(paths)
    return tb.nmse(model(channel, generator), channel)


@torch.no_grad()
def held_out_db(model: Sounder) -> Tensor:
    return 10 * errors(model, options.test_channels, seed=10**6).mean().log10()


model = Sounder(options.antennas)
print(f"Before: {held_out_db(model):.1f} dB")
optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
for step in range(options.steps):
    optimizer.zero_grad()
    errors(model, 32, seed=step).log().mean().backward()
    nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    optimizer.step()
print(f"After: {held_out_db(model):.1f} dB")
