"""The LMMSE step between samples and channels, through any measurement A.

With G the Gram matrix `AᴴA` at a mean diagonal of 1, and `ratio` the prior's variance over the
noise of a matched filter, it filters by `F = (I + ratio G)⁻¹`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._linalg import factorize, invert
from torchbms._tensors import mean_power, power, probes
from torchbms.ep.messages import Denoised, Message
from torchbms.physics.combining import Combining
from torchbms.physics.measurement import Measurement
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.spreading import Spreading

ORTHOGONAL = 1e-4  # the most `orthogonality_error` of pilots that count as such
# Rounding grows with the ratio, and in a loop it feeds back.
_MOST_RATIO, _MOST_FINAL_RATIO = 1e4, 3e5


class Filtered(NamedTuple):
    """`F X`, and the mean diagonals `[B]` of F and of `G F`."""

    values: Tensor
    kept: Tensor
    gain: Tensor


class LinearStep:
    """Between samples `[B, R, T]` and channels `[B, M, C]`. Random probes measure the diagonals."""

    orthogonal = False

    def __init__(self, measurement: Measurement) -> None:
        self.measurement = measurement
        self.probes = probes(measurement.channel_shape, measurement.like)
        per_sample = mean_power(measurement(self.probes)).mean()
        #: The mean diagonal of `AᴴA`.
        self.energy = per_sample / self.unknowns_per_sample

    @property
    def unknowns_per_sample(self) -> float:
        """M C over R T."""
        return math.prod(self.measurement.channel_shape) / math.prod(self.measurement.sample_shape)

    def matched(self, samples: Message) -> Message:
        """`Aᴴ Y` over the `energy`: all that the other methods need of the samples.

        Under orthogonal pilots it is the channel in white noise.
        """
        scale = self.energy.reciprocal()
        return Message(self.measurement.adjoint(samples.mean) * scale, samples.variance * scale)

    def to_unknowns(self, matched: Message, extrinsic: Message) -> Message:
        """The channel in noise that counts as white."""
        if self.orthogonal:
            return matched
        values, kept, gain = self._innovation(matched, extrinsic)
        mean = extrinsic.mean + values / gain[:, None, None]
        return Message(mean, matched.variance * kept / gain)

    def to_samples(self, matched: Message, extrinsic: Message) -> Denoised:
        """The posterior of the noiseless samples."""
        ratio, filtered = (
            extrinsic.variance / matched.variance,
            self._innovation(matched, extrinsic),
        )
        channel = extrinsic.mean + ratio[:, None, None] * filtered.values
        return Denoised(self.measurement(channel), (1 - filtered.kept) * self.unknowns_per_sample)

    def lmmse(self, matched: Message, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The estimate of independent entries with this variance `[B]`, and its expected NMSE."""
        ratio = self._limited(variance / matched.variance, _MOST_FINAL_RATIO)
        filtered = self._filtered(matched.mean, ratio)
        return filtered.values * ratio[:, None, None], filtered.kept

    def _innovation(self, matched: Message, extrinsic: Message) -> Filtered:
        """What the prior's message leaves of the matched samples, filtered."""
        ratio = self._limited(extrinsic.variance / matched.variance, _MOST_RATIO)
        return self._filtered(matched.mean - self._gram(extrinsic.mean), ratio)

    def _limited(self, ratio: Tensor, most: float) -> Tensor:
        return ratio if self.orthogonal else ratio.clamp(max=most)

    def _gram(self, x: Tensor) -> Tensor:
        return self.measurement.adjoint(self.measurement(x)) / self.energy

    def _filtered(self, x: Tensor, ratio: Tensor) -> Filtered:
        both = torch.cat([x[:, None], self.probes.expand(len(x), -1, -1, -1)], 1)
        ratios = (ratio / self.energy)[:, None].expand(both.shape[:2])
        solved = self.measurement.lmmse(both.flatten(0, 1), ratios.flatten()).view_as(both)
        kept, gain = (
            (solved[:, 1:] * other.conj()).real.mean((1, 2, 3))
            for other in (self.probes, self._gram(self.probes))
        )
        return Filtered(solved[:, 0], kept, gain)


