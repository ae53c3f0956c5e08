"""Which layers a sample runs: drafts while those do as well, then full ones while they gain.

A draft layer has a small network on one copy of the map, and takes about a third of the time.
See "Layers" in docs/method.md.
"""

import itertools
from typing import NamedTuple

from torch import Tensor

from torchbms._batching import iterate
from torchbms._tensors import untracked
from torchbms.diffuse.layers import Layers, State
from torchbms.diffuse.progress import Outlook, Progress, progress_inputs
from torchbms.inference.posterior import Posterior

#: On smaller channels the calls take the time, and not the network.
LEAST_DRAFTED_ENTRIES = 1024
# Times the tolerance: the forecast change that is worth a full layer, and a draft before it.
_WORTH_A_LAYER, _WORTH_A_DRAFT = 0.6, 2.0


class Schedule(NamedTuple):
    """For one operator and ADC. `num_layers` limits both kinds together."""

    full: Layers
    draft: Layers | None
    progress: Progress
    num_layers: int

    def __call__(self, posterior: Posterior) -> State:
        """The state in which each sample stops."""
        state, numbers = self.drafted(posterior), itertools.count(self.first_full_layer)

        def step(posterior: Posterior, before: State) -> tuple[State, Tensor]:
            state = self.full.step(next(numbers), posterior, before)
            settled = state.settled | self._is_slight(self._outlook(before, state, False).full)
            return state._replace(settled=settled), settled | (state.layers >= self.num_layers)

        count, may_sync = self.num_layers - self.first_full_layer, posterior.sensing.may_sync
        done = None if self.draft is None else state.settled
        return iterate(step, posterior, state, count, may_sync=may_sync, done=done)

    @property
    def first_full_layer(self) -> int:
        """Its number. Layer 0 is the one that starts without a belief."""
        return int(self.draft is not None)

    def drafted(self, posterior: Posterior) -> State:
        """The state from which the full layers go on, unless it has settled."""
        draft, start, numbers = self.draft, self.full.start(posterior), itertools.count()
        if draft is None:
            return start

        def step(posterior: Posterior, before: State) -> tuple[State, Tensor]:
            state = draft.step(next(numbers), posterior, before)
            outlook = self._outlook(before, state, True)
            settled, pays = self._is_slight(outlook.full), self._is_slight(outlook.beyond_draft)
            pays |= outlook.head_start > _WORTH_A_DRAFT * self.full.tolerance
            return state._replace(settled=settled), settled | ~pays

        may_sync = posterior.sensing.may_sync
        return iterate(step, posterior, start, self.num_layers // 2, may_sync=may_sync)

    def _outlook(self, before: State, after: State, is_draft: bool) -> Outlook:
        with untracked():
            orthogonal = self.full.explain.pilot_step.orthogonal
            return self.progress(progress_inputs(before, after, is_draft, orthogonal))

    def _is_slight(self, change: Tensor) -> Tensor:
        return change < _WORTH_A_LAYER * self.full.tolerance
