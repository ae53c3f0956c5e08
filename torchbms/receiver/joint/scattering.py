"""A Gaussian prior on the response, whose spectrum over angle and delay the slot itself teaches.

Each term of each user is `Σ sqrt(P[a, d]) v[a, d] steering(a) ramp(d)` with standard normal v, on
an oversampled grid. Only the subcarriers in use are ever formed, so guard bands cost nothing, and
the delays span the whole symbol, so no path can miss a window. P is a level times one spectrum
over angle and one over delay, which is few enough numbers to learn by the marginal likelihood.
"""

import math
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from torchbms._batching import branch, iterate
from torchbms._tensors import as_real, power, untracked
from torchbms.physics.arrays import ULA
from torchbms.physics.geometry import Array
from torchbms.receiver.joint.delay_window import MOST_OUTSIDE, Window, window_width
from torchbms.receiver.joint.soft_pilots import SoftPilots

_ANGLE_CELLS, _DELAY_CELLS = 1.5, 1.25  # per antenna, and per subcarrier
_WIDE_BAND = 128  # in a narrower one the edges count for more, and need as fine a grid as angles
# At first, power falls by 1/e over these shares of a symbol after and before the window opens.
# That only settles which user owns a delay that the pilots cannot tell from another.
_LATE, _EARLY = 0.03, 0.012
_FLOOR = 1e-6
_FACTORS = (0.1, 30.0)  # on the spectrum, in one step
_CAUTION = 0.6  # from Fisher scoring at 0 to MacKay's update at 1
_MARGIN = 2.0  # standard deviations of evidence that an angle or a delay needs to keep its power
EXTRA_UNKNOWNS = 1.8  # the spectrum and the network fit noise too; measured on the LLRs' scale
# The data ask for a delay outside by so many standard deviations. Sparse pilots repeat those inside
# there, so they must also ask by this factor more than for any inside.
_PEAK, _ALIAS = 8.0, 1.3
_MOST_STEPS, _TOLERANCE = 8, 0.5  # of conjugate gradients; each round goes on from the last
_SLACK = 2.0  # on that tolerance after the pilots, whose fit must serve the search for offsets
# A term in time starts at this share of the one before, which must hold this much of the first.
_NEW_TERM, _WORTH_A_TERM = 0.1, 0.02
# A second term must stand out by so many deviations, and hold this share of the first. Above an
# ample SNR per cell, a smaller share matters too.
_SIGMAS_OF_MOTION, _LEAST_MOTION, _AMPLE_SNR = 4.0, 0.003, 8.0
_FIRST_MOTION = 0.03  # the second term starts lower still, as most users barely move


class Scatterers(NamedTuple):
    """A response with J terms in time, and its spectrum.

    Attributes:
        cells: v, `[B, J, U, angles, delays]`.
        terms: The response that they give, `[B, K, M, J, U]`.
        level: The mean of P, `[B, J, U]`.
        angles: P over its mean, `[B, U, angles]`.
        delays: Likewise, `[B, U, delays]`.
        order: How many of the terms each slot uses, `[B]`.
        error: The posterior variance of an entry of the response, `[B, U]`.
    """

    cells: Tensor
    terms: Tensor
    level: Tensor
    angles: Tensor
    delays: Tensor
    order: Tensor
    error: Tensor

    @property
    def num_terms(self) -> int:
        """J."""
        return self.level.shape[1]

    def variance(self) -> Tensor:
        """Of an entry of each user's response, its error included: `[B, U]`."""
        return power(self.terms).sum(3).mean((1, 2)) / 2 + self.error

    def resized(self, count: int) -> "Scatterers":
        """With room for this many terms; those that a slot does not use wait at their start."""
        more = count - self.num_terms
        levels = [self.level[:, 0]]
        for j in range(1, count):
            start = levels[-1] * (_NEW_TERM if j > 1 else _NEW_TERM * _FIRST_MOTION)
            known = self.level[:, j] if j < self.num_terms else start
            levels.append(torch.where(self.order[:, None] > j, known, start))
        return self._replace(
            cells=pad(self.cells, (0, 0, 0, 0, 0, 0, 0, more)) if more else self.cells,
            terms=pad(self.terms, (0, 0, 0, more)) if more else self.terms,
            level=torch.stack(levels, 1),
        )

    def grown(self, most: int, moves: Tensor, may_sync: bool) -> "Scatterers":
        """With one more term in each slot that `moves` `[B]`, if its last one shows motion."""
        last = self.level.gather(1, (self.order - 1).view(-1, 1, 1).expand_as(self.level[:, :1]))
        wanted = (last[:, 0] > _WORTH_A_TERM * self.level[:, 0]).any(1) & moves
        order = (self.order + wanted).clamp(max=most)
        return self.resized(int(order.max()) if may_sync else most)._replace(order=order)


