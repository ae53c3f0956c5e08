"""Check captures for faults of the hardware, and correct those that the data settle."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._precision import full_precision
from torchbms._tensors import as_complex, as_real, on_device, power
from torchbms.diagnosis.alignment import Alignment, refine_carrier_offset, turned
from torchbms.diagnosis.chains import (
    dead_chains,
    fit_offsets,
    has_offsets,
    is_static,
    stuck_branches,
)
from torchbms.diagnosis.echoes import latest_echo
from torchbms.diagnosis.row_space import RowSpace
from torchbms.inference.posterior import Posterior, Sensing
from torchbms.messages.amplitude import PowerPrior, first_belief
from torchbms.messages.loop import pseudo_samples
from torchbms.physics.adc import ADC, ROOT2, OneBitADC
from torchbms.physics.impaired import ImpairedADC
from torchbms.physics.operator import MIMOOperator

_MOST_SAMPLES, _MOST_CAPTURES = 2**16, 64  # that the tests look at, spread over the file
_ROOMY = 0.4  # a share of the samples outside the pilots' row space that shows an offset alone


@dataclass(frozen=True, kw_only=True)
class HardwareCheck:
    """What `check_hardware` found. Give `operator` and `adc` to any estimator.

    Attributes:
        operator: The same arrays, with pilots that carry the carrier offset.
        adc: The same ADC, with the DC offsets as thresholds and the faulty chains masked.
        notes: One per finding: what was done, or what to do. Empty for clean captures.
        masked: The chains of which I, Q or both are not used, `[M]`.
        dc_offsets: Complex `[M]` in noise units; zero unless some were found.
        carrier_offset: In cycles over the pilots; zero unless one was found.
    """

    operator: MIMOOperator
    adc: ADC
    notes: list[str]
    masked: Tensor
    dc_offsets: Tensor
    carrier_offset: float


@torch.no_grad()
def check_hardware(
    operator: MIMOOperator,
    signs: Tensor,
    snr_db: float | Tensor | None = None,
    *,
    adc: ADC | None = None,
) -> HardwareCheck:
    """Look for stuck or dead chains, DC and carrier offsets, and pilots or I/Q the wrong way round.

    It also notices a wideband channel behind an operator without taps. The faults are taken to be
    the same in all captures, and more captures show smaller ones.

    Args:
        operator: The arrays and pilots.
        signs: Samples `[..., M, T]` of one receiver.
        snr_db: A number or `[...]`, if known.
        adc: One bit by default.
    """
    _checks.complex_matrices("signs", signs, operator.num_rx, operator.length)
    pilots = operator.pilots
    adc = on_device(adc or OneBitADC(), pilots.device)
    levels = None if snr_db is None else 20 * _checks.amplitude(snr_db, signs).flatten().log10()
    signs = signs.reshape(-1, *signs.shape[-2:])
    _checks.count("the number of captures", len(signs))
    most = min(_MOST_CAPTURES, max(4, _MOST_SAMPLES // signs[0].numel()))
    few = torch.linspace(
        0, len(signs) - 1, min(most, len(signs)), dtype=torch.float64, device="cpu"
    ).long()
    some, levels = signs[few].to(pilots), None if levels is None else levels[few].to(pilots.device)
    adc.check(some)
    with full_precision(pilots):
        return _checked(operator, adc, signs, some, levels)


def _checked(
    operator: MIMOOperator, adc: ADC, whole: Tensor, signs: Tensor, snr_db: Tensor | None
) -> HardwareCheck:
    notes, pilots = [], operator.pilots
    linear = _linearised(operator, adc, signs, snr_db)
    static = is_static(linear)
    stuck = stuck_branches(whole, static).to(pilots.device)
    linear = as_complex(as_real(linear) * ~stuck[:, None])
    means = linear.mean((0, 2)) / ROOT2
    space = RowSpace(operator.spreading())
    shifted = has_offsets(linear, pilots, static)
    if shifted and static and space.spare > _ROOMY:  # the one channel may happen to peak at DC
        shifted = has_offsets(space.outside(linear), pilots, static)
    if shifted:
        linear = linear - ROOT2 * means[:, None]
    dead = dead_chains(linear, operator) & ~stuck.any(1) & (not static)
    working = ~stuck & ~dead[:, None]
    for faulty, fault in ((stuck.any(1), "stuck at one value"), (dead, "without signal")):
        if faulty.any():
            numbers = ", ".join(map(str, faulty.nonzero().flatten().tolist()))
            notes.append(f"masked the receive chains {fault}: {numbers} (counted from 0)")

    alignment = Alignment(operator, space, linear * working.all(1)[:, None], static)
    mix_up = _mix_up(alignment, pilots)
    cycles = 0.0 if mix_up else alignment.carrier_offset()
    straight = turned(alignment.samples, -cycles)
    if echo := operator.num_taps == 1 and latest_echo(space, straight):
        cycles = 0.0
        mix_up = [
            f"the samples follow the pilots up to {echo} samples late, so the estimate is wrong: "
            "the channel is wideband or the capture starts early; give --num-taps"
        ]
    notes += mix_up
    if cycles:
        rough = ImpairedADC(adc, working, means if shifted else None)
        cycles = refine_carrier_offset(operator, rough, signs, snr_db, cycles)
    if cycles:
        operator = operator.with_pilots(turned(pilots, cycles))
        notes.append(
            f"corrected a carrier offset of {cycles:+.2f} cycles over the pilots; "
            "phases refer to their middle"
        )

    offsets = fit_offsets(operator, adc, working, signs, snr_db, means) if shifted else None
    if offsets is not None:
        share = math.sqrt(2 * power(means).mean() / power(linear).mean())
        notes.append(
            f"the receive chains have DC offsets of about {share:.2g} times the RMS input; "
            "used them as thresholds"
        )
    return HardwareCheck(
        operator=operator,
        adc=adc if working.all() and offsets is None else ImpairedADC(adc, working, offsets),
        notes=notes,
        masked=~working.all(1),
        dc_offsets=torch.zeros_like(means) if offsets is None else offsets,
        carrier_offset=cycles,
    )


def _linearised(operator: MIMOOperator, adc: ADC, signs: Tensor, snr_db: Tensor | None) -> Tensor:
    """The samples of any ADC as an unbiased, noisy view of the signal."""
    sensing = Sensing(operator.oversampled(1), adc, may_sync=True, fit_steps=0)
    amplitude = _checks.amplitude(0.0 if snr_db is None else snr_db, signs)
    posterior = Posterior.of(sensing, signs, amplitude, 1.0)
    prior = PowerPrior.of(posterior, None if snr_db is None else 4)
    return pseudo_samples(posterior, first_belief(posterior, prior)).mean


def _mix_up(alignment: Alignment, pilots: Tensor) -> list[str]:
    """Swapped I and Q and conjugated pilots give the same samples, so neither is corrected."""
    swapped = "I and Q are swapped (--swap-iq) or the pilots are conjugated (--conjugate-pilots)"
    forms = {swapped: pilots.conj()}
    if len(pilots) == pilots.shape[1]:
        forms["the pilots are transposed (--transpose-pilots)"] = pilots.mT
        forms["the pilots are Hermitian-transposed (--transpose-pilots --conjugate-pilots)"] = (
            pilots.mH
        )
    leads = {cause: alignment.lead(other.resolve_conj()) for cause, other in forms.items()}
    cause = max(leads, key=leads.__getitem__)
    return (
        [f"the samples do not follow the pilots, so the estimate is wrong: {cause}"]
        if leads[cause]
        else []
    )
