"""What the network is told beside its maps."""

import math

import torch
from torch import Tensor

from torchbms._tensors import mean_power, power
from torchbms.ep.amplitude import energy_per_snr, signal_power
from torchbms.ep.messages import Message
from torchbms.solvers.iterates import Rays
from torchbms.solvers.sensing import Sensing
from torchbms.solvers.shipped import inputs_of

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
    stated, paths = log_amplitude is not None, power(rays.gains)
    features: dict[str, Tensor | float] = {
        "pseudo_noise": left.variance.log().clamp(max=5) / 2,
        "cavity_variance": (cavity.variance / left.variance).log().clamp(-8, 4) / 4,
        "snr": snr.log().clamp(-MOST_LOG_SNR, MOST_LOG_SNR) / 3,
        "amplitude": 0.0 if log_amplitude is None else torch.tanh(log_amplitude),
        "excess_of_samples": torch.asinh(10 * (of_samples - 1)).clamp(max=8) / 3,
        "excess_of_rest": torch.asinh(10 * (of_rest - 1)).clamp(max=8) / 3,
        "rest_over_samples": torch.asinh(10 * (of_rest / of_samples.clamp(min=1e-6) - 1)) / 2,
        "num_paths": rays.used.sum(1).to(total.dtype).log1p() - 1.5,
        "strongest_path": torch.tanh(paths.amax(1) / total),
        "log_excess_of_rest": ((of_rest - 1).clamp(min=0) + 0.02).log().clamp(max=6) / 2,
        "total_over_noise": (total / (2 * rest.variance)).log().clamp(0, 10) / 2 - 2.5,
        "share_of_paths": torch.asinh(10 * (paths.sum(1) / total).clamp(max=4)) - 2,
        "stated": stated,
        "entries": math.log(min(operator.num_rx * operator.num_columns, 4096)) / 2 - 3,
        "num_axes": sum(axis.cells > axis.size for axis in operator.axes) / 2 - 1,
        "pilots_per_column": math.log(min(4, max(0.5, operator.samples_per_unknown))),
    }
    return inputs_of("context", features)


def path_features(gains: Tensor, nats: Tensor, threshold: Tensor, total: Tensor) -> Tensor:
    """`[NUM_PATH_FEATURES, B, K]`, from each path's gain and evidence and the whole |H|² `[B]`."""
    features = {
        "excess": torch.tanh((nats - threshold) / 6),
        "evidence": (nats / threshold).log1p() / 2,
        "over_strongest": ((1 + nats) / (1 + nats.amax(1, keepdim=True))).log() / 4,
        "share": (power(gains) / total[:, None] + 1e-4).log() / 3 + 1,
    }
    return inputs_of("paths", features, 0)
