"""The objective: the log-likelihood of the samples plus a Gaussian prior on the gains."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._batching import chunks, take
from torchbms._tensors import as_complex, as_real, free_to_read, needs_gradient, power
from torchbms.physics.adc import ADC, ROOT2, OneBitADC
from torchbms.physics.combiner import combined
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.probit import Likelihood
from torchbms.solvers.iterates import AnyIterate, Rays, Support
from torchbms.solvers.sensing import Sensing

_MOST_TABULATED = 2**18  # entries of the grid's factors
#: Most Newton steps in one fit, unless an estimator sets another number.
FIT_STEPS = 60

Factors = tuple[Tensor, Tensor]


class Posterior(NamedTuple):
    """h(x) = log p(samples | x) - |x|² / prior_variance for a batch of B captures.

    Layers are handed one, and `from_samples` makes one. x is a `Support`, `Rays`, or a dense
    tensor `[B, cells]`. `_replace(prior_variance=...)` gives another prior, which may learn.

    Attributes:
        sensing: Holds the `operator` and the `adc`.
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

    @staticmethod
    def from_samples(
        operator: MIMOOperator,
        signs: Tensor,
        snr_db: float | Tensor,
        *,
        adc: ADC | None = None,
        prior_variance: float = 1.0,
    ) -> "Posterior":
        """For `signs` `[..., M, T]`, whose leading axes become one. The rest is as in `observe`."""
        _checks.complex_matrices("signs", signs, *operator.sample_shape)
        (adc := adc or OneBitADC()).check_shape(*operator.sample_shape)
        adc.check(signs)
        return Posterior.of(
            Sensing(operator, adc, True, FIT_STEPS),
            signs.reshape(-1, *signs.shape[-2:]),
            _checks.amplitude(snr_db, signs).flatten(),
            _checks.positive("prior_variance", prior_variance),
        )

    @property
    def adc(self) -> ADC:
        """That of the samples."""
        return self.sensing.adc

    def value(self, x: AnyIterate) -> Tensor:
        """h(x), `[B]`."""
        gains = x if isinstance(x, Tensor) else x.gains
        return self.likelihood_of(x).value - power(gains).sum(1) / self.prior_variance

    def gradient(self, x: AnyIterate, score: Tensor | None = None) -> Tensor:
        """∇h(x) on the whole grid, complex `[B, cells]`; `score` is that at x, if known.

        For `Rays` it is the slope in the gain of one more path in each cell.
        """
        slope = self.back_project(self.likelihood_of(x).score if score is None else score)
        pull = -2 / self.prior_variance[:, None]
        if isinstance(x, Support):
            return x._replace(gains=x.gains * pull).add_to(slope)
        return slope + x * pull if isinstance(x, Tensor) else slope

    def channel(self, x: AnyIterate) -> Tensor:
        """The H of x, complex `[B, M, N]`."""
        operator = self.sensing.operator
        if isinstance(x, Tensor):
            return operator.grid_channel(x.unflatten(1, operator.grid))
        return operator.superposed(*self.rays(x)[:2])

    def rays(self, x: Support | Rays | None = None) -> Rays:
        """The same paths as `Rays`; by default none."""
        x = self.empty_support() if x is None else _sparse(x)
        if isinstance(x, Rays):
            return x
        return Rays(x.gains, self.sensing.directions(x.cells), x.weights > 0)

    def support(self, x: Support | Rays) -> Support:
        """Each path in its nearest cell, where it keeps what it has in common with that atom."""
        if isinstance(x := _sparse(x), Support):
            return x
        cells, steering = self.sensing.nearest_cells(x.directions), self.sensing.operator.steering
        pairs = zip(steering(self.sensing.directions(cells)), steering(x.directions), strict=True)
        rx, tx = ((atom.conj() * own).sum(1) / power(atom).sum(1) for atom, own in pairs)
        same = (cells[:, :, None] == cells[:, None]) & x.used[:, None]
        first = x.used & ~same.tril(-1).any(2)
        gains = (same * (x.gains * rx * tx.conj())[:, None]).sum(2)
        return Support(cells, gains * first, first.to(self.amplitude.dtype))

    def beside(self, interference: tuple[Tensor, Tensor]) -> "Posterior":
        """With this added to every signal."""
        return self._replace(interference=interference)

    def needs_gradient(self) -> bool:
        """Whether autograd follows the samples, the SNR or the hardware."""
        hardware = (self.sensing.atom_energy, *self.sensing.adc.tensors())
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
        sent = self.sensing.spreading.forward(tx.mH).mT * self.amplitude[:, None, None]
        return combined(rx, self.sensing.combiner), sent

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

    def signal_of(self, x: AnyIterate) -> Tensor:
        """`√(2ρ) H S`, complex `[B, M, T]`."""
        if isinstance(x, Tensor):
            return self.sensing.measurement(self.channel(x)) * self.amplitude[:, None, None]
        if isinstance(x, Rays):
            return self.signal(x.gains, *self.factors(x.directions))
        return self.signal(x.gains, *self.cell_factors(x.cells))

    def likelihood(self, signal: Tensor, noise: Tensor | None = None) -> Likelihood:
        """The log-likelihood `[B]`, complex score `[B, M, T]` and curvature `[B, M, T, 2]`."""
        parts = as_real(signal)
        if self.interference is not None:
            mean, variance = self.interference
            parts = parts + as_real(mean)
            noise = (variance[:, None, None, None] + (1 if noise is None else noise**2)).sqrt()
        return summed(self.sensing.adc.likelihood(parts, self.readings, noise))

    def likelihood_of(self, x: AnyIterate) -> Likelihood:
        """That of its signal."""
        is_zero = not isinstance(x, Tensor) and not x.gains.shape[1]
        return self.silent_likelihood() if is_zero else self.likelihood(self.signal_of(x))

    def silent_likelihood(self) -> Likelihood:
        """That of `silence`, which signs give without any special function."""
        if self.interference is not None:
            return self.likelihood(self.silence())
        zeros = self.amplitude.new_zeros(()).expand(*self.readings.shape[:3], 2)
        return summed(self.sensing.adc.silent_likelihood(zeros, self.readings))

    def back_project(self, score: Tensor) -> Tensor:
        """The gradient of the log-likelihood on the grid, `[B, cells]`, from its score."""
        channel = self.sensing.measurement.adjoint(score)
        return self.sensing.operator.angle_map(channel * self.amplitude[:, None, None]).flatten(1)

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


def _sparse(x: Support | Rays) -> Support | Rays:
    if not isinstance(x, Support | Rays):
        raise TypeError(
            f"this takes a Support or Rays, got {type(x).__name__}; TopK().cells chooses some cells"
        )
    return x
