"""Speed in the paper's setting at 10 dB, as ratios within one run."""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

# One thread for NumPy and JAX too; they read these when they load.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

import numpy as np
import paper
import torch
from common import best_times, decibels, draw, heading, record, row
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import torchbms as tb
from torchbms import _batching
from torchbms.methods import parse_method
from torchbms.physics.probit import probit

SNR_DB, SEED, SLOW_CHANNELS = 10.0, 20_001, 16
METHODS = "neural bmsgrasp gridless gridless-trained bmsgrahtp unrolled-bmsgrasp unrolled-bmsgrahtp"
# Operators that make the host wait for a CUDA device: reads, uploads and some solvers.
WAITS = """_local_scalar_dense item is_nonzero nonzero equal lift_fresh cholesky_solve
cholesky_inverse _linalg_check_errors""".split()  # noqa: SIM905
BASELINES = "grasp@64 grahtp@64 bggamp@64 fista lmmse"


def build(name: str, operator: tb.MIMOOperator) -> tuple[str, torch.nn.Module]:
    method = parse_method(name)
    estimator = method.build(operator, tb.OneBitADC(), None if method.finds_num_paths else 4)
    return method.label, estimator.to(operator.pilots.device).requires_grad_(False)


def in_batches(estimator: torch.nn.Module, signs: Tensor, size: int) -> Tensor:
    return torch.cat([estimator(part, SNR_DB).channel for part in signs.split(size)])


def reference_solver() -> Callable[[np.ndarray], np.ndarray]:
    # Float64 pilots: rounded ones break the ties in its bands, and slow it down unfairly.
    pilots = tb.zadoff_chu_pilots(64, 80, dtype=torch.complex128).numpy()
    return partial(paper.estimate, paper.System(64, pilots, (256, 256)), snr_db=SNR_DB, num_paths=4)


def skscope_solver(operator: tb.MIMOOperator) -> Callable[[np.ndarray], np.ndarray]:
    """GraspSolver on the same objective, on the 64² grid that plain GraSP needs."""
    from scipy.special import log_ndtr
    from skscope import GraspSolver

    coarse = operator.with_grid((64, 64))
    rx, tx = (factor.cdouble().cpu().numpy() for factor in coarse.grid_factors())
    amplitude = (2 * 10 ** (SNR_DB / 10)) ** 0.5

    def margins(w: np.ndarray, y: np.ndarray) -> np.ndarray:
        x = np.ascontiguousarray(w, float).view(complex).reshape(64, 64)
        return y * (amplitude * rx @ x @ tx.T).view(float)

    def cost(w: np.ndarray, y: np.ndarray) -> float:
        return float(w @ w - log_ndtr(margins(w, y)).sum())

    def gradient(w: np.ndarray, y: np.ndarray) -> np.ndarray:
        t = margins(w, y)
        score = (y * np.exp(-t * t / 2 - log_ndtr(t)) / (2 * np.pi) ** 0.5).view(complex)
        return 2 * w - (amplitude * rx.conj().T @ score @ tx.conj()).view(float).ravel()

    def solve(signs: np.ndarray) -> np.ndarray:
        solver = GraspSolver(2 * 4096, 4, group=np.repeat(np.arange(4096), 2))
        w = solver.solve(cost, data=(signs.view(float),), gradient=gradient)
        x = torch.tensor(np.array(w, float).view(complex).reshape(64, 64))
        return coarse.grid_channel(x.to(operator.pilots.device)).cpu().numpy()

    return solve


