"""The estimate of a slot's response: first from the pilots, then from soft symbols too."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._batching import update
from torchbms._tensors import power, untracked
from torchbms.ep.messages import Message
from torchbms.physics.geometry import Array
from torchbms.priors.constellation import Constellation
from torchbms.priors.prior import Prior
from torchbms.receiver.joint.response import Expansion, time_basis
from torchbms.receiver.joint.scattering import Scatterers, Scattering
from torchbms.receiver.joint.soft_pilots import SoftPilots, weighted_residual
from torchbms.receiver.joint.whitening import Interferers, Whitener

_MOST_TERMS = 4
_PILOT_STEPS = 3
_UNFITTED = 0.5  # about this share of a stream lies at delays that no user is expected to have


class Tracked(NamedTuple):
    """The estimate of a response.

    Attributes:
        scatterers: That of the Gaussian prior.
        correction: What the learned prior adds to it, `[B, K, M, U]`.
        feedback: By how much an entry follows a sample, per precision and symbol: `[B, U]`.
        moves: Whether the samples have shown a change over the slot, `[B]`.
    """

    scatterers: Scatterers
    correction: Tensor
    feedback: Tensor
    moves: Tensor

    def resized(self, count: int) -> "Tracked":
        """With room for this many terms in time."""
        return self._replace(scatterers=self.scatterers.resized(count))


class Tracker:
    """For one group of users, and one array."""

    def __init__(self, symbols: Constellation, rx: Array, prior: Prior, may_sync: bool) -> None:
        self.symbols, self.prior, self.may_sync = symbols, prior, may_sync
        self.frame, like = symbols.frame, symbols.pilots.real
        self.scattering = Scattering(rx, self.frame.num_subcarriers, like, may_sync)
        self.most_terms = min(_MOST_TERMS, (self.frame.num_symbols + 1) // 2)
        self.basis = time_basis(self.frame.num_symbols, self.most_terms, like)
        self.pilot_places = self.frame.pilot_places.any(0)
        self.used = self.pilot_places | self.frame.data

    def response(self, tracked: Tracked) -> Expansion:
        """The estimate itself."""
        terms = tracked.scatterers.terms
        first = terms[:, :, :, :1] + tracked.correction[:, :, :, None]
        return self._expansion(
            torch.cat([first, terms[:, :, :, 1:]], 3) if terms.shape[3] > 1 else first
        )

    def from_pilots(
        self, samples: Tensor, whitener: Whitener, variance: Tensor
    ) -> tuple[Tracked, Tensor, Tensor]:
        """The first estimate, the users' phases, and the pilots' evidence for each carrier offset.

        `variance` `[B, U]` is that to expect of an entry of the response.
        """
        carriers, known = self.symbols.carriers, self.scattering.start(variance)
        phases = carriers.none(variance)
        evidence = variance.new_zeros(*variance.shape, len(carriers.candidates))
        # Until the users are apart, each would learn the others' paths as its own.
        known = self._on_pilots(known, samples, whitener, phases, learn=False)
        if len(self.frame.pilot_symbols) > 1:
            with untracked():
                evidence = carriers.pilot_evidence(self._correlations(known, samples, whitener))
            phases = carriers.best(evidence, phases)
            known = self._on_pilots(known, samples, whitener, phases, learn=False)
        for _ in range(_PILOT_STEPS):
            known = self._on_pilots(known, samples, whitener, phases, learn=True)
        nothing = torch.zeros_like(known.terms[:, :, :, 0]), torch.zeros_like(variance)
        tracked = Tracked(known, *nothing, moves=known.order > 1)
        return tracked, phases, evidence

    def pilot_misfit(self, samples: Tensor, whitener: Whitener, variance: Tensor) -> Tensor:
        """The factor `[B]` by which a plain fit of the pilots leaves more than the noise."""
        response = self.plain(samples, whitener, variance)
        pilots = self.symbols.pilots[None]
        return weighted_residual(response, samples, pilots, self.pilot_places, whitener)[1]

    @untracked()
    def streams(self, samples: Tensor, whitener: Whitener, variance: Tensor) -> Interferers:
        """What the pilots' symbols hold beside them, before any spectrum has learned it."""
        residual = samples - self.plain(samples, whitener, variance).apply(
            self.symbols.pilots[None]
        )
        found = whitener.interferers(residual, self.pilot_places)
        return found._replace(ratios=found.ratios / _UNFITTED)

    def from_symbols(
        self,
        tracked: Tracked,
        samples: Tensor,
        whitener: Whitener,
        symbols: Tensor,
        covariance: Tensor,
        *,
        motion: bool,
        learned: bool,
    ) -> Tracked:
        """A better estimate. `motion` allows another term in time; `learned` runs the network."""
        known, correction, _, moves = tracked
        known = known.grown(self.most_terms, moves, self.may_sync) if motion else known
        response = self.response(tracked._replace(scatterers=known))
        data = SoftPilots.of(response, samples, symbols, self.used, whitener, covariance)
        data = data.moved((known.terms - response.terms).flatten(3))
        fitted = self.scattering.fitted(known, data, on_pilots=False)
        if learned:
            data = data.moved((fitted.terms - known.terms).flatten(3))
            correction = self._correction(fitted, data)
        # Uncertain symbols shorten the step, and with it the weight of each sample.
        certainty = (data.energy / data.bound())[:, : correction.shape[3]]
        if self.most_terms > 1 and not learned:  # such a round is often the last
            given = fitted, data, symbols
            moves = update(self._moves, given, moves, skip=moves, may_sync=self.may_sync)
        return Tracked(fitted, correction, 2 * fitted.error * certainty, moves)

    def plain(self, samples: Tensor, whitener: Whitener, variance: Tensor) -> Expansion:
        """From the pilots, with no spectrum learned and no offset."""
        known, phases = self.scattering.start(variance), self.symbols.carriers.none(variance)
        for _ in range(2):
            known = self._on_pilots(known, samples, whitener, phases, learn=False)
        return self._expansion(known.terms)

    def _moves(self, given: tuple[Scatterers, SoftPilots, Tensor], _: Tensor) -> Tensor:
        """A second term in time doubles the cost of a fit, so its gradient must ask for it."""
        known, data, symbols = given
        pull = data.residual.permute(0, 3, 2, 1) @ (symbols.conj() * self.basis[:, 1:2])
        return self.scattering.shows_motion(known, pull, data.energy[:, : pull.shape[3]])

    def _expansion(self, terms: Tensor) -> Expansion:
        return Expansion(terms, self.basis[:, : terms.shape[3]])

    def _on_pilots(
        self, known: Scatterers, samples: Tensor, whitener: Whitener, phases: Tensor, learn: bool
    ) -> Scatterers:
        rows, pilots = self.frame.pilot_rows, self.symbols.unknown(phases).mean
        data = SoftPilots.of(
            Expansion(known.terms, self.basis[rows, :1]),
            samples.movedim(3, 1).index_select(2, rows).movedim(1, 3),  # K stays first in memory
            pilots.index_select(2, rows),
            self.pilot_places[rows],
            whitener.rows(rows),
        )
        return self.scattering.fitted(known, data, learn)

    def _correlations(self, known: Scatterers, samples: Tensor, whitener: Whitener) -> Tensor:
        """Of each user's response between the pilot symbols, in nats: `[B, U, P, P]`."""
        pilots, terms = self.symbols.pilots, known.terms[:, :, :, 0]
        residual, misfit, _ = weighted_residual(
            self._expansion(known.terms), samples, pilots[None], self.pilot_places, whitener
        )
        whitener, rows = whitener.raised(misfit), self.frame.pilot_rows
        sent = pilots.index_select(1, rows).permute(1, 0, 2)[:, None]
        # Each pilot symbol's view of a user, with the other users taken out.
        own = (terms.transpose(1, 2)[:, None] * power(sent)).flatten(3)
        own = whitener.rows(rows).apply(own).unflatten(3, sent.shape[2:])
        views = residual.index_select(1, rows)[..., None] * sent.conj() + own
        views = self.scattering.analyze(views.flatten(0, 1).transpose(1, 2))
        views = views.unflatten(0, (len(terms), -1)).transpose(1, 2)
        # Other users' aliases may be as strong as the signal, so only the start's decay is trusted.
        energy = (whitener.outside @ power(pilots).mean(0))[..., None]
        prior = known.level[:, 0, :, None] * known.delays
        weight = prior / (2 + 2 * energy * prior.amax(2, keepdim=True))
        cells = (views * weight.sqrt()[:, :, None, None]).flatten(3)
        return cells @ cells.mH

    def _correction(self, known: Scatterers, data: SoftPilots) -> Tensor:
        users, estimate = known.level.shape[2], known.terms[:, :, :, 0]
        step = 1 / data.bound()[:, :users]
        noisy = estimate + data.pull[..., :users] * step[:, None, None]
        noise = data.energy[:, :users] * step**2
        maps = [terms.permute(0, 3, 2, 1).flatten(0, 1) for terms in (noisy, estimate)]
        correction = self.prior.correction(
            Message(maps[0], noise.flatten()), Message(maps[1], known.error.flatten())
        )
        return correction.unflatten(0, (-1, users)).permute(0, 3, 2, 1).contiguous()
