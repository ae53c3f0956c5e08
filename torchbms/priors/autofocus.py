"""The phases of an array's chains from channels alone: those that sharpen the angle map most.

A common phase and a ramp along each axis leave the map as sharp, so they stay open.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torchbms._tensors import energy, phasor, power
from torchbms.ep.angle_frame import AngleFrame
from torchbms.ep.row_space import RowSpace
from torchbms.physics.geometry import Array
from torchbms.physics.operator import MIMOOperator

End = Literal["rx", "tx"]
ENDS: tuple[End, End] = ("rx", "tx")
LEAST_CAPTURES, TRAINING, HELD_OUT = 8, slice(0, None, 2), slice(1, None, 2)
_FLOOR = 3.0  # over the noise: weaker cells hardly count
_MOST_SNR = 100.0  # of an entry. Beyond it sidelobes would count, and the descent would stall
_MOST_STEPS, _MOST_ENTRIES = 25, 2**20
_SIGMAS, _LEAST_NATS, _LEAST_CONTRAST = 4.5, 0.5, 0.03
_LEAST_LIT = 0.55
_MOST_ALIKE = 0.3  # captures that share more of their channel would teach it as the gains


class Channels(NamedTuple):
    """`[K, M, C]` in white noise of unit power. `exact` ones are no estimates."""

    values: Tensor
    operator: MIMOOperator
    frame: AngleFrame
    exact: bool

    @staticmethod
    def of(channels: Tensor, noise: Tensor | None, operator: MIMOOperator) -> "Channels":
        """For channels in noise of this power `[K]` per entry, if any."""
        level = energy(channels) / (channels[0].numel() * _MOST_SNR)
        scale = ((level if noise is None else level.maximum(noise)) + 1e-30).rsqrt()
        values = channels * scale[:, None, None]
        return Channels(values, operator, AngleFrame(operator), noise is None)

    def rows(self, which: slice) -> "Channels":
        """Some of the captures."""
        return self._replace(values=self.values[which])

    def by_chain(self, end: End, values: Tensor) -> Tensor:
        """Values `[K, M, C]` as `[K, chains, rest]`, where each carries its chain's gain."""
        if end == "rx":
            return values
        return values.unflatten(2, (self.operator.num_tx, -1)).transpose(1, 2).flatten(2).conj()

    def without(self, end: End, phases: Tensor) -> "Channels":
        """As chains without these phases would give them."""
        if end == "rx":
            return self._replace(values=self.values * phasor(-phases)[:, None])
        turns = phasor(phases).repeat_interleave(self.operator.num_taps)
        return self._replace(values=self.values * turns)

    def blur(self, end: End) -> tuple[Tensor, Tensor]:
        """The sum of the log powers of each map in nats `[K]`, and its slopes `[K, chains]`.

        That is minus the log-likelihood, if each cell is Gaussian with a variance of its own.
        """
        cells = self.frame.analyze(self.values)
        size = power(cells) + _FLOOR
        pull = self.frame.synthesize(cells / size).conj() * self.values
        return size.log().sum((2, 3)).mean(1), 2 * self.by_chain(end, pull).imag.sum(2)

    def contrast(self, end: End) -> Tensor:
        """The power of each chain over the mean, less 1: `[K, chains]`."""
        powers = power(self.by_chain(end, self.values)).mean(2)
        return powers / (powers.mean(1, keepdim=True) + 1e-30) - 1


def proposed(channels: Channels) -> dict[End, Tensor]:
    """For each end that seems to need a calibration, unit gains from the `TRAINING` captures."""
    found: dict[End, Tensor] = {}
    if len(channels.values) < LEAST_CAPTURES or _are_alike(channels.values):
        return found
    for end in ENDS:
        if getattr(channels.operator, end).is_uniform:
            phases = _proposed(channels, end)
            if phases is not None and _is_seen(channels, end):
                channels, found[end] = channels.without(end, phases), phasor(phases)
    return found


def refocused(channels: Channels, first: dict[End, Tensor]) -> dict[End, Tensor]:
    """Those gains again, from all captures."""
    for end, gains in first.items():
        channels = channels.without(end, gains.angle())
    found = {}
    for end, gains in first.items():
        phases = _focused(channels, end)
        channels, found[end] = channels.without(end, phases), gains * phasor(phases)
    return found


