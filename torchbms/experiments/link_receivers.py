"""The receivers that a link study compares. Each gives LLRs, and one decoder serves them all."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbms import _checks, _text
from torchbms._tensors import phasor
from torchbms.experiments.plots import KNOWN_CHANNEL
from torchbms.experiments.sionna_receiver import Stock
from torchbms.files.checkpoint import load_pretrained
from torchbms.neural.neural_bms import NeuralBMS
from torchbms.physics.adc import ADC
from torchbms.physics.few_bit import UniformADC
from torchbms.physics.frame import Frame
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.simulation import USUAL_ENERGY
from torchbms.physics.users import Users
from torchbms.receiver.joint_receiver import PLAIN_OPTIONS, Detection, JointReceiver
from torchbms.receiver.nr.pusch import PUSCHReceiver
from torchbms.receiver.uplink import Uplink
from torchbms.solvers.remarks import no_misfit_warning

Factory = Callable[[Uplink, ADC], nn.Module]

_TAPS_PER_SYMBOL, _LEAD = 3 / 32, 3  # the taps start a little before the first path


class Turbo(nn.Module):
    """The joint receiver with the decoder in its loop."""

    def __init__(self, uplink: Uplink, adc: ADC, **options: Any) -> None:
        super().__init__()
        options = _behind_filter(uplink, options)
        self.receiver = PUSCHReceiver(uplink.schedule(), uplink.array(), adc=adc, **options)

    def forward(self, signs: Tensor, antenna_snr_db: float) -> Tensor:
        with no_misfit_warning():  # as in `Joint`
            return self.receiver.detect(signs, antenna_snr_db).llrs


class Joint(JointReceiver):
    """The joint receiver alone."""

    def __init__(self, uplink: Uplink, adc: ADC, **options: Any) -> None:
        super().__init__(uplink.frame(), uplink.array(), adc, **_behind_filter(uplink, options))

    def forward(self, *arguments: Any, **known: Any) -> Detection:
        with no_misfit_warning():  # the slots follow the frame, and some fail the test by chance
            return super().forward(*arguments, **known)


class OneByOne(nn.Module):
    """A joint receiver for each user alone, to which the others are noise or interference."""

    def __init__(self, uplink: Uplink, adc: ADC, **options: Any) -> None:
        super().__init__()
        frame, options = uplink.frame(), _behind_filter(uplink, options)
        self.num_bits = frame.num_bits
        frames = (Frame(**frame.arguments([user])) for user in range(frame.num_users))
        self.users = nn.ModuleList(JointReceiver(f, uplink.array(), adc, **options) for f in frames)

    def forward(self, signs: Tensor, antenna_snr_db: float) -> Tensor:
        with no_misfit_warning():  # the others are bound to contradict its frame
            rows = [receiver(signs).llrs for receiver in self.users]
        return torch.cat([pad(row, (0, self.num_bits - row.shape[-1])) for row in rows], -2)


class Told(Joint):
    """The reference, which is also given the true channel."""

    def __init__(self, uplink: Uplink, adc: ADC, **options: Any) -> None:
        if uplink.carrier_offset:
            raise ValueError("a carrier offset is no response, so no receiver can be told it")
        super().__init__(uplink, adc, **options)


class Linear(nn.Module):
    """`NeuralBMS` on the pilots, and LMMSE on the Bussgang model of the data."""

    def __init__(self, uplink: Uplink, adc: ADC, *, num_taps: int | None = None) -> None:
        super().__init__()
        frame = uplink.frame()
        usual = min(
            _checks.MAX_TAPS, frame.fft_size, max(8, round(_TAPS_PER_SYMBOL * frame.fft_size))
        )
        sent = frame.to_time(frame.pilots[:, frame.pilot_rows]).roll(-_LEAD, -1).flatten(1)
        operator = MIMOOperator(
            sent,
            rx_array=uplink.array(),
            tx_array=Users(uplink.users),
            num_taps=usual if num_taps is None else num_taps,
            symbol_length=frame.fft_size,
        )
        self.estimator = NeuralBMS(operator, adc=adc)
        # One round has no cavity yet, so it is linear. It still measures the noise of its symbols.
        self.detector = JointReceiver(frame, uplink.array(), adc, num_rounds=1)

    def forward(self, signs: Tensor, antenna_snr_db: float) -> Tensor:
        frame, operator = self.detector.frame, self.estimator.operator
        gain_db = 10 * math.log10(operator.num_rx * operator.num_tx / USUAL_ENERGY)
        pilots = signs[..., frame.windows[frame.pilot_rows].flatten()]
        tones = (
            torch.arange(frame.num_subcarriers, device=signs.device) - frame.num_subcarriers // 2
        )
        frequencies = tones.float() / frame.fft_size
        response = self.estimator(pilots, antenna_snr_db + gain_db).frequency_response(frequencies)
        response = response * phasor(2 * math.pi * _LEAD * frequencies) * 10 ** (gain_db / 20)
        with no_misfit_warning():  # it would blame the frame for the estimate's error
            return self.detector(signs, antenna_snr_db, channel=response[..., None, :]).llrs


class Decimated(nn.Module):
    """A receiver for white noise, on one in so many samples of a faster ADC."""

    def __init__(self, factory: Factory, uplink: Uplink, adc: ADC) -> None:
        super().__init__()
        self.factor, self.adc = uplink.oversampling, adc
        if isinstance(adc, UniformADC):
            self.adc = UniformADC(uplink.bits, input_power=adc.input_power * self.factor)
        self.receiver = factory(uplink.changed(oversampling=1), self.adc)

    def forward(self, signs: Tensor, antenna_snr_db: float) -> Tensor:
        in_noise_units = signs[..., :: self.factor] * self.factor**0.5
        return self.receiver(self.adc(in_noise_units), antenna_snr_db)


def _behind_filter(uplink: Uplink, options: dict[str, Any]) -> dict[str, Any]:
    return {"passband": uplink.passband} | options


_OPTIONS = (*PLAIN_OPTIONS, "passband")
#: The label, the kind and the options of each name.
RECEIVERS: dict[str, tuple[str, type[nn.Module], tuple[str, ...]]] = {
    "turbo": ("JointReceiver with the decoder", Turbo, (*_OPTIONS, "prior", "decoder_rounds")),
    "joint": ("JointReceiver", Joint, (*_OPTIONS, "prior")),
    "separate": ("JointReceiver, user by user", OneByOne, (*_OPTIONS, "prior")),
    "told": (KNOWN_CHANNEL, Told, _OPTIONS),
    "linear": ("NeuralBMS and a linear detector", Linear, ("num_taps",)),
    "sionna": ("Sionna's receiver", Stock, ("interpolation",)),
}


def parse_receiver(text: str) -> tuple[str, Factory]:
    """The label and the factory of NAME or NAME,KEY=VALUE."""
    name, *given = (part.strip() for part in text.split(","))
    if name.lower() not in RECEIVERS:
        raise ValueError(f"the receiver '{name}' is none of {', '.join(RECEIVERS)}")
    label, kind, known = RECEIVERS[name.lower()]
    options = dict(map(_text.option, given))
    for key in options:
        if key not in known:
            raise ValueError(
                f"the receiver '{name}' has no option '{key}'; it takes {', '.join(known)}"
            )

    def build(uplink: Uplink, adc: ADC) -> nn.Module:
        prior = {"prior": load_pretrained(str(options["prior"]))} if "prior" in options else {}
        factory = partial(kind, **options | prior)
        if uplink.oversampling > 1 and "passband" not in known:
            return Decimated(factory, uplink, adc)
        return factory(uplink, adc)

    return ", ".join([label, *given]), build
