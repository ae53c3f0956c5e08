"""ADCs finer than one bit: given edges, uniform steps, or no quantisation."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms._batching import chunks
from torchbms._tensors import as_complex, as_real
from torchbms.physics.adc import ADC, LEVEL_TOLERANCE, ROOT2
from torchbms.physics.probit import Likelihood, density, interval

# Minimisers of the squared error on N(0, 1) for 1 to 8 bits; the tests derive them again.
_OPTIMAL_STEP = (1.59577, 0.99569, 0.58602, 0.33520, 0.18814, 0.10406, 0.056868, 0.030762)
# The relative squared error that remains, for 0 (no quantisation) to 8 bits.
DISTORTION = (0.0, 0.3634, 0.1188, 0.03744, 0.01154, 0.003495, 0.001040, 0.0003043, 0.00008769)
_LEAST_GAP = 1e-6


class FewBitADC(ADC):
    """Quantises I and Q each to the level of the cell between two edges.

    Args:
        edges: Increasing cell edges in noise units, at least 1e-6 apart; 1 to 255 of them. As a
            parameter they learn, and count in sorted order. The levels then stay, as labels.
        levels: The output for each of the `len(edges) + 1` cells, increasing. By default the
            cell midpoints, with the outer cells as wide as their neighbours.
    """

    _tables: Tensor
    learning_edges: Tensor

    def __init__(
        self, edges: Sequence[float] | Tensor, *, levels: Sequence[float] | Tensor | None = None
    ) -> None:
        super().__init__()
        if isinstance(levels, Tensor) and levels.requires_grad:
            raise ValueError("levels only label the cells, and cannot learn; the edges can")
        # Python floats, so that casting the module cannot round an edge.
        vars(self)["edges"] = _increasing("edges", edges)
        _checks.count("the number of edges", len(self.edges), 255)
        if levels is None:
            e = self.edges
            below, above = (e[1] - e[0], e[-1] - e[-2]) if len(e) > 1 else (2.0, 2.0)
            levels = [
                (a + b) / 2 for a, b in zip((e[0] - below, *e), (*e, e[-1] + above), strict=True)
            ]
        self.levels = _increasing("levels", levels)
        if len(self.levels) != len(self.edges) + 1:
            raise ValueError(
                f"{len(self.edges)} edges need {len(self.edges) + 1} levels, got {len(self.levels)}"
            )
        self._register_tables()
        if isinstance(edges, nn.Parameter):
            self.learning_edges = edges
        elif isinstance(edges, Tensor) and edges.requires_grad:
            self.register_buffer("learning_edges", edges)

    @property
    def edges(self) -> tuple[float, ...]:
        """The current ones."""
        if not hasattr(self, "learning_edges"):
            return vars(self)["edges"]
        return tuple(self._learned().tolist())

    def _learned(self) -> Tensor:
        """In order, and apart however they have moved."""
        edges = self.learning_edges.double().sort().values
        gaps = 2 * _LEAST_GAP * torch.arange(len(edges), device=edges.device)
        return (edges - gaps).cummax(0).values + gaps

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_tables" not in self._buffers:  # a pickle may hold only the edges and levels
            self._register_tables()

    def _register_tables(self) -> None:
        """As the bits of float64 values, which follow the module's device but not its dtype."""
        values = [-1e30, *self.edges, 1e30, *self.levels]
        bits = torch.tensor(values, dtype=torch.float64, device="cpu").view(torch.int64)
        self.register_buffer("_tables", bits, persistent=False)

    def _bounds_and_levels(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The edges with both outer bounds, and the levels, as tensors like the given one."""
        tables, cut = self._tables.view(torch.float64).to(like), len(self.levels) + 1
        bounds = tables[:cut]
        if hasattr(self, "learning_edges"):
            bounds = torch.cat([bounds[:1], self._learned().to(like), bounds[-1:]])
        return bounds, tables[cut:]

    def check(self, samples: Tensor) -> None:
        super().check(samples)
        parts = as_real(samples.detach())
        _, levels = self._bounds_and_levels(parts)
        error = (parts - levels[self._cell_of_level(parts)]).abs().max()
        if error > LEVEL_TOLERANCE * levels.abs().max().minimum(100 * levels.diff().min()):
            raise ValueError(
                f"the samples are up to {error:.3g} away from this ADC's {len(levels)} levels, "
                f"{self.levels[0]:.4g} to {self.levels[-1]:.4g}; check its bits and input power"
            )

    def read(self, samples: Tensor) -> Tensor:
        parts = as_real(samples).double()
        cell = self._cell_of_level(parts.detach())
        edges, _ = self._bounds_and_levels(parts)
        shift = parts - parts.detach()  # a sample's gradient moves its cell
        return torch.stack(
            [ROOT2 * (edges[cell] + shift), ROOT2 * (edges[cell + 1] + shift), parts], -1
        )

    def samples(self, readings: Tensor) -> Tensor:
        return as_complex(readings[..., 2])

    def fisher(self, signal: Tensor) -> Tensor:
        total = torch.zeros_like(signal)
        levels = self._bounds_and_levels(signal.double())[1] * (1 + 1j)
        readings = self.read(levels.view(-1, *[1] * (signal.ndim - 1)))
        for piece in chunks(len(levels), 16 * 8 * signal.numel(), signal):
            value, score, _ = self._likelihood(signal, readings[piece], None)
            total = total + (value.exp() * score * score).sum(0)
        return total

    def arrays(self) -> dict[str, Tensor]:
        tables = {"adc_edges": self.edges, "adc_levels": self.levels}
        return {
            name: torch.tensor(table, dtype=torch.float64, device="cpu")
            for name, table in tables.items()
        }

    def _cell_of_level(self, parts: Tensor) -> Tensor:
        _, levels = self._bounds_and_levels(parts)
        return torch.bucketize(parts.contiguous(), (levels[1:] + levels[:-1]) / 2)

    def quantize(self, parts: Tensor) -> Tensor:
        bounds, levels = self._bounds_and_levels(parts)
        return levels[torch.bucketize(parts.contiguous(), bounds[1:-1].detach(), right=True)]

    def log_probability(self, samples: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        bounds, cell = self._bounds_and_levels(mean)[0], self._cell_of_level(samples)
        return self.log_interval(bounds[cell], bounds[cell + 1], mean, std)

    def _likelihood(self, signal: Tensor, readings: Tensor, noise: Tensor | None) -> Likelihood:
        edges = [edge - signal for edge in readings.unbind(-1)[:2]]
        terms = interval(*(edges if noise is None else [edge / noise for edge in edges]))
        return Likelihood(*(term.to(signal.dtype) for term in terms))

    def _moments(self, centre: Tensor, std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        zero = torch.zeros_like(centre / std)
        mean, slope, square = zero + self.levels[0], zero, zero + self.levels[0] ** 2
        edges = self._bounds_and_levels(centre)[0][1:-1]
        for edge, low, high in zip(edges, self.levels, self.levels[1:], strict=False):
            t = (centre - edge) / std
            above = torch.erfc(-t / ROOT2) / 2
            mean = mean + (high - low) * above
            slope = slope + (high - low) * density(t) / std
            square = square + (high**2 - low**2) * above
        return mean, slope, square


class UniformADC(FewBitADC):
    """A mid-rise uniform ADC whose step minimises the squared error on a Gaussian input.

    Args:
        bits: Bits for each of I and Q, 1 to 8.
        input_power: Mean power of a complex input sample in noise units, noise included:
            `1 + rho * L / M` for the paper's channels.
    """

    def __init__(self, bits: int, *, input_power: float) -> None:
        bits = _checks.count("bits", bits, 8)
        self.input_power = _checks.positive("input_power", input_power)
        std = math.sqrt(input_power / 2)
        step, half = _OPTIMAL_STEP[bits - 1] * std, 2 ** (bits - 1)
        super().__init__(
            [k * step for k in range(1 - half, half)],
            levels=[(k + 0.5) * step for k in range(-half, half)],
        )


class IdealADC(ADC):
    """No quantisation: the samples are the noisy input itself, in noise units."""

    def fisher(self, signal: Tensor) -> Tensor:
        return torch.ones_like(signal)

    def arrays(self) -> dict[str, Tensor]:
        return {"unquantized": torch.tensor(1, device="cpu")}

    def quantize(self, parts: Tensor) -> Tensor:
        return parts

    def log_probability(self, samples: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        return -((samples - mean) / std).square() / 2 - (std * math.sqrt(2 * math.pi)).log()

    def _likelihood(self, signal: Tensor, readings: Tensor, noise: Tensor | None) -> Likelihood:
        residual, log_scale = ROOT2 * readings - signal, math.log(math.pi) / 2
        if noise is None:
            return Likelihood(
                -residual.square() / 2 - log_scale, residual, torch.ones_like(residual)
            )
        value, score, curvature = self._likelihood(signal / noise, readings / noise, None)
        return Likelihood(value - noise.log(), score, curvature)

    def _moments(self, centre: Tensor, std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return centre, torch.ones_like(centre), centre**2 + std**2


def _increasing(name: str, values: Sequence[float] | Tensor) -> tuple[float, ...]:
    table = torch.as_tensor(values, dtype=torch.float64, device="cpu").detach()
    _checks.finite(name, table)
    if table.ndim != 1 or (table.diff() < _LEAST_GAP).any():
        raise ValueError(f"{name} must be a list that increases in steps of at least 1e-6")
    return tuple(table.tolist())
