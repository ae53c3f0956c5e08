"""What samples say about the response, once soft symbols serve as pilots."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import power
from torchbms.ep.messages import Message, along
from torchbms.receiver.joint.response import Expansion, precision
from torchbms.receiver.joint.whitening import Whitener

_LEAST_ENERGY = 1e-12
_MARGIN = 3.0  # standard deviations


class SoftPilots(NamedTuple):
    """The log-likelihood of a response's N = J U terms, to second order around one.

    Attributes:
        pull: Its gradient, `[B, K, M, N]`.
        gram: A bound on its curvature, as in EM: `[B, K, M or 1, N, N]`.
        energy: The precision that each term gets from the symbols' means, `[B, N]`.
        misfit: The factor by which the noise was raised to cover the residual, `[B]`.
        whitener: Of that noise.
    """

    pull: Tensor
    gram: Tensor
    energy: Tensor
    misfit: Tensor
    whitener: Whitener

    @staticmethod
    def of(
        response: Expansion,
        samples: Message,
        symbols: Tensor,
        used: Tensor,
        whitener: Whitener,
        covariance: Tensor | None = None,
    ) -> "SoftPilots":
        """For symbols `[B, K, S, U]` on the `used` elements `[S, K]`."""
        residual, weights, misfit, trust = weighted_residual(
            response, samples, symbols, used, whitener
        )
        streams = response.streams(symbols)
        pull = residual.permute(0, 3, 2, 1) @ streams.conj_physical()
        weighted = streams[:, :, None] * weights.mT[:, None, :, :, None]
        gram = streams[:, :, None].mT @ weighted.conj_physical()
        energy = _mean_diagonal(gram * along(trust, gram))
        if covariance is not None:
            basis = response.basis[:, None]
            pairs = 2 * weights[..., None, None] * basis[..., None] * basis[:, :, None]
            spread = torch.einsum("bksuv,bsmij->bkmiujv", covariance, pairs.to(covariance.dtype))
            spread = spread.reshape(gram.shape)
            pull, gram = pull - _times(response.terms.flatten(3), spread), gram + spread
        pull = whitener.inverse(pull * along(trust, pull), 2)
        return SoftPilots(pull, gram * along(trust, gram), energy, misfit, whitener)

    def bound(self) -> Tensor:
        """The mean diagonal of `gram`, `[B, N]`."""
        return _mean_diagonal(self.gram)

    def curvature(self, change: Tensor) -> Tensor:
        """By how much a change `[B, K, M, N]` of the terms lowers the gradient."""
        return self.whitener.root(_times(self.whitener.root(change, 2), self.gram), 2)

    def moved(self, change: Tensor) -> "SoftPilots":
        """Around the changed terms."""
        return self._replace(pull=self.pull - self.curvature(change))


def _times(terms: Tensor, gram: Tensor) -> Tensor:
    return (terms.unflatten(2, (gram.shape[2], -1)) @ gram).flatten(2, 3)


def _mean_diagonal(gram: Tensor) -> Tensor:
    return gram.diagonal(0, 3, 4).real.mean((1, 2)) + _LEAST_ENERGY


def weighted_residual(
    response: Expansion, samples: Message, symbols: Tensor, used: Tensor, whitener: Whitener
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """`W (r - G x)`, W, the misfit `[B]`, and the trust in each subcarrier `[B, K]`.

    What is left above the noise counts as noise. A subcarrier that is left with still more holds
    wrong decisions, which would confirm the error that caused them.
    """
    residual, weights = samples.mean - response.apply(symbols), precision(samples)
    by_element = power(whitener.root(residual, 2)) * (weights[..., None] * used[:, None])
    left = by_element.sum((1, 2)) / 2
    count = (used.sum(0) * residual.shape[2]).to(left)
    misfit = (left.sum(1) / count.sum()).clamp(min=1)
    trust = 1 / (left / (misfit[:, None] * (count + _MARGIN * count.sqrt() + 1))).clamp(min=1)
    weights = weights / misfit[:, None, None]
    return residual * weights[..., None], weights, misfit, trust
