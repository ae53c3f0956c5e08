"""Explain pseudo-samples by paths off the grid, and their rest by the learned prior."""

import contextlib
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import mean_power, power, untracked
from torchbms.ep.amplitude import channel_energy
from torchbms.ep.linear_step import path_step
from torchbms.ep.messages import Denoised, Message
from torchbms.gridless.detection import PathEvidence, detection_threshold
from torchbms.gridless.white_search import evidence_of, gaussian_posterior, search_round
from torchbms.neural.denoiser import MapNetwork, NetworkResult, Rest
from torchbms.neural.features import context_features, path_features
from torchbms.neural.weights import LEAST_ETA, Weights
from torchbms.physics.combiner import combined
from torchbms.pursuit.bands import Bands
from torchbms.pursuit.relaxation import band_penalty
from torchbms.pursuit.selection import BandMaxima
from torchbms.solvers.iterates import Rays
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing
from torchbms.solvers.shipped import inputs_of

_FIT_FALSE_ALARMS = 0.8  # generous, because the network weighs each path afterwards
_BAND_WEIGHT = 0.05


class LayerOptions(NamedTuple):
    """What draft and full layers share; `widths` are those of the bands.

    |H|² is expected to be `expected_paths` times the posterior's prior variance, or anything.
    """

    widths: tuple[int, int]
    max_paths: int
    false_alarm_rate: float
    tolerance: float = 0.0
    num_layers: int = 1
    expected_paths: int | None = None


class Known(NamedTuple):
    """From the layer before; `log_amplitude` is the log of its amplitude over the expected one."""

    cavity: Message
    extrinsic: Message
    rays: Rays
    log_amplitude: Tensor | None


@dataclass(frozen=True)
class Explained(Denoised):
    """The diffuse channel, the paths beside it, and what the forecast is made from.

    Attributes:
        kept: The channel of the paths, each weighed by its `shrinkage` `[B, K]`.
        unknowns: How many complex values those have fitted, `[B]`.
        errors: Five energies that may be error, `[B, 5]`.
        filtered: All that the network has given.
    """

    rays: Rays
    kept: Tensor
    shrinkage: Tensor
    generic: Tensor
    unknowns: Tensor
    nats: Tensor
    noise: Tensor
    errors: Tensor
    filtered: NetworkResult


class Fit(NamedTuple):
    """A layer's new cavity and extrinsic message before damping, its paths and its estimate."""

    cavity: Message
    extrinsic: Message
    rays: Rays
    channel: Tensor
    explained: Explained


class _Fitted(NamedTuple):
    """Paths without the pull of a prior: their steering vectors at each end, and their sum."""

    evidence: PathEvidence
    rays: Rays
    rx: Tensor
    tx: Tensor
    channel: Tensor

    @staticmethod
    def of(seen: Posterior, evidence: PathEvidence) -> "_Fitted":
        rays = evidence.rays._replace(gains=evidence.unbiased).only(evidence.rays.used)
        rx, tx = seen.sensing.operator.steering(rays.directions)
        return _Fitted(evidence, rays, rx, tx, (rx * rays.gains[:, None]) @ tx.mH)

    def overlap(self) -> Tensor:
        return (self.rx.mH @ self.rx) * (self.tx.mH @ self.tx)

    def shrunk(self, factors: Tensor) -> Tensor:
        return (self.rx * (self.rays.gains * factors)[:, None]) @ self.tx.mH


def tracking(posterior: Posterior) -> contextlib.AbstractContextManager[Any]:
    """The moves of the paths take part in the gradient of the inputs, but training holds them."""
    return contextlib.nullcontext() if posterior.needs_gradient() else untracked()


