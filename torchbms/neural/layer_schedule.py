"""Which layers a sample runs: drafts while those do as well, then full ones while they gain.

A draft layer has a small network on one copy of the map, and takes under half the time.
See "Layers" in docs/method.md.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._batching import choose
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
_CLIPPED = 0.5  # from this saturation, full layers take long to undo the errors of a further draft
_FIRST_AVERAGED = 4  # the number of a layer; the earlier ones still gain too much
_SLOW_START = 8  # layers in which a hard-clipped estimate may seem still, and then move on
_RICH, _RICH_SATURATION = 0.3, 0.65  # the first is the energy of the diffuse part, over the error
_STILL_FALLING = (1.0, 0.05)  # steps of the log of the amplitude: in the first draft, and later
_CREEP = 30.0  # an amplitude whose last step adds this many times less than the error has settled
_LARGE_STEP = 0.15  # of the log of the amplitude, in one layer


class FullLayers(Layers):
    """They stop once the next is forecast to change too little."""

    def __init__(
        self, weights: Weights, sensing: Sensing, options: LayerOptions, progress: Progress
    ) -> None:
        super().__init__(weights, sensing, options)
        self.progress = progress

    def step(self, number: int, posterior: Posterior, state: LayerState) -> LayerState:
        """Saturated estimates swing to and fro, so each later one is averaged with the last."""
        after = super().step(number, posterior, state)
        if number < _FIRST_AVERAGED:
            return after
        growth = (energy(after.channel) / (energy(state.channel) + 1e-30)).sqrt()
        mean = (after.channel + state.channel * growth[:, None, None]) / 2
        return replace(after, channel=choose(after.saturation > _SATURATED, mean, after.channel))

    def stop(self, number: int, before: LayerState, state: LayerState) -> tuple[LayerState, Tensor]:
        is_far = _is_far_above_noise(state)
        # Far above the noise, and on a rich channel under clipping, slow gains add up.
        tolerance = self.tolerance / (1 + (is_far | _is_rich_and_clipped(state)))
        # The more the ADC saturates, the more layers follow from one small change.
        slight = 2 * (_NEVER - state.saturation) * tolerance * (state.iterations > 1)
        converged = state.converged & (state.change < tolerance)
        converged |= self._outlook(before, state, is_far).full < slight
        converged &= _has_steady_amplitude(before, state) & ~_may_yet_move(state, is_far)
        is_last = state.iterations >= self.options.num_layers
        return replace(state, converged=converged), converged | is_last

    @untracked()
    def _outlook(self, before: LayerState, after: LayerState, is_far: Tensor) -> Outlook:
        outlook = self.progress(progress_inputs(before, after, self.has_orthogonal_pilots))
        is_blind = _falls(before, after) | is_far
        return outlook._replace(full=outlook.full.masked_fill(is_blind, torch.inf))


class DraftLayers(FullLayers):
    """A sample leaves them when it has converged, or else when full layers would do better."""

    def stop(self, number: int, before: LayerState, state: LayerState) -> tuple[LayerState, Tensor]:
        outlook = self._outlook(before, state, _is_far_above_noise(state))
        tolerance = self.tolerance
        is_clear = (state.error < _CLEAR * energy(state.channel)) & (state.saturation < _SATURATED)
        converged = is_clear & (outlook.full < tolerance)
        goes_on = is_clear & (outlook.beyond_draft < tolerance)
        # From a wrong SNR, drafts are the quickest way down to the right amplitude.
        goes_on |= _growth(before, state) < -torch.where(state.iterations == 1, *_STILL_FALLING)
        # A very large channel has more paths than one round finds, so it takes drafts for as long
        # as they make progress, and at least two.
        if is_very_large := state.channel[0].numel() > LARGE:
            goes_on |= outlook.head_start.maximum(state.change) > tolerance
        goes_on &= (state.saturation < _CLIPPED) | (state.iterations <= is_very_large)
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


def _is_rich_and_clipped(state: LayerState) -> Tensor:
    """Only a large channel counts, and only in its first layers."""
    is_rich = (state.diffuse_energy > _RICH) & (state.saturation > _RICH_SATURATION)
    return is_rich & _has_many_entries(state) & (state.iterations < _SLOW_START)


def _may_yet_move(state: LayerState, is_far_above_noise: Tensor) -> Tensor:
    """A hard-clipped estimate may seem still in its first layers."""
    is_hard_clipped = is_far_above_noise | (state.saturation >= _NEVER) & _has_many_entries(state)
    return is_hard_clipped & (state.iterations < _SLOW_START)


def _has_many_entries(state: LayerState) -> bool:
    return state.channel[0].numel() >= LEAST_DRAFTED_ENTRIES


def _has_steady_amplitude(before: LayerState, state: LayerState) -> Tensor:
    """On a rich, clipped channel it creeps for several layers, which change little else.

    Nearer the noise only a large step counts, as after a draft that took diffuse power for noise.
    """
    snr, growth = signal_power(state.cavity), _growth(before, state)
    is_small = _CREEP * growth.square() * energy(state.channel) <= state.error
    return is_small | ((snr < HIDING_SNR) & (growth.abs() < _LARGE_STEP))


def _growth(before: LayerState, state: LayerState) -> Tensor:
    """Of the log of the amplitude."""
    return (signal_power(state.cavity) / signal_power(before.cavity)).log() / 2


def _falls(before: LayerState, state: LayerState) -> Tensor:
    """From a wrong SNR the amplitude comes down over many layers, which no forecast sees."""
    return _growth(before, state) < -_LARGE_STEP


def _is_far_above_noise(state: LayerState) -> Tensor:
    return signal_power(state.cavity).log() > MOST_LOG_SNR