class PilotStep(LinearStep):
    """The same, exactly, for pilots. They act on each row alone, so G is a C×C matrix."""

    def __init__(self, spreading: Spreading, may_sync: bool) -> None:
        spreading.may_read |= may_sync
        self.measurement, self.energy = spreading, spreading.column_energy()
        self.orthogonal, self.modes = spreading.is_orthogonal(ORTHOGONAL), None
        if not self.orthogonal:
            self.gram = spreading.gram() / self.energy
            self.identity = torch.diag(torch.ones_like(self.gram[0]))
            if spreading.is_fixed():  # then one eigendecomposition serves all samples and layers
                energies, self.modes = torch.linalg.eigh(self.gram)
                self.energies = energies.clamp(min=0)

    def _gram(self, x: Tensor) -> Tensor:
        return x if self.orthogonal else x @ self.gram

    def _filtered(self, x: Tensor, ratio: Tensor) -> Filtered:
        if self.orthogonal:
            kept = 1 / (1 + ratio)
            return Filtered(x * kept[:, None, None], kept, kept)
        if self.modes is not None:
            gains = 1 / (1 + ratio[:, None] * self.energies)
            values = (x @ self.modes * gains[:, None]) @ self.modes.mH
            return Filtered(values, gains.mean(1), (gains * self.energies).mean(1))
        inverse = self._inverse(ratio)
        kept, gain = inverse.diagonal(0, 1, 2).real, (inverse * self.gram.mT).real.sum(2)
        return Filtered(x @ inverse, kept.mean(1), gain.mean(1))

    def _inverse(self, ratio: Tensor) -> Tensor:
        return invert(factorize(self.identity + ratio[:, None, None] * self.gram))


class PathStep(PilotStep):
    """The same for a channel of paths.

    Pilots may favour some directions, where a step by the mean gain of all would overshoot. So the
    step to the unknowns takes the gain that a path has on average over the power that is received.
    """

    def __init__(self, spreading: Spreading, may_sync: bool, operator: MIMOOperator) -> None:
        super().__init__(spreading, may_sync)
        if self.orthogonal:
            return
        columns, grid = operator.columns, operator.column_grid
        cells = columns.analyze(self.identity, grid, -1) * spreading.beam_energy(columns, grid)
        covariance = columns.synthesize(cells, grid, -1).mT
        #: That of the paths, at a trace of 1; along the `modes` if there are any.
        self.weights = covariance / covariance.diagonal().real.sum()
        if self.modes is not None:
            self.weights = torch.linalg.vecdot(self.modes, self.weights @ self.modes, dim=0).real

    def to_unknowns(self, matched: Message, extrinsic: Message) -> Message:
        if self.orthogonal:
            return matched
        ratio = self._limited(extrinsic.variance / matched.variance, _MOST_RATIO)
        left = matched.mean - self._gram(extrinsic.mean)
        if self.modes is None:
            inverse = self._inverse(ratio)
            values, others = left @ inverse, (self.weights, self.gram @ self.weights)
            kept, gain = ((inverse * other.mT).real.sum((1, 2)) for other in others)
        else:
            values = self._filtered(left, ratio).values
            passed = self.weights / (1 + ratio[:, None] * self.energies)
            kept, gain = passed.sum(1), (passed * self.energies).sum(1)
        return Message(
            extrinsic.mean + values / gain[:, None, None], matched.variance * kept / gain
        )


class CombinedStep(LinearStep):
    """The same, exactly, for pilots behind a combiner, which may favour directions too."""

    measurement: Combining

    def __init__(self, measurement: Combining, operator: MIMOOperator) -> None:
        self.measurement, self.energy = measurement, measurement.column_energy()
        self.spectrum, grid = measurement.spectrum() / self.energy, operator.rx_grid
        heard = operator.chains.cell_energy(grid, measurement.like)
        in_modes = power(operator.rx.analyze(measurement.receive_modes().mT, grid, -1))
        self.weights = in_modes @ heard / (heard * operator.rx.cell_energy(grid, heard)).sum()

    def to_unknowns(self, matched: Message, extrinsic: Message) -> Message:
        ratio = self._limited(extrinsic.variance / matched.variance, _MOST_RATIO)
        passed = 1 / (1 + ratio[:, None, None] * self.spectrum)
        gain = (passed * self.spectrum).mean(2) @ self.weights
        kept = passed.mean(2) @ self.weights + (1 - self.weights.sum()).clamp(min=0)
        mean = extrinsic.mean + self._innovation(matched, extrinsic).values / gain[:, None, None]
        return Message(mean, matched.variance * kept / gain)

    def _filtered(self, x: Tensor, ratio: Tensor) -> Filtered:
        passed, count = 1 / (1 + ratio[:, None, None] * self.spectrum), x[0].numel()
        kept = (passed.sum((1, 2)) + (count - self.spectrum.numel())) / count
        values = self.measurement.lmmse(x, ratio / self.energy)
        return Filtered(values, kept, (passed * self.spectrum).sum((1, 2)) / count)


def linear_step(operator: MIMOOperator, may_sync: bool) -> LinearStep:
    """The exact one for its current pilots and combiner."""
    if isinstance(measurement := operator.measurement(), Combining):
        return CombinedStep(measurement, operator)
    return PilotStep(measurement, may_sync)


def path_step(
    operator: MIMOOperator, may_sync: bool, measurement: Spreading | Combining
) -> LinearStep:
    """The same for a channel of paths."""
    if isinstance(measurement, Combining):
        return CombinedStep(measurement, operator)
    return PathStep(measurement, may_sync, operator)
