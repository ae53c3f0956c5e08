"""log Φ and its first two derivatives: fast, and accurate far into the tails.

`torch.special.log_ndtr` and `erfcx` are scalar loops on the CPU and their autograd fails in the
tails, so the body uses `erfc` and `exp2`, the far left uses a continued fraction, and the
derivatives are written out.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import free_to_read

# Left of the body, cancellation spoils the curvature. Right of it, the density is negligible
# and would soon be subnormal, which is slow.
_BODY = {torch.float32: (-5.0, 8.0), torch.float64: (-20.0, 25.0)}
_FRACTION_DEPTH = {torch.float32: 7, torch.float64: 10}
_AT_ZERO = (-math.log(2), math.sqrt(2 / math.pi), 2 / math.pi)


class Likelihood(NamedTuple):
    """A log-likelihood, its derivative, and minus its second derivative, entry by entry."""

    value: Tensor
    score: Tensor
    curvature: Tensor


def density(t: Tensor) -> Tensor:
    """The standard normal density φ(t)."""
    return torch.exp(-t * t / 2) / math.sqrt(2 * math.pi)


def probit(margin: Tensor) -> Likelihood:
    """log Φ(t), the inverse Mills ratio λ(t), and λ(t)(λ(t) + t)."""
    if torch.is_grad_enabled() and margin.requires_grad:
        return Likelihood(*_Probit.apply(margin))
    return _evaluate(margin)


def _evaluate(margin: Tensor) -> Likelihood:
    left, right = _BODY[margin.dtype]
    margin = margin.contiguous()
    lowest = float(margin.amin()) if free_to_read(margin) and margin.numel() else math.nan
    if lowest == 0 and not margin.any():  # as where a method starts
        return Likelihood(*(torch.full_like(margin, value) for value in _AT_ZERO))
    t = margin.clamp(left, right)
    scaled = t * -math.sqrt(0.5)
    twice_cdf = torch.erfc(scaled)
    log_peak = t.new_full((), math.log2(2 / math.pi) / 2)
    reused = None if torch.compiler.is_exporting() else scaled  # an export may run with autograd
    twice_pdf = torch.addcmul(log_peak, scaled, scaled, value=-1 / math.log(2), out=reused)
    mills = torch.threshold_(twice_pdf.exp2_(), math.exp(-right * right / 2), 0).div_(twice_cdf)
    body = Likelihood(twice_cdf.mul_(0.5).log_(), mills, t.add_(mills).mul_(mills))
    if not free_to_read(margin):
        tail = _left_tail(margin.clamp(max=left))
        far = margin < left
        return Likelihood(*(torch.where(far, a, b) for a, b in zip(tail, body, strict=True)))
    if lowest < left:
        where = (margin < left).view(-1).nonzero()[:, 0]
        for whole, part in zip(body, _left_tail(margin.take(where)), strict=True):
            whole.view(-1).index_copy_(0, where, part)
    return body


def _left_tail(t: Tensor) -> Likelihood:
    """Laplace's continued fraction, which gives λ(t) + t without cancellation."""
    distance, one = -t, t.new_ones(())
    mills = distance
    for k in range(_FRACTION_DEPTH[t.dtype], 1, -1):
        mills = torch.addcdiv(distance, one, mills, value=k)
    excess = mills.reciprocal()
    mills = distance + excess
    value = torch.addcmul(torch.xlogy(-1, mills * math.sqrt(2 * math.pi)), t, t, value=-0.5)
    return Likelihood(value, mills, mills * excess)


class _Probit(torch.autograd.Function):
    @staticmethod
    def forward(margin: Tensor) -> tuple[Tensor, ...]:
        return tuple(_evaluate(margin))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs, *output[1:])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Tensor:
        t, mills, curvature = ctx.saved_tensors
        by_value, by_score, by_curvature = grads
        total = torch.zeros_like(t)
        if by_value is not None:
            total = total + by_value * mills
        if by_score is not None:
            total = total - by_score * curvature
        if by_curvature is not None:
            left = _BODY[t.dtype][0]
            far = t.clamp(max=left).reciprocal()
            asymptote = far**3 * (2 - far**2 * (24 - 300 * far**2))
            exact = mills * (1 - curvature) - curvature * (mills + t)
            total = total + by_curvature * torch.where(t < 2 * left, asymptote, exact)
        return total


def interval(lower: Tensor, upper: Tensor) -> Likelihood:
    """log(Φ(upper - t) - Φ(lower - t)) and its derivatives in t, at t = 0.

    Narrow cells subtract nearly equal numbers, so the edges must be float64.
    """
    # Mirror each cell to the left of zero, where Φ keeps its relative precision.
    mirror = 1 - 2 * (lower + upper > 0).to(lower.dtype)
    near = torch.maximum(mirror * lower, mirror * upper)
    far = torch.minimum(mirror * lower, mirror * upper)
    far = torch.maximum(far, near.clamp(max=0) - 12)  # what lies beyond is below rounding
    inner, outer = probit(near), probit(far)
    share = -torch.expm1(outer.value - inner.value)
    odds = torch.exp(outer.value - inner.value) / share
    gap = outer.score - inner.score
    curvature = inner.curvature + odds * (inner.curvature - outer.curvature + gap * gap / share)
    return Likelihood(inner.value + share.log(), mirror * (odds * gap - inner.score), curvature)
