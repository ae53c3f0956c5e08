"""The container of a checkpoint: tensors in groups, a description, and their checksum."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from torchbms._tensors import as_complex, as_real, raw_bytes
from torchbms.files.output import check_version
from torchbms.files.variables import FileError, first_bytes, reading
from torchbms.solvers.shipped import PRETRAINED, shipped_path

CHECKPOINT_VERSION = 5
EXPORT_NAME = "estimator.safetensors"
#: The prefixes of the real and of the complex tensors of a group. safetensors refuses complex128.
Group = tuple[str, str]
HARDWARE, WEIGHTS = ("real.", "complex."), ("weights.", "complex_weights.")


def sealed(
    groups: Mapping[Group, Mapping[str, Tensor]], description: dict[str, Any]
) -> tuple[dict[str, Tensor], str]:
    """The tensors, and the description as JSON with the checksum."""
    tensors = {
        group[value.is_complex()] + name: as_real(value) if value.is_complex() else value
        for group, values in groups.items()
        for name, value in values.items()
    }
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    return tensors, json.dumps(description | {"sha256": _digest(tensors, description)})


def members(tensors: Mapping[str, Tensor], group: Group) -> dict[str, Tensor]:
    """Those of one group, by their own names."""
    return {
        name.removeprefix(prefix): as_complex(value) if is_complex else value
        for is_complex, prefix in enumerate(group)
        for name, value in tensors.items()
        if name.startswith(prefix)
    }


def locate(name_or_path: str | Path) -> Path:
    """The file that a name, a path or the folder of a run stands for."""
    if isinstance(name_or_path, str) and (
        name_or_path in PRETRAINED
        or (name_or_path.lower() in PRETRAINED and not Path(name_or_path).exists())
    ):
        return shipped_path(name_or_path.lower())
    path = Path(name_or_path)
    if not path.exists():
        raise FileError(f"{path} is neither a file nor one of {', '.join(PRETRAINED)}")
    return newest(path, EXPORT_NAME, "*.ckpt")


def newest(path: Path, *patterns: str) -> Path:
    """`path` itself, or the last written match below it if it is a folder."""
    if not path.is_dir():
        return path
    found = [file for pattern in patterns for file in path.rglob(pattern)]
    if not found:
        raise FileError(f"{path} holds no {' or '.join(patterns)}")
    return max(found, key=lambda file: file.stat().st_mtime_ns)


def read_checkpoint(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the description, if the checksum holds."""
    head = first_bytes(path)
    with reading(path):
        if head.startswith(b"PK\x03\x04"):
            content = torch.load(path, map_location="cpu", weights_only=True)
            tensors, text = (
                content.get("torchbms", ({}, None)) if isinstance(content, dict) else ({}, None)
            )
        else:
            with safetensors.safe_open(path, "pt") as file:
                text = (file.metadata() or {}).get("torchbms")
            tensors = safetensors.torch.load(path.read_bytes())
        if text is None:
            raise FileError(f"{path} is not a torchbms checkpoint")
        description = json.loads(text)
        check_version(path, "checkpoint", description["version"], CHECKPOINT_VERSION)
        if description.pop("sha256") != _digest(tensors, description):
            raise FileError(
                f"{path} has changed since it was saved: its checksum does not match; copy it again"
            )
    return tensors, description


def _digest(tensors: dict[str, Tensor], description: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for name, value in sorted(tensors.items()):
        digest.update(f"{name}{list(value.shape)}".encode() + raw_bytes(value))
    return digest.hexdigest()
