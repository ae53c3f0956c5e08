"""Which layers a sample runs: drafts while those do as well, then full ones while they gain.

A draft layer has a small network on one copy of the map, and takes under half the time.
See "Layers" in docs/method.md.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import energy, untracked
from torchbms.ep.amplitude import HIDING_SNR, signal_power
from torchbms.neural.features import MOST_LOG_SNR
from torchbms.neural.layers import Layers, LayerState
from torchbms.neural.paths_and_rest import LayerOptions
from torchbms.neural.progress import LARGE, Outlook, Progress, progress_inputs
from torchbms.neural.weights import Weights
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing
from torchbms.solvers.start import Start

#: On smaller channels the calls take the time, and not the network.
LEAST_DRAFTED_ENTRIES = 1024
_NEVER = 0.85  # the saturation from which no forecast stops a sample
# A draft may give the final estimate only below this NMSE and this saturation. Above, it takes a
# weak cluster for noise, and may misjudge the amplitude.
_CLEAR, _SATURATED = 0.04, 0.7
_CREEP = 30.0  # an amplitude whose last step adds this many times less than the error has settled
_STEADY = 0.74  # the least ratio of the signal's power to that of the layer before


class FullLayers(Layers):
    """They stop once the next is forecast to change too little."""

    def __init__(
        self, weights: Weights, sensing: Sensing, options: LayerOptions, progress: Progress
    ) -> None:
        super().__init__(weights, sensing, options)
        self.progress = progress

    def stop(self, number: int, before: LayerState, state: LayerState) -> tuple[LayerState, Tensor]:
        # The more the ADC saturates, the more layers follow from one small change.
        slight = 2 * (_NEVER - state.saturation) * self.tolerance * (state.iterations > 1)
        converged = state.converged | (self._outlook(before, state).full < slight)
        # Far above the noise, the first layers overrate the error, and slow gains add up.
        is_still = (state.iterations > 2) & (state.change < self.tolerance / 2)
        converged = torch.where(_is_far_above_noise(state), is_still, converged)
        converged &= _has_steady_amplitude(before, state)
        is_last = state.iterations >= self.options.num_layers
        return replace(state, converged=converged), converged | is_last

    @untracked()
    def _outlook(self, before: LayerState, after: LayerState) -> Outlook:
        outlook = self.progress(progress_inputs(before, after, self.has_orthogonal_pilots))
        # From a wrong SNR the amplitude comes down over many layers, which no forecast sees.
        falls = signal_power(after.cavity) < _STEADY * signal_power(before.cavity)
        is_blind = falls | _is_far_above_noise(after)
        return outlook._replace(full=outlook.full.masked_fill(is_blind, torch.inf))


class DraftLayers(FullLayers):
    """A sample leaves them when it has converged, or else when full layers would do better."""

    def stop(self, number: int, before: LayerState, state: LayerState) -> tuple[LayerState, Tensor]:
        outlook, tolerance = self._outlook(before, state), self.tolerance
        is_clear = (state.error < _CLEAR * energy(state.channel)) & (state.saturation < _SATURATED)
        converged = is_clear & (outlook.full < tolerance)
        would_finish = is_clear & (outlook.beyond_draft < tolerance)
        # The first draft's change is the whole estimate; a later one's is progress. A very
        # large channel has more paths than one round finds, so it always gets a second.
        is_progress = (state.iterations > 1) | (state.channel[0].numel() > LARGE)
        # Where the ADC hardly saturates, one full layer makes up for a small head start.
        head_start = outlook.head_start / (2 - 2 * state.saturation).clamp(min=1)
        goes_on = would_finish | (head_start.maximum(state.change * is_progress) > tolerance)
        return replace(state, converged=converged), converged | ~goes_on


class LayerSchedule(NamedTuple):
    """For one operator and ADC. The limit on the layers holds for both kinds together."""

    full: FullLayers
    draft: DraftLayers | None

    def __call__(self, posterior: Posterior, start: Start | None = None) -> LayerState:
        """The state in which each sample stops."""
        state = self.drafted(posterior, start)
        return self.full.run(posterior, self.numbers, posterior.sensing.may_sync, state)

    @property
    def numbers(self) -> range:
        """Those of the full layers. Layer 0 is the one that starts without a cavity."""
        return range(int(self.draft is not None), self.full.options.num_layers)

    def drafted(self, posterior: Posterior, start: Start | None = None) -> LayerState | None:
        """The state from which the full layers go on, if there are drafts or a start."""
        state = start and self.full.begun_at(posterior, start)
        numbers, may_sync = range(self.full.options.num_layers // 2), posterior.sensing.may_sync
        return state if self.draft is None else self.draft.run(posterior, numbers, may_sync, state)


def _has_steady_amplitude(before: LayerState, state: LayerState) -> Tensor:
    """On a rich, clipped channel it creeps for several layers, which change little else."""
    snr = signal_power(state.cavity)
    growth = (snr / signal_power(before.cavity)).log() / 2
    return (_CREEP * growth.square() * energy(state.channel) <= state.error) | (snr < HIDING_SNR)


def _is_far_above_noise(state: LayerState) -> Tensor:
    return signal_power(state.cavity).log() > MOST_LOG_SNR
