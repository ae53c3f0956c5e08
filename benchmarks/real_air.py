"""The joint receiver on random links of every kind, on misframed slots, and on real recordings."""

import argparse
import contextlib
import io
import multiprocessing
import random
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import heading, information, row
from misframing import FAULTS
from random_links import Link, draw_link, linear_ber
from torch import Tensor

from torchbms.cli import main
from torchbms.files.slot_capture import SlotCapture, write_slots
from torchbms.physics.arrays import ULA
from torchbms.receiver import JointReceiver

SEED = 2028
SCALES = (0.02, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.7, 0.8, 0.9, 1, 1.1, 1.25, 1.5, 2, 3)
LIMITS = {
    "BER over 1.1 times the linear one": 0.002,
    "gain from rescaling the LLRs": 0.02,
    "loss when told the channel": 0.05,
    "loss from one more ADC bit": 0.05,
    "loss from 10 dB more SNR": 0.05,
    "loss against three rounds": 0.05,
}
_USABLE = 0.1  # bit per bit; below it a file holds nothing to decode


def kept(llrs: Tensor, link: Link) -> float:
    """The mean bits per bit of a link."""
    return float(information(llrs.clamp(-100, 100), link.bits).mean())


def detected(link: Link, told: bool = False, **options: Any) -> Tensor:
    samples, adc = link.observe()
    receiver = JointReceiver(link.frame, samples.shape[1], adc, **options)
    return (
        receiver(samples, link.snr_db, channel=link.channel) if told else receiver(samples)
    ).llrs


def measured(index: int) -> tuple[str, list[float]]:
    """A link, and its values for `LIMITS`."""
    link = draw_link(SEED, index, slots=3)
    llrs = detected(link)
    own, ber = kept(llrs, link), float(((llrs > 0) != link.bits).float().mean())
    others = (
        detected(link, told=True),
        detected(link._replace(adc_bits=link.adc_bits + 1)),
        detected(link._replace(snr_db=link.snr_db + 10)),
    )
    return str(link), [
        ber - 1.1 * linear_ber(link, link.observe()[0]),
        max(kept(scale * llrs, link) for scale in SCALES) - own,
        *(own - kept(each, link) for each in others),
        kept(detected(link, num_rounds=3), link) - own,
    ]


def grid(options: argparse.Namespace) -> None:
    results = _in_parallel(measured, options)
    heading("Test", "Limit", f"Links over it, of {len(results)}", "Those links, or the worst")
    for column, (name, limit) in enumerate(LIMITS.items()):
        ranked = sorted(((values[column], link) for link, values in results), reverse=True)
        count = sum(value > limit for value, _ in ranked)
        row(name, limit, count, "; ".join(f"{v:.3f} on {link}" for v, link in ranked[: count or 1]))


def command(line: str) -> tuple[int, str]:
    """The exit status, and the notes and errors."""
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()) as log,
    ):
        return main(line.split()), log.getvalue()


def notes_on(index: int) -> tuple[str, str, bool, bool] | None:
    """A link and a fault, and whether it draws a note without and with the fault."""
    link, fault = draw_link(SEED + 1, index, slots=3), FAULTS[index % len(FAULTS)]
    (samples, adc), said = link.observe(), []
    if kept(detected(link), link) < _USABLE:
        return None
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.resetwarnings()
        warnings.simplefilter("always")
        for frame, signs in (link.frame, samples), fault(link.frame, samples, random.Random(index)):
            capture = SlotCapture(signs=signs, frame=frame, rx=ULA(signs.shape[1]), adc=adc)
            write_slots(Path(folder, "in.npz"), capture)
            said.append(bool(command(f"decode {folder}/in.npz --out {folder}/out.npz --quiet")[1]))
    return str(link), fault.__name__.replace("_", " "), said[0], said[1]


def misframed(options: argparse.Namespace) -> None:
    results = list(filter(None, _in_parallel(notes_on, options)))
    heading("Fault", "Files", "With a note")
    row("none", len(results), sum(clean for _, _, clean, _ in results))
    for name in dict.fromkeys(fault for _, fault, _, _ in results):
        said = [noted for _, fault, _, noted in results if fault == name]
        row(name, len(said), sum(said))
    print("\nClean with a note:", "; ".join(link for link, _, clean, _ in results if clean))
    print("Without one:", "; ".join(f"{f} on {link}" for link, f, _, said in results if not said))


def recordings(options: argparse.Namespace) -> None:
    sys.path.insert(0, str(options.shared))
    import recordings as shared

    heading("Recording", "Unquantised", "3 bits", "2 bits", "1 bit", "Notes")
    for path in sorted((shared.DATA / "air").glob("*.npz")):
        file, cells, notes = shared.load(path.stem), [], set()
        with tempfile.TemporaryDirectory() as folder:
            frame = {key: file[key] for key in shared.FRAME}
            np.savez(f"{folder}/in.npz", samples=file["recording"], **frame)
            for bits in (0, 3, 2, 1):
                flags = "--bits 0" + f" --quantize {bits}" * bool(bits)
                _, said = command(f"decode {folder}/in.npz --out {folder}/out.npz --quiet {flags}")
                ber = (np.load(f"{folder}/out.npz")["bits"] != (file["sent_bits"] > 0)).mean()
                cells.append(f"{ber:.4f} / {shared.plain_ber(file, bits):.4f}")
                notes |= {line[:60] for line in said.splitlines()}
        row(f"`{path.stem}`", *cells, "; ".join(sorted(notes)))


def _in_parallel(job: Callable[[int], Any], options: argparse.Namespace) -> list[Any]:
    with multiprocessing.get_context("spawn").Pool(options.workers) as pool:
        return pool.map(partial(_quietly, job), range(options.count), 1)


@torch.no_grad()
def _quietly(job: Callable[[int], Any], index: int) -> Any:
    torch.set_num_threads(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return job(index)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (grid, misframed, recordings)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--count", type=int, default=220, help="of links")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--shared", type=Path, default=Path("../shared"), help="has the recordings")
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
