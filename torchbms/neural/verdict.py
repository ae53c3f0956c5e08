"""From samples to a verdict: the layers, the other estimates, their blend, and its forecast."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbms._batching import choose, map_tensors, update
from torchbms._tensors import energy, power
from torchbms.diagnostics.acceptance import is_earned
from torchbms.diagnostics.wavefronts import bulge
from torchbms.ep.adc_step import cavity_likelihood
from torchbms.ep.messages import Denoised, Message
from torchbms.neural.evidence import SATURATION, Candidates, Estimates, Evidence
from torchbms.neural.judge import Blend, Judge
from torchbms.neural.layer_schedule import LayerSchedule
from torchbms.neural.layers import LayerState
from torchbms.neural.rejection import Rejection
from torchbms.neural.reported_paths import Found, SharpPaths
from torchbms.neural.shortfall import restored
from torchbms.physics.users import Users
from torchbms.priors.interference import SATURATED
from torchbms.priors.site import SitePrior
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.remarks import is_shared
from torchbms.solvers.solution import Estimate, make_estimate
from torchbms.solvers.start import Start

#: For the paths of an estimate, unless more are fitted.
SLOTS = 64
_LEAST_USER_NMSE = 1e-3  # what may be wrong of a user although its pilot is its own
_LEAST_VISIBLE = 0.3  # of the error
_MOST_GROWTH = 10.0  # of |H|²; beyond it, channel and streams have grown to cancel each other
_MOST_SATURATION = math.log(SATURATED) / 3


class Verdict(NamedTuple):
    """An estimate, where to look for interference `[B]`, and its cavity's log-likelihood `[B]`."""

    estimate: Estimate
    suspect: Tensor
    nats: Tensor


class Reviewer(NamedTuple):
    """All that the samples of one call share."""

    schedule: LayerSchedule
    sharp: SharpPaths
    candidates: Candidates
    judge: Judge
    rejection: Rejection | None

    def __call__(self, posterior: Posterior, start: Start | None = None) -> Estimate:
        verdict = self._verdict(posterior, self._last_state(posterior, start))
        if self.rejection is not None:
            verdict = update(
                self._rejected, posterior, verdict, skip=~verdict.suspect, may_sync=True
            )
        size = energy(verdict.estimate.channel.detach())
        may_sync = posterior.sensing.may_sync
        estimate = update(
            _empty, posterior, verdict.estimate, skip=size.isfinite(), may_sync=may_sync
        )
        return replace(estimate, bulge=bulge(posterior.sensing, estimate.channel))

    def examined(
        self, posterior: Posterior, state: LayerState | None = None
    ) -> tuple[LayerState, Found, Estimates, Evidence]:
        """All that needs no judge. It runs the layers, unless their last `state` is given."""
        state = state or self._last_state(posterior)
        terms = cavity_likelihood(posterior, state.cavity)
        found = self.sharp(posterior, state, terms)
        return state, found, *self.candidates(posterior, state, terms, found.least_error)

    def _last_state(self, posterior: Posterior, start: Start | None = None) -> LayerState:
        state, prior = self.schedule(posterior, start), self.schedule.full.power(posterior)
        return restored(posterior, state, prior, self.candidates.space)

    def _rejected(self, posterior: Posterior, plain: Verdict) -> Verdict:
        """With unknown streams, where those explain what the `plain` verdict has left."""
        assert self.rejection is not None
        joint = self.rejection(posterior)
        found, _, nats = self._verdict(posterior.beside(joint.cavity), joint.layers)
        usual, most, is_echo = self.rejection.hidden(posterior, joint)
        count, of_users = joint.streams.number(), found.expected_user_nmse
        stands = (count > 0) & ~is_echo & is_earned((nats - plain.nats)[:, None])
        stands &= energy(found.channel) < _MOST_GROWTH * self._likely_size(posterior, plain)
        assert found.expected_nmse is not None
        assert found.nmse_interval is not None
        found = replace(
            found,
            expected_nmse=usual + found.expected_nmse,
            nmse_interval=pad(most[:, None], (1, 0)) + found.nmse_interval,
            expected_user_nmse=None if of_users is None else of_users + usual[:, None],
            misfit=plain.estimate.misfit,
            num_interferers=count,
            interference=joint.streams.level(),
        )
        return choose(stands, plain._replace(estimate=found), plain)

    def _likely_size(self, posterior: Posterior, plain: Verdict) -> Tensor | float:
        """The |H|² that the channel may have beside the streams.

        Streams make the `plain` estimate larger where the ADC shows power, and smaller where it
        does not. Only a stated scale then gives a limit.
        """
        size, num_paths = energy(plain.estimate.channel), self.schedule.full.options.expected_paths
        if not posterior.adc.blind_to_power:
            return size
        return math.inf if num_paths is None else size.maximum(num_paths * posterior.prior_variance)

    def _verdict(self, posterior: Posterior, state: LayerState) -> Verdict:
        _, found, estimates, evidence = self.examined(posterior, state)
        blend = self.judge.blend(evidence, state.channel[0].numel())
        if (site := self.schedule.full.weights.site) is None:
            channel = _blended(estimates, blend)
        else:  # the judge knows nothing of a site
            blend = blend.faded(state.generic)
            channel = _at_site(site, _blended(estimates, blend), estimates, 1 - state.generic)
        left = evidence.leftovers
        (misfit, sigmas), forecast = self.judge.fit(left), self.judge.forecast(evidence, blend)
        # What disturbs the samples outside the pilots' row space has entered the estimate too.
        absorbed = (misfit - 1) / (left.snr + misfit)
        centre, low, high = forecast.exp().unbind(1)
        expected_nmse, high = centre + absorbed, (high + absorbed) * misfit.sqrt()
        of_users = None
        if isinstance(posterior.sensing.operator.tx, Users):
            of_users = self._of_users(posterior, state, channel, expected_nmse)
        (rays, errors, _), factor = found, blend.amplitude.to(misfit)[:, None]
        estimate = make_estimate(
            posterior.sensing.operator,
            rays.gains * factor,
            rays.directions,
            channel=channel / posterior.amplitude[:, None, None],
            errors=torch.cat([errors[..., :1] * factor[..., None], errors[..., 1:]], -1),
            num_slots=self.sharp.num_paths or max(SLOTS, self.schedule.full.options.max_paths),
            iterations=state.iterations,
            converged=state.converged,
            expected_nmse=expected_nmse,
            nmse_interval=torch.stack([low, high], 1),
            expected_user_nmse=of_users,
            misfit=misfit,
            leftovers=sigmas,
            num_interferers=torch.zeros_like(state.iterations),
            interference=torch.zeros_like(misfit),
        )
        suspect = is_shared(sigmas) & (evidence.facts[:, SATURATION] < _MOST_SATURATION)
        return Verdict(estimate, suspect, evidence.nats)

    def _of_users(
        self, posterior: Posterior, state: LayerState, channel: Tensor, nmse: Tensor
    ) -> Tensor:
        """Share the error out: by the network's map, and by what the pilots hide of each user."""
        space, num_users = self.candidates.space, posterior.sensing.operator.num_tx

        def per_user(cells: Tensor) -> Tensor:
            return cells.unflatten(2, (num_users, -1)).sum((1, 3))

        channel = channel.detach()
        sizes, unlit = per_user(power(channel)), space.unlit().detach().clamp(max=0.99)
        lit = channel - space.hidden(channel).detach()
        hidden = per_user(power(lit) * (unlit / (1 - unlit)))
        error = sizes.sum(1, keepdim=True) * (nmse / (1 - nmse.clamp(max=0.9)))[:, None]
        # An error that goes with the amplitude is in proportion to each user's power.
        parts = per_user(state.error_map.detach()) + sizes * state.gain_variance.detach()[:, None]
        # The layers' own forecast holds some of what is hidden, which must not spread to others.
        visible = (error - hidden.sum(1, keepdim=True)).maximum(_LEAST_VISIBLE * error)
        own = (state.error.detach()[:, None]).minimum(visible)
        rest = hidden + sizes * _LEAST_USER_NMSE + 1e-30
        errors = own * parts / parts.sum(1, keepdim=True)
        errors = errors + (error - own) * rest / rest.sum(1, keepdim=True)
        return errors / (errors + sizes)


