"""Unknowns of the hardware, fitted between the layers to their leave-one-out likelihood."""

from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torchbms._tensors import power
from torchbms.diagnostics.hardware.trial import Trials
from torchbms.ep.adc_step import cavity_likelihood
from torchbms.neural.layers import Layers, LayerState
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.probit import Likelihood
from torchbms.solvers.posterior import Posterior

#: The cavity has absorbed a part of each error, so a plain step would fall short.
OVERSTEP = 1.3
_SCORED_LAYERS = 3

Self = TypeVar("Self", bound="Unknowns")


class Seen(NamedTuple):
    """The layers' latest state, and the likelihood of its cavity."""

    posterior: Posterior
    state: LayerState
    terms: Likelihood

    def pilot_step(self, change: Tensor) -> Tensor:
        """The complex multiple `[N]` of each row of `change` that the samples add to the pilots."""
        operator, channel = self.posterior.sensing.operator, self.state.channel
        pull = channel.conj() * operator.with_pilots(change).spreading().adjoint(self.terms.score)
        weight = power(channel) * self.terms.curvature.mean((1, 2, 3))[:, None, None]
        pull, weight = (x.sum((0, 1)).view(operator.num_tx, -1).sum(1) for x in (pull, weight))
        return OVERSTEP * pull / (weight * power(change).sum(1) + 1)


class Unknowns(Protocol):
    """A description of the hardware that the samples can improve."""

    def hardware(self) -> tuple[MIMOOperator, ADC]:
        """As the layers take it."""

    def improved(self: Self, seen: Seen) -> tuple[Self, LayerState]:
        """After one step, and the state to go on from."""


@torch.no_grad()
def refitted(unknowns: Self, trials: Trials, num_steps: int) -> Self:
    """With a step after each layer but the first, whose cavity is too rough."""
    state = _layer(0, *trials.layers(*unknowns.hardware()), None).state
    for layer in range(1, num_steps + 1):
        seen = _layer(layer, *trials.layers(*unknowns.hardware()), state)
        unknowns, state = unknowns.improved(seen)
    return unknowns


@torch.no_grad()
def nats(operator: MIMOOperator, adc: ADC, trials: Trials) -> Tensor:
    """How well the layers then predict each capture's samples from one another, `[K]`."""
    layers, posterior = trials.layers(operator, adc)
    seen = _layer(0, layers, posterior, None)
    for layer in range(1, _SCORED_LAYERS):
        seen = _layer(layer, layers, posterior, seen.state)
    return seen.terms.value


def _layer(number: int, layers: Layers, posterior: Posterior, state: LayerState | None) -> Seen:
    state = layers.step(number, posterior, state or layers.init(posterior))
    return Seen(posterior, state, cavity_likelihood(posterior, state.cavity))
