"""The symbols' side of the joint receiver: each group's constellation, behind its waveform."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchbms._tensors import untracked
from torchbms.ep.messages import Message
from torchbms.physics.allocation import Group
from torchbms.priors.constellation import Constellation, Decided
from torchbms.receiver.joint.equalizer import Equalizer
from torchbms.receiver.joint.lanes import Lanes

#: One tensor for each group.
PerGroup = tuple[Tensor, ...]


class Decider(Constellation):
    """Of one group. Its inherited methods see points, before any rotation or transform."""

    def __init__(self, group: Group) -> None:
        super().__init__(group.frame)
        self.group = group

    def as_sent(self, points: Tensor) -> Tensor:
        """`[B, K, S, U]`, on the subcarriers."""
        return self.group.to_subcarriers(points.transpose(1, 3)).transpose(1, 3)

    def as_points(self, noisy: Message, prior: Message) -> Message:
        """What the subcarriers say about the points, beyond the `prior` that they were given.

        A DFT mixes good subcarriers with faded ones, by LMMSE weights that keep the mean unbiased.
        """
        mean, variance = noisy
        if self.group.is_spread:
            weights = 1 / (prior.variance + variance)
            usual = weights.mean(1, keepdim=True)
            mean = torch.where(self.data, prior.mean + (mean - prior.mean) * weights / usual, mean)
            variance = torch.where(self.data, (variance * weights).mean(1, True) / usual, variance)
        return Message(self.group.to_symbols(mean.transpose(1, 3)).transpose(1, 3), variance)

    def decided(
        self, noisy: Message, phases: Tensor, follow: bool, log_prior: Tensor | None
    ) -> tuple[Decided, Message]:
        """The soft points, and what they add to the subcarriers."""
        decided = self.denoise(noisy, phases, follow, log_prior)
        if self.group.is_spread:  # every subcarrier gets a share of each point's error
            decided = replace(decided, share=decided.share.mean(1, True).expand_as(decided.share))
        mean, variance = decided.extrinsic(noisy)
        if self.group.is_spread:
            variance = variance.mean(1, keepdim=True).expand_as(variance)
        return decided, Message(self.as_sent(mean), variance)

    def acquired(
        self, noisy: Message, phases: Tensor, evidence: Tensor, trust: Tensor, jitter: bool
    ) -> Tensor:
        """The phases with the offsets, and any `jitter`, under which the data are likeliest.

        What the data add to the pilots' `evidence` counts by `trust` `[B]`.
        """
        phases = self.carriers.straight(phases)
        with untracked():
            seen = self.with_unit_power(noisy)
            evidence = evidence + trust[:, None, None] * self.carriers.data_evidence(
                phases, lambda other: self.log_likelihood(self.without_phases(seen, other))
            )
        phases = self.carriers.best(evidence, phases)
        return phases + self.jitter(seen, phases) if jitter else phases


class Deciders:
    """Those of all groups. Messages are in lanes, and all else comes as a tuple over the groups."""

    def __init__(self, lanes: Lanes) -> None:
        self.lanes, self.frame = lanes, lanes.frame
        self.parts = [Decider(group) for group in lanes.groups]
        #: The power of each user in each symbol, per sample: `[S, U]`.
        self.load = lanes.by_user([part.load for part in self.parts])

    def no_phases(self, like: Tensor) -> PerGroup:
        """For the slots and users of `[B, U]`."""
        pairs = zip(self.parts, self.lanes.by_group(like), strict=True)
        return tuple(part.carriers.none(own) for part, own in pairs)

    def unknown(self, phases: PerGroup) -> Message:
        """The pilots, and data of which nothing is known yet."""
        return self.lanes.joined([p.unknown(x) for p, x in zip(self.parts, phases, strict=True)])

    def acquired(
        self,
        equalizer: Equalizer,
        phases: PerGroup,
        evidence: PerGroup,
        trust: Tensor,
        jitter: bool,
    ) -> PerGroup:
        """As for a `Decider`, from what a linear equaliser sees."""
        with untracked():
            seen = self._seen(equalizer, self.unknown(phases))
        groups = zip(self.parts, seen, phases, evidence, strict=True)
        return tuple(part.acquired(x, own, nats, trust, jitter) for part, x, own, nats in groups)

    def decided(
        self,
        equalizer: Equalizer,
        prior: Message,
        phases: PerGroup,
        follow: bool,
        log_prior: PerGroup | None,
    ) -> tuple[tuple[Decided, ...], Message]:
        """As for a `Decider`, once the equaliser has cancelled what the `prior` knows."""
        groups = zip(
            self.parts, self._seen(equalizer, prior), phases, self._or_none(log_prior), strict=True
        )
        found = [part.decided(seen, own, follow, known) for part, seen, own, known in groups]
        return tuple(each[0] for each in found), self.lanes.joined([each[1] for each in found])

    def soft(self, decided: Sequence[Decided], equalized: Tensor) -> tuple[Tensor, Tensor]:
        """The symbols from which to fit the response, and the leakage among them."""
        found = []
        for part, own, mean in zip(self.parts, decided, self.lanes.split(equalized), strict=True):
            leakage = part.carriers.leakage(own.phases, mean)
            # Near the noise, only the equaliser's mean matches its covariance. Far above it, that
            # mean follows the response's error, and only the decisions can correct it.
            soft = mean + own.certainty**2 * (part.as_sent(own.mean) - mean) + leakage
            found.append((soft, leakage))
        return self.lanes.joined(found)

    def uncancelled(self, equalizer: Equalizer, phases: PerGroup) -> tuple[Message, ...]:
        """The points as a linear equaliser sees them, which relies on no other user's decision."""
        groups = zip(self.parts, self._seen(equalizer, self.unknown(phases)), phases, strict=True)
        return tuple(part.without_phases(seen, own) for part, seen, own in groups)

    def log_prior(self, llrs: Tensor) -> PerGroup:
        """Of each level, from LLRs `[B, U, num_bits]`."""
        pairs = zip(self.parts, self.lanes.by_group(llrs), strict=True)
        return tuple(part.log_prior(own[..., : part.frame.num_bits]) for part, own in pairs)

    def llrs(self, seen: Sequence[Message], log_prior: PerGroup | None) -> Tensor:
        """The posterior LLRs, `[B, U, num_bits]`."""
        groups = zip(self.parts, seen, self._or_none(log_prior), strict=True)
        return self.lanes.by_user([part.llrs(own, known) for part, own, known in groups])

    def capacity(self, decided: Sequence[Decided]) -> Tensor:
        """The mean of `log(1 + SINR)` over each user's data, `[B, U]`."""
        pairs = zip(self.parts, decided, strict=True)
        return self.lanes.by_user([part.capacity(own.seen) for part, own in pairs])

    def _seen(self, equalizer: Equalizer, prior: Message) -> list[Message]:
        split = self.lanes.split
        groups = zip(self.parts, split(equalizer.to_unknowns(prior)), split(prior), strict=True)
        return [part.as_points(noisy, own) for part, noisy, own in groups]

    def _or_none(self, values: PerGroup | None) -> Sequence[Tensor | None]:
        return values or [None] * len(self.parts)
