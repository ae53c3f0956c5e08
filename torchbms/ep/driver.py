"""The one driver of expectation propagation. "The loop" in docs/method.md has the equations.

    ADC           a cavity of the samples      ->  pseudo-samples in Gaussian noise
    measurement   pseudo-samples              <->  unknowns
    prior         unknowns in Gaussian noise   ->  what it adds to them

A method proposes new messages from these three. The driver damps them, fits their common
amplitude, and repeats until each sample stops.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchbms._batching import run_steps
from torchbms.ep.amplitude import AmplitudeFit, Gain
from torchbms.ep.messages import Message
from torchbms.solvers.iteration import Step


@dataclass(frozen=True, kw_only=True)
class Iterate:
    """What every method hands from one iteration to the next; each adds fields of its own.

    Attributes:
        cavity: Of the noiseless samples.
        extrinsic: The prior's message about the unknowns.
        iterations: How many have run, `[B]`.
        change: How far the last one moved the result, in the units of the tolerance, `[B]`.
        converged: Whether a sample needs no more, `[B]`.
    """

    cavity: Message
    extrinsic: Message
    iterations: Tensor
    change: Tensor
    converged: Tensor

    @staticmethod
    def first(cavity: Message, extrinsic: Message) -> dict[str, Any]:
        """These fields before any iteration."""
        zero = cavity.variance.new_zeros(len(cavity.variance))
        counters = {"iterations": zero.long(), "change": zero, "converged": zero.bool()}
        return {"cavity": cavity, "extrinsic": extrinsic, **counters}


class Proposal(NamedTuple):
    """New messages, and what the driver is to do with them.

    Attributes:
        cavity: The new one.
        extrinsic: The new one, if it is to be damped and scaled like the cavity.
        kappa: How far to move from the old ones to these, `[B]`; `None` goes all the way.
        amplitude: How to fit their common amplitude; `None` leaves it.
        found: Anything that the method needs again in `finish`.
    """

    cavity: Message
    extrinsic: Message | None
    kappa: Tensor | None
    amplitude: AmplitudeFit | None
    found: Any


Problem = TypeVar("Problem")
State = TypeVar("State", bound=Iterate)


class Propagation(Generic[Problem, State]):
    """Runs init, then step until stop. A method defines `init`, `propose` and `finish`."""

    tolerance: float

    def init(self, problem: Problem) -> State:
        """The state before the first step."""
        raise NotImplementedError

    def propose(self, number: int, problem: Problem, state: State) -> Proposal:
        """The new messages of the iteration with this number."""
        raise NotImplementedError

    def finish(self, number: int, problem: Problem, state: State, found: Any, gain: Gain) -> State:
        """Fill in the method's own fields and `change`, once the messages have moved."""
        raise NotImplementedError

    def step(self, number: int, problem: Problem, state: State) -> State:
        """One iteration: propose, damp, fit the amplitude, finish."""
        cavity, extrinsic, kappa, amplitude, found = self.propose(number, problem, state)
        if kappa is not None:
            cavity = state.cavity.towards(cavity, kappa)
            extrinsic = extrinsic and state.extrinsic.towards(extrinsic, kappa)
        gain = Gain(*[torch.zeros_like(state.change)] * 2)
        if amplitude is not None:
            cavity, gain = amplitude(cavity)
            extrinsic = extrinsic and extrinsic.scaled(gain.factor)
        extrinsic, count = extrinsic or state.extrinsic, state.iterations + 1
        state = replace(state, cavity=cavity, extrinsic=extrinsic, iterations=count)
        state = self.finish(number, problem, state, found, gain)
        return replace(state, converged=(state.change < self.tolerance) & (number > 0))

    def stop(self, number: int, before: State, state: State) -> tuple[State, Tensor]:
        """The state after a step, and which samples leave with it; by default those converged."""
        return state, state.converged

    def result(self, state: State) -> State:
        """What to keep of a sample that leaves."""
        return state

    def steps(self, numbers: range) -> list[Step]:
        """Those with these numbers, each followed by `stop`."""

        def step(number: int, problem: Problem, before: State) -> tuple[State, Tensor]:
            return self.stop(number, before, self.step(number, problem, before))

        return [partial(step, number) for number in numbers]

    def run(
        self, problem: Problem, numbers: range, may_sync: bool, start: State | None = None
    ) -> State:
        """The state in which each sample stops. One that has converged at the `start` stays."""
        state, steps = start or self.init(problem), self.steps(numbers)
        done = state.converged if start or not numbers else None
        return run_steps(steps, problem, state, self.result, may_sync=may_sync, done=done)


def adapted_kappa(kappa: Tensor, change: Tensor, before: Tensor, most: float) -> Tensor:
    """Halved where the change has grown, as the messages then oscillate; else it recovers."""
    return torch.where(change > before, kappa / 2, kappa * 1.05).clamp(0.05 * most, most)
