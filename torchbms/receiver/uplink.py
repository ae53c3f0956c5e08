"""A simulated multi-user uplink in plain values, as `link`, `simulate` and recipes give it."""

import copy
import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._tensors import on_host, phasor, power
from torchbms.channels.models import MODELS, random_channels
from torchbms.channels.standard import STANDARD_MODELS, standard_responses
from torchbms.physics.adc import ADC, OneBitADC
from torchbms.physics.arrays import make_array
from torchbms.physics.few_bit import IdealADC, UniformADC
from torchbms.physics.frame import Frame
from torchbms.physics.frame_checks import MAX_USERS
from torchbms.physics.geometry import Array
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.qam import check_order
from torchbms.physics.simulation import gaussian
from torchbms.physics.taps import delay_range
from torchbms.receiver.grants import (
    MOST_LEVEL_DB,
    MOST_PORTS,
    SYMBOLS,
    Grant,
    comb_grid,
    dmrs_ports,
    pusch_placement,
)
from torchbms.receiver.nr.pusch_settings import Settings, pusch_transmitter
from torchbms.receiver.nr.schedule import PUSCHSchedule

SPACING_KHZ, _MOST_BLOCKS, _USUAL_MCS, _MOST_OVERSAMPLING = 120, 273, 14, 16
_LATEST_PATH, _MOST_BAND = 1 / 14, 0.6  # of our own models: shares of a symbol, and of their band


class Slots(NamedTuple):
    """What was sent, and through what.

    Attributes:
        bits: The information bits, `[B, U, k]`. Shorter rows are padded with zeros.
        coded: The bits on the air, `[B, U, n]`; without a code, the same.
        channel: H, `[B, M, U, S or 1, K]`, with any phase noise.
        carrier_offset: In subcarrier spacings, `[B, U]`.
        interference: As it arrives, `[B, M, S, K]`, if there is any.
    """

    bits: Tensor
    coded: Tensor
    channel: Tensor
    carrier_offset: Tensor
    interference: Tensor | None


