"""What `torchbms train site` gains: learn from a set's last channels, and score its first 20."""

import argparse
import contextlib
import io
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from common import decibels, heading, record, row
from torch import Tensor

import torchbms as tb
from torchbms.cli import main

SNRS, NUM_TEST, NOISE_DRAWS = (-10.0, 0.0, 10.0), 20, 10


@torch.no_grad()
def scores(name: str, prior: str, estimator: tb.Estimator, channel: Tensor) -> str:
    """As ratios of sums, like the figures that they are compared with."""
    channel, errors = channel.repeat(NOISE_DRAWS, 1, 1), []
    for snr_db in SNRS:
        generator = torch.Generator().manual_seed(50_000)
        signs = tb.observe(estimator.operator, channel, snr_db, generator=generator)
        error = estimator(signs, snr_db).channel - channel
        errors.append(20 * (error.norm() / channel.norm()).log10())
        record("sites", site=name, prior=prior, snr_db=int(snr_db), nmse_db=errors[-1])
    return " / ".join(decibels(errors))


def learn(name: str, channels: np.ndarray, folder: Path) -> None:
    channel = tb.normalize(torch.tensor(channels).cfloat())
    np.save(folder / "site.npy", channel[NUM_TEST:].numpy())
    command = f"train site --channels {folder}/site.npy --batch-axis first --out {folder}"
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        assert main([*command.split(), "--name", name]) == 0
    minutes, learned = (time.perf_counter() - start) / 60, tb.load_pretrained(folder / name)
    both = {"shipped weights": tb.NeuralBMS(learned.operator), "after train site": learned}
    row(name, *(scores(name, *each, channel[:NUM_TEST]) for each in both.items()), f"{minutes:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="an .npz file of channels [K, M, N]")
    parser.add_argument("sets", nargs="+", help="its variables, and perhaps more files with theirs")
    options = parser.parse_args()
    torch.set_num_threads(1)
    heading("NMSE (dB) at −10 / 0 / 10 dB", "`neural`", "after `train site`", "minutes")
    with tempfile.TemporaryDirectory() as scratch:
        for variable in options.sets:
            if variable.endswith(".npz"):
                options.file = variable
            else:
                learn(variable, np.load(options.file)[variable], Path(scratch))
