"""The test of fit: a capture's leftovers against those of clean captures like it."""

from typing import NamedTuple

from torch import Tensor, nn
from torch.nn.functional import linear, silu, softplus

from torchbms.diagnostics.leftovers import Leftovers
from torchbms.solvers.remarks import ALLOWED_SIGMAS
from torchbms.solvers.remarks import MisfitWarning as MisfitWarning  # programs import it from here


class Envelope(NamedTuple):
    """The median of a clean capture's scores `[B, tests]`, and their deviation above it."""

    median: Tensor
    deviation: Tensor


class FitJudge(nn.Module):
    """Holds the shipped network that knows clean captures, in buffers that no checkpoint has."""

    def __init__(self, weights: dict[str, Tensor]) -> None:
        super().__init__()
        for name, value in weights.items():
            self.register_buffer(name, value, persistent=False)

    def envelope(self, leftovers: Leftovers) -> Envelope:
        """It knows the conditions of a capture, but not its scores."""
        median, deviation = self._network("envelope", leftovers.conditions).chunk(2, 1)
        return Envelope(median, 0.4 + softplus(deviation))

    def fit(self, leftovers: Leftovers) -> tuple[Tensor, Tensor]:
        """The `misfit` and the `leftovers` of an `Estimate`."""
        median, deviation = self.envelope(leftovers)
        allowed = leftovers.ratios_at(median + ALLOWED_SIGMAS * deviation)
        misfit = (leftovers.ratios / allowed.clamp(min=1)).amax(1).clamp(min=1)
        return misfit, (leftovers.scores() - median) / deviation

    def _network(self, name: str, x: Tensor) -> Tensor:
        def layer(number: int, x: Tensor) -> Tensor:
            return linear(x, *(getattr(self, f"{name}_{part}{number}") for part in "wb"))

        hidden = silu(layer(0, x))
        hidden = hidden + silu(layer(1, hidden))
        return layer(3, hidden + silu(layer(2, hidden)))
