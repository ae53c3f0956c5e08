"""An earlier estimate, as the point at which a solver begins."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._tensors import free_to_read
from torchbms.physics.measurement import Measurement
from torchbms.physics.operator import MIMOOperator
from torchbms.solvers.iterates import Rays
from torchbms.solvers.solution import Estimate


class Start(NamedTuple):
    """Its `channel` `[B, M, C]`, and its paths as in `Rays`. It carries no gradient."""

    channel: Tensor
    gains: Tensor
    directions: Tensor
    used: Tensor

    @staticmethod
    def of(estimate: Estimate, operator: MIMOOperator | Measurement, batch: torch.Size) -> "Start":
        """For samples with these leading axes, against which those of the estimate broadcast."""
        if not isinstance(estimate, Estimate):
            raise TypeError(f"start must be an Estimate, got {type(estimate).__name__}")
        like, channel, gains = operator.like, estimate.channel, estimate.paths.gain
        _checks.complex_matrices("start.channel", channel, *operator.channel_shape)
        if isinstance(operator, MIMOOperator) and gains.shape[-1]:
            directions = operator.directions(estimate.paths)
        else:
            gains, directions = gains[..., :0], gains.real[..., :0, None]
        # Learned gates add faint paths after those that were found.
        slots = torch.arange(gains.shape[-1], device=gains.device)
        used = (slots < estimate.num_paths[..., None]) & (gains != 0)
        fields = (
            _checks.per_sample("start", field.detach().to(like.device, dtype), batch, own_axes)
            for field, dtype, own_axes in (
                (channel, like.dtype, 2),
                (gains * used, like.dtype, 1),
                (directions, like.real.dtype, 2),
                (used, torch.bool, 1),
            )
        )
        start = Start(*fields)
        if not free_to_read(like):
            return start
        if start.used.numel():
            start = Start(start.channel, *start.rays().packed(may_sync=True))
        for field in (start.channel.sum(), start.gains, start.directions):
            _checks.finite("start", field)
        return start

    def rays(self) -> Rays:
        """Its paths, for a solver that begins at those."""
        if not self.used.shape[1]:
            raise ValueError(
                "start comes from an estimator that finds no paths; this one needs some"
            )
        return Rays(self.gains, self.directions, self.used)