def _empty(posterior: Posterior, diverged: Estimate) -> Estimate:
    """No channel, and a forecast that says so. Hardware that shows almost nothing may diverge."""
    operator, zero = posterior.sensing.operator, map_tensors(torch.zeros_like, diverged)
    gain = zero.paths.gain
    paths = operator.paths(gain, gain.real.new_zeros(*gain.shape, len(operator.axes)))
    names = "expected_nmse", "nmse_interval", "expected_user_nmse", "misfit"
    ones: Any = {name: map_tensors(torch.ones_like, getattr(zero, name)) for name in names}
    return replace(zero, paths=paths, iterations=diverged.iterations, **ones)


def _at_site(site: SitePrior, channel: Tensor, estimates: Estimates, trust: Tensor) -> Tensor:
    """Where the layers overrate the samples, the site's prior cleans the white estimate instead."""
    white, nmse = estimates.white, estimates.white.nmse.clamp(1e-9, 0.99)
    found = Denoised(white.channel, 1 - nmse)
    variance = estimates.expected / (2 * channel[0].numel())
    noisy = Message(white.channel / (1 - nmse)[:, None, None], variance * nmse / (1 - nmse))
    cleaned = site(noisy, found, estimates.expected, torch.zeros_like(nmse)).mean
    weight = (1 - (white.linear_nmse / nmse).square()).clamp(min=0) * trust
    return channel + weight[:, None, None] * (cleaned - channel)


def _blended(estimates: Estimates, blend: Blend) -> Tensor:
    channels, real = estimates.channels, estimates.expected
    if estimates.hidden is not None:
        channels = channels - estimates.hidden * blend.dropped.to(real)[:, :, None, None]
    return (channels * blend.weights.to(real)[:, :, None, None]).sum(1)
