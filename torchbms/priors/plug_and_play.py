"""PlugAndPlay: expectation propagation around a prior of the user's."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

from torch import Tensor

from torchbms import _checks
from torchbms._tensors import energy, untracked
from torchbms.diagnostics.goodness_of_fit import FitJudge
from torchbms.diagnostics.leftovers import FitTests
from torchbms.ep.adc_step import Readings, cavity_likelihood, pseudo_samples, saturation
from torchbms.ep.amplitude import AmplitudeFit, Gain, PowerPrior
from torchbms.ep.driver import Iterate, Propagation, Proposal, adapted_kappa
from torchbms.ep.linear_step import LinearStep, PilotStep
from torchbms.ep.messages import Message
from torchbms.physics.adc import ADC
from torchbms.physics.measurement import Measurement
from torchbms.physics.operator import MIMOOperator
from torchbms.priors.prior import Prior
from torchbms.priors.user_prior import AnyDenoiser, UserPrior
from torchbms.solvers.base import Estimator
from torchbms.solvers.call import Job
from torchbms.solvers.remarks import warn
from torchbms.solvers.shipped import shipped_tensors
from torchbms.solvers.solution import Estimate, without_paths


class PlugAndPlay(Estimator):
    """Estimates with a denoiser or a covariance of your own, through any pilots and ADC.

    Each iteration hands the denoiser the channel in white Gaussian noise. It finds no paths.
    `expected_nmse` holds as far as the prior is true. It gives a `MisfitWarning` if the samples
    contradict the operator, the ADC or the prior. Gradients reach the denoiser's weights.

    Args:
        operator: The arrays and pilots; only the arrays' sizes count, so any geometry will do. Or
            a `Measurement` of your own, for which there is no test of fit.
        prior: A `Prior`, a function or module with its call, or a covariance as for
            `WienerDenoiser`.
        mean_energy: The mean of |H|². By default that of the prior: 4, or a covariance's trace.
        max_iterations: Most iterations.
        tolerance: A sample stops once an iteration changes it by less than this share of its
            expected squared error.
        kappa: How far an iteration moves the messages to their new values, up to 1. A sample
            halves it whenever its changes grow.
    """

    _takes = (MIMOOperator, Measurement)

    def __init__(
        self,
        operator: MIMOOperator | Measurement,
        prior: AnyDenoiser,
        *,
        mean_energy: float | None = None,
        max_iterations: int = 50,
        tolerance: float = 1e-4,
        kappa: float = 0.8,
        adc: ADC | None = None,
    ) -> None:
        super().__init__(cast(MIMOOperator, operator), adc, 1.0)
        self.prior = UserPrior(prior, operator.channel_shape, mean_energy)
        self.prior_variance = self.prior.energy
        self.max_iterations = _checks.count("max_iterations", max_iterations, 10_000)
        self.tolerance = tolerance and _checks.positive("tolerance", tolerance)
        self.kappa = _checks.share("kappa", _checks.positive("kappa", kappa))
        like = operator.like.real
        self.judge = FitJudge(shipped_tensors("judge")).to(like.device, like.dtype)

    def _may_hide_weights(self) -> bool:
        """A function lists none."""
        return True

    def _job(self, may_sync: bool, *flags: bool) -> Job:
        operator, tests = self.operator, None
        if isinstance(operator, Measurement):
            linear = LinearStep(operator)
        else:
            tests = FitTests(operator, self.adc, may_sync)
            linear = PilotStep(operator.spreading(), may_sync)
        loop = _Denoising(linear, self.prior, self.kappa, self.tolerance)
        entries = 4 * max(map(math.prod, (operator.sample_shape, operator.channel_shape)))
        entries += 6 * operator.channel_shape[1] ** 2 * (not linear.orthogonal)
        return Job(partial(self._solve, loop, tests), entries * operator.like.element_size())

    def _solve(
        self, loop: "_Denoising", tests: FitTests | None, signs: Tensor, gain: Tensor
    ) -> Estimate:
        like = self.operator.like
        observed = Readings(self.adc, self.adc.read(signs.to(like)))
        scale = 2**0.5 * gain.to(like.real)
        captures = _Captures(observed, self.prior.mean_energy() * scale**2)
        state, fit = loop.run(captures, range(self.max_iterations), may_sync=True), {}
        with untracked():
            power, size = loop.power(captures), energy(state.channel)
            cavity, fitted = AmplitudeFit(observed, power, num_steps=2)(state.cavity)
            # Message passing takes the amplitude for known, but saturated signs do not show it.
            error = state.error + size * fitted.variance * saturation(observed, cavity)
            if tests is not None:
                leftovers = tests(cavity, cavity_likelihood(observed, cavity), power)
                fit["misfit"], fit["leftovers"] = self.judge.fit(leftovers)
        return without_paths(
            self.operator,
            state.channel / scale[:, None, None],
            iterations=state.iterations,
            converged=state.converged,
            expected_nmse=error / (error + size),
            **fit,
        )

    def _check_fit(self, estimate: Estimate) -> None:
        if remarks := estimate.remarks():
            warn(remarks, "If NeuralBMS fits these samples, the fault lies with the prior")


class _Captures(NamedTuple):
    """The samples, and the |H|² `[B]` to expect in the units of the signal."""

    observed: Readings
    energy: Tensor


@dataclass(frozen=True, kw_only=True)
class _State(Iterate):
    """Adds the estimate, its expected squared error, and each sample's damping."""

    channel: Tensor
    error: Tensor
    kappa: Tensor


