"""Local coordinates for paths off the grid: gains and directions as one real vector."""

from functools import cached_property

import torch
from torch import Tensor

from torchbms._tensors import phasor
from torchbms.physics.combiner import CombinedDerivatives
from torchbms.physics.combining import Combining
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.spreading import Spreading
from torchbms.solvers.iterates import Rays
from torchbms.solvers.posterior import Factors
from torchbms.solvers.sensing import Sensing
from torchbms.solvers.tangents import Layout, Tangents

_LONGEST_STEP = 0.4  # in beamwidths


def path_factors(tangents: Tangents, rays: Rays) -> Factors:
    """Those of the paths themselves, from their `Chart.tangents`."""
    count = rays.used.shape[1]
    return tangents.rx[..., :count], tangents.tx[:, :, 0, :count]


class Chart:
    """Steps turn a path about the centre of each array, not about its first element.

    About the centre a turn leaves the phase of the gain alone, so Newton steps stay accurate
    over a much larger range. Gains keep their usual meaning; `move` converts.
    """

    def __init__(self, operator: MIMOOperator, like: Tensor, num_slots: int) -> None:
        self.operator = operator
        self.rx, self.tx = (side.derivatives(like) for side in (operator.rx, operator.columns))
        self.centres = torch.cat([self.rx.centre, -self.tx.centre])
        widths = [self.centres.new_full((), axis.beamwidth) for axis in operator.axes]
        self.beamwidths = torch.stack(widths)
        self._turns = -_LONGEST_STEP * self.beamwidths, _LONGEST_STEP * self.beamwidths
        #: For each axis, the kind of derivative that it takes of the rows and of the columns.
        self.kinds = [(1 + axis, 0) for axis in range(len(self.rx.centre))]
        self.kinds += [(0, 1 + axis) for axis in range(len(self.tx.centre))]
        self._uses, slots = [(0, 0), (0, 0), *self.kinds], self.centres.new_empty(0, num_slots)
        self._slots = slots
        if self.rx.tapers is not None:
            self._tapered = Layout(self.rx.tapers.mT, 1 + len(self.tx.centre), self._uses, slots)
        units = [1, 1j, *(-1j if of_rows else 1j for of_rows, _ in self.kinds)]
        dtype = self.centres.dtype.to_complex()
        self._units = torch.cat([slots.new_full((num_slots,), unit, dtype=dtype) for unit in units])

    @cached_property
    def _plain(self) -> Layout:
        """Without tapers, each parameter has factors of its own."""
        return Layout(None, 1, [(0, 0)], self._slots.repeat(1, len(self._uses)))

    @staticmethod
    def of(sensing: Sensing, rays: Rays) -> "Chart":
        """For as many slots as `rays` has."""
        slots = rays.used.shape[1]
        return sensing.shared(
            ("chart", slots), lambda: Chart(sensing.operator, rays.directions, slots)
        )

    def tangents(
        self, rays: Rays, measurement: Spreading | Combining | None, amplitude: Tensor
    ) -> Tangents:
        """The derivatives of `amplitude` times the samples of H, or times H itself."""
        (arrival, departure), rows = self.operator.sides(rays.directions), self.rx
        if isinstance(measurement, Combining):
            rows = CombinedDerivatives(rows, measurement.combiner)
            measurement = measurement.spreading
        tx = self.tx.first(departure).flatten(2)
        if measurement is not None:
            tx = measurement.forward(tx.mT).mT
        tx = (tx * amplitude[:, None, None]).contiguous().unflatten(2, (-1, rays.used.shape[1]))
        scales = torch.cat([rays.used] * 2 + [rays.gains] * len(self.kinds), 1) * self._units
        if rows.tapers is not None:
            return Tangents(self.operator.rx.steering(arrival), tx, scales, self._tapered)
        kinds = rows.first(arrival).conj_physical()
        rx = torch.cat([kinds[:, :, i] for i, _ in self._uses], 2)
        tx = torch.cat([tx[:, :, s] for _, s in self._uses], 2)[:, :, None]
        return Tangents(rx, tx, scales, self._plain)

    def move(self, rays: Rays, step: Tensor) -> Rays:
        """Take a step, with each turn limited to a fraction of a beamwidth."""
        change = Rays.from_point(step, rays.used)
        turn = change.directions.clamp(*self._turns)
        gains = (rays.gains + change.gains) * phasor(torch.linalg.vecdot(turn, self.centres))
        return Rays(gains, rays.directions + turn, rays.used)

    def bending(self, rays: Rays, pull: Tensor) -> Tensor:
        """The Hessian of `Re <pull, H>` for `pull` `[B, M, N]`: what Gauss-Newton leaves out."""
        arrival, departure = self.operator.sides(rays.directions)
        rx, tx = self.rx.second(arrival).conj(), self.tx.second(departure)
        by_antenna = (pull.conj() @ tx.flatten(2)).unflatten(2, tx.shape[2:])
        table = torch.einsum("bmijk,bmstk->bkijst", rx, by_antenna)
        kinds = [(0, 0, 1), *((i, s, -1j if i else 1j) for i, s in self.kinds)]
        pairs = [table[:, :, i, j, s, t] * (a * b) for i, s, a in kinds for j, t, b in kinds]
        pairs_by_axis = torch.stack(pairs, -1).unflatten(-1, (len(kinds), -1))
        first = pairs_by_axis[..., 0, 1:] * rays.used[..., None]
        turns = (rays.gains[..., None, None] * pairs_by_axis[..., 1:, 1:]).real
        mixed = torch.stack([first.real, -first.imag], -2)
        top = torch.cat([torch.zeros_like(mixed[..., :2]), mixed], -1)
        blocks = torch.cat([top, torch.cat([mixed.mT, turns], -1)], -2)  # [B, K, P, P]
        return torch.diag_embed(blocks.permute(0, 2, 3, 1), dim1=2, dim2=4).flatten(3).flatten(1, 2)

    def standard_errors(self, rays: Rays, covariance: Tensor) -> Tensor:
        """Of each gain and each axis of its direction, `[B, K, 1 + D]`."""
        sizes = (-1, rays.used.shape[1])
        blocks = (
            covariance.unflatten(2, sizes).unflatten(1, sizes).diagonal(0, 2, 4).permute(0, 3, 1, 2)
        )
        one = torch.ones_like(rays.gains[..., None])
        effect = torch.cat([one, 1j * one, 1j * rays.gains[..., None] * self.centres], -1)
        of_gain = (effect[..., None] * blocks * effect.conj()[..., None, :]).real.sum((2, 3))
        of_sines = zip(blocks.diagonal(0, 2, 3).unbind(-1)[2:], self.operator.axes, strict=True)
        return torch.stack([of_gain, *(v * axis.continuous for v, axis in of_sines)], -1).sqrt()
