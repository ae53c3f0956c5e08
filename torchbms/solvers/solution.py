"""The result of every estimator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree

from torchbms._tensors import power
from torchbms.physics.measurement import Measurement
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.paths import AnyPaths, NearPaths, Paths, WidebandPaths
from torchbms.physics.taps import frequency_response
from torchbms.solvers.gatherable import gatherable
from torchbms.solvers.remarks import curved, remarks


@gatherable
@dataclass(frozen=True, kw_only=True)
class Estimate:
    """The result of every estimator, with the leading axes `...` of its input.

    Attributes:
        channel: Complex `[..., M, N]`; with D taps `[..., M, N D]`.
        paths: The paths found, strongest first, padded with zeros.
        num_paths: How many were found, `[...]`; learned gates add faint ones after these.
        iterations: Iterations, layers or rounds that each sample used, `[...]`.
        converged: False where a sample cycled, diverged or hit its limit, `[...]`.
        std_errors: Standard errors in the layout of `paths`, for paths off the grid; else `None`.
        expected_nmse: The estimator's own forecast of each sample's `nmse`, `[...]`; or `None`.
        taps: A view of a wideband `channel` as `[..., M, N, D]`; else `None`.
        nmse_interval: The ends of a 90% interval for each sample's `nmse`, `[..., 2]`; or `None`.
        expected_user_nmse: The forecast for each of separate `Users`, `[..., U]`; or `None`.
        misfit: How much worse the samples fit than the stated model allows, `[...]`. It is 1 where
            they fit, and `None` for an estimator without a test of fit.
        leftovers: The seven parts of that test, in standard deviations of a clean capture.
        num_interferers: How many unknown streams were found and rejected, `[...]`; or `None`.
            Correlated noise counts as several. `misfit` is from before that, `leftovers` after.
        interference: Their power at one antenna over that of the noise, `[...]`; or `None`.
        bulge: How curved the strongest wave looks at each end, `[..., 2]`; or `None`. It is the
            log of a ratio of powers, and 0 on average for plane waves.
    """

    channel: Tensor
    paths: AnyPaths
    num_paths: Tensor
    iterations: Tensor
    converged: Tensor
    std_errors: AnyPaths | None = None
    expected_nmse: Tensor | None = None
    taps: Tensor | None = None
    nmse_interval: Tensor | None = None
    expected_user_nmse: Tensor | None = None
    misfit: Tensor | None = None
    leftovers: Tensor | None = None
    num_interferers: Tensor | None = None
    interference: Tensor | None = None
    bulge: Tensor | None = None

    def remarks(self) -> list[str]:
        """What the test of fit says of all its samples together; nothing if they fit."""
        if self.leftovers is None:
            return []
        found = remarks(self.leftovers, self.misfit, self.num_interferers, self.interference)
        return found if self.bulge is None else curved(self.bulge, self.channel) + found

    def frequency_response(self, frequencies: Tensor | Sequence[float]) -> Tensor:
        """`[..., M, N, F]` at frequencies over the sampling rate: `k / F` for subcarrier k of F."""
        taps = self.channel[..., None] if self.taps is None else self.taps
        return frequency_response(taps, frequencies)


_pytree._register_namedtuple(Paths, serialized_type_name="torchbms.Paths")
_pytree._register_namedtuple(WidebandPaths, serialized_type_name="torchbms.WidebandPaths")
_pytree._register_namedtuple(NearPaths, serialized_type_name="torchbms.NearPaths")


def make_estimate(
    operator: MIMOOperator,
    gains: Tensor,
    directions: Tensor,
    *,
    channel: Tensor | None = None,
    errors: Tensor | None = None,
    num_slots: int | None = None,
    **fields: Any,
) -> Estimate:
    """Sort and pad paths into an `Estimate`; its channel is their sum unless one is given.

    `errors` `[B, K, 1 + D]` holds the standard errors of each gain and direction. The other
    `fields` are passed on.
    """
    if channel is None:
        channel = operator.superposed(
            gains, operator.wrap(directions) if operator.has_ranges else directions
        )
    order = power(gains.detach()).argsort(dim=1, descending=True, stable=True)[:, :num_slots]
    used = gains.gather(1, order) != 0

    def arranged(field: Tensor) -> Tensor:
        kept = field.gather(1, order[..., None].expand(-1, -1, field.shape[2])) * used[..., None]
        return nn.functional.pad(kept, (0, 0, 0, (num_slots or order.shape[1]) - order.shape[1]))

    paths = operator.paths(arranged(gains[..., None])[..., 0], arranged(operator.wrap(directions)))
    return Estimate(
        channel=channel,
        paths=paths,
        num_paths=used.sum(1),
        std_errors=None if errors is None else operator.path_forms.errors(arranged(errors), paths),
        **fields,
    )


def without_paths(operator: MIMOOperator | Measurement, channel: Tensor, **fields: Any) -> Estimate:
    """The `Estimate` of a method that finds no paths."""
    gains = channel[:, 0, :0]
    paths: AnyPaths = Paths(gains, gains.real, gains.real)
    if isinstance(operator, MIMOOperator):
        paths = operator.paths(gains, gains.real.new_zeros(len(gains), 0, len(operator.axes)))
    return Estimate(channel=channel, paths=paths, num_paths=torch.count_nonzero(gains, 1), **fields)
