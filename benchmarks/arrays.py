"""Real arrays: unknown gains, interference, carrier offsets, polarisations, and a measured one."""

import argparse
import itertools
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import best_times, decibels, heading, record, row
from torch import Tensor

import torchbms as tb
from torchbms._tensors import phasor
from torchbms.physics.simulation import gaussian, receive, seeded

SEED, CAPTURES, MOST_CAPTURES, GAIN_ERROR_DB = 21_000, 100, 300, 2.0
ARRAYS: dict[str, dict[str, Any]] = {"line": {"rx": 32, "tx": 8}, "panel": {"rx": (4, 8), "tx": 8}}


def estimated(operator: tb.MIMOOperator, signs: Tensor, snr_db: float, **options: Any) -> Tensor:
    return tb.NeuralBMS(operator, **options)(signs, snr_db).channel


def checked(operator: tb.MIMOOperator, signs: Tensor, snr_db: float, **options: Any) -> Tensor:
    """As the command does it."""
    check = tb.check_hardware(operator, signs, snr_db, **options)
    return estimated(check.operator, signs, snr_db, adc=check.adc)


def uncalibrated(
    name: str,
    system: dict[str, Any],
    model: str,
    snr_db: float,
    ends: str = "rx",
    count: int = CAPTURES,
    table: str = "calibration",
) -> str:
    """The NMSE with the gains ignored, learned from `count` of the captures, and told."""
    front_end, luck = tb.FrontEnd(**system), seeded(SEED, f"{system} {model} {ends}")
    stated, adc, gains = front_end.operator(), front_end.adc(snr_db), {}
    for end in ends.split():
        size = getattr(stated, end).size
        levels = 10 ** (GAIN_ERROR_DB / 20 * torch.randn(size, generator=luck))
        turns = phasor(2 * math.pi * torch.rand(size, generator=luck))
        gains[end] = levels * turns / levels.square().mean().sqrt()
    true = stated.with_gains(**gains)
    channel = tb.random_channels(true, MOST_CAPTURES, model=model, generator=luck)
    signs = tb.observe(true, channel, snr_db, adc=adc, generator=luck)
    learned = tb.check_hardware(stated, signs[:count], snr_db, adc=adc).operator
    estimates = (
        estimated(each, signs[:CAPTURES], snr_db, adc=adc) for each in (stated, learned, true)
    )
    errors = [tb.nmse_db(each, channel[:CAPTURES]) for each in estimates]
    scores = dict(zip(("ignored", "learned", "told"), errors, strict=True))
    record(table, system=name, channels=model, snr_db=snr_db, captures=count, **scores)
    return " / ".join(decibels(errors))


def calibration(_: Path) -> None:
    heading("NMSE (dB): ignored / learned / told", "5 dB", "15 dB")
    for (name, system), model in itertools.product(
        ARRAYS.items(), ("sparse", "specular", "clustered")
    ):
        row(f"{name}, `{model}`", *(uncalibrated(name, system, model, snr) for snr in (5, 15)))
    for name, system, ends in (
        ("both ends", {"rx": 32, "tx": 16}, "rx tx"),
        ("8 taps", {"rx": 32, "tx": 2, "num_taps": 8}, "rx"),
        ("3 bits", {"rx": 32, "tx": 8, "bits": 3}, "rx"),
    ):
        row(
            f"{name}, `specular`",
            *(uncalibrated(name, system, "specular", s, ends) for s in (5, 15)),
        )


def captures(_: Path) -> None:
    counts = (8, 16, 32, CAPTURES, MOST_CAPTURES)
    heading("Captures to learn from, on the line at 10 dB", *counts)
    for model in ("sparse", "clustered"):
        setting = "line", ARRAYS["line"], model, 10
        row(f"`{model}`", *(uncalibrated(*setting, count=n, table="captures") for n in counts))


