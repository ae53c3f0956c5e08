"""What samples say about the response, once soft symbols serve as pilots."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import as_real, power
from torchbms.receiver.joint.response import Expansion
from torchbms.receiver.joint.whitening import Whitener

_MARGIN = 3.0  # standard deviations


class Curvature(NamedTuple):
    """By how much a change `[B, K, M, N]` of the terms lowers the gradient.

    Attributes:
        gram: Outside the whitener's directions, `[B, K, N, N]`.
        moments: The symbols' second moments `[B, K, S, U, U]`, if it has any directions.
        basis: That of the terms over time, `[1, S, J]` for each slot.
        whitener: Of the noise.
    """

    gram: Tensor
    moments: Tensor | None
    basis: Tensor
    whitener: Whitener

    def __call__(self, change: Tensor) -> Tensor:
        whitener = self.whitener
        outside = whitener.scaled(whitener.rest(change) @ self.gram)
        if self.moments is None:
            return outside
        basis = self.basis[0].to(change.dtype)
        terms = whitener.coordinates(change).unflatten(3, (basis.shape[1], -1))
        weighted = torch.einsum("bsir,bkrju,sj->bksiu", whitener.inside, terms, basis)
        inside = torch.einsum("bksru,sj->bkrju", weighted @ self.moments, basis)
        return outside + whitener.from_coordinates(inside.flatten(3))


class SoftPilots(NamedTuple):
    """The log-likelihood of a response's N = J U terms, to second order around one.

    Attributes:
        pull: Its gradient, `[B, K, M, N]`.
        curvature: A bound on it, as in EM.
        energy: The precision that each term gets from the symbols' means, `[B, N]`.
        load: The energy of those means in each OFDM symbol, `[B, S, U]`.
        misfit: The factor by which the noise was raised to cover the residual, `[B]`.
        residual: `W (r - G x)` over that, `[B, S, M, K]`.
    """

    pull: Tensor
    curvature: Curvature
    energy: Tensor
    load: Tensor
    misfit: Tensor
    residual: Tensor

    @staticmethod
    def of(
        response: Expansion,
        samples: Tensor,
        symbols: Tensor,
        used: Tensor,
        whitener: Whitener,
        covariance: Tensor | None = None,
    ) -> "SoftPilots":
        """For symbols `[B, K, S, U]` on the `used` elements `[S, K]`."""
        residual, misfit, trust = weighted_residual(response, samples, symbols, used, whitener)
        whitener, trust = whitener.raised(misfit), trust[:, :, None, None]
        streams, basis = response.streams(symbols), response.basis.expand(len(symbols), -1, -1)
        pull = residual.permute(0, 3, 2, 1) @ (streams.conj_physical() * trust)
        weighted = streams * whitener.outside[:, None, :, None]
        gram, moments = streams.mT @ weighted.conj_physical() * trust, None
        if whitener.rank:
            moments = symbols[..., :, None] * symbols[..., None, :].conj() * trust[..., None]
        curvature, energy = Curvature(gram, moments, basis, whitener), _mean_diagonal(gram)
        if covariance is not None:
            spread = 2 * covariance * trust[..., None]
            pairs = whitener.outside[..., None, None] * basis[..., None] * basis[:, :, None]
            more = torch.einsum("bksuv,bsij->bkiujv", spread, pairs.to(spread.dtype)).reshape(
                gram.shape
            )
            unsure = Curvature(more, None if moments is None else spread, basis, whitener)
            pull = pull - unsure(response.terms.flatten(3))
            curvature = Curvature(
                gram + more, None if moments is None else moments + spread, basis, whitener
            )
        return SoftPilots(pull, curvature, energy, power(symbols).sum(1), misfit, residual)

    def bound(self) -> Tensor:
        """The mean diagonal of the curvature, `[B, N]`."""
        return _mean_diagonal(self.curvature.gram)

    def moved(self, change: Tensor) -> "SoftPilots":
        """Around the changed terms."""
        return self._replace(pull=self.pull - self.curvature(change))


def _mean_diagonal(gram: Tensor) -> Tensor:
    diagonal = gram.diagonal(0, 2, 3).real.mean(1)
    return diagonal + 1e-9 * diagonal.amax(1, keepdim=True)


def weighted_residual(
    response: Expansion, samples: Tensor, symbols: Tensor, used: Tensor, whitener: Whitener
) -> tuple[Tensor, Tensor, Tensor]:
    """`W (r - G x)` over the misfit, that misfit `[B]`, and the trust in each subcarrier `[B, K]`.

    What is left above the noise counts as noise. A subcarrier that is left with still more holds
    wrong decisions, which would confirm the error that caused them.
    """
    residual = samples - response.apply(symbols)
    weighted = whitener.apply(residual)
    by_tone = (as_real(each.permute(0, 3, 1, 2)) for each in (residual, weighted))
    left = (torch.mul(*by_tone).sum((3, 4)) * used.mT).sum(2) / 2
    count = (used.sum(0) * residual.shape[2]).to(left)
    misfit = (left.sum(1) / count.sum()).clamp(min=1)
    trust = 1 / (left / (misfit[:, None] * (count + _MARGIN * count.sqrt() + 1))).clamp(min=1)
    return weighted * (1 / misfit)[:, None, None, None], misfit, trust
