"""The rounds of the joint receiver: response, amplitude, ADC, symbols, and again."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._batching import update
from torchbms._tensors import as_real, power, untracked
from torchbms.inference.posterior import summed
from torchbms.joint.equalizer import Equalized, Equalizer, precision
from torchbms.joint.response import Expansion, Response, Table
from torchbms.joint.symbols import Constellation, Decided
from torchbms.joint.tracking import Tracked, Tracker
from torchbms.messages.amplitude import PowerPrior, calibrate, likeliest_power
from torchbms.messages.gaussian import Denoised, Message
from torchbms.messages.loop import Noisy, exchange, pseudo_samples
from torchbms.physics.adc import ADC
from torchbms.physics.probit import Likelihood

_FIRST_SNR = (
    1e-3,
    1.0,
)  # at one ADC; from a higher start, the first decisions would be overconfident
_MOST_KAPPA, _LEAST_KAPPA = 0.85, 0.4  # the fewer antennas per user, the more damping
_NEAR_FAR = 8.0
_VARIANCE_DOUBT = 0.3
_MOST_SHARE = 0.9
_OWN_VARIANCE_BELOW = 16  # fewer samples per symbol do not average out between antennas
_SCANNED_SAMPLES = 64


class Windows(NamedTuple):
    """The `Observed` samples `[B, S, M, F]` of a slot's FFT windows."""

    adc: ADC
    readings: Tensor

    def likelihood(self, signal: Tensor, noise: Tensor | None = None) -> Likelihood:
        """As `Observed` has it."""
        return summed(self.adc.likelihood(as_real(signal), self.readings, noise))


class Slots(NamedTuple):
    """What stays fixed through the rounds.

    Attributes:
        signs: Complex `[B, M, length]`.
        windows: The same without the cyclic prefixes.
        power: The prior of the SNR at one ADC.
        channel: A known response `[B, K, S or 1, M, U]`, in the units of the signal.
    """

    signs: Tensor
    windows: Windows
    power: PowerPrior
    channel: Tensor | None


class Sampled(NamedTuple):
    """Pseudo-samples in time, and the same on the subcarriers."""

    samples: Message
    received: Message


class State(NamedTuple):
    """What a round hands on.

    Attributes:
        sampled: The latest pseudo-samples.
        tracked: The response, unless it is known.
        evidence: That of the pilots for each carrier offset.
        leakage: Between the subcarriers of each user, by its carrier offset.
        told: About the symbols, from the constellation.
        decided: The soft symbols.
        equalized: Their posterior in the equaliser.
        log_prior: Of the levels, from prior LLRs or a decoder.
        rounds: How many have run, `[B]`.
        change: By how much the last one moved the users' `capacity` in all, `[B]`.
    """

    sampled: Sampled
    tracked: Tracked | None
    evidence: Tensor | None
    leakage: Tensor | None
    told: Message
    decided: Decided
    equalized: Equalized
    log_prior: Tensor | None
    rounds: Tensor
    change: Tensor


