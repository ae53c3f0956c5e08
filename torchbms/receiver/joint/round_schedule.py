"""The runs of a slot's rounds: the first, one beside interference, and those with a decoder."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchbms._batching import choose, run_steps, update
from torchbms.diagnostics.acceptance import is_earned
from torchbms.ep.messages import Message
from torchbms.priors.interference import SATURATED
from torchbms.receiver.joint.deciding import PerGroup
from torchbms.receiver.joint.rounds import FIRST_LEARNED, LEARNED_EVERY, Rounds, RoundState
from torchbms.receiver.joint.sampling import Given
from torchbms.receiver.joint.whitening import Interferers

#: Takes LLRs `[B, U, n]`, and returns what they become under the code.
Decoder = Callable[[Tensor], Tensor]

#: An LLR of this size stands for a bit that is known.
CERTAIN = 1000.0
_MOST_LLR = 100.0
# Messages that are Gaussian lock on to one of several good decisions, and then claim to be sure.
# So LLRs allow for this chance that only a linear equaliser is right, in up to so much more noise.
_DOUBT, _DOUBTED_NOISE = 0.02, 4.0
_SLACK = 0.03  # of its whole gain, by which the log-likelihood wavers from round to round
_DECODER_LLR = 20.0  # decoders clip about here, and what they add is found by subtraction
# Over the noise. The response's error leaves about half as much in a clean slot.
_LEAST_STREAM, _LARGE_ARRAY = 1.0, 128
_SHOWN = 0.75  # of a stream before it is rejected; the fitted noise and the users take the rest


class Bits(NamedTuple):
    """A `RoundState`, the caller's prior LLRs, and what a decoder has added, each `[B, U, n]`."""

    state: RoundState
    prior: Tensor
    added: Tensor


class Run(NamedTuple):
    """A round is judged by the next one, whose cavity predicts the samples from its decisions.

    Attributes:
        latest: The state that has not been judged yet.
        best: The last one that was as good as any.
        blank: The log-likelihood of the cavity that the run started from, `[B]`.
        score: The highest since, `[B]`.
        declined: Whether the state before `latest` fell clearly short of it, `[B]`.
        saturated: Whether a slot has left, because it needs the ADC's step in a subspace: `[B]`.
    """

    latest: RoundState
    best: RoundState
    blank: Tensor
    score: Tensor
    declined: Tensor
    saturated: Tensor


