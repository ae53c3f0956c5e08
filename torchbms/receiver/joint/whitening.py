"""Unknown streams in a slot, as noise that has a covariance across the antennas."""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from torchbms._batching import choose
from torchbms._tensors import power, untracked
from torchbms.ep.messages import Message
from torchbms.priors.interference import Streams
from torchbms.receiver.joint.response import Response, precision


class Whitener(NamedTuple):
    """The covariance `I + V diag(ratios) Vᴴ` of a slot's pseudo-noise, over its white part.

    Attributes:
        signatures: V, orthonormal: `[B, M, R]`. Without any, every method costs nothing.
        ratios: `[B, R]`, falling.
    """

    signatures: Tensor
    ratios: Tensor

    @staticmethod
    def none(signs: Tensor) -> "Whitener":
        """For white noise on the antennas of `[B, M, ...]`."""
        return Whitener(signs.new_zeros(*signs.shape[:2], 0), signs.real.new_zeros(len(signs), 0))

    @staticmethod
    @untracked()
    def of(residual: Message, used: Tensor) -> "Whitener":
        """From what is left of pseudo-samples `[B, S, M, K]` on the `used` elements `[S, K]`."""
        scale, count = precision(residual).sqrt()[..., None] * used[:, None], int(used.sum())
        rows = (residual.mean * scale).transpose(1, 2).flatten(2)
        streams = Streams.of(rows @ rows.mH / (2 * count), count)
        return Whitener(streams.signatures, streams.powers / streams.floor[:, None])

    @property
    def is_idle(self) -> bool:
        """Whether no slot has room for a stream."""
        return self.ratios.shape[1] == 0

    def or_stronger(self, other: "Whitener") -> "Whitener":
        """For each slot, the one with more power. The other has no more room than this one."""
        more = self.ratios.shape[1] - other.ratios.shape[1]
        other = Whitener(*(pad(field, (0, more)) for field in other))
        return choose(other.ratios.sum(1) > self.ratios.sum(1), other, self)

    def inverse(self, values: Tensor, dim: int) -> Tensor:
        """The inverse of the covariance, applied along the antennas."""
        return self._lowered(values, dim, self._shares())

    def root(self, values: Tensor, dim: int) -> Tensor:
        """Its square root, which makes the noise white."""
        return self._lowered(values, dim, 1 - (1 + self.ratios).rsqrt())

    def white(self, response: Response, samples: Message) -> tuple[Response, Message]:
        """The same problem in white noise."""
        return response.filtered(self.root), samples._replace(mean=self.root(samples.mean, 2))

    def unknowns(self) -> Tensor:
        """How many values the streams take from each resource element, `[B]`."""
        return self._shares().sum(1)

    def passed(self, overlaps: Tensor) -> Tensor:
        """What `inverse` leaves of unit vectors, from their products `[B, R, N]` with V."""
        return 1 - (power(overlaps) * self._shares()[..., None]).sum(1)

    def _shares(self) -> Tensor:
        return self.ratios / (1 + self.ratios)

    def _lowered(self, values: Tensor, dim: int, shares: Tensor) -> Tensor:
        if self.is_idle:
            return values
        moved = values.movedim(dim, 1)
        along = shares[..., None] * (self.signatures.mH @ moved.flatten(2))
        return values - (self.signatures @ along).view(moved.shape).movedim(1, dim)
