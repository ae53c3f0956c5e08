"""From samples to bits: a joint receiver for slots, and a narrowband link with precoding."""

from torchbms.channels.sionna import from_sionna
from torchbms.physics.frame import Frame
from torchbms.physics.qam import modulate
from torchbms.receiver.detectors import ExactDetector, LinearDetector
from torchbms.receiver.grants import Grant
from torchbms.receiver.joint_receiver import Detection, JointReceiver
from torchbms.receiver.nr.pusch import PUSCHReceiver
from torchbms.receiver.nr.schedule import PUSCHSchedule
from torchbms.receiver.precoded_link import Beams, Receiver
from torchbms.receiver.slot_check import SlotCheck, check_slots
from torchbms.receiver.sync.slot_search import FoundSlots, find_slots
from torchbms.receiver.uplink import Uplink

__all__ = [
    "Beams",
    "Detection",
    "ExactDetector",
    "FoundSlots",
    "Frame",
    "Grant",
    "JointReceiver",
    "LinearDetector",
    "PUSCHReceiver",
    "PUSCHSchedule",
    "Receiver",
    "SlotCheck",
    "Uplink",
    "check_slots",
    "find_slots",
    "from_sionna",
    "modulate",
]