@dataclass
class _Denoising(Propagation[_Captures, _State]):
    linear: LinearStep
    prior: Prior
    kappa: float
    tolerance: float

    def power(self, captures: _Captures) -> PowerPrior:
        num_samples = math.prod(self.linear.measurement.sample_shape)
        snr = captures.energy * self.linear.energy / (2 * num_samples)
        return PowerPrior.around(snr, snr)

    def init(self, captures: _Captures) -> _State:
        expected, zero = self._expected(captures), 0 * captures.energy.detach()
        silence = expected.mean.new_zeros(len(zero), *self.linear.measurement.sample_shape)
        first = Iterate.first(Message(silence, self.power(captures).centre), expected)
        return _State(**first, channel=expected.mean, error=zero, kappa=zero + self.kappa)

    def propose(self, number: int, captures: _Captures, state: _State) -> Proposal:
        samples = pseudo_samples(captures.observed, state.cavity)
        noisy = self.linear.to_unknowns(matched := self.linear.matched(samples), state.extrinsic)
        denoised = self.prior.denoise(noisy, self._expected(captures))
        extrinsic = denoised.extrinsic(noisy)
        cavity = self.linear.to_samples(matched, extrinsic).extrinsic(samples)
        error = 2 * noisy.variance * denoised.share.clamp(1e-9, 1) * noisy.mean[0].numel()
        with untracked():
            change = energy(denoised.mean - state.channel) / (state.kappa**2 * error)
            before = state.change if number > 1 else change
            kappa = adapted_kappa(state.kappa, change, before, self.kappa)
        fit = AmplitudeFit(captures.observed, self.power(captures))
        found: dict[str, Any] = {"channel": denoised.mean, "error": error, "change": change}
        found |= {"kappa": kappa, "extrinsic": state.extrinsic.towards(extrinsic, kappa)}
        return Proposal(cavity, None, kappa, None if self.prior.sets_amplitude else fit, found)

    def finish(self, number: int, _: _Captures, state: _State, found: Any, gain: Gain) -> _State:
        return replace(state, **found)

    def _expected(self, captures: _Captures) -> Message:
        like, shape = self.linear.measurement.like, self.linear.measurement.channel_shape
        nothing = like.new_zeros(len(captures.energy), *shape)
        return Message(nothing, captures.energy / (2 * math.prod(shape)))
