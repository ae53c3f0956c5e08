"""An ADC behind receive chains that have offsets or gains, or that are out of order."""

import torch
from torch import Tensor

from torchbms._tensors import as_complex, as_real
from torchbms.physics.adc import ADC, ROOT2, Bussgang
from torchbms.physics.probit import Likelihood


class ImpairedADC(ADC):
    """Another ADC, whose chains add an offset, and some of whose I or Q branches tell nothing.

    Args:
        adc: The ADC itself.
        working: Whether the I and the Q branch of each chain work, `[M, 2]`.
        offsets: Complex `[M]` in noise units; minus these are the chains' thresholds.
    """

    adc: ADC
    working: Tensor
    offsets: Tensor | None

    def __init__(self, adc: ADC, working: Tensor, offsets: Tensor | None = None) -> None:
        super().__init__()
        self.adc = adc
        self.register_buffer("working", working[:, None].clone())
        self.register_buffer(
            "offsets", None if offsets is None else as_real(offsets)[:, None].clone()
        )

    @staticmethod
    def behind(adc: ADC, working: Tensor, offsets: Tensor | None = None) -> "ImpairedADC":
        """The same, but around an ADC that only masks, it takes over that mask."""
        if isinstance(adc, ImpairedADC) and adc.offsets is None:
            working, adc = working & adc.working[:, 0], adc.adc
        return ImpairedADC(adc, working, offsets)

    @property
    def blind_to_power(self) -> bool:
        return self.adc.blind_to_power and self.offsets is None

    def check_shape(self, num_chains: int, length: int) -> None:
        if num_chains != len(self.working):
            raise ValueError(f"the ADC has {len(self.working)} chains, but the array {num_chains}")
        self.adc.check_shape(num_chains, length)

    def in_windows(self, windows: Tensor) -> ADC:
        offsets = None if self.offsets is None else as_complex(self.offsets[:, 0])
        return ImpairedADC(self.adc.in_windows(windows), self.working[:, 0], offsets)

    def check(self, samples: Tensor) -> None:
        self.adc.check(samples)

    def read(self, samples: Tensor) -> Tensor:
        return self.adc.read(samples)

    def samples(self, readings: Tensor) -> Tensor:
        return self.adc.samples(readings)

    def likelihood(
        self, signal: Tensor, readings: Tensor, noise: Tensor | None = None
    ) -> Likelihood:
        terms = self.adc.likelihood(self._shifted(signal, ROOT2), readings, noise)
        return Likelihood(*(term * self.working.to(term) for term in terms))

    def white_weights(self, curvature: Tensor) -> Tensor | None:
        return self.adc.white_weights(curvature)

    def fisher(self, signal: Tensor) -> Tensor:
        return self.adc.fisher(self._shifted(signal, ROOT2)) * self.working.to(signal)

    def bussgang(self, input_power: Tensor) -> Bussgang:
        offset, gain, distortion = super().bussgang(input_power)
        return Bussgang(offset, gain * self.working.all(-1).to(gain), distortion)

    def arrays(self) -> dict[str, Tensor]:
        raise ValueError("the faults of one capture are not saved; use the plain ADC here")

    def _shifted(self, values: Tensor, unit: float = 1.0) -> Tensor:
        return values if self.offsets is None else values + unit * self.offsets.to(values)

    def quantize(self, parts: Tensor) -> Tensor:
        return self.adc.quantize(self._shifted(parts))

    def _moments(self, centre: Tensor, std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.adc._moments(self._shifted(centre), std)


class AmplifiedADC(ImpairedADC):
    """For solvers alone: another ADC, behind real `gains` `[M]` that leave the noise as it is."""

    gains: Tensor

    def __init__(self, adc: ADC, gains: Tensor) -> None:
        super().__init__(adc, gains.new_ones(len(gains), 2, dtype=torch.bool))
        self.register_buffer("gains", gains[:, None, None].clone())

    def likelihood(
        self, signal: Tensor, readings: Tensor, noise: Tensor | None = None
    ) -> Likelihood:
        # All of `noise` beyond 1 is the error of the signal, which is amplified with it.
        noise = None if noise is None else (1 + self.gains**2 * (noise**2 - 1)).sqrt()
        value, score, curvature = self.adc.likelihood(signal * self.gains, readings, noise)
        return Likelihood(value, score * self.gains, curvature * self.gains**2)
