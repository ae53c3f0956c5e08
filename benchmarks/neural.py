"""NeuralBMS against the best other estimator, on channels that it has never trained on.

The 3GPP models need Sionna. `--data` names a folder with nist_paths.npz and scm.npz, which
docs/results.md describes.
"""

import argparse
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from cases import FRONT_ENDS, STANDARD, Case, observed, rivals, simulated
from common import best_times, decibels, heading, record, row
from smoothing import hand_set
from torch import Tensor

import torchbms as tb
from torchbms.physics.simulation import seeded

SNRS = (-10.0, 0.0, 10.0, 20.0, 30.0)
HONEST: list[Tensor] = []  # per channel from 0 to 20 dB, whether the forecast was within 3 dB


def in_db(errors: Tensor) -> Tensor:
    return 10 * errors.mean().log10()


def errors_of(case: Case, estimator: tb.Estimator | None = None) -> Tensor:
    estimate = (estimator or tb.NeuralBMS(case.operator, adc=case.adc))(case.signs, case.snr_db)
    errors = tb.nmse(estimate.channel, case.channel)
    if estimator is None and 0 <= case.snr_db <= 20:
        HONEST.append((errors / estimate.expected_nmse).log10().abs() <= 0.3)
    return errors


def compare(
    label: str, cases: Iterable[Case], options: argparse.Namespace, front_end: str = "ULAs"
) -> Tensor:
    """Print the NMSE and the lead over the best rival in each case, and return the leads."""
    ours, leads = [], []
    for case in cases:
        others = {name: in_db(errors) for name, errors in rivals(case, options.cache).items()}
        ours.append(in_db(errors_of(case)))
        leads.append(min(others.values()) - ours[-1])
        point = {"front_end": front_end, "channels": label, "snr_db": int(case.snr_db)}
        for name, value in ({"NeuralBMS": ours[-1]} | others).items():
            record("neural", **point, estimator=name, nmse_db=value)
    row(
        label,
        *(f"{a} ({b:+.2f})".replace("-", "−") for a, b in zip(decibels(ours), leads, strict=True)),
    )
    return torch.stack(leads)


def table(title: str, snrs: Iterable[float] = SNRS) -> None:
    heading(title, *(f"{snr_db:g} dB".replace("-", "−") for snr_db in snrs))


def drawn(name: str, model: str, options: argparse.Namespace, times: int = 1) -> list[Case]:
    count = times * options.channels
    return [simulated(FRONT_ENDS[name], model, snr_db, count, options.seed) for snr_db in SNRS]


def standard(options: argparse.Namespace) -> None:
    for name in options.front_ends:
        table(name)
        leads = [
            compare(model, drawn(name, model, options), options, name) for model in options.models
        ]
        row("mean lead", *decibels(torch.stack(leads).mean(0)))


def others(options: argparse.Namespace) -> None:
    table("ULAs")
    compare("paper", drawn("ULAs", "paper", options, times=4), options)
    compare("i.i.d. Rayleigh", drawn("ULAs", "rayleigh", options), options)
    if options.data is not None:
        front_end = FRONT_ENDS["ULAs"]
        links = tb.ChannelFile(options.data / "nist_paths.npz").matrices(front_end.operator())[1::2]
        links = links[torch.linspace(0, len(links) - 1, options.channels).long()]
        compare("NIST", (observed(front_end, links, s, options.seed) for s in SNRS), options)


def spatial(options: argparse.Namespace) -> None:
    """The file's channels have unit entry power, and its SNR is that at one antenna."""
    if options.data is None:
        return
    data = {name: torch.tensor(v).cfloat() for name, v in np.load(options.data / "scm.npz").items()}

    def case(name: str, adc: tb.OneBitADC | tb.IdealADC, snr_db: float) -> Case:
        _, num_rx, num_tx = data[name].shape
        operator = tb.MIMOOperator(torch.eye(num_tx), num_rx)
        scale = (num_rx * num_tx / 4) ** 0.5
        channel, snr_db = data[name] / scale, snr_db + 20 * float(np.log10(scale))
        signs = tb.observe(operator, channel, snr_db, adc=adc, noise=data[f"{name}_noise"])
        return Case(operator, adc, snr_db, channel, signs)

    table("SNR per antenna", SNRS[:4])
    for name, adc in (
        ("one_cluster", tb.OneBitADC()),
        ("three_clusters", tb.OneBitADC()),
        ("mimo", tb.IdealADC()),
    ):
        cells = []
        for its_case in (case(name, adc, snr_db) for snr_db in SNRS[:4]):
            weights = its_case.channel.norm(dim=(1, 2)) ** 2  # published as a ratio of sums
            scores = [errors_of(its_case), *rivals(its_case, options.cache).values()]
            ours, *theirs = (in_db(errors * weights / weights.mean()) for errors in scores)
            cells.append(f"{ours:.2f} ({min(theirs) - ours:+.2f})".replace("-", "−"))
        row(name, *cells)


