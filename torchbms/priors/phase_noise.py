"""Each user's phase noise: how far its phase strays from a straight line over the slot.

The jitter of each span of symbols is Gaussian, with a variance that the slot itself must show.
"""

import math

import torch
from torch import Tensor

from torchbms._tensors import untracked
from torchbms.diagnostics.acceptance import is_earned
from torchbms.physics.frame import Frame

_LEAST_ELEMENTS = 16  # in a span; a narrow band takes several symbols
_LONGEST_TURN = 0.25  # radians, as a prior on one step of the line
_MARGIN = 4.0  # standard deviations by which the phases may scatter by chance
_SEARCHED_STD = 0.16  # radians


class PhaseNoise:
    """Phases are `[B, U, 2 + J]` as `Carriers` holds them, with the jitter of J spans last."""

    def __init__(self, frame: Frame, times: Tensor) -> None:
        span = math.ceil(_LEAST_ELEMENTS / frame.num_subcarriers)
        self.count = math.ceil(frame.num_symbols / span)
        #: The span of each symbol.
        self.spans = torch.arange(frame.num_symbols, device=times.device) // span
        # Beyond it a symbol may slip to the constellation's next rotation, so it counts as noise.
        self.most_std = 2 * math.pi / max(4, frame.symmetry) / 6
        self.line = torch.stack([torch.ones_like(times), times], 1)
        self.shifts = _SEARCHED_STD * torch.linspace(
            -3, 3, 13, dtype=times.dtype, device=times.device
        )

    def searched(self, nats: Tensor) -> Tensor:
        """A change of the jitter `[B, U, J]`, from the nats `[B, U, shifts, S]` of each shift.

        It reaches phases too far off for `followed`, where decisions are wrong.
        """
        nats, prior = self._pooled(nats), (self.shifts / _SEARCHED_STD).square().div(-2)
        joint = nats + prior.log_softmax(0)[:, None]
        lead = (joint.logsumexp(2) - nats[:, :, len(prior) // 2]).sum(2, keepdim=True)
        return self.shifts @ joint.softmax(2) * is_earned(lead)[..., None]

    def followed(self, phases: Tensor, score: Tensor, information: Tensor) -> tuple[Tensor, Tensor]:
        """A step of Fisher scoring, and the variance `[B, U, S]` of the phase that it leaves.

        `score` and `information` are those of each symbol's phase, `[B, U, S]`.
        """
        jitter = phases[..., 2:]
        pull, total = score + information * jitter[..., self.spans], self._pooled(information)

        def fitted(variance: Tensor) -> tuple[Tensor, Tensor]:
            """The step of the line, and the pull that it leaves on each span."""
            weight = (1 / (1 + variance * total))[..., self.spans, None]
            rows = (self.line * weight).mT
            hold = torch.eye(2, dtype=pull.dtype, device=pull.device) / _LONGEST_TURN**2
            matrix = rows @ (self.line * information[..., None]) + hold
            step = torch.linalg.solve_ex(matrix, rows @ pull[..., None])[0][..., 0]
            return step, self._pooled(pull - information * (step @ self.line.mT))

        with untracked():
            squares = (fitted(total.new_zeros(()))[1].square() / (total + 1e-9)).sum(
                2, keepdim=True
            )
            shown = squares > self.count + _MARGIN * math.sqrt(2 * self.count)
            variance = shown * (squares - self.count) / (total.sum(2, keepdim=True) + 1e-9)
            variance = variance * (variance < self.most_std**2)
        step, left = fitted(variance)
        error = variance / (1 + variance * total)
        return torch.cat([phases[..., :2] + step, error * left], 2), error[..., self.spans]

    def _pooled(self, values: Tensor) -> Tensor:
        """Sums over each span, from `[..., S]`."""
        return values.new_zeros(*values.shape[:-1], self.count).index_add(-1, self.spans, values)
