"""What a checkpoint says about the run that it belongs to."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbms.files.checkpoint import load_pretrained
from torchbms.files.checkpoint_file import newest
from torchbms.files.stored_hardware import describe_hardware
from torchbms.files.variables import FileError, first_bytes
from torchbms.solvers.base import Estimator
from torchbms.training.flags import Recipe
from torchbms.training.recipe_files import parse_recipe, read_recipe

RECIPE_KEY = "torchbms_recipe"


def find_checkpoint(name: str) -> Path:
    """The .ckpt that `--resume` means; it names the cause if that is damaged or too new."""
    path = newest(Path(name), "*.ckpt")
    if not first_bytes(path).startswith(b"PK"):
        raise FileError(f"{path} holds no state of a run; to begin from its weights, use --start")
    load_pretrained(path)
    return path.resolve()


def saved_recipe(checkpoint: Path) -> Recipe | None:
    """The settings of its run, from inside it or from the config beside it."""
    text = torch.load(checkpoint, map_location="cpu", weights_only=True).get(RECIPE_KEY)
    beside = checkpoint.parent.parent / "config.yaml"
    if text is None and not beside.is_file():
        return None
    recipe = read_recipe(str(beside)) if text is None else parse_recipe(str(checkpoint), text)
    if beside.is_file():  # go on beside the run, wherever it has been moved
        runs = checkpoint.parents[2]
        if checkpoint.parents[1].name.startswith("version_"):
            recipe |= {"out": os.path.relpath(runs.parent), "name": runs.name}
    return recipe


def check_same_estimator(
    checkpoint: Path, saved: Recipe | None, now: Recipe, built: Estimator
) -> None:
    """Refuse settings that the checkpoint's weights and pilots would overrule."""
    changed = [
        f"{section}.{key}"
        for section in ("system", "estimator")
        for key, value in (saved or {}).get(section, {}).items()
        if _plain(now[section].get(key)) != _plain(value)
    ]
    if saved is None:
        changed = _differences(checkpoint, built)
    if changed:
        raise ValueError(
            f"{', '.join(changed)} cannot change on resume; to train on with other settings, "
            f"use --start {checkpoint}"
        )


def _differences(checkpoint: Path, built: Estimator) -> list[str]:
    stored = load_pretrained(checkpoint)
    if type(stored) is not type(built):
        return ["estimator.method"]
    changed = [
        f"estimator.options.{k}" for k, v in built.settings().items() if stored.settings()[k] != v
    ]
    learns = any(True for _ in built.operator.parameters())
    then, now = (describe_hardware(each.operator, each.adc) for each in (stored, built))
    if learns and then["pilots"].shape == now["pilots"].shape:
        now["pilots"] = then["pilots"]
    if then.keys() != now.keys() or not all(_close(then[name], now[name]) for name in then):
        changed.append("system")
    return changed


def _close(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and torch.allclose(a, b.to(a), atol=1e-5)


def _plain(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value
