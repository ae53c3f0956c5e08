"""The weights that come with the package."""

from pathlib import Path

import safetensors.torch
from torch import Tensor

from torchbms._tensors import Module

PRETRAINED = ("neural", "unrolled-bmsgrasp", "unrolled-bmsgrahtp", "gridless")

# A wheel carries the weights inside the package; a checkout keeps them beside it.
_PACKAGE = Path(__file__).parent.parent
_FOLDERS = (_PACKAGE / "checkpoints", _PACKAGE.parent / "checkpoints")


def shipped_path(name: str) -> Path:
    """The checkpoint of this name."""
    return next(folder for folder in _FOLDERS if folder.is_dir()) / f"{name}.safetensors"


def shipped_tensors(name: str) -> dict[str, Tensor]:
    """All that it holds, on the CPU. Sorted, because safetensors gives a new order each time."""
    return dict(sorted(safetensors.torch.load(shipped_path(name).read_bytes()).items()))


def shipped_weights(name: str, module: str) -> dict[str, Tensor]:
    """The state of one of its modules, on the CPU."""
    tensors, prefix = shipped_tensors(name), f"weights.{module}"
    return {
        key.removeprefix(prefix): value for key, value in tensors.items() if key.startswith(prefix)
    }


def frozen(module: Module, name: str) -> Module:
    """With these shipped weights, as buffers that no optimiser or checkpoint sees."""
    for key, value in shipped_tensors(name).items():
        path, _, leaf = key.rpartition(".")
        owner = module.get_submodule(path)
        delattr(owner, leaf)
        owner.register_buffer(leaf, value, persistent=False)
    return module
