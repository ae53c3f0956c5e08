"""A solver as init, step and estimate. It runs to its end, or shows each stage on the way."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torchbms._batching import run_steps, update
from torchbms.solvers.solution import Estimate

#: From what stays fixed and a state, to the next state and the samples that stop with it.
Step = Callable[[Any, Any], tuple[Any, Tensor]]


class Begun(NamedTuple):
    """What stays fixed, the first state, and the samples that need no step."""

    fixed: Any
    state: Any
    done: Tensor | None = None


@dataclass(frozen=True)
class Iteration:
    """Steps in which each sample stops on its own.

    Attributes:
        init: Takes the samples and any `Start`.
        steps: As many as a sample may need.
        estimate: Takes what stays fixed, and a state.
        may_sync: Whether finished samples leave the batch.
    """

    init: Callable[..., Begun]
    steps: Sequence[Step]
    estimate: Callable[[Any, Any], Estimate]
    may_sync: bool = True

    def __call__(self, *inputs: Any) -> Estimate:
        fixed, state, done = self.init(*inputs)
        state = run_steps(self.steps, fixed, state, _same, may_sync=self.may_sync, done=done)
        return self.estimate(fixed, state)

    def stages(self, *inputs: Any) -> Iterator[Estimate]:
        """The estimate after each step, until all samples have stopped."""
        fixed, state, done = self.init(*inputs)
        for step in self.steps:
            state, done = step(fixed, state) if done is None else self._on(step, fixed, state, done)
            yield self.estimate(fixed, state)
            if self.may_sync and done.all():
                return

    def _on(self, step: Step, fixed: Any, state: Any, done: Tensor) -> tuple[Any, Tensor]:
        def stepped(fixed: Any, before: tuple[Any, Tensor]) -> tuple[Any, Tensor]:
            return step(fixed, before[0])

        return update(stepped, fixed, (state, done), skip=done, may_sync=self.may_sync)


def _same(state: Any) -> Any:
    return state
