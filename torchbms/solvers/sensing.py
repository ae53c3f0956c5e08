"""The operator and the ADC, with all that the samples of one call share."""

import copy
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchbms._tensors import power
from torchbms.physics.adc import ADC
from torchbms.physics.combining import measurement_of
from torchbms.physics.few_bit import IdealADC
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.spreading import Identity

_FULL_SIZE = 64 * 80  # samples in the paper's setting

Shared = TypeVar("Shared")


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
        self.combiner, self.chains = operator.combiner, operator.chains
        self.measurement = measurement_of(self.spreading, self.combiner)
        arrivals = self.chains.cell_energy(operator.rx_grid, self.pilots)
        #: The squared norm of an atom, `[tx cells]`, on average over the arrivals.
        self.atom_energy = arrivals.mean() * beams
        #: That of each arrival over the average, `[rx cells]`, or `[1]` if all are alike.
        self.arrival_gain = arrivals / arrivals.mean()
        information = adc.fisher(self.atom_energy.new_zeros(1, 1, 2)).mean()
        self.atom_information = self.atom_energy.mean() * information
        self._shared: dict[Hashable, Any] = {}

    def shared(self, key: Hashable, build: Callable[[], Shared]) -> Shared:
        """What `build` gives, made once. It must not depend on the ADC."""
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
        twin.spreading = twin.measurement = Identity(self.pilots, self.operator.num_rx)
        twin.atom_energy = self.atom_energy / sent
        twin.atom_information = twin.atom_information / sent
        return twin

    def cell_energy(self) -> Tensor:
        """The squared norm of each atom, `[rx cells or 1, tx cells]`."""
        return self.arrival_gain[:, None] * self.atom_energy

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

    def nearest_cells(self, directions: Tensor) -> Tensor:
        """The flat cell `[B, K]` whose steering is most like that of each direction."""
        operator = self.operator
        rx, tx = (steering.mT for steering in operator.steering(directions))
        row = power(operator.rx.analyze(rx, operator.rx_grid, -1)).argmax(-1)
        column = power(self.columns.analyze(tx, operator.column_grid, -1)).argmax(-1)
        return row * operator.grid[1] + column
