"""The responses of all groups. Each is fitted on its own band, to what the others leave there."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbms.receiver.joint.deciding import Deciders, PerGroup
from torchbms.receiver.joint.response import Expansion
from torchbms.receiver.joint.tracking import Tracked, Tracker
from torchbms.receiver.joint.whitening import Interferers, Whitener

AllTracked = tuple[Tracked, ...]


class Trackers:
    """As a `Tracker`, with samples on the subcarriers in use and symbols in lanes."""

    def __init__(self, symbols: Deciders, parts: Sequence[Tracker]) -> None:
        self.symbols, self.lanes, self.parts = symbols, symbols.lanes, parts
        self.basis, used = parts[0].basis, [part.used.mT[None, :, :, None] for part in parts]
        #: The elements on which anything is sent, `[S, K]`.
        self.used = self.lanes.joined(used)[0].any(-1).mT

    def response(self, tracked: AllTracked) -> Expansion:
        """The estimate itself."""
        terms = [part.response(own).terms for part, own in zip(self.parts, tracked, strict=True)]
        most = max(each.shape[3] for each in terms)
        terms = [x if x.shape[3] == most else pad(x, (0, 0, 0, most - x.shape[3])) for x in terms]
        return Expansion(self.lanes.joined(terms), self.basis[:, :most])

    def error(self, tracked: AllTracked) -> Tensor:
        """The posterior variance of an entry of each user's response, `[B, U]`."""
        return self.lanes.by_user([own.scatterers.error for own in tracked])

    def variance(self, tracked: AllTracked) -> Tensor:
        """That of the entry itself, `[B, U]`."""
        return self.lanes.by_user([own.scatterers.variance() for own in tracked])

    def feedback(self, tracked: AllTracked) -> Tensor:
        """That of `Tracked`, to multiply symbols by."""
        return self.lanes.joined([own.feedback[:, None, None] for own in tracked])

    def resized(self, tracked: AllTracked) -> AllTracked:
        """With room for all terms in time."""
        return tuple(own.resized(self.basis.shape[1]) for own in tracked)

    def from_pilots(
        self, samples: Tensor, whitener: Whitener, variance: Tensor
    ) -> tuple[AllTracked, PerGroup, PerGroup]:
        """The first estimates, the phases, and the pilots' evidence for each carrier offset."""
        variances = self.lanes.by_group(variance)

        def fitted(k: int, own: Tensor) -> tuple[Any, Callable[[], Tensor]]:
            part = self.parts[k]
            tracked, phases, _ = found = part.from_pilots(own, whitener, variances[k])
            return found, lambda: part.response(tracked).apply(part.symbols.unknown(phases).mean)

        found = self._in_turn(samples, self._pilots(samples, whitener, variances), fitted)
        tracked, phases, evidence = zip(*found, strict=True)
        return tracked, phases, evidence

    def pilot_misfit(self, samples: Tensor, whitener: Whitener, variance: Tensor) -> Tensor:
        """The least of any group, as another group's data may lie on its pilots."""
        variances = self.lanes.by_group(variance)
        signals = self._pilots(samples, whitener, variances)
        misfits = [
            part.pilot_misfit(self._left_for(k, samples, signals), whitener, variances[k])
            for k, part in enumerate(self.parts)
        ]
        return torch.stack(misfits).amin(0)

    def streams(self, samples: Tensor, whitener: Whitener, variance: Tensor) -> Interferers:
        """Those beside the pilots of the widest group."""
        variances, widths = (
            self.lanes.by_group(variance),
            [p.frame.num_subcarriers for p in self.parts],
        )
        k = widths.index(max(widths))
        own = self._left_for(k, samples, self._pilots(samples, whitener, variances))
        return self.parts[k].streams(own, whitener, variances[k])

    def from_symbols(
        self,
        tracked: AllTracked,
        samples: Tensor,
        whitener: Whitener,
        symbols: Tensor,
        covariance: Tensor,
        **flags: bool,
    ) -> AllTracked:
        """Better estimates. The errors of different groups' symbols count as independent."""
        sent = self.lanes.split(symbols)

        def signal(k: int, own: Tracked) -> Tensor:
            return self.parts[k].response(own).apply(sent[k])

        def fitted(k: int, own: Tensor) -> tuple[Tracked, Callable[[], Tensor]]:
            band, lanes = self.lanes.places[k]
            errors = covariance[:, band, :, lanes, lanes]
            found = self.parts[k].from_symbols(tracked[k], own, whitener, sent[k], errors, **flags)
            return found, lambda: signal(k, found)

        signals = {k: signal(k, own) for k, own in enumerate(tracked) if self.lanes.rivals[k]}
        return self._in_turn(samples, signals, fitted)

    def _pilots(
        self, samples: Tensor, whitener: Whitener, variances: PerGroup
    ) -> dict[int, Tensor]:
        """Those of groups that overlap, as they arrive by a fit that learns no other's paths."""
        signals: dict[int, Tensor] = {}
        for k, part in enumerate(self.parts):
            if self.lanes.rivals[k]:
                response = part.plain(self._left_for(k, samples, signals), whitener, variances[k])
                signals[k] = response.apply(part.symbols.pilots[None])
        return signals

    def _in_turn(
        self,
        samples: Tensor,
        signals: dict[int, Tensor],
        fitted: Callable[[int, Tensor], tuple[Any, Callable[[], Tensor]]],
    ) -> tuple[Any, ...]:
        """Each group's fit gives its result, and its new signal for those that come after it."""
        results = []
        for k, rivals in enumerate(self.lanes.rivals):
            result, signal = fitted(k, self._left_for(k, samples, signals))
            results.append(result)
            if rivals and max(rivals) > k:
                signals[k] = signal()
        return tuple(results)

    def _left_for(self, k: int, samples: Tensor, signals: dict[int, Tensor]) -> Tensor:
        band = self.lanes.places[k].band
        left = samples[..., band]
        for rival in (each for each in self.lanes.rivals[k] if each in signals):
            theirs = self.lanes.places[rival].band
            left = left - pad(signals[rival], (theirs.start - band.start, band.stop - theirs.stop))
        return left
