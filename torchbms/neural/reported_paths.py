"""Which of the fitted paths to report, and how well the samples pin them down."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._linalg import factorize, invert
from torchbms._tensors import power, untracked
from torchbms.ep.adc_step import pseudo_samples
from torchbms.ep.angle_frame import AngleFrame
from torchbms.ep.messages import along
from torchbms.gridless.detection import Residual, detection_threshold
from torchbms.gridless.refine import PathObjective
from torchbms.gridless.white_search import search_round
from torchbms.neural.layers import LayerState
from torchbms.neural.paths_and_rest import Explainer
from torchbms.physics.probit import Likelihood
from torchbms.solvers.iterates import Rays
from torchbms.solvers.posterior import Posterior

_NEW_PATHS_PER_ROUND = 4  # a cautious guess
_AMPLITUDE_MARGIN = 2.2  # the amplitude errs by more than its fit claims
_FEEDBACK, _MOST_SHARE = 7.0, 0.055  # measured on noise, on arrays of 8 to 32 antennas
_LEAST_SHARE = 0.6  # of the paths' expected squared error; most errors lie below their mean


class Found(NamedTuple):
    """Paths and their standard errors `[B, K, 1 + D]`, in the units of H.

    `least_error` `[B]` is the likely squared error of the paths that stand out, in the units of a
    `LayerState`. It is large where clipping hides a phase, which the learned forecast cannot see.
    """

    rays: Rays
    errors: Tensor
    least_error: Tensor


class SharpPaths:
    """The paths that stand out from the noise and from the diffuse power around them.

    With `num_paths`, exactly that many of the strongest.
    """

    def __init__(self, explain: Explainer, false_alarm_rate: float, num_paths: int | None) -> None:
        self.explain, self.num_paths = explain, num_paths
        self.frame = AngleFrame(explain.unquantized.operator, oversampled=False)
        self.threshold = detection_threshold(explain.unquantized, false_alarm_rate)

    def __call__(self, posterior: Posterior, state: LayerState, terms: Likelihood) -> Found:
        """For the layers' last state, and the `terms` of its likelihood."""
        operator, may_sync = posterior.sensing.operator, posterior.sensing.may_sync
        rays = state.kept_rays()
        with untracked():
            diffuse = state.channel - state.sharp(operator)
            around = self.frame.local_power(diffuse)
            around = (around - along(around.flatten(1).mean(1), around)).clamp(min=0)
        stands_out = state.nats > self._price(posterior) * self._masking(around, state, rays)
        rays = rays.only(rays.used & stands_out).packed(may_sync)
        errors, total = self._errors(terms, state, rays)
        if self.num_paths is not None:
            rays = self._strongest(posterior, state, self.num_paths)
            errors, _ = self._errors(terms, state, rays)
        errors = errors * self._masking(around, state, rays)[..., None].sqrt()
        scale = 1 / posterior.amplitude[:, None]
        with untracked():
            common = power(rays.gains) * (_AMPLITUDE_MARGIN * state.amplitude_variance()[:, None])
            of_gains = (errors[..., 0].square() + common).sqrt()
        errors = torch.cat([(of_gains * scale)[..., None], errors[..., 1:]], -1)
        return Found(rays._replace(gains=rays.gains * scale), errors, _LEAST_SHARE * total)

    def _price(self, posterior: Posterior) -> Tensor:
        """Pseudo-samples lean towards a fitted path, the more the fewer and coarser they are."""
        sensing, operator = posterior.sensing, posterior.sensing.operator
        lost = 1 - sensing.atom_information / sensing.atom_energy.mean()
        share = self.threshold / (2 * operator.num_samples)
        return self.threshold * (1 + _FEEDBACK * lost * share.clamp(max=_MOST_SHARE))

    @untracked()
    def _masking(self, around: Tensor, state: LayerState, rays: Rays) -> Tensor:
        """Diffuse power and noise at each path, over their mean: `[B, K]`."""
        noise = 2 * state.noise / self.explain.unquantized.atom_energy.mean()
        return 1 + self.frame.at(around[:, None], rays.directions)[:, 0] / noise[:, None]

    def _strongest(self, posterior: Posterior, state: LayerState, count: int) -> Rays:
        seen = self.explain.in_gaussian_noise(pseudo_samples(posterior, state.cavity), state.cavity)
        order = power(state.rays.gains.detach()).argsort(dim=1, descending=True, stable=True)
        rays, select = state.rays.slots(order[:, :count]), self.explain.selection(0)
        for _ in range(1 + math.ceil(count / _NEW_PATHS_PER_ROUND)):
            rays = search_round(seen, rays, select, torch.full_like(self.threshold, 0.5), count)
        return rays

    @untracked()
    def _errors(
        self, likelihood: Likelihood, state: LayerState, rays: Rays
    ) -> tuple[Tensor, Tensor]:
        """Standard errors, and the expected squared error of the paths' sum.

        Both are in the noise of the pseudo-samples, where each sample weighs by its own curvature.
        """
        cavity, noise = state.cavity, state.noise
        seen = self.explain.in_gaussian_noise(cavity._replace(variance=noise), cavity)
        objective = PathObjective.of(seen, rays)
        tangents = objective.tangents(rays)
        weights = likelihood.curvature / Residual.after(likelihood).weight[:, None, None, None]
        covariance = invert(factorize(objective.penalised(tangents.gram(weights))))
        total = (covariance * tangents.white_gram()).sum((1, 2))
        per_path = seen.amplitude**2 * seen.sensing.atom_energy.mean()
        return objective.chart.standard_errors(rays, covariance), total / per_path
