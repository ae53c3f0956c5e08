"""PUSCHReceiver: the joint receiver for the 5G NR uplink."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms._batching import concatenate, take, unflattened
from torchbms._precision import full_precision
from torchbms._tensors import untracked
from torchbms.physics.adc import ADC
from torchbms.physics.frame import Frame
from torchbms.physics.geometry import Array
from torchbms.receiver.joint_receiver import Detection, JointReceiver
from torchbms.receiver.nr.schedule import PUSCHSchedule
from torchbms.receiver.nr.user_codes import UserCodes
from torchbms.receiver.nr.user_codes import to_layers as to_layers

#: One number, or one for each slot.
SlotIndex = int | Sequence[int] | Tensor


class PUSCHReceiver(nn.Module):
    """Takes the place of Sionna's `PUSCHReceiver`, for samples in time from any ADC.

    It serves any DMRS configuration, several layers per user, and users with their own blocks,
    symbols, MCS and waveform. Sionna does the scrambling, the LDPC code and the CRC. `detector` is
    its `JointReceiver`, whose users are all layers of all users.

    Args:
        transmitter: A `PUSCHSchedule`, or the list of users that makes one. Or a Sionna
            `PUSCHTransmitter`, which then sets the precision, the device and the placement.
        rx_array: An `Array`, or the size of a half-wavelength ULA.
        fft_size: Samples in a symbol without its prefix, unless a schedule says so. Sionna's own
            modulator has as many as there are subcarriers.
        cyclic_prefix: Samples before each symbol: one number, or one per symbol.
        adc: One bit by default.
        decoder_rounds: Most times that the decoder feeds the detector; 0 decodes only at the end.
        num_bp_iterations: Most iterations of belief propagation each time.
        carrier_hz: As for a `PUSCHSchedule`.
        **options: Those of `JointReceiver`, such as `prior` and `num_rounds`.
    """

    def __init__(
        self,
        transmitter: Any,
        rx_array: Array | int,
        *,
        fft_size: int | None = None,
        cyclic_prefix: int | Sequence[int] = 0,
        adc: ADC | None = None,
        decoder_rounds: int = 3,
        num_bp_iterations: int = 20,
        carrier_hz: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self.schedule = _schedule(transmitter, fft_size, cyclic_prefix, carrier_hz)
        like = _like(transmitter)
        self.num_users = len(self.schedule.users)
        self.num_layers = max(user.config.num_layers for user in self.schedule.users)
        self.detector = JointReceiver(_frame(self.schedule, 0, like), rx_array, adc, **options)
        self.decoder_rounds = _checks.count("decoder_rounds", decoder_rounds, 100, least=0)
        iterations = _checks.count("num_bp_iterations", num_bp_iterations, 1000)
        self.blocks = self.schedule.codes(iterations, like)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of the third release has one decoder and no schedule."""
        if "schedule" not in state:
            state = state | {"schedule": None, "blocks": UserCodes.of_one(state["blocks"])}
        super().__setstate__(state)

    def forward(
        self,
        signs: Tensor,
        antenna_snr_db: float | Tensor | None = None,
        *,
        channel: Tensor | None = None,
        carrier_offset: float | Tensor | None = None,
        slot: SlotIndex = 0,
    ) -> tuple[Tensor, Tensor]:
        """The bits `[..., U, n]` of each transport block, and its CRC status `[..., U]`.

        The arguments are those of `JointReceiver`. `signs` hold whole slots, or just the symbols
        from the first to the last that any user has. A known `channel` has one user per layer, with
        any precoder applied. `slot` says how many slots after the stated one each comes: a number,
        or `[...]` as from `find_slots`.
        """
        with untracked():
            known: dict[str, Any] = {"channel": channel, "carrier_offset": carrier_offset}
            return self.decode(self.detect(signs, antenna_snr_db, slot=slot, **known).llrs)

    def detect(
        self,
        signs: Tensor,
        antenna_snr_db: float | Tensor | None = None,
        *,
        channel: Tensor | None = None,
        carrier_offset: float | Tensor | None = None,
        slot: SlotIndex = 0,
    ) -> Detection:
        """The result of `detector`, with the decoder in its loop."""
        _checks.complex_matrices("signs", signs, None, None)
        batch, slots = signs.shape[:-2], torch.as_tensor(slot, device="cpu")
        if slots.is_floating_point() or slots.is_complex():
            raise TypeError(f"slot must hold whole numbers, got {slots.dtype}")
        slots = _checks.per_sample("slot", slots, batch, 0)
        if len(numbers := slots.unique().tolist()) < 2:
            return self._detected(sum(numbers), signs, antenna_snr_db, channel, carrier_offset)
        named = {"signs": 2, "antenna_snr_db": 0, "channel": 4, "carrier_offset": 0}
        given = zip((signs, antenna_snr_db, channel, carrier_offset), named.items(), strict=True)
        inputs = tuple(
            _checks.per_sample(name, value, batch, axes) if isinstance(value, Tensor) else value
            for value, (name, axes) in given
        )
        order = slots.argsort(stable=True)
        rows = ((n, order[slots[order] == n].to(signs.device)) for n in numbers)
        found = concatenate([self._detected(n, *take(inputs, own)) for n, own in rows])
        return unflattened(take(found, order.argsort().to(signs.device)), batch)

    def decode(self, llrs: Tensor) -> tuple[Tensor, Tensor]:
        """The bits and the CRC status, from the LLRs of all layers."""
        batch, rows = llrs.shape[:-2], llrs.reshape(-1, *llrs.shape[-2:])
        stand_in = rows if len(rows) else rows.new_zeros(1, *rows.shape[1:])
        with full_precision(llrs):
            return unflattened(take(self.blocks.bits(stand_in), slice(len(rows))), batch)

    def _detected(self, slot: int, signs: Any, snr_db: Any, channel: Any, offset: Any) -> Detection:
        detector, schedule = self.detector, self.schedule
        if slot:
            detector = detector.with_frame(_frame(schedule, slot, detector.frame.pilots.real))
        lengths = [n + schedule.fft_size for n in schedule.prefixes(slot)] if schedule else [0]
        if signs.shape[-1] >= (total := sum(lengths)) > detector.frame.length:
            if signs.shape[-1] >= total + schedule.fft_size:
                raise ValueError(f"a slot has {total} samples, but signs have {signs.shape[-1]}")
            signs = signs.narrow(-1, sum(lengths[: schedule.symbols.start]), detector.frame.length)
            if channel is not None and channel.shape[-2:-1] == (len(lengths),):
                channel = channel[..., schedule.symbols, :]
        known: dict[str, Any] = {"channel": channel, "carrier_offset": offset}
        if self.decoder_rounds:
            known |= {"decoder": self.blocks, "decoder_rounds": self.decoder_rounds}
        return detector(signs, snr_db, **known)


