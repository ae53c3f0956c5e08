"""The objective: the log-likelihood of the samples plus a Gaussian prior on the gains."""

import copy
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchbms._batching import chunks, take
from torchbms._tensors import as_complex, as_real, free_to_read, needs_gradient, power
from torchbms.physics.adc import ADC, ROOT2
from torchbms.physics.few_bit import IdealADC
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.probit import Likelihood
from torchbms.physics.spreading import Identity

_MOST_TABULATED = 2**18  # entries of the grid's factors
_FULL_SIZE = 64 * 80  # samples in the paper's setting

Shared = TypeVar("Shared")
Factors = tuple[Tensor, Tensor]


class Sensing:
    """What all samples of one call share.

    `may_sync` says whether loops may read values back to stop early.
    """

    def __init__(self, operator: MIMOOperator, adc: ADC, may_sync: bool, fit_steps: int) -> None:
        self.operator, self.adc = operator, adc
        self.may_sync, self.fit_steps = may_sync, fit_steps
        self.columns, self.spreading = operator.columns, operator.spreading()
        self.spreading.may_read |= may_sync
        self.pilots = self.spreading.pilots
        self.grid_directions = operator.grid_directions()
        beams = self.spreading.beam_energy(self.columns, operator.column_grid)
        # An atom's norm does not depend on its arrival, so this is `[tx cells]`.
        self.atom_energy = power(operator.rx.steering(self.grid_directions[0][:1])).sum() * beams
        information = adc.fisher(self.atom_energy.new_zeros(1, 1, 2)).mean()
        self.atom_information = self.atom_energy.mean() * information
        self._shared: dict[Hashable, Any] = {}

    def shared(self, key: Hashable, build: Callable[[], Shared]) -> Shared:
        """What `build` gives, made once. It must not depend on the ADC or carry a gradient."""
        if key not in self._shared:
            self._shared[key] = build()
        return self._shared[key]

    def unquantized(self) -> "Sensing":
        """The same without the ADC."""
        twin = copy.copy(self)
        twin.adc, twin.atom_information = IdealADC(), self.atom_energy.mean()
        return twin

    def despread(self) -> "Sensing":
        """The same for `Y Sᴴ` over the energy of a pilot, which orthogonal pilots make H itself."""
        twin, sent = self.unquantized(), self.spreading.column_energy()
        twin.spreading = Identity(self.pilots, self.operator.num_rx)
        twin.atom_energy = self.atom_energy / sent
        twin.atom_information = twin.atom_information / sent
        return twin

    def with_fit_steps(self, fit_steps: int) -> "Sensing":
        """The same with another limit on the Newton steps."""
        twin = copy.copy(self)
        twin.fit_steps = fit_steps
        return twin

    def steps(self, warm: bool) -> int:
        """The most Newton steps of a fit. One that starts from an earlier fit needs far fewer."""
        return max(1, 3 * self.fit_steps // 8) if warm else self.fit_steps

    def tolerance(self, at_full_size: float) -> float:
        """A Newton tolerance; with fewer samples a standard deviation is larger, so it shrinks."""
        return at_full_size * min(1, self.operator.num_samples / _FULL_SIZE)

    def directions(self, cells: Tensor) -> Tensor:
        """Directions `[..., D]` of flat cell indices."""
        arrivals, departures = self.grid_directions
        return torch.cat(
            [arrivals[cells // len(departures)], departures[cells % len(departures)]], -1
        )


class Support(NamedTuple):
    """A sparse x on the grid, in K slots.

    Attributes:
        cells: Flat grid indices `[B, K]`.
        gains: Complex `[B, K]`.
        weights: 1 for a used slot and 0 for an empty one; in between under soft selection.
    """

    cells: Tensor
    gains: Tensor
    weights: Tensor

    @property
    def held(self) -> Tensor:
        """The slots that a hard choice would use."""
        return self.weights > 0.5

    def key(self) -> Tensor:
        """Equal for equal sets of held cells."""
        return torch.where(self.held, self.cells, -1).sort(-1).values

    def at(self, cells: Tensor) -> Tensor:
        """The value of x on `cells` `[B, C]`."""
        return ((cells[..., None] == self.cells[:, None]) * self.gains[:, None]).sum(-1)

    def add_to(self, dense: Tensor) -> Tensor:
        """Add x to a fresh `[B, cells]` tensor in place."""
        return dense.scatter_add_(1, self.cells, self.gains)

    def slots(self, index: Tensor) -> "Support":
        """The slots `index` `[B, K']`."""
        return Support(*(field.gather(1, index) for field in self))

    def union(self, other: "Support") -> "Support":
        """All cells of both. One that stands twice keeps the slot and the gain it has here."""
        same = (self.cells[..., None] == other.cells[:, None]) & (self.weights[..., None] > 0)
        new = ~same.any(1)
        there = Support(other.cells, other.gains * new, other.weights * new)
        return Support(*(torch.cat(fields, 1) for fields in zip(self, there, strict=True)))


class Posterior(NamedTuple):
    """h(x) = log p(samples | x) - |x|² / prior_variance for a batch of B captures.

    Attributes:
        sensing: The operator and the ADC.
        readings: The samples, as the ADC reads them.
        amplitude: √(2ρ), `[B]`, which turns H S into a signal with unit noise.
        prior_variance: Variance of a path's gain, `[B]`.
        interference: What else reaches the ADC: a mean `[B, M, T]` and its variance `[B]`.
    """

    sensing: Sensing
    readings: Tensor
    amplitude: Tensor
    prior_variance: Tensor
    interference: tuple[Tensor, Tensor] | None = None

    @staticmethod
    def of(
        sensing: Sensing, signs: Tensor, amplitude: Tensor, prior_variance: float
    ) -> "Posterior":
        """For samples `[B, M, T]` at √ρ `[B]`, in the precision of the pilots."""
        scale = ROOT2 * amplitude.to(sensing.atom_energy.dtype)
        readings = sensing.adc.read(signs.to(sensing.pilots.dtype))
        return Posterior(sensing, readings, scale, torch.full_like(scale, prior_variance))

    def beside(self, interference: tuple[Tensor, Tensor]) -> "Posterior":
        """With this added to every signal."""
        return self._replace(interference=interference)

    def needs_gradient(self) -> bool:
        """Whether autograd follows the samples, the SNR or the hardware."""
        hardware = (self.sensing.atom_energy, *self.sensing.adc.buffers())
        return needs_gradient(self.readings, self.amplitude, *hardware)

    def empty_support(self) -> Support:
        """x = 0."""
        zeros = self.amplitude.new_zeros(len(self.amplitude), 0)
        return Support(zeros.long(), zeros + 0j, zeros)

    def silence(self) -> Tensor:
        """The signal of no path, `[B, M, T]`."""
        return self.sensing.pilots.new_zeros(self.readings.shape[:3])

    def factors(self, directions: Tensor) -> Factors:
        """`[B, M, K]` and `[B, T, K]`: a path's signal is the outer product of its columns."""
        rx, tx = self.sensing.operator.steering(directions)
        return rx, self.sensing.spreading.forward(tx.mH).mT * self.amplitude[:, None, None]

    def cell_factors(self, cells: Tensor) -> Factors:
        """`factors` for flat cell indices `[B, K]`; those of a small grid are looked up."""
        sensing, operator = self.sensing, self.sensing.operator
        rows, columns = operator.grid
        entries = rows * operator.num_chains + columns * operator.length
        if entries > _MOST_TABULATED or needs_gradient(sensing.atom_energy):
            return self.factors(sensing.directions(cells))
        rx, tx = sensing.shared(
            "factors", lambda: [f.mT.contiguous() for f in operator.grid_factors()]
        )
        return rx[cells // columns].mT, (tx[cells % columns] * self.amplitude[:, None, None]).mT

    def signal(self, gains: Tensor, rx: Tensor, tx: Tensor) -> Tensor:
        """The signal of a few paths, complex `[B, M, T]`."""
        return torch.bmm(rx * gains.unsqueeze(1), tx.mT)

    def support_signal(self, x: Support) -> Tensor:
        """The signal of a sparse x."""
        return self.signal(x.gains, *self.cell_factors(x.cells))

    def dense_signal(self, x: Tensor) -> Tensor:
        """The signal of a dense x, `[B, cells]`."""
        operator = self.sensing.operator
        channel = operator.grid_channel(x.unflatten(1, operator.grid))
        return self.sensing.spreading.forward(channel) * self.amplitude[:, None, None]

    def likelihood(self, signal: Tensor, noise: Tensor | None = None) -> Likelihood:
        """The log-likelihood `[B]`, complex score `[B, M, T]` and curvature `[B, M, T, 2]`."""
        parts = as_real(signal)
        if self.interference is not None:
            mean, variance = self.interference
            parts = parts + as_real(mean)
            noise = (variance[:, None, None, None] + (1 if noise is None else noise**2)).sqrt()
        return summed(self.sensing.adc.likelihood(parts, self.readings, noise))

    def support_likelihood(self, x: Support) -> Likelihood:
        """That of a sparse x."""
        return (
            self.likelihood(self.support_signal(x))
            if x.cells.shape[1]
            else self.silent_likelihood()
        )

    def silent_likelihood(self) -> Likelihood:
        """That of `silence`, which signs give without any special function."""
        if self.interference is not None:
            return self.likelihood(self.silence())
        zeros = self.amplitude.new_zeros(()).expand(*self.readings.shape[:3], 2)
        return summed(self.sensing.adc.silent_likelihood(zeros, self.readings))

    def back_project(self, score: Tensor) -> Tensor:
        """The gradient of the log-likelihood on the grid, `[B, cells]`, from its score."""
        channel = self.sensing.spreading.adjoint(score)
        return self.sensing.operator.angle_map(channel * self.amplitude[:, None, None]).flatten(1)

    def gradient(self, x: Support, score: Tensor) -> Tensor:
        """∇h(x) on the whole grid, complex `[B, cells]`, from the score at x."""
        prior = x._replace(gains=x.gains * (-2 / self.prior_variance[:, None]))
        return prior.add_to(self.back_project(score))

    def power_map(self, dense: Callable[..., Tensor], *batches: Any) -> Tensor:
        """`|dense(self, *batches)|²` on the grid, where `dense` returns a fresh tensor.

        Without autograd it works in place, on a few samples at a time to stay in the cache.
        """
        sample_bytes = math.prod(self.sensing.operator.grid) * self.sensing.pilots.element_size()
        total = len(self.amplitude)
        tiles = chunks(total, sample_bytes, self.amplitude, tiles=True)
        if torch.is_grad_enabled() or (len(tiles) == 1 and not free_to_read(self.amplitude)):
            return power(dense(self, *batches))
        size = self.amplitude.new_empty(total, math.prod(self.sensing.operator.grid))
        for tile in tiles:
            squares = as_real(dense(*take((self, *batches), tile))).square_()
            torch.add(*squares.unbind(-1), out=size[tile])
        return size

    def atom_curvature(self) -> Tensor:
        """Curvature of the log-likelihood along an average atom at x = 0: 2ρT·2/π for one bit."""
        return self.amplitude**2 * self.sensing.atom_information

    def input_snr(self, num_paths: int) -> Tensor:
        """The mean SNR at one ADC that this many paths of the prior give, `[B]`."""
        operator = self.sensing.operator
        per_gain = self.sensing.atom_energy.mean() / (2 * operator.num_samples)
        return num_paths * self.prior_variance * self.amplitude**2 * per_gain


def summed(terms: Likelihood) -> Likelihood:
    """With one value per sample of the batch, and a complex score."""
    return Likelihood(terms.value.flatten(1).sum(1), as_complex(terms.score), terms.curvature)
