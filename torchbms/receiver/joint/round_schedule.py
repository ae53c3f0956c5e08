"""The runs of a slot's rounds: the first, one beside interference, and those with a decoder."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._batching import choose, run_steps, update
from torchbms.diagnostics.acceptance import is_earned
from torchbms.ep.adc_step import cavity_likelihood
from torchbms.priors.interference import SATURATED
from torchbms.receiver.joint.rounds import FIRST_LEARNED, LEARNED_EVERY, Rounds, RoundState
from torchbms.receiver.joint.sampling import Given
from torchbms.receiver.joint.whitening import Whitener

#: Takes LLRs `[B, U, n]`, and returns what they become under the code.
Decoder = Callable[[Tensor], Tensor]

#: An LLR of this size stands for a bit that is known.
CERTAIN = 1000.0
_MOST_LLR = 100.0
_DECODER_LLR = 20.0  # decoders clip about here, and what they add is found by subtraction
# Over the noise. The response's error leaves about half as much in a clean slot.
_LEAST_STREAM, _LARGE_ARRAY = 1.0, 128


class Bits(NamedTuple):
    """A `RoundState`, the caller's prior LLRs, and what a decoder has added, each `[B, U, n]`."""

    state: RoundState
    prior: Tensor
    added: Tensor


class RoundSchedule(NamedTuple):
    """The runs of one call."""

    rounds: Rounds
    reject: bool
    may_sync: bool

    def detect(self, given: Given, prior: Tensor | None) -> Bits:
        """Run until each slot converges; `prior` are prior LLRs."""
        log_prior = None if prior is None else self._log_prior(prior)
        state = self._settled(given, self.rounds.init(given, log_prior))
        if self.reject and FIRST_LEARNED in self.rounds.numbers:  # before that, much else is left
            state = self._without_interference(given, state)
        frame = self.rounds.frame
        nothing = state.change.new_zeros(len(state.change), frame.num_users, frame.num_bits)
        return Bits(state, nothing if prior is None else prior, nothing)

    def decode(self, given: Given, bits: Bits, decoder: Decoder, times: int) -> Bits:
        """Let the decoder improve the soft symbols, until it is certain of all of a slot's bits."""

        def step(given: Given, bits: Bits) -> tuple[Bits, Tensor]:
            llrs = self.llrs(bits)
            llrs = torch.where(llrs.abs() < CERTAIN, llrs.clamp(-_DECODER_LLR, _DECODER_LLR), llrs)
            decoded = decoder(llrs).clamp(-CERTAIN, CERTAIN)
            certain = decoded.abs() >= CERTAIN
            bits = bits._replace(added=torch.where(certain, decoded, decoded - llrs))
            done = certain.all(2).all(1)
            return update(self._with_decoded, given, bits, skip=done, may_sync=self.may_sync), done

        bits = bits._replace(state=replace(bits.state, log_prior=self._log_prior(bits.prior)))
        return run_steps([step] * times, given, bits, lambda bits: bits, may_sync=self.may_sync)

    def llrs(self, bits: Bits) -> Tensor:
        """With the caller's prior. Of what the decoder added, only certain bits stay."""
        state, prior, added = bits
        own = self.rounds.symbols.llrs(state.decided.seen, state.log_prior)
        if state.log_prior is not None:
            own = own - _limited(prior + added)
        llrs = (own.clamp(-_MOST_LLR, _MOST_LLR) + prior).clamp(-CERTAIN, CERTAIN)
        known = torch.where(added.abs() >= CERTAIN, added, prior)
        return torch.where(known.abs() >= CERTAIN, known, llrs)

    def _settled(self, given: Given, state: RoundState) -> RoundState:
        return self.rounds.run(given, self.rounds.numbers, self.may_sync, state)

    def _without_interference(self, given: Given, state: RoundState) -> RoundState:
        """All rounds once more, where the users leave streams unexplained."""
        found = self.rounds.leftover(given, state)
        clean = ~_is_clear(found) | (state.sampled.noise() > SATURATED)
        if clean.all():
            return state
        state = replace(state, whitener=found._replace(ratios=torch.zeros_like(found.ratios)))
        return update(self._rejected, (given, found), state, skip=clean, may_sync=True)

    def _rejected(self, fixed: tuple[Given, Whitener], plain: RoundState) -> RoundState:
        """It stands where the streams remain, and help to predict the samples."""
        given, found = fixed
        if plain.tracked is not None:  # the users may have locked on to a stream, and so hide it
            variance = plain.tracked.scatterers.variance()
            found = found.or_stronger(self.rounds.tracker.streams(plain.sampled.received, variance))
        state = self._settled(given, self.rounds.again(given, replace(plain, whitener=found)))
        now, then = (cavity_likelihood(given.windows, s.cavity).value for s in (state, plain))
        return choose(_is_clear(state.whitener) & is_earned((now - then)[:, None]), state, plain)

    def _with_decoded(self, given: Given, bits: Bits) -> Bits:
        state = replace(bits.state, log_prior=self._log_prior(bits.prior + bits.added))
        state = self.rounds.detected(given, state, damped=False)
        for number in (FIRST_LEARNED + LEARNED_EVERY - 1, FIRST_LEARNED + LEARNED_EVERY):
            state = self.rounds.step(number, given, state)
        return bits._replace(state=self.rounds.result(state))

    def _log_prior(self, llrs: Tensor) -> Tensor:
        return self.rounds.symbols.log_prior(_limited(llrs))


def _limited(llrs: Tensor) -> Tensor:
    return llrs.clamp(-_MOST_LLR, _MOST_LLR)


def _is_clear(found: Whitener) -> Tensor:
    """Whether the strongest stream of each slot stands well above the noise."""
    return found.ratios[:, 0] > _LEAST_STREAM * max(1, found.signatures.shape[1] / _LARGE_ARRAY)
