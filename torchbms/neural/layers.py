"""One layer of NeuralBMS. "The loop" in docs/method.md has its equations."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbms._tensors import energy
from torchbms.ep.adc_step import guessed_cavity, pseudo_samples
from torchbms.ep.amplitude import AmplitudeFit, Gain, PowerPrior, first_cavity, signal_power
from torchbms.ep.driver import Iterate, Propagation, Proposal
from torchbms.ep.linear_step import ORTHOGONAL
from torchbms.ep.messages import Message
from torchbms.neural.exact_step import through_the_adc
from torchbms.neural.network import DRAFT, NUM_CONTEXT
from torchbms.neural.paths_and_rest import Explainer, Known, LayerOptions
from torchbms.neural.weights import Weights
from torchbms.physics.operator import MIMOOperator
from torchbms.solvers.iterates import Rays
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing
from torchbms.solvers.shipped import inputs_of
from torchbms.solvers.start import Start


@dataclass(frozen=True, kw_only=True)
class LayerState(Iterate):
    """What a layer hands on, in the units of the signal.

    `extrinsic` is about the diffuse part, and `change` is an energy over `error`.

    Attributes:
        rays: The paths as fitted.
        shrinkage: The factor on each path's gain, `[B, K]`.
        generic: The weight of paths and network against the prior of a site, `[B]`.
        nats: The evidence for each path against `noise`, `[B, K]`.
        noise: The noise of a pseudo-sample, and the diffuse power as if it were noise, `[B]`.
        channel: The estimate.
        error: The forecast of its squared error, `[B]`.
        error_spread: The standard deviation of the log of that error, `[B]`.
        error_map: How the network expects it to lie on the unshifted angle map, `[B, M, C]`.
        gain_variance: That of the log of its amplitude, `[B]`.
        saturation: Of the ADC under the cavity, `[B]`.
        diffuse_energy: That of the estimate without its paths, over `error`, `[B]`.
        context: What the network was given, `[B, NUM_CONTEXT]`.
        is_draft: Whether the last one was a draft, `[B]`.
    """

    rays: Rays
    shrinkage: Tensor
    generic: Tensor
    nats: Tensor
    noise: Tensor
    channel: Tensor
    error: Tensor
    error_spread: Tensor
    error_map: Tensor
    gain_variance: Tensor
    saturation: Tensor
    diffuse_energy: Tensor
    context: Tensor
    is_draft: Tensor

    def scaled(self, factor: Tensor) -> "LayerState":
        """At `factor` `[B]` times the amplitude."""
        return replace(
            self,
            cavity=self.cavity.scaled(factor),
            extrinsic=self.extrinsic.scaled(factor),
            rays=self.rays._replace(gains=self.rays.gains * factor[:, None]),
            noise=self.noise * factor**2,
            channel=self.channel * factor[:, None, None],
            error=self.error * factor**2,
            error_map=self.error_map * factor[:, None, None].detach() ** 2,
        )

    def kept_rays(self) -> Rays:
        """The paths as far as they are part of the estimate."""
        return self.rays.scaled(self.shrinkage)

    def sharp(self, operator: MIMOOperator) -> Tensor:
        """Their channel."""
        return operator.superposed(self.kept_rays().gains, self.rays.directions)

    def amplitude_variance(self) -> Tensor:
        """The part of `gain_variance` that comes from not knowing the diffuse power, `[B]`."""
        return self.gain_variance * self.cavity.variance / (1 + self.cavity.variance)


class Layers(Propagation[Posterior, LayerState]):
    """The layers for one operator and ADC."""

    def __init__(self, weights: Weights, sensing: Sensing, options: LayerOptions) -> None:
        self.weights, self.options, self.tolerance = weights, options, options.tolerance
        self.explain = Explainer(weights, sensing, options)
        #: By their values, also where those cannot be read.
        self.has_orthogonal_pilots = sensing.measurement.orthogonality_error() < ORTHOGONAL

    def power(self, posterior: Posterior) -> PowerPrior:
        """What to expect of the signal."""
        return PowerPrior.of(posterior, self.options.expected_paths)

    def init(self, posterior: Posterior) -> LayerState:
        """Nothing is known but the power."""
        operator, linear = posterior.sensing.operator, self.explain.linear
        cavity = first_cavity(posterior, self.power(posterior))
        channel = cavity.mean.new_zeros(len(cavity.mean), *operator.channel_shape)
        sent = linear.energy * linear.unknowns_per_sample
        nothing = posterior.rays().resized(self.options.max_paths)
        zero = torch.zeros_like(cavity.variance)
        return LayerState(
            **Iterate.first(cavity, Message(channel, cavity.variance / sent)),
            rays=nothing,
            shrinkage=nothing.gains.real,
            generic=zero,
            nats=nothing.gains.real,
            noise=zero,
            channel=channel,
            error=zero,
            error_spread=zero,
            error_map=channel.real,
            gain_variance=zero,
            saturation=zero,
            diffuse_energy=zero,
            context=zero[:, None].expand(-1, NUM_CONTEXT),
            is_draft=zero.bool(),
        )

    def begun_at(self, posterior: Posterior, start: Start | None) -> LayerState:
        """With the signal and the paths of any start, as far as the samples bear it out."""
        state = self.init(posterior)
        if start is None:
            return state
        signal = posterior.sensing.measurement(start.channel)
        cavity, factor = guessed_cavity(posterior, state.cavity, signal)
        rays = state.rays
        if start.used.shape[1]:
            rays = start.rays().resized(self.options.max_paths).scaled(factor[:, None])
        unknown = state.extrinsic.variance * cavity.variance / state.cavity.variance
        extrinsic = state.extrinsic._replace(variance=unknown)
        return replace(state, cavity=cavity, extrinsic=extrinsic, rays=rays)

    def propose(self, number: int, posterior: Posterior, state: LayerState) -> Proposal:
        """Pseudo-samples, the prior, and exact steps if the ADC saturates."""
        prior, samples = self.power(posterior), pseudo_samples(posterior, state.cavity)
        log_amplitude = prior.distance(signal_power(state.cavity)) if prior.is_stated else None
        known = Known(state.cavity, state.extrinsic, state.rays, log_amplitude)
        fit, saturated = through_the_adc(
            posterior, prior, self.explain(number, posterior, samples, known)
        )

        # The network also sets how far to trust the new cavity, and scales the layer's κ.
        factor, width, following, damping = fit.explained.filtered.overall.clamp(-6, 6).unbind(1)
        kappa = self.weights.kappa(number) * ((damping + 2).sigmoid() * (1 + math.exp(-2)))
        amplitude = AmplitudeFit(
            posterior, prior, 1 + (number == 0), factor.exp(), (width - 1.5).exp()
        )
        found = fit, saturated, 1 - 1 / samples.variance, 2 * following.sigmoid()
        return Proposal(fit.cavity, fit.extrinsic, kappa, amplitude, found)

    def finish(
        self, number: int, _: Posterior, state: LayerState, found: Any, gain: Gain
    ) -> LayerState:
        """The estimate follows the fitted amplitude as far as the ADC hides the true one."""
        fit, saturated, hidden, following = found
        rays, channel, explained = fit.rays, fit.channel, fit.explained
        factor, gain_variance = (gain.log * hidden * following).exp(), gain.variance * hidden
        channel, summary = channel * factor[:, None, None], explained.filtered.summary
        size, change = energy(channel), energy(channel - state.channel)
        more = inputs_of("more errors", {"amplitude": gain_variance * size, "change": change})
        parts = torch.cat([explained.errors * factor[:, None] ** 2, more], 1)
        error, error_spread = self.weights.forecast(parts, size, summary)
        padding = (0, self.options.max_paths - explained.nats.shape[1])
        return replace(
            state,
            rays=rays._replace(gains=rays.gains * factor[:, None]).resized(self.options.max_paths),
            shrinkage=pad(explained.shrinkage, padding),
            generic=explained.generic,
            nats=pad(explained.nats, padding),
            noise=explained.noise * factor**2,
            channel=channel,
            error=error,
            error_spread=error_spread,
            error_map=explained.filtered.error_map * factor[:, None, None].detach() ** 2,
            gain_variance=gain_variance,
            change=change / error,
            saturation=saturated,
            diffuse_energy=energy(explained.mean) / error,
            context=summary[:, -NUM_CONTEXT:],
            is_draft=torch.full_like(state.is_draft, self.weights.network.size == DRAFT),
        )