def estimators(options: argparse.Namespace, operator: tb.MIMOOperator) -> None:
    _, channel, signs = draw(operator, 256, SNR_DB, SEED)
    few, truth = signs[:SLOW_CHANNELS].cdouble().cpu().numpy(), channel[:SLOW_CHANNELS].cpu()
    reference = reference_solver()

    def run_reference() -> Tensor:
        return torch.tensor(np.stack(list(map(reference, few))))

    heading("Estimator", "NMSE (dB)", "batch 1", "batch 32", "batch 256", "ms at 256")
    for name in options.methods:
        label, estimator = build(name, operator)
        counts = {1: SLOW_CHANNELS, 32: 64, 256: 256}
        error = tb.nmse_db(in_batches(estimator, signs, 256), channel)
        jobs = {
            str(size): partial(in_batches, estimator, signs[:n], size) for size, n in counts.items()
        }
        rounds = 1 if name == "fista" else options.rounds
        times = best_times(jobs | {"reference": run_reference}, rounds, options.device)
        ratios = [
            times["reference"] / SLOW_CHANNELS * n / times[str(size)] for size, n in counts.items()
        ]
        row(
            label,
            *decibels([error]),
            *(f"{ratio:.1f}×" for ratio in ratios),
            f"{times['256'] / 0.256:.1f}",
        )
        speeds = {f"speed_at_batch_{size}": x for size, x in zip(counts, ratios, strict=True)}
        record("speed", estimator=label, nmse_db=error, **speeds, ms_at_256=times["256"] / 0.256)

    heading(f"On {SLOW_CHANNELS} channels", "NMSE (dB)", "speed", "ms")
    jobs = {"NumPy BMSGraSP": run_reference}
    for name in ("bmsgrasp", "grasp@64"):
        label, estimator = build(name, operator)
        jobs[f"{label}, batch 1"] = partial(in_batches, estimator, signs[:SLOW_CHANNELS], 1)
    try:
        solver = skscope_solver(operator)
        jobs["skscope GraspSolver, grid 64"] = lambda: torch.tensor(
            np.stack(list(map(solver, few)))
        )
    except ImportError:
        print("(skscope is not installed)")
    times = best_times(jobs, 2, options.device)
    for label, job in jobs.items():
        speed = times["NumPy BMSGraSP"] / times[label]
        row(
            label,
            *decibels([tb.nmse_db(job().cpu(), truth)]),
            f"{speed:.2f}×",
            f"{1e3 * times[label] / SLOW_CHANNELS:.0f}",
        )


def cores(options: argparse.Namespace, operator: tb.MIMOOperator) -> None:
    def command(text: str, threads: int = 1) -> None:
        limits = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
        line = [sys.executable, "-m", "torchbms", *text.split()]
        subprocess.run(line, check=True, capture_output=True, env=os.environ | limits)

    heading("Command, with its start-up", "seconds on one core", "two cores over one")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        command("simulate --out captures.npz --num-channels 4000 --snr-db 20")
        command("simulate --out slots.npz --slots 160 --antenna-snr-db -5")
        for name, text in (
            ("estimate", "captures.npz --out {}.npz"),
            ("decode", "slots.npz --out {}.npz"),
            ("link", "--out {} --antenna-snr-db -6 -5 --max-blocks 160 --max-errors 160"),
        ):
            jobs = {str(n): partial(command, f"{name} {text.format(n)}", n) for n in (1, 2)}
            one, two = best_times(jobs, 1).values()
            row(f"`{name}`", f"{one:.0f}", f"{one / two:.2f}×")


def training(options: argparse.Namespace, operator: tb.MIMOOperator) -> None:
    _, channel, signs = draw(operator, 16, SNR_DB, SEED)

    def step(estimator: torch.nn.Module, backward: bool) -> None:
        loss = tb.nmse(estimator(signs, SNR_DB).channel, channel).log().mean()
        if backward:
            loss.backward()

    heading("Training step, batch 16", "with backward over forward", "ms per channel")
    for name in ("unrolled-bmsgrasp", "unrolled-bmsgrahtp", "gridless-trained"):
        label, estimator = build(name, operator)
        estimator.train().requires_grad_()
        jobs = {"forward": partial(step, estimator, False), "both": partial(step, estimator, True)}
        times = best_times(jobs, options.rounds, options.device)
        row(label, f"{times['both'] / times['forward']:.2f}×", f"{times['both'] / 0.016:.0f}")


def products(options: argparse.Namespace, _: tb.MIMOOperator) -> None:
    heading(
        "Adjoint, batch 4", "separable over FFT", "dense over FFT", "pilot product over pilot FFT"
    )
    for size in (16, 32, 64, 128, 256):
        operator = tb.FrontEnd(rx=size, tx=size).operator().to(options.device)
        y, pilots = draw(operator, 4, SNR_DB, SEED)[2], operator.pilots
        rx, tx = (factor.conj_physical() for factor in operator.grid_factors())
        jobs = {
            "fft": partial(operator.adjoint, y),
            "separable": lambda y=y, rx=rx, tx=tx: rx.mT @ (y @ tx),
            "product": partial(torch.matmul, y, pilots.conj_physical().mT),
            "pilot fft": partial(operator.spreading().circular_despread, y),
        }
        if size <= 32:  # the matrix of the paper's setting would take 2.7 GB
            jobs["dense"] = partial(
                torch.matmul, y.flatten(1), torch.kron(rx.contiguous(), tx.contiguous())
            )
        times = best_times(jobs, 5 * options.rounds, options.device)
        dense = f"{times['dense'] / times['fft']:.0f}×" if "dense" in times else ""
        row(
            f"{size}×{size}",
            f"{times['separable'] / times['fft']:.1f}×",
            dense,
            f"{times['product'] / times['pilot fft']:.1f}×",
        )


