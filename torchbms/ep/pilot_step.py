"""The LMMSE step between samples and channels, for any pilots.

With G the Gram matrix `S Sᴴ` at a mean diagonal of 1, and `ratio` the prior's variance over the
noise of a matched filter, it filters by `F = (I + ratio G)⁻¹`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import power
from torchbms.ep.angle_frame import AngleFrame
from torchbms.ep.driver import Noisy
from torchbms.ep.messages import Denoised, Message
from torchbms.solvers.newton import factorize, invert
from torchbms.solvers.posterior import Sensing

ORTHOGONAL = 1e-4  # the most `orthogonality_error` of pilots that count as such
_LEAST_SHARPNESS = 0.5  # directions that the pilots light less than this are not boosted further
# Rounding grows with the ratio, and in a loop it feeds back.
_MOST_RATIO, _MOST_FINAL_RATIO = 1e4, 3e5


class _Filtered(NamedTuple):
    """`X F`, the mean diagonal of F `[B]`, and what gives `G F` in each cell of the frame."""

    values: Tensor
    kept: Tensor
    response: Callable[[], Tensor]


class _ByInverse:
    """For pilots that learn, or whose values cannot be read: an inverse per sample and layer."""

    def __init__(self, gram: Tensor, frame: AngleFrame) -> None:
        self.gram, self.frame = gram, frame
        self.identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        self.beams = frame.analyze_columns(self.identity[None])

    def __call__(self, x: Tensor, ratio: Tensor) -> _Filtered:
        inverse = invert(factorize(self.identity + ratio[:, None, None] * self.gram))

        def response() -> Tensor:
            rows = self.frame.analyze_columns(self.gram @ inverse)
            return torch.linalg.vecdot(self.beams, rows, dim=2).real

        return _Filtered(x @ inverse, inverse.diagonal(0, 1, 2).real.mean(1), response)


class _ByModes:
    """For fixed pilots: one eigendecomposition serves all samples and layers."""

    def __init__(self, gram: Tensor, frame: AngleFrame) -> None:
        energies, self.modes = torch.linalg.eigh(gram)
        self.energies = energies.clamp(min=0)
        self.in_cells = power(frame.analyze_columns(self.modes.mH[None]))[0]

    def __call__(self, x: Tensor, ratio: Tensor) -> _Filtered:
        gains = 1 / (1 + ratio[:, None] * self.energies)
        values = (x @ self.modes * gains[:, None]) @ self.modes.mH
        return _Filtered(
            values, gains.mean(1), lambda: (gains * self.energies @ self.in_cells).transpose(0, 1)
        )


class PilotStep:
    """The `Mixing` between samples `[B, M, T]` and channels `[B, M, C]`.

    It levels the noise over the cells of the frame, unless the prior can only take it as `white`.
    """

    def __init__(self, sensing: Sensing, frame: AngleFrame, white: bool = False) -> None:
        self.spreading, self.frame, self.white = sensing.spreading, frame, white
        self.row_energy = self.spreading.column_energy()
        self.orthogonal = self.spreading.is_orthogonal(ORTHOGONAL)
        if not self.orthogonal:
            self.gram = self.spreading.gram() / self.row_energy
            self.filter = (_ByModes if self.spreading.is_fixed() else _ByInverse)(self.gram, frame)

    def matched(self, samples: Message) -> Message:
        """`Y Sᴴ` over the energy of a pilot: all that the other methods need of the samples.

        Under orthogonal pilots it is the channel in white noise.
        """
        scale = self.row_energy.reciprocal()
        return Message(self.spreading.despread(samples.mean) * scale, samples.variance * scale)

    def to_unknowns(self, matched: Message, extrinsic: Message) -> Noisy:
        """The channel in white noise, and each transmit cell's precision over the mean."""
        if self.orthogonal:
            return Noisy(matched)
        filtered = self._filtered(matched, extrinsic)
        response = filtered.response()
        gain = response.mean((1, 2))
        innovation = filtered.values / gain[:, None, None]
        noise = matched.variance * filtered.kept / gain
        if self.white:
            return Noisy(Message(extrinsic.mean + innovation, noise))
        sharpness = (response / gain[:, None, None]).clamp(min=_LEAST_SHARPNESS)[:, :, None]
        excess = self.frame.synthesize(self.frame.analyze(innovation) * (1 - 1 / sharpness))
        return Noisy(Message(extrinsic.mean + innovation - excess, noise), sharpness)

    def to_samples(self, matched: Message, extrinsic: Message) -> Denoised:
        """The posterior of the noiseless samples."""
        ratio = extrinsic.variance / matched.variance
        if self.orthogonal:
            kept = 1 / (1 + ratio)
            innovation = (matched.mean - extrinsic.mean) * kept[:, None, None]
        else:
            innovation, kept, _ = self._filtered(matched, extrinsic)
        channel = extrinsic.mean + ratio[:, None, None] * innovation
        share = (1 - kept) * (self.spreading.num_columns / self.spreading.length)
        return Denoised(self.spreading.transmit(channel), share)

    def lmmse(self, matched: Message, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The estimate of independent entries with this variance `[B]`, and its expected NMSE."""
        ratio = variance / matched.variance
        if self.orthogonal:
            return matched.mean * (ratio / (1 + ratio))[:, None, None], 1 / (1 + ratio)
        ratio = ratio.clamp(max=_MOST_FINAL_RATIO)
        filtered = self.filter(matched.mean, ratio)
        return filtered.values * ratio[:, None, None], filtered.kept

    def _filtered(self, matched: Message, extrinsic: Message) -> _Filtered:
        ratio = (extrinsic.variance / matched.variance).clamp(max=_MOST_RATIO)
        return self.filter(matched.mean - extrinsic.mean @ self.gram, ratio)
