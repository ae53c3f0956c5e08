"""An unbiased gradient through the ADC, by the score function.

The slope of a sample's mean misses that a sign which flips adds variance. Far above the noise that
is most of the loss. Here each loss weighs the gradient of its own samples' log-likelihood instead.
"""

import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._tensors import free_to_read, needs_gradient, power
from torchbms.physics.adc import ADC
from torchbms.physics.few_bit import IdealADC

#: The SNR at one ADC from which the plain gradient misleads.
SATURATING = 1.0


class _Drawn(NamedTuple):
    noise: Tensor
    log_likelihood: Tensor


_TAPE: ContextVar[list[_Drawn] | None] = ContextVar("tape", default=None)


def expected_loss(loss: Callable[[], Tensor], draws: int = 4) -> Tensor:
    """The mean of `loss()` over draws of the noise, with an unbiased gradient through the ADCs.

    It serves pilots, thresholds, edges, constellations and anything else before an ADC, and also
    estimators that have no gradient. Its variance falls as one over `draws`.

    Args:
        loss: Observes the same channels in new noise at each call, by `observe`, `Frame.observe`
            or a `Receiver`. It returns one loss per channel, `[...]`, as the result has.
        draws: At least 2, as each loss counts by its excess over the others.
    """
    values, tapes = [], list[list[_Drawn]]()
    for _ in range(_checks.count("draws", draws, least=2)):
        tapes.append([])
        token = _TAPE.set(tapes[-1])
        try:
            values.append(loss())
        finally:
            _TAPE.reset(token)
    if not tapes[0]:
        raise ValueError("loss() drew no samples; it must call observe itself")
    for first, second in zip(*tapes[:2], strict=False):
        if free_to_read(first.noise) and first.noise.numel() and first.noise.equal(second.noise):
            raise ValueError("loss() drew the same noise twice; seed any generator outside it")
    losses = torch.stack(values)
    scores = torch.stack([_per_loss(tape, losses.shape[1:]) for tape in tapes])
    excess = (losses - losses.mean(0)).detach() * (draws / (draws - 1))
    return (losses + excess * (scores - scores.detach())).mean(0)


def digitized(adc: ADC, signal: Tensor, noise: Tensor) -> Tensor:
    """`adc(signal + noise)`. Inside `expected_loss`, its gradient is left to that."""
    if (tape := _TAPE.get()) is None:
        if needs_gradient(*adc.tensors()) and free_to_read(signal) and is_saturating(signal):
            warnings.warn(
                "this far above the noise, the plain gradient in an ADC's thresholds or edges may "
                "point uphill; use expected_loss or cramer_rao_bound, or observe under no_grad",
                stacklevel=4,
            )
        return adc(signal + noise)
    samples, terms = adc(signal + noise), signal.real.new_zeros(signal.shape[:-2])
    if not isinstance(adc, IdealADC):  # through which the plain gradient is exact
        samples = samples.detach()
        if needs_gradient(signal, *adc.tensors()):
            terms = adc.log_likelihood(samples, signal.expand_as(samples)).sum((-2, -1))
    tape.append(_Drawn(noise, terms))
    return samples


def is_saturating(signal: Tensor) -> bool:
    """Whether this noiseless input, in noise units, is beyond the plain gradient."""
    return bool(power(signal.detach()).mean() > SATURATING)


def _per_loss(tape: list[_Drawn], shape: torch.Size) -> Tensor:
    """The log-likelihood of all samples that each loss depends on."""
    for _, terms in tape:
        if terms.shape[: len(shape)] != shape:
            raise ValueError(
                f"loss() returned shape {list(shape)} for channels of batch shape "
                f"{list(terms.shape)}; return one loss per channel"
            )
    return torch.stack([terms.reshape(*shape, -1).sum(-1) for _, terms in tape]).sum(0)
