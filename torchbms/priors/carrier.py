"""Each user's carrier over the slot: its phase, and its offset in frequency."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbms._tensors import phasor, power
from torchbms.physics.frame import Frame
from torchbms.priors.offset_search import OffsetSearch, block_times
from torchbms.priors.phase_noise import PhaseNoise

_MOST_CYCLES, _MOST_CYCLES_PER_SYMBOL = 2.0, 1 / 8
_PILOT_NATS = 3.0  # beyond these, the pilots' evidence grows only by its logarithm
_PHASE_STD = 0.12  # radians
_FINEST = 16  # cycles per turn. The outer ring of an APSK repeats more often than the whole.


class Carriers:
    """Phases are `[B, U, 2 + J]` in radians: that mid-slot, its turn over the slot, and jitter."""

    def __init__(self, frame: Frame) -> None:
        self.frame, pilots = frame, frame.pilots.detach()
        like, count = pilots.real, frame.num_symbols
        finest = 4 if frame.constellation is None else max(frame.symmetry, _FINEST)
        self.harmonics = range(frame.symmetry, finest + 1, frame.symmetry)
        # Beyond half of the constellation's period in each symbol, two offsets would look alike.
        per_symbol = min(_MOST_CYCLES_PER_SYMBOL, 0.5 / frame.symmetry)
        self.search = OffsetSearch(min(_MOST_CYCLES, per_symbol * count), 8 * finest, like)
        self.times, self.candidates = block_times(count, like), 2 * math.pi * self.search.cycles
        self.deviations = torch.linspace(-3, 3, 13, dtype=like.dtype, device=like.device)
        self.pilot_energy = power(frame.pilots).sum(2)
        self.noise = PhaseNoise(frame, self.times)

    def none(self, like: Tensor) -> Tensor:
        """Zero phases, for the slots and users of `[B, U]`."""
        return like.new_zeros(*like.shape, 2 + self.noise.count)

    def straight(self, phases: Tensor) -> Tensor:
        """Without the jitter, which would hold on to an offset, but the same on the pilots."""
        common = (phasor(phases[..., 2:][..., self.noise.spans]) * self.pilot_energy).sum(2).angle()
        return pad(phases[..., :2] + pad(common[..., None], (0, 1)), (0, self.noise.count))

    def factors(self, phases: Tensor) -> Tensor:
        """On the symbols, `[B, 1, S, U]`."""
        line = phases[..., :1] + phases[..., 1:2] * self.times
        return phasor((line + phases[..., 2:][..., self.noise.spans]).mT[:, None])

    def offsets(self, phases: Tensor) -> Tensor:
        """In subcarrier spacings, `[B, U]`."""
        return phases[..., 1] * (self.frame.fft_size / (2 * math.pi * self.frame.length))

    def leakage(self, phases: Tensor, symbols: Tensor) -> Tensor:
        """What the turn within each OFDM symbol adds to `[B, K, S, U]`."""
        frame = self.frame
        within = block_times(frame.fft_size, phases) * (frame.fft_size / frame.length)
        change = phasor(phases[:, None, :, 1:2] * within) - 1
        return frame.to_grid(frame.to_time(symbols.movedim(1, -1)) * change).movedim(-1, 1)

    def pilot_evidence(self, correlations: Tensor) -> Tensor:
        """The nats `[B, U, candidates]` of each turn.

        `correlations` `[B, U, P, P]` are those of the whitened responses in the pilot symbols.
        """
        times = self.times[self.frame.pilot_rows]
        turns = phasor(times[:, None] * self.candidates)
        nats = (turns.conj() * (correlations @ turns)).sum(2).real
        # Users that share pilots leak into each other, so the data must be able to overrule this.
        behind = nats.amax(2, keepdim=True) - nats
        return -_PILOT_NATS * (behind / _PILOT_NATS).log1p()

    def best(self, evidence: Tensor, phases: Tensor) -> Tensor:
        """The phases with the likeliest turn."""
        line = self._turned(phases, 2 * math.pi * self.search.best(evidence)[..., None])[:, :, 0]
        return torch.cat([line, phases[..., 2:]], 2)

    def data_evidence(self, phases: Tensor, log_likelihood: Callable[[Tensor], Tensor]) -> Tensor:
        """The nats that the data add to each turn, given `log_likelihood(phases)` `[B, S, U]`.

        That is periodic in the phase of each OFDM symbol, and its first `harmonics` serve.
        """
        unit, count = (
            torch.eye(phases.shape[2], dtype=phases.dtype, device=phases.device)[0],
            2 * len(self.harmonics) + 2,
        )
        step = 2 * math.pi / (self.frame.symmetry * count)
        sampled = torch.stack([log_likelihood(phases + unit * (k * step)) for k in range(count)])
        change = self._turned(phases, self.candidates) - phases[:, :, None, :2]
        angles, nats = change[..., :1] + change[..., 1:] * self.times, -self.deviations.square() / 2
        for order, harmonic in zip(
            self.harmonics, torch.fft.rfft(sampled, dim=0)[1:], strict=False
        ):
            total = phasor(order * angles) @ harmonic.mT[..., None] * (2 / count)
            # The pilots leave an error in the common phase, which must not pass for a turn.
            nats = nats + (total * phasor(order * _PHASE_STD * self.deviations)).real
        return nats.logsumexp(-1)

    def _turned(self, phases: Tensor, turns: Tensor) -> Tensor:
        """`[B, U, C, 2]`: with other turns `[..., C]`, and the same phase on the pilots."""
        phase, turn = phases[:, :, None, :2].unbind(-1)
        change = phasor((turns - turn)[..., None] * self.times)
        phase = phase - (change * self.pilot_energy[:, None]).sum(-1).angle()
        return torch.stack(torch.broadcast_tensors(phase, turns), -1)
