"""The paper's channels: a few paths with Gaussian gains and uniform angles."""

import math
from collections.abc import Sequence

import torch

from torchbms import _checks
from torchbms.physics.operator import AnyPaths, MIMOOperator
from torchbms.physics.simulation import gaussian
from torchbms.physics.taps import delay_range
from torchbms.physics.users import Users


def random_paths(
    operator: MIMOOperator,
    num_paths: int,
    batch: int | Sequence[int] = (),
    *,
    generator: torch.Generator | None = None,
    max_aod_deg: float = 90.0,
    rays: int = 1,
    spread_deg: float = 2.0,
) -> AnyPaths:
    """Draw the paper's paths: CN(0, 1) gains and angles uniform in ±90°.

    A planar array gets an independent elevation and azimuth. `Users` get `num_paths` paths each,
    and share the power equally. With taps, each path or cluster has a uniform delay that keeps
    two taps, or a quarter of them, away from the first and the last. An end with two polarisations
    splits each path in two, with the same angles and a random polarisation. At an end with a
    `min_range`, each path or cluster has a range whose inverse is uniform.

    Args:
        operator: Gives the arrays, the precision and the device.
        num_paths: L, which is also the mean of |H|².
        batch: Leading shape of the result.
        generator: Source of randomness, on any device.
        max_aod_deg: Confines the departure angles to plus or minus this.
        rays: Splits each path into a cluster of this many rays that share its power.
        spread_deg: Standard deviation of the ray angles in a cluster.
    """
    batch = tuple(batch) if isinstance(batch, Sequence) else (batch,)
    num_users = operator.num_tx if isinstance(operator.tx, Users) else 1
    shape = (*batch, num_users * _checks.count("num_paths", num_paths), _checks.count("rays", rays))
    if not 0 <= max_aod_deg <= 90:
        raise ValueError(f"max_aod_deg must be from 0 to 90, got {max_aod_deg}")
    if isinstance(operator.tx, Users) and max_aod_deg != 90:
        raise ValueError("max_aod_deg needs a transmit array; Users have no angle of departure")
    like = operator.pilots
    gain = gaussian(shape, like, generator) / math.sqrt(rays * num_users)
    sides = []
    for array, limit in ((operator.rx, 90.0), (operator.tx, max_aod_deg)):
        if isinstance(array, Users):
            numbers = torch.arange(num_users, device=like.device).to(gain.real)
            sides.append(numbers.repeat_interleave(num_paths * rays)[:, None].expand(*batch, -1, 1))
            continue
        uniform = torch.erf(gaussian((*shape[:-1], 1, len(array.shape)), like, generator).real)
        degrees = limit * uniform
        if rays > 1:
            offsets = math.sqrt(2) * gaussian((*shape, len(array.shape)), like, generator).real
            degrees = degrees + spread_deg * offsets
        angles = torch.deg2rad(degrees).flatten(-3, -2)
        sines = angles.sin()
        sines[..., 1:] *= angles[..., :1].cos()
        sides.append(sines)
    if operator.num_taps > 1:
        first, last = delay_range(operator.num_taps)
        uniform = (1 + torch.erf(gaussian((*shape[:-1], 1, 1), like, generator).real)) / 2
        sides.append((first + (last - first) * uniform).expand(*shape, 1).flatten(-3, -2))
    gain, ends = gain.flatten(-2), (operator.rx, operator.tx)
    for array in ends:  # the nearness at each end follows the others, and so is split with them
        if array.min_range is not None:
            uniform = (1 + torch.erf(gaussian((*shape[:-1], 1, 1), like, generator).real)) / 2
            sides.append(uniform.expand(*shape, 1).flatten(-3, -2))
    for end, array in enumerate(ends):
        if array.polarizations > 1:  # each wave becomes two paths, whose gains turn at random
            jones = gaussian((*gain.shape, 2), like, generator)
            gain = (gain[..., None] * jones / jones.norm(dim=-1, keepdim=True)).flatten(-2)
            sides = [side.repeat_interleave(2, -2) for side in sides]
            numbers = torch.arange(gain.shape[-1], device=like.device).remainder(2).to(gain.real)
            sides[end] = torch.cat([numbers.expand_as(gain)[..., None], sides[end]], -1)
    for end, array in reversed([*enumerate(ends)]):
        nearness = None if array.min_range is None else sides.pop()[..., 0]
        sides[end] = array.coordinates(sides[end], nearness)
    return operator.paths(gain, torch.cat(sides, -1))
