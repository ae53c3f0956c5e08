"""The layers once more, with unknown streams beside the pilots."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._batching import iterate
from torchbms._tensors import energy, power, untracked
from torchbms.ep.amplitude import PowerPrior, calibrate, signal_power
from torchbms.ep.driver import pseudo_samples
from torchbms.ep.messages import Message
from torchbms.neural.layers import Layers, LayerState
from torchbms.priors.interference import Interference, Streams
from torchbms.solvers.posterior import Posterior

_FIRST_STEPS, _LEAST_LAYERS, _KAPPA = 4, 4, 0.7
_MOST_POWER = 1e6  # over that of the noise and of the expected signal
_TAIL = 3.0  # the upper end of the interval, over the mean of what streams hide
_MOST_OVERLAP = 0.5  # of the estimate, beyond chance


class Shared(NamedTuple):
    """The layers' state, the cavity about the interference, and its streams."""

    state: LayerState
    interference: Message
    streams: Streams


class Rejection(NamedTuple):
    """To the layers, the cavity about the interference is an offset of the ADC's input."""

    layers: Layers
    num_layers: int
    interference: Interference

    def __call__(self, posterior: Posterior) -> Shared:
        state, numbers = self.layers.start(posterior), itertools.count()
        interference = Message(state.cavity.mean, torch.zeros_like(state.cavity.variance))
        for _ in range(_FIRST_STEPS):
            state, interference, streams = self._followed(posterior, state, interference)

        def step(posterior: Posterior, shared: Shared) -> tuple[Shared, Tensor]:
            state = self.layers.step(
                next(numbers), posterior.beside(shared.interference), shared.state
            )
            done = state.settled & (state.layers >= _LEAST_LAYERS)
            return self._followed(posterior, state, shared.interference), done

        start, may_sync = Shared(state, interference, streams), posterior.sensing.may_sync
        return iterate(step, posterior, start, self.num_layers, may_sync=may_sync)

    @untracked()
    def shadow(self, posterior: Posterior, shared: Shared) -> tuple[Tensor, Tensor, Tensor]:
        """The NMSE that the streams usually add, the most they may, and whether they are echoes.

        They hide the diffuse power from their directions, and now and then a whole path. A fault
        of the timing or the carrier looks like streams too, but from the channel's own directions.
        """
        (state, _, streams), operator = shared, posterior.sensing.operator
        paths = operator.paths(state.rays.gains * state.shrinkage, state.rays.directions)
        size = energy(state.channel) + 1e-20
        diffuse = energy(state.channel - operator.channel(paths))
        along = power(streams.signatures.mH @ state.channel).sum(2) * (streams.powers > 0)
        noise = streams.powers * (2 * operator.num_columns / self.interference.space.row_energy)

        def lost(signal: Tensor) -> Tensor:
            return (signal * noise / (signal + noise + 1e-20)).sum(1) / size

        chance = streams.number() / operator.num_rx
        return (
            lost(diffuse[:, None] / operator.num_rx),
            _TAIL * lost(along + size[:, None] / operator.num_rx),
            along.sum(1) / size > chance + (1 - chance) * _MOST_OVERLAP,
        )

    def _followed(self, posterior: Posterior, state: LayerState, interference: Message) -> Shared:
        """With the interference that the cavity leaves, and the amplitude of both together."""
        cavity = state.cavity
        samples = pseudo_samples(posterior, cavity.plus(interference))
        told, streams = self.interference(samples.plus(cavity._replace(mean=-cavity.mean)))
        interference = interference.towards(told, torch.full_like(told.variance, _KAPPA))
        prior = PowerPrior.of(posterior, self.layers.expected_paths)
        most = _MOST_POWER * prior.centre.clamp(min=1)  # saturated signs set no limit
        interference = interference.scaled((most / signal_power(interference).maximum(most)).sqrt())

        both = cavity.plus(interference)
        prior = prior._replace(centre=prior.centre * signal_power(both) / signal_power(cavity))
        factor = calibrate(posterior, both, prior)[1].exp()
        return Shared(state.scaled(factor), interference.scaled(factor), streams)
