"""The table of estimators by name."""

from collections.abc import Callable
from functools import partial

from torchbms.baselines.fista import FISTA
from torchbms.baselines.gamp import BGGAMP
from torchbms.baselines.lmmse import BussgangLMMSE
from torchbms.gridless.gridless_bms import GridlessBMS
from torchbms.neural.neural_bms import NeuralBMS
from torchbms.pursuit.classical import BMSGraHTP, BMSGraSP, GraHTP, GraSP
from torchbms.pursuit.unrolled import UnrolledBMSGraHTP, UnrolledBMSGraSP
from torchbms.solvers.base import Estimator

#: Those with weights, by the name of their shipped checkpoint and of their recipe.
TRAINABLE: dict[str, type[Estimator]] = {
    "neural": NeuralBMS,
    "unrolled-bmsgrasp": UnrolledBMSGraSP,
    "unrolled-bmsgrahtp": UnrolledBMSGraHTP,
    "gridless": GridlessBMS,
}

#: Those that are ready as built, with their labels.
READY: dict[str, tuple[str, Callable[..., Estimator]]] = {
    "neural": ("NeuralBMS", NeuralBMS),
    "gridless": ("GridlessBMS", GridlessBMS),
    "bmsgrasp": ("BMSGraSP", BMSGraSP),
    "bmsgrahtp": ("BMSGraHTP", BMSGraHTP),
    "grasp": ("GraSP", GraSP),
    "grahtp": ("GraHTP", GraHTP),
    "bggamp": ("BG-GAMP", BGGAMP),
    "em-bggamp": ("EM-BG-GAMP", partial(BGGAMP, em=True)),
    "fista": ("FISTA", FISTA),
    "lmmse": ("Bussgang LMMSE", BussgangLMMSE),
}
