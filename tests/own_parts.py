"""An array, an ADC, a prior and a measurement as a user would write them, from public names."""

import math

import torch

import torchbms as tb


class Ring(tb.Array):
    """Elements half a wavelength apart on a circle. A direction is the azimuth over π."""

    def __init__(self, size):
        self.radius = size / (4 * math.pi)
        super().__init__(size, aperture=8 * self.radius, periodic=True)
        self.register_buffer("angles", torch.arange(size) * (2 * math.pi / size))

    def steering(self, directions):
        towards = torch.cos(math.pi * directions.mT - self.angles[:, None])
        return torch.exp(-2j * math.pi * self.radius * towards) / self.size**0.5


class Scattered(tb.Array):
    """Elements at `[M, 1]` or `[M, 2]` positions, in wavelengths."""

    def __init__(self, positions):
        super().__init__(len(positions), (positions.amax(0) - positions.amin(0) + 0.5).tolist())
        self.register_buffer("positions", positions)

    def steering(self, directions):
        phases = -2 * math.pi * self.positions.to(directions) @ directions.mT
        return torch.exp(1j * phases) / self.size**0.5


class DeadZone(tb.ADC):
    """-1, 0 or 1, with a zone around zero whose width differs from chain to chain."""

    def __init__(self, widths):
        super().__init__()
        self.register_buffer("widths", widths[:, None, None])

    def quantize(self, parts):
        return parts.sign() * (parts.abs() > self.widths)

    def log_probability(self, samples, mean, std):
        lower = torch.where(samples < 0, -torch.inf, (2 * samples - 1) * self.widths)
        upper = torch.where(samples > 0, torch.inf, (2 * samples + 1) * self.widths)
        return self.log_interval(lower, upper, mean, std)


class FewModes(tb.Prior):
    """A channel of low rank: singular values that noise would reach are shrunk to nothing."""

    def __init__(self):
        super().__init__()
        self.margin = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, noisy, noise_power):
        _, rows, columns = noisy.shape
        edge = self.margin * noise_power * (rows**0.5 + columns**0.5) ** 2
        gram = noisy.mH @ noisy / edge[:, None, None]
        identity = torch.eye(columns, device=noisy.device)
        return noisy - noisy @ torch.linalg.inv(identity + gram @ gram @ gram)


class Beams(tb.Measurement):
    """`Wᴴ H S`: fewer chains than antennas."""

    def __init__(self, combiner, pilots):
        super().__init__((len(combiner), len(pilots)), (combiner.shape[1], pilots.shape[1]))
        self.register_buffer("combiner", combiner)
        self.register_buffer("pilots", pilots)

    def forward(self, channel):
        return self.combiner.mH @ channel @ self.pilots

    def adjoint(self, samples):
        return self.combiner @ samples @ self.pilots.mH


class Refine(torch.nn.Module):
    """A layer that leaves the grid."""

    def forward(self, posterior, x):
        return tb.pieces.refine_paths(posterior, x)