class RoundSchedule(NamedTuple):
    """The runs of one call. Saturated slots stop early where `may_leave` is set.

    A slot that `is_alone` on a CPU need not be padded to the shape of others.
    """

    rounds: Rounds
    reject: bool
    may_sync: bool
    may_leave: bool = False
    is_alone: bool = False

    def detect(self, given: Given, prior: Tensor | None) -> tuple[Bits, Tensor]:
        """Run until each slot converges, and say which are saturated. `prior` are prior LLRs."""
        log_prior = None if prior is None else self._log_prior(prior)
        state, saturated = self._settled(given, self.rounds.init(given, log_prior))
        frame = self.rounds.frame
        nothing = state.change.new_zeros(len(state.change), frame.num_users, frame.num_bits)
        return Bits(state, nothing if prior is None else prior, nothing), saturated

    def without_interference(self, given: Given, bits: Bits) -> Bits:
        """All rounds once more, where the users leave streams unexplained."""
        if not self.reject or FIRST_LEARNED not in self.rounds.numbers:  # much else is left then
            return bits
        least = _SHOWN * _least_stream(self.rounds.sampler.num_chains)
        found = self.rounds.leftover(given, bits.state, least)
        clean = (found.ratios[:, 0] <= least) | (bits.state.sampled.hidden() > SATURATED)
        if clean.all():
            return bits
        rejected = self._replace(may_leave=False)._rejected
        state = replace(bits.state, interferers=found.idle())
        state = update(rejected, (given, found), state, skip=clean, may_sync=True)
        return bits._replace(state=state)

    def decode(self, given: Given, bits: Bits, decoder: Decoder, times: int) -> Bits:
        """Let the decoder improve the soft symbols, until it is certain of all of a slot's bits."""

        def step(given: Given, bits: Bits) -> tuple[Bits, Tensor]:
            llrs = self.llrs(given, bits)
            llrs = torch.where(llrs.abs() < CERTAIN, llrs.clamp(-_DECODER_LLR, _DECODER_LLR), llrs)
            decoded = decoder(llrs).clamp(-CERTAIN, CERTAIN)
            certain = decoded.abs() >= CERTAIN
            bits = bits._replace(added=torch.where(certain, decoded, decoded - llrs))
            done = (certain | ~self.rounds.frame.bit_mask()).all(2).all(1)
            return update(self._with_decoded, given, bits, skip=done, may_sync=self.may_sync), done

        bits = bits._replace(state=replace(bits.state, log_prior=self._log_prior(bits.prior)))
        return run_steps([step] * times, given, bits, lambda bits: bits, may_sync=self.may_sync)

    def llrs(self, given: Given, bits: Bits) -> Tensor:
        """With the caller's prior. Of what the decoder added, only certain bits stay."""
        state, prior, added = bits
        own = self.rounds.symbols.llrs([each.seen for each in state.decided], state.log_prior)
        if self.rounds.cavities.rank or self.rounds.lanes.count > 1:
            doubted = self.rounds.symbols.llrs(self._doubted(given, state), state.log_prior)
            own = _hedged(own, doubted)
        if state.log_prior is not None:
            own = own - _limited(prior + added)
        llrs = (own.clamp(-_MOST_LLR, _MOST_LLR) + prior).clamp(-CERTAIN, CERTAIN)
        known = torch.where(added.abs() >= CERTAIN, added, prior)
        llrs, frame = torch.where(known.abs() >= CERTAIN, known, llrs), self.rounds.frame
        return llrs if frame.is_uniform else llrs * frame.bit_mask()

    def _doubted(self, given: Given, state: RoundState) -> list[Message]:
        """What a linear equaliser sees, in the more noise, the more the rounds claim to gain."""
        found, is_saturated = [], self.rounds.cavities.rank > 0
        for (mean, variance), own in zip(
            self.rounds.uncancelled(given, state), state.decided, strict=True
        ):
            gain = (variance / own.seen.variance).clamp(1, _DOUBTED_NOISE)
            found.append(Message(mean, variance * (_DOUBTED_NOISE if is_saturated else gain)))
        return found

    def _settled(self, given: Given, state: RoundState) -> tuple[RoundState, Tensor]:
        """The last round of each slot or its best one, and which slots are saturated."""
        rounds, no = self.rounds, torch.zeros_like(state.converged)
        most_hidden = rounds.most_hidden(given, state) if self.may_leave else None
        # Behind a filter most of the gain comes from neighbouring samples, and not from decisions.
        wavering = _SLACK / (band.share**2 if (band := rounds.sampler.passband) else 1)

        def step(number: int, fixed: tuple[Given, Tensor | None], run: Run) -> tuple[Run, Tensor]:
            state, done = rounds.stop(number, run.latest, rounds.step(number, fixed[0], run.latest))
            score = state.sampled.likelihood.detach().nan_to_num(-torch.inf)
            slack = wavering * (run.score - run.blank).clamp(min=0)
            declined = is_earned((run.score - score - slack)[:, None])
            best = choose(~declined, self._result(run.latest), run.best)
            saturated = _exceeds(state, fixed[1])
            run = Run(state, best, run.blank, score.maximum(run.score), declined, saturated)
            return run, done | saturated

        def result(run: Run) -> tuple[RoundState, Tensor]:
            lost = run.declined | ~run.latest.change.isfinite()
            judged = run.best.sampled._replace(likelihood=run.score.maximum(run.blank))
            best = replace(run.best, iterations=run.latest.iterations, sampled=judged)
            return choose(~lost, self._result(run.latest), best), run.saturated

        saturated, blank = _exceeds(state, most_hidden), state.sampled.likelihood.detach()
        run = Run(state, self._result(state), blank, torch.full_like(blank, -1e30), no, saturated)
        steps, fixed = (partial(step, number) for number in rounds.numbers), (given, most_hidden)
        return run_steps(steps, fixed, run, result, may_sync=self.may_sync, done=saturated)

    def _rejected(self, fixed: tuple[Given, Interferers], plain: RoundState) -> RoundState:
        """It stands where the streams remain, and help to predict the samples."""
        given, found = fixed
        if plain.tracked is not None:  # the users may have locked on to a stream, and so hide it
            variance, sampled = self.rounds.tracker.variance(plain.tracked), plain.sampled
            beside = self.rounds.tracker.streams(sampled.band, sampled.whitener, variance)
            found = found.or_stronger(beside)
        state, _ = self._settled(given, self.rounds.again(given, replace(plain, interferers=found)))
        now, then = (s.sampled.likelihood for s in (state, plain))
        remains = state.interferers.ratios[:, 0] > _least_stream(self.rounds.sampler.num_chains)
        return choose(remains & is_earned((now - then)[:, None]), state, plain)

    def _with_decoded(self, given: Given, bits: Bits) -> Bits:
        state = replace(bits.state, log_prior=self._log_prior(bits.prior + bits.added))
        state = self.rounds.detected(given, state, damped=False)
        for number in (FIRST_LEARNED + LEARNED_EVERY - 1, FIRST_LEARNED + LEARNED_EVERY):
            state = self.rounds.step(number, given, state)
        return bits._replace(state=self._result(state))

    def _result(self, state: RoundState) -> RoundState:
        return state if self.is_alone else self.rounds.result(state)

    def _log_prior(self, llrs: Tensor) -> PerGroup:
        return self.rounds.symbols.log_prior(_limited(llrs))


def _hedged(llrs: Tensor, others: Tensor) -> Tensor:
    """Of the mixture of two posteriors, in which the second has the weight `_DOUBT`."""

    def log_probability(sign: int) -> Tensor:
        return torch.logaddexp(
            logsigmoid(sign * llrs), logsigmoid(sign * others) + math.log(_DOUBT)
        )

    return log_probability(1) - log_probability(-1)


def _limited(llrs: Tensor) -> Tensor:
    return llrs.clamp(-_MOST_LLR, _MOST_LLR)


def _exceeds(state: RoundState, most_hidden: Tensor | None) -> Tensor:
    if most_hidden is None:
        return torch.zeros_like(state.converged)
    return state.sampled.hidden() > most_hidden


def _least_stream(num_chains: int) -> float:
    """The ratio from which one stands well above the noise."""
    return _LEAST_STREAM * max(1, num_chains / _LARGE_ARRAY)
