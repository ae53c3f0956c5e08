"""Results and speed of this checkout against those of a git revision, in one run."""

import argparse
import importlib
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from io import BytesIO
from pathlib import Path
from types import ModuleType

import torch
from cases import simulated
from common import best_times, decibels, heading, information, row

import torchbms as tb
from torchbms import methods
from torchbms.receiver.uplink import SCENARIOS

METHODS = """neural gridless gridless-trained bmsgrasp bmsgrahtp unrolled-bmsgrasp
unrolled-bmsgrahtp grasp@64 grahtp@64 em-bggamp@64 lmmse fista"""
SNRS = {"light": -5.5, "moving": -5.0, "loaded": 6.0}
Versions = dict[str, tuple[ModuleType, ModuleType]]


def load_revision(revision: str, folder: str) -> tuple[ModuleType, ModuleType]:
    """The package and its table of methods at that revision, beside the current ones."""
    command = ["git", "archive", revision, "torchbms", "checkpoints"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parent.parent)
    with tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    current = {name: sys.modules.pop(name) for name in list(sys.modules) if "torchbms" in name}
    sys.path.insert(0, folder)
    importlib.import_module("torchbms.receiver")
    modules = importlib.import_module("torchbms"), importlib.import_module("torchbms.methods")
    sys.path.remove(folder)
    sys.modules.update(current)
    return modules


def build(name: str, package: ModuleType, table: ModuleType) -> torch.nn.Module:
    method, front_end = table.parse_method(name), package.FrontEnd()
    return method.build(
        front_end.operator(), front_end.adc(), None if method.finds_num_paths else 4
    )


def in_batches(estimator: torch.nn.Module, signs: torch.Tensor, size: int) -> torch.Tensor:
    return torch.cat([estimator(part, 10.0).channel for part in signs.split(size)])


@torch.no_grad()
def compare(options: argparse.Namespace, versions: Versions) -> None:
    *_, channel, signs = simulated(tb.FrontEnd(), options.model, 10.0, 128, seed=20_002)
    heading("Method", "NMSE then", "now", "largest change", "time now over then, batch 1", "128")
    for name in options.methods:
        estimators = {label: build(name, *modules) for label, modules in versions.items()}
        then, now = (in_batches(estimator, signs, 128) for estimator in estimators.values())
        ratios = []
        for size, count in ((1, 16), (128, 128)):
            jobs = {k: partial(in_batches, e, signs[:count], size) for k, e in estimators.items()}
            times = best_times(jobs, options.rounds)
            ratios.append(f"{times['now'] / times['then']:.2f}")
        errors = decibels(tb.nmse_db(estimate, channel) for estimate in (then, now))
        row(name, *errors, f"{(now - then).abs().max():.0e}", *ratios)


@torch.no_grad()
def compare_receivers(options: argparse.Namespace, versions: Versions) -> None:
    """Blind, near 10% BLER. The two take turns on each slot, and its best time counts."""
    heading("Scenario", "bits per bit then", "now", "ms per slot then", "now", "speed-up")
    for name in options.slots:
        uplink, generator = SCENARIOS[name], torch.Generator().manual_seed(options.seed)
        slots, frame, snr_db = uplink.draw(options.count, generator), uplink.frame(), SNRS[name]
        signs, receivers = uplink.observe(slots, snr_db, generator), {}
        sizes = {"fft_size": frame.fft_size, "bits_per_symbol": frame.bits_per_symbol}
        for label, (package, _) in versions.items():
            own = package.receiver.Frame(frame.pilots, frame.data, **sizes)
            receivers[label] = package.receiver.JointReceiver(own, uplink.rx)
        kept = [information(r(signs, snr_db).llrs, slots.coded).mean() for r in receivers.values()]
        jobs = [{k: partial(r, slot, snr_db) for k, r in receivers.items()} for slot in signs]
        times = torch.tensor([[*best_times(each, options.rounds).values()] for each in jobs])
        then, now = 1000 * times.mean(0)
        row(name, *(f"{x:.4f}" for x in kept), f"{then:.0f}", f"{now:.0f}", f"{then / now:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("--methods", nargs="+", default=METHODS.split())
    parser.add_argument("--rounds", type=int, default=5, help="repeats; the best one counts")
    parser.add_argument("--model", default="paper", help="of the channels, such as cdl-c")
    parser.add_argument("--slots", nargs="+", choices=SNRS, help="JointReceiver on these instead")
    parser.add_argument("--count", type=int, default=24, help="of those slots")
    parser.add_argument("--seed", type=int, default=2033, help="of those slots")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        packages = {"then": load_revision(arguments.revision, scratch), "now": (tb, methods)}
        (compare_receivers if arguments.slots else compare)(arguments, packages)
