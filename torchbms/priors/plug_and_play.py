"""PlugAndPlay: the loop of expectation propagation around a prior of the user's."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._batching import iterate
from torchbms._tensors import energy, untracked
from torchbms.diagnostics import goodness_of_fit as fit
from torchbms.diagnostics.leftovers import leftovers
from torchbms.ep.amplitude import PowerPrior, calibrate
from torchbms.ep.angle_frame import AngleFrame
from torchbms.ep.driver import Noisy, cavity_likelihood, exchange, pseudo_samples, saturation
from torchbms.ep.messages import Message
from torchbms.ep.pilot_step import PilotStep
from torchbms.ep.row_space import RowSpace
from torchbms.neural.judge import Judge
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator
from torchbms.priors.user_prior import Denoiser, UserPrior
from torchbms.priors.wiener import Covariance
from torchbms.solvers.base import Estimate, Estimator, Solver, make_estimate
from torchbms.solvers.posterior import Posterior, Sensing
from torchbms.solvers.shipped import shipped_tensors

_RECOVERY, _LEAST_KAPPA = 1.05, 0.05


class _State(NamedTuple):
    """In the units of the signal. `extrinsic` is the prior's extrinsic message."""

    cavity: Message
    extrinsic: Message
    channel: Tensor
    error: Tensor
    change: Tensor
    kappa: Tensor
    iterations: Tensor
    converged: Tensor


