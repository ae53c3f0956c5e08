"""A carrier offset for each of separate users, the same in all captures."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import power
from torchbms.diagnostics.hardware.alignment import LEAST_CYCLES, Alignment, turn_rates, turned
from torchbms.diagnostics.hardware.refit import Seen, refitted
from torchbms.diagnostics.hardware.trial import Trials
from torchbms.ep.row_space import RowSpace
from torchbms.neural.layers import LayerState
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.users import Users

_SIGMAS, _NUM_STEPS, _NUM_SWEEPS = 5.0, 6, 2
_TRIED = [sign * k / 4 for k in range(1, 5) for sign in (1, -1)]  # cycles, nearest first
_LEAST_NATS = 5.0  # for each jump of the search


class Offsets(NamedTuple):
    """In cycles over the pilots, `[U]`."""

    operator: MIMOOperator
    adc: ADC
    cycles: Tensor

    def hardware(self) -> tuple[MIMOOperator, ADC]:
        """With the pilots as they arrive."""
        return self.operator.with_pilots(turned(self.operator.pilots, self.cycles)), self.adc

    def improved(self, seen: Seen) -> tuple["Offsets", LayerState]:
        """After a step of Fisher scoring."""
        pilots = seen.posterior.sensing.pilots
        step = seen.pilot_step(1j * turn_rates(pilots) * pilots).real
        return self._replace(cycles=self.cycles + step.clamp(-0.2, 0.2)), seen.state


def user_offsets(alignment: Alignment, adc: ADC, trials: Trials, common: float) -> Tensor | None:
    """`[U]`, if the samples clearly show that they differ from the `common` one."""
    operator = alignment.operator
    if not isinstance(operator.tx, Users) or operator.num_tx < 2 or alignment.spare < 0.1:
        return None
    offsets = Offsets(operator, adc, operator.pilots.real.new_full((operator.num_tx,), common))
    if not _drifts(offsets.hardware()[0], alignment.samples):
        return None
    cycles = refitted(_searched(offsets, alignment.samples), trials, _NUM_STEPS).cycles
    return cycles if (cycles - common).abs().max() >= LEAST_CYCLES else None


def _drifts(operator: MIMOOperator, samples: Tensor) -> bool:
    """Whether what the pilots leave has a part that turns with one user's signal."""
    pilots, space = operator.pilots, RowSpace(operator)
    turning = operator.with_pilots(1j * turn_rates(pilots) * pilots).spreading()
    slopes = (space.fitted(samples).conj() * turning.adjoint(space.outside(samples))).real
    slopes = slopes.unflatten(2, (operator.num_tx, -1)).sum(3).flatten(0, 1)
    sigmas = slopes.sum(0) / (slopes.norm(dim=0) + 1e-30)
    return bool(sigmas.abs().max() > min(_SIGMAS, 0.8 * math.sqrt(len(slopes))))


def _searched(offsets: Offsets, samples: Tensor) -> Offsets:
    """User by user, the offset under which most of the samples lie in the pilots' row space."""

    def nats(cycles: Tensor) -> float:
        space = RowSpace(offsets._replace(cycles=cycles).hardware()[0])
        return -samples.numel() * float(space.spare * power(space.outside(samples)).mean().log())

    cycles, best = offsets.cycles, nats(offsets.cycles)
    jumps = torch.eye(len(cycles)).to(cycles)
    for jump in jumps.repeat(_NUM_SWEEPS, 1):
        for other in [cycles + size * jump for size in _TRIED]:
            if (merit := nats(other)) > best + _LEAST_NATS:
                cycles, best = other, merit
    return offsets._replace(cycles=cycles)
