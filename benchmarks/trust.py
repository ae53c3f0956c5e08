"""Whether NeuralBMS owns up to faults, covers its error, and is never behind the simpler priors."""

import argparse
import math
import random
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from cases import FRONT_ENDS, STANDARD, Case, observed, simulated
from common import best_times, decibels, heading, record, row
from fault_kinds import HELD_OUT, SEEN, File, Scene
from torch import Tensor

import torchbms as tb
from torchbms.channels.clusters import KINDS
from torchbms.diagnostics.leftovers import FitTests
from torchbms.training.random_front_ends import random_front_end

SIZES: tuple[dict[str, Any], ...] = (
    *({"rx": m, "tx": n} for m, n in ((2, 1), (2, 2), (4, 1), (4, 4), (8, 2), (8, 8), (16, 1))),
    *({"rx": m, "tx": n} for m, n in ((42, 1), (1, 16), (16, 16), (32, 16), (64, 8))),
    {"rx": (4, 4), "tx": (2, 2)},
    {"rx": 16, "users": 4},
    {"rx": 8, "tx": 2, "num_taps": 8},
)
ADCS: tuple[dict[str, Any], ...] = ({}, {}, {}, {}, {"bits": 2}, {"bits": 4}, {"bits": 0})
_TRIAL, _HOPELESS_DB = 8, 2.0


def in_db(errors: Tensor) -> float:
    return float(10 * errors.mean().log10())


def as_the_command_does(file: File) -> tuple[tb.Estimate, list[str]]:
    """The estimate after the checks, and all notes."""
    check = tb.check_hardware(file.operator, file.signs, file.snr_db, adc=file.adc)
    estimate = tb.NeuralBMS(check.operator, adc=check.adc)(file.signs, file.snr_db)
    return estimate, [*check.notes, *estimate.remarks()]


def faults(options: argparse.Namespace) -> None:
    kinds = SEEN + HELD_OUT * options.held_out
    harmed, owned = dict.fromkeys(kinds, 0), dict.fromkeys(kinds, 0)
    for seed in range(options.seed, options.seed + options.scenes):
        scene = Scene(seed)

        def plain_error(file: File, scene: Scene = scene) -> float:
            plain = tb.NeuralBMS(file.operator, adc=file.adc, reject_interference=False)
            return in_db(tb.nmse(plain(file.signs, file.snr_db).channel, scene.channel))

        clean = plain_error(scene.file())
        for kind in kinds:
            file = scene.file(kind)
            estimate, notes = as_the_command_does(file)
            error = in_db(tb.nmse(estimate.channel, scene.channel))
            corrected = any(note.startswith(("corrected", "masked", "rejected")) for note in notes)
            if (plain_error(file) if corrected else error) > clean + 6:
                forecast = in_db(estimate.expected_nmse)
                harmed[kind] += 1
                owned[kind] += bool(notes) or abs(error - forecast) <= 3
                if not notes and abs(error - forecast) > 3:
                    system = f"{scene.count} of {file.operator.describe()}"
                    print(f"{kind.__name__}, {system}: {error:.1f} dB, forecast {forecast:.1f}")
    heading("Fault", "files that lose over 6 dB", "with a note or a forecast within 3 dB")
    for kind in kinds:
        name = kind.__name__.replace("_", " ") + " (held out)" * (kind in HELD_OUT)
        row(name, harmed[kind], owned[kind])
        record("faults", fault=name, harmed=harmed[kind], flagged=owned[kind])
    row("all", sum(harmed.values()), f"{sum(owned.values()) / sum(harmed.values()):.1%}")


