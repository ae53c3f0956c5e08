"""Check captures for faults of the hardware, and correct those that the data settle."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._precision import full_precision
from torchbms._tensors import on_device
from torchbms.diagnostics.hardware.alignment import Alignment
from torchbms.diagnostics.hardware.calibration import blind_gains
from torchbms.diagnostics.hardware.chain_faults import (
    ChainFaults,
    chain_faults,
    fit_offsets,
    is_constant,
    is_static,
)
from torchbms.diagnostics.hardware.pilot_variants import Remedy, remedies, short_window
from torchbms.diagnostics.hardware.refit import nats
from torchbms.diagnostics.hardware.timing import Timing, skew_note, skewed_chains
from torchbms.diagnostics.hardware.trial import SPOILED, Trials
from torchbms.ep.row_space import RowSpace
from torchbms.physics.adc import ADC, OneBitADC
from torchbms.physics.operator import MIMOOperator

# The least and the most captures to look at, and between those the most samples.
_FOR_FAULTS, _FOR_GAINS = (4, 64, 2**16), (32, 400, 2**20)
_TOLERATED = 1.5  # times the limit of the test of fit, since no correction is exact
_LEAST_NATS, _NATS_PER_UNKNOWN = 25.0, 2.0
_CONSTANT = f"the samples never change, {SPOILED}: the receiver is off, or all its chains are stuck"


@dataclass(frozen=True, kw_only=True)
class HardwareCheck:
    """What `check_hardware` found. Give `operator` and `adc` to any estimator.

    Attributes:
        operator: With pilots that carry the offsets of carrier and timing, and the learned gains.
        adc: The same ADC, with the DC offsets as thresholds and the faulty chains masked.
        notes: One per finding: what was done, or what to do. Empty for clean captures.
        masked: The chains of which I, Q or both are not used, `[M]`.
        dc_offsets: Complex `[M]` in noise units; zero unless some were found.
        carrier_offset: In cycles over the pilots; zero unless one was found.
        timing_offset: By how many samples the window opened early; likewise.
        user_offsets: The carrier offset of each of separate `Users`, `[U]`, if they differ.
        rx_calibration: The complex gain of each receive chain, `[M]`, if it was learned.
        tx_calibration: That of each transmit chain, `[N]`, likewise.
    """

    operator: MIMOOperator
    adc: ADC
    notes: list[str]
    masked: Tensor
    dc_offsets: Tensor
    carrier_offset: float
    timing_offset: int = 0
    user_offsets: Tensor | None = None
    rx_calibration: Tensor | None = None
    tx_calibration: Tensor | None = None

    @property
    def names_a_misfit(self) -> bool:
        """Whether a note already says that the estimate will be wrong, and why."""
        return any(SPOILED in note for note in self.notes)


@torch.no_grad()
def check_hardware(
    operator: MIMOOperator,
    signs: Tensor,
    snr_db: float | Tensor | None = None,
    *,
    adc: ADC | None = None,
) -> HardwareCheck:
    """Name or correct faults of the chains, the carrier, the timing and the pilots, and calibrate.

    A correction stands only if the samples then pass the test of fit of `NeuralBMS`, except that a
    stuck chain is always masked. If they pass without it too, it must clearly predict them better.
    The faults are taken to be the same in all captures, and more captures show smaller ones. Gains
    are learned from eight or more captures of channels that differ, and stand only if they help to
    predict captures that the fit has not seen.

    Args:
        operator: The arrays and pilots.
        signs: Samples `[..., M, T]` of one receiver.
        snr_db: A number or `[...]`, if known.
        adc: One bit by default.
    """
    _checks.complex_matrices("signs", signs, *operator.sample_shape)
    pilots = operator.pilots
    adc = on_device(adc or OneBitADC(), pilots.device)
    levels = None if snr_db is None else 20 * _checks.amplitude(snr_db, signs).flatten().log10()
    signs = signs.reshape(-1, *signs.shape[-2:])
    _checks.count("the number of captures", len(signs))

    def spread_over_the_file(least: int, most: int, most_samples: int) -> Trials:
        count = min(len(signs), most, max(least, most_samples // signs[0].numel()))
        rows = torch.linspace(0, len(signs) - 1, count, dtype=torch.float64, device="cpu").long()
        some = signs[rows].to(pilots)
        adc.check(some)
        return Trials(some, None if levels is None else levels[rows].to(pilots.device))

    with full_precision(pilots):
        check = _checked(operator, adc, signs, spread_over_the_file(*_FOR_FAULTS))
        if check.names_a_misfit:
            return check
        return _calibrated(check, spread_over_the_file(*_FOR_GAINS))


def _calibrated(check: HardwareCheck, trials: Trials) -> HardwareCheck:
    gains = blind_gains(check.operator, check.adc, trials)
    if gains is None:
        return check
    operator = gains.calibrated()
    found: dict[str, Any] = {
        f"{end}_calibration": getattr(operator, end).element_gains(operator.pilots)[:, 0]
        for end in gains.factors
    }
    notes = [*check.notes, gains.note(len(trials.signs))]
    return replace(check, operator=operator, notes=notes, **found)


def _checked(operator: MIMOOperator, adc: ADC, whole: Tensor, trials: Trials) -> HardwareCheck:
    """Cheap checks propose, and the test of fit decides."""
    space, linear = RowSpace(operator), trials.linearised(operator, adc).mean
    static = is_static(linear)
    chains, cleaned = chain_faults(operator, space, whole, linear, static)

    def result(remedy: Remedy, faults: ChainFaults, *more: str) -> HardwareCheck:
        changed = operator if remedy is unchanged else operator.with_pilots(remedy.pilots)
        offsets = faults.offsets
        if offsets is not None:
            offsets = fit_offsets(changed, adc, faults.working, trials, offsets)
        return HardwareCheck(
            operator=changed,
            adc=faults._replace(offsets=offsets).behind(adc),
            notes=[*faults.notes(), *remedy.notes, *more],
            masked=~faults.working.all(1),
            dc_offsets=torch.zeros_like(linear[0, :, 0]) if offsets is None else offsets,
            carrier_offset=remedy.carrier_offset,
            timing_offset=remedy.timing_offset,
            user_offsets=remedy.user_offsets,
        )

    @cache
    def fits_as_stated() -> bool:
        return trials.misfit(plain.operator, plain.adc) <= 1

    def is_better(check: HardwareCheck) -> bool:
        """By more than its unknowns gain by chance. A dead chain's samples cannot be compared."""
        if chains.dead.any():
            return True
        lead = nats(check.operator, check.adc, trials) - nats(plain.operator, plain.adc, trials)
        carriers = 1 if check.user_offsets is None else len(check.user_offsets)
        unknowns = 2 * check.dc_offsets.count_nonzero() + carriers
        return bool(lead.sum() > _LEAST_NATS + _NATS_PER_UNKNOWN * unknowns)

    unchanged, certain = Remedy(operator.pilots, []), chains.only_stuck()
    if is_constant(whole, operator.pilots):
        return result(unchanged, certain, _CONSTANT)
    # A chain that is out of step would pass for a dead one.
    if not static and (skews := skewed_chains(operator, linear)):
        return result(unchanged, certain, skew_note(skews))

    alignment = Alignment(operator, space, cleaned, static)
    timing, plain = Timing(operator, space, alignment.samples), result(unchanged, certain)
    proposed = remedies(alignment, timing, trials, chains.behind(adc))
    for remedy in proposed + [unchanged] * chains.is_inferred:
        # Taps with room to spare fit at several lags, and then none of them is the right one.
        if remedy.timing_offset and fits_as_stated():
            continue
        check = result(remedy, chains)
        fits = trials.misfit(check.operator, check.adc) <= _TOLERATED
        if fits and (is_better(check) or not fits_as_stated()):
            return check if remedy.applied else result(unchanged, certain, *remedy.notes)
    if echoes := timing.echoes():
        plain.notes.append(short_window(echoes, operator.num_taps))
    return plain