class Counter(TorchDispatchMode):
    """Counts operators, the reads that would wait for a GPU, and the work that must be done."""

    def __init__(self) -> None:
        super().__init__()
        self.operators = self.reads = self.margins = self.cells = 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, result = function.overloadpacket.__name__, function(*args, **kwargs or {})
        self.operators += not function.is_view
        self.reads += name in WAITS
        self.margins += (
            args[0].numel() * (name == "erfc") if args and isinstance(args[0], Tensor) else 0
        )
        if name in ("_fft_c2c", "fft_fft") and result.shape[-1] == result.shape[-2]:
            self.cells += result.numel()
        return result


def floor(options: argparse.Namespace, operator: tb.MIMOOperator) -> None:
    signs = draw(operator, 256, SNR_DB, SEED)[2]
    heading("Per channel", "gradients", "likelihoods", "their time alone over the whole")
    for name, grid in (("bmsgrasp", 256), ("gridless", 128)):
        label, estimator = build(name, operator)
        with Counter() as counter:
            estimator(signs, SNR_DB)
        gradients, likelihoods = (
            counter.cells / grid**2 / 256,
            counter.margins / (2 * signs.numel()),
        )
        jobs = {
            "gradient": partial(operator.with_grid((grid, grid)).adjoint, signs[:4]),
            "likelihood": partial(probit, torch.view_as_real(signs[:4])),
        }
        alone = best_times(jobs, 50, options.device)
        whole = best_times({"": partial(estimator, signs, SNR_DB)}, options.rounds, options.device)[
            ""
        ]
        least = (gradients * alone["gradient"] + likelihoods * alone["likelihood"]) / 4
        row(label, f"{gradients:.1f}", f"{likelihoods:.1f}", f"{least * 256 / whole:.0%}")


def launches(options: argparse.Namespace, operator: tb.MIMOOperator) -> None:
    """Counts along the code path of an accelerator, which a CPU can be made to take."""
    chosen = dict(build(name, operator) for name in METHODS.split() if name != "gridless-trained")
    chosen["GridlessBMS, fixed depth"] = tb.GridlessBMS(
        operator, fixed_depth=True, max_paths=8, max_rounds=3, fit_steps=4
    )
    adc = tb.FrontEnd(bits=3).adc(SNR_DB)
    chosen["Unrolled BMSGraHTP, 3 bits"] = tb.load_pretrained("unrolled-bmsgrahtp", adc=adc)
    chosen["NeuralBMS, fixed depth"] = tb.NeuralBMS(operator, fixed_depth=True, num_layers=4)
    wide = tb.FrontEnd(rx=16, tx=16, num_taps=16).operator()
    chosen["NeuralBMS, 16 taps"] = tb.NeuralBMS(wide)
    chosen["Unrolled BMSGraHTP, 16 taps"] = tb.load_pretrained("unrolled-bmsgrahtp", wide)
    heading("One call, batch 32", "operators", "host synchronisations")
    for label, estimator in chosen.items():
        signs = draw(estimator.operator, 32, SNR_DB, SEED, adc=estimator.adc)[2]
        with (
            mock.patch("torch.compiler.is_compiling", return_value=True),
            mock.patch.object(_batching, "_CPU_TILE_BYTES", 2**29),
            mock.patch.object(_batching, "_CPU_CHUNK_BYTES", 2**29),
            Counter() as counter,
        ):
            estimator(signs, SNR_DB)
        row(label, f"{counter.operators:,}", counter.reads)


SECTIONS = {f.__name__: f for f in (estimators, cores, training, products, floor, launches)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--rounds", type=int, default=3, help="repeats; the best one counts")
    parser.add_argument("--methods", nargs="+", default=f"{METHODS} {BASELINES}".split())
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for section in arguments.sections:
        SECTIONS[section](arguments, tb.FrontEnd().operator().to(arguments.device))