def covariance_lmmse(known: Tensor, pilots: Tensor, signs: Tensor, snr_db: float) -> Tensor:
    """One user's Bussgang LMMSE, with the sample covariance of `known` and the arcsine law."""
    prior = (known @ known.mH).mean(0).cdouble()
    mixing = 10 ** (snr_db / 20) * torch.kron(torch.eye(len(prior)), pilots.view(-1, 1)).cdouble()
    inputs = mixing @ prior @ mixing.mH + torch.eye(len(mixing))
    scale = inputs.diagonal().real.rsqrt()
    unit = torch.view_as_real(scale[:, None] * inputs * scale).clamp(-1, 1)
    outputs = 4 / math.pi * torch.view_as_complex(unit.asin())
    cross = 2 / math.sqrt(math.pi) * scale[:, None] * mixing @ prior
    return (signs.flatten(1).cdouble() @ torch.linalg.solve(outputs, cross).conj())[
        ..., None
    ].cfloat()


def measured(data: Path) -> None:
    """Sectors of 6 degrees take turns to teach and to test."""
    file, luck = np.load(data / "talon_60ghz.npz"), seeded(SEED, "measured")
    channels = torch.tensor(file["channels"]).cfloat()
    channels = 4 * channels / channels.norm(dim=1, keepdim=True)
    channels = channels * phasor(2 * math.pi * torch.rand(len(channels), 1, 1, generator=luck))
    teaches = torch.tensor(np.floor(file["azimuth_deg"] / 6) % 2 == 0)
    known, unseen = channels[teaches], channels[~teaches].repeat(5, 1, 1)
    pilots = phasor(math.pi / 2 * (torch.randint(4, (1, 16), generator=luck) + 0.5))
    operator = tb.MIMOOperator(pilots, rx_array=tb.UPA(2, 8, spacing=0.53))
    scale = {"prior_variance": 4.0}  # of four paths, for entries of unit power
    site = tb.NeuralBMS(operator, site=True, **scale)
    site.learn_site(known)

    def blind(signs: Tensor, snr_db: float) -> Tensor:
        others = tb.observe(operator, known, snr_db, generator=luck)
        check = tb.check_hardware(operator, others, snr_db + 10 * math.log10(4))
        return estimated(check.operator, signs, snr_db, adc=check.adc, **scale)

    methods: dict[str, Callable[[Tensor, float], Tensor]] = {
        "`BussgangLMMSE`": lambda *x: tb.BussgangLMMSE(operator, 4, **scale)(*x).channel,
        "`NeuralBMS`": lambda *x: estimated(operator, *x, **scale),
        "after `check_hardware`, which sees no channel": blind,
        "after `learn_site`": lambda *x: site(*x).channel,
        "LMMSE with the sample covariance": lambda *x: covariance_lmmse(known, pilots, *x),
    }
    samples = {snr: tb.observe(operator, unseen, snr, generator=luck) for snr in (-10.0, 0.0, 10.0)}
    heading("NMSE (dB) at an SNR per antenna of", "−10 dB", "0 dB", "10 dB")
    for name, method in methods.items():
        row(name, *decibels(tb.nmse_db(method(y, snr), unseen) for snr, y in samples.items()))


def interference(_: Path) -> None:
    operator, snr_db = tb.FrontEnd(rx=32, tx=16, pilot_length=64).operator(), 15.0
    luck, shape = seeded(SEED, "interference"), (CAPTURES, operator.num_rx, operator.length)
    channel = tb.random_channels(operator, CAPTURES, model="sparse", generator=luck)
    signal = 10 ** (snr_db / 20) * channel @ operator.pilots

    def streams(count: int, level_db: float) -> Tensor:
        waves = operator.rx.steering(2 * torch.rand(CAPTURES, count, 1, generator=luck) - 1)
        symbols = gaussian((CAPTURES, count, shape[2]), signal, luck)
        return waves @ symbols * math.sqrt(shape[1] * 10 ** (level_db / 10) / count)

    heading("NMSE (dB)", "ignored", "rejected", "streams found")
    for name, added in {
        "no interference": 0 * signal,
        "one stream as strong as the noise": streams(1, 0),
        "one stream 10 dB over it": streams(1, 10),
        "three streams, together 5 dB over it": streams(3, 5),
    }.items():
        signs = receive(signal + added, 0.0, tb.OneBitADC(), luck)
        found = tb.NeuralBMS(operator)(signs, snr_db)
        both = estimated(operator, signs, snr_db, reject_interference=False), found.channel
        count = found.num_interferers.float().mean()
        row(name, *decibels(tb.nmse_db(each, channel) for each in both), f"{count:.1f}")