class Explainer:
    """The part of a layer that works in Gaussian noise, for one operator."""

    def __init__(self, weights: Weights, sensing: Sensing, options: LayerOptions) -> None:
        self.weights, self.max_paths = weights, options.max_paths
        self.unquantized = sensing.unquantized()
        self.network = MapNetwork(weights.network, sensing.operator)
        self.linear = step = path_step(sensing.operator, sensing.may_sync, sensing.measurement)
        rate = max(options.false_alarm_rate, _FIT_FALSE_ALARMS)
        self.threshold = detection_threshold(sensing, rate)
        self.searched = sensing.despread() if step.orthogonal else self.unquantized
        with untracked():
            self.bands = sensing.shared("bands", partial(Bands, sensing, LEAST_ETA, options.widths))

    def __call__(self, layer: int, posterior: Posterior, samples: Message, known: Known) -> Fit:
        """Fit paths to the samples themselves, and pass what they leave through the loop."""
        step, sensing = self.linear, self.unquantized
        total = channel_energy(sensing, known.cavity)
        # Orthogonal pilots are despread once, and the search then needs none.
        matched = step.matched(samples) if step.orthogonal else None
        seen = gaussian_posterior(self.searched, matched or samples, total)
        paths = _Fitted.of(seen, self._find_paths(layer, posterior, seen, known.rays))
        heard = combined(paths.rx * paths.rays.gains[:, None], sensing.combiner)
        sent = heard @ sensing.spreading.forward(paths.tx.mH)
        left = samples.minus(sent)
        rest = matched.minus(paths.channel) if matched else step.matched(left)
        noisy = step.to_unknowns(rest, known.extrinsic)
        found = self._denoise(noisy, layer, known, total, paths, left)
        extrinsic = found.extrinsic(noisy)
        # What their weights take off the paths is part of what those leave.
        signal = step.to_samples(rest, extrinsic.minus(paths.channel - found.kept))
        share = signal.share - (1 - signal.share) * torch.expm1(-found.unknowns / sent[0].numel())
        cavity = Denoised(signal.mean + sent, share).extrinsic(samples)
        return Fit(cavity, extrinsic, found.rays, found.kept + found.mean, found)

    def _denoise(
        self, noisy: Message, layer: int, known: Known, total: Tensor, paths: _Fitted, left: Message
    ) -> Explained:
        """The prior of what the paths leave; it also weighs them and counts their unknowns."""
        sensing, rays = self.unquantized, paths.rays
        context = context_features(sensing, known.cavity, known.log_amplitude, left, noisy, rays)
        denoised = self.network(layer, Rest(noisy, paths.channel, context, rays.directions))
        per_path = context[..., None].expand(-1, -1, rays.used.shape[1])
        around = torch.cat([denoised.around_paths, per_path], 1)
        shrinkage = self._shrinkage(layer, around, paths.evidence, total, paths.overlap())
        kept = paths.shrunk(shrinkage)

        # A path has a complex gain, and half a complex unknown per axis.
        turning = sum(axis.continuous and axis.size > 1 for axis in sensing.operator.axes)
        unknowns = shrinkage.sum(1) * (1 + turning / 2)
        generic = torch.ones_like(unknowns)
        if self.weights.site is not None:
            whole = noisy._replace(mean=noisy.mean + paths.channel)
            other = Denoised(kept + denoised.channel, denoised.share + unknowns / kept[0].numel())
            blend = self.weights.site(whole, other, total, known.log_amplitude)
            share = blend.share + blend.other_weight * denoised.share
            denoised = denoised._replace(channel=blend.mean - kept, share=share)
            generic, unknowns = blend.other_weight, unknowns * blend.other_weight

        errors = {
            "noise_in_paths": 2 * noisy.variance * (unknowns + 1),
            "noise_in_rest": 2 * noisy.variance * (denoised.share * kept[0].numel()),
            "unexplained": denoised.unexplained,
            "doubtful_paths": torch.linalg.vecdot(power(rays.gains), shrinkage * (1 - shrinkage)),
            "error_map": denoised.error_map.sum((1, 2)),
        }
        over_noise = (mean_power(noisy.mean) / (2 * noisy.variance)).clamp(min=1)
        return Explained(
            denoised.channel,
            denoised.share,
            rays=rays,
            kept=kept,
            shrinkage=shrinkage,
            generic=generic,
            unknowns=unknowns,
            nats=paths.evidence.nats() / over_noise[:, None],
            noise=left.variance * over_noise,
            errors=inputs_of("errors", errors),
            filtered=denoised,
        )

    def in_gaussian_noise(self, samples: Message, cavity: Message) -> Posterior:
        """The posterior of paths that pseudo-samples give, with a prior that barely pulls."""
        return gaussian_posterior(
            self.unquantized, samples, channel_energy(self.unquantized, cavity)
        )

    def selection(self, layer: int) -> BandMaxima:
        """What proposes a layer's paths."""
        eta, may_sync = self.weights.eta(layer).detach(), self.unquantized.may_sync
        return BandMaxima(self.bands, eta, may_sync=may_sync, exhaustive=False)

    def _find_paths(
        self, layer: int, posterior: Posterior, seen: Posterior, rays: Rays
    ) -> PathEvidence:
        may_sync, select = seen.sensing.may_sync, self.selection(layer)
        with tracking(posterior):
            rays = search_round(seen, rays.packed(may_sync), select, self.threshold, self.max_paths)
            rays = rays.resized(min(self.max_paths, rays.used.shape[1]))
        return evidence_of(seen, rays)

    def _shrinkage(
        self, layer: int, around: Tensor, evidence: PathEvidence, total: Tensor, overlap: Tensor
    ) -> Tensor:
        """A Wiener gain per path, with a learned noise level that a stronger band member raises."""
        rays, nats = evidence.rays, evidence.nats()
        size = overlap.diagonal(0, 1, 2).real.rsqrt()
        coherence = (power(overlap * size[:, None] * size[:, :, None]) + 1e-12).sqrt()
        ahead = (nats[:, None] > nats[:, :, None]) & rays.used[:, None]
        penalty = band_penalty(coherence, ahead, self.weights.eta(layer)).clamp(min=-20)
        features = [around.transpose(0, 1), path_features(rays.gains, nats, self.threshold, total)]
        log_noise = self.weights.network.paths(torch.cat(features))[0]
        return torch.sigmoid(nats.log1p() - log_noise + _BAND_WEIGHT * penalty) * rays.used
