"""The start and the result of a baseline that fills the whole grid."""

import math

from torch import Tensor

from torchbms._tensors import power
from torchbms.pursuit.selection import strongest
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing
from torchbms.solvers.solution import Estimate, make_estimate
from torchbms.solvers.start import Start


def dense_start(posterior: Posterior, start: Start | None) -> Tensor:
    """x `[B, cells]`: zero, or the paths of the start in their nearest cells."""
    sensing = posterior.sensing
    x = sensing.pilots.new_zeros(len(posterior.amplitude), math.prod(sensing.operator.grid))
    return x if start is None else posterior.support(start.rays()).add_to(x)


def dense_estimate(
    sensing: Sensing, x: Tensor, num_slots: int, iterations: Tensor, converged: Tensor
) -> Estimate:
    """The `Estimate` of a dense x `[B, cells]`, with its strongest cells as the paths."""
    operator = sensing.operator
    _, cells = strongest(power(x), num_slots)
    return make_estimate(
        operator,
        x.gather(1, cells),
        sensing.directions(cells),
        iterations=iterations,
        converged=converged,
        channel=operator.grid_channel(x.unflatten(1, operator.grid)),
    )
