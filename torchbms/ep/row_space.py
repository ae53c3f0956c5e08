"""What pilots and beams can show of a channel, and which samples the pilots can have sent."""

from functools import cached_property

import torch
from torch import Tensor

from torchbms._linalg import factorize, invert
from torchbms._tensors import as_real, energy
from torchbms.physics.operator import MIMOOperator

_FAINTEST = 1e-7  # a direction that gets less than this share of the mean energy is not lit
_LONGEST_BASIS = 256


class RowSpace:
    """The span of the pilots' rows, and of their delays if there are taps."""

    def __init__(self, operator: MIMOOperator, may_sync: bool = True) -> None:
        self.spreading = operator.spreading()
        self.spreading.may_read |= may_sync
        self.row_energy, self._inverse = self.spreading.column_energy(), None
        self.rank = torch.full_like(self.row_energy, self.spreading.num_columns)
        if not self.spreading.is_orthogonal(1e-5):
            self.spreading = operator.spreading(self.spreading.pilots.to(torch.complex128))
            self._inverse = _with_ridge(self.spreading.gram() / self.row_energy)
            self.rank = self.rank - self._unsent_shares().sum()
        #: The share of the samples' dimensions that lie outside.
        self.spare = (1 - self.rank / self.spreading.length).clamp(min=0)
        self._combiner = operator.combiner
        self._complement, count = None, self.spreading.num_columns
        if self.is_orthogonal and count < self.spreading.length <= min(2 * count, _LONGEST_BASIS):
            basis = torch.linalg.qr(self.spreading.matrix().mH.to(torch.complex128), "complete").Q
            self._complement = basis[:, count:].to(self.spreading.pilots).contiguous()

    @property
    def is_orthogonal(self) -> bool:
        """Then the pilots show all of each row, and all equally well."""
        return self._inverse is None

    @property
    def may_hide(self) -> bool:
        """Whether any part of a channel can be `hidden`."""
        return not self.is_orthogonal or self._combiner is not None

    def inside(self, samples: Tensor) -> Tensor:
        """The energy of `[..., M, T]` that lies in it, `[...]`."""
        despread = self._despread(samples)
        if self._inverse is None:
            return energy(despread) / self.row_energy
        products = as_real(despread) * as_real(despread @ self._inverse)
        return products.sum((-3, -2, -1)).to(samples.real) / self.row_energy

    def fitted(self, samples: Tensor) -> Tensor:
        """The channel of least squares, in the precision that the pilots need."""
        despread = self._despread(samples) / self.row_energy
        return despread if self._inverse is None else despread @ self._inverse

    def outside(self, samples: Tensor) -> Tensor:
        """What no channel explains of the samples."""
        return (samples - self.spreading.forward(self.fitted(samples))).to(samples)

    def outside_coordinates(self, samples: Tensor) -> Tensor:
        """The same in some orthonormal basis: the shortest one, where that takes less work."""
        return self.outside(samples) if self._complement is None else samples @ self._complement

    def hidden(self, channel: Tensor) -> Tensor:
        """The part of `[..., M, C]` that leaves no trace in the samples."""
        unsent = self.unsent(channel)
        return unsent if self._unheard is None else unsent + self.unheard(channel - unsent)

    def unsent(self, rows: Tensor) -> Tensor:
        """The part of rows `[..., C]` that the pilots do not light."""
        if self._inverse is None:
            return torch.zeros_like(rows)
        return (_FAINTEST * (rows.to(torch.complex128) @ self._inverse)).to(rows)

    def unheard(self, columns: Tensor) -> Tensor:
        """The part of columns `[..., M, K]` that no beam receives."""
        if self._unheard is None:
            return torch.zeros_like(columns)
        return self._unheard.to(columns) @ columns

    def unlit(self) -> Tensor:
        """The share of each column's power that is `hidden` on average, `[C]`."""
        unsent = self._unsent_shares()
        if self._unheard is None:
            return unsent
        return unsent + (1 - unsent) * self._unheard.diagonal().real.mean().to(unsent)

    @cached_property
    def _unheard(self) -> Tensor | None:
        """The projection `[M, M]` on what is orthogonal to all beams."""
        if self._combiner is None:
            return None
        beams = self._combiner.to(torch.complex128)
        return _FAINTEST * _with_ridge(beams @ beams.mH * (len(beams) / energy(beams)))

    def _unsent_shares(self) -> Tensor:
        if self._inverse is None:
            return self.rank.new_zeros(self.spreading.num_columns)
        return _FAINTEST * self._inverse.diagonal().real.to(self.rank)

    def _despread(self, samples: Tensor) -> Tensor:
        return self.spreading.adjoint(samples.to(self.spreading.pilots.dtype))


def _with_ridge(gram: Tensor) -> Tensor:
    """The inverse of one with a mean diagonal of 1."""
    ridge = _FAINTEST * torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    return invert(factorize((gram + ridge)[None]))[0]
