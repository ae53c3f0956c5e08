"""Analogue combiners W, complex `[M, R]`, which turn M antennas into R beams."""

import math

import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms._tensors import as_tensor, phasor, power
from torchbms.physics.geometry import Array, Derivatives, GridShape
from torchbms.physics.holding import KeepsComplex, joined


def random_beams(
    num_rx: int,
    num_beams: int,
    *,
    panels: int = 1,
    generator: torch.Generator | None = None,
    dtype: torch.dtype = torch.complex64,
) -> Tensor:
    """A combiner `[num_rx, num_beams]` of phase shifters set at random, with beams of unit norm.

    With `panels`, the antennas and the beams each form so many equal runs, and a beam is connected
    only to the antennas of its own.
    """
    _checks.count("num_rx", num_rx, _checks.MAX_ANTENNAS)
    _checks.count("num_beams", num_beams, _checks.MAX_ANTENNAS)
    if math.gcd(num_rx, num_beams) % _checks.count("panels", panels):
        raise ValueError(f"{panels} panels cannot share {num_rx} antennas and {num_beams} beams")
    shape = (panels, num_rx // panels, num_beams // panels)
    device = None if generator is None else generator.device
    turns = torch.rand(shape, generator=generator, dtype=torch.float64, device=device)
    return torch.block_diag(*phasor(2 * math.pi * turns) / math.sqrt(shape[1])).to(dtype)


class FixedCombiner(KeepsComplex):
    """Holds the combiner as the caller gave it: a constant, a parameter or part of a graph."""

    values: Tensor

    def __init__(self, combiner: Tensor) -> None:
        super().__init__()
        self.hold("values", combiner, _checked(combiner), "a combiner")

    def forward(self) -> Tensor:
        return joined(self.values)


class PhaseShifters(nn.Module):
    """A trainable combiner whose phases learn, while each entry keeps its size. Zeros stay zero.

    Pass it to `MIMOOperator` as `combiner`. Calling it returns the matrix.

    Args:
        initial: Complex `[M, R]`, such as `random_beams`.
    """

    sizes: Tensor

    def __init__(self, initial: Tensor) -> None:
        super().__init__()
        initial = _checked(initial).detach()
        self.phases = nn.Parameter(initial.angle())
        self.register_buffer("sizes", initial.abs())

    def forward(self) -> Tensor:
        return self.sizes * phasor(self.phases)


def combined(values: Tensor, combiner: Tensor | None) -> Tensor:
    """`Wᴴ values`, from antennas `[..., M, K]` to beams; without a combiner, the same."""
    return values if combiner is None else combiner.to(values).mH @ values


class Combined(Array):
    """An array as its beams see it: the same directions, with the steering `Wᴴ a`."""

    def __init__(self, array: Array, combiner: Tensor) -> None:
        super().__init__(combiner.shape[1], 1.0)
        self.array, self.combiner = array, combiner
        self.like(array)

    def steering(self, directions: Tensor) -> Tensor:
        return combined(self.array.steering(directions), self.combiner)

    def analyze(self, y: Tensor, grid: GridShape, dim: int, conjugate: bool = False) -> Tensor:
        matrix = self.combiner.to(y)
        spread = y.movedim(dim, -1) @ (matrix.mH if conjugate else matrix.mT)
        return self.array.analyze(spread, grid, -1, conjugate).movedim(-1, dim)

    def cell_energy(self, grid: GridShape, like: Tensor) -> Tensor:
        return power(self.array.analyze(self.combiner.to(like).mT, grid, -1)).sum(0)

    def derivatives(self, like: Tensor) -> Derivatives:
        return CombinedDerivatives(self.array.derivatives(like), self.combiner)


class CombinedDerivatives(Derivatives):
    """They turn about the centre of the antennas, so that both share their coordinates."""

    def __init__(self, of_antennas: Derivatives, combiner: Tensor) -> None:
        self.of_antennas, self.combiner, self.centre = of_antennas, combiner, of_antennas.centre

    def first(self, directions: Tensor) -> Tensor:
        return self._of_beams(self.of_antennas.first(directions))

    def second(self, directions: Tensor) -> Tensor:
        return self._of_beams(self.of_antennas.second(directions))

    def _of_beams(self, conjugated: Tensor) -> Tensor:
        beams = self.combiner.to(conjugated).mT @ conjugated.flatten(2)
        return beams.unflatten(2, conjugated.shape[2:])


def _checked(combiner: Tensor) -> Tensor:
    combiner = as_tensor(combiner)
    if combiner.ndim != 2:
        raise ValueError(f"a combiner must have shape [M, R], got {list(combiner.shape)}")
    _checks.count("the number of beams", combiner.shape[1], _checks.MAX_ANTENNAS)
    combiner = combiner.to(torch.promote_types(combiner.dtype, torch.complex64))
    _checks.finite("the combiner", combiner)
    if not combiner.is_meta and not combiner.any():
        raise ValueError("the combiner is all zero")
    return combiner
