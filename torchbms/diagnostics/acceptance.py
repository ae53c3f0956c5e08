"""The one rule that accepts a correction: it must predict samples that it has not seen."""

import torch
from scipy.special import stdtrit
from torch import Tensor

_LEAST_NATS, _NATS_PER_UNKNOWN, _CONFIDENCE = 25.0, 2.0, 0.995


def is_earned(lead: Tensor, unknowns: Tensor | int = 0) -> Tensor:
    """Whether a corrected model stands, `[...]`.

    Args:
        lead: By how many nats its cavity predicts each of K captures better, `[..., K]`. A cavity
            has not seen the sample that it predicts.
        unknowns: How many real values were fitted to these very captures, and so gain by chance.
    """
    count = lead.shape[-1]
    # No one capture may speak for many.
    agree = clearly_positive(lead.asinh(), _CONFIDENCE) | (count < 6)
    return agree & (lead.sum(-1) > _LEAST_NATS + count + _NATS_PER_UNKNOWN * unknowns)


def clearly_positive(values: Tensor, confidence: float) -> Tensor:
    """By Student's t, for independent values `[..., K]`."""
    if (count := values.shape[-1]) < 2:
        return torch.ones_like(values[..., 0], dtype=torch.bool)
    return values.mean(-1) * count**0.5 > stdtrit(count - 1, confidence) * values.std(-1)
