"""What a cavity leaves unexplained in the samples.

A cavity has not seen the sample that it predicts, so under the right model its scores are
independent, with a mean of zero. What lies outside the pilots' row space is noise, whatever the
channel. Each test is a ratio that is then near 1, and none of them knows a particular fault.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import as_real, energy, power
from torchbms.ep.adc_step import pseudo_samples_of
from torchbms.ep.amplitude import PowerPrior, signal_power
from torchbms.ep.messages import Message
from torchbms.ep.row_space import RowSpace
from torchbms.physics.adc import ADC
from torchbms.physics.geometry import Array
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.probit import Likelihood
from torchbms.solvers.shipped import inputs_of

NUM_CONDITIONS = 16
# How much more the cavity may err at the end of an axis of this length; on a shorter one, less.
_AT_THE_END, _LONG_AXIS = 10.0, 64
_TINY = 1e-9


class Leftovers(NamedTuple):
    """The tests on a batch.

    Attributes:
        ratios: `[B, tests]`.
        deviations: Their standard deviations in Gaussian noise.
        conditions: All else that their spread on clean samples depends on, `[B, NUM_CONDITIONS]`.
        snr: That of a pseudo-sample, `[B]`.
    """

    ratios: Tensor
    deviations: Tensor
    conditions: Tensor
    snr: Tensor

    def scores(self) -> Tensor:
        """The excess in deviations, compressed so that no single capture rules a mean."""
        return ((self.ratios - 1) / self.deviations).asinh()

    def ratios_at(self, scores: Tensor) -> Tensor:
        """The inverse of `scores`."""
        return 1 + scores.sinh() * self.deviations


class _Test(NamedTuple):
    ratio: Tensor
    deviation: Tensor | float

    def only(self, possible: Tensor) -> "_Test":
        return self._replace(ratio=torch.where(possible, self.ratio, 1))


class FitTests:
    """For one operator and ADC."""

    def __init__(self, operator: MIMOOperator, adc: ADC, may_sync: bool) -> None:
        self.space, self.ends = RowSpace(operator, may_sync), _ends(operator)
        self.blind_to_power = adc.blind_to_power

    def __call__(self, cavity: Message, terms: Likelihood, prior: PowerPrior) -> Leftovers:
        """For a cavity, and the `terms` of its likelihood."""
        space, (_, num_chains, length) = self.space, cavity.mean.shape
        samples, noise = pseudo_samples_of(terms, cavity)
        # In units in which the cavity's error and the noise have unit variance together.
        unit = (1 + cavity.variance).sqrt()[:, None, None]
        score, mean = terms.score * unit, cavity.mean * unit.reciprocal()
        # Its fourth power may overflow.
        signal = mean * power(mean).mean((1, 2), keepdim=True).clamp(min=1).rsqrt()
        weights = terms.curvature * unit[..., None] ** 2
        seen, expected = power(score), weights.sum(3) + 1e-3
        surplus = _surplus(seen, expected, self.ends, cavity.variance)

        # Without room there is no test, and rounding must not pass for one.
        room, spare = space.spare * length > 0.5, (space.spare * length).clamp(min=1)
        outside, count = space.outside_coordinates(score), num_chains * spare
        left = energy(space.outside_coordinates(samples)) / (2 * count)
        of_signal = _gram(signal)
        tests = [
            _Test(left / noise, count.rsqrt()).only(room),
            _coherence(outside, seen, spare).only(room),
            _echo(outside, signal, of_signal, spare).only(room),
            _agreement(signal.conj() * score, 1, _total(expected) * 1e-3),
            _shape(as_real(mean), as_real(score), weights),
            *(_agreement(surplus + 0j, dim, _total(expected.square()) / 10) for dim in (2, 1)),
        ]

        snr, one = signal_power(cavity), torch.ones_like(cavity.variance)
        concentration = energy(of_signal) / (energy(signal).square() + _TINY)
        conditions: dict[str, Tensor | float] = {
            "chains": math.log(num_chains) / 2 - 1.5,
            "length": math.log(length) / 2 - 1.5,
            "spare_times": spare.log() / 2 - 1,
            "has_room": room,
            "spare_share": space.spare * 2 - 1,
            "blind_to_power": self.blind_to_power,
            "pseudo_noise": noise.log().clamp(max=12) / 3,
            "slight_pseudo_noise": noise.log().clamp(max=1),
            "cavity_variance": cavity.variance.log().clamp(-6, 12) / 4,
            "snr": snr.log().clamp(-6, 14) / 4,
            "cavity_nmse": (cavity.variance / snr).log().clamp(min=-10) / 3 + 1,
            "below_stated": prior.distance(snr).clamp(-5, 0) * prior.is_stated / 2,
            "uneven_samples": _unevenness(expected),
            "uneven_times": _unevenness(expected.sum(1)),
            "uneven_chains": _unevenness(expected.sum(2)),
            "concentration": concentration.clamp(min=1e-2).log() / 2 + 1,
        }
        ratios, deviations = (
            torch.stack([one * x for x in xs], 1) for xs in zip(*tests, strict=True)
        )
        return Leftovers(ratios, deviations, inputs_of("conditions", conditions), snr / noise)


def _surplus(
    seen: Tensor, expected: Tensor, nearness: Sequence[Tensor], variance: Tensor
) -> Tensor:
    """The power of the scores beyond a common multiple of the expected one.

    An antenna at the end of an array has neighbours on one side only, so the cavity errs more
    there. So it does in a time slot in which only such antennas send.
    """
    of_cavity = (variance / (1 + variance))[:, None]
    for dim, ends in zip((2, 1), nearness, strict=True):
        ratios, allowed = seen.sum(dim) / expected.sum(dim), 1 + _AT_THE_END * of_cavity * ends
        usual = (ratios / allowed**2).sum(1, keepdim=True) / (allowed**-2).sum(1, keepdim=True)
        granted = (ratios / (usual + _TINY)).clamp(min=1).minimum(allowed)
        expected = expected * granted.unsqueeze(dim)
    return seen - expected * (_total(seen) / _total(expected))[:, None, None]


def _ends(operator: MIMOOperator) -> tuple[Tensor, Tensor]:
    """How much nearer an end than others each antenna is `[M]`, and each slot's senders `[T]`."""
    sent = power(operator.pilots.detach()) + _TINY

    def nearness(array: Array) -> Tensor:
        if not array.is_uniform:
            return sent.new_zeros(array.size)
        total = sent.new_zeros(())
        for size in array.shape:
            places = torch.arange(size, device=sent.device).to(sent)
            to_the_end = places.minimum(places.flip(0))
            total = total[..., None] + min(1, size / _LONG_AXIS) * (-to_the_end).exp()
        return total.flatten().repeat(array.polarizations)

    of_rx, of_slots = nearness(operator.chains), nearness(operator.tx) @ sent / sent.sum(0)
    # Each beam may have paths of its own, and with them more of the cavity's error.
    return of_rx - of_rx.min() + (operator.combiner is not None), of_slots - of_slots.min()


