"""The paper's steps, batched and differentiable, from which the pursuits here are written.

docs/own-estimator.md shows how they make an estimator.
"""

from torchbms.gridless.refine import refine_paths, refine_step
from torchbms.pursuit.pursuit_layers import GraHTPLayer, GraSPLayer, PursuitLayer
from torchbms.pursuit.relaxation import SoftBandMaxima
from torchbms.pursuit.selection import BandMaxima, TopK
from torchbms.pursuit.steps import grahtp_step, grasp_step
from torchbms.pursuit.support_fit import fit_support
from torchbms.solvers.iterates import Rays, Support
from torchbms.solvers.posterior import Posterior

__all__ = [
    "BandMaxima",
    "GraHTPLayer",
    "GraSPLayer",
    "Posterior",
    "PursuitLayer",
    "Rays",
    "SoftBandMaxima",
    "Support",
    "TopK",
    "fit_support",
    "grahtp_step",
    "grasp_step",
    "refine_paths",
    "refine_step",
]
