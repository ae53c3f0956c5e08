"""The noise of a slot's pseudo-samples across the antennas, and unknown streams in it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbms._batching import choose
from torchbms._linalg import inverse
from torchbms._tensors import power, untracked
from torchbms.ep.messages import along
from torchbms.priors.interference import Streams


class Interferers(NamedTuple):
    """Unknown streams with the covariance `V diag(ratios) Vᴴ`.

    Attributes:
        signatures: V, `[B, M, R]`. Each is as strong as the pseudo-noise along it.
        ratios: `[B, R]`, falling.
    """

    signatures: Tensor
    ratios: Tensor

    @staticmethod
    def none(whitener: "Whitener") -> "Interferers":
        """For its slots and antennas."""
        nothing = whitener.basis[:, :, :0]
        return Interferers(nothing, nothing.real[:, 0])

    @property
    def is_idle(self) -> bool:
        """Whether no slot has room for a stream."""
        return self.ratios.shape[1] == 0

    def idle(self) -> "Interferers":
        """With the same room, and no power."""
        return self._replace(ratios=torch.zeros_like(self.ratios))

    def columns(self) -> Tensor:
        """A root of the covariance, `[B, M, R]`."""
        return self.signatures * self.ratios.sqrt()[:, None]

    def or_stronger(self, other: "Interferers") -> "Interferers":
        """For each slot, the one with more power. The other has no more room than this one."""
        more = self.ratios.shape[1] - other.ratios.shape[1]
        other = Interferers(*(pad(field, (0, more)) for field in other))
        return choose(other.ratios.sum(1) > self.ratios.sum(1), other, self)


class Whitener(NamedTuple):
    """The precision W of each symbol's noise. Its methods act on antennas, in `[B, ..., M, N]`.

    Once each chain is scaled, the noise is white outside R directions. Without any, the methods
    cost next to nothing.

    Attributes:
        scale: Of each chain, `[B, M]`, with a mean square of 1.
        basis: The directions, orthonormal: `[B, M, R]`.
        outside: The precision outside them, `[B, S]`.
        inside: That along them, `[B, S, R, R]`.
    """

    scale: Tensor
    basis: Tensor
    outside: Tensor
    inside: Tensor

    @staticmethod
    def of(scale: Tensor, outside: Tensor, directions: Tensor, noise: Tensor) -> "Whitener":
        """With the covariance `noise` `[B, S, R, R]` of the weights of any `directions`."""
        if not directions.shape[2]:
            return Whitener(scale, directions, outside, noise)
        basis, change = torch.linalg.qr(scale[..., None] * directions)
        change = change[:, None]
        return Whitener(scale, basis, outside, inverse(change @ noise @ change.mH))

    @property
    def rank(self) -> int:
        """R."""
        return self.basis.shape[2]

    def rows(self, symbols: Tensor) -> "Whitener":
        """For some of the symbols."""
        outside, inside = (field.index_select(1, symbols) for field in self[2:])
        return self._replace(outside=outside, inside=inside)

    def raised(self, factor: Tensor) -> "Whitener":
        """For `factor` `[B]` times the noise."""
        outside, inside = (field / along(factor, field) for field in self[2:])
        return self._replace(outside=outside, inside=inside)

    def coordinates(self, values: Tensor) -> Tensor:
        """Along the basis, `[B, ..., R, N]`."""
        return _fitting(self.scale[..., None] * self.basis, values).mH @ values

    def from_coordinates(self, values: Tensor) -> Tensor:
        """The adjoint of `coordinates`."""
        return _fitting(self.scale[..., None] * self.basis, values) @ values

    def rest(self, values: Tensor) -> Tensor:
        """The scaled values, without what lies along the basis."""
        scaled = self.scaled(values)
        if not self.rank:
            return scaled
        return scaled - _fitting(self.basis, values) @ self.coordinates(values)

    def scaled(self, values: Tensor) -> Tensor:
        """Each chain times its scale."""
        scale = self.scale[..., None].to(values.dtype)
        if values.stride(-1) == 1:  # broadcasting along a short last axis would be slow
            scale = scale.expand(-1, -1, values.shape[-1]).contiguous()
        return values * _fitting(scale, values)

    def apply(self, values: Tensor) -> Tensor:
        """W times `[B, S, M, N]`."""
        weights = self.outside[:, :, None, None] * self.scale[:, None, :, None]
        if not self.rank:
            return values * (weights * self.scale[:, None, :, None])
        inside = self.from_coordinates(self.inside @ self.coordinates(values))
        return self.rest(values) * weights + inside

    def covariance(self, values: Tensor) -> Tensor:
        """The inverse of `apply`."""
        unit = self.scale[:, None, :, None].reciprocal()
        if not self.rank:
            return values * (unit**2 / self.outside[:, :, None, None])
        basis, scaled = self.basis[:, None], values * unit
        inside = basis.mH @ scaled
        rest = (scaled - basis @ inside) / self.outside[:, :, None, None]
        return (rest + basis @ (inverse(self.inside) @ inside)) * unit

    def by_chain(self) -> Tensor:
        """The precision outside the basis, `[B, S, M]`."""
        return self.outside[..., None] * self.scale[:, None] ** 2

    def plus_white(self, noise: Tensor) -> "Whitener":
        """Of this noise, and of one that is independent at each chain, `[B, M]`."""
        total = 1 / self.by_chain() + noise[:, None]
        weights = (total.mean(2, keepdim=True) / total).mean(1)
        weights = weights / weights.mean(1, keepdim=True)
        outside = 1 / (total * weights[:, None]).mean(2)
        more = self.basis.mH @ ((noise * self.scale**2)[..., None] * self.basis)
        inside = inverse(self.inside) + more[:, None] if self.rank else self.inside
        return Whitener.of(weights.sqrt(), outside, self.basis / self.scale[..., None], inside)

    def passed(self, overlaps: Tensor, energy: Tensor) -> Tensor:
        """The precision along N unit vectors, over that outside: `[B, U, N]`.

        `overlaps` `[B, R, N]` are their `coordinates`, and each user's mean over the symbols is
        weighted by its `energy` `[B, S, U]`.
        """
        inside = torch.einsum("bsu,bsij->buij", energy.to(self.inside.dtype), self.inside)
        total = (self.outside[:, None] @ energy).mT + torch.finfo(energy.dtype).tiny
        within = (overlaps[:, None].conj() * (inside @ overlaps[:, None])).real.sum(2) / total
        return (1 - power(overlaps).sum(1, keepdim=True)).clamp(min=0) + within.clamp(min=0)

    def plus(self, interferers: Interferers) -> "Whitener":
        """Of this noise and those streams together."""
        if interferers.is_idle:
            return self
        with untracked():
            both = torch.cat([self.basis, self.scaled(interferers.signatures)], 2)
            basis = torch.linalg.qr(both).Q
        wide = self._replace(basis=basis.clone())
        directions = (wide.basis / self.scale[..., None])[:, None]
        streams = wide.coordinates(interferers.columns())[:, None]
        noise = inverse(directions.mH @ self.apply(directions))
        return wide._replace(inside=inverse(noise + streams @ streams.mH))

    @untracked()
    def interferers(self, residual: Tensor, used: Tensor, least: float = 0.0) -> Interferers:
        """The streams in what is left of pseudo-samples `[B, S, M, K]`, on the `used` `[S, K]`.

        `least` is as for `Streams.of`.
        """
        share = (self.inside.diagonal(0, 2, 3).real / self.outside[..., None]).mean(1).sqrt()
        white = self._stretched(self.scaled(residual), share)
        weights, count = self.outside.sqrt()[..., None, None] * used[:, None], int(used.sum())
        rows = (white * weights).permute(0, 3, 1, 2).flatten(1, 2).mT
        streams = Streams.of(rows @ rows.mH / (2 * count), count, least)
        busy = used.any(1)
        noise = streams.floor * busy.sum() / (self.outside * busy).sum(1)
        signatures = self._stretched(streams.signatures, 1 / share) / self.scale[..., None]
        return Interferers(
            signatures * noise.sqrt()[:, None, None], streams.powers / streams.floor[:, None]
        )

    def _stretched(self, scaled: Tensor, factors: Tensor) -> Tensor:
        """By `factors` `[B, R]` along the basis."""
        along_basis = _fitting(self.basis, scaled).mH @ scaled
        return scaled + _fitting(self.basis * (factors[:, None] - 1), scaled) @ along_basis


def _fitting(matrices: Tensor, values: Tensor) -> Tensor:
    """One matrix per slot, made to broadcast against `[B, ..., M, N]`."""
    return matrices.reshape(len(matrices), *[1] * (values.ndim - 3), *matrices.shape[1:])
