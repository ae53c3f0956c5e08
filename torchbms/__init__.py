"""mmWave massive-MIMO channel estimation from one-bit ADC samples."""

from torchbms._version import __version__
from torchbms.estimators.base import Estimate, Estimator
from torchbms.estimators.classical import BMSGraHTP, BMSGraSP, GraHTP, GraSP
from torchbms.physics.adc import OneBitADC
from torchbms.physics.arrays import ULA, UPA
from torchbms.physics.few_bit import FewBitADC, IdealADC, UniformADC
from torchbms.physics.operator import MIMOOperator, Paths
from torchbms.physics.pilots import LearnablePilots, dft_pilots, random_pilots, zadoff_chu_pilots
from torchbms.physics.simulation import normalize, observe, random_paths
from torchbms.estimators.unrolled import UnrolledBMSGraHTP, UnrolledBMSGraSP
from torchbms.estimators.gridless import GridlessBMS
from torchbms.metrics.accuracy import cramer_rao_bound, nmse, nmse_db
