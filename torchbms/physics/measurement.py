"""The contract of a measurement: a linear map from channels to noiseless samples."""

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._linalg import conjugate_gradients
from torchbms._tensors import as_complex, as_real
from torchbms.physics.pilots import KeepsComplex

_MOST_STEPS = 200


class Measurement(KeepsComplex):
    """Base of a linear map A of your own, for `PlugAndPlay` and `observe`.

    Write `forward` and `adjoint`. The samples are then `Q(sqrt(rho) A(H) + N)`. Hold your tensors
    as buffers or parameters: the first of them sets the device and the precision.

    Args:
        channel_shape: Antennas and columns of H, `(M, C)`.
        sample_shape: Chains and times of the samples, `(R, T)`. Each chain has its own ADCs.
    """

    def __init__(self, channel_shape: tuple[int, int], sample_shape: tuple[int, int]) -> None:
        super().__init__()
        self.channel_shape = _checks.matrix_shape("channel_shape", channel_shape)
        self.sample_shape = _checks.matrix_shape("sample_shape", sample_shape)

    @property
    def like(self) -> Tensor:
        """A complex tensor with the device and the precision to work in."""
        held = (*self.parameters(), *self.buffers(), torch.empty(0, device="cpu"))
        first = next(x for x in held if x.is_floating_point() or x.is_complex())
        return first.new_empty(0, dtype=torch.promote_types(first.dtype, torch.complex64))

    def forward(self, channel: Tensor) -> Tensor:
        """A(H): complex `[B, M, C]` to `[B, R, T]`."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(channel)")

    def adjoint(self, samples: Tensor) -> Tensor:
        """Aᴴ(Y): complex `[B, R, T]` to `[B, M, C]`."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(samples)")

    def lmmse(self, values: Tensor, ratio: Tensor) -> Tensor:
        """`(I + ratio AᴴA)⁻¹ values`, for `[B, M, C]` and a prior's variance over the noise `[B]`.

        By default it takes conjugate gradients. Override it where A has a faster way.
        """

        def product(flat: Tensor) -> Tensor:
            x = as_complex(flat.view(*values.shape, 2))
            return as_real(x + ratio[:, None, None] * self.adjoint(self(x))).flatten(1)

        tolerance, target = (10 * torch.finfo(ratio.dtype).eps) ** 2, as_real(values).flatten(1)
        flat = conjugate_gradients(product, target, _MOST_STEPS, lambda x: x, tolerance)
        return as_complex(flat.view(*values.shape, 2))
