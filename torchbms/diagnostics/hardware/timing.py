"""When the pilots arrive: a window that is early, late or too short, and chains out of step."""

import math
from collections.abc import Iterator

import torch
from scipy.special import gammaincinv
from torch import Tensor

from torchbms._tensors import energy, power
from torchbms.diagnostics.acceptance import clearly_positive
from torchbms.diagnostics.hardware.alignment import Alignment
from torchbms.diagnostics.hardware.impairment import SPOILED, Correction
from torchbms.diagnostics.hardware.trial import Captures, once_per_captures
from torchbms.physics.operator import MIMOOperator

_MOST_LAGS, _MOST_ENTRIES = 64, 2**20
# An ADC's distortion leaves echoes too, of at most a ninth of the signal.
_LEAST_SHARE, _SIGMAS, _QUIET_CHANCE = 0.2, 6.0, 0.05
_MOST_SKEW, _SKEW_CONFIDENCE, _LEAST_SKEW_GAIN = 3, 0.9999, 0.25


def delayed(operator: MIMOOperator, lag: int) -> Tensor:
    """Its pilots, this many samples later within each symbol."""
    return _symbols(operator, operator.pilots).roll(lag, -1).flatten(-2)


class Timing:
    """A lag counts from the start of the window."""

    def __init__(self, alignment: Alignment) -> None:
        operator, samples = alignment.captures.operator, alignment.samples
        self.operator, self.space = operator, alignment.captures.space
        self.spectra = torch.fft.fft(_symbols(operator, operator.pilots))
        period, rows = self.spectra.shape[2], samples.flatten(0, 1)
        most = max(16, _MOST_ENTRIES // (operator.num_tx * period))
        self.rows = rows[:: math.ceil(len(rows) / most)]
        lags = torch.arange(period, device=samples.device)
        middle = (operator.num_taps + period) // 2
        self.lags = torch.where(lags < middle, lags, lags - period)
        self.profile = self._profile(self.rows)
        held = torch.stack([self.profile.roll(-tap) for tap in range(operator.num_taps)]).sum(0)
        #: The start of the run of taps that holds the most of the samples.
        self.best_lag = int(self.lags[(held * (self.lags.abs() <= _MOST_LAGS)).argmax()])

    def echoes(self) -> tuple[int, int] | None:
        """The first and the last lag outside the window at which the pilots clearly arrive.

        Only lags can show that take the pilots mostly out of their own row space.
        """
        most_lag = min(
            _MOST_LAGS + self.operator.num_taps, self.operator.length // self.operator.num_tx
        )
        novelty = torch.zeros_like(self.profile)
        for lag in self.lags[self.lags.abs() < most_lag].tolist():
            pilots = delayed(self.operator, lag)
            novelty[lag] = 1 - self.space.inside(pilots) / energy(pilots)
        if not (usable := novelty > 0.5).any():
            return None
        # All are powers per dimension. The noise is the mean outside, unless a lag is quieter than
        # chance allows.
        left = self.space.outside(self.rows)
        count: float = len(left) * self.operator.num_tx
        unit = count * self.space.row_energy
        levels = self._profile(left) / (unit * novelty.clamp(min=0.5))
        by_chance = gammaincinv(count, _QUIET_CHANCE / int(usable.sum())) / count
        noise = (levels[usable].min() / by_chance).minimum(power(left).mean() / self.space.spare)
        strongest = (self.profile / unit).max() - noise
        # An interferer is the same on every antenna, and then their rows are not independent.
        spare = left.shape[1] * self.space.spare
        alike = energy(left @ left.mH) / energy(left).square() - 1 / spare
        count = min(count, self.operator.num_tx / max(float(alike), 1e-9))
        least = (_LEAST_SHARE * strongest).maximum(noise * _SIGMAS / math.sqrt(count / 2))
        lags = self.lags[usable & (levels - noise > least)]
        return (int(lags.min()), int(lags.max())) if len(lags) else None

    def _profile(self, rows: Tensor) -> Tensor:
        """The energy of their correlation with the pilots, by lag."""
        spectra = torch.fft.fft(_symbols(self.operator, rows))
        products = torch.einsum("rsf,nsf->rnf", spectra, self.spectra.conj())
        return power(torch.fft.ifft(products)).sum((0, 1))


@once_per_captures
def timing_of(captures: Captures) -> Timing:
    """Shared by the impairments that need it."""
    return Timing(Alignment(captures))


def short_window(captures: Captures) -> Iterator[Correction]:
    """Pilots that arrive outside the window."""
    if echoes := timing_of(captures).echoes():
        first, last = min(echoes[0], 0), max(echoes[1], captures.operator.num_taps - 1)
        span = (
            f"at delays from {first} to {last} samples" if first else f"up to {last} samples late"
        )
        cause = "the channel has more taps than stated, or the timing is off; give --num-taps"
        yield Correction(f"the samples follow the pilots {span}, {SPOILED}: {cause}", unknowns=None)


def skewed_chains(captures: Captures) -> Iterator[Correction]:
    """Chains whose taps lie later than those of the one before.

    The samples still fit, as those of another channel. But neighbouring antennas see the same
    delays in every real one, so several different captures give it away.
    """
    operator, samples = captures.operator, captures.linear.mean
    most = min(_MOST_SKEW, (operator.num_taps - 1) // 2)
    if len(samples) < 4 or not most or operator.num_chains < 2 or captures.is_static:
        return
    if operator.combiner is not None:  # beams in other directions see other delays
        return
    taps = power(operator.taps(operator.spreading().adjoint(samples))).sum(2)
    taps = torch.nn.functional.normalize(taps - taps.mean(2, keepdim=True), dim=2)
    shifts = range(-most, most + 1)
    matches = torch.stack([(taps[:, :-1].roll(k, 2) * taps[:, 1:]).sum(2) for k in shifts])
    gains = matches - matches[most]
    means, best = gains.mean(1).max(0)
    places = [
        f"chain {chain + 1} lies {shifts[best[chain]]:+d} samples from chain {chain}"
        for chain in (means > _LEAST_SKEW_GAIN).nonzero().flatten().tolist()
        if clearly_positive(gains[best[chain], :, chain], _SKEW_CONFIDENCE)
    ]
    if places:
        note = f"the receive chains are out of step, {SPOILED}; align them: {', '.join(places)}"
        yield Correction(note, unknowns=None)


def _symbols(operator: MIMOOperator, rows: Tensor) -> Tensor:
    return rows.unflatten(-1, (-1, operator.symbol_length or operator.length))
