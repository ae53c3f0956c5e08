"""The result of a baseline that fills the whole grid."""

from torch import Tensor

from torchbms._tensors import power
from torchbms.pursuit.selection import strongest
from torchbms.solvers.posterior import Sensing
from torchbms.solvers.solution import Estimate, make_estimate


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
