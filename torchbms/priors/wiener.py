"""The denoiser of a Gaussian channel."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._precision import full_precision
from torchbms._tensors import as_complex, as_real, free_to_read, power
from torchbms.priors.prior import Prior

_ROUNDING = 1e-3  # of the largest eigenvalue or entry

Covariance = Tensor | Sequence[Tensor]


class WienerDenoiser(Prior):
    """The posterior mean `R (R + noise_power I)⁻¹ h` of a Gaussian channel `h = H.flatten()`.

    Called with `(noisy, noise_power)`, it returns that and the mean squared error of an entry.

    Args:
        covariance: `R = E[h hᴴ]`, `[M C, M C]`, with the rows of H one after another. Or a pair
            `(A, B)`, `[M, M]` and `[C, C]`, for `R = torch.kron(A, B)`, which is never formed.
    """

    sets_amplitude = True
    eigenvalues: Tensor
    left: Tensor
    right: Tensor

    def __init__(self, covariance: Covariance) -> None:
        super().__init__()
        factors = [covariance] if isinstance(covariance, Tensor) else list(covariance)
        if len(factors) not in (1, 2):
            raise ValueError(f"covariance is one matrix or a pair, got {len(factors)} of them")
        modes = [_modes(factor) for factor in factors]
        if len(modes) == 1:
            modes.insert(0, tuple(part.new_ones([1] * part.ndim) for part in modes[0]))
        (of_rows, left), (of_columns, right) = modes
        self.is_pair = len(factors) == 2
        self.register_buffer("eigenvalues", of_rows[:, None] * of_columns)
        self.register_buffer("left", as_real(left).contiguous())
        self.register_buffer("right", as_real(right).contiguous())

    @classmethod
    def from_channels(cls, channels: Tensor, *, kronecker: bool = False) -> "WienerDenoiser":
        """With the sample covariance of channels `[K, M, C]`. That needs K well above M C.

        Far fewer are enough for the `kronecker` product of one covariance at each end.
        """
        _checks.complex_matrices("channels", channels, None, None)
        channels = channels.detach().reshape(-1, *channels.shape[-2:])
        count = _checks.count("the number of channels", len(channels))
        with full_precision(channels):
            if not kronecker:
                _checks.fits_in_memory("the covariance", (channels[0].numel(),) * 2, 64)
                return cls(channels.flatten(1).mT @ channels.flatten(1).conj() / count)
            rows, columns = ((x @ x.mH).mean(0) for x in (channels, channels.mT))
        return cls((rows, columns / power(channels).sum((1, 2)).mean()))

    def mean_energy(self) -> float:
        """The trace of R, which is the mean of |H|²."""
        return float(self.eigenvalues.sum())

    def check_shape(self, num_rx: int, num_columns: int) -> None:
        """Raise unless it is for channels of this size."""
        sizes = self.eigenvalues.shape
        if sizes != ((num_rx, num_columns) if self.is_pair else (1, num_rx * num_columns)):
            given = f"{sizes[0]} and {sizes[1]}" if self.is_pair else math.prod(sizes)
            raise ValueError(
                f"a channel of {num_rx}x{num_columns} entries needs a covariance of size "
                f"{num_rx * num_columns}, or a pair of sizes {num_rx} and {num_columns}; "
                f"got {given}"
            )

    def forward(self, noisy: Tensor, noise_power: Tensor | float) -> tuple[Tensor, Tensor]:
        """For channels `[..., M, C]` in white noise of this power per entry, `[...]`."""
        _checks.complex_matrices("noisy", noisy, None, None)
        self.check_shape(*noisy.shape[-2:])
        left, right = (as_complex(basis).to(noisy.dtype) for basis in (self.left, self.right))
        eigenvalues = self.eigenvalues.to(noisy.real.dtype)
        noise = (noisy.real.new_zeros(noisy.shape[:-2]) + noise_power)[..., None, None]
        gains = eigenvalues / (eigenvalues + noise).clamp(min=torch.finfo(noise.dtype).tiny)
        with full_precision(noisy):
            rows = left.mH @ noisy.reshape(*noisy.shape[:-2], *eigenvalues.shape)
            # Conjugating the samples twice spares a copy of the larger basis.
            in_modes = (rows.conj_physical() @ right).conj_physical()
            mean = left @ (in_modes * gains @ right.mT)
        return mean.reshape(noisy.shape), (gains * noise).mean((-2, -1))


def _modes(covariance: Tensor) -> tuple[Tensor, ...]:
    """Its eigenvalues and eigenvectors."""
    if not isinstance(covariance, Tensor):
        kind = type(covariance).__name__
        raise TypeError(f"a covariance must be a torch.Tensor, got {kind}; use torch.as_tensor")
    if covariance.ndim != 2 or len(covariance) != covariance.shape[1]:
        raise ValueError(f"a covariance must be a square matrix, got {list(covariance.shape)}")
    if covariance.requires_grad:
        raise ValueError(
            "a covariance is taken as a constant; detach it, or learn it in a denoiser of your own"
        )
    _checks.finite("covariance", covariance)
    kind = torch.promote_types(covariance.dtype, torch.complex64)
    matrix = covariance.to(torch.complex128)
    values, vectors = torch.linalg.eigh(matrix)
    if free_to_read(matrix):
        if (matrix - matrix.mH).abs().max() > _ROUNDING * matrix.abs().max():
            raise ValueError("a covariance must equal its conjugate transpose")
        if not values[-1] > 0 or values[0] < -_ROUNDING * values[-1]:
            raise ValueError(
                "a covariance must be positive semidefinite and not zero, but its eigenvalues "
                f"run from {values[0]:.3g} to {values[-1]:.3g}"
            )
    return values.clamp(min=0).to(kind.to_real()), vectors.to(kind)
