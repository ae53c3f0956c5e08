"""The contract of an impairment: it proposes corrections, and the samples decide."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

from torchbms.diagnostics.acceptance import is_earned
from torchbms.diagnostics.hardware.refit import nats
from torchbms.diagnostics.hardware.trial import Captures
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator

#: In a note, it marks a fault that is named but not corrected.
SPOILED = "so the estimate is wrong"
_TOLERATED = 1.5  # times the limit of the test of fit, since no correction is exact


@dataclass(frozen=True)
class Correction:
    """What an impairment proposes: a better description of the hardware.

    Args:
        note: What to tell the user if it stands.
        operator: A new one, if the fault lies in the pilots or the arrays.
        adc: A new one, if it lies in the chains.
        unknowns: How many real values were fitted. `None` says that it needs no test.
        found: Fields of the `HardwareCheck` to set.
    """

    note: str
    operator: MIMOOperator | None = None
    adc: ADC | None = None
    unknowns: int | None = 1
    found: Mapping[str, Any] = field(default_factory=dict)


#: Its corrections are rivals, likeliest first: a later one must beat the one that stands.
Impairment = Callable[[Captures], Iterable[Correction]]


def corrected(
    captures: Captures, impairments: Iterable[Impairment]
) -> tuple[Captures, list[Correction]]:
    """Let each impairment in turn correct what those before it have left.

    Another fault can make a wrong correction gain, so those that needed a test are all taken back
    unless the samples then fit.
    """
    score, accepted = cache(nats), list[Correction]()
    sure, num_sure = captures, 0
    for impairment in impairments:
        before, best = captures, None
        for each in impairment(before):
            new = replace(before, operator=each.operator or before.operator)
            new = replace(new, adc=each.adc or before.adc)
            if each.unknowns is None or is_earned(score(new) - score(captures), each.unknowns):
                captures, best = new, each
        if best is not None:
            accepted.append(best)
            if best.unknowns is None and sure is before:
                sure, num_sure = captures, len(accepted)
                if SPOILED in best.note:
                    break
    if captures is not sure and captures.misfit() > _TOLERATED:
        return sure, accepted[:num_sure]
    if named := [each for each in accepted[num_sure:] if SPOILED in each.note]:
        return sure, accepted[:num_sure] + named
    return captures, accepted
