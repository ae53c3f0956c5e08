"""How the pilots spread the columns of a channel over the samples: a product, or a convolution."""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbms._tensors import as_real, dft, free_to_read, power
from torchbms.physics.geometry import GridShape
from torchbms.physics.measurement import Measurement
from torchbms.physics.pilots import dft_pilots
from torchbms.physics.taps import Columns, Delayed

# Below this many antennas a matrix product is as fast as the FFT; see docs/speed.md.
_FFT_FROM_ANTENNAS = 128


class Spreading(Measurement):
    """What pilots do: from channels `[..., M, C]` to samples `[..., M, T]`.

    It holds the pilots as they are now, so it lives for one call. This narrowband form is the
    product with the pilots, by FFT where they allow it and that is faster.
    """

    def __init__(self, pilots: Tensor, num_rx: int, num_taps: int = 1) -> None:
        num_columns, length = len(pilots) * num_taps, pilots.shape[1]
        super().__init__((num_rx, num_columns), (num_rx, length))
        self.pilots, self.num_columns, self.length = pilots, num_columns, length
        #: A caller that may wait for the device sets this.
        self.may_read = free_to_read(pilots)
        self.structure = self._find_structure()

    @property
    def like(self) -> Tensor:
        return self.pilots

    def forward(self, channel: Tensor) -> Tensor:
        """H S."""
        match self.structure:
            case "circulant":
                spectrum = dft(channel, self.length) * torch.fft.fft(self.pilots[0], norm="forward")
                return dft(spectrum, inverse=True)
            case "dft":
                return dft(channel, self.length)
        return channel.contiguous() @ self.pilots  # one product for the whole batch

    def adjoint(self, samples: Tensor) -> Tensor:
        """Y Sᴴ, the adjoint of `forward`."""
        match self.structure:
            case "circulant":
                return self.circular_despread(samples)
            case "dft":
                return dft(samples, inverse=True)[..., : self.num_columns]
        return samples @ self.pilots.conj_physical().mT

    def circular_despread(self, samples: Tensor) -> Tensor:
        """Y Sᴴ for pilots whose rows are circular shifts of the first."""
        spectrum = dft(samples) * torch.fft.fft(self.pilots[0], norm="forward").conj()
        return dft(spectrum, inverse=True)[..., : self.num_columns]

    def matrix(self) -> Tensor:
        """S itself, `[C, T]`, for methods that are dense by nature."""
        return self.pilots

    def gram(self) -> Tensor:
        """S Sᴴ, `[C, C]`."""
        return self.pilots @ self.pilots.mH

    def column_energy(self) -> Tensor:
        """The mean diagonal of S Sᴴ."""
        return power(self.pilots).sum(1).mean()

    def orthogonality_error(self) -> Tensor:
        """The RMS distance of a row of S Sᴴ from that of the identity, at a mean diagonal of 1."""
        gram = self.gram() / self.column_energy()
        gram.diagonal().sub_(1)
        return power(gram).sum(1).mean().sqrt()

    def is_orthogonal(self, tolerance: float) -> bool:
        """False also for pilots that are not fixed."""
        return self.is_fixed() and bool(self.orthogonality_error() < tolerance)

    def beam_energy(self, columns: Columns, grid: GridShape) -> Tensor:
        """The energy of the signal of each transmit cell, `[cells]`."""
        steering = columns.steering(columns.grid_directions(grid, self.pilots))
        return power(self.forward(steering.mH)).sum(1)

    def _find_structure(self) -> str | None:
        """What lets an FFT stand for the product, if that is worthwhile."""
        pilots, (num_tx, length) = self.pilots, self.pilots.shape
        if not (_FFT_FROM_ANTENNAS <= num_tx <= length and self.is_fixed()):
            return None
        if torch.equal(as_real(pilots[1:]), as_real(pilots[:-1].roll(1, 1))):
            return "circulant"
        rounding = 4 * torch.finfo(pilots.dtype).eps
        for rows in (2, num_tx):  # two rows settle most cases
            with pilots.device:
                exact = dft_pilots(rows, length, dtype=pilots.dtype)
            if (pilots[:rows] - exact).abs().max() > rounding:
                return None
        return "dft"

    def is_fixed(self) -> bool:
        """Whether the pilots may be read and taken as constants."""
        return self.may_read and not self.pilots.requires_grad


class Identity(Spreading):
    """For pilots that are the identity matrix: the samples are the channel itself."""

    def forward(self, channel: Tensor) -> Tensor:
        return channel

    def adjoint(self, samples: Tensor) -> Tensor:
        return samples

    def column_energy(self) -> Tensor:
        return self.pilots.real.new_ones(())

    def is_orthogonal(self, tolerance: float) -> bool:
        return True


