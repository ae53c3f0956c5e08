"""Training with Lightning. `import torchbms` does not load this package."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchbms.training.data import ChannelDataModule
    from torchbms.training.estimator_training import EstimatorModule
    from torchbms.training.link_training import ReceiverModule
    from torchbms.training.slot_training import JointReceiverModule, SlotDataModule

__all__ = [
    "ChannelDataModule",
    "EstimatorModule",
    "JointReceiverModule",
    "ReceiverModule",
    "SlotDataModule",
]
_MODULES = ("data", "estimator_training", "slot_training", "link_training")


def __getattr__(name: str) -> Any:
    """Lightning is slow to import, so a recipe is read, and perhaps refused, without it."""
    if name in (*__all__, *_MODULES):
        for module in _MODULES:
            own = vars(importlib.import_module(f"{__name__}.{module}"))
            globals().update({key: own[key] for key in __all__ if key in own})
        return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
