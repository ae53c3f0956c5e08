"""Clean captures of every kind, from 2×1 antennas up, and what the judge gets to see of them."""

import dataclasses
import math
import random
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchbms as tb
from torchbms._tensors import as_real, energy
from torchbms.channels.clusters import KINDS
from torchbms.channels.models import spread
from torchbms.neural.evidence import Evidence
from torchbms.physics.adc import ROOT2
from torchbms.solvers.posterior import Posterior
from torchbms.training.random_front_ends import VariedFrontEnd, random_front_end

_MODELS = [*KINDS, "mixed", "mixed", "mixed", "clustered", "paper", "paper", "faint rest"]
# From here on, half of the seeds have a very high SNR, where the layers fail most.
_HARD_FROM = 1700
# And from here on the systems are large, and most are told a wrong SNR, which they can overrule.
_MISSTATED_FROM = 2650
# Then come arrays with two polarisations, and then large ones with one or two paths.
_POLARIZED_FROM, _SPARSEST_FROM = 3150, 3350
_ADCS: list[dict[str, Any]] = [{}] * 8 + [{"bits": b} for b in (0, 0, 2, 3, 4)] + [{"dither": 0.7}]


class Cases(NamedTuple):
    """The evidence, and the truth in the units of its Gram matrices.

    Attributes:
        evidence: As the judge gets it.
        overlaps: Of the true channel with the estimates and with their hidden parts, `[B, 2, 3]`.
        size: |H|², `[B]`.
        seed: Of the front end, `[B]`.
        entries: How many H has, `[B]`.
    """

    evidence: Evidence
    overlaps: Tensor
    size: Tensor
    seed: Tensor
    entries: Tensor


def small_front_end(luck: random.Random, hard: bool) -> tb.FrontEnd:
    """With pilots that are plentiful, just enough, too few or repeated."""

    def antennas(most: int) -> int:
        return int(math.exp(luck.uniform(0, math.log(most + 1))))

    rx: Any = luck.choice([(2, 2), (2, 4), (4, 4)]) if luck.random() < 0.1 else antennas(64)
    num_tx, num_taps = antennas(24), 1
    if hard:
        num_tx = antennas(6)
    if luck.random() < 0.12 + 0.1 * hard:
        num_tx, num_taps = antennas(4), luck.choice([2, 4, 8, 16])
    if rx == num_tx == 1:
        rx = 2
    columns = num_tx * num_taps
    length = luck.choice([1.25, 1.25, 1.25, 1, 2, 4, 32 / columns, luck.uniform(0.3, 1), 0])
    if hard and luck.random() < 0.5:
        length = luck.uniform(16, 80) / columns
    length = max(num_taps, math.ceil(length * columns))
    pilots: Any = luck.choice(["zadoff-chu", "zadoff-chu", "random", "random", "dft"])
    if pilots == "dft" and num_taps > 1:
        pilots, length = "ofdm", max(length, columns)
    side: dict[str, Any] = {"users" if luck.random() < 0.25 and num_tx > 1 else "tx": num_tx}
    if isinstance(rx, int) and rx > 3 and luck.random() < 0.06:
        side |= {"beams": round(rx * luck.uniform(0.4, 1.6)), "aimed": luck.random() < 0.3}
    adc = luck.choice(_ADCS)
    if not adc and rx != 1 and luck.random() < 0.12:
        adc = {"unquantized_chains": 1 if side.get("beams", rx) in (2, 3, 4) else 2}
    return VariedFrontEnd(
        rx=rx,
        num_taps=num_taps,
        pilots=pilots,
        pilot_length=length,
        guard=length // luck.choice([8, 16, 1000]) * (pilots == "ofdm"),
        calibration_error=0.2 * (luck.random() < 0.04 and "tx" in side),
        seed=luck.getrandbits(32),
        **side,
        **adc,
    )


def channels(
    operator: tb.MIMOOperator, count: int, luck: random.Random, generator: torch.Generator
) -> Tensor:
    """Of one family."""
    model, spread_db = luck.choice(_MODELS), luck.choice([3.0, 3.0, 3.0, 0.0])
    if model not in ("paper", "faint rest"):
        return tb.random_channels(
            operator, count, model=model, spread_db=spread_db, generator=generator
        )
    num_paths = luck.choice([1, 1, 2, 3, 4, 4, 4, 6]) if model == "paper" else 1
    paths = operator.channel(tb.random_paths(operator, num_paths, count, generator=generator))
    if model == "paper":
        return paths
    rest = tb.random_channels(operator, count, model="clustered", spread_db=0, generator=generator)
    levels = 10 ** ((2 + 22 * torch.rand(count, 1, 1, generator=generator)) / -20)
    both = tb.normalize(paths, per_channel=True) + levels * rest
    return spread(tb.normalize(both, per_channel=True), spread_db, generator)