def users(options: argparse.Namespace) -> None:
    front_end = tb.FrontEnd(rx=32, users=8, pilot_length=32)
    operator, generator = front_end.operator(), seeded(options.seed, "users")
    equal = operator.channel(
        tb.random_paths(operator, 2, 4 * options.channels, generator=generator)
    )
    levels = 10 ** (5 * torch.randn(len(equal), 1, 8, generator=generator) / 20)
    table("8 users of 2 paths: lead over LMMSE")
    for label, channel in (("equal powers", equal), ("5 dB RMS apart", equal * levels)):
        cases = [observed(front_end, tb.normalize(channel), s, options.seed) for s in SNRS]
        linear = tb.BussgangLMMSE(operator, 4)
        row(label, *decibels(in_db(errors_of(c, linear)) - in_db(errors_of(c)) for c in cases))


@torch.enable_grad()
def gradients(options: argparse.Namespace) -> None:
    """What it costs to hold the paths' directions where only the weights need a gradient."""

    def distance(case: Case, index: int) -> Tensor:
        slopes = []
        for exact in (False, True):
            estimator = tb.NeuralBMS(case.operator, exact_gradients=exact)
            loss = tb.nmse(estimator(case.signs[index], case.snr_db).channel, case.channel[index])
            parts = torch.autograd.grad(loss, [*estimator.parameters()], materialize_grads=True)
            slopes.append(torch.cat([part.flatten() for part in parts]))
        return (slopes[0] - slopes[1]).norm() / slopes[1].norm().clamp(min=1e-30)

    snrs, count = (0.0, 10.0, 20.0), 16
    table("Median and worst distance from the exact gradient", snrs)
    for model in ("paper", "cdl-c"):
        cases = (simulated(tb.FrontEnd(rx=16, tx=16), model, s, count, options.seed) for s in snrs)
        found = (torch.stack([distance(case, k) for k in range(count)]) for case in cases)
        row(model, *(f"{each.median():.0%}, {each.max():.0%}" for each in found))


def scale(options: argparse.Namespace) -> None:
    """What it costs not to know the channel's energy or the SNR."""
    estimator = tb.NeuralBMS(FRONT_ENDS["ULAs"].operator())
    shifts = {"as stated": 0, "30 dB stronger": 30, "30 dB weaker": -30, "no SNR given": None}

    def error(case: Case, shift: int | None) -> Tensor:
        stated = None if shift is None else case.snr_db - shift
        channel = case.channel * 10 ** ((case.snr_db - (stated or 0)) / 20)
        return tb.nmse_db(estimator(case.signs, stated).channel, channel)

    for model in ("paper", "cdl-c"):
        table(model)
        cases = drawn("ULAs", model, options)
        for label, shift in shifts.items():
            errors = [error(case, shift) for case in cases]
            row(label, *decibels(errors))
            for snr_db, value in zip(SNRS, errors, strict=True):
                record("scale", channels=model, scale=label, snr_db=int(snr_db), nmse_db=value)


def learning(options: argparse.Namespace) -> None:
    operator = FRONT_ENDS["ULAs"].operator()
    cases = {
        f"{model}, {snr_db} dB": simulated(
            FRONT_ENDS["ULAs"], model, snr_db, options.channels, options.seed
        )
        for model in ("paper", "cdl-c", "cdl-d")
        for snr_db in (0, 20)
    }
    heading("NMSE (dB)", *cases)
    for label, estimator in (
        ("untrained", tb.NeuralBMS(operator, pretrained=False)),
        ("hand-set smoothing", hand_set(operator)),
        ("`neural`", tb.NeuralBMS(operator)),
    ):
        row(label, *decibels(in_db(errors_of(case, estimator)) for case in cases.values()))


def speed(options: argparse.Namespace) -> None:
    front_end = FRONT_ENDS["ULAs"]
    ours, gridless = tb.NeuralBMS(front_end.operator()), tb.GridlessBMS(front_end.operator())

    def job(estimator: tb.Estimator, model: str, snr_db: float, count: int) -> partial:
        signs = simulated(front_end, model, snr_db, options.channels, options.seed).signs
        return partial(estimator, signs[:count], snr_db)

    models, count = ("paper", "rayleigh", *STANDARD), options.channels
    jobs = {model: job(ours, model, 10.0, count) for model in models}
    times = best_times(jobs | {"gridless": job(gridless, "paper", 10.0, count)}, 3)
    heading("At 10 dB", *models)
    row(
        "time over GridlessBMS on the paper's model",
        *(f"{times[m] / times['gridless']:.1f}×" for m in models),
    )
    row("ms per channel", *(f"{1e3 * times[model] / count:.0f}" for model in models))


SECTIONS = {
    f.__name__: f for f in (standard, others, spatial, users, scale, gradients, learning, speed)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="+", choices=SECTIONS)
    parser.add_argument("--channels", type=int, default=50, help="per point")
    parser.add_argument("--seed", type=int, default=40_000)
    parser.add_argument("--models", nargs="+", default=STANDARD)
    parser.add_argument("--front-ends", nargs="+", choices=FRONT_ENDS, default=list(FRONT_ENDS))
    parser.add_argument("--data", type=Path, help="folder of the public channel files")
    parser.add_argument("--cache", type=Path, help="folder that keeps the rivals' scores")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with torch.no_grad():
        for section in arguments.sections:
            SECTIONS[section](arguments)
    if HONEST:
        share = torch.cat(HONEST).float().mean()
        print(f"\nFrom 0 to 20 dB, {share:.1%} of the forecasts are within 3 dB of the true error")
