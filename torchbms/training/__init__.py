"""Training with Lightning. `import torchbms` does not load this package."""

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