def polarized(front_end: tb.FrontEnd, luck: random.Random) -> tb.FrontEnd:
    """With about as many elements, in two polarisations at the receiver or at both ends."""

    def halved(size: Any) -> Any:
        return max(2, size // 2) if isinstance(size, int) else (size[0], max(2, size[1] // 2))

    if front_end.users or front_end.tx in (1, 2, 3) or luck.random() < 0.5:
        return dataclasses.replace(front_end, rx=halved(front_end.rx), polarizations=(2, 1))
    ends = {"rx": halved(front_end.rx), "tx": halved(front_end.tx)}
    return dataclasses.replace(front_end, **ends, polarizations=2)


def system(
    large: bool, luck: random.Random, hard: bool, dual: bool
) -> tuple[tb.FrontEnd, tb.MIMOOperator]:
    """The `large` ones are those on which the layers train."""
    front_end = random_front_end(luck.getrandbits(32)) if large else small_front_end(luck, hard)
    front_end = polarized(front_end, luck) if dual else front_end
    operator = front_end.operator()
    if operator.num_tx > 1 and luck.random() < 0.06:  # two share a pilot
        pilots = operator.pilots.clone()
        pilots[luck.randrange(1, len(pilots))] = pilots[0]
        operator = operator.with_pilots(pilots)
    return front_end, operator


@torch.no_grad()
def draw(seed: int) -> Cases:
    """One front end, with about as much work as any other."""
    luck, generator = random.Random(f"judge {seed}"), torch.Generator().manual_seed(seed)
    misstated, sparsest = _MISSTATED_FROM <= seed < _POLARIZED_FROM, seed >= _SPARSEST_FROM
    dual = _POLARIZED_FROM <= seed < _SPARSEST_FROM
    hard = _HARD_FROM <= seed < _MISSTATED_FROM and seed % 6 in (0, 1, 4)
    front_end, operator = system(seed % 3 == 0 or misstated or sparsest, luck, hard, dual)
    size = operator.num_rx * max(operator.num_columns, operator.length)
    count = max(6, min(64, 16000 // size))
    usual = luck.random() < (0.75 if size > 500 else 0.3) or misstated or sparsest
    low, high = (-10, 28) if usual else (-14, 64)
    if hard:
        usual, low, high = False, 25, 62
    centre = luck.uniform(low, high)
    adc = front_end.adc(centre)
    if front_end.bits > 1 or front_end.dither:  # the ADC suits one SNR
        low, high = centre - 2, centre + 2
    elif not usual:
        low, high = centre - 8, centre + 8
    snr_db = low + (high - low) * torch.rand(count, generator=generator)
    if sparsest:
        paths = tb.random_paths(operator, luck.choice([1, 1, 2]), count, generator=generator)
        channel = operator.channel(paths)
    else:
        channel = channels(operator, count, luck, generator)
    signs = tb.observe(operator, channel, snr_db, adc=adc, generator=generator)

    told = luck.choices(["right", "wrong", "nothing"], [86, 6 + 200 * misstated, 8])[0]
    most_db = luck.choice([20, 45, 70]) if misstated else 35
    stated = snr_db + (told == "wrong") * most_db * (2 * torch.rand(count, generator=generator) - 1)
    estimator = tb.NeuralBMS(operator, adc=adc, fixed_depth=luck.random() < 0.06)
    sensing = estimator._sensing()
    solver = estimator._reviewer(sensing, told != "nothing")
    posterior = Posterior.of(sensing, signs, 10 ** (stated * (told != "nothing") / 20), 1.0)
    _, _, estimates, evidence = solver.examined(posterior)

    truth = channel * (ROOT2 * 10 ** (snr_db / 20))[:, None, None]
    hidden = torch.zeros_like(estimates.channels) if estimates.hidden is None else estimates.hidden
    rows = as_real(torch.stack([estimates.channels, hidden], 1)).flatten(3).double()
    overlaps = (rows * as_real(truth).flatten(1)[:, None, None]).sum(3)
    return Cases(
        evidence,
        overlaps / estimates.expected[:, None, None],
        energy(truth.cdouble()) / estimates.expected,
        torch.full((count,), seed),
        torch.full((count,), channel[0].numel()),
    )
