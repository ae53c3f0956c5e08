"""Unrolled: an estimator from a stack of layers."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms._tensors import energy, untracked
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator
from torchbms.solvers.base import Estimator, Solver
from torchbms.solvers.iterates import AnyIterate, Support
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing
from torchbms.solvers.solution import Estimate, make_estimate, without_paths
from torchbms.solvers.start import Start

_SETTLED = 1e-3  # of |H|²


class Pass(NamedTuple):
    """What the layer with this `number`, counted from 1, has taken and given."""

    number: int
    layer: Any
    before: Any
    after: Any

    def relaxed(self, posterior: Posterior) -> Any:
        """The layer's soft step, if it has one and is training."""
        is_soft = self.layer.training and hasattr(self.layer, "relaxed")
        return self.layer.relaxed(posterior, self.before) if is_soft else None

    def estimate(self, posterior: Posterior, x: AnyIterate, shown: AnyIterate) -> Estimate:
        """With the paths of x, and the channel of `shown`."""
        count = torch.full_like(posterior.amplitude, self.number, dtype=torch.long)
        fields: dict[str, Any] = {"iterations": count, "converged": self._converged(posterior)}
        operator, channel = posterior.sensing.operator, posterior.channel(shown)
        if isinstance(x, Tensor):
            return without_paths(operator, channel, **fields)
        gains, directions, _ = posterior.rays(x)
        return make_estimate(operator, gains, directions, channel=channel, **fields)

    @untracked()
    def _converged(self, posterior: Posterior) -> Tensor:
        before, after = self.before, self.after
        if type(before) is type(after) is Support and before.cells.shape == after.cells.shape:
            return (before.key() == after.key()).all(1)
        before, after = posterior.channel(before), posterior.channel(after)
        return energy(after - before) <= _SETTLED * energy(after)


@dataclass(frozen=True)
class Stack:
    """A solver that runs layers in turn.

    Attributes:
        layers: Each takes the posterior and x.
        estimate: Takes the posterior and the passes that the result is to stand for.
        opening: A layer that leads from x = 0 to a start, if none is given.
    """

    layers: Iterable[nn.Module]
    estimate: Callable[[Posterior, Sequence[Pass]], Estimate]
    opening: nn.Module | None = None

    def __call__(self, posterior: Posterior, start: Start | None = None) -> Estimate:
        return self.estimate(posterior, [*self._passes(posterior, start)])

    def stages(self, posterior: Posterior, start: Start | None = None) -> Iterator[Estimate]:
        """The estimate after each layer."""
        passes = (each for each in self._passes(posterior, start) if each.number)
        return (self.estimate(posterior, [each]) for each in passes)

    def _passes(self, posterior: Posterior, start: Start | None) -> Iterator[Pass]:
        x: AnyIterate = posterior.empty_support() if start is None else start.rays()
        opening = [self.opening] if start is None and self.opening else []
        for number, layer in enumerate([*opening, *self.layers], 1 - len(opening)):
            before, x = x, layer(posterior, x)
            if not isinstance(x, AnyIterate):
                raise TypeError(
                    f"layer {number}, a {type(layer).__name__}, returned {type(x).__name__}; "
                    "it must return a Support, Rays or a tensor [B, cells]"
                )
            yield Pass(number, layer, before, x)


class Unrolled(Estimator):
    """An estimator from layers of your own, or those of `torchbms.pieces`.

    A layer is a module that is called as `layer(posterior, x)` and returns the next x. The first
    gets an empty `Support`, or the `Rays` of a `start`. In train mode, a layer that has a `relaxed`
    step shows that as the `channel` of its stage, so score in eval mode.

    Args:
        operator: The arrays, pilots and grid.
        layers: They become the `ModuleList` `layers`, on the operator's device.
        fit_steps: Most Newton steps in one fit.
    """

    def __init__(
        self,
        operator: MIMOOperator,
        layers: Iterable[nn.Module],
        *,
        fit_steps: int = 16,
        adc: ADC | None = None,
        prior_variance: float = 1.0,
    ) -> None:
        super().__init__(operator, adc, prior_variance)
        self.layers = nn.ModuleList(layers).to(operator.like.device)
        _checks.count("the number of layers", len(self.layers))
        if operator.like.dtype == torch.complex128:
            self.layers.double()
        self.fit_steps = _checks.count("fit_steps", fit_steps, 1000)

    def _runs_own_code(self) -> bool:
        return True

    def _check_scale(
        self, sensing: Sensing, signs: Tensor, amplitude: Tensor, estimate: Estimate
    ) -> None:
        """A user's layers may give any gains."""

    def _prepare(self, sensing: Sensing, known_snr: bool) -> Solver:
        return Stack(self.layers, _of_last)


def _of_last(posterior: Posterior, passes: Sequence[Pass]) -> Estimate:
    last = passes[-1]
    soft = last.relaxed(posterior)
    return last.estimate(posterior, last.after, last.after if soft is None else soft)
