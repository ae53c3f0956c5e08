"""Check captures for faults of the hardware, and correct those that the data settle."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._precision import full_precision
from torchbms._tensors import on_device
from torchbms.diagnostics.hardware import chain_faults
from torchbms.diagnostics.hardware.calibration import blind_gains
from torchbms.diagnostics.hardware.impairment import SPOILED, Correction, Impairment, corrected
from torchbms.diagnostics.hardware.pilot_variants import other_pilots
from torchbms.diagnostics.hardware.timing import short_window, skewed_chains
from torchbms.diagnostics.hardware.trial import Captures
from torchbms.physics.adc import ADC, OneBitADC
from torchbms.physics.operator import MIMOOperator

# The least and the most captures to look at, and between those the most samples.
_FOR_FAULTS, _FOR_GAINS = (4, 64, 2**16), (32, 400, 2**20)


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
    impairments: Sequence[Impairment] = (),
) -> HardwareCheck:
    """Name or correct faults of the chains, the carrier, the timing and the pilots, and calibrate.

    A correction stands only if `NeuralBMS` then predicts the samples clearly better, and they pass
    its test of fit. A stuck chain is always masked.
    The faults are taken to be the same in all captures, and more captures show smaller ones. Gains
    are learned from eight or more captures of channels that differ, and stand only if they help to
    predict captures that the fit has not seen.

    Args:
        operator: The arrays and pilots.
        signs: Samples `[..., M, T]` of one receiver.
        snr_db: A number or `[...]`, if known.
        adc: One bit by default.
        impairments: Further ones to try: functions that take `Captures` and yield `Correction`s.
    """
    _checks.complex_matrices("signs", signs, *operator.sample_shape)
    pilots = operator.pilots
    adc = on_device(adc or OneBitADC(), pilots.device)
    levels = None if snr_db is None else 20 * _checks.amplitude(snr_db, signs).flatten().log10()
    signs = signs.reshape(-1, *signs.shape[-2:])
    _checks.count("the number of captures", len(signs))
    faults: list[Impairment] = [
        partial(chain_faults.stuck_chains, signs),
        partial(chain_faults.constant_samples, signs),
        skewed_chains,  # such a chain would pass for a dead one
        chain_faults.dead_chains,
        other_pilots,
        chain_faults.dc_offsets,
        *impairments,
    ]

    def spread(count: int, operator: MIMOOperator, adc: ADC) -> Captures:
        rows = torch.linspace(0, len(signs) - 1, count, dtype=torch.float64, device="cpu").long()
        adc.check(some := signs[rows].to(pilots))
        return Captures(operator, adc, some, None if levels is None else levels[rows].to(some.real))

    captures, accepted = None, list[Correction]()
    for stage, (least, most, most_samples) in (
        (faults, _FOR_FAULTS),
        ([short_window], _FOR_FAULTS),
        ([blind_gains], _FOR_GAINS),
    ):
        count = min(len(signs), most, max(least, most_samples // signs[0].numel()))
        if captures is None or len(captures.signs) != count:
            captures = spread(count, operator, adc)
        with full_precision(pilots):
            captures, more = corrected(captures, stage)
        operator, adc, accepted = captures.operator, captures.adc, accepted + more
        if any(SPOILED in each.note for each in more):
            break
    zeros = pilots.new_zeros(operator.num_chains)
    found: dict[str, Any] = {
        "masked": zeros.real.bool(),
        "dc_offsets": zeros,
        "carrier_offset": 0.0,
    }
    found |= {name: value for each in accepted for name, value in each.found.items()}
    return HardwareCheck(operator=operator, adc=adc, notes=[c.note for c in accepted], **found)
