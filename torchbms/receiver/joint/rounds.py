"""The rounds of the joint receiver: response, ADC, symbols, and again."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchbms._tensors import untracked
from torchbms.ep.amplitude import Gain
from torchbms.ep.driver import Iterate, Propagation, Proposal
from torchbms.ep.messages import Message
from torchbms.priors.constellation import Decided
from torchbms.receiver.joint.cavity import MOST_RANK, Cavities, Fit
from torchbms.receiver.joint.deciding import PerGroup
from torchbms.receiver.joint.equalizer import Equalized, Equalizer
from torchbms.receiver.joint.group_tracking import AllTracked, Trackers
from torchbms.receiver.joint.response import Expansion, Response, Table, num_directions
from torchbms.receiver.joint.sampling import Given, Sampled, Sampler
from torchbms.receiver.joint.whitening import Interferers, Whitener

_MOST_KAPPA, _LEAST_KAPPA = 0.85, 0.4  # the fewer antennas per user, the more damping
# Counted from 0. The network is most of a round's cost, and gains little before the symbols do.
_FIRST_MOTION, FIRST_LEARNED, LEARNED_EVERY = 2, 3, 3
# Signs hide the size of the signal, which is one of its directions. That matters once the ADC
# raises the noise by this factor per direction.
_HIDDEN_PER_DIRECTION = 2.0
# A round with the network gains about so many times more than the next. With more users, more of
# their summed change is chance, by up to this factor.
_OWED_TO_NETWORK, _MOST_CHANCE = 2.5, 2.0
_USUAL_MISFIT = 2.0
_MOST_TRUSTED = 12.0  # a factor by which the ADC raises the noise
_SATURATED_TOLERANCE = 0.25  # of the usual one; the SINR then settles before the response does


@dataclass(frozen=True, kw_only=True)
class RoundState(Iterate):
    """What a round hands on.

    `extrinsic` is about the symbols, and `change` is that of the users' `capacity` in all.
    Symbols are in lanes, and a tuple has an entry for each group of users.

    Attributes:
        sampled: The latest pseudo-samples.
        interferers: The unknown streams in them.
        tracked: The response, unless it is known.
        evidence: That of the pilots for each carrier offset.
        leakage: Between the subcarriers of each user, by its carrier offset.
        decided: The soft symbols.
        equalized: Their posterior in the equaliser.
        log_prior: Of the levels, from prior LLRs or a decoder.
    """

    sampled: Sampled
    interferers: Interferers
    tracked: AllTracked | None
    evidence: PerGroup | None
    leakage: Tensor | None
    decided: tuple[Decided, ...]
    equalized: Equalized
    log_prior: PerGroup | None

    def whitener(self) -> Whitener:
        """Of all that the pseudo-samples hold beside the users."""
        return self.sampled.whitener.plus(self.interferers)

    def phases(self) -> PerGroup:
        """Those of the users' carriers."""
        return tuple(own.phases for own in self.decided)


