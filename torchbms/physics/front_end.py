"""A simulated system in plain values, as recipes, sweeps and the command line give it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from torchbms import _checks
from torchbms.physics.adc import ADC, OneBitADC
from torchbms.physics.arrays import make_array, polarizations_by_end
from torchbms.physics.combiner import PhaseShifters, random_beams
from torchbms.physics.few_bit import DISTORTION, FewBitADC, IdealADC, UniformADC
from torchbms.physics.geometry import Array
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.pilots import PILOT_KINDS, LearnablePilots, named_pilots, random_pilots
from torchbms.physics.simulation import gaussian, seeded
from torchbms.physics.users import Users


@dataclass(frozen=True, kw_only=True)
class FrontEnd:
    """Arrays, pilots and ADC; the defaults are the paper's.

    Args:
        rx: Receive antennas: a number for a ULA, or rows and columns for a UPA.
        tx: Transmit antennas, likewise.
        spacing: Element spacing in wavelengths.
        calibration_error: Each element gets a known gain of 1 + CN(0, calibration_error²).
        pilots: The kind of pilots.
        pilot_length: T; by default 5/4 of the transmit antennas times the taps, in whole symbols.
        grid: Cells on each array axis; by default four cells per antenna.
        bits: ADC resolution from 1 to 8, or 0 for no quantisation.
        edges: Cell edges in noise units, in place of `bits`.
        dither: RMS of one-bit thresholds, drawn per sample, relative to the RMS input.
        input_power: The ADC's design input power in noise units; by default the mean input.
        seed: For random pilots, beams, calibration and thresholds.
        users: Number of separate single-antenna users, in place of `tx`.
        num_taps: D; 1 is narrowband.
        rolloff: Of the raised-cosine pulse; 0 is a sinc.
        symbol_length: Samples in one OFDM symbol, if each has a cyclic prefix of its own.
        guard: Empty subcarriers at each edge of the band, for "ofdm" pilots.
        polarizations: 2 doubles the elements of each end that has more than one position; or one
            number for each end, receiver first.
        beams: The number of beams behind a combiner of `random_beams`; by default there is none.
        min_range: That of the receive array, in wavelengths.
    """

    rx: int | tuple[int, int] = 64
    tx: int | tuple[int, int] = 64
    spacing: float = 0.5
    calibration_error: float = 0.0
    pilots: Literal["zadoff-chu", "dft", "random", "ofdm"] = "zadoff-chu"
    pilot_length: int | None = None
    grid: int | None = None
    bits: int = 1
    edges: tuple[float, ...] | None = None
    dither: float = 0.0
    input_power: float | None = None
    seed: int = 0
    users: int | None = None
    num_taps: int = 1
    rolloff: float = 0.0
    symbol_length: int | None = None
    guard: int = 0
    polarizations: int | tuple[int, int] = 1
    beams: int | None = None
    min_range: float | None = None

    def __post_init__(self) -> None:
        if self.polarizations_by_end()[1] > 1 and self.users is not None:
            raise ValueError("separate users have one antenna each, and so one polarisation")
        _checks.count("bits", self.bits, 8, least=0)
        if self.pilots not in PILOT_KINDS:
            raise ValueError(f"pilots must be one of {', '.join(PILOT_KINDS)}, got {self.pilots!r}")
        for name in ("dither", "calibration_error"):
            if getattr(self, name):
                _checks.positive(name, getattr(self, name))
        if self.users is not None and self.tx != FrontEnd.tx:
            raise ValueError("tx and users both set the transmit side; give one")
        if self.guard and self.pilots != "ofdm":
            raise ValueError(f"guard subcarriers need 'ofdm' pilots, not {self.pilots!r}")
        if self.num_taps != 1 and self.pilots == "dft":
            raise ValueError("'dft' pilots are single tones, which cannot tell taps apart")
        if self.symbol_length is not None and self.pilots == "zadoff-chu":
            raise ValueError(
                "'zadoff-chu' pilots are one symbol; symbol_length needs 'ofdm' or 'random'"
            )
        if self.edges is not None and self.bits != 1:
            raise ValueError("edges and bits both set the ADC's resolution; give one")
        if self.dither and (self.bits != 1 or self.edges is not None):
            raise ValueError("dither needs a one-bit ADC; it cannot go with bits or edges")

    def polarizations_by_end(self) -> tuple[int, int]:
        """Of the receiver and of the transmitter."""
        rx, tx = (math.prod(_as_shape(end)) for end in (self.rx, self.tx))
        return polarizations_by_end(self.polarizations, rx, tx if self.users is None else 1)

    def operator(self, *, learn_pilots: bool = False, learn_combiner: bool = False) -> MIMOOperator:
        """The operator, in float32 on the default device."""
        rx = self._array(self.rx, stream=1)
        tx = self._array(self.tx, stream=2) if self.users is None else Users(self.users)
        length = self._usual_length(tx.size) if self.pilot_length is None else self.pilot_length
        band: dict[str, Any] = {"num_taps": self.num_taps, "symbol_length": self.symbol_length}
        if self.pilots == "random":
            drawn = random_pilots(tx.size, length, generator=self._generator(0))
            pilots = drawn.to(torch.get_default_device())
        else:
            pilots = named_pilots(self.pilots, tx.size, length, guard=self.guard, **band)
        combiner: Any = None
        if self.beams is not None:
            beams = random_beams(rx.size, self.beams, generator=self._generator(4))
            combiner = PhaseShifters(beams) if learn_combiner else beams
        elif learn_combiner:
            raise ValueError("there is no combiner to learn; give the number of beams")
        return MIMOOperator(
            LearnablePilots(pilots) if learn_pilots else pilots,
            grid=None if self.grid is None else [end.square_grid(self.grid) for end in (rx, tx)],
            rx_array=rx,
            tx_array=tx,
            rolloff=self.rolloff,
            combiner=combiner,
            **band,
        )

    def adc(self, snr_db: float | None = None, mean_energy: float = 4.0) -> ADC:
        """The ADC, set up for channels with the given mean |H|² at the given SNR."""
        if self.edges is not None:
            return FewBitADC(self.edges)
        if self.bits == 0 or (self.bits == 1 and not self.dither):
            return OneBitADC() if self.bits else IdealADC()
        operator, power = self.operator(), self.input_power
        if power is None:
            if snr_db is None:
                raise ValueError("a few-bit or dithered ADC needs input_power when the SNR varies")
            _checks.amplitude(snr_db, torch.empty(1, 1, device="cpu"))
            power = 1 + 10 ** (snr_db / 10) * mean_energy / operator.num_rx
        if self.bits > 1:
            return UniformADC(self.bits, input_power=power)
        scale = self.dither * math.sqrt(_checks.positive("input_power", power))
        return OneBitADC(thresholds=scale * self._gaussian(3, *operator.sample_shape))

    def distortion(self) -> float:
        """β for the rate bound: the ADC's relative squared error on data, which is not dithered."""
        if self.edges is None:
            return DISTORTION[self.bits]
        std = max(map(abs, self.edges)) / 2 or 1.0
        power = torch.tensor([[self.input_power or 2 * std**2]], dtype=torch.float64, device="cpu")
        _, gain, distortion = self.adc().bussgang(power)
        return float(distortion / (distortion + gain**2 * power))

    def _usual_length(self, num_tx: int) -> int:
        num_taps = _checks.count("num_taps", self.num_taps, _checks.MAX_TAPS)
        if self.symbol_length is None:
            return math.ceil(1.25 * num_tx * num_taps)
        per_symbol = _checks.count("symbol_length", self.symbol_length, least=num_taps) // num_taps
        return math.ceil(1.25 * num_tx / per_symbol) * self.symbol_length

    def _array(self, shape: int | tuple[int, int], stream: int) -> Array:
        polarizations, min_range = self.polarizations_by_end()[stream - 1], self.min_range
        array = make_array(
            shape, self.spacing, None, polarizations, min_range if stream == 1 else None
        )
        if not self.calibration_error:
            return array
        return array.with_gains(1 + self.calibration_error * self._gaussian(stream, array.size))

    def _gaussian(self, stream: int, *shape: int) -> Tensor:
        return gaussian(shape, torch.empty(0, dtype=torch.complex64), self._generator(stream))

    def _generator(self, stream: int) -> torch.Generator:
        return seeded(self.seed, f"front end {stream}")


def _as_shape(size: int | Sequence[int]) -> Sequence[int]:
    return size if isinstance(size, Sequence) else (size,)
