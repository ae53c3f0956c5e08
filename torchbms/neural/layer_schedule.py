"""Which layers a sample runs: drafts while those do as well, then full ones while they gain.

A draft layer has a small network on one copy of the map, and takes under half the time.
See "Layers" in docs/method.md.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._batching import iterate
from torchbms._tensors import energy, untracked
from torchbms.ep.amplitude import signal_power
from torchbms.neural.features import MOST_LOG_SNR
from torchbms.neural.layers import Layers, LayerState
from torchbms.neural.progress import LARGE, Outlook, Progress, progress_inputs
from torchbms.solvers.posterior import Posterior

#: On smaller channels the calls take the time, and not the network.
LEAST_DRAFTED_ENTRIES = 1024
_NEVER = 0.85  # the saturation from which no forecast stops a sample
# A draft has the last word only below this NMSE and this saturation. Above, it takes a weak cluster
# for noise, and may misjudge the amplitude.
_CLEAR, _SATURATED = 0.04, 0.7
_STEADY = 0.74  # the least ratio of the signal's power to that of the layer before


class Schedule(NamedTuple):
    """For one operator and ADC. `num_layers` limits both kinds together."""

    full: Layers
    draft: Layers | None
    progress: Progress
    num_layers: int

    def __call__(self, posterior: Posterior) -> LayerState:
        """The state in which each sample stops."""
        state, numbers = self.drafted(posterior), itertools.count(self.first_full_layer)

        def step(posterior: Posterior, before: LayerState) -> tuple[LayerState, Tensor]:
            state = self.full.step(next(numbers), posterior, before)
            # The more the ADC saturates, the more layers follow from one small change.
            slight = 2 * (_NEVER - state.saturation) * self.full.tolerance * (state.layers > 1)
            settled = state.settled | (self._outlook(before, state).full < slight)
            # Far above the noise, the first layers overrate the error, and slow gains add up.
            is_still = (state.layers > 2) & (state.change < self.full.tolerance / 2)
            settled = torch.where(_is_far_above_noise(state), is_still, settled)
            return state._replace(settled=settled), settled | (state.layers >= self.num_layers)

        count, may_sync = self.num_layers - self.first_full_layer, posterior.sensing.may_sync
        done = None if self.draft is None else state.settled
        return iterate(step, posterior, state, count, may_sync=may_sync, done=done)

    @property
    def first_full_layer(self) -> int:
        """Its number. Layer 0 is the one that starts without a cavity."""
        return int(self.draft is not None)

    def drafted(self, posterior: Posterior) -> LayerState:
        """The state from which the full layers go on, unless it has settled."""
        draft, start, numbers = self.draft, self.full.start(posterior), itertools.count()
        if draft is None:
            return start

        def step(posterior: Posterior, before: LayerState) -> tuple[LayerState, Tensor]:
            state = draft.step(next(numbers), posterior, before)
            outlook, tolerance = self._outlook(before, state), draft.tolerance
            is_clear = state.error < _CLEAR * energy(state.channel)
            is_clear &= state.saturation < _SATURATED
            settled = is_clear & (outlook.full < tolerance)
            would_finish = is_clear & (outlook.beyond_draft < tolerance)
            # The first draft's change is the whole estimate; a later one's is progress. A very
            # large channel has more paths than one round finds, so it always gets a second.
            is_progress = (state.layers > 1) | (state.channel[0].numel() > LARGE)
            # Where the ADC hardly saturates, one full layer makes up for a small head start.
            head_start = outlook.head_start / (2 - 2 * state.saturation).clamp(min=1)
            gain = head_start.maximum(state.change * is_progress)
            goes_on = would_finish | (gain > tolerance)
            return state._replace(settled=settled), settled | ~goes_on

        count, may_sync = self.num_layers // 2, posterior.sensing.may_sync
        return iterate(step, posterior, start, count, may_sync=may_sync)

    def _outlook(self, before: LayerState, after: LayerState) -> Outlook:
        with untracked():
            outlook = self.progress(progress_inputs(before, after, self.full.has_orthogonal_pilots))
            # From a wrong SNR the amplitude comes down over many layers, which no forecast sees.
            falls = signal_power(after.cavity) < _STEADY * signal_power(before.cavity)
            is_blind = falls | _is_far_above_noise(after)
            return outlook._replace(full=outlook.full.masked_fill(is_blind, torch.inf))


def _is_far_above_noise(state: LayerState) -> Tensor:
    return signal_power(state.cavity).log() > MOST_LOG_SNR
