"""A simulated multi-user uplink in plain values, as `link`, `simulate` and recipes give it."""

import dataclasses
import functools
import math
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
from torchbms.physics.geometry import Array
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.qam import check_order, modulate
from torchbms.physics.simulation import gaussian, seeded
from torchbms.physics.taps import delay_range
from torchbms.receiver.nr.pusch import pusch_frame
from torchbms.receiver.nr.pusch_settings import Settings, pusch_transmitter

SYMBOLS, SPACING_KHZ = 14, 120
_FIRST_PILOT, _MOST_USERS, _MOST_BLOCKS = 2, 8, 273
_USUAL_MCS, _MOST_LEVEL_DB = 14, 100
_LATEST_PATH, _MOST_BAND = 1 / 14, 0.6  # of our own models: shares of a symbol, and of their band


class Slots(NamedTuple):
    """What was sent, and through what.

    Attributes:
        bits: The information bits, `[B, U, k]`.
        coded: The bits on the air, `[B, U, n]`; without a code, the same.
        channel: H, `[B, M, U, S or 1, K]`.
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

    Pilots fill the third symbol, and with over four users the fourth too.

    Args:
        rx: Receive antennas: a number for a ULA, or rows and columns for a UPA.
        users: 1 to 8.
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

    def __post_init__(self) -> None:
        _checks.count("users", self.users, _MOST_USERS)
        _checks.count("resource_blocks", self.resource_blocks, _MOST_BLOCKS)
        _checks.count("polarizations", self.polarizations, 2)
        _checks.count("bits", self.bits, 8, least=0)
        if self.mcs is not None:
            _checks.count("mcs", self.mcs, 28, least=0)
        if self.bits_per_symbol is not None:
            check_order(self.bits_per_symbol)
            if self.mcs is not None:
                raise ValueError("mcs and bits_per_symbol both set the constellation; give one")
        for name in ("speed_kmh", "carrier_offset", "spread_db"):
            if getattr(self, name):
                _checks.positive(name, getattr(self, name))
        if self.interferer_db is not None and not abs(self.interferer_db) <= _MOST_LEVEL_DB:
            raise ValueError(
                f"interferer_db must be within ±{_MOST_LEVEL_DB}, got {self.interferer_db}"
            )
        if self.model not in MODELS:
            raise ValueError(f"model must be one of {', '.join(MODELS)}; got {self.model!r}")
        if self.speed_kmh and self.model not in STANDARD_MODELS:
            raise ValueError(f"speed_kmh needs a 3GPP model such as 'umi', not '{self.model}'")

    @property
    def coded(self) -> bool:
        """Whether the slots are Sionna's PUSCH."""
        return self.bits_per_symbol is None

    def changed(self, **values: Any) -> "Uplink":
        """With other values; `mcs` and `bits_per_symbol` replace each other."""
        if {"mcs", "bits_per_symbol"} & set(values):
            values = {"mcs": None, "bits_per_symbol": None} | values
        return dataclasses.replace(self, **values)

    def array(self) -> Array:
        """The receive array."""
        return make_array(self.rx, polarizations=self.polarizations)

    def pusch(self) -> list[Settings]:
        """Each user's settings in Sionna."""
        return [
            {
                "n_rnti": user + 1,
                "carrier": {"subcarrier_spacing": SPACING_KHZ, "n_size_grid": self.resource_blocks},
                "dmrs": {"length": self._pilot_symbols(), "dmrs_port_set": [user]},
                "tb": {"mcs_index": _USUAL_MCS if self.mcs is None else self.mcs},
            }
            for user in range(self.users)
        ]

    def transmitter(self) -> Any:
        """The Sionna `PUSCHTransmitter` of coded slots, which takes its bits as an argument."""
        if not self.coded:
            raise ValueError("slots without a code have no PUSCH transmitter; give mcs")
        return _transmitter(self)

    @on_host()
    def frame(self) -> Frame:
        """The frame, in float32 on the CPU."""
        subcarriers = 12 * self.resource_blocks
        fft_size = self.fft_size
        if fft_size is None:
            fft_size = 2 ** math.ceil(math.log2(subcarriers / 0.9))
        if self.bits_per_symbol is None:
            return pusch_frame(self.transmitter(), fft_size, self.cyclic_prefix)
        pilots = self._comb_pilots(subcarriers)
        return Frame(
            pilots,
            (pilots == 0).all(0).all(1, keepdim=True).expand(-1, subcarriers),
            fft_size=fft_size,
            bits_per_symbol=self.bits_per_symbol,
            cyclic_prefix=self.cyclic_prefix,
        )

    def adc(self, antenna_snr_db: float) -> ADC:
        """The ADC, set up for the mean input at this SNR."""
        if self.bits < 2:
            return OneBitADC() if self.bits else IdealADC()
        frame, width = self.frame(), self.spread_db * math.log(10) / 10
        level = math.sinh(width) / width if width else 1.0
        other = 0 if self.interferer_db is None else 10 ** (self.interferer_db / 10)
        load = (self.users * level + other) * frame.num_subcarriers / frame.fft_size
        return UniformADC(self.bits, input_power=1 + 10 ** (antenna_snr_db / 10) * load)

    @on_host()
    def draw(self, count: int, generator: torch.Generator) -> Slots:
        """Bits and channels. Each slot has surroundings of its own."""
        encoder = self.transmitter()._tb_encoder if self.coded else None
        size = self.frame().num_bits if encoder is None else encoder.k
        bits = torch.randint(2, (count, self.users, size), generator=generator).float()
        uniform = 2 * torch.rand(2, count, self.users, generator=generator, dtype=torch.float32) - 1
        levels = 10 ** (self.spread_db / 20 * uniform[0])
        channel = torch.stack([self._response(generator) for _ in range(count)])
        return Slots(
            bits=bits,
            coded=bits if encoder is None else encoder(bits),
            channel=channel * levels[:, None, :, None, None],
            carrier_offset=self.carrier_offset * uniform[1],
            interference=self._interference(count, generator),
        )

    def observe(self, slots: Slots, antenna_snr_db: float, generator: torch.Generator) -> Tensor:
        """The samples of these slots."""
        return self.frame().observe(
            slots.coded,
            slots.channel,
            antenna_snr_db,
            adc=self.adc(antenna_snr_db),
            carrier_offset=slots.carrier_offset if self.carrier_offset else None,
            interference=slots.interference,
            generator=generator,
        )

    def _interference(self, count: int, generator: torch.Generator) -> Tensor | None:
        if self.interferer_db is None:
            return None
        alone = self.changed(users=1)
        channel = torch.stack([alone._response(generator)[:, 0] for _ in range(count)])
        symbols = gaussian((count, 1, SYMBOLS, channel.shape[-1]), channel, generator)
        return 10 ** (self.interferer_db / 20) * channel * symbols

    def _pilot_symbols(self) -> int:
        return 1 if self.users <= 4 else 2

    def _comb_pilots(self, subcarriers: int) -> Tensor:
        """As DMRS of type 1: two combs, each shared through signs over frequency and time."""
        count = self._pilot_symbols()
        bits = torch.randint(2, (count, subcarriers), generator=seeded(0, "pilots"))
        sequence = math.sqrt(2) * modulate(bits, 2)
        pilots = sequence.new_zeros(self.users, SYMBOLS, subcarriers)
        places, times = torch.arange(subcarriers // 2), torch.arange(count)[:, None]
        for user, own in enumerate(pilots):
            signs = 1 - 2 * ((places * (user % 2) + times * (user // 4)) % 2)
            own[_FIRST_PILOT : _FIRST_PILOT + count, user // 2 % 2 :: 2] = sequence * signs
        return pilots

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
}


@functools.lru_cache(maxsize=4)
def _transmitter(uplink: Uplink) -> Any:
    return pusch_transmitter(uplink.pusch())