def pusch_frame(transmitter: Any, fft_size: int, cyclic_prefix: int | Sequence[int]) -> Frame:
    """The frame of a Sionna `PUSCHTransmitter`."""
    return _frame(_schedule(transmitter, fft_size, cyclic_prefix, None), 0, _like(transmitter))


def _schedule(
    given: Any, fft_size: int | None, cyclic_prefix: Any, carrier_hz: float | None
) -> PUSCHSchedule:
    if isinstance(given, PUSCHSchedule):
        if fft_size not in (None, given.fft_size) or cyclic_prefix != 0 or carrier_hz is not None:
            raise ValueError("a PUSCHSchedule has its own fft_size, cyclic_prefix and carrier_hz")
        return given
    if fft_size is None:
        raise TypeError("PUSCHReceiver needs fft_size, unless it is given a PUSCHSchedule")
    timing: dict[str, Any] = {"fft_size": fft_size, "cyclic_prefix": cyclic_prefix}
    if hasattr(given, "_pusch_configs"):
        return PUSCHSchedule.of_sionna(given._pusch_configs, carrier_hz=carrier_hz, **timing)
    if not isinstance(given, Sequence | dict) and not hasattr(given, "dmrs"):
        raise TypeError(
            "transmitter must be a PUSCHSchedule, a list of users or a Sionna PUSCHTransmitter, "
            f"got {type(given).__name__}; for another grid use Frame.from_sionna and JointReceiver"
        )
    return PUSCHSchedule(given, carrier_hz=carrier_hz, **timing)


def _like(transmitter: Any) -> Tensor:
    dtype = getattr(transmitter, "dtype", torch.float32)
    return torch.empty(0, dtype=dtype, device=getattr(transmitter, "device", None))


def _frame(schedule: PUSCHSchedule, slot: int, like: Tensor) -> Frame:
    """A copy, as the schedule keeps its own on the CPU."""
    return copy.deepcopy(schedule.frame(slot, whole=False)).to(like.device, like.dtype)
