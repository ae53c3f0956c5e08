"""The accuracy of NeuralBMS against the best of earlier git revisions, on the same samples.

The 3GPP models need Sionna. `--data` names the folder of public channels that docs/results.md
describes.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import numpy as np
import torch
from against import load_revision
from cases import STANDARD, Case, channels, observed
from common import decibels, heading, row
from torch import Tensor

import torchbms as tb

SNRS = (-10.0, 0.0, 10.0, 20.0, 30.0)
_SITE_DRAWS = 3  # of the noise, as a site has few channels


def families(options: argparse.Namespace) -> Iterator[tuple[str, Tensor]]:
    """Channels `[K, M, N]` by name."""
    for model in STANDARD:
        yield model, channels(model, 64, 64, options.channels, options.seed)
    if options.data is None:
        return
    links = tb.ChannelFile(options.data / "nist_paths.npz").matrices(tb.FrontEnd().operator())
    order = torch.randperm(len(links), generator=torch.Generator().manual_seed(options.seed))
    yield "NIST", links[order[: options.channels]]
    sites = {**np.load(options.data / "cdl_16x64.npz")}
    for name, site in (sites | {"mimo": np.load(options.data / "scm.npz")["mimo"]}).items():
        yield f"site {name}", tb.normalize(torch.tensor(site).cfloat()).repeat(_SITE_DRAWS, 1, 1)


def cases(channel: Tensor, seed: int) -> list[Case]:
    front_end = tb.FrontEnd(rx=channel.shape[1], tx=channel.shape[2])
    return [observed(front_end, channel, snr_db, seed) for snr_db in SNRS]


def errors(package: ModuleType, case: Case) -> Tensor:
    """The NMSE of each channel."""
    operator = package.FrontEnd(rx=case.operator.num_rx, tx=case.operator.num_tx).operator()
    return tb.nmse(package.NeuralBMS(operator)(case.signs, case.snr_db).channel, case.channel)


def compare(options: argparse.Namespace, earlier: list[ModuleType]) -> None:
    heading("NMSE and lead (dB)", *(f"{snr_db:g} dB".replace("-", "−") for snr_db in SNRS))
    for name, channel in families(options):
        cells = []
        for case in cases(channel, options.seed):
            now, *then = (10 * errors(each, case).mean().log10() for each in (tb, *earlier))
            cells.append(f"{decibels([now])[0]} ({min(then) - now:+.2f})".replace("-", "−"))
        row(name, *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revisions", nargs="+")
    parser.add_argument("--channels", type=int, default=100, help="per point")
    parser.add_argument("--seed", type=int, default=90_600)
    parser.add_argument("--data", type=Path, help="folder of the public channel files")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as scratch, torch.no_grad():
        loaded = [load_revision(x, f"{scratch}/{k}")[0] for k, x in enumerate(arguments.revisions)]
        compare(arguments, loaded)
