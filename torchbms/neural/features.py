"""What the network is told beside its maps.

Checkpoints hold weights for exactly these features, in this order.
"""

import math

import torch
from torch import Tensor

from torchbms._tensors import mean_power, power
from torchbms.ep.amplitude import energy_per_snr, signal_power
from torchbms.ep.messages import Message
from torchbms.gridless.chart import Rays
from torchbms.solvers.posterior import Sensing

#: The context tells no higher SNRs at one ADC apart.
MOST_LOG_SNR = 6


def context_features(
    sensing: Sensing,
    cavity: Message,
    log_amplitude: Tensor | None,
    left: Message,
    rest: Message,
    rays: Rays,
) -> Tensor:
    """`[B, NUM_CONTEXT]`.

    Args:
        sensing: The operator.
        cavity: About the signal, before this layer.
        log_amplitude: The log of its amplitude over the expected one, if one is expected.
        left: What the paths leave of the pseudo-samples.
        rest: What they leave of the channel.
        rays: The paths.
    """
    operator, snr = sensing.operator, signal_power(cavity)
    total = snr * energy_per_snr(sensing)
    of_samples, of_rest = (mean_power(part.mean) / (2 * part.variance) for part in (left, rest))
    features = [
        left.variance.log().clamp(max=5) / 2,  # how saturated the ADC is
        (cavity.variance / left.variance).log().clamp(-8, 4) / 4,
        snr.log().clamp(-MOST_LOG_SNR, MOST_LOG_SNR) / 3,
        torch.zeros_like(total) if log_amplitude is None else torch.tanh(log_amplitude),
        torch.asinh(10 * (of_samples - 1)).clamp(max=8) / 3,
        torch.asinh(10 * (of_rest - 1)).clamp(max=8) / 3,
        torch.asinh(10 * (of_rest / of_samples.clamp(min=1e-6) - 1)) / 2,  # noise has 0 here
        rays.used.sum(1).to(total.dtype).log1p() - 1.5,
        torch.tanh(power(rays.gains).amax(1) / total),
        ((of_rest - 1).clamp(min=0) + 0.02).log().clamp(max=6) / 2,
        (total / (2 * rest.variance)).log().clamp(0, 10) / 2 - 2.5,
        torch.asinh(10 * (power(rays.gains).sum(1) / total).clamp(max=4)) - 2,
    ]
    constants = [
        float(log_amplitude is not None),
        math.log(min(operator.num_rx * operator.num_columns, 4096)) / 2 - 3,
        sum(axis.cells > axis.size for axis in operator.axes) / 2 - 1,
        math.log(min(4, max(0.5, operator.length / operator.num_columns))),
    ]
    return torch.stack([*features, *(torch.full_like(total, value) for value in constants)], 1)


def path_features(gains: Tensor, nats: Tensor, threshold: Tensor, total: Tensor) -> Tensor:
    """`[NUM_PATH_FEATURES, B, K]`, from each path's gain and evidence and the whole |H|² `[B]`."""
    features = [
        torch.tanh((nats - threshold) / 6),
        (nats / threshold).log1p() / 2,
        ((1 + nats) / (1 + nats.amax(1, keepdim=True))).log() / 4,
        (power(gains) / total[:, None] + 1e-4).log() / 3 + 1,
    ]
    return torch.stack(features)
