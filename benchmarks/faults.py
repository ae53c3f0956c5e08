"""What the checks of the hardware recover, and what they cost."""

import argparse
import contextlib
import io
import tempfile
from collections.abc import Callable
from functools import partial

import torch
from common import best_times, decibels, heading, row
from torch import Tensor

import torchbms as tb
from torchbms.cli import main
from torchbms.priors.offset_search import turned

SNR_DB, CAPTURES = 20.0, 12


def faults(analog: Tensor, generator: torch.Generator) -> dict[str, Tensor]:
    num_rx, length = analog.shape[1:]
    phases = torch.exp(2j * torch.pi * torch.rand(num_rx, 1, generator=generator))
    offset = 0.3 * analog.abs().square().mean().sqrt() * phases
    turn = torch.exp(2j * torch.pi * 0.25 * (torch.arange(length) - (length - 1) / 2) / length)
    stuck, dead = analog.clone(), analog.clone()
    stuck[:, 5] = 1 + 1j
    dead[:, 5] = torch.randn(len(analog), length, dtype=analog.dtype, generator=generator)
    return {
        "clean": analog,
        "a stuck chain": stuck,
        "a dead chain": dead,
        "DC offsets of 0.3 RMS": analog + offset,
        "a carrier offset of ¼ cycle": analog * turn,
    }


@torch.no_grad()
def recovery(options: argparse.Namespace) -> None:
    columns = {}
    for size in (16, 64):
        operator, errors = tb.FrontEnd(rx=size, tx=size).operator(), {}
        for seed in range(options.seed, options.seed + options.files):
            generator = torch.Generator().manual_seed(seed)
            channel = operator.channel(tb.random_paths(operator, 4, CAPTURES, generator=generator))
            analog = tb.observe(operator, channel, SNR_DB, adc=tb.IdealADC(), generator=generator)
            for name, received in faults(analog, generator).items():
                signs = tb.OneBitADC()(received)
                check = tb.check_hardware(operator, signs, SNR_DB)
                estimators = tb.NeuralBMS(operator), tb.NeuralBMS(check.operator, adc=check.adc)
                pair = [tb.nmse(e(signs, SNR_DB).channel, channel).mean() for e in estimators]
                errors.setdefault(name, []).append(torch.stack(pair))
            # The last fault again. Other signs alone move a small file's error by some dB.
            told = tb.NeuralBMS(operator.with_pilots(turned(operator.pilots, 0.25)))
            pair[1] = tb.nmse(told(signs, SNR_DB).channel, channel).mean()
            errors.setdefault("the same, told the offset", []).append(torch.stack(pair))
        columns[size] = {name: torch.stack(pairs) for name, pairs in errors.items()}
    heading(
        "NMSE (dB)",
        *(
            f"{n}×{n}{how}"
            for n in columns
            for how in (" unchecked", " checked", ", worst file's loss")
        ),
    )
    for name in columns[16]:
        cells = []
        for errors in columns.values():
            loss = (errors[name][:, 1] / errors["clean"][:, 1]).max()
            cells += [*10 * errors[name].mean(0).log10(), 10 * loss.log10()]
        row(name, *decibels(cells))


def cost(options: argparse.Namespace) -> None:
    def quietly(command: str) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            assert main(command.split()) == 0

    heading("Clean file", "time of `estimate` over that with `--no-checks`, without start-up")
    with tempfile.TemporaryDirectory() as folder:
        for size, count in ((16, 12), (64, 1), (64, 12), (64, 64)):
            quietly(f"simulate --out {folder}/c.npz --rx {size} --tx {size} --num-channels {count}")
            command = f"estimate {folder}/c.npz --out {folder}/e.npz --quiet"
            jobs: dict[str, Callable[[], object]] = {
                flag: partial(quietly, f"{command} {flag}") for flag in ("", "--no-checks")
            }
            times = best_times(jobs, 3)
            row(f"{count} × {size}×{size}", f"{times[''] / times['--no-checks']:.2f}×")


SECTIONS = {f.__name__: f for f in (recovery, cost)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="+", choices=SECTIONS)
    parser.add_argument("--seed", type=int, default=60_000)
    parser.add_argument("--files", type=int, default=4, help="per fault and size")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for section in arguments.sections:
        SECTIONS[section](arguments)
