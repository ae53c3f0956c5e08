"""Whether the samples follow the pilots as given, or better a changed form of them."""

import math

from torch import Tensor

from torchbms._tensors import energy, power
from torchbms.diagnostics.hardware.chain_faults import without_offsets
from torchbms.diagnostics.hardware.trial import Captures
from torchbms.ep.row_space import RowSpace

_SIGMAS = 6.0


class Alignment:
    """A cheap score on linearised samples, by which impairments of the pilots choose what to try.

    The samples lie in the row space of the right pilots. Where that is nearly everything, the right
    pilots at least gather their power in few cells of the angle map.
    """

    def __init__(self, captures: Captures) -> None:
        self.captures, linear = captures, without_offsets(captures)
        self.samples = linear * power(linear).mean((1, 2), keepdim=True).clamp(min=1e-30).rsqrt()
        self.chains, self.arrivals = captures.operator.chains, linear.real.new_ones(())
        if captures.operator.combiner is not None:
            energies = self.chains.cell_energy(captures.operator.rx_grid, linear)
            self.arrivals = (energies + 1e-3 * energies.mean())[:, None]
        self.has_room = round(float(captures.space.spare), 3) >= 0.1

    def lead(self, pilots: Tensor) -> float:
        """By how many standard deviations other pilots fit better; 0 unless they clearly do."""
        own, other = self.captures.space, RowSpace(self.captures.operator.with_pilots(pilots))
        gains = [self._gathered(self.samples, other) - self._gathered(self.samples, own)]
        if own.spare > 1e-3:
            gains.append(other.inside(self.samples) - own.inside(self.samples))
        scores = [float(gain.sum()) / math.sqrt(self.samples.numel() / 2) for gain in gains]
        return sum(scores) if sum(scores) > _SIGMAS and min(scores) > -_SIGMAS else 0.0

    def nats(self, samples: Tensor, space: RowSpace) -> Tensor:
        """The evidence `[K]` that samples follow the pilots of this row space."""
        if not self.has_room:
            return self._gathered(samples, space)
        outside = (energy(samples) - space.inside(samples)).clamp(min=1e-6)
        return -space.spare * samples[0].numel() * outside.log()

    def _gathered(self, samples: Tensor, space: RowSpace) -> Tensor:
        """What a variance of its own for each cell gains over one for all."""
        operator, spreading = self.captures.operator, space.spreading
        matched = spreading.adjoint(samples.to(spreading.pilots)).to(samples)
        size = (
            power(operator.angle_map(matched, self.chains)) / (space.row_energy * self.arrivals)
        ).clamp(min=1)
        unknowns = operator.num_chains * min(operator.num_columns, operator.length)
        return (size - 1 - size.log()).mean((1, 2)) * unknowns
