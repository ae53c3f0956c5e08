"""The weights that come with the package."""

from collections.abc import Callable, Mapping
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

from torchbms._tensors import Module

PRETRAINED = ("neural", "unrolled-bmsgrasp", "unrolled-bmsgrahtp", "gridless")
#: Each is shown all `inputs_of` any network, as when a weight file is stamped or checked.
WATCHERS: list[Callable[[str, Mapping[str, Tensor | float]], None]] = []

# A wheel carries the weights inside the package; a checkout keeps them beside it.
_PACKAGE = Path(__file__).parent.parent
_FOLDERS = (_PACKAGE / "checkpoints", _PACKAGE.parent / "checkpoints")


def inputs_of(network: str, features: Mapping[str, Tensor | float], dim: int = -1) -> Tensor:
    """A network's inputs along a new axis. Its weights hold for these names, in this order."""
    for watcher in WATCHERS:
        watcher(network, features)
    like = next(x for x in features.values() if isinstance(x, Tensor) and x.is_floating_point())
    values = (
        x.to(like) if isinstance(x, Tensor) else like.new_full((), x) for x in features.values()
    )
    return torch.stack(torch.broadcast_tensors(*values), dim)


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
