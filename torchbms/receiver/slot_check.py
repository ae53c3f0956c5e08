"""check_slots: the faults of chains and pilots that `check_hardware` knows, for slots."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._tensors import as_complex, as_real, on_host, power, swapped_iq
from torchbms.diagnostics.acceptance import is_earned
from torchbms.diagnostics.hardware import chain_faults
from torchbms.diagnostics.hardware.impairment import Correction
from torchbms.ep.adc_step import Readings
from torchbms.ep.noise_fit import input_variance
from torchbms.physics.adc import ADC, ROOT2, OneBitADC
from torchbms.physics.frame import Frame
from torchbms.physics.probit import Likelihood
from torchbms.receiver.sync.pilot_match import PilotMatch, on_cpu

MOST_SLOTS = 8
_NEWTON_STEPS = 6
_SIGN_POWER = 2.0  # signs have no unit, so their offsets count in those of an SNR of 0 dB
_ENOUGH_NATS, _NATS_PER_PILOT = 10.0, 0.3  # which clean slots reach; eight pilots show nothing
_SPOILED = "so the bits cannot be trusted"


@dataclass(frozen=True, kw_only=True)
class SlotCheck:
    """What `check_slots` found. Give `adc` to the receiver.

    Attributes:
        adc: The same ADC, with the DC offsets as thresholds and the stuck chains masked.
        notes: One per finding: what was done, or what to do. Empty for clean slots.
        masked: The chains of which I, Q or both are not used, `[M]`.
        dc_offsets: Complex `[M]` in the units of the ADC's input; zero unless some were found.
        nats: The mean evidence of a slot for its pilots, as in `FoundSlots`.
        num_pilots: Of a user in a slot, on average.
        swap_iq: Whether I and Q are swapped. Then swap them back, and check again.
    """

    adc: ADC
    notes: list[str]
    masked: Tensor
    dc_offsets: Tensor
    nats: float
    num_pilots: float
    swap_iq: bool = False

    @property
    def names_a_misfit(self) -> bool:
        """Whether a note already says that the bits will be wrong, and why."""
        return any(_SPOILED in note for note in self.notes)

    def lacks_pilots(self, sinr_db: float) -> bool:
        """Whether a user that is received so well would show more of them."""
        return self.nats < min(_ENOUGH_NATS, _NATS_PER_PILOT * (self.num_pilots - 8), sinr_db + 1)


@torch.no_grad()
def check_slots(frame: Frame, signs: Tensor, *, adc: ADC | None = None) -> SlotCheck:
    """Name or correct stuck chains, DC offsets, swapped I and Q, and faults of the framing.

    The faults are taken to be the same in all slots, of which it looks at eight.

    Args:
        frame: As for `JointReceiver`.
        signs: Slots `[..., M, length]` of one receiver.
        adc: One bit by default.
    """
    _checks.complex_matrices("signs", signs, None, frame.length)
    signs, adc = signs.reshape(-1, *signs.shape[-2:]), adc or OneBitADC()
    count = _checks.count("the number of slots", len(signs))
    with on_host():
        rows = torch.linspace(0, count - 1, min(count, MOST_SLOTS)).long()
    adc.check(signs := signs[rows])
    zeros = torch.zeros_like(signs[0, :, 0])
    found: dict[str, Any] = {"masked": zeros.real.bool(), "dc_offsets": zeros}
    with on_host():
        match, slots = PilotMatch(on_cpu(frame)), signs.cpu()
        nats = _nats(match, slots)
        accepted = [*_mix_ups(match.frame, slots, nats)][-1:] or [*_drift(match, slots)]
    if (stuck := chain_faults.stuck_branches(signs, static=False)).any():
        accepted.append(chain_faults.masked(adc, stuck, "stuck at one value", None))
        adc = accepted[-1].adc or adc
    for correction in _dc_offsets(frame, signs, adc):
        accepted, adc = [*accepted, correction], correction.adc or adc
    found |= {name: value for each in accepted for name, value in each.found.items()}
    return SlotCheck(
        adc=adc,
        notes=[each.note for each in accepted],
        nats=float(nats.mean()),
        num_pilots=int(frame.pilot_places.sum()) / frame.num_users,
        **found,
    )


def _nats(match: PilotMatch, slots: Tensor) -> Tensor:
    return torch.tensor([match(slot).nats for slot in slots])


def _drift(match: PilotMatch, slots: Tensor) -> Iterator[Correction]:
    """A channel may delay the prefixes by their length, and a window may open a sample late."""
    if not match.prefix or match.frame.fft_size < 2 * match.prefix + 4:
        return
    nats = torch.stack([match.drift(slot) for slot in slots]).roll(1, 1)
    allowed, elsewhere = nats[:, : match.prefix + 2], nats[:, match.prefix + 2 :]
    if is_earned(elsewhere.amax(1) - allowed.amax(1)):
        yield Correction(
            f"the cyclic prefixes are not where the frame has them, {_SPOILED}: check the start "
            "and the length of the prefixes, and look for lost samples"
        )


def _mix_ups(frame: Frame, signs: Tensor, best: Tensor) -> Iterator[Correction]:
    """Each beats those before it. On a flat carrier the first two give the same samples."""

    def nats(pilots: Tensor, signs: Tensor) -> Tensor:
        return _nats(PilotMatch(frame, pilots), signs)

    pilots, swapped = frame.pilots, swapped_iq(signs)
    forms = {"I and Q are swapped (--swap-iq) or the pilots are conjugated": pilots.conj()}
    if frame.num_subcarriers > 1:
        if is_earned((other := nats(pilots, swapped)) - best):
            best = other
            yield Correction("I and Q are swapped", found={"swap_iq": True})
        forms = {
            "the pilots are conjugated": pilots.conj(),
            "the pilots run from the highest subcarrier down": pilots.flip(2),
            "the pilots are in the order of an FFT, and not from the lowest subcarrier up": (
                torch.fft.fftshift(pilots, 2)
            ),
        }
    for cause, form in forms.items():
        if is_earned((other := nats(form.resolve_conj(), signs)) - best):
            best = other
            yield Correction(f"the samples do not follow the pilots, {_SPOILED}: {cause}")


def _dc_offsets(frame: Frame, signs: Tensor, adc: ADC) -> Iterator[Correction]:
    """They serve as thresholds. Each is the likeliest mean of a Gaussian input."""
    observed, offsets = Readings(adc, adc.read(signs)), torch.zeros_like(signs[0, :, :1])
    whole = Readings(adc, adc.read(signs[None]))  # all slots share one level

    def terms() -> Likelihood:
        return observed.likelihood(offsets.expand_as(signs), level.sqrt())

    def fitted(level: Tensor, num_steps: int) -> Tensor:
        if adc.blind_to_power:
            return torch.full_like(level, _SIGN_POWER)
        return input_variance(whole, offsets.expand(1, *signs.shape), level[None], num_steps)[0]

    level = fitted(power(signs).mean() + 1e-30, _NEWTON_STEPS)
    means = torch.stack([frame.points(user).mean() for user in range(frame.num_users)])
    expected = frame.to_samples(frame.pilots + means[:, None, None] * frame.data)
    if not chain_faults.peaks_at_dc(terms().score * level.sqrt(), expected, static=True):
        return
    for _ in range(_NEWTON_STEPS):
        _, score, curvature = terms()
        step = as_real(score).sum((0, 2)) / (curvature.sum((0, 2)) + 1 / level)
        offsets = offsets + as_complex(step)[:, None]
        level = fitted(level, 1)
    offsets = offsets[:, 0] / ROOT2
    yield chain_faults.as_thresholds(adc, offsets, float((power(offsets).mean() / level).sqrt()))
