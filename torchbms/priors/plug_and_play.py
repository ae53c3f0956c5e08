"""PlugAndPlay: expectation propagation around a prior of the user's."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

from torch import Tensor
from torch.utils import _pytree

from torchbms import _checks
from torchbms._tensors import energy, untracked
from torchbms.diagnostics.goodness_of_fit import FitJudge
from torchbms.diagnostics.leftovers import FitTests
from torchbms.ep.adc_step import (
    Readings,
    cavity_likelihood,
    guessed_cavity,
    pseudo_samples,
    saturation,
)
from torchbms.ep.amplitude import AmplitudeFit, Gain, PowerPrior
from torchbms.ep.driver import Iterate, Propagation, Proposal, adapted_kappa
from torchbms.ep.linear_step import LinearStep, linear_step
from torchbms.ep.messages import Message
from torchbms.physics.adc import ADC
from torchbms.physics.measurement import Measurement
from torchbms.physics.operator import MIMOOperator
from torchbms.priors.prior import Prior
from torchbms.priors.user_prior import AnyDenoiser, UserPrior
from torchbms.solvers.base import Estimator
from torchbms.solvers.call import Job
from torchbms.solvers.iteration import Begun, Iteration
from torchbms.solvers.remarks import warn
from torchbms.solvers.shipped import shipped_tensors
from torchbms.solvers.solution import Estimate, without_paths
from torchbms.solvers.start import Start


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

    def forward(
        self,
        signs: Tensor,
        snr_db: float | Tensor | None = None,
        *,
        start: Estimate | None = None,
        side: Any = None,
    ) -> Estimate:
        """`side` is what else is known of each sample, such as its position.

        It is a tensor with the leading axes of `signs`, or a tuple or dict of them. The denoiser
        gets it as its third argument, with the same one leading axis as its channels.
        """
        leaves, structure = _side_leaves(side, signs)
        return self._eager(self._estimate)(signs, snr_db, start, *leaves, structure=structure)

    def stages(
        self,
        signs: Tensor,
        snr_db: float | Tensor | None = None,
        *,
        start: Estimate | None = None,
        side: Any = None,
    ) -> Iterator[Estimate]:
        leaves, structure = _side_leaves(side, signs)
        return self._stages(signs, snr_db, start, *leaves, structure=structure)

    def _runs_own_code(self) -> bool:
        return True

    def _job(self, may_sync: bool, *flags: bool) -> Job:
        operator, tests = self.operator, None
        if isinstance(operator, Measurement):
            linear = LinearStep(operator)
        else:
            tests = FitTests(operator, self.adc, may_sync)
            linear = linear_step(operator, may_sync)
        loop = _Denoising(linear, self.prior, self.kappa, self.tolerance)
        entries = 4 * max(map(math.prod, (operator.sample_shape, operator.channel_shape)))
        entries += 6 * operator.channel_shape[1] ** 2 * (not linear.orthogonal)
        steps = loop.steps(range(self.max_iterations))
        solver = Iteration(partial(self._init, loop), steps, partial(self._result, loop, tests))

        def run(solve: Any, *inputs: Tensor, structure: Any) -> Any:
            own = len(inputs) - structure.num_leaves
            return solve(_Side(inputs[own:], structure.unflatten), *inputs[:own])

        size = entries * operator.like.element_size()
        return Job(partial(run, solver), size, stages=partial(run, solver.stages))

    def _init(
        self, loop: "_Denoising", side: "_Side", signs: Tensor, gain: Tensor, *start: Tensor
    ) -> Begun:
        like = self.operator.like
        observed = Readings(self.adc, self.adc.read(signs.to(like)))
        scale = 2**0.5 * gain.to(like.real)
        captures = _Captures(observed, scale, self.prior.mean_energy() * scale**2, side)
        return Begun(captures, loop.init(captures, Start(*start).channel if start else None))

    def _result(
        self, loop: "_Denoising", tests: FitTests | None, captures: "_Captures", state: "_State"
    ) -> Estimate:
        observed, scale, fit = captures.observed, captures.scale, {}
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


def _side_leaves(side: Any, signs: Tensor) -> tuple[list[Tensor], Any]:
    """The tensors of side information with one leading axis, and how they become arguments."""
    leaves, structure = _pytree.tree_flatten(() if side is None else (side,))
    batch = signs.shape[:-2] if leaves else ()
    for leaf in leaves:
        if not isinstance(leaf, Tensor) or leaf.shape[: len(batch)] != batch:
            found = list(leaf.shape) if isinstance(leaf, Tensor) else type(leaf).__name__
            raise ValueError(
                f"side must hold tensors whose shapes begin {list(batch)}, got {found}"
            )
    return [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in leaves], structure


class _Side(NamedTuple):
    """Its tensors follow their samples, and `arguments` puts them together again."""

    leaves: tuple[Tensor, ...]
    arguments: Callable[[Sequence[Tensor]], tuple[Any, ...]]


class _Captures(NamedTuple):
    """The samples, √(2ρ), and the |H|² `[B]` to expect in the units of the signal."""

    observed: Readings
    scale: Tensor
    energy: Tensor
    side: _Side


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

    def init(self, captures: _Captures, guess: Tensor | None = None) -> _State:
        expected, zero = self._expected(captures), 0 * captures.energy.detach()
        silence = expected.mean.new_zeros(len(zero), *self.linear.measurement.sample_shape)
        cavity = blank = Message(silence, self.power(captures).centre)
        if guess is not None:
            cavity, factor = guessed_cavity(
                captures.observed, blank, self.linear.measurement(guess)
            )
            unknown = expected.variance * cavity.variance / blank.variance
            expected = Message(guess * factor[:, None, None], unknown)
        first = Iterate.first(cavity, expected)
        return _State(**first, channel=expected.mean, error=zero, kappa=zero + self.kappa)

    def propose(self, number: int, captures: _Captures, state: _State) -> Proposal:
        samples = pseudo_samples(captures.observed, state.cavity)
        noisy = self.linear.to_unknowns(matched := self.linear.matched(samples), state.extrinsic)
        side = captures.side.arguments(captures.side.leaves)
        denoised = self.prior.denoise(noisy, self._expected(captures), *side)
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
