"""A user's denoiser as a prior of the loop. See "Your own prior" in docs/method.md."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms._tensors import as_real, free_to_read, phasor
from torchbms.ep.messages import Denoised, Message, along
from torchbms.physics.simulation import USUAL_ENERGY
from torchbms.priors.wiener import Covariance, WienerDenoiser

#: Takes channels `[B, M, C]` in white noise, and its power in one entry `[B]`. It returns their
#: estimates, or those and the mean squared error of an entry, `[B]`.
Denoiser = Callable[[Tensor, Tensor], Tensor | tuple[Tensor, Tensor]]

_PROBED_ENTRIES, _MOST_PROBES = 256, 8
_PROBE_SIZE = 0.05  # over the RMS value of the noise


class UserPrior(nn.Module):
    """A denoiser or a covariance, for channels of one size whose |H|² has the mean `energy`."""

    def __init__(
        self, prior: Denoiser | Covariance, shape: tuple[int, int], energy: float | None = None
    ) -> None:
        super().__init__()
        if isinstance(prior, Tensor | Sequence) and not isinstance(prior, str):
            prior = WienerDenoiser(prior)
        if isinstance(prior, type) or not callable(prior):
            raise TypeError(
                "prior must be a denoiser(noisy, noise_power), or a covariance as a torch.Tensor; "
                f"got {prior if isinstance(prior, type) else type(prior).__name__}"
            )
        self.stated_energy = energy
        if isinstance(prior, WienerDenoiser):
            prior.check_shape(*shape)
            if energy is not None:
                raise ValueError("a covariance sets mean_energy itself, by its trace")
            energy = prior.mean_energy()
        self.denoiser = prior
        self.energy = USUAL_ENERGY if energy is None else _checks.positive("mean_energy", energy)

    @property
    def sets_amplitude(self) -> bool:
        """A covariance does. Most denoisers work at any scale, and leave it to the samples."""
        return isinstance(self.denoiser, WienerDenoiser)

    def forward(self, noisy: Message, scale: Tensor) -> Denoised:
        """For channels in the units of the signal, which are `scale` `[B]` times those of H."""
        channel, noise_power = noisy.scaled(1 / scale)
        mean, error = self._call(channel, 2 * noise_power)
        if error is None:
            share = self._divergence(channel, 2 * noise_power, mean)
        else:
            share = error / (2 * noise_power)
        return Denoised(mean * along(scale, mean), share)

    def _divergence(self, channel: Tensor, noise_power: Tensor, mean: Tensor) -> Tensor:
        """By how much the mean follows its input, from steps along fixed patterns of phases."""
        size, step = channel[0].numel(), along(_PROBE_SIZE * noise_power.sqrt(), channel)
        count = min(_MOST_PROBES, math.ceil(_PROBED_ENTRIES / size))
        turns = torch.rand(
            count, *channel.shape[1:], generator=torch.Generator().manual_seed(0), device="cpu"
        )
        slopes = [
            as_real((self._call(channel + step * probe, noise_power)[0] - mean) / step)
            * as_real(probe)
            for probe in phasor(2 * math.pi * turns.to(channel.real))
        ]
        return torch.stack(slopes).sum((0, 2, 3, 4)) / (count * size)

    def _call(self, channel: Tensor, noise_power: Tensor) -> tuple[Tensor, Tensor | None]:
        # A denoiser may work in place.
        result = self.denoiser(channel.clone(), noise_power.clone())
        mean, error = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
        _checks.complex_matrices("the denoiser's result", mean, *channel.shape[1:])
        if len(mean) != len(channel) or mean.ndim != 3:
            raise ValueError(
                f"the denoiser got shape {list(channel.shape)}, but returned {list(mean.shape)}"
            )
        if error is not None and getattr(error, "shape", None) != noise_power.shape:
            raise ValueError(
                "the denoiser's second result must be one mean squared error per channel, "
                f"a tensor of shape {list(noise_power.shape)}"
            )
        for part in (mean, error):
            if part is not None and free_to_read(part):
                _checks.finite("the denoiser's result", part)
        return mean.to(channel.dtype), None if error is None else error.to(noise_power.dtype)
