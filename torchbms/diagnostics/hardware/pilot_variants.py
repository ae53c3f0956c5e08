"""Other forms of the pilots that the samples may follow: turned, delayed or the wrong way round."""

from collections.abc import Iterator

from torchbms.diagnostics.hardware.alignment import Alignment
from torchbms.diagnostics.hardware.carrier_offsets import carrier_offsets
from torchbms.diagnostics.hardware.impairment import SPOILED, Correction
from torchbms.diagnostics.hardware.timing import delayed, timing_of
from torchbms.diagnostics.hardware.trial import Captures


def other_pilots(captures: Captures) -> Iterator[Correction]:
    """On chirps a delay fits just as well as a carrier offset, which is likelier."""
    alignment = Alignment(captures)
    delays = [*_delays(alignment)]
    remark = ", and on these pilots an error of the timing looks much the same" * bool(delays)
    yield from (*carrier_offsets(alignment, remark), *delays, *_mix_ups(alignment))


def _delays(alignment: Alignment) -> Iterator[Correction]:
    operator = alignment.captures.operator
    if not (lag := timing_of(alignment.captures).best_lag):
        return
    # On shifted pilots a tap that leaves one antenna's window enters the next one's, so the
    # energy barely tells neighbouring lags apart. The angle map does.
    lead, lag = max((alignment.lead(delayed(operator, k)), k) for k in (lag - 1, lag, lag + 1))
    # Taps with room to spare fit at several lags, and then none of them is the right one.
    if lead and alignment.captures.misfit() > 1:
        yield Correction(
            f"corrected the timing: the window opened {abs(lag)} samples "
            f"{'early' if lag > 0 else 'late'}, and delays count from its new start"
            + "; if the channel is wideband, give --num-taps instead"
            * (operator.num_taps == 1),
            operator.with_pilots(delayed(operator, lag)),
            found={"timing_offset": lag},
        )


def _mix_ups(alignment: Alignment) -> Iterator[Correction]:
    """Swapped I and Q and conjugated pilots give the same samples, so these are only named."""
    operator, pilots = alignment.captures.operator, alignment.captures.operator.pilots
    swapped = "I and Q are swapped (--swap-iq) or the pilots are conjugated (--conjugate-pilots)"
    forms = {swapped: pilots.conj()}
    if len(pilots) == pilots.shape[1]:
        both = "the pilots are Hermitian-transposed (--transpose-pilots --conjugate-pilots)"
        forms |= {"the pilots are transposed (--transpose-pilots)": pilots.mT, both: pilots.mH}
    for cause, other in forms.items():
        if alignment.lead(other := other.resolve_conj()):
            note = f"the samples do not follow the pilots, {SPOILED}: {cause}"
            yield Correction(note, operator.with_pilots(other))
