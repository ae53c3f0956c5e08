"""mmWave massive-MIMO channel estimation from one-bit ADC samples.

`torchbms.training`, `torchbms.experiments` and `torchbms.receiver` are imported on their own.
"""

from torchbms import _moved, pieces  # noqa: F401
from torchbms._version import __version__
from torchbms.baselines.fista import FISTA
from torchbms.baselines.gamp import BGGAMP
from torchbms.baselines.lmmse import BussgangLMMSE
from torchbms.channels.models import random_channels
from torchbms.channels.paper import random_paths
from torchbms.contracts import check_contract
from torchbms.diagnostics.hardware.hardware_check import HardwareCheck, check_hardware
from torchbms.diagnostics.hardware.impairment import Correction
from torchbms.diagnostics.hardware.trial import Captures
from torchbms.files.channels import ChannelFile
from torchbms.files.checkpoint import load_pretrained, save_estimator
from torchbms.gridless.gridless_bms import GridlessBMS
from torchbms.metrics.accuracy import cramer_rao_bound, nmse, nmse_db
from torchbms.metrics.rate import achievable_rate
from torchbms.neural.neural_bms import NeuralBMS
from torchbms.physics.adc import ADC, OneBitADC
from torchbms.physics.arrays import ULA, UPA
from torchbms.physics.combiner import PhaseShifters, random_beams
from torchbms.physics.expectation import expected_loss
from torchbms.physics.few_bit import FewBitADC, IdealADC, UniformADC
from torchbms.physics.front_end import FrontEnd
from torchbms.physics.geometry import Array
from torchbms.physics.measurement import Measurement
from torchbms.physics.mixed_adc import MixedADC
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.paths import NearPaths, Paths, WidebandPaths
from torchbms.physics.pilots import (
    LearnablePilots,
    dft_pilots,
    ofdm_pilots,
    random_pilots,
    zadoff_chu_pilots,
)
from torchbms.physics.position_array import PositionArray
from torchbms.physics.simulation import normalize, observe
from torchbms.physics.users import Users
from torchbms.priors.plug_and_play import PlugAndPlay
from torchbms.priors.prior import Prior
from torchbms.priors.wiener import WienerDenoiser
from torchbms.pursuit.classical import BMSGraHTP, BMSGraSP, GraHTP, GraSP
from torchbms.pursuit.unrolled import UnrolledBMSGraHTP, UnrolledBMSGraSP
from torchbms.solvers.base import Estimator
from torchbms.solvers.remarks import MisfitWarning
from torchbms.solvers.solution import Estimate
from torchbms.solvers.stack import Unrolled

__all__ = [
    "ADC",
    "BGGAMP",
    "FISTA",
    "ULA",
    "UPA",
    "Array",
    "BMSGraHTP",
    "BMSGraSP",
    "BussgangLMMSE",
    "Captures",
    "ChannelFile",
    "Correction",
    "Estimate",
    "Estimator",
    "FewBitADC",
    "FrontEnd",
    "GraHTP",
    "GraSP",
    "GridlessBMS",
    "HardwareCheck",
    "IdealADC",
    "LearnablePilots",
    "MIMOOperator",
    "Measurement",
    "MisfitWarning",
    "MixedADC",
    "NearPaths",
    "NeuralBMS",
    "OneBitADC",
    "Paths",
    "PhaseShifters",
    "PlugAndPlay",
    "PositionArray",
    "Prior",
    "UniformADC",
    "Unrolled",
    "UnrolledBMSGraHTP",
    "UnrolledBMSGraSP",
    "Users",
    "WidebandPaths",
    "WienerDenoiser",
    "__version__",
    "achievable_rate",
    "check_contract",
    "check_hardware",
    "cramer_rao_bound",
    "dft_pilots",
    "expected_loss",
    "load_pretrained",
    "nmse",
    "nmse_db",
    "normalize",
    "observe",
    "ofdm_pilots",
    "random_beams",
    "random_channels",
    "random_paths",
    "random_pilots",
    "save_estimator",
    "zadoff_chu_pilots",
]
