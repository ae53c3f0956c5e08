"""The shipped weight files: what each was fitted on, and whether that still holds.

A file's metadata `fitted` is JSON with the names of its networks' inputs, the digests of the parts
that made its training data, and its outputs on fixed samples.
"""

import contextlib
import hashlib
import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import safetensors.torch
import torch
from torch import Tensor

import torchbms as tb
from torchbms._tensors import raw_bytes
from torchbms.neural.neural_bms import scheduled
from torchbms.solvers import shipped

_SNR_DB, _TOLERANCE = 12.0, 1e-3
_OF_LAYERS = ("context", "maps", "paths", "errors", "more errors")

Probe = Callable[[tb.MIMOOperator, Tensor], Tensor]


class Part(NamedTuple):
    """The parts that it is fitted on, the `inputs_of` that it reads, and what runs it."""

    fitted_on: tuple[str, ...]
    networks: tuple[str, ...]
    probe: Probe


def _estimated(name: str, operator: tb.MIMOOperator, signs: Tensor) -> Tensor:
    return tb.load_pretrained(name, operator)(signs, _SNR_DB).channel


def _two_layers(kind: str, operator: tb.MIMOOperator, signs: Tensor) -> Tensor:
    schedule, posterior = scheduled(tb.NeuralBMS(operator), signs, _SNR_DB)
    layers = getattr(schedule, kind)
    return layers.step(1, posterior, layers.step(0, posterior, layers.init(posterior))).channel


def _all_layers(operator: tb.MIMOOperator, signs: Tensor) -> Tensor:
    schedule, posterior = scheduled(tb.NeuralBMS(operator), signs, _SNR_DB)
    return schedule(posterior).channel


#: In the order of their training.
PARTS = {
    **{
        name: Part((), (network,), partial(_estimated, name))
        for name, network in (
            ("unrolled-bmsgrasp", "scales"),
            ("unrolled-bmsgrahtp", "scales"),
            ("gridless", "gates"),
        )
    },
    "neural": Part((), _OF_LAYERS, partial(_two_layers, "full")),
    "draft": Part(("neural",), _OF_LAYERS, partial(_two_layers, "draft")),
    "progress": Part(("neural", "draft"), ("context", "progress ratios", "progress"), _all_layers),
    "judge": Part(
        ("neural", "draft", "progress"),
        ("facts", "estimates", "blend", "claims", "conditions"),
        partial(_estimated, "neural"),
    ),
}


@contextlib.contextmanager
def shipped_from(folder: Path) -> Iterator[None]:
    """For a while, the package takes its weights from this folder."""
    with mock.patch.object(shipped, "_FOLDERS", (folder,)):
        yield


def digest(tensors: Mapping[str, Tensor]) -> str:
    """Of the weights alone."""
    parts = (name.encode() + raw_bytes(value) for name, value in sorted(tensors.items()))
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


@torch.no_grad()
def observed(name: str) -> dict[str, Any]:
    """What `stamp` would write now. The outputs begin with the mean of each input."""
    part, seen = PARTS[name], dict[str, Mapping[str, Any]]()
    with (
        mock.patch.object(shipped, "WATCHERS", [seen.__setitem__]),
        warnings.catch_warnings(action="ignore", category=tb.MisfitWarning),
    ):
        channel = part.probe(*_fixed_samples())
    inputs = (torch.as_tensor(x).double() for each in part.networks for x in seen[each].values())
    some = torch.view_as_real(channel[:, ::11, ::11] / channel.abs().mean()).flatten()
    outputs = [*(float(x.mean()) for x in inputs), float(channel.norm()), *some.tolist()]
    return {
        "inputs": {network: [*seen[network]] for network in part.networks},
        "fitted_on": {other: digest(shipped.shipped_tensors(other)) for other in part.fitted_on},
        "outputs": [float(f"{value:.6g}") for value in outputs],
    }


def stamp(name: str, record: dict[str, Any]) -> None:
    """Write this into the part's file, beside the metadata that it has."""
    metadata = _metadata(name) | {"fitted": json.dumps(record)}
    data = safetensors.torch.save(shipped.shipped_tensors(name), metadata)
    shipped.shipped_path(name).write_bytes(data)


def stale(name: str) -> dict[str, str]:
    """Each of "inputs", "fitted_on" and "outputs" that differs from the file's, and how."""
    then, now = json.loads(_metadata(name).get("fitted", "{}")), observed(name)
    found = {
        key: f"were {then.get(key)} at fitting, and are {now[key]}"
        for key in ("inputs", "fitted_on")
        if then.get(key) != now[key]
    }
    before, after = (torch.tensor(each.get("outputs", [])) for each in (then, now))
    if before.shape != after.shape:
        found["outputs"] = "on the fixed samples were not recorded for these inputs"
    elif not torch.allclose(before, after, _TOLERANCE, _TOLERANCE):
        found["outputs"] = f"have drifted by up to {(after - before).abs().max():.2g}"
    return found


def _metadata(name: str) -> dict[str, str]:
    with safetensors.safe_open(shipped.shipped_path(name), "pt") as file:
        return file.metadata() or {}


def _fixed_samples() -> tuple[tb.MIMOOperator, Tensor]:
    """Of three paths, alone and over a faint cluster. In float64, so that all CPUs agree."""
    operator = tb.MIMOOperator(tb.zadoff_chu_pilots(32, 40, dtype=torch.complex128), 32)
    k = torch.arange(23, dtype=torch.float64).expand(2, -1)
    sizes = torch.where(k < 3, 1.5 / (1 + k), k.new_tensor([[0.0], [0.15]]))
    spread = torch.where(k < 3, 0.8, 0.15)
    paths = tb.Paths(torch.polar(sizes, k * k), spread * (2.1 * k + 1).sin(), spread * k.cos())
    generator = torch.Generator().manual_seed(0)
    return operator, tb.observe(operator, operator.channel(paths), _SNR_DB, generator=generator)
