"""A link that carries bits: precoding from an estimate, and soft detection of quantised samples."""

from torchbms.receiver.detectors import ExactDetector, LinearDetector, modulate
from torchbms.receiver.link import Beams, Receiver
from torchbms.receiver.sionna import from_sionna

__all__ = ["Beams", "ExactDetector", "LinearDetector", "Receiver", "from_sionna", "modulate"]