@dataclass(frozen=True, kw_only=True)
class Uplink:
    """Slots of 14 symbols at 120 kHz spacing and 28 GHz, from single-antenna users.

    Pilots fill the third symbol, and where over four users overlap, the fourth too.

    Args:
        rx: Receive antennas: a number for a ULA, or rows and columns for a UPA.
        users: 1 to 8, who all have the whole slot; or as many as there are `grants`.
        mcs: Of table 1 of 3GPP TS 38.214, for slots coded by Sionna. The default, 14, is 16-QAM
            at rate 0.54, and 20 is 64-QAM at rate 0.55.
        bits_per_symbol: In place of `mcs`, for slots without a code.
        resource_blocks: Of 12 subcarriers each.
        fft_size: By default the least power of two that leaves a tenth of the band empty.
        cyclic_prefix: Samples before each symbol.
        bits: ADC resolution from 1 to 8, or 0 for no quantisation.
        model: Any of `random_channels`; those of 3GPP need Sionna.
        speed_kmh: Of every user, in a 3GPP model.
        carrier_offset: Each user's is uniform within this many subcarrier spacings.
        spread_db: Each user's level is uniform within this much of 0 dB.
        polarizations: Of the receive array; 2 doubles its elements.
        interferer_db: The level of one more user, who sends Gaussian symbols and no pilots.
        grants: A `Grant` for each user: its own blocks, symbols, MCS and level.
        transform_precoding: Whether the users send DFT-s-OFDM.
        ptrs: Whether those that send CP-OFDM add a PT-RS, in each symbol and every other block.
        phase_noise_deg: The RMS step of each user's phase from one symbol to the next.
        oversampling: How many times faster than its analogue filter is wide the ADC samples, 1 to
            16. `fft_size` and `cyclic_prefix` count slow samples, and the frame fast ones.
    """

    rx: int | tuple[int, int] = 64
    users: int = 4
    mcs: int | None = None
    bits_per_symbol: int | None = None
    resource_blocks: int = 16
    fft_size: int | None = None
    cyclic_prefix: int = 0
    bits: int = 1
    model: str = "umi"
    speed_kmh: float = 0.0
    carrier_offset: float = 0.0
    spread_db: float = 3.0
    polarizations: int = 1
    interferer_db: float | None = None
    grants: tuple[Grant, ...] | None = None
    transform_precoding: bool = False
    ptrs: bool = False
    phase_noise_deg: float = 0.0
    oversampling: int = 1

    def __post_init__(self) -> None:
        if self.grants is not None:
            if self.users not in (Uplink.users, len(self.grants)):
                raise ValueError(f"there are {len(self.grants)} grants, but {self.users} users")
            grants = tuple(Grant(**g) if isinstance(g, Mapping) else g for g in self.grants)
            vars(self).update(grants=grants, users=len(grants))
        _checks.count("users", self.users, MOST_PORTS if self.grants is None else MAX_USERS)
        _checks.count("resource_blocks", self.resource_blocks, _MOST_BLOCKS)
        _checks.count("polarizations", self.polarizations, 2)
        _checks.count("bits", self.bits, 8, least=0)
        _checks.count("oversampling", self.oversampling, _MOST_OVERSAMPLING)
        if self.fft_size is not None:
            _checks.count("fft_size", self.fft_size)
        if (size := self.slot_bytes()) > _checks.MAX_ARRAY_BYTES:
            raise ValueError(
                f"one slot would take {size / 2**30:,.0f} GiB, above the limit of "
                f"{_checks.MAX_ARRAY_BYTES // 2**30}; use fewer antennas or a smaller fft_size"
            )
        if self.mcs is not None:
            _checks.count("mcs", self.mcs, 28, least=0)
        if self.bits_per_symbol is not None:
            check_order(self.bits_per_symbol)
            if self.mcs is not None:
                raise ValueError("mcs and bits_per_symbol both set the constellation; give one")
        for name in ("speed_kmh", "carrier_offset", "spread_db", "phase_noise_deg"):
            if getattr(self, name):
                _checks.positive(name, getattr(self, name))
        if self.interferer_db is not None and not abs(self.interferer_db) <= MOST_LEVEL_DB:
            raise ValueError(
                f"interferer_db must be within ±{MOST_LEVEL_DB}, got {self.interferer_db}"
            )
        if self.model not in MODELS:
            raise ValueError(f"model must be one of {', '.join(MODELS)}; got {self.model!r}")
        if self.speed_kmh and self.model not in STANDARD_MODELS:
            raise ValueError(f"speed_kmh needs a 3GPP model such as 'umi', not '{self.model}'")
        dmrs_ports(grants := self._grants(), self.resource_blocks)
        if not self.coded and (self.ptrs or any(g.mcs is not None or g.pi2bpsk for g in grants)):
            raise ValueError("ptrs and a grant's mcs and pi2bpsk need coded slots")
        if self.coded and any(grant.bits_per_symbol for grant in grants):
            raise ValueError(
                "a grant's bits_per_symbol needs slots without a code; give the uplink's"
            )
        if self.ptrs and all(map(self._is_spread, grants)):
            raise ValueError("ptrs needs a user without transform precoding")

    @property
    def coded(self) -> bool:
        """Whether the slots are Sionna's PUSCH."""
        return self.bits_per_symbol is None

    @property
    def passband(self) -> int | None:
        """The bins that the filter passes, for a receiver; `None` without oversampling."""
        return self._fft_size() if self.oversampling > 1 else None

    def changed(self, **values: Any) -> "Uplink":
        """With other values; `mcs` and `bits_per_symbol` replace each other."""
        if {"mcs", "bits_per_symbol"} & set(values):
            values = {"mcs": None, "bits_per_symbol": None} | values
        if "grants" in values:
            values = {"users": Uplink.users} | values
        return dataclasses.replace(self, **values)

    def described(self) -> dict[str, Any]:
        """Its values for a table, without those that the first link tables did not have."""
        later = {"grants", "transform_precoding", "ptrs", "phase_noise_deg", "oversampling"}
        unused = {name for name in later if getattr(self, name) == getattr(Uplink, name)}
        return {k: v for k, v in dataclasses.asdict(self).items() if k not in unused}

    def array(self) -> Array:
        """The receive array."""
        return make_array(self.rx, polarizations=self.polarizations)

    def pusch(self) -> list[Settings]:
        """Each user's settings for a `PUSCHSchedule`."""
        grants, blocks, users = self._grants(), self.resource_blocks, list[Settings]()
        for grant, port in zip(grants, ports := dmrs_ports(grants, blocks), strict=True):
            mcs = next(each for each in (grant.mcs, self.mcs, _USUAL_MCS) if each is not None)
            settings = {
                "n_rnti": len(users) + 1,
                "carrier": {"subcarrier_spacing": SPACING_KHZ, "n_size_grid": blocks},
                "dmrs": {"length": 1 + max(ports) // 4, "dmrs_port_set": [port]},
                "tb": {"mcs_index": mcs},
            }
            if self._is_spread(grant) or self.ptrs:
                settings["transform_precoding" if self._is_spread(grant) else "ptrs"] = True
            users.append(settings | pusch_placement(grant, blocks))
        return users

    def schedule(self) -> PUSCHSchedule:
        """That of coded slots."""
        if not self.coded:
            raise ValueError("slots without a code have no PUSCH; give mcs")
        return _schedule(self)

    def transmitter(self) -> Any:
        """The Sionna `PUSCHTransmitter` of coded slots, which takes its bits as an argument."""
        if not self.coded:
            raise ValueError("slots without a code have no PUSCH transmitter; give mcs")
        if self.grants is not None:
            raise ValueError("Sionna's transmitter and receiver take no grants")
        return _transmitter(self)

    @on_host()
    def frame(self) -> Frame:
        """The frame, in float32 on the CPU."""
        if self.coded:
            return copy.deepcopy(self.schedule().frame())
        grants = self._grants()
        pilots, data = comb_grid(grants, self.resource_blocks)
        return Frame(
            pilots,
            data[0] if self.grants is None else data,
            bits_per_symbol=[g.bits_per_symbol or self.bits_per_symbol or 0 for g in grants],
            transform_precoding=[*map(self._is_spread, grants)],
            **self.timing(),
        )

    def timing(self) -> dict[str, Any]:
        """The `fft_size` and `cyclic_prefix` of the frame, in the samples of the ADC."""
        sizes = {"fft_size": self._fft_size(), "cyclic_prefix": self.cyclic_prefix}
        return {name: self.oversampling * size for name, size in sizes.items()}

    def slot_bytes(self) -> int:
        """Those of the samples of one slot."""
        prefix = _checks.count("cyclic_prefix", self.cyclic_prefix, least=0)
        return 8 * self.array().size * SYMBOLS * self.oversampling * (self._fft_size() + prefix)

    def adc(self, antenna_snr_db: float) -> ADC:
        """The ADC, set up for the mean input at this SNR."""
        _checks.amplitude(antenna_snr_db, torch.empty(1, 1, device="cpu"), "antenna_snr_db")
        if self.bits < 2:
            return OneBitADC() if self.bits else IdealADC()
        blocks, width = self.resource_blocks, self.spread_db * math.log(10) / 10
        level = math.sinh(width) / width if width else 1.0
        other = 0 if self.interferer_db is None else 10 ** (self.interferer_db / 10)
        users = sum(
            10 ** (g.level_db / 10) * len(g.blocks(blocks)) / blocks for g in self._grants()
        )
        load = (users * level + other) * 12 * blocks / self._fft_size()
        total = 1 + 10 ** (antenna_snr_db / 10) * load
        return UniformADC(self.bits, input_power=total / self.oversampling)

    def block_sizes(self) -> tuple[int, ...]:
        """The information bits of each user in a slot."""
        return self.schedule().block_sizes if self.coded else self.frame().bit_counts

    @on_host()
    def draw(self, count: int, generator: torch.Generator) -> Slots:
        """Bits and channels. Each slot has surroundings of its own."""
        sizes = torch.tensor(self.block_sizes())
        bits = torch.randint(2, (count, self.users, int(sizes.max())), generator=generator).float()
        bits *= torch.arange(bits.shape[2]) < sizes[:, None]
        uniform = 2 * torch.rand(2, count, self.users, generator=generator, dtype=torch.float32) - 1
        own_db = torch.tensor([grant.level_db for grant in self._grants()], dtype=torch.float32)
        levels = 10 ** (self.spread_db / 20 * uniform[0] + own_db / 20)
        channel = torch.stack([self._response(generator) for _ in range(count)])
        if self.phase_noise_deg:
            steps = torch.randn(count, 1, self.users, SYMBOLS, 1, generator=generator).float()
            channel = channel * phasor(math.radians(self.phase_noise_deg) * steps.cumsum(3))
        return Slots(
            bits=bits,
            coded=self.schedule().encode(bits) if self.coded else bits,
            channel=channel * levels[:, None, :, None, None],
            carrier_offset=self.carrier_offset * uniform[1],
            interference=self._interference(count, generator),
        )

    def observe(
        self,
        slots: Slots,
        antenna_snr_db: float,
        generator: torch.Generator,
        frame: Frame | None = None,
    ) -> Tensor:
        """The samples of these slots. `frame` may be that of another slot number."""
        return (frame or self.frame()).observe(
            slots.coded,
            slots.channel,
            antenna_snr_db,
            adc=self.adc(antenna_snr_db),
            carrier_offset=slots.carrier_offset if self.carrier_offset else None,
            interference=slots.interference,
            generator=generator,
            passband=self.passband,
        )

    def _interference(self, count: int, generator: torch.Generator) -> Tensor | None:
        if self.interferer_db is None:
            return None
        alone = Uplink(
            rx=self.rx,
            users=1,
            resource_blocks=self.resource_blocks,
            model=self.model,
            speed_kmh=self.speed_kmh,
            polarizations=self.polarizations,
        )
        channel = torch.stack([alone._response(generator)[:, 0] for _ in range(count)])
        symbols = gaussian((count, 1, SYMBOLS, channel.shape[-1]), channel, generator)
        return 10 ** (self.interferer_db / 20) * channel * symbols

    def _grants(self) -> tuple[Grant, ...]:
        return self.grants or (Grant(),) * self.users

    def _is_spread(self, grant: Grant) -> bool:
        own = grant.transform_precoding
        return self.transform_precoding if own is None else own

    def _fft_size(self) -> int:
        usual = 2 ** math.ceil(math.log2(12 * self.resource_blocks / 0.9))
        return usual if self.fft_size is None else self.fft_size

    def _response(self, generator: torch.Generator) -> Tensor:
        """`[M, U, S or 1, K]`, with unit mean power for each user."""
        rx, subcarriers = self.array(), 12 * self.resource_blocks
        if self.model in STANDARD_MODELS:
            shape = (self.users, SYMBOLS, subcarriers)
            return standard_responses(
                self.model, rx, shape, 1e3 * SPACING_KHZ, self.speed_kmh, generator
            )
        # The band is the flat middle of a wider one, in whose taps the paths lie.
        taps = min(_checks.MAX_TAPS, 8 + subcarriers // 8)
        first, last = delay_range(taps)
        spacing = min(_LATEST_PATH / (last - first), _MOST_BAND / subcarriers)
        one_user = MIMOOperator(
            torch.ones(1, taps, dtype=torch.complex64), rx_array=rx, num_taps=taps
        )
        channels = random_channels(one_user, self.users, model=self.model, generator=generator)
        frequencies = (torch.arange(subcarriers) - subcarriers // 2).float() * spacing
        response = one_user.frequency_response(channels, frequencies).transpose(0, 1)
        # The window opens with the earliest delay that a path may have.
        response = response * phasor(2 * math.pi * first * frequencies)
        return response * power(response).mean((0, 2, 3), keepdim=True).rsqrt()


#: Uplinks by name.
SCENARIOS = {
    "light": Uplink(mcs=14),
    "moving": Uplink(mcs=14, speed_kmh=30.0),
    "loaded": Uplink(users=8, mcs=20),
    "scheduled": Uplink(
        grants=(
            Grant(num_blocks=8, mcs=14),
            Grant(first_block=8, mcs=20, level_db=6),
            Grant(first_block=4, num_blocks=6, mcs=6, transform_precoding=True, level_db=-6),
            Grant(first_block=12, mcs=1, transform_precoding=True, pi2bpsk=True, level_db=-12),
            Grant(num_blocks=3, num_symbols=7, mcs=12),
            Grant(first_block=10, num_blocks=4, first_symbol=7, mcs=9, level_db=-2),
        )
    ),
}


@functools.lru_cache(maxsize=4)
def _transmitter(uplink: Uplink) -> Any:
    return pusch_transmitter(uplink.pusch())


@functools.lru_cache(maxsize=4)
def _schedule(uplink: Uplink) -> PUSCHSchedule:
    return PUSCHSchedule(uplink.pusch(), **uplink.timing())