class Rounds(Propagation[Given, RoundState]):
    """For one frame, array and ADC. Round 0 is `init`, which uses the pilots alone."""

    def __init__(
        self,
        tracker: Trackers,
        sampler: Sampler,
        cavities: Cavities,
        num_rounds: int,
        tolerance: float,
    ) -> None:
        self.symbols, self.tracker, self.sampler = tracker.symbols, tracker, sampler
        self.frame, self.lanes = self.symbols.frame, self.symbols.lanes
        self.cavities, self.numbers = cavities, range(1, num_rounds)
        self.tolerance = tolerance * (_SATURATED_TOLERANCE if cavities.rank else 1)

    def init(self, given: Given, log_prior: PerGroup | None = None) -> RoundState:
        (cavity, sampled), variance = self.sampler.first(given), given.variance
        if given.channel is None and not self.sampler.adc.blind_to_power:
            # From a noise that is far too low, the first decisions would be too sure to mend.
            misfit = self.tracker.pilot_misfit(sampled.band, sampled.whitener, variance)
            pseudo_noise = (1 / sampled.whitener.outside).mean(1)
            added = (misfit - _USUAL_MISFIT).clamp(min=0) * pseudo_noise
            whole, (cavity, sampled) = cavity, self.sampler.first(given, added[:, None])
            variance = variance * cavity.variance.amax(1)[:, :1] / whole.variance.amax(1)[:, :1]
        if self.cavities.rank:  # a first response shows the directions
            tracked, error = None, None
            if given.channel is None:
                tracked, *_ = self.tracker.from_pilots(sampled.band, sampled.whitener, variance)
                variance, error = self.tracker.variance(tracked), self.tracker.error(tracked)
            cavity, subspace = self.cavities.unknown(sampled, self.response(given, tracked), error)
            sampled = self.sampler.sampled(given, cavity, subspace, sampled)
        none = Interferers.none(sampled.whitener)
        return self._from_pilots(given, cavity, sampled, none, variance, log_prior)

    def again(self, given: Given, state: RoundState) -> RoundState:
        """The same from the latest pseudo-samples and their interferers."""
        variance = self.tracker.variance(state.tracked) if state.tracked else given.variance
        fresh = self._from_pilots(
            given, state.cavity, state.sampled, state.interferers, variance, state.log_prior
        )
        return replace(fresh, iterations=state.iterations)

    def propose(self, number: int, given: Given, state: RoundState) -> Proposal:
        """The response that the soft symbols show, and the cavity that both give."""
        if not state.interferers.is_idle:
            found, disturbed = self.leftover(given, state), state.interferers.ratios[:, :1] > 0
            state = replace(state, interferers=found._replace(ratios=found.ratios * disturbed))
        moved = self._tracked(state, motion=number >= _FIRST_MOTION, learned=_is_learned(number))
        now = self._fit(given, moved)
        fits = self._fit(given, state) if self.cavities.rank else now, now
        error = self.tracker.error(moved.tracked) if moved.tracked else None
        cavity, subspace, sampled = self.cavities.extrinsic(
            state.sampled, state.interferers, state.equalized, fits, error
        )
        return Proposal(cavity, None, None, None, (moved, subspace, sampled))

    def finish(
        self, number: int, given: Given, state: RoundState, found: Any, gain: Gain
    ) -> RoundState:
        """New pseudo-samples and soft symbols. Offsets are sought until motion may hide them."""
        moved, subspace, last = found
        sampled = self.sampler.sampled(given, state.cavity, subspace, last)
        state = replace(moved, cavity=state.cavity, iterations=state.iterations, sampled=sampled)
        return self.detected(given, state, acquire=number < _FIRST_MOTION)

    def stop(self, number: int, before: RoundState, state: RoundState) -> tuple[RoundState, Tensor]:
        # Behind a filter, most of a round's gain is the ADC's, and goes on.
        if _is_learned(number) and state.tracked is not None and self.sampler.passband is None:
            # The SINR overshoots and comes back, so one round may change it little by chance.
            change = state.change.maximum(before.change / 2)
            slack = _OWED_TO_NETWORK * min(self.frame.num_users**0.5, _MOST_CHANCE)
            state = replace(state, converged=change < slack * self.tolerance)
        return state, state.converged & (number >= FIRST_LEARNED)

    def result(self, state: RoundState) -> RoundState:
        """Slots that stop in different rounds must have one shape."""
        tracked = state.tracked and self.tracker.resized(state.tracked)
        return replace(state, tracked=tracked)

    @untracked()
    def most_hidden(self, given: Given, state: RoundState) -> Tensor:
        """The `Sampled.hidden` up to which one variance for all directions serves, `[B]`."""
        spread = num_directions(self.response(given, state.tracked))
        return torch.where(spread < MOST_RANK, _HIDDEN_PER_DIRECTION * spread, torch.inf)

    def leftover(self, given: Given, state: RoundState, least: float = 0.0) -> Interferers:
        """The streams that the users leave unexplained."""
        residual = self._fit(given, state).residual(state.sampled)
        return state.sampled.whitener.interferers(residual, self.tracker.used, least)

    def detected(
        self, given: Given, state: RoundState, *, acquire: bool = False, damped: bool = True
    ) -> RoundState:
        """With new soft symbols; `acquire` first searches the carrier offsets again."""
        equalizer, phases = self._equalizer(given, state), state.phases()
        if acquire and state.evidence is not None:
            phases = self.symbols.acquired(
                equalizer, phases, state.evidence, _trust(state.sampled), jitter=True
            )
        follow = state.tracked is not None
        decided, new = self.symbols.decided(
            equalizer, state.extrinsic, phases, follow, state.log_prior
        )
        spare = 1 - self.lanes.count / self.sampler.num_chains
        kappa = torch.full_like(
            state.change, max(_LEAST_KAPPA, _MOST_KAPPA * spare) if damped else 1
        )
        extrinsic = state.extrinsic.towards(new, kappa)
        equalized = equalizer.to_samples(extrinsic)
        now, then = (self.symbols.capacity(each) for each in (decided, state.decided))
        change = (now - then).detach().abs().sum(1)
        return replace(
            state, extrinsic=extrinsic, decided=decided, equalized=equalized, change=change
        )

    def uncancelled(self, given: Given, state: RoundState) -> tuple[Message, ...]:
        """The symbols as a linear equaliser sees them."""
        return self.symbols.uncancelled(self._equalizer(given, state), state.phases())

    def response(self, given: Given, tracked: AllTracked | None) -> Response:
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
        interferers: Interferers,
        variance: Tensor,
        log_prior: PerGroup | None,
    ) -> RoundState:
        received, tracked, phases = sampled.band, None, self.symbols.no_phases(variance)
        evidence, whitener = None, sampled.whitener.plus(interferers)
        if given.channel is None:
            tracked, phases, evidence = self.tracker.from_pilots(received, whitener, variance)
        equalizer = Equalizer(self.response(given, tracked), received, whitener)
        if evidence is not None:
            phases = self.symbols.acquired(
                equalizer, phases, evidence, _trust(sampled), jitter=False
            )
        unknown, follow = self.symbols.unknown(phases), tracked is not None
        decided, extrinsic = self.symbols.decided(equalizer, unknown, phases, follow, log_prior)
        first = Iterate.first(cavity, extrinsic)
        return RoundState(
            **first | {"iterations": first["iterations"] + 1},
            sampled=sampled,
            interferers=interferers,
            tracked=tracked,
            evidence=evidence,
            leakage=None if tracked is None else torch.zeros_like(extrinsic.mean),
            decided=decided,
            equalized=equalizer.to_samples(extrinsic),
            log_prior=log_prior,
        )

    def _tracked(self, state: RoundState, **flags: bool) -> RoundState:
        """With the response that the soft symbols show, unless it is known."""
        if state.tracked is None:
            return state
        soft, leakage = self.symbols.soft(state.decided, state.equalized.mean)
        received, covariance = state.sampled.band, state.equalized.covariance
        tracked = self.tracker.from_symbols(
            state.tracked, received, state.whitener(), soft, covariance, **flags
        )
        return replace(state, tracked=tracked, leakage=leakage)

    def _equalizer(self, given: Given, state: RoundState) -> Equalizer:
        tracked, feedback = state.tracked, None
        if tracked is not None:
            feedback = self.tracker.feedback(tracked) * state.equalized.mean
        response = self.response(given, tracked)
        return Equalizer(response, state.sampled.band, state.whitener(), feedback, state.leakage)

    def _fit(self, given: Given, state: RoundState) -> Fit:
        symbols, leakage = state.equalized.mean, state.leakage
        sent = symbols if leakage is None else symbols + leakage
        return Fit(self.response(given, state.tracked), sent)


def _is_learned(number: int) -> bool:
    return number >= FIRST_LEARNED and (number - FIRST_LEARNED) % LEARNED_EVERY == 0


def _trust(sampled: Sampled) -> Tensor:
    """In the data's evidence for an offset, `[B]`.

    Hard clipping distorts an early response by more than its noise says, and a turn over the slot
    can then fit the distorted symbols better than none.
    """
    return (_MOST_TRUSTED / sampled.hidden().detach()).clamp(max=1)