def gains_of_channels(values: Tensor, operator: MIMOOperator) -> dict[End, Tensor]:
    """What noiseless channels `[K, M, C]` show beyond the stated calibration, or else ones."""
    some = values[:: math.ceil(values.numel() / _MOST_ENTRIES)]
    channels = Channels.of(some, None, operator)
    found = refocused(channels, proposed(channels))
    for end, gains in found.items():
        stated = power(getattr(operator, end).element_gains(values)[:, 0])
        sizes = (channels.contrast(end).mean(0) + 1) / stated.clamp(min=1e-6)
        found[end] = gains * (sizes / (sizes * stated).mean()).sqrt()
    return {end: found.get(end, values.new_ones(getattr(operator, end).size)) for end in ENDS}


def _proposed(channels: Channels, end: End) -> Tensor | None:
    """Without errors, no change of phase sharpens all maps, and all chains get the same power."""
    (blur, slopes), contrast = channels.blur(end), channels.contrast(end)
    uneven = (
        (end == "rx" or channels.exact)  # pilots and an ADC favour some transmit chains
        and getattr(channels.operator, end).calibration is None
        and _agreement(contrast) > _SIGMAS
        and contrast.mean(0).std() > _LEAST_CONTRAST
    )
    if not uneven and _agreement(slopes) < _SIGMAS:
        return None
    phases = _focused(channels.rows(TRAINING), end)
    lead = blur[HELD_OUT] - channels.rows(HELD_OUT).without(end, phases).blur(end)[0]
    if lead.mean() > _LEAST_NATS:
        return phases
    return torch.zeros_like(phases) if uneven else None


def _is_seen(channels: Channels, end: End) -> bool:
    """Pilots that light little of the channel leave their own pattern on the transmit chains."""
    operator = channels.operator
    if end == "rx" or channels.exact:
        return True
    return bool(RowSpace(operator).rank > _LEAST_LIT * operator.num_columns)


def _are_alike(values: Tensor) -> bool:
    """Whether captures far apart in the file share much of their signal."""
    size, half, total = values[0].numel(), len(values) // 2, energy(values)
    signal = (total - size).clamp(min=size**0.5)
    shared = power(torch.linalg.vecdot(values.flatten(1), values.roll(half, 0).flatten(1)))
    overlap = (shared - total * total.roll(half) / size) / (signal * signal.roll(half))
    return bool(overlap.median() > _MOST_ALIKE)


def _focused(channels: Channels, end: End) -> Tensor:
    """The phases `[chains]` that the array has beyond its stated calibration."""
    array: Array = getattr(channels.operator, end)
    known = array.element_gains(channels.values).sgn().conj()
    start = _from_neighbours(channels.by_chain(end, channels.values) * known, array)

    def objective(phases: np.ndarray) -> tuple[float, np.ndarray]:
        blur, slopes = channels.without(end, torch.from_numpy(phases).to(start)).blur(end)
        return float(blur.double().mean()), slopes.double().mean(0).numpy(force=True)

    starts = [phases.double().numpy(force=True) for phases in (torch.zeros_like(start), start)]
    best = scipy.optimize.minimize(
        objective,
        min(starts, key=lambda phases: objective(phases)[0]),
        jac=True,
        method="L-BFGS-B",
        options={"maxfun": _MOST_STEPS, "ftol": 1e-7},
    )
    return torch.from_numpy(best.x).to(start)


def _agreement(votes: Tensor) -> float:
    """By how many standard deviations vectors `[K, n]` point the same way."""
    unit = votes / (votes.norm(dim=1, keepdim=True) + 1e-30)
    products = (unit @ unit.mT).triu(1)
    return float(products.sum() / (products.norm() + 1e-30))


def _from_neighbours(rows: Tensor, array: Array) -> Tensor:
    """The correlation of two neighbours is a factor of the pair times one of the capture."""
    unit = (rows * (energy(rows) + 1e-30).rsqrt()[:, None, None]).to(torch.complex128)
    numbers = torch.arange(array.size, device=rows.device).view(-1, *array.shape)
    laplacian = unit.new_zeros(array.size, array.size)
    for dim, size in enumerate(array.shape, 1):
        if size > 1:
            first, second = (numbers.narrow(dim, k, size - 1).flatten() for k in (0, 1))
            pairs = torch.linalg.vecdot(unit[:, first], unit[:, second])
            steps = torch.linalg.svd(pairs.mT, full_matrices=False).U[:, 0]
            laplacian[second, first] = -steps * phasor(-steps.sum().angle()) * math.sqrt(len(steps))
    laplacian = laplacian + laplacian.mH
    laplacian = laplacian + torch.diag(laplacian.abs().sum(1))
    blocks = torch.stack([laplacian[own[:, None], own] for own in numbers.flatten(1)])
    phases = torch.linalg.eigh(blocks).eigenvectors[:, :, 0]  # of each polarisation
    return (phases * phases.sum(1, keepdim=True).conj()).angle().flatten().to(rows.real)
