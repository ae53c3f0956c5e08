"""The layers once more, with unknown streams beside the pilots."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchbms._tensors import energy, power, untracked
from torchbms.ep.adc_step import pseudo_samples
from torchbms.ep.amplitude import AmplitudeFit, Gain, signal_power
from torchbms.ep.driver import Iterate, Propagation, Proposal
from torchbms.ep.messages import Message
from torchbms.neural.layers import Layers, LayerState
from torchbms.physics.combiner import combined
from torchbms.priors.interference import InterferencePrior, Streams
from torchbms.solvers.posterior import Posterior

_FIRST_STEPS, _LEAST_LAYERS, _KAPPA = 4, 4, 0.7
_MOST_POWER = 1e6  # over that of the noise and of the expected signal
_TAIL = 3.0  # the upper end of the interval, over the mean of what streams hide
_MOST_OVERLAP = 0.5  # of the estimate, beyond chance


@dataclass(frozen=True, kw_only=True)
class JointState(Iterate):
    """`cavity` is that of the interference. `layers` is the state of the channel's estimate."""

    layers: LayerState
    streams: Streams


@dataclass
class Rejection(Propagation[Posterior, JointState]):
    """Each step runs a layer with the interference as an offset of the ADC's input, then fits that.

    The steps with negative numbers run no layer.
    """

    layers: Layers
    prior: InterferencePrior
    tolerance: float

    def __call__(self, posterior: Posterior) -> JointState:
        numbers = range(-_FIRST_STEPS, self.layers.options.num_layers)
        return self.run(posterior, numbers, posterior.sensing.may_sync)

    def init(self, posterior: Posterior) -> JointState:
        layers = self.layers.init(posterior)
        nothing = Message(layers.cavity.mean, torch.zeros_like(layers.change))
        none = Streams(nothing.mean[..., :0], nothing.variance[:, None][:, :0], nothing.variance)
        return JointState(**Iterate.first(nothing, nothing), layers=layers, streams=none)

    def propose(self, number: int, posterior: Posterior, state: JointState) -> Proposal:
        layers, power = state.layers, self.layers.power(posterior)
        if number >= 0:
            layers = self.layers.step(number, posterior.beside(state.cavity), layers)
        samples = pseudo_samples(posterior, layers.cavity.plus(state.cavity))
        noisy = samples.plus(layers.cavity._replace(mean=-layers.cavity.mean))
        found = self.prior.denoise(noisy)
        new, most = found.extrinsic(noisy), _MOST_POWER * power.centre.clamp(min=1)
        new = new.scaled((most / signal_power(new).maximum(most)).sqrt())  # signs set no limit
        amplitude = AmplitudeFit(posterior, power, beside=layers.cavity)
        kappa = torch.full_like(most, _KAPPA)
        return Proposal(new, None, kappa, amplitude, (layers, found.streams))

    def finish(
        self, number: int, _: Posterior, state: JointState, found: Any, gain: Gain
    ) -> JointState:
        layers, streams = found
        return replace(
            state, layers=layers.scaled(gain.factor), streams=streams, change=layers.change
        )

    def stop(self, number: int, before: JointState, state: JointState) -> tuple[JointState, Tensor]:
        return state, state.converged & (number + 1 >= _LEAST_LAYERS)

    @untracked()
    def hidden(self, posterior: Posterior, joint: JointState) -> tuple[Tensor, Tensor, Tensor]:
        """The NMSE that the streams usually add, the most they may, and whether they are echoes.

        They hide the diffuse power from their directions, and now and then a whole path. A fault
        of the timing or the carrier looks like streams too, but from the channel's own directions.
        """
        state, streams, operator = joint.layers, joint.streams, posterior.sensing.operator
        paths = state.sharp(operator)
        heard, sharp = (combined(x, posterior.sensing.combiner) for x in (state.channel, paths))
        size, diffuse = energy(heard) + 1e-20, energy(heard - sharp)
        along = power(streams.signatures.mH @ heard).sum(2) * (streams.powers > 0)
        noise = streams.powers * (2 * operator.num_columns / self.prior.space.row_energy)

        def lost(signal: Tensor) -> Tensor:
            return (signal * noise / (signal + noise + 1e-20)).sum(1) / size

        chance = streams.number() / operator.num_chains
        return (
            lost(diffuse[:, None] / operator.num_chains),
            _TAIL * lost(along + size[:, None] / operator.num_chains),
            along.sum(1) / size > chance + (1 - chance) * _MOST_OVERLAP,
        )
