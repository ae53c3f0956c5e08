"""What estimates say about themselves and about the samples, without the true channel."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._batching import chunks
from torchbms._tensors import energy, power
from torchbms.physics.operator import MIMOOperator
from torchbms.solvers.solution import Estimate

_HOPELESS = 0.9  # an expected NMSE at which an estimate is hardly better than zero


class Report(NamedTuple):
    """Of K estimates.

    Attributes:
        empty: Whether each is zero, or expects to be no better, `[K]`.
        energy: The |H|² that each implies, `[K]`.
        antenna_snr: The SNR that they imply at each antenna, as a ratio `[M]`.
        antenna_fit: The correlation of each antenna's samples with the fitted signal, `[M]`.
    """

    empty: Tensor
    energy: Tensor
    antenna_snr: Tensor
    antenna_fit: Tensor


@torch.no_grad()
def report(
    operator: MIMOOperator, signs: Tensor, snr_db: Tensor | None, estimate: Estimate
) -> Report:
    """For samples `[K, M, T]` and their estimates, on the CPU."""
    size, measurement = energy(estimate.channel), operator.measurement(estimate.channel)
    expected = torch.zeros_like(size) if estimate.expected_nmse is None else estimate.expected_nmse
    # An estimate lacks the part of the channel that it expects to miss.
    boost = 1 / (1 - expected.clamp(max=_HOPELESS))
    rho = boost if snr_db is None else boost * 10 ** (snr_db.to(size) / 10)
    snr, fit = size.new_zeros(2, operator.num_chains)
    for piece in chunks(len(signs), 4 * signs[0].nbytes, signs):
        signal = measurement(estimate.channel[piece])
        samples = signs[piece].to(signal)
        snr += (power(signal).mean(2) * rho[piece, None]).sum(0)
        lengths = (power(signal).sum(2) * power(samples).sum(2)).sqrt()
        fit += (torch.linalg.vecdot(signal, samples).real / lengths.clamp(min=1e-30)).sum(0)
    empty = (size == 0) | (expected > _HOPELESS)
    return Report(empty, size * boost, snr / len(signs), fit / len(signs))
