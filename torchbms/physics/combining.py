"""The measurement `Wᴴ H S` of an operator with a combiner."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import energy, needs_gradient, power, untracked
from torchbms.physics.combiner import combined
from torchbms.physics.measurement import Measurement
from torchbms.physics.spreading import Spreading


class _Modes(NamedTuple):
    """Eigenvectors of `W Wᴴ`, `[M, min(M, R)]`, and of `S Sᴴ`; those of AᴴA are their pairs."""

    left: Tensor
    right: Tensor
    energies: Tensor


class Combining(Measurement):
    """From channels `[..., M, C]` to samples `[..., R, T]`. It lives for one call."""

    def __init__(self, spreading: Spreading, combiner: Tensor) -> None:
        antennas, beams = combiner.shape
        super().__init__((antennas, spreading.num_columns), (beams, spreading.length))
        self.spreading, self.combiner = spreading, combiner.to(spreading.pilots)
        self._learns = needs_gradient(self.combiner, spreading.pilots)

    @property
    def like(self) -> Tensor:
        return self.spreading.pilots

    def forward(self, channel: Tensor) -> Tensor:
        return self.spreading.forward(combined(channel, self.combiner))

    def adjoint(self, samples: Tensor) -> Tensor:
        return self.combiner @ self.spreading.adjoint(samples)

    def column_energy(self) -> Tensor:
        """The mean diagonal of AᴴA."""
        return self.spreading.column_energy() * power(self.combiner).sum(1).mean()

    def orthogonality_error(self) -> Tensor:
        """As for the pilots alone."""
        combiner = self.combiner
        of_beams = len(combiner) * energy(combiner.mH @ combiner) / energy(combiner) ** 2
        return (of_beams * (1 + self.spreading.orthogonality_error() ** 2) - 1).clamp(min=0).sqrt()

    def spectrum(self) -> Tensor:
        """The eigenvalues of AᴴA, `[min(M, R), C]`; any others are zero."""
        return self._energies(*self._modes[:2]) if self._learns else self._modes.energies

    def receive_modes(self) -> Tensor:
        """The eigenvectors of `W Wᴴ` that go with its rows, without a gradient."""
        return self._modes.left

    def lmmse(self, values: Tensor, ratio: Tensor) -> Tensor:
        """Exactly. Eigenvectors have no stable gradient, so one step of refinement carries it."""
        solved = self._filtered(values, ratio)
        if not self._learns:
            return solved
        solved = solved.detach()
        left = values - solved - ratio[:, None, None] * self.adjoint(self(solved))
        return solved + self._filtered(left - left.detach(), ratio.detach())

    def _filtered(self, values: Tensor, ratio: Tensor) -> Tensor:
        left, right, energies = self._modes
        inside = left.mH @ values
        kept = inside @ right / (1 + ratio[:, None, None] * energies) @ right.mH
        return left @ kept if left.shape[1] == len(left) else values + left @ (kept - inside)

    @cached_property
    @untracked()
    def _modes(self) -> _Modes:
        left = torch.linalg.svd(self.combiner, full_matrices=False).U
        right = torch.linalg.eigh(self.spreading.gram()).eigenvectors
        return _Modes(left, right, self._energies(left, right))

    def _energies(self, left: Tensor, right: Tensor) -> Tensor:
        of_pilots = torch.linalg.vecdot(right, self.spreading.gram() @ right, dim=0).real
        return power(left.mH @ self.combiner).sum(1)[:, None] * of_pilots.clamp(min=0)


def measurement_of(spreading: Spreading, combiner: Tensor | None) -> Spreading | Combining:
    """Of these pilots, behind any combiner."""
    return spreading if combiner is None else Combining(spreading, combiner)
