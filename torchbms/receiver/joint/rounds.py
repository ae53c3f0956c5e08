"""The rounds of the joint receiver: response, amplitude, ADC, symbols, and again."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchbms._tensors import untracked
from torchbms.ep.amplitude import AmplitudeFit, Gain
from torchbms.ep.driver import Iterate, Propagation, Proposal
from torchbms.ep.messages import Message
from torchbms.priors.constellation import Decided
from torchbms.receiver.joint.equalizer import Equalized, Equalizer
from torchbms.receiver.joint.response import Expansion, Response, Table
from torchbms.receiver.joint.sampling import Given, Sampled, Sampler
from torchbms.receiver.joint.tracking import Tracked, Tracker
from torchbms.receiver.joint.whitening import Whitener

_MOST_KAPPA, _LEAST_KAPPA = 0.85, 0.4  # the fewer antennas per user, the more damping
# Counted from 0. The network is most of a round's cost, and gains little before the symbols do.
_FIRST_MOTION, FIRST_LEARNED, LEARNED_EVERY = 2, 3, 3


@dataclass(frozen=True, kw_only=True)
class RoundState(Iterate):
    """What a round hands on.

    `extrinsic` is about the symbols, and `change` is that of the users' `capacity` in all.

    Attributes:
        sampled: The latest pseudo-samples.
        whitener: Of their noise.
        tracked: The response, unless it is known.
        evidence: That of the pilots for each carrier offset.
        leakage: Between the subcarriers of each user, by its carrier offset.
        decided: The soft symbols.
        equalized: Their posterior in the equaliser.
        log_prior: Of the levels, from prior LLRs or a decoder.
    """

    sampled: Sampled
    whitener: Whitener
    tracked: Tracked | None
    evidence: Tensor | None
    leakage: Tensor | None
    decided: Decided
    equalized: Equalized
    log_prior: Tensor | None


class Rounds(Propagation[Given, RoundState]):
    """For one frame, array and ADC. Round 0 is `init`, which uses the pilots alone."""

    def __init__(
        self, tracker: Tracker, sampler: Sampler, num_rounds: int, tolerance: float
    ) -> None:
        self.symbols, self.tracker, self.sampler = tracker.symbols, tracker, sampler
        self.frame, self.carriers = self.symbols.frame, self.symbols.carriers
        self.numbers, self.tolerance = range(1, num_rounds), tolerance

    def init(self, given: Given, log_prior: Tensor | None = None) -> RoundState:
        variance = self.sampler.first_variance(given)
        cavity = self.sampler.first_cavity(given, variance)
        sampled, white = self.sampler.sampled(given, cavity), Whitener.none(given.signs)
        return self._from_pilots(given, cavity, sampled, white, variance, log_prior)

    def again(self, given: Given, state: RoundState) -> RoundState:
        """The same from the latest pseudo-samples and their whitener."""
        known = state.tracked and state.tracked.scatterers
        variance = known.variance() if known else self.sampler.first_variance(given)
        fresh = self._from_pilots(
            given, state.cavity, state.sampled, state.whitener, variance, state.log_prior
        )
        return replace(fresh, iterations=state.iterations)

    def propose(self, number: int, given: Given, state: RoundState) -> Proposal:
        """The response that the soft symbols show, and the cavity that both give."""
        if not state.whitener.is_idle:
            found, disturbed = self.leftover(given, state), state.whitener.ratios[:, :1] > 0
            state = replace(state, whitener=found._replace(ratios=found.ratios * disturbed))
        learned = number >= FIRST_LEARNED and (number - FIRST_LEARNED) % LEARNED_EVERY == 0
        state = self._tracked(state, motion=number >= _FIRST_MOTION, learned=learned)
        amplitude = None if state.tracked is None else AmplitudeFit(given.windows, given.power)
        moved = {"whitener": state.whitener, "tracked": state.tracked, "leakage": state.leakage}
        return Proposal(self._cavity(given, state), None, None, amplitude, moved)

    def finish(
        self, number: int, given: Given, state: RoundState, found: Any, gain: Gain
    ) -> RoundState:
        """New pseudo-samples and soft symbols. Offsets are sought until motion may hide them."""
        state = replace(state, **found, sampled=self.sampler.sampled(given, state.cavity))
        state = replace(state, tracked=state.tracked and state.tracked.scaled(gain.factor))
        return self.detected(given, state, acquire=number < _FIRST_MOTION)

    def stop(self, number: int, before: RoundState, state: RoundState) -> tuple[RoundState, Tensor]:
        return state, state.converged & (number >= FIRST_LEARNED)

    def result(self, state: RoundState) -> RoundState:
        """Slots that stop in different rounds must have one shape."""
        tracked = state.tracked and state.tracked.resized(self.tracker.most_terms)
        return replace(state, tracked=tracked)

    def leftover(self, given: Given, state: RoundState) -> Whitener:
        """The streams that the users leave unexplained."""
        symbols, received = state.equalized.mean, state.sampled.received
        symbols = symbols if state.leakage is None else symbols + state.leakage
        residual = received.mean - self.response(given, state.tracked).apply(symbols)
        return Whitener.of(received._replace(mean=residual), self.tracker.used)

    def detected(
        self, given: Given, state: RoundState, *, acquire: bool = False, damped: bool = True
    ) -> RoundState:
        """With new soft symbols; `acquire` first searches the carrier offsets again."""
        tracked, received, before = state.tracked, state.sampled.received, state.decided
        feedback = None
        if tracked is not None:
            feedback = tracked.feedback[:, None, None] * state.equalized.mean
        response, received = state.whitener.white(self.response(given, tracked), received)
        equalizer = Equalizer(response, received, feedback, state.leakage)
        phases = before.phases
        if acquire and state.evidence is not None:
            phases = self._acquired(equalizer, phases, state.evidence, jitter=True)

        noisy = equalizer.to_unknowns(state.extrinsic)
        decided = self.symbols.denoise(noisy, phases, tracked is not None, state.log_prior)
        spare = 1 - self.frame.num_users / given.signs.shape[1]
        kappa = torch.full_like(
            state.change, max(_LEAST_KAPPA, _MOST_KAPPA * spare) if damped else 1
        )
        extrinsic = state.extrinsic.towards(decided.extrinsic(noisy), kappa)
        equalized = equalizer.to_samples(extrinsic)
        now, then = (self.symbols.capacity(each.seen) for each in (decided, before))
        change = (now - then).detach().abs().sum(1)
        return replace(
            state, extrinsic=extrinsic, decided=decided, equalized=equalized, change=change
        )

    def response(self, given: Given, tracked: Tracked | None) -> Response:
        """The estimated one without the users' phases, or else the known one."""
        if tracked is not None:
            return self.tracker.response(tracked)
        assert given.channel is not None
        if given.channel.shape[2] > 1:
            return Table(given.channel)
        return Expansion(given.channel.transpose(2, 3), self.tracker.basis[:, :1])

    def _from_pilots(
        self,
        given: Given,
        cavity: Message,
        sampled: Sampled,
        whitener: Whitener,
        variance: Tensor,
        log_prior: Tensor | None,
    ) -> RoundState:
        received, tracked, phases = sampled.received, None, self.carriers.none(variance)
        evidence = None
        if given.channel is None:
            tracked, phases, evidence = self.tracker.from_pilots(received, whitener, variance)
        response, received = whitener.white(self.response(given, tracked), received)
        equalizer = Equalizer(response, received)
        if evidence is not None:
            phases = self._acquired(equalizer, phases, evidence, jitter=False)
        noisy = equalizer.to_unknowns(self.symbols.unknown(phases))
        decided = self.symbols.denoise(noisy, phases, tracked is not None, log_prior)
        first = Iterate.first(cavity, extrinsic := decided.extrinsic(noisy))
        return RoundState(
            **first | {"iterations": first["iterations"] + 1},
            sampled=sampled,
            whitener=whitener,
            tracked=tracked,
            evidence=evidence,
            leakage=None if tracked is None else torch.zeros_like(extrinsic.mean),
            decided=decided,
            equalized=equalizer.to_samples(extrinsic),
            log_prior=log_prior,
        )

    def _acquired(
        self, equalizer: Equalizer, phases: Tensor, evidence: Tensor, jitter: bool
    ) -> Tensor:
        """The phases with the offsets, and any `jitter`, under which the data are likeliest."""
        symbols, phases, before = self.symbols, self.carriers.straight(phases), phases
        with untracked():
            seen = symbols.with_unit_power(equalizer.to_unknowns(symbols.unknown(before)))
            evidence = evidence + self.carriers.data_evidence(
                phases, lambda other: symbols.log_likelihood(symbols.without_phases(seen, other))
            )
        phases = self.carriers.best(evidence, phases)
        return phases + symbols.jitter(seen, phases) if jitter else phases

    def _tracked(self, state: RoundState, **flags: bool) -> RoundState:
        """With the response that the soft symbols show, unless it is known."""
        if state.tracked is None:
            return state
        (symbols, covariance, _), decided = state.equalized, state.decided
        leakage = self.carriers.leakage(decided.phases, symbols)
        # Near the noise, only the equaliser's mean matches its covariance. Far above it, that mean
        # follows the response's error, and only the decisions can correct it.
        soft = symbols + decided.certainty**2 * (decided.mean - symbols) + leakage
        received = state.sampled.received
        tracked = self.tracker.from_symbols(
            state.tracked, received, state.whitener, soft, covariance, **flags
        )
        return replace(state, tracked=tracked, leakage=leakage)

    def _cavity(self, given: Given, state: RoundState) -> Message:
        (symbols, _, unknowns), tracked = state.equalized, state.tracked
        return self.sampler.cavity(
            state.sampled,
            state.whitener,
            self.response(given, tracked),
            symbols if state.leakage is None else symbols + state.leakage,
            unknowns,
            None if tracked is None else tracked.scatterers.error,
        )