class _Search(NamedTuple):
    cells: Tensor
    terms: Tensor
    residual: Tensor
    direction: Tensor
    progress: Tensor


class _Axis:
    """An array on its oversampled grid."""

    def __init__(self, array: Array, oversampling: float, like: Tensor) -> None:
        self.array = array
        self.grid = array.per_axis(
            next_fast_len(math.ceil(oversampling * n)) if n > 1 else 1 for n in array.shape
        )
        self.size = math.prod(self.grid)
        first = array.steering(like.new_zeros(1, array.num_axes))[:, 0]
        overlap = power(array.analyze(first, self.grid, -1))
        self.atom_energy = overlap[0].sqrt()
        self._overlap = overlap / overlap[0]
        self._kernel = torch.fft.fftn(self._overlap.view(self.grid))

    def nearby(self, spectrum: Tensor) -> Tensor:
        """The power that each atom picks up from itself and its neighbours, also in a window."""
        kernel, width = self._kernel, spectrum.shape[-1]
        if width < self.size:
            ends = self._overlap[: width - width // 2], self._overlap[self.size - width // 2 :]
            kernel = torch.fft.fft(torch.cat(ends))
        dims = list(range(-kernel.ndim, 0))
        product = torch.fft.fftn(spectrum.unflatten(-1, kernel.shape), dim=dims) * kernel
        return torch.fft.ifftn(product, dim=dims).real.reshape(spectrum.shape).maximum(spectrum)

    def passed(self, data: SoftPilots) -> Tensor:
        """How much of each atom shows, against white noise: `[B, 1, U, cells, 1]`."""
        whitener = data.curvature.whitener
        if not whitener.rank:
            return torch.ones_like(self.atom_energy)
        overlaps = self.array.analyze(whitener.scaled(whitener.basis).mT, self.grid, -1).conj()
        return whitener.passed(overlaps * self.atom_energy.rsqrt(), data.load)[:, None, :, :, None]


class Scattering:
    """The prior for one array and band, and the LMMSE estimate under it."""

    def __init__(self, rx: Array, num_subcarriers: int, like: Tensor, may_sync: bool) -> None:
        self.may_sync = may_sync
        self.rx = _Axis(rx, _ANGLE_CELLS, like)
        per_tone = _DELAY_CELLS if num_subcarriers >= _WIDE_BAND else _ANGLE_CELLS
        self.tones = _Axis(_Subcarriers(num_subcarriers), per_tone, like)
        self.cells_per_entry = self.rx.size * self.tones.size / (rx.size * num_subcarriers)
        steps = torch.arange(self.tones.size, device=like.device).to(like)
        delay = (steps / self.tones.size + 0.5) % 1 - 0.5
        decay = torch.exp(torch.minimum(-delay / _LATE, delay / _EARLY))
        self.first_delays = decay / decay.mean() + _FLOOR

    def start(self, variance: Tensor) -> Scatterers:
        """Zero, with this variance `[B, U]` in each entry of the response."""
        (count, users), complex_type = variance.shape, variance.dtype.to_complex()
        sizes = self.tones.array.size, self.rx.array.size
        grid = self.rx.size, self.tones.size
        return Scatterers(
            cells=variance.new_zeros(count, 1, users, *grid, dtype=complex_type),
            terms=variance.new_zeros(count, *sizes, 1, users, dtype=complex_type),
            level=variance[:, None] * (1 / self.cells_per_entry) / self.rx.atom_energy,
            angles=variance.new_ones(count, users, self.rx.size),
            delays=self.first_delays.expand(count, users, -1),
            order=torch.ones_like(variance[:, 0], dtype=torch.long),
            error=variance,
        )

    def fitted(
        self, known: Scatterers, data: SoftPilots, learn: bool = True, on_pilots: bool = True
    ) -> Scatterers:
        """After a step of the spectrum, and steps towards the LMMSE estimate under it.

        Only a window of each user's delays moves, unless power lies outside or the data ask for it.
        """
        pull, slack = self._by_delay(data.pull), 1 if on_pilots else _SLACK
        if (width := window_width(self.tones.size)) == self.tones.size:
            return self._fitted(known, data, pull, learn, slack)

        def within(slots: tuple[Scatterers, SoftPilots, Tensor, Window]) -> Scatterers:
            known, data, pull, own = slots
            of_cells = own._replace(places=own.places[:, None, :, None])
            part = known._replace(cells=of_cells.of(known.cells), delays=own.of(known.delays))
            part = self._fitted(part, data, pull, learn, slack, of_cells)
            cells = of_cells.put(part.cells, known.cells)
            return part._replace(cells=cells, delays=own.put(part.delays, known.delays))

        def everywhere(slots: tuple[Scatterers, SoftPilots, Tensor, Window]) -> Scatterers:
            return self._fitted(*slots[:3], learn, slack)

        window = Window.around(known.delays, width)
        fits = window.outside < MOST_OUTSIDE
        if learn:
            wanted = power(pull[:, : fits.shape[1]].detach()).sum(2)
            inside, chance = window.of(wanted), (1 + _PEAK * pull.shape[2] ** -0.5) * wanted.mean(2)
            peak = window.put(torch.zeros_like(inside), wanted).amax(2)
            fits = fits & (peak < chance.maximum(_ALIAS * on_pilots * inside.amax(2)))
        slots = known, data, pull, window
        return branch(fits.all(1), within, everywhere, slots, may_sync=self.may_sync)

    @untracked()
    def shows_motion(self, known: Scatterers, pull: Tensor, energy: Tensor) -> Tensor:
        """Whether the `pull` `[B, K, M, U]` on a second term of this precision calls for one."""
        window = Window.around(known.delays, window_width(self.tones.size))
        seen = power(self.analyze(pull, window._replace(places=window.places[:, None, :, None])))
        weights = _outer(known.angles, window.of(known.delays))[:, 0]
        excess = (weights * (seen / (seen.mean((2, 3), keepdim=True) + 1e-30) - 1)).sum((2, 3))
        squares = weights.square().sum((2, 3))
        snr = known.level[:, 0] * energy * self.rx.atom_energy
        at_least = _LEAST_MOTION * snr.clamp(max=_AMPLE_SNR) * squares
        by_chance = _SIGMAS_OF_MOTION * (squares * self.cells_per_entry).sqrt()
        return (excess > at_least.maximum(by_chance)).any(1)

    def _fitted(
        self,
        known: Scatterers,
        data: SoftPilots,
        pull: Tensor,
        learn: bool,
        slack: float,
        window: Window | None = None,
    ) -> Scatterers:
        sizes = known.level.shape[1:]
        energy = data.energy.unflatten(1, sizes) * self.rx.atom_energy
        passed = self.rx.passed(data)
        gradient = self._by_angle(pull, window).unflatten(1, sizes)
        if learn:
            known = self._learned(known, gradient, energy, passed)
        scale, damping, fitted = self._cells(known, energy, passed)
        unknowns = (fitted * damping).flatten(1).sum(1) + 1
        # A product of a real and a complex tensor would convert the real one in every step.
        scale, damping = scale.to(gradient), damping.to(gradient)

        residual = scale * gradient - known.cells
        direction = residual * damping
        search = _Search(
            known.cells, known.terms.flatten(3), residual, direction, _dot(residual, direction)
        )
        fixed = (data, scale, damping, slack * unknowns, window)
        search = iterate(self._descended, fixed, search, _MOST_STEPS, may_sync=self.may_sync)
        per_entry = fitted.sum((3, 4)) * (EXTRA_UNKNOWNS / known.terms[0, :, :, 0, 0].numel())
        error = (per_entry / data.energy.unflatten(1, sizes)).sum(1)
        return known._replace(
            cells=search.cells, terms=search.terms.unflatten(3, sizes), error=error
        )

    def _descended(
        self, fixed: tuple[SoftPilots, Tensor, Tensor, Tensor, Window | None], search: _Search
    ) -> tuple[_Search, Tensor]:
        """A step of conjugate gradients. It is the last if less is left than the noise puts in."""
        data, scale, damping, unknowns, window = fixed
        cells, terms, residual, direction, progress = search
        change = self.synthesize((scale * direction).flatten(1, 2), window)
        bend = data.curvature(change)
        step = progress / (_dot(change, bend) + _dot(direction, direction))
        slope = torch.addcmul(direction, scale, self.analyze(bend, window).view_as(direction))
        residual = _moved(residual, -step, slope)
        steepest = residual * damping
        left = _dot(residual, steepest)
        search = _Search(
            _moved(cells, step, direction),
            _moved(terms, step, change),
            residual,
            _moved(steepest, left / progress, direction),
            left,
        )
        return search, left < _TOLERANCE * unknowns / data.misfit

    def analyze(self, terms: Tensor, window: Window | None = None) -> Tensor:
        """`[B, K, M, N]` to `[B, N, angles, delays]`."""
        return self._by_angle(self._by_delay(terms), window)

    def _by_delay(self, terms: Tensor) -> Tensor:
        return self.tones.array.analyze(terms.permute(0, 3, 2, 1), self.tones.grid, -1)

    def _by_angle(self, by_delay: Tensor, window: Window | None) -> Tensor:
        if window is not None:
            by_delay = window.of(by_delay.unflatten(1, (-1, window.places.shape[2]))).flatten(1, 2)
        return self.rx.array.analyze(by_delay, self.rx.grid, -2).contiguous()

    def synthesize(self, cells: Tensor, window: Window | None = None) -> Tensor:
        """The adjoint of `analyze`."""
        by_delay = self.rx.array.synthesize(cells, self.rx.grid, -2)
        if window is not None:
            part = by_delay.unflatten(1, (-1, window.places.shape[2]))
            empty = part.new_zeros(*part.shape[:-1], self.tones.size)
            by_delay = window.put(part, empty).flatten(1, 2)
        by_tone = self.tones.array.synthesize(by_delay, self.tones.grid, -1)
        return by_tone.permute(0, 3, 2, 1).contiguous()

    def _cells(
        self, known: Scatterers, energy: Tensor, passed: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """sqrt(P), the inverse curvature in each cell, and the share of an unknown fitted there."""
        used = torch.arange(known.num_terms, device=energy.device) < known.order[:, None]
        own = _outer(known.angles, known.delays)
        nearby = _outer(self.rx.nearby(known.angles), self.tones.nearby(known.delays))
        snr = (energy * known.level * used[..., None])[..., None, None] * passed
        damping = 1 / (1 + snr * nearby)
        scale = (known.level.sqrt() * used[..., None])[..., None, None] * own.sqrt()
        return scale, damping, snr * own * damping

    def _learned(
        self, known: Scatterers, gradient: Tensor, energy: Tensor, passed: Tensor
    ) -> Scatterers:
        """The marginal likelihood is flat where each cell's power is the share that it fits."""
        scale, damping, fitted = self._cells(known, energy, passed)
        surplus = power(known.cells + damping * (scale * gradient - known.cells)) / 2 - fitted
        weight = fitted * (_CAUTION + (1 - _CAUTION) * fitted)
        chance = (fitted * damping).square()

        def factor(*dims: int) -> Tensor:
            slope = surplus.sum(dims) - _MARGIN * (chance.sum(dims) + _FLOOR**3).sqrt()
            return (1 + slope / (weight.sum(dims) + _FLOOR)).clamp(*_FACTORS)

        angles, delays = (
            spectrum * (size / spectrum.sum(2, keepdim=True)) + _FLOOR
            for spectrum, size in (
                (known.angles * factor(1, 4), self.rx.size),
                (known.delays * factor(1, 3), self.tones.size),
            )
        )
        # The cells that are fitted keep their mean factor, whatever the spectra do elsewhere.
        shape = _outer(angles / known.angles, delays / known.delays)
        mean = ((weight * shape).sum((3, 4)) + _FLOOR) / (weight.sum((3, 4)) + _FLOOR)
        level = known.level * factor(3, 4) / mean + _FLOOR / energy.amax((1, 2), keepdim=True)
        change = (level / known.level)[..., None, None] * shape
        return known._replace(
            cells=known.cells * change.rsqrt(), level=level, angles=angles, delays=delays
        )


class _Subcarriers(ULA):
    """A line whose direction is the delay. Unlike antennas, they have no limit of their own."""

    def __init__(self, count: int) -> None:
        super().__init__(1, spacing=1.0)
        self.shape, self.size = (count,), count


def _outer(angles: Tensor, delays: Tensor) -> Tensor:
    return angles[:, None, :, :, None] * delays[:, None, :, None, :]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    row, other = (as_real(part).flatten(1)[:, None] for part in (a, b))
    return (row @ other.mT).flatten() + _FLOOR**3


def _moved(start: Tensor, step: Tensor, direction: Tensor) -> Tensor:
    return torch.addcmul(start, step.view(-1, *[1] * (start.ndim - 1)).to(start), direction)
