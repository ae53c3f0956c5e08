"""One layer of NeuralBMS. "The loop" in docs/method.md has its equations."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbms._tensors import energy, power
from torchbms.ep.amplitude import (
    PowerPrior,
    calibrate,
    first_cavity,
    first_samples,
    signal_power,
)
from torchbms.ep.driver import pseudo_samples
from torchbms.ep.messages import Message
from torchbms.ep.pilot_step import ORTHOGONAL
from torchbms.gridless.chart import Rays
from torchbms.neural.exact_step import through_the_adc
from torchbms.neural.network import DRAFT, NUM_CONTEXT
from torchbms.neural.paths_and_rest import Explainer, Known
from torchbms.neural.weights import Weights
from torchbms.solvers.posterior import Posterior, Sensing


class LayerState(NamedTuple):
    """What a layer hands on, in the units of the signal.

    Attributes:
        cavity: The cavity of each noiseless sample: what all the others say about it.
        diffuse: The prior's extrinsic message about the diffuse part.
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
        layers: How many have run, `[B]`.
        change: The energy by which the last one moved the estimate, over `error`, `[B]`.
        saturation: Of the ADC under the cavity, `[B]`.
        diffuse_energy: That of the estimate without its paths, over `error`, `[B]`.
        context: What the network was told, `[B, NUM_CONTEXT]`.
        is_draft: Whether the last one was a draft, `[B]`.
        settled: Whether it needs no more layers, `[B]`.
    """

    cavity: Message
    diffuse: Message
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
    layers: Tensor
    change: Tensor
    saturation: Tensor
    diffuse_energy: Tensor
    context: Tensor
    is_draft: Tensor
    settled: Tensor

    def scaled(self, factor: Tensor) -> "LayerState":
        """At `factor` `[B]` times the amplitude."""
        return self._replace(
            cavity=self.cavity.scaled(factor),
            diffuse=self.diffuse.scaled(factor),
            rays=self.rays._replace(gains=self.rays.gains * factor[:, None]),
            channel=self.channel * factor[:, None, None],
            error=self.error * factor**2,
        )

    def amplitude_variance(self) -> Tensor:
        """The part of `gain_variance` that comes from not knowing the diffuse power, `[B]`."""
        return self.gain_variance * self.cavity.variance / (1 + self.cavity.variance)


class Layers:
    """The layers for one operator and ADC.

    |H|² is expected to be `expected_paths` times the posterior's prior variance, or anything.
    """

    def __init__(
        self,
        weights: Weights,
        sensing: Sensing,
        widths: tuple[int, int],
        max_paths: int,
        false_alarm_rate: float,
        tolerance: float,
        expected_paths: int | None,
    ) -> None:
        self.weights, self.max_paths, self.tolerance = weights, max_paths, tolerance
        self.expected_paths = expected_paths
        self.explain = Explainer(weights, sensing, widths, max_paths, false_alarm_rate)
        #: By their values, also where those cannot be read.
        self.has_orthogonal_pilots = sensing.spreading.orthogonality_error() < ORTHOGONAL

    def start(self, posterior: Posterior) -> LayerState:
        """Nothing is known but the power."""
        operator, sensing = posterior.sensing.operator, posterior.sensing
        cavity = first_cavity(posterior, PowerPrior.of(posterior, self.expected_paths))
        channel = cavity.mean.new_zeros(len(cavity.mean), operator.num_rx, operator.num_columns)
        sent = operator.num_taps * power(sensing.pilots).sum(0).mean()
        nothing = Rays.none(posterior).resized(self.max_paths)
        zero = torch.zeros_like(cavity.variance)
        return LayerState(
            cavity=cavity,
            diffuse=Message(channel, cavity.variance / sent),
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
            layers=zero.long(),
            change=zero,
            saturation=zero,
            diffuse_energy=zero,
            context=zero[:, None].expand(-1, NUM_CONTEXT),
            is_draft=zero.bool(),
            settled=zero.bool(),
        )

    def step(self, layer: int, posterior: Posterior, state: LayerState) -> LayerState:
        """Pseudo-samples, the prior, exact steps if the ADC saturates, damping and amplitude."""
        prior = PowerPrior.of(posterior, self.expected_paths)
        if layer == 0:
            samples = first_samples(posterior, state.cavity.variance)
        else:
            samples = pseudo_samples(posterior, state.cavity)
        log_amplitude = prior.distance(signal_power(state.cavity)) if prior.is_stated else None
        known = Known(state.cavity, state.diffuse, state.rays, log_amplitude)
        fit = self.explain(layer, posterior, samples, known)
        fit, saturated = through_the_adc(posterior, prior, fit)

        settings = _Settings.of(fit.overall)
        kappa = self.weights.kappa(layer) * settings.damping
        cavity = state.cavity.towards(fit.cavity, kappa)
        cavity = cavity._replace(variance=cavity.variance * settings.variance_factor)
        cavity, log_gain, gain_variance = calibrate(
            posterior, cavity, prior, settings.variance_width, num_steps=1 + (layer == 0)
        )
        diffuse = state.diffuse.towards(fit.diffuse, kappa).scaled(log_gain.exp())

        # The estimate follows the cavity's amplitude as far as the ADC hides the true one.
        hidden = 1 - 1 / samples.variance
        factor = (log_gain * hidden * settings.following).exp()
        gain_variance = gain_variance * hidden
        channel = fit.channel * factor[:, None, None]
        size, change = energy(channel), energy(channel - state.channel)
        parts = [fit.errors * factor[:, None] ** 2, torch.stack([gain_variance * size, change], 1)]
        error, error_spread = self.weights.forecast(torch.cat(parts, 1), size, fit.summary)
        padding = (0, self.max_paths - fit.nats.shape[1])
        return LayerState(
            cavity=cavity,
            diffuse=diffuse,
            rays=fit.rays._replace(gains=fit.rays.gains * factor[:, None]).resized(self.max_paths),
            shrinkage=pad(fit.shrinkage, padding),
            generic=fit.generic,
            nats=pad(fit.nats, padding),
            noise=fit.noise * factor**2,
            channel=channel,
            error=error,
            error_spread=error_spread,
            error_map=fit.error_map * factor[:, None, None].detach() ** 2,
            gain_variance=gain_variance,
            layers=state.layers + 1,
            change=change / error,
            saturation=saturated,
            diffuse_energy=fit.diffuse_energy / error,
            context=fit.summary[:, -NUM_CONTEXT:],
            is_draft=torch.full_like(state.is_draft, self.weights.network.size == DRAFT),
            settled=(change < self.tolerance * error) & (layer > 0),
        )


class _Settings(NamedTuple):
    """What the network chooses for the rest of its layer, each `[B]`.

    Attributes:
        variance_factor: On the new cavity's variance.
        variance_width: Of the prior on the log of that variance, when the samples fit it.
        following: The exponent by which the estimate follows the fitted amplitude.
        damping: The factor on the layer's κ.
    """

    variance_factor: Tensor
    variance_width: Tensor
    following: Tensor
    damping: Tensor

    @staticmethod
    def of(logits: Tensor) -> "_Settings":
        factor, width, following, damping = logits.clamp(-6, 6).unbind(1)
        damping = (damping + 2).sigmoid() * (1 + math.exp(-2))  # 1 at a logit of 0
        return _Settings(factor.exp(), (width - 1.5).exp(), 2 * following.sigmoid(), damping)