def clean_file(seed: int) -> File:
    """1 to 32 captures, with or without their SNR; in a fifth of the files one channel stays."""
    luck, generator = random.Random(f"file {seed}"), torch.Generator().manual_seed(seed)
    front_end = random_front_end(seed) if seed % 2 else grid_cell(seed)[0]
    snr_db, count = luck.uniform(-10, 35), luck.choice([1, 3, 12, 12, 32])
    operator, adc = front_end.operator(), front_end.adc(snr_db)
    channel = tb.random_channels(operator, 1 if luck.random() < 0.2 else count, generator=generator)
    signs = tb.observe(
        operator, channel.expand(count, -1, -1), snr_db, adc=adc, generator=generator
    )
    return File(operator, adc, luck.choice([snr_db, snr_db, None]), signs)


def clean(options: argparse.Namespace) -> None:
    noted = 0
    for seed in range(options.seed, options.seed + options.clean_files):
        file = clean_file(seed)
        if notes := as_the_command_does(file)[1]:
            noted += 1
            print(f"seed {seed}, {len(file.signs)} of {file.operator.describe()}:", *notes)
    print(f"\n{noted} of {options.clean_files} clean files draw a note")


def grid_cell(seed: int) -> tuple[tb.FrontEnd, str, float]:
    luck, size = random.Random(f"cell {seed}"), SIZES[seed % len(SIZES)]
    taps = size.get("num_taps", 1)
    columns = tb.FrontEnd(**size).operator().num_columns
    structured = (
        {"pilots": "ofdm", "pilot_length": 64, "guard": 8} if taps > 1 else {"pilots": "dft"}
    )
    lengths = (None, max(taps, columns // 2), taps)
    pilots = [{}, {}, {}, structured, {"pilot_length": max(32, 4 * columns)}]
    pilots += [{"pilots": "random", "pilot_length": length} for length in lengths]
    adc = luck.choice([*ADCS, {"dither": 0.7}])
    front_end = tb.FrontEnd(**size, **luck.choice(pilots), **adc, seed=seed)
    return front_end, luck.choice(list(KINDS)), float(luck.randrange(-10, 61, 10))


def grid_case(seed: int) -> Case:
    """The channels and samples of a cell; a smaller system gets more."""
    (front_end, model, snr_db), generator = grid_cell(seed), torch.Generator().manual_seed(seed)
    operator = front_end.operator()
    count = max(24, min(300, 6000 // (operator.num_rx * operator.num_columns)))
    channel = tb.random_channels(operator, count, model=model, generator=generator)
    return observed(front_end, channel, snr_db, seed)


def grid(options: argparse.Namespace) -> None:
    cells = []
    for seed in range(options.seed, options.seed + options.cells):
        (front_end, model, snr_db), case = grid_cell(seed), grid_case(seed)
        operator, count = case.operator, len(case.channel)

        def errors(estimator: tb.Estimator, most: int | None = None, case: Case = case) -> Tensor:
            return tb.nmse(estimator(case.signs[:most], case.snr_db).channel, case.channel[:most])

        ours = errors(tb.NeuralBMS(operator, adc=case.adc))
        linear = in_db(ours) - in_db(errors(tb.BussgangLMMSE(operator, 4, adc=case.adc)))
        # GridlessBMS takes seconds per channel just where it is far behind, and is then dropped.
        gridless = tb.GridlessBMS(operator, adc=case.adc)
        sparse = in_db(ours[:_TRIAL]) - in_db(errors(gridless, _TRIAL))
        if sparse > -_HOPELESS_DB:
            sparse = in_db(ours) - in_db(errors(gridless))
        adc = "dither" if front_end.dither else front_end.bits or "none"
        label = (f"{operator.describe()}, {front_end.pilots}", adc, model, f"{snr_db:g}", count)
        cells.append((label, in_db(ours), linear, -math.inf if math.isnan(sparse) else sparse))
    for column, (rival, limit) in enumerate((("LMMSE", 0.3), ("GridlessBMS", 0.5)), 2):
        behind = sum(cell[column] > limit for cell in cells)
        print(f"\n{behind} of {len(cells)} cells are over {limit} dB behind {rival}; the worst:")
        heading("System", "ADC bits", "Model", "SNR (dB)", "Channels", "NMSE (dB)", "behind (dB)")
        for cell in sorted(cells, key=lambda cell: -cell[column])[: max(3, behind)]:
            row(*cell[0], *decibels([cell[1], cell[column]]))


def unseen_families(options: argparse.Namespace) -> Iterator[tuple[str, list[Case]]]:
    front_ends = (
        FRONT_ENDS["ULAs"],
        tb.FrontEnd(rx=32, tx=16, bits=3),
        tb.FrontEnd(rx=(4, 4), tx=8),
    )
    for model in (*STANDARD, "uma", *["NIST"] * (options.data is not None)):
        cases = []
        for front_end in front_ends[: 2 if model == "NIST" else 3]:  # its file has no elevations
            if model == "NIST":
                links = tb.ChannelFile(options.data / "nist_paths.npz").matrices(
                    front_end.operator()
                )
                links = links[torch.linspace(0, len(links) - 1, options.channels).long()]
            for snr_db in (-10.0, 0.0, 10.0, 20.0, 30.0):
                cases.append(
                    observed(front_end, links, snr_db, options.seed)
                    if model == "NIST"
                    else simulated(front_end, model, snr_db, options.channels, options.seed)
                )
        yield model, cases


def interval(options: argparse.Namespace) -> None:
    heading("Family", "covered", "median width (dB)", "forecast within 3 dB")

    def show(name: str, rows: Tensor) -> None:
        covered, width, close = rows.mT
        row(name, f"{covered.mean():.1%}", f"{width.median():.1f}", f"{close.mean():.1%}")
        shares = {"covered_percent": 100 * covered.mean(), "within_3db_percent": 100 * close.mean()}
        record("interval", channels=name, **shares, median_width_db=width.median())

    everything = []
    for name, cases in unseen_families(options):
        rows = []
        for case in cases:
            estimate = tb.NeuralBMS(case.operator, adc=case.adc)(case.signs, case.snr_db)
            error, (low, high) = tb.nmse(estimate.channel, case.channel), estimate.nmse_interval.mT
            close = (error / estimate.expected_nmse).log10().abs() <= 0.3
            columns = [(low <= error) & (error <= high), 10 * (high / low).log10(), close]
            rows.append(torch.stack(columns, 1))
        everything += rows
        show(name, torch.cat(rows))
    show("all", torch.cat(everything))


def cost(options: argparse.Namespace) -> None:
    """The test alone is timed on the arguments that a call has given it."""
    heading("Channels at 10 dB", "time of the test of fit over that of the rest")
    for model, count in (("paper", 1), ("paper", 64), ("cdl-c", 64)):
        case = simulated(FRONT_ENDS["ULAs"], model, 10.0, count, options.seed)
        call = partial(tb.NeuralBMS(case.operator), case.signs, 10.0)
        test = FitTests.__call__
        with mock.patch.object(FitTests, "__call__", autospec=True, side_effect=test) as spy:
            call()
        jobs = {"all": call, "test": lambda: [FitTests.__call__(*c.args) for c in spy.mock_calls]}
        times = best_times(jobs, 5)
        row(f"{count} of {model}", f"{times['test'] / (times['all'] - times['test']):.1%}")


SECTIONS = {f.__name__: f for f in (faults, clean, grid, interval, cost)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="+", choices=SECTIONS)
    parser.add_argument("--seed", type=int, default=71_000)
    parser.add_argument("--scenes", type=int, default=20, help="each gets every fault")
    parser.add_argument("--no-held-out", dest="held_out", action="store_false")
    parser.add_argument("--clean-files", type=int, default=400)
    parser.add_argument("--cells", type=int, default=120)
    parser.add_argument("--channels", type=int, default=12, help="per family, system and SNR")
    parser.add_argument("--data", type=Path, help="folder of the public channel files")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", UserWarning)
    with torch.no_grad():
        for section in arguments.sections:
            SECTIONS[section](arguments)