class Rounds:
    """For one frame, array and ADC."""

    def __init__(self, symbols: Constellation, tracker: Tracker, adc: ADC) -> None:
        self.symbols, self.tracker, self.adc = symbols, tracker, adc
        self.frame, self.carriers = symbols.frame, symbols.carriers
        sent = power(symbols.pilots) + symbols.data
        #: The power of each user in each symbol, per sample: `[S, U]`.
        self.load = sent.sum(0) / self.frame.fft_size

    def slots(self, signs: Tensor, snr: Tensor | None, channel: Tensor | None) -> Slots:
        """For samples `[B, M, length]` at the linear SNR `[B]` of one user on one subcarrier."""
        expected = None if snr is None else snr * self.load.sum(1).mean()
        prior = PowerPrior.around(expected, signs.real[:, 0, 0])
        return Slots(signs, self._windows(signs, self.frame.windows), prior, channel)

    def start(self, slots: Slots, log_prior: Tensor | None) -> State:
        """The first detection, from a response that only the pilots have shown."""
        variance = self._first_variance(slots)
        return self._from_pilots(
            slots, self._sampled(slots, self._silence(slots, variance)), variance, log_prior
        )

    def step(self, slots: Slots, state: State, *, motion: bool, learned: bool) -> State:
        """One more round; the flags are those of `Tracker.from_symbols`.

        Before any `motion` can absorb a carrier offset, that is searched for again.
        """
        tracked, (symbols, covariance, _), leakage = state.tracked, state.equalized, None
        # Near the noise, only the equaliser's mean matches its covariance. Far above it, that mean
        # follows the response's error, and only the decisions can correct it.
        soft = symbols + state.decided.certainty**2 * (state.decided.mean - symbols)
        if tracked is not None:
            leakage = self.carriers.leakage(state.decided.phases, symbols)
            symbols = symbols + leakage
            tracked = self.tracker.from_symbols(
                tracked,
                state.sampled.received,
                soft + leakage,
                covariance,
                motion=motion,
                learned=learned,
            )
        belief = self._belief(self.response(slots, tracked), tracked, state, symbols)
        if tracked is not None:
            doubt = torch.full_like(state.change, _VARIANCE_DOUBT)
            belief, log_gain, _ = calibrate(slots.windows, belief, slots.power, doubt, 1)
            tracked = tracked.scaled(log_gain.exp())
        sampled, rounds = self._sampled(slots, belief), state.rounds + 1
        return self.detected(
            slots,
            state._replace(sampled=sampled, tracked=tracked, leakage=leakage, rounds=rounds),
            acquire=not motion,
        )

    def detected(
        self, slots: Slots, state: State, *, acquire: bool = False, damped: bool = True
    ) -> State:
        """With new soft symbols; `acquire` first searches the carrier offsets again."""
        tracked, received, before = state.tracked, state.sampled.received, state.decided
        feedback = None
        if tracked is not None:
            feedback = tracked.feedback[:, None, None] * state.equalized.mean
        equalizer = Equalizer(self.response(slots, tracked), received, feedback, state.leakage)
        phases = before.phases
        if acquire and state.evidence is not None:
            phases = self._acquired(equalizer, received, phases, state.evidence)

        def prior(noisy: Noisy) -> tuple[Message, Decided]:
            told, decided = self.symbols(
                noisy, phases=phases, follow=tracked is not None, log_prior=state.log_prior
            )
            kappa = max(
                _LEAST_KAPPA, _MOST_KAPPA * (1 - self.frame.num_users / slots.signs.shape[1])
            )
            step = torch.full_like(state.change, kappa)
            return state.told.towards(told, step) if damped else told, decided

        equalized, told, decided = exchange(received, state.told, equalizer, prior)
        now, then = (self.symbols.capacity(each.seen) for each in (decided, before))
        change = (now - then).detach().abs().sum(1)
        return state._replace(told=told, decided=decided, equalized=equalized, change=change)

    def with_weak_users(self, slots: Slots, state: State) -> State:
        """Start again from the pilots where one user is far above another.

        Until a strong user is detected, the ADC's distortion of it passes for paths of the others,
        which may then lock on to its symbols. By now the pseudo-samples are rid of most of that.
        """
        if state.tracked is None:
            return state

        def again(slots: Slots, state: State) -> State:
            assert state.tracked is not None
            known = state.tracked.scatterers
            fresh = self._from_pilots(slots, state.sampled, known.variance(), state.log_prior)
            assert fresh.tracked is not None
            return fresh._replace(
                tracked=fresh.tracked.resized(known.num_terms), rounds=state.rounds
            )

        weakest, strongest = state.tracked.scatterers.variance().aminmax(dim=1)
        alike = strongest < _NEAR_FAR * weakest
        return update(again, slots, state, skip=alike, may_sync=self.tracker.may_sync)

    def response(self, slots: Slots, tracked: Tracked | None) -> Response:
        """The estimated one without the users' phases, or else the known one."""
        if tracked is not None:
            return self.tracker.response(tracked)
        assert slots.channel is not None
        if slots.channel.shape[2] > 1:
            return Table(slots.channel)
        return Expansion(slots.channel.transpose(2, 3), self.tracker.basis[:, :1])

    def _from_pilots(
        self, slots: Slots, sampled: Sampled, variance: Tensor, log_prior: Tensor | None
    ) -> State:
        received, tracked, phases = sampled.received, None, variance.new_zeros(*variance.shape, 2)
        evidence = None
        if slots.channel is None:
            tracked, phases, evidence = self.tracker.from_pilots(received, variance)
        equalizer = Equalizer(self.response(slots, tracked), received)
        if evidence is not None:
            phases = self._acquired(equalizer, received, phases, evidence)
        prior = partial(
            self.symbols, phases=phases, follow=tracked is not None, log_prior=log_prior
        )
        equalized, told, decided = exchange(
            received, self.symbols.unknown(phases), equalizer, prior
        )
        one = torch.ones_like(variance[:, 0])
        return State(
            sampled=sampled,
            tracked=tracked,
            evidence=evidence,
            leakage=None if tracked is None else torch.zeros_like(told.mean),
            told=told,
            decided=decided,
            equalized=equalized,
            log_prior=log_prior,
            rounds=one.long(),
            change=one * torch.inf,
        )

    def _sampled(self, slots: Slots, belief: Message) -> Sampled:
        samples = pseudo_samples(slots.windows, belief)
        return Sampled(samples, samples._replace(mean=self.frame.to_grid(samples.mean)))

    def _windows(self, signs: Tensor, times: Tensor) -> Windows:
        adc = self.adc.in_windows(times)
        return Windows(adc, adc.read(signs[:, :, times].transpose(1, 2)))

    def _first_variance(self, slots: Slots) -> Tensor:
        """Of an entry of each user's response, `[B, U]`."""
        if slots.channel is not None:
            return power(slots.channel).mean((1, 2, 3)) / 2
        snr = slots.power.centre.clamp(*_FIRST_SNR)
        if not self.adc.blind_to_power:
            count = min(self.frame.num_symbols, 1 + _SCANNED_SAMPLES // self.frame.fft_size)
            times = self.frame.windows[self.load.sum(1).detach().argsort(stable=True)[-count:]]
            silence = slots.signs.new_zeros(len(snr), count, slots.signs.shape[1], times.shape[1])
            snr = likeliest_power(
                self._windows(slots.signs, times), slots.power, Message(silence, snr)
            )
        return (snr.clamp(min=_FIRST_SNR[0]) / self.load.sum(1).mean())[:, None].expand(
            -1, self.frame.num_users
        )

    def _silence(self, slots: Slots, variance: Tensor) -> Message:
        frame, (count, num_rx, _) = self.frame, slots.signs.shape
        mean = slots.signs.new_zeros(count, frame.num_symbols, num_rx, frame.fft_size)
        by_symbol = variance @ self.load.mT + 1e-9
        if frame.fft_size < _OWN_VARIANCE_BELOW:
            return Message(mean, by_symbol[..., None].expand(-1, -1, num_rx))
        return Message(mean, by_symbol)

    def _acquired(
        self, equalizer: Equalizer, received: Message, phases: Tensor, evidence: Tensor
    ) -> Tensor:
        """The phases with the carrier offsets under which the data look most like QAM."""
        symbols = self.symbols
        with untracked():
            seen = equalizer.to_unknowns(received, symbols.unknown(phases)).message
            evidence = evidence + self.carriers.data_evidence(
                phases, lambda other: symbols.log_likelihood(symbols.without_phases(seen, other))
            )
        return self.carriers.best(evidence, phases)

    def _belief(
        self, response: Response, tracked: Tracked | None, state: State, symbols: Tensor
    ) -> Message:
        """The extrinsic part of the posterior of the noiseless samples."""
        samples = state.sampled.samples
        signal, weights = response.apply(symbols), precision(samples)
        # The unknowns that were fitted fall on the antennas by their signal over their noise.
        portion = torch.ones_like(weights)
        if weights.shape[2] > 1:
            portion = weights * power(response.table().values).sum(4).mean(1) + 1e-12
            portion = portion / portion.mean(2, keepdim=True)
        entries = signal.shape[2] * self.frame.fft_size
        share = portion * state.equalized.unknowns[..., None] / entries
        if tracked is not None:
            share = (
                share + (1 - share) * weights * (tracked.scatterers.error @ self.load.mT)[..., None]
            )
        share = share.clamp(max=_MOST_SHARE).reshape(samples.variance.shape)
        return Denoised(self.frame.to_time(signal), share).extrinsic(samples)
