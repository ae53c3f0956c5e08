"""One iteration of BMSGraSP or BMSGraHTP as a module, with a learnable κ and η."""

import math

import torch
from torch import Tensor, nn

from torchbms import _checks, _text
from torchbms.pursuit.bands import Bands, checked_eta, lobe_bands
from torchbms.pursuit.relaxation import SoftBandMaxima
from torchbms.pursuit.selection import BandMaxima, TopK
from torchbms.pursuit.steps import grahtp_step, grasp_step, on_grid
from torchbms.solvers.iterates import Rays, Support
from torchbms.solvers.posterior import Posterior


class PursuitLayer(nn.Module):
    """Base of a layer that chooses cells. Write `step`, and κ and η learn.

    A choice has no gradient. So the layer hands on the step with hard selection, and in train mode
    `Unrolled` also repeats it softly, from the same input, as the layer's stage. Through a chain of
    soft steps the gradient would drown in rare, huge terms.

    Args:
        num_paths: L, the number of grid cells to keep.
        kappa: Starting step size. A tensor is used as it is, so layers can share one.
        eta: Starting band threshold, or a tensor likewise. `None` is the paper's rule for the
            current pilots. What is learned is its exponent, so it carries over to other grids.
        damping: Scales κ by `curvature / (curvature + damping)`, so that steps are shorter at low
            SNR, where new candidates are mostly noise.
    """

    #: Those of an estimator that has made them already.
    bands: Bands | None = None

    def __init__(
        self,
        num_paths: int,
        kappa: float | Tensor = 1.0,
        eta: float | Tensor | None = None,
        *,
        damping: float = 0.0,
    ) -> None:
        super().__init__()
        self.num_paths = _checks.count("num_paths", num_paths, _checks.MAX_PATHS)
        self.damping = damping and _checks.positive("damping", damping)
        self.given_kappa = kappa if isinstance(kappa, Tensor) else None
        self.given_eta = eta if isinstance(eta, Tensor) else None
        if not isinstance(kappa, Tensor):
            self.log_kappa = nn.Parameter(torch.tensor(math.log(_checks.positive("kappa", kappa))))
        if not isinstance(eta, Tensor):
            self.base_eta, self.log_eta_exponent = checked_eta(eta), nn.Parameter(torch.zeros(()))

    @property
    def kappa(self) -> Tensor:
        """The step size."""
        return self.log_kappa.exp() if self.given_kappa is None else self.given_kappa

    def step(self, posterior: Posterior, x: Support, select: TopK, kappa: Tensor) -> Support:
        """The next x. `select` is hard or soft, and `kappa` is `[B]`."""
        raise NotImplementedError(f"{type(self).__name__} must define step")

    def forward(self, posterior: Posterior, x: Support | Rays) -> Support:
        bands, may_sync = self.bands or lobe_bands(posterior.sensing), posterior.sensing.may_sync
        # The paper's η lies exactly on a jump of hard selection; training starts just inside it.
        eta = self._eta(bands).detach() * (1 - 1e-3 * self.training)
        select = BandMaxima(bands, eta, may_sync=may_sync, exhaustive=False)
        x = on_grid(posterior, x, self.num_paths)
        return self.step(posterior, x, select, self._damped(posterior).detach())

    def relaxed(self, posterior: Posterior, x: Support | Rays) -> Support:
        """The same with soft selection. Any layer may have this method."""
        bands, may_sync = self.bands or lobe_bands(posterior.sensing), posterior.sensing.may_sync
        select = SoftBandMaxima(bands, self._eta(bands), may_sync=may_sync)
        x = on_grid(posterior, x, self.num_paths)
        return self.step(posterior, x, select, self._damped(posterior))

    def extra_repr(self) -> str:
        if self.kappa.is_meta:
            return f"num_paths={self.num_paths}"
        if self.given_eta is None:
            eta = f"{self.base_eta or 'rule'} ** {_text.brief(self.log_eta_exponent.exp())}"
        else:
            eta = _text.brief(self.given_eta)
        return f"num_paths={self.num_paths}, kappa={_text.brief(self.kappa)}, eta={eta}"

    def _eta(self, bands: Bands) -> Tensor:
        if self.given_eta is not None:
            return self.given_eta
        return (self.base_eta or bands.eta) ** self.log_eta_exponent.exp()

    def _damped(self, posterior: Posterior) -> Tensor:
        curvature = posterior.atom_curvature()
        return self.kappa * (curvature / (curvature + self.damping))


class GraSPLayer(PursuitLayer):
    """A `PursuitLayer` whose step is `grasp_step`."""

    def step(self, posterior: Posterior, x: Support, select: TopK, kappa: Tensor) -> Support:
        return grasp_step(posterior, x, select, self.num_paths, kappa)


class GraHTPLayer(PursuitLayer):
    """A `PursuitLayer` whose step is `grahtp_step`."""

    def step(self, posterior: Posterior, x: Support, select: TopK, kappa: Tensor) -> Support:
        return grahtp_step(posterior, x, select, self.num_paths, kappa)
