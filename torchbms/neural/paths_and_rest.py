"""Explain pseudo-samples by paths off the grid, and their rest by the learned prior."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import energy, mean_power, power, untracked
from torchbms.ep.amplitude import channel_energy
from torchbms.ep.driver import Noisy, exchange
from torchbms.ep.messages import Denoised, Message
from torchbms.ep.pilot_step import PilotStep
from torchbms.gridless.chart import Rays
from torchbms.gridless.detection import PathEvidence, detection_threshold
from torchbms.gridless.white_search import evidence_of, gaussian_posterior, search_round
from torchbms.neural.denoiser import Denoiser, Rest
from torchbms.neural.features import context_features, path_features
from torchbms.neural.weights import LEAST_ETA, Weights
from torchbms.pursuit.bands import Bands
from torchbms.pursuit.relaxation import band_penalty
from torchbms.pursuit.selection import BandMaxima
from torchbms.solvers.posterior import Posterior, Sensing

_FIT_FALSE_ALARMS = 0.8  # generous, because the network weighs each path afterwards
_BAND_WEIGHT = 0.05


class Known(NamedTuple):
    """From the layer before; `log_amplitude` is the log of its amplitude over the expected one."""

    cavity: Message
    diffuse: Message
    rays: Rays
    log_amplitude: Tensor | None


class Fit(NamedTuple):
    """New values for a layer's `LayerState`, before damping, and what the forecast is made from."""

    cavity: Message
    diffuse: Message
    rays: Rays
    shrinkage: Tensor
    generic: Tensor  # the weight of paths and network against the prior of a site
    nats: Tensor
    noise: Tensor
    channel: Tensor
    diffuse_energy: Tensor
    errors: Tensor
    error_map: Tensor
    overall: Tensor
    summary: Tensor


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

    def __init__(
        self,
        weights: Weights,
        sensing: Sensing,
        widths: tuple[int, int],
        max_paths: int,
        false_alarm_rate: float,
    ) -> None:
        self.weights, self.max_paths, self.unquantized = weights, max_paths, sensing.unquantized()
        self.denoise = Denoiser(weights.network, sensing.operator)
        self.pilot_step = PilotStep(sensing, self.denoise.frame)
        self.threshold = detection_threshold(sensing, max(false_alarm_rate, _FIT_FALSE_ALARMS))
        self.searched = sensing.despread() if self.pilot_step.orthogonal else self.unquantized
        with untracked():
            self.bands = sensing.shared("bands", partial(Bands, sensing, LEAST_ETA, widths))

    def __call__(self, layer: int, posterior: Posterior, samples: Message, known: Known) -> Fit:
        """Fit paths to the samples themselves, and pass what they leave through the loop."""
        step, total = self.pilot_step, channel_energy(self.unquantized, known.cavity)
        # Orthogonal pilots are despread once, and the search then needs none.
        matched = step.matched(samples) if step.orthogonal else None
        seen = gaussian_posterior(self.searched, matched or samples, total)
        paths = _Fitted.of(seen, self._find_paths(layer, posterior, seen, known.rays))
        sent = (paths.rx * paths.rays.gains[:, None]) @ step.spreading.transmit(paths.tx.mH)
        left = samples.minus(sent)
        rest = matched.minus(paths.channel) if matched else step.matched(left)
        prior = partial(self._prior, layer, known, total, paths, left)
        (signal, share), _, (fit, unknowns) = exchange(rest, known.diffuse, step, prior)
        share = share - (1 - share) * torch.expm1(-unknowns / signal[0].numel())
        return fit(cavity=Denoised(signal + sent, share).extrinsic(samples))

    def _prior(
        self, layer: int, known: Known, total: Tensor, paths: _Fitted, left: Message, rest: Noisy
    ) -> tuple[Message, tuple[Callable[..., Fit], Tensor]]:
        """The `Prior` of what the paths leave; it also weighs them and counts their unknowns."""
        sensing, (noisy, sharpness), rays = self.unquantized, rest, paths.rays
        context = context_features(sensing, known.cavity, known.log_amplitude, left, noisy, rays)
        denoised = self.denoise(
            layer, Rest(noisy, sharpness, paths.channel, context, rays.directions)
        )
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
            denoised = denoised._replace(channel=blend.channel - kept, share=share)
            generic, unknowns = blend.other_weight, unknowns * blend.other_weight
        diffuse = Denoised(denoised.channel, denoised.share).extrinsic(noisy)

        errors = [
            2 * noisy.variance * (unknowns + 1),
            2 * noisy.variance * (denoised.share * kept[0].numel()),
            denoised.unexplained,
            torch.linalg.vecdot(power(rays.gains), shrinkage * (1 - shrinkage)),
            denoised.error_map.sum((1, 2)),
        ]
        over_noise = (mean_power(noisy.mean) / (2 * noisy.variance)).clamp(min=1)
        fit = partial(
            Fit,
            diffuse=diffuse,
            rays=rays,
            shrinkage=shrinkage,
            generic=generic,
            nats=paths.evidence.nats() / over_noise[:, None],
            noise=left.variance * over_noise,
            channel=kept + denoised.channel,
            diffuse_energy=energy(denoised.channel),
            errors=torch.stack(errors, 1),
            error_map=denoised.error_map,
            overall=denoised.overall,
            summary=denoised.summary,
        )
        return diffuse._replace(mean=diffuse.mean + (kept - paths.channel)), (fit, unknowns)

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
