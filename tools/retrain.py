"""Train all shipped weights in their order, stamp them, and put them in place together.

It takes about four hours of one core. Run it again to resume.
"""

import argparse
import shutil
import warnings
from collections.abc import Callable, Collection
from pathlib import Path

import fit_draft
import fit_judge
import fit_progress
import safetensors.torch
import torch
from shipped_parts import PARTS, observed, shipped_from, stamp
from torch import Tensor

import torchbms as tb
from torchbms.experiments.identity import identity
from torchbms.files.output import atomic
from torchbms.solvers.shipped import shipped_path
from torchbms.training.train_arguments import train

#: Each takes a folder for its progress, and whether to take only a few steps.
_FITS: dict[str, Callable[[Path, bool], dict[str, Tensor]]] = {
    "draft": fit_draft.fit,
    "progress": fit_progress.fit,
    "judge": fit_judge.fit,
}
_FEW_STEPS = "--steps 1 --batch-size 2 --data.val_size 1 --data.val_snr_db 0"


def retrain(work: Path, out: Path, quick: bool, parts: Collection[str] = PARTS) -> None:
    """Later parts are fitted on the new earlier ones, which lie in `work` until all are done."""
    weights = work / "weights"
    weights.mkdir(parents=True, exist_ok=True)
    for name in PARTS:  # an estimator needs all its parts, also those that are still to come
        if not (weights / shipped_path(name).name).exists():
            shutil.copy(shipped_path(name), weights)
    with shipped_from(weights):
        for name in filter(parts.__contains__, PARTS):
            if (done := work / name / "done").exists():
                print(f"{name}: done before")
                continue
            print(f"{name}: training", flush=True)
            done.parent.mkdir(exist_ok=True)
            _train(name, done.parent, quick)
            stamp(name, observed(name))
            done.touch()
    out.mkdir(parents=True, exist_ok=True)
    for name in parts:
        shutil.copy(weights / shipped_path(name).name, out)
    print(f"Wrote {', '.join(parts)} to {out}")


def _train(name: str, folder: Path, quick: bool) -> None:
    if name in _FITS:
        data = safetensors.torch.save(_FITS[name](folder, quick), {f"{name}_version": "1"})
        with atomic(shipped_path(name)) as file:
            file.write(data)
        return
    fresh = [name, "--out", str(folder.parent), *_FEW_STEPS.split() * quick]
    start = ["--resume", str(folder)] if any(folder.rglob("*.ckpt")) else fresh
    if status := train([*start, "--export", str(shipped_path(name))]):
        raise SystemExit(status)
    if name == "neural":  # it trains without drafts, and ships with them
        tb.save_estimator(tb.load_pretrained(shipped_path(name), draft=True), shipped_path(name))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=[*PARTS], help="these parts")
    parser.add_argument("--out", type=Path, help="folder for the weights (default checkpoints)")
    parser.add_argument(
        "--work",
        type=Path,
        help="folder for the progress; by default one in runs/retrain for each state of the source",
    )
    parser.add_argument("--quick", action="store_true", help="a few steps each, to try the chain")
    options = parser.parse_args()
    if options.quick and options.out is None:
        parser.error("--quick gives useless weights, so it needs --out")
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "the default pilots repeat")
    usual = Path("runs/retrain") / identity()[:12]
    work = (options.work or usual) / ("quick" if options.quick else "full")
    retrain(work, options.out or shipped_path("neural").parent, options.quick, options.only)
