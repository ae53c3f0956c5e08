"""The carrier offset of captures: a common one, or one for each of separate users."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchbms.diagnostics.acceptance import clearly_positive
from torchbms.diagnostics.hardware.alignment import Alignment
from torchbms.diagnostics.hardware.impairment import Correction
from torchbms.diagnostics.hardware.refit import Seen, refitted
from torchbms.diagnostics.hardware.trial import Captures
from torchbms.neural.layers import LayerState
from torchbms.physics.users import Users
from torchbms.priors.offset_search import OffsetSearch, block_times, turned

_LEAST_CYCLES, _LEAST_NATS, _CONFIDENCE, _SIGMAS = 0.04, 15.0, 0.985, 5.0
_PHASES = "phases refer to their middle"


def carrier_offsets(alignment: Alignment, remark: str) -> Iterator[Correction]:
    """In cycles over the pilots. The `remark` goes on the note of a common one."""
    captures, common = alignment.captures, _common(alignment)
    if common.abs() >= _LEAST_CYCLES:
        note = f"corrected a carrier offset of {float(common):+.2f} cycles over the pilots"
        operator, found = _arrived(captures, common).operator, {"carrier_offset": float(common)}
        yield Correction(f"{note}; {_PHASES}{remark}", operator, found=found)
    if not isinstance(captures.operator.tx, Users) or not alignment.has_room:
        return
    own = common.expand(captures.operator.num_tx)
    if len(own) > 1 and _drifts(_arrived(captures, common), alignment.samples):
        own = _refined(captures, _by_user(alignment, own))
    if (own - common).abs().max() >= _LEAST_CYCLES:
        listed = ", ".join(f"{value:+.2f}" for value in own)
        note = f"corrected carrier offsets of {listed} cycles over the pilots, user by user"
        operator, unknowns = _arrived(captures, own).operator, 3 * len(own)  # each was searched too
        yield Correction(f"{note}; {_PHASES}", operator, None, unknowns, {"user_offsets": own})


def _common(alignment: Alignment) -> Tensor:
    """`[1]`; zero unless the samples clearly show one."""
    captures, samples = alignment.captures, alignment.samples
    cycles = none = samples.real.new_zeros(1)
    if captures.operator.num_taps > 1 and not alignment.has_room:  # on chirps it is just a delay
        return none

    def nats(cycles: Tensor) -> Tensor:
        return alignment.nats(turned(samples, -cycles), captures.space)

    for search in (OffsetSearch(2.0, 8, samples), OffsetSearch(0.15, 5, samples)):
        cycles = cycles + search.best(torch.stack([nats(cycles + x).sum() for x in search.cycles]))
    gains, (count, num_chains, _) = nats(cycles) - nats(none), samples.shape
    # Distortion is much the same on every antenna, so the captures must agree, or be decisive.
    agree = count >= 4 and not captures.is_static and clearly_positive(gains.asinh(), _CONFIDENCE)
    least = _LEAST_NATS * (1 if agree else num_chains * (count if captures.is_static else 1))
    if cycles.abs() < _LEAST_CYCLES or gains.sum() < least:
        return none
    return _refined(captures, cycles)


def _by_user(alignment: Alignment, cycles: Tensor) -> Tensor:
    """One user at a time, and each twice."""
    search = OffsetSearch(1.0, 4, cycles)
    for jump in torch.eye(len(cycles)).to(cycles).repeat(2, 1):
        tried = (_arrived(alignment.captures, cycles + size * jump) for size in search.cycles)
        nats = [alignment.nats(alignment.samples, each.space).sum() for each in tried]
        cycles = cycles + search.best(torch.stack(nats).to(cycles)) * jump
    return cycles


def _drifts(captures: Captures, samples: Tensor) -> bool:
    """Whether what the pilots leave has a part that turns with one user's signal."""
    operator, space = captures.operator, captures.space
    turning = operator.with_pilots(_turning(operator.pilots)).spreading()
    slopes = (space.fitted(samples).conj() * turning.adjoint(space.outside(samples))).real
    slopes = slopes.unflatten(2, (operator.num_tx, -1)).sum(3).flatten(0, 1)
    sigmas = slopes.sum(0) / (slopes.norm(dim=0) + 1e-30)
    return bool(sigmas.abs().max() > min(_SIGMAS, 0.8 * math.sqrt(len(slopes))))


def _refined(captures: Captures, start: Tensor) -> Tensor:
    def improved(cycles: Tensor, seen: Seen) -> tuple[Tensor, LayerState]:
        step = seen.pilot_step(_turning(seen.posterior.sensing.pilots), len(cycles)).real
        return cycles + step.clamp(-0.2, 0.2), seen.state

    return refitted(start, lambda cycles: _arrived(captures, cycles), improved, 6)


def _arrived(captures: Captures, cycles: Tensor) -> Captures:
    operator = captures.operator
    return replace(captures, operator=operator.with_pilots(turned(operator.pilots, cycles)))


def _turning(pilots: Tensor) -> Tensor:
    """Their derivative in the offset."""
    return 2j * math.pi * block_times(pilots.shape[1], pilots) * pilots
