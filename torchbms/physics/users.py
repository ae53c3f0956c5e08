"""The transmit side of a multi-user uplink."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbms.physics.arrays import Tapered, UniformArray
from torchbms.physics.geometry import Axis, Derivatives, GridShape


class Users(UniformArray):
    """Separate single-antenna users in place of a transmit array: `tx_array=Users(8)`.

    Column n of H is the channel of user n, and row n of the pilots is what that user sends.
    A path has no angle of departure, so its `sin_aod` holds the number of its user.

    Args:
        count: Number of users.
    """

    is_uniform = False

    def __init__(self, count: int) -> None:
        super().__init__((count,), 0.5, None)

    def axes(self, grid: GridShape) -> tuple[Axis, ...]:
        spacing = 1 / self.size  # for steps of one
        return (Axis(self.size, spacing, self.size, continuous=False, periodic=False),)

    def derivatives(self, like: Tensor) -> Derivatives:
        return Tapered(self, like.new_zeros(self.size, 1, dtype=like.dtype.to_real()))

    def steering(self, directions: Tensor) -> Tensor:
        """Unit vectors as columns: user numbers `[..., K, 1]` to complex `[..., size, K]`."""
        numbers = torch.arange(self.size, device=directions.device)[:, None]
        return (numbers == directions.mT.round()).to(directions.dtype.to_complex())

    def _nearest_broadside(self, directions: Tensor) -> Tensor:
        return directions.round()

    def grid_shape(self, cells: int | Sequence[int] | None) -> GridShape:
        if cells is not None and super().grid_shape(cells) != self.shape:
            raise ValueError(f"the grid of {self} has one cell per user, got {cells}")
        return self.shape

    def square_grid(self, cells: int) -> GridShape:
        return self.shape

    def oversampled(self, factor: int) -> GridShape:
        return self.shape

    def synthesize(self, x: Tensor, grid: GridShape, dim: int, conjugate: bool = False) -> Tensor:
        return x

    def analyze(self, y: Tensor, grid: GridShape, dim: int, conjugate: bool = False) -> Tensor:
        return y
