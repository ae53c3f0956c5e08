"""The linear step between a slot's symbols and its samples: one LMMSE per resource element."""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._linalg import entry_major, many_inverses
from torchbms.ep.messages import Message
from torchbms.receiver.joint.response import Response
from torchbms.receiver.joint.whitening import Whitener

_LEAST_GAIN = 1e-9


class Equalized(NamedTuple):
    """The Gaussian posterior of the symbols.

    Attributes:
        mean: `[B, K, S, U]`.
        covariance: Per real component, `[B, K, S, U, U]`.
        unknowns: How many complex values it has fitted in each OFDM symbol, `[B, S]`.
    """

    mean: Tensor
    covariance: Tensor
    unknowns: Tensor


class Equalizer:
    """For one response and one set of pseudo-samples `[B, S, M, K]`, which it filters once.

    Args:
        response: The channel.
        samples: The pseudo-samples.
        whitener: Of their noise.
        feedback: `[B, K, S, U]`, where the response was fitted to these samples. It then holds
            some of their noise, which pulls the matched filter towards the last soft symbols.
        leakage: What each element gets from other subcarriers of its user, likewise.
    """

    def __init__(
        self,
        response: Response,
        samples: Tensor,
        whitener: Whitener,
        feedback: Tensor | None = None,
        leakage: Tensor | None = None,
    ) -> None:
        rest, weights = response.filtered(whitener.rest), whitener.outside
        self.gram = rest.gram(weights)
        self.matched = rest.matched(whitener.scaled(samples), weights)
        if whitener.rank:
            inside = response.filtered(whitener.coordinates).table().values
            weighted = torch.einsum("bsij,bksju->bksiu", whitener.inside, inside).mH
            seen = whitener.coordinates(samples).permute(0, 3, 1, 2)
            self.gram = self.gram + weighted @ inside
            self.matched = self.matched + _times(weighted, seen)
        self.gram = entry_major(self.gram, 2)
        if feedback is not None:
            total = weights * samples.shape[2]
            self.matched = self.matched - feedback * total[:, None, :, None]
        if leakage is not None:
            self.matched = self.matched - _times(self.gram, leakage)

    def to_unknowns(self, extrinsic: Message) -> Message:
        """Each symbol in Gaussian noise, once the others are cancelled as far as is known."""
        factor, innovation, gain = self._solved(extrinsic)
        noise = factor.diagonal(0, -2, -1).real.clamp(min=_LEAST_GAIN) / gain
        return Message(extrinsic.mean + innovation / gain, noise)

    def to_samples(self, extrinsic: Message) -> Equalized:
        """The noiseless samples are the response applied to this."""
        factor, innovation, gain = self._solved(extrinsic)
        return Equalized(
            extrinsic.mean + extrinsic.variance * innovation,
            extrinsic.variance[..., None] * factor,
            (extrinsic.variance * gain).sum((1, 3)),
        )

    def _solved(self, extrinsic: Message) -> tuple[Tensor, Tensor, Tensor]:
        """With `F = (I + gram V)⁻¹`: F, the residual through F, and the diagonal of `F gram`."""
        identity = torch.eye(self.gram.shape[-1], dtype=self.gram.dtype, device=self.gram.device)
        variance = entry_major(extrinsic.variance.to(self.gram.dtype), 1)
        factor = many_inverses(self.gram * variance[..., None, :] + identity)
        innovation = _times(factor, self.matched - _times(self.gram, extrinsic.mean))
        gain = _summed(factor * self.gram.mT).real
        return factor, innovation, gain.clamp(min=_LEAST_GAIN)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return _summed(matrices * entry_major(vectors, 1)[..., None, :])


def _summed(matrices: Tensor) -> Tensor:
    """Along their rows."""
    return reduce(torch.add, matrices.unbind(-1)).contiguous()