class Convolution(Spreading):
    """Column `n D + d` sends row n of the pilots d samples late, circularly within each symbol.

    It works by overlap-save on blocks of a few times D, so its cost barely grows with D.
    """

    def __init__(
        self, pilots: Tensor, num_rx: int, num_taps: int, symbol_length: int | None
    ) -> None:
        super().__init__(pilots, num_rx, num_taps)
        self.num_taps, self.period = num_taps, symbol_length or self.length
        self.block = min(2 ** math.ceil(math.log2(3 * num_taps)), self.period)
        self.overlap = (num_taps - 1) * (self.block < self.period)
        self.hop = self.block - self.overlap
        starts = torch.arange(0, self.period, self.hop, device=pilots.device) - self.overlap
        times = (starts[:, None] + torch.arange(self.block, device=pilots.device)) % self.period
        self.num_blocks = len(starts)
        blocks = pilots.unflatten(1, (-1, self.period))[:, :, times].flatten(1, 2)
        #: `[frequencies, N, blocks]`
        self.spectra = torch.fft.fft(blocks, norm="forward").permute(2, 0, 1).contiguous()

    def forward(self, channel: Tensor) -> Tensor:
        responses = dft(channel.reshape(-1, len(self.pilots), self.num_taps), self.block)
        blocks = dft(_per_frequency(responses, self.spectra), inverse=True)[..., self.overlap :]
        symbols = blocks.unflatten(1, (-1, self.num_blocks)).flatten(2)[..., : self.period]
        return symbols.reshape(*channel.shape[:-1], self.length)

    def adjoint(self, samples: Tensor) -> Tensor:
        symbols = samples.reshape(-1, self.length // self.period, self.period)
        symbols = pad(symbols, (0, self.num_blocks * self.hop - self.period))
        blocks = pad(symbols.unflatten(2, (-1, self.hop)).flatten(1, 2), (self.overlap, 0))
        taps = dft(_per_frequency(dft(blocks), self.spectra.mH), inverse=True)
        return taps[..., : self.num_taps].reshape(*samples.shape[:-1], self.num_columns)

    def matrix(self) -> Tensor:
        symbols = self.pilots.unflatten(1, (-1, self.period))
        shifts = [symbols.roll(delay, 2) for delay in range(self.num_taps)]
        return torch.stack(shifts, 1).view(self.num_columns, self.length)

    @cached_property
    def correlations(self) -> Tensor:
        """`Σ S[n, t] conj(S[n', t - lag])` at lags from 1 - D to D - 1: `[lags, N, N]`."""
        late = self.adjoint(self.pilots).unflatten(1, (-1, self.num_taps)).movedim(2, 0)
        return torch.cat([late[1:].flip(0).mH, late])

    def by_taps(self, by_lag: Tensor) -> Tensor:
        """Values `[lags, ...]` for each pair of taps, `[..., D, D]`."""
        taps = torch.arange(self.num_taps, device=by_lag.device)
        return by_lag.movedim(0, -1)[..., taps - taps[:, None] + self.num_taps - 1]

    def gram(self) -> Tensor:
        return self.by_taps(self.correlations).transpose(1, 2).reshape(self.num_columns, -1)

    def orthogonality_error(self) -> Tensor:
        errors = self.correlations / self.column_energy()
        errors[self.num_taps - 1].diagonal().sub_(1)
        return self.by_taps(power(errors).sum(2).mean(1)).sum(1).mean().sqrt()

    def beam_energy(self, columns: Columns, grid: GridShape) -> Tensor:
        assert isinstance(columns, Delayed)
        array, pulses = columns.array, columns.grid_pulses(grid[-1], self.pilots)
        beams = array.steering(array.grid_directions(grid[:-1], self.pilots))
        own = torch.linalg.vecdot(
            beams, array.analyze(self.correlations, grid[:-1], -1, True), dim=-2
        )
        # Both the pulse and the beam enter by their autocorrelation alone.
        spectra = power(torch.fft.fft(pulses, len(own), 0))
        shapes = torch.fft.ifft(spectra, dim=0).real.roll(self.num_taps - 1, 0)
        return (own.real.mT @ shapes).clamp(min=0).flatten()


def _per_frequency(spectra: Tensor, matrices: Tensor) -> Tensor:
    """`[R, A, frequencies]` times `[frequencies, A, B]`."""
    return torch.bmm(spectra.permute(2, 0, 1).contiguous(), matrices).permute(1, 2, 0)
