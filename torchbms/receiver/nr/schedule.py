"""PUSCHSchedule: what the users of a 5G NR uplink send, slot by slot."""

import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbms import _checks
from torchbms._tensors import on_host
from torchbms.channels.standard import seeded_sionna
from torchbms.physics.frame import Frame
from torchbms.physics.frame_checks import checked_prefixes
from torchbms.receiver.nr.numerology import standard_prefixes, symbol_phases
from torchbms.receiver.nr.pusch_settings import UserSettings, user_settings
from torchbms.receiver.nr.reference_signals import data_mask, pilot_grid
from torchbms.receiver.nr.user_codes import Coding, UserCodes

_SHARED = ("subcarrier_spacing", "cyclic_prefix", "n_start_grid", "slot_number")
_KEPT_FRAMES = 8


class PUSCHSchedule:
    """The users of a carrier, placed as in TS 38.211. They keep their grants from slot to slot.

    `find_slots` and `PUSCHReceiver` take one. `block_sizes` holds the bits of each user's
    transport block.

    Args:
        users: Each user's settings as a dict, which docs/nr.md lists; or a Sionna `PUSCHConfig`.
        fft_size: Samples in a symbol without its prefix.
        cyclic_prefix: Samples before each symbol, in every slot: one number, or one per symbol.
        carrier_hz: With it, slots have the standard's prefixes and its phase per symbol. 0 gives
            the prefixes alone.
    """

    def __init__(
        self,
        users: Sequence[Any],
        *,
        fft_size: int,
        cyclic_prefix: int | Sequence[int] = 0,
        carrier_hz: float | None = None,
    ) -> None:
        users = [users] if isinstance(users, Mapping) or not isinstance(users, Sequence) else users
        _checks.count("the number of users", len(users))
        self.users = [u if isinstance(u, UserSettings) else user_settings(u) for u in users]
        self.carrier, self.num_blocks = self.users[0].config.carrier, _carrier_blocks(self.users)
        self.fft_size = _checks.count("fft_size", fft_size)
        self.carrier_hz = carrier_hz and _checks.positive("carrier_hz", carrier_hz)
        self._codings = [*map(Coding.of, self.users)]
        self.block_sizes = tuple(coding.block_size for coding in self._codings)
        spans = [user.config.symbol_allocation for user in self.users]
        #: The symbols from the first to the last that any user has.
        self.symbols = slice(min(first for first, _ in spans), max(map(sum, spans)))
        self._prefixes = self._stated_prefixes(cyclic_prefix)
        self._frames: dict[tuple[int, bool], Frame] = {}
        self.frame().check_pilots()

    @staticmethod
    def of_sionna(users: Sequence[Any], **timing: Any) -> "PUSCHSchedule":
        """As Sionna's transmitter places them: centred, with a DMRS that starts at their blocks."""
        parsed = [*map(user_settings, users)]
        for config in (user.config for user in parsed):
            if config.n_start_bwp or config.carrier.n_start_grid:
                warnings.warn(
                    "Sionna's transmitter ignores n_start_bwp and n_start_grid; for the standard's "
                    "placement, give the receiver the configs themselves",
                    stacklevel=3,
                )
            config.carrier.n_size_grid = config.num_resource_blocks
            config.n_start_bwp = config.carrier.n_start_grid = 0
        return PUSCHSchedule(parsed, **timing)

    def slot_number(self, slot: int) -> int:
        """In the radio frame, of the slot that comes so many after the stated one."""
        return (self.carrier.slot_number + slot) % self.carrier.num_slots_per_frame

    def prefixes(self, slot: int = 0) -> Sequence[int]:
        """Of all symbols of that slot."""
        return self._prefixes or standard_prefixes(
            self.carrier, self.slot_number(slot), self.fft_size
        )

    def frame(self, slot: int = 0, *, whole: bool = True) -> Frame:
        """That of the slot so many after the stated one, with a user for each layer.

        Without `whole`, it has only the symbols from the first to the last that any user has.
        """
        key = self.slot_number(slot), whole or self.symbols == slice(0, len(self.prefixes()))
        if key not in self._frames:
            if len(self._frames) >= _KEPT_FRAMES:
                del self._frames[next(iter(self._frames))]
            self._frames[key] = self._built(slot, slice(None) if whole else self.symbols)
        return self._frames[key]

    def encode(self, bits: Tensor) -> Tensor:
        """Transport blocks `[B, U, max(block_sizes)]` to the bits that `Frame.observe` sends."""
        if bits.shape[1:] != (shape := (len(self.users), max(self.block_sizes))):
            raise ValueError(
                f"bits must have shape [B, {shape[0]}, {shape[1]}], got {[*bits.shape]}"
            )
        return self._codes.encode(bits.float().cpu()).to(bits)

    def codes(self, num_iterations: int, like: Tensor) -> UserCodes:
        """Encoders and decoders."""
        with seeded_sionna("a coded link", torch.Generator()):
            return UserCodes.of(self.users, num_iterations, like)

    @functools.cached_property
    def _codes(self) -> UserCodes:
        return self.codes(1, torch.empty(0, dtype=torch.float32, device="cpu"))

    def _stated_prefixes(self, given: Any) -> tuple[int, ...] | None:
        """A list may leave out the symbols that no user has."""
        count, (first, stop, _) = self.carrier.num_symbols_per_slot, self.symbols.indices(14)
        given = given.tolist() if hasattr(given, "tolist") else given
        if isinstance(given, Sequence) and len(given) == stop - first:
            given = [given[0]] * first + [*given] + [given[-1]] * (count - stop)
        stated = checked_prefixes(given, count, self.fft_size)
        if self.carrier_hz is None:
            return stated
        standard = standard_prefixes(self.carrier, self.slot_number(0), self.fft_size)
        if any(stated) and [*stated] not in (standard, [min(standard)] * count):
            raise ValueError(
                f"with a carrier frequency the prefixes are the standard's, of {min(standard)} "
                "samples and more each half subframe; leave out the cyclic prefix"
            )
        return None

    @on_host()
    def _built(self, slot: int, symbols: slice) -> Frame:
        number, grids, masks = self.slot_number(slot), [], []
        for user in self.users:
            first, blocks = user.config.n_start_bwp, user.config.num_resource_blocks
            edges = [(0, 0), (12 * first, 12 * (self.num_blocks - first - blocks))]
            own = pilot_grid(user, number, self.carrier.n_start_grid + first)
            grids += [np.pad(layer, edges) for layer in own]
            masks += [np.pad(data_mask(user), edges)] * len(own)
        pilots, data = (torch.from_numpy(np.stack(each)) for each in (grids, masks))
        pairs = zip(self.users, self._codings, strict=True)
        layers = [(u, c.bits_per_symbol) for u, c in pairs for _ in range(c.num_layers)]
        rotation = None
        if self.carrier_hz or any(bits == 1 for _, bits in layers):
            phases = symbol_phases(self.carrier, number, self.carrier_hz or 0)[:, None]
            quarter_turns = torch.arange(pilots.shape[2]) % 2 + 0.5
            turns = [torch.exp(0.5j * math.pi * quarter_turns * (bits == 1)) for _, bits in layers]
            pilots, rotation = pilots * phases, (phases * torch.stack(turns)[:, None])[:, symbols]
        is_shared = bool((data == data[0]).all() and data.any((0, 1)).all())
        return Frame(
            pilots[:, symbols].to(torch.complex64),
            data[0, symbols] if is_shared else data[:, symbols],
            fft_size=self.fft_size,
            bits_per_symbol=[bits for _, bits in layers],
            cyclic_prefix=self.prefixes(slot)[symbols],
            transform_precoding=[user.transform_precoding for user, _ in layers],
            rotation=rotation,
        )


def _carrier_blocks(users: Sequence[UserSettings]) -> int:
    """The stated number, or else as many as the users need."""
    configs = [user.config for user in users]
    stated = {user.config.carrier.n_size_grid for user in users if user.states_carrier}
    values = {name: {getattr(config.carrier, name) for config in configs} for name in _SHARED}
    for name, found in (values | {"n_size_grid": stated}).items():
        if len(found) > 1:
            raise ValueError(
                f"the users share one carrier, but have carrier.{name} {sorted(found)}"
            )
    needed = max(config.n_start_bwp + config.num_resource_blocks for config in configs)
    if needed > (blocks := min(stated, default=needed)):
        raise ValueError(
            f"n_start_bwp and n_size_bwp reach up to block {needed}, but the carrier has {blocks}; "
            "they count from its first block"
        )
    return blocks