def offsets(_: Path) -> None:
    stated = tb.FrontEnd(rx=32, users=4, pilots="random", pilot_length=64).operator()
    luck, times = seeded(SEED, "offsets"), (torch.arange(64) - 31.5) / 64
    channel = tb.random_channels(stated, 20, model="specular", generator=luck)
    cycles = torch.rand(4, 1, generator=luck) - 0.5
    true = stated.with_pilots(stated.pilots * phasor(2 * math.pi * cycles * times))
    heading("NMSE (dB), offsets within half a cycle", "ignored", "learned", "told")
    for snr_db in (5.0, 15.0):
        signs = tb.observe(true, channel, snr_db, generator=luck)
        jobs = ((estimated, stated), (checked, stated), (estimated, true))
        row(f"{snr_db:g} dB", *decibels(tb.nmse_db(f(x, signs, snr_db), channel) for f, x in jobs))


def polarizations(_: Path) -> None:
    """The workarounds get the same samples, and call the receive array something else."""
    heading("NMSE (dB) at 15 dB", "one line of 64", "apart", "a 2×32 panel", "`polarizations=2`")
    for model, of_tx in itertools.product(("cdl-c", "cdl-d"), (1, 2)):
        operator = tb.FrontEnd(rx=32, tx=16 // of_tx, polarizations=(2, of_tx)).operator()
        luck = seeded(SEED, model, of_tx)
        channel = tb.random_channels(operator, 2 * CAPTURES, model=model, generator=luck)
        signs, pilots = tb.observe(operator, channel, 15.0, generator=luck), operator.pilots
        half = tb.MIMOOperator(pilots, 32)
        estimates = [
            estimated(tb.MIMOOperator(pilots, 64), signs, 15.0),
            estimated(half, signs.unflatten(1, (2, 32)), 15.0, prior_variance=0.5).flatten(1, 2),
            estimated(tb.MIMOOperator(pilots, rx_array=tb.UPA(2, 32)), signs, 15.0),
            estimated(operator, signs, 15.0),
        ]
        name = f"{model.upper()}, {('one', 'two')[of_tx - 1]} at the transmitter"
        row(name, *decibels(tb.nmse_db(each, channel) for each in estimates))


def clean(_: Path) -> None:
    heading("100 clean captures at 10 dB", "notes", "captures changed", "time with the checks")
    systems = [{}, *ARRAYS.values(), {"rx": 32, "users": 4, "pilot_length": 32, "pilots": "random"}]
    for system, model in itertools.product(systems, ("sparse", "clustered")):
        operator, luck = tb.FrontEnd(**system).operator(), seeded(SEED, f"clean {model}")
        channel = tb.random_channels(operator, CAPTURES, model=model, generator=luck)
        given = operator, tb.observe(operator, channel, 10.0, generator=luck), 10.0
        jobs: dict[str, Callable[[], Any]] = {
            "plain": lambda given=given: estimated(*given, reject_interference=False),
            "checked": lambda given=given: checked(*given),
        }
        changed = (jobs["plain"]() != jobs["checked"]()).flatten(1).any(1).sum()
        times, notes = best_times(jobs, 2), tb.check_hardware(*given).notes
        name = f"{operator.rx.shape} × {operator.num_tx}, `{model}`"
        row(name, len(notes), int(changed), f"{times['checked'] / times['plain']:.2f}")


PARTS = (calibration, captures, measured, interference, offsets, polarizations, clean)

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--data", type=Path, default=Path(), help="the folder of talon_60ghz.npz")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", tb.MisfitWarning)
    with torch.no_grad():
        for name in options.parts:
            parts[name](options.data)
