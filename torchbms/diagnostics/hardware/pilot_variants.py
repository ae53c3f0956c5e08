"""Other forms of the pilots that the samples may follow: turned, delayed or the wrong way round."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from torchbms.diagnostics.hardware.alignment import Alignment, refine_carrier_offset, turned
from torchbms.diagnostics.hardware.timing import Timing, delayed
from torchbms.diagnostics.hardware.trial import SPOILED, Trials
from torchbms.diagnostics.hardware.user_offsets import user_offsets
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator

_CARRIER_FIRST = 1.05  # on chirps a delay fits just as well as a carrier offset, which is likelier


class Remedy(NamedTuple):
    """Changed pilots, and the note that goes with them. One that is not `applied` is only named."""

    pilots: Tensor
    notes: list[str]
    carrier_offset: float = 0.0
    timing_offset: int = 0
    applied: bool = True
    user_offsets: Tensor | None = None


def remedies(alignment: Alignment, timing: Timing, trials: Trials, adc: ADC) -> list[Remedy]:
    """Those that the samples speak for, best first."""
    operator, lag = alignment.operator, timing.best_lag
    mix_ups = _mix_ups(operator.pilots)
    found = [(lead, form) for form in mix_ups if (lead := alignment.lead(form.pilots))]
    if lag:
        # On shifted pilots a tap that leaves one antenna's window enters the next one's, so the
        # energy barely tells neighbouring lags apart. The angle map does.
        lead, lag = max((alignment.lead(delayed(operator, k)), k) for k in (lag - 1, lag, lag + 1))
        found += [(lead, _delay(operator, lag))] * (lead > 0)
    cycles = alignment.carrier_offset()
    if cycles := cycles and refine_carrier_offset(operator, adc, trials, cycles):
        note = (
            f"corrected a carrier offset of {cycles:+.2f} cycles over the pilots; "
            "phases refer to their middle"
        )
        form = Remedy(turned(operator.pilots, cycles), [note], carrier_offset=cycles)
        found.append((_CARRIER_FIRST * alignment.lead(form.pilots), form))
        if any(other.timing_offset for _, other in found):
            form.notes[0] += ", and on these pilots an error of the timing looks much the same"
    if (own := user_offsets(alignment, adc, trials, cycles)) is not None:
        note = (
            f"corrected carrier offsets of {', '.join(f'{value:+.2f}' for value in own)} cycles "
            "over the pilots, user by user; phases refer to their middle"
        )
        found.append((math.inf, Remedy(turned(operator.pilots, own), [note], user_offsets=own)))
    return [form for _, form in sorted(found, key=lambda pair: -pair[0])]


def short_window(echoes: tuple[int, int], num_taps: int) -> str:
    """The note on pilots that arrive outside the window."""
    first, last = min(echoes[0], 0), max(echoes[1], num_taps - 1)
    span = f"at delays from {first} to {last} samples" if first else f"up to {last} samples late"
    return (
        f"the samples follow the pilots {span}, {SPOILED}: the channel has more taps than stated, "
        "or the timing is off; give --num-taps"
    )


def _delay(operator: MIMOOperator, lag: int) -> Remedy:
    note = (
        f"corrected the timing: the window opened {abs(lag)} samples "
        f"{'early' if lag > 0 else 'late'}, and delays count from its new start"
    )
    if operator.num_taps == 1:
        note += "; if the channel is wideband, give --num-taps instead"
    return Remedy(delayed(operator, lag), [note], timing_offset=lag)


def _mix_ups(pilots: Tensor) -> Iterator[Remedy]:
    """Swapped I and Q and conjugated pilots give the same samples, so none of these is applied."""
    swapped = "I and Q are swapped (--swap-iq) or the pilots are conjugated (--conjugate-pilots)"
    forms = {swapped: pilots.conj()}
    if len(pilots) == pilots.shape[1]:
        forms["the pilots are transposed (--transpose-pilots)"] = pilots.mT
        forms["the pilots are Hermitian-transposed (--transpose-pilots --conjugate-pilots)"] = (
            pilots.mH
        )
    for cause, other in forms.items():
        note = f"the samples do not follow the pilots, {SPOILED}: {cause}"
        yield Remedy(other.resolve_conj(), [note], applied=False)
