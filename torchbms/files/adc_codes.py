"""From the codes in which samples are saved to the levels of their ADC."""

import numpy as np
import torch
from torch import Tensor

from torchbms.files.variables import Variable
from torchbms.physics.adc import ADC, LEVEL_TOLERANCE, OneBitADC
from torchbms.physics.few_bit import FewBitADC


def is_one_bit(samples: Tensor) -> bool:
    """Whether samples `[..., M, T]` take two values, apart from chains that are silent."""
    return _threshold(samples) is not None


def decode_samples(variable: Variable, samples: Tensor, adc: ADC, any_step: bool = False) -> Tensor:
    """Map signs of any scale, bits or integer codes to the ADC's own levels, in place.

    With `any_step`, the levels of a uniform ADC that is set for another power will do too.
    """
    parts = torch.view_as_real(samples)
    if isinstance(adc, OneBitADC):
        if (threshold := _threshold(samples)) is None:
            shown = ", ".join(f"{value:.3g}" for value in parts.flatten()[: 2**20].unique()[:4])
            raise variable.error(
                f"is not one-bit: its I and Q parts take more than two values, or one is missing "
                f"(values: {shown}, ...); give --bits, with 0 for an unquantised recording, "
                "or choose another with --signs-key"
            )
        parts.gt_(threshold).mul_(2).sub_(1)
    elif isinstance(adc, FewBitADC):
        try:
            adc.check(samples)
        except ValueError as error:
            codes = _codes(parts, len(adc.levels), variable.zero)
            if codes is None and any_step:
                codes = _steps(parts, len(adc.levels))
            if codes is None:
                raise variable.error(
                    f"holds neither levels nor integer codes: {error} (--bits, --input-power)"
                ) from None
            parts.copy_(parts.new_tensor(adc.levels)[codes.long()])
    else:
        parts.sub_(variable.zero)
    return samples


def _threshold(samples: Tensor) -> float | None:
    """The value between the two that samples take: ±c, or two integers such as 0 and 1."""
    parts = torch.view_as_real(samples)
    pieces = parts.reshape(-1, *parts.shape[-3:]).split(max(1, 2**19 // samples.shape[-2:].numel()))
    peaks = torch.stack([piece.abs().amax((0, 2)) for piece in pieces]).amax(0)
    scale, live = float(peaks.max()), peaks[:, None] > 0
    if not live.any((0, 1)).all():  # I or Q is missing everywhere
        return None
    low, high = map(float, parts.aminmax())
    whole = low < high and low.is_integer() and high.is_integer()
    if whole and all(((p == low) | (p == high)).all() for p in pieces):
        return (low + high) / 2
    signs = all(
        (((p.abs() - scale).abs() <= LEVEL_TOLERANCE * scale) | ~live).all() for p in pieces
    )
    return 0.0 if signs and not 0 < low < high else None


def _steps(parts: Tensor, count: int) -> Tensor | None:
    """From 0, for odd multiples of the least magnitude."""
    codes = (parts / parts.abs().min() + count - 1) / 2
    whole = codes.round()
    fits = ((codes - whole).abs() < 0.05) & (whole >= 0) & (whole < count)
    return whole if fits.all() else None


def _codes(parts: Tensor, count: int, zero: float) -> Tensor | None:
    """From 0, for integers that count from there, in two's complement or around `zero`.

    They may stand in the upper bits of a word. If all occur, any equal steps will do.
    """
    values = parts.unique().double()
    if not torch.equal(values, values.round()):
        return None
    step = max(1, int(np.gcd.reduce(values.diff().long().numpy(), initial=0)))
    middle = zero if zero and values[0] >= count else 0 if values[0] < 0 else count // 2
    for origin, unit in ((middle - count // 2, 1), (zero - step * (count // 2), step)):
        if torch.isin(values, origin + unit * torch.arange(count).double()).all():
            return (parts - origin) / unit
    return (parts - values[0]) / step if values[-1] - values[0] == step * (count - 1) else None