class PlugAndPlay(Estimator):
    """Estimates with a denoiser or a covariance of your own, through any pilots and ADC.

    Each iteration hands the denoiser the channel in white Gaussian noise. It finds no paths.
    `expected_nmse` holds as far as the prior is true. It gives a `MisfitWarning` if the samples
    contradict the operator, the ADC or the prior. Gradients reach the denoiser's weights.

    Args:
        operator: The arrays and pilots. Only the arrays' sizes count, so any geometry will do.
        prior: A covariance as for `WienerDenoiser`, or any function or module
            `denoiser(noisy, noise_power)`. That takes complex `[B, M, C]` in the units of H, and
            the noise's power in one entry, `[B]`. It returns its estimate of H, or a pair of that
            and the mean squared error of an entry, `[B]`. Without the second it is also called
            on a slightly changed input, so it must be deterministic.
        mean_energy: The mean of |H|². By default 4, as from `normalize`, or a covariance's trace.
        max_iterations: Most iterations.
        tolerance: A sample stops once an iteration changes it by less than this share of its
            expected squared error.
        kappa: How far an iteration moves the messages to their new values, up to 1. A sample
            halves it whenever its changes grow.
    """

    _uses_angles, _oversampling = False, 1

    def __init__(
        self,
        operator: MIMOOperator,
        prior: Denoiser | Covariance,
        *,
        mean_energy: float | None = None,
        max_iterations: int = 50,
        tolerance: float = 1e-4,
        kappa: float = 0.8,
        adc: ADC | None = None,
    ) -> None:
        super().__init__(operator, adc, 1.0)
        self.prior = UserPrior(prior, (operator.num_rx, operator.num_columns), mean_energy)
        self.prior_variance = self.prior.energy
        self.max_iterations = _checks.count("max_iterations", max_iterations, 10_000)
        self.tolerance = tolerance and _checks.positive("tolerance", tolerance)
        self.kappa = _checks.share("kappa", _checks.positive("kappa", kappa))
        like = operator.pilots.real
        self.judge = Judge(shipped_tensors("judge")).to(like.device, like.dtype)

    def _may_hide_weights(self) -> bool:
        """A function lists none."""
        return True

    def _extra_entries(self) -> int:
        """Some N×N matrices, for pilots that are not orthogonal."""
        return 6 * self.operator.num_columns**2

    def _prepare(self, sensing: Sensing, known_snr: bool) -> Solver:
        mixing = PilotStep(sensing, AngleFrame(sensing.operator, oversampled=False), white=True)
        return partial(self._solve, mixing, RowSpace(sensing.operator, sensing.may_sync))

    def _solve(self, mixing: PilotStep, space: RowSpace, posterior: Posterior) -> Estimate:
        step, start = partial(self._iteration, mixing), self._start(posterior)
        state = iterate(step, posterior, start, self.max_iterations, may_sync=True)
        with untracked():
            prior = PowerPrior.of(posterior, 1)
            cavity, _, gain_variance = calibrate(posterior, state.cavity, prior, num_steps=2)
            terms, size = cavity_likelihood(posterior, cavity), energy(state.channel)
            left = leftovers(posterior, cavity, terms, prior, space)
            envelope = self.judge.envelope(left)
            # Message passing takes the amplitude for known, but saturated signs do not show it.
            error = state.error + size * gain_variance * saturation(posterior, cavity)
        nothing = posterior.empty_support()
        return make_estimate(
            self.operator,
            nothing.gains,
            posterior.sensing.directions(nothing.cells),
            channel=state.channel / posterior.amplitude[:, None, None],
            iterations=state.iterations,
            converged=state.converged,
            expected_nmse=error / (error + size),
            misfit=fit.misfit(left, envelope),
            leftovers=fit.sigmas(left, envelope),
        )

    def _start(self, posterior: Posterior) -> _State:
        operator, zero = self.operator, torch.zeros_like(posterior.amplitude)
        silence = posterior.silence()
        channel = silence.new_zeros(len(silence), operator.num_rx, operator.num_columns)
        variance = self.prior.energy * posterior.amplitude**2 / (2 * channel[0].numel())
        cavity = Message(silence, posterior.input_snr(1))
        extrinsic, kappa = Message(channel, variance), zero + self.kappa
        return _State(cavity, extrinsic, channel, zero, zero, kappa, zero.long(), zero.bool())

    def _iteration(
        self, mixing: PilotStep, posterior: Posterior, state: _State
    ) -> tuple[_State, Tensor]:
        def prior(noisy: Noisy) -> tuple[Message, tuple[Tensor, Tensor]]:
            denoised = self.prior(noisy.message, posterior.amplitude)
            error = 2 * noisy.message.variance * denoised.share.clamp(1e-9, 1)
            return denoised.extrinsic(noisy.message), (denoised.mean, error)

        samples = pseudo_samples(posterior, state.cavity)
        matched = mixing.matched(samples)
        signal, extrinsic, (channel, error) = exchange(matched, state.extrinsic, mixing, prior)
        error, cavity = error * channel[0].numel(), signal.extrinsic(samples)
        with untracked():
            change = energy(channel - state.channel) / state.kappa**2
            converged = (change < self.tolerance * error) & (state.iterations > 0)
            # Where few samples weigh much, full steps overshoot and the messages swing to and fro.
            swings = (change > state.change) & (state.iterations > 1)
            kappa = torch.where(swings, state.kappa / 2, state.kappa * _RECOVERY)
            kappa = kappa.clamp(_LEAST_KAPPA * self.kappa, self.kappa)
        cavity, extrinsic = (
            state.cavity.towards(cavity, kappa),
            state.extrinsic.towards(extrinsic, kappa),
        )
        if not self.prior.sets_amplitude:
            cavity = calibrate(posterior, cavity, PowerPrior.of(posterior, 1))[0]
        iterations = state.iterations + 1
        return _State(
            cavity, extrinsic, channel, error, change, kappa, iterations, converged
        ), converged

    def _check_fit(self, estimate: Estimate) -> None:
        if remarks := estimate.remarks():
            fit.warn(remarks, "If NeuralBMS fits these samples, the fault lies with the prior")

    def _check_scale(
        self, sensing: Sensing, signs: Tensor, amplitude: Tensor, estimate: Estimate
    ) -> None:
        """The scale is the prior's concern."""