def _coherence(outside: Tensor, seen: Tensor, spare: Tensor) -> _Test:
    """How much the antennas have in common, over what independent scores of these powers give."""
    (_, num_chains, length), rows = seen.shape, power(outside).sum(2)
    shared, share = energy(_gram(outside)) - rows.square().sum(1), spare / length
    in_slots = seen.sum(1).square().sum(1) - _total(seen.square())
    overall = _total(seen).square() - seen.sum(2).square().sum(1)
    chance = share**2 * in_slots + share * (1 - share) / length * overall
    # The power is another test's concern.
    chance = chance * (rows.sum(1) / (share * _total(seen) + _TINY)).square()
    floor = 1e-4 * rows.square().sum(1) + _TINY
    return _Test((shared + floor) / (chance + floor), math.sqrt(2) / num_chains)


def _echo(outside: Tensor, signal: Tensor, gram: Tensor, spare: Tensor) -> _Test:
    """How much arrives from the signal's own directions, over what any others get."""
    if signal.shape[1] > signal.shape[2]:
        own = energy(signal.mH @ outside)
    else:
        own = (as_real(gram @ outside) * as_real(outside)).sum((1, 2, 3))
    chance = torch.linalg.vecdot(power(signal).sum(2), power(outside).sum(2))
    return _Test((own + _TINY) / (chance + _TINY), spare.rsqrt() / 2)


def _agreement(terms: Tensor, dim: int, floor: Tensor) -> _Test:
    """The power of the sums along one axis, over that of terms with independent signs."""
    together, apart = power(terms.sum(dim)).sum(1), energy(terms)
    return _Test((together + floor) / (apart + floor), terms.shape[3 - dim] ** -0.5)


def _shape(mean: Tensor, score: Tensor, weights: Tensor) -> _Test:
    """The score for a bend in the ADC's curve, beyond what another amplitude explains."""
    mean, score, weights = (x.flatten(1) for x in (mean, score, weights))
    dot, bent, weighted = torch.linalg.vecdot, mean * mean.abs().clamp(max=4), weights * mean
    bent = bent - mean * (dot(weighted, bent) / (dot(weighted, mean) + _TINY))[:, None]
    sigmas = dot(score, bent) * (dot(weights * bent, bent) + 1e-2).rsqrt()
    deviation = 4 / math.sqrt(mean.shape[1])
    return _Test(1 + sigmas.abs() * deviation, deviation)


def _gram(x: Tensor) -> Tensor:
    return x @ x.mH if x.shape[1] <= x.shape[2] else x.mH @ x


def _unevenness(weights: Tensor) -> Tensor:
    weights = weights.flatten(1)
    return (weights.square().mean(1) / weights.mean(1).square()).log()


def _total(x: Tensor) -> Tensor:
    return x.sum((1, 2))
