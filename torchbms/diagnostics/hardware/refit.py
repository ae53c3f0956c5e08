"""Unknowns of the hardware, fitted between the layers to their leave-one-out likelihood."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from torch import Tensor

from torchbms._tensors import power
from torchbms.diagnostics.hardware.trial import Captures
from torchbms.ep.adc_step import cavity_likelihood
from torchbms.neural.layers import Layers, LayerState
from torchbms.physics.combiner import combined
from torchbms.physics.probit import Likelihood
from torchbms.solvers.posterior import Posterior

#: The cavity has absorbed a part of each error, so a plain step would fall short.
OVERSTEP = 1.3
_SCORED_LAYERS = 3

Values = TypeVar("Values")


class Seen(NamedTuple):
    """The layers' latest state, and the likelihood of its cavity."""

    posterior: Posterior
    state: LayerState
    terms: Likelihood

    def pilot_step(self, change: Tensor, count: int) -> Tensor:
        """The complex multiple of `change` that the samples add to the pilots: per row, or one."""
        operator = self.posterior.sensing.operator
        channel = combined(self.state.channel, operator.combiner)
        pull = channel.conj() * operator.with_pilots(change).spreading().adjoint(self.terms.score)
        weight = power(channel) * self.terms.curvature.mean((1, 2, 3))[:, None, None]
        weight = weight * power(change).sum(1).repeat_interleave(operator.num_taps)
        pull, weight = (x.sum((0, 1)).view(count, -1).sum(1) for x in (pull, weight))
        return OVERSTEP * pull / (weight + 1)


def refitted(
    values: Values,
    described: Callable[[Values], Captures],
    improved: Callable[[Values, Seen], tuple[Values, LayerState]],
    num_steps: int,
) -> Values:
    """Step the `values` after each layer but the first, whose cavity is too rough.

    `described` gives the hardware that they stand for. `improved` takes the step, and also returns
    the state to go on from.
    """
    state = _layer(0, *described(values).layers(), None).state
    for layer in range(1, num_steps + 1):
        values, state = improved(values, _layer(layer, *described(values).layers(), state))
    return values


def nats(captures: Captures) -> Tensor:
    """How well the layers predict each capture's samples from one another, `[K]`."""
    layers, posterior = captures.layers()
    state = layers.init(posterior)
    for layer in range(_SCORED_LAYERS):
        state = layers.step(layer, posterior, state)
    return cavity_likelihood(posterior, state.cavity).value


def _layer(number: int, layers: Layers, posterior: Posterior, state: LayerState | None) -> Seen:
    state = layers.step(number, posterior, state or layers.init(posterior))
    return Seen(posterior, state, cavity_likelihood(posterior, state.cavity))
