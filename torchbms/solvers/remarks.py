"""What a result says about its own fit: the limits of the tests, and a remark on each."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

import torch
from torch import Tensor

ALLOWED_SIGMAS = 3.0  # in one capture, before it counts as a misfit
# The mean over n captures may reach `_BIAS + _CHANCE / sqrt(n)`. The envelope errs alike on the
# captures of one file, so the first part does not average out.
_BIAS, _CHANCE, _WORST = 1.65, 1.8, 7.0
_LEAST_SIGMAS = -1.5
# A stray signal raises the first tests together, so their sum is a test too. They are correlated.
_NUM_JOINT, _JOINT_DEVIATION = 4, 2.2
_NUM_SHARED, _CLEAR_MISFIT = 3, 1.2
# The mean bulge of n different channels of plane waves stays below a + b / sqrt(n) + c / n.
_BULGE, _MOST_COMPARED = (0.05, 0.45, 0.6), 64

# What is left over, and what to try.
_ADVICE = {
    "power": (
        "more noise than stated",
        "check the ADC's input power, the noise power, the timing and the pilots",
    ),
    "coherence": (
        "a signal that the antennas have in common",
        "look for an interferer or a spur, and check the pilots, the timing and the number of taps",
    ),
    "echo": (
        "a signal from the channel's own directions that the pilots did not send",
        "check the pilots, the timing and the number of taps, and look for an interferer",
    ),
    "gain": (
        "a gain or phase that changes during the pilots",
        "look for a carrier offset, phase noise or lost samples, and check the timing",
    ),
    "shape": (
        "samples that this ADC would hardly give",
        "check its edges, and look for bit errors or compression",
    ),
    "antennas": ("more noise on some antennas than on others", "check those receive chains"),
    "slots": (
        "more noise at some times than at others",
        "look for bursts of interference or lost samples, and check the timing",
    ),
}
TESTS = tuple(_ADVICE)
_WARNS = ContextVar("warns of a misfit", default=True)


class MisfitWarning(UserWarning):
    """The samples contradict the stated pilots, arrays or ADC."""


def is_shared(sigmas: Tensor) -> Tensor:
    """Whether a test that a signal on many antennas raises calls for a search for it, `[B]`."""
    return sigmas[:, :_NUM_SHARED].amax(1) > ALLOWED_SIGMAS


def excess(sigmas: Tensor) -> Tensor:
    """Each test on captures `[K, tests]` together, over its limit: above 1, the fit fails."""
    count = len(sigmas)
    means = sigmas.clamp(min=_LEAST_SIGMAS).mean(0)
    joint, others = means[:_NUM_JOINT], means[_NUM_JOINT:]
    joint = joint + (joint.sum() / _JOINT_DEVIATION - joint.max()).clamp(min=0)
    usual = torch.cat([joint, others]) / (_BIAS + _CHANCE / math.sqrt(count))
    return torch.maximum(usual, sigmas.amax(0) / (_WORST + math.log(count) / 2))


def remarks(
    sigmas: Tensor, misfit: Tensor | None, count: Tensor | None, level: Tensor | None
) -> list[str]:
    """On captures `[...]` with these tests, and with `count` rejected streams at this `level`."""
    found = None
    if not (misfit is None or count is None or level is None):
        found = finding(misfit, count, level)
        if found is None:  # streams too rare to report were still sought only past the limit
            sigmas = sigmas.detach().clone()
            first = sigmas[..., :_NUM_SHARED]
            was_worst = (first == first.amax(-1, keepdim=True)) & (count > 0)[..., None]
            first.copy_(torch.where(was_worst, first.clamp(min=ALLOWED_SIGMAS), first))
    return [text for text in (found, _complaint(sigmas)) if text]


def finding(misfit: Tensor, count: Tensor, level: Tensor) -> str | None:
    """What captures `[...]` held of interference, unless chance explains so little of it."""
    hit = count > 0
    least = 1 if hit.numel() == 1 else max(2, hit.numel() / 4)
    if hit.sum() < least and not (misfit[hit] > _CLEAR_MISFIT).any():
        return None
    streams = int(count[hit].median())
    return (
        f"rejected {streams} unknown stream{'s' * (streams > 1)} at "
        f"{10 * level[hit].mean().log10():.0f} dB over the noise, in {int(hit.sum())} of "
        f"{hit.numel()} captures: an interferer, a spur or correlated noise, or else late echoes "
        "or a fault of timing or carrier. What arrives from their directions is less sure"
    )


def curved(bulge: Tensor, channel: Tensor) -> list[str]:
    """On the ends at which estimates `[..., M, C]` have a `bulge` `[..., 2]` beyond chance."""
    means, (floor, b, c) = bulge.reshape(-1, 2).mean(0), _BULGE
    if not (means > floor).any():
        return []
    rows = channel.detach().reshape(bulge.numel() // 2, -1)
    rows = torch.nn.functional.normalize(rows[:: math.ceil(len(rows) / _MOST_COMPARED)], dim=1)
    alike = (2 * (rows @ rows.mH).abs().square()).clamp(max=1).mean()  # 1 / n
    return [
        f"the wavefronts at the {end} array are curved, so sources are near; give that array a "
        "min_range"
        for end, mean in zip(("receive", "transmit"), means, strict=True)
        if mean > floor + b * alike.sqrt() + c * alike
    ]


def joined(remarks: list[str]) -> str:
    """As one text."""
    return ". Besides, ".join(remarks)


def warn(remarks: list[str], advice: str = "check_hardware may name the cause") -> None:
    """Give them as one `MisfitWarning`."""
    if _WARNS.get():
        warnings.warn(f"{joined(remarks)}. {advice}", MisfitWarning, stacklevel=4)


@contextlib.contextmanager
def no_misfit_warning() -> Iterator[None]:
    """Results keep their `misfit`. A filter would make Python repeat other warnings."""
    token = _WARNS.set(False)
    try:
        yield
    finally:
        _WARNS.reset(token)


def _complaint(sigmas: Tensor) -> str | None:
    """What is left over in captures `[..., tests]`, and what to try; `None` if they fit."""
    if not sigmas.numel():
        return None
    worst, test = excess(sigmas.reshape(-1, len(TESTS))).max(0)
    if not worst > 1:
        return None
    left, advice = _ADVICE[TESTS[int(test)]]
    return (
        "the samples do not fit the stated model, so the estimate cannot be trusted. "
        f"What is left over looks like {left}; {advice}"
    )
