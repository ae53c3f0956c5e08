"""The contract of a prior: a denoiser for channels in white Gaussian noise."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms._tensors import as_real, energy, free_to_read, probes
from torchbms.ep.messages import Denoised, Message, along
from torchbms.physics.simulation import USUAL_ENERGY

_PROBE_SIZE = 0.05  # over the RMS value of the noise


class Prior(nn.Module):
    """Base of a prior of your own, for `PlugAndPlay` and `JointReceiver`.

    Write `forward`; a plain function with its arguments will do too. Set `sets_amplitude = True`
    if the prior fixes the channel's scale, as a covariance does. Otherwise the samples decide it.
    """

    sets_amplitude = False

    def forward(self, noisy: Tensor, noise_power: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        """Estimate channels `[B, M, C]` in white noise of this power per entry, `[B]`.

        It may return a pair of that and the mean squared error of an entry, `[B]`. Without the
        second it is also called on slightly changed inputs, so it must be deterministic. It may
        use autograd inside, and gets a third argument if `PlugAndPlay` is called with `side`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(noisy, noise_power)")

    def mean_energy(self) -> float:
        """The mean of |H|² that it expects; by default 4, as from `normalize`."""
        return USUAL_ENERGY

    def check_shape(self, num_rx: int, num_columns: int) -> None:
        """Raise unless it serves channels of this size."""

    def denoise(self, noisy: Message, expected: Message, *side: Any) -> Denoised:
        """As solvers call it: in the units of the signal, where H has the `expected` energy."""
        total = energy(expected.mean) + 2 * expected.variance * noisy.mean[0].numel()
        scale = (total / self.mean_energy()).sqrt()
        channel, noise = noisy.mean / along(scale, noisy.mean), 2 * noisy.variance / scale**2
        mean, error = self._checked(channel, noise, side)
        share = self._slope(channel, noise, mean, side) if error is None else error / noise
        return Denoised(mean * along(scale, mean), share)

    def correction(self, noisy: Message, estimate: Message) -> Tensor:
        """What to add to another prior's `estimate`, as far as the `noisy` channels bear it out."""
        size, left = noisy.mean[0].numel(), noisy.mean - estimate.mean
        theirs = Denoised(estimate.mean, (estimate.variance / noisy.variance).clamp(max=0.9))
        # Wrong decisions add to the noise, and show in what the estimate leaves.
        variance = noisy.variance.maximum(energy(left) / (2 * size * (1 - theirs.share)))
        noisy = noisy._replace(variance=variance)
        own = self.denoise(noisy, estimate)
        weight = theirs.stein_weight(own, noisy, 0.5).clamp(0, 1)
        # Signs would confirm any change of the amplitude, so that is left to the solver's fit.
        change, total = own.mean - estimate.mean, energy(estimate.mean) + 1e-20
        growth = torch.linalg.vecdot(estimate.mean.flatten(1), change.flatten(1)).real / total
        return (change - estimate.mean * growth[:, None, None]) * weight[:, None, None]

    def _slope(
        self, channel: Tensor, noise_power: Tensor, mean: Tensor, side: Sequence[Any]
    ) -> Tensor:
        """By how much the mean follows its input, from small steps."""
        step = along(_PROBE_SIZE * noise_power.sqrt(), channel)
        slopes = [
            as_real((self._checked(channel + step * probe, noise_power, side)[0] - mean) / step)
            * as_real(probe)
            for probe in probes(channel.shape[1:], channel)
        ]
        return 2 * torch.stack(slopes).mean((0, 2, 3, 4))

    def _checked(
        self, channel: Tensor, noise_power: Tensor, side: Sequence[Any]
    ) -> tuple[Tensor, Tensor | None]:
        # A denoiser may work in place.
        result = self(channel.clone(), noise_power.clone(), *side)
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
