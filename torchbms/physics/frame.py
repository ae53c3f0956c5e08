"""A slot of OFDM symbols: where its pilots and data lie, and how it becomes samples."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import accumulate
from numbers import Number
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbms import _checks
from torchbms._precision import full_precision
from torchbms._tensors import as_complex, as_tensor, dft, free_to_read, phasor, power
from torchbms.physics.adc import ADC, OneBitADC
from torchbms.physics.allocation import Group, Modulation, grouped
from torchbms.physics.frame_checks import checked_grid, checked_prefixes, per_user, pilot_fault
from torchbms.physics.holding import KeepsComplex, joined
from torchbms.physics.qam import all_bits, check_order, checked_constellation, modulate, symmetry
from torchbms.physics.simulation import filtered_noise, receive

MAX_FFT_SIZE = 2**15


class Frame(KeepsComplex):
    """The resource grid of one slot. It sets the precision and the device.

    A slot has S symbols of K subcarriers. These run from the lowest up, with DC at `K // 2`, and
    the other bins of the FFT are guard bands. An element with neither pilots nor data is empty.

    Args:
        pilots: Complex `[U, S, K]` for U users or layers, and zero outside the pilots. Data
            symbols have a mean power of 1. As a parameter, the pilots learn where they stand.
        data: Bool `[S, K]`: where every user sends data. Or `[U, S, K]`, for each its own; its
            band then runs from its lowest to its highest subcarrier in use.
        fft_size: F; 1 is one flat carrier.
        bits_per_symbol: 1 for BPSK (±1), 2 for QPSK, 4 for 16-QAM, 6 or 8. Or one per user.
            Shorter rows of bits and LLRs are padded with zeros at the end.
        cyclic_prefix: Samples before each symbol: one number, or one per symbol.
        constellation: Points of your own with a mean power of 1, `[2 ** bits_per_symbol]` for 1 to
            10 bits. A point's index is its bits as a number, the first one highest. As a
            parameter they learn, and are scaled to that power wherever they are used. Or a list
            with points or `None` for each user.
        transform_precoding: DFT-s-OFDM, for all users or for each: a DFT spreads the data of each
            symbol over the user's band.
        rotation: Known phasors on the data, before any such DFT, that broadcast to `[U, S, K]`.
            They make π/2-BPSK, or a phase per symbol.
    """

    pilot_values: Tensor
    point_values: Tensor
    data: Tensor
    pilot_places: Tensor
    pilot_rows: Tensor
    data_places: Tensor
    windows: Tensor
    #: In how many rotations the constellation looks the same.
    symmetry = 4

    def __init__(
        self,
        pilots: Tensor,
        data: Tensor,
        *,
        fft_size: int,
        bits_per_symbol: int | Sequence[int],
        cyclic_prefix: int | Sequence[int] = 0,
        constellation: Tensor | Sequence[Tensor | None] | None = None,
        transform_precoding: bool | Sequence[bool] = False,
        rotation: Tensor | None = None,
    ) -> None:
        super().__init__()
        pilots, data = checked_grid(as_tensor(pilots), as_tensor(data))
        self.num_users, self.num_symbols, self.num_subcarriers = pilots.shape
        self.fft_size = _checks.count("fft_size", fft_size, MAX_FFT_SIZE)
        if self.fft_size < self.num_subcarriers:
            raise ValueError(
                f"fft_size is {fft_size}, less than the {self.num_subcarriers} subcarriers; "
                "pilots are [users, symbols, subcarriers]"
            )
        self.prefixes = checked_prefixes(cyclic_prefix, self.num_symbols, self.fft_size)
        ends = list(accumulate(prefix + self.fft_size for prefix in self.prefixes))
        #: Samples in a slot.
        self.length = ends[-1]
        modulations = _modulations(len(pilots), bits_per_symbol, constellation, transform_precoding)
        self._modulate_as(modulations, pilots.detach(), data, rotation)
        counts = data.expand(pilots.shape).sum((1, 2)).tolist()
        #: The bits that each user sends in a slot, and the most of them.
        self.bit_counts = tuple(
            n * m.bits_per_symbol for n, m in zip(counts, modulations, strict=True)
        )
        self.num_bits = max(self.bit_counts)

        self.hold("pilot_values", pilots, pilots, "pilots")
        places = pilots.detach() != 0
        rows = places.any(2).any(0).nonzero()[:, 0]
        self.pilot_symbols = tuple(rows.tolist())
        self._pilot_fault = pilot_fault(pilots.detach())
        self.register_buffer("data", data.clone())
        with pilots.device:
            windows = torch.tensor(ends)[:, None] + torch.arange(-self.fft_size, 0)
        derived = {"pilot_places": places, "data_places": data.flatten().nonzero()[:, 0]}
        for name, value in (derived | {"pilot_rows": rows, "windows": windows}).items():
            self.register_buffer(name, value, persistent=False)

    def _modulate_as(
        self, modulations: list[Modulation], pilots: Tensor, data: Tensor, rotation: Tensor | None
    ) -> None:
        bits, constellation, _ = modulations[0]
        orders = tuple(int(each.bits_per_symbol) for each in modulations)
        self.bits_per_symbol: Any = orders if len({*orders}) > 1 else orders[0]
        alike = all(b == bits and c is constellation and not s for b, c, s in modulations)
        if data.ndim == 3 or rotation is not None or not alike:
            build = partial(Frame, fft_size=self.fft_size, cyclic_prefix=self.prefixes)
            groups = grouped(pilots, data.expand(pilots.shape), modulations, rotation, build)
            self.own_groups = nn.ModuleList(groups)
        elif constellation is None:
            self.symmetry = 2 if check_order(bits) == 1 else 4
        else:
            points = checked_constellation(constellation, bits).to(pilots)
            self.hold("point_values", constellation, points, "a constellation")
            self.symmetry = symmetry(points.detach())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In a pickle of the third release, all users are alike."""
        super().__setstate__({"bit_counts": (state["num_bits"],) * state["num_users"]} | state)

    @property
    def is_uniform(self) -> bool:
        """Whether all users send one constellation on the same elements, as plain OFDM."""
        return "own_groups" not in self._modules

    def groups(self) -> list[Group]:
        """The users that are alike, each with a uniform frame on its own band."""
        if self.is_uniform:
            return [Group(range(self.num_users), slice(0, self.num_subcarriers), self)]
        pilots, groups = self.pilots, cast(Iterable[Group], self.own_groups)
        return [group.with_pilots(pilots) for group in groups]

    def group_of(self, user: int) -> Group:
        """The one that has this user."""
        _checks.count("user", user, self.num_users - 1, least=0)
        return next(group for group in self.groups() if user in group.users)

    def bit_mask(self) -> Tensor:
        """False where a row of bits is padding, `[U, num_bits]`."""
        places = torch.arange(self.num_bits, device=self.data.device)
        return torch.stack([places < count for count in self.bit_counts])

    def arguments(self, users: Sequence[int] | None = None) -> dict[str, Any]:
        """Those that make this frame again as it stands, or one for some of its users alone."""
        timing = {"fft_size": self.fft_size, "cyclic_prefix": self.prefixes}
        chosen = [*(range(self.num_users) if users is None else users)]
        pilots, groups = self.pilots.detach()[chosen], [self.group_of(user) for user in chosen]
        points = {group.users: group.frame.constellation for group in groups}
        points = {key: None if value is None else value.detach() for key, value in points.items()}
        rotation = torch.ones_like(pilots)
        for row, user, group in zip(rotation, chosen, groups, strict=True):
            if group.rotation is not None:
                row[:, group.band] = as_complex(group.rotation)[group.users.index(user)]
        return timing | {
            "pilots": pilots,
            "data": self.data if self.data.ndim == 2 else self.data[chosen],
            "bits_per_symbol": [group.frame.bits_per_symbol for group in groups],
            "constellation": [points[group.users] for group in groups],
            "transform_precoding": [group.is_spread for group in groups],
            "rotation": None if groups[0].rotation is None else rotation,
        }

    @staticmethod
    def from_sionna(
        resource_grid: Any,
        bits_per_symbol: int,
        *,
        fft_size: int | None = None,
        cyclic_prefix: int | Sequence[int] | None = None,
    ) -> "Frame":
        """The frame of a Sionna `ResourceGrid`. Its users are all streams of all transmitters.

        `fft_size` and `cyclic_prefix` replace those of the grid, as for a receiver that samples
        faster than the band is wide.
        """
        kinds = resource_grid.build_type_grid().flatten(0, 1)  # data, pilot, guard, DC
        if (kinds != kinds[0]).any():
            raise ValueError(
                "a pilot mask that differs between streams is not supported; give all of them "
                "the same mask, with zero pilots where a stream is silent"
            )
        values = resource_grid.pilot_pattern.pilots
        pilots = values.new_zeros(kinds.shape).masked_scatter(kinds == 1, values)
        size, used = kinds.shape[2], (kinds[0] < 2).any(0).nonzero()[:, 0]
        count = max(2 * (size // 2 - int(used[0])), 2 * (int(used[-1]) - size // 2) + 1)
        band = slice(size // 2 - count // 2, size // 2 - count // 2 + count)
        own_prefix = int(resource_grid.cyclic_prefix_length)
        if cyclic_prefix is None and own_prefix and fft_size not in (None, size):
            raise ValueError(
                f"the grid's cyclic prefix of {own_prefix} is for its own FFT of {size}; "
                f"give cyclic_prefix in the samples of fft_size={fft_size}"
            )
        return Frame(
            pilots[..., band],
            kinds[0, :, band] == 0,
            fft_size=size if fft_size is None else fft_size,
            bits_per_symbol=bits_per_symbol,
            cyclic_prefix=own_prefix if cyclic_prefix is None else cyclic_prefix,
        )

    @property
    def pilots(self) -> Tensor:
        """The current pilots, complex `[U, S, K]`."""
        return joined(self.pilot_values) * self.pilot_places

    @property
    def constellation(self) -> Tensor | None:
        """The current points, if they are a user's own and the frame `is_uniform`."""
        if "point_values" in self._parameters:
            points = joined(self.point_values).to(self.pilots)
            return points * power(points).mean().rsqrt()
        return joined(self.point_values) if "point_values" in self._buffers else None

    def modulate(self, bits: Tensor, user: int = 0) -> Tensor:
        """Bits `[..., n * bits_per_symbol]` to the symbols `[..., n]` of a user's constellation."""
        if not self.is_uniform:
            return self.group_of(user).frame.modulate(bits)
        dtype = self.pilot_values.dtype.to_complex()
        return modulate(bits, self.bits_per_symbol, dtype=dtype, constellation=self.constellation)

    def points(self, user: int = 0) -> Tensor:
        """Those of a user's constellation, `[2 ** bits_per_symbol]`, by their bits as a number."""
        frame = self if self.is_uniform else self.group_of(user).frame
        return frame.modulate(all_bits(frame.bits_per_symbol, self.data.device))[:, 0]

    def grid(self, bits: Tensor) -> Tensor:
        """What the users send: bits `[..., U, num_bits]` and the pilots as `[..., U, S, K]`."""
        if bits.shape[-2:] != (self.num_users, self.num_bits):
            raise ValueError(
                f"bits must have shape [..., {self.num_users}, {self.num_bits}], "
                f"got {list(bits.shape)}"
            )
        if not self.is_uniform:
            rows: dict[int, Tensor] = {}
            for group in self.groups():
                own = group.frame.grid(group.of(bits, -2)[..., : group.frame.num_bits])
                edges = group.band.start, self.num_subcarriers - group.band.stop
                rows |= zip(
                    group.users, pad(group.to_subcarriers(own), edges).unbind(-3), strict=True
                )
            return torch.stack([rows[user] for user in range(self.num_users)], -3)
        pilots, symbols = self.pilots, self.modulate(bits)
        empty = symbols.new_zeros(*symbols.shape[:-1], self.data.numel())
        return (
            empty.index_copy(-1, self.data_places, symbols).unflatten(-1, self.data.shape) + pilots
        )

    def observe(
        self,
        bits: Tensor,
        channel: Tensor,
        antenna_snr_db: float | Tensor,
        *,
        adc: ADC | None = None,
        carrier_offset: Tensor | None = None,
        interference: Tensor | None = None,
        generator: torch.Generator | None = None,
        passband: int | None = None,
    ) -> Tensor:
        """`Q(sqrt(rho) ifft(Σ_u H_u x_u) + N)`: the samples `[..., M, length]` of a slot.

        Args:
            bits: `[..., U, num_bits]`.
            channel: H, complex `[..., M, U, S, K]`; S or K may be 1.
            antenna_snr_db: `10 log10(rho)`, a number or `[...]`.
            adc: Q; one bit by default.
            carrier_offset: Of each user, in subcarrier spacings: `[..., U]`.
            interference: What others add to `Σ_u H_u x_u`, `[..., M, S, K]`.
            generator: Source of the CN(0, 1) noise N.
            passband: The bins of the FFT that an analogue filter passes. N then has unit power in
                each of those, and the ADC adds white noise 20 dB below their sum.
        """
        self.check_channel(channel, None)
        grid = self.grid(bits)
        with full_precision(grid):
            users = zip(channel.to(grid.dtype).unbind(-3), grid.unbind(-3), strict=True)
            parts = (self.to_samples(h * x[..., None, :, :]) for h, x in users)
            if carrier_offset is not None:
                offsets = self._per_user(as_tensor(carrier_offset)).to(grid.real)
                turns = self.carrier(offsets)[..., None, :].unbind(-3)
                parts = (part * turn for part, turn in zip(parts, turns, strict=True))
            others = grid.new_zeros(()) if interference is None else self.to_samples(interference)
            signal = sum(parts, others.to(grid.dtype))
        _checks.amplitude(antenna_snr_db, signal, "antenna_snr_db")
        share = (self.checked_passband(passband) or self.fft_size) / self.fft_size
        noise = filtered_noise(signal, share, generator)
        return receive(signal, antenna_snr_db, adc or OneBitADC(), generator, noise)

    def carrier(self, offsets: Tensor) -> Tensor:
        """The phasors `[..., length]` of offsets in subcarrier spacings; 1 at the slot's middle."""
        times = torch.arange(self.length, device=offsets.device) - (self.length - 1) / 2
        return phasor(2 * torch.pi / self.fft_size * offsets[..., None] * times.to(offsets))

    def to_samples(self, grid: Tensor) -> Tensor:
        """`[..., S, K]` to the samples `[..., length]`, with their cyclic prefixes."""
        symbols = self.to_time(grid).unbind(-2)
        pairs = zip(symbols, self.prefixes, strict=True)
        return torch.cat([part for x, n in pairs for part in (x[..., self.fft_size - n :], x)], -1)

    def to_time(self, grid: Tensor) -> Tensor:
        """The unitary inverse FFT, from subcarriers `[..., K]` to a window `[..., F]`."""
        return self.from_bins(pad(grid, (0, self.fft_size - self.num_subcarriers)))

    def to_grid(self, windows: Tensor) -> Tensor:
        """The adjoint of `to_time`."""
        return self.to_bins(windows)[..., : self.num_subcarriers]

    def to_bins(self, windows: Tensor) -> Tensor:
        """All of the FFT: the subcarriers from the lowest up, and then the guard bands."""
        return dft(windows, unitary=True).roll(self.num_subcarriers // 2, -1)

    def from_bins(self, bins: Tensor) -> Tensor:
        """The inverse of `to_bins`."""
        return dft(bins.roll(-(self.num_subcarriers // 2), -1), inverse=True, unitary=True)

    def whole_slots(self, signs: Tensor, num_rx: int) -> Tensor:
        """Samples `[..., M, length]`, without a channel's tail of less than one symbol."""
        _checks.complex_matrices("signs", signs, None, None)
        tail = signs.shape[-1] - self.length
        # Prefixes that nobody has stated would add as much to every symbol.
        are_prefixes = tail > 0 and tail % self.num_symbols == 0 and not any(self.prefixes)
        if signs.shape[-2] == num_rx and 0 <= tail < self.fft_size and not are_prefixes:
            return signs[..., : self.length] if tail else signs
        prefix = self.prefixes[0] if len(set(self.prefixes)) == 1 else "their prefixes"
        advice = "cut them to one slot, from its start"
        if signs.shape[-2] != num_rx:
            advice = "the symbols of an antenna stand in one row"
        elif signs.shape[-1] % self.num_symbols == 0:
            advice += f". Or is a symbol {signs.shape[-1] // self.num_symbols} samples long?"
        raise ValueError(
            f"signs must have shape [..., {num_rx}, {self.length}] for {self.num_symbols} symbols "
            f"of {self.fft_size} + {prefix} samples, got {list(signs.shape)}; {advice}"
        )

    def checked_passband(self, passband: int | None) -> int | None:
        """A number of bins that holds the subcarriers and fits into the FFT."""
        if passband is None:
            return None
        return _checks.count("passband", passband, self.fft_size, least=self.num_subcarriers)

    def check_pilots(self) -> None:
        """Raise unless the pilots can tell the users' channels apart."""
        if self._pilot_fault:
            raise ValueError(f"{self._pilot_fault}; change the pilots, or give the channel")

    def check_channel(self, channel: Tensor, num_rx: int | None) -> None:
        """Raise unless this is a response `[..., M, U, S or 1, K or 1]`."""
        _checks.complex_matrices("channel", channel, None, None)
        sizes = [
            (num_rx or channel.shape[-4:][0],),
            (self.num_users,),
            (self.num_symbols, 1),
            (self.num_subcarriers, 1),
        ]
        if channel.ndim < 4 or any(
            got not in allowed for got, allowed in zip(channel.shape[-4:], sizes, strict=True)
        ):
            raise ValueError(
                f"channel must have shape [..., {num_rx or 'M'}, {self.num_users}, "
                f"{self.num_symbols} or 1, {self.num_subcarriers} or 1] for antennas, users, "
                f"symbols and subcarriers, got {list(channel.shape)}"
            )
        if free_to_read(channel):
            _checks.finite("channel", channel)

    def _per_user(self, offsets: Tensor) -> Tensor:
        if offsets.shape[-1:] != (self.num_users,):
            raise ValueError(
                f"carrier_offset must have shape [..., {self.num_users}], got {list(offsets.shape)}"
            )
        return offsets

    def extra_repr(self) -> str:
        return (
            f"{self.num_users} users, {self.num_symbols} symbols of {self.num_subcarriers} "
            f"subcarriers, fft_size={self.fft_size}, bits_per_symbol={self.bits_per_symbol}"
        )


def _modulations(num_users: int, *given: Any) -> list[Modulation]:
    bits, points, spread = given
    if isinstance(points, Sequence) and all(isinstance(each, Number) for each in points):
        points = as_tensor(points)  # one constellation, and not one per user
    named = zip(Modulation._fields, (bits, points, spread), strict=True)
    columns = (per_user(name, value, num_users) for name, value in named)
    return [Modulation(*row) for row in zip(*columns, strict=True)]
