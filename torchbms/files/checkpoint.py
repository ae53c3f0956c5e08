"""Checkpoints: trained weights with all that is needed to rebuild the estimator."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from torchbms import _checks
from torchbms._tensors import as_complex, as_real
from torchbms.files.output import atomic, check_version
from torchbms.files.stored_hardware import (
    describe_hardware,
    format_version,
    own_parts,
    restore_adc,
    restore_operator,
)
from torchbms.files.variables import FileError, first_bytes, reading
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.pilots import dft_pilots, zadoff_chu_pilots
from torchbms.priors.site import LATER_PARTS
from torchbms.registry import TRAINABLE
from torchbms.solvers.base import Estimator
from torchbms.solvers.shipped import PRETRAINED, shipped_path

CHECKPOINT_VERSION = 4
_OF_VERSION_3 = ("site", "draft")
SAVABLE = tuple(TRAINABLE.values())
EXPORT_NAME = "estimator.safetensors"


def save_estimator(estimator: Estimator, path: str | Path) -> None:
    """Write a neural, unrolled or gridless estimator as safetensors, for `load_pretrained`.

    Learnable pilots are saved as the pilots that they have become. Of an array or an ADC of your
    own it holds only the name, and `load_pretrained` asks for it again.
    """
    tensors, description = pack(estimator)
    if not has_finite_weights(estimator):
        raise ValueError(f"the weights are NaN or infinite, so {path} was not written")
    with atomic(Path(path)) as file:
        file.write(safetensors.torch.save(tensors, {"torchbms": description}))


def load_pretrained(
    name_or_path: str | Path,
    operator: MIMOOperator | None = None,
    *,
    adc: ADC | None = None,
    **options: Any,
) -> Estimator:
    """Rebuild a trained estimator, in eval mode. No pickled code is run.

    Args:
        name_or_path: "neural", "unrolled-bmsgrasp", "unrolled-bmsgrahtp" or "gridless"; or a
            .safetensors file, a Lightning .ckpt or the folder of a training run.
        operator: The arrays and pilots to use; by default those that the weights were trained on.
        adc: Likewise for the ADC.
        **options: Constructor arguments to replace, such as `num_paths`.
    """
    path = locate(name_or_path)
    tensors, description = _read(path)
    for argument, name in description.get("own_parts", {}).items():
        if {"operator": operator, "adc": adc}[argument] is None:
            raise ValueError(
                f"{path} was saved with a {name}, which no checkpoint can hold; "
                f"pass it again to load_pretrained, in {argument}="
            )
    if operator is None or adc is None:
        hardware = {name: as_complex(value) for name, value in _group(tensors, "complex.").items()}
        hardware |= _group(tensors, "real.")
        operator = operator or restore_operator(hardware, None, description["grid"]).to(
            torch.get_default_device()
        )
        adc = adc or restore_adc(hardware)
    kind = {cls.__name__: cls for cls in SAVABLE}[description["estimator"]]
    _checks.options(kind, options)
    estimator = kind(operator, adc=adc, **(description["settings"] | options))
    stored, wanted = _group(tensors, "weights."), _weights(estimator)
    if "weights.site.variances" in stored:
        later = (f"weights.site.{name}" for name in LATER_PARTS)
        stored = {name: wanted[name] for name in later if name in wanted} | stored
    if {k: v.shape for k, v in stored.items()} != {k: v.shape for k, v in wanted.items()}:
        if "weights.site.variances" in stored and options.get("site", True):
            num_rx, num_tx = stored["weights.site.variances"].shape
            raise ValueError(
                f"{path} holds the prior of a site, which needs {num_rx}x{num_tx} antennas"
                + " times taps" * (operator.num_taps > 1)
            )
        raise ValueError(f"the weights in {path} do not fit the options {options}")
    estimator.load_state_dict(stored, strict=False)
    if not has_finite_weights(estimator):
        raise FileError(f"{path} holds weights that are NaN or infinite, from a run that diverged")
    return estimator.eval()


def learned_pilots(name_or_path: str | Path) -> Tensor | None:
    """A checkpoint's pilots if they were trained; where it does not say, if of no fixed kind."""
    tensors, description = _read(locate(name_or_path))
    pilots = as_complex(tensors["complex.pilots"])
    with pilots.device:
        usual = (
            make(*pilots.shape, dtype=pilots.dtype) for make in (zadoff_chu_pilots, dft_pilots)
        )
        unusual = not any(torch.allclose(pilots, other, atol=1e-5) for other in usual)
    return pilots if description.get("learned_pilots", unusual) else None


def read_description(path: Path) -> dict[str, Any]:
    """What a checkpoint says about itself."""
    return _read(path)[1]


@torch.no_grad()
def has_finite_weights(estimator: Estimator) -> bool:
    """Whether the weights are finite, and the κ and η that follow from them."""
    weights = (*estimator.parameters(), *estimator.buffers())
    if not all(weight.isfinite().all() for weight in weights if not weight.is_meta):
        return False
    return all(
        value.isfinite().all() for value in estimator.learned().values() if not value.is_meta
    )


def pack(estimator: Estimator) -> tuple[dict[str, Tensor], str]:
    """The tensors and the JSON description of a checkpoint."""
    kind = type(estimator)
    if kind not in SAVABLE:
        names = ", ".join(cls.__name__ for cls in SAVABLE)
        raise TypeError(f"a checkpoint holds one of {names}, not {kind.__name__}; use state_dict")
    operator, settings = estimator.operator, estimator.settings()
    tensors = {f"weights.{name}": value for name, value in _weights(estimator).items()}
    for name, value in describe_hardware(operator, estimator.adc).items():
        # safetensors refuses complex128 and drops a lazy conjugation.
        tensors |= (
            {f"complex.{name}": as_real(value)} if value.is_complex() else {f"real.{name}": value}
        )
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    description = {
        "version": 3 if any(map(settings.get, _OF_VERSION_3)) else format_version(operator),
        "estimator": kind.__name__,
        "settings": settings,
        "learned_pilots": any(True for _ in operator.parameters()),
        "grid": [operator.rx_grid, operator.tx_grid, *operator.delay_grid],
    }
    if own := own_parts(operator, estimator.adc):  # earlier versions would load plain ones instead
        description |= {"version": 4, "own_parts": own}
    return tensors, json.dumps(description | {"sha256": _digest(tensors, description)})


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


def _read(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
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


def _weights(estimator: Estimator) -> dict[str, Tensor]:
    state = estimator.state_dict()
    return {
        name: value for name, value in state.items() if not name.startswith(("operator.", "adc."))
    }


def _group(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {
        name.removeprefix(prefix): value
        for name, value in tensors.items()
        if name.startswith(prefix)
    }


def _digest(tensors: dict[str, Tensor], description: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for name, value in sorted(tensors.items()):
        digest.update(f"{name}{list(value.shape)}".encode() + value.numpy().tobytes())
    return digest.hexdigest()
