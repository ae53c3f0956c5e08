"""One iteration of the paper's Algorithms 2 and 3, for classical and unrolled estimators alike."""

from torch import Tensor

from torchbms._batching import choose, update
from torchbms._tensors import power
from torchbms.physics.probit import Likelihood
from torchbms.pursuit.line_search import backtrack
from torchbms.pursuit.selection import TopK
from torchbms.pursuit.support_fit import fit_support
from torchbms.solvers.iterates import Rays, Support
from torchbms.solvers.posterior import Posterior

_LEAST_NATS = 4.0  # noise alone gives 1
_LEAST_KEPT = 0.25  # of its power. The rest may be a sidelobe, which a short step never leaves.


def grasp_step(
    posterior: Posterior,
    x: Support,
    select: TopK,
    num_paths: int,
    kappa: Tensor | None = None,
    debias: bool = True,
) -> Support:
    """The paper's Algorithm 2: gradient, select, fit, prune. x is zero or the result of a fit.

    With `kappa` `[B]`, pruning looks at `x + κ (b - x)` in place of the merged fit b.
    """
    likelihood = posterior.likelihood_of(x)
    gradient_power = posterior.power_map(Posterior.gradient, x, likelihood.score)
    merged = x.union(select.cells(gradient_power, x, 2 * num_paths))
    b = fit_support(posterior, merged, likelihood, cold=not x.cells.shape[1])
    if kappa is not None:
        b = b._replace(gains=merged.gains + kappa[:, None] * (b.gains - merged.gains))
    kept = select.prune(b, num_paths)
    return _refit(posterior, kept, x) if debias else kept


def grahtp_step(
    posterior: Posterior, x: Support, select: TopK, num_paths: int, kappa: Tensor | float | None
) -> Support:
    """The paper's Algorithm 3: gradient step, select, fit. x is zero or the result of a fit.

    κ is a number or `[B]`, in units of one over an atom's curvature; `None` backtracks.
    """
    likelihood = posterior.likelihood_of(x)
    z_power = posterior.power_map(_ascent, x, likelihood, kappa)
    return _refit(posterior, select.cells(z_power, x, num_paths), x, cold=not x.cells.shape[1])


def on_grid(posterior: Posterior, x: Support | Rays, num_paths: int) -> Support:
    """An x that those steps take: of `Rays` the strongest, fitted anew in their nearest cells.

    One that is lost in the noise, or has lost most of its power, leaves its slot empty.
    """
    if not isinstance(x, Rays):
        return posterior.support(x)
    cells = posterior.support(TopK().prune(x, num_paths).resized(num_paths))
    fit = fit_support(posterior, cells._replace(gains=0 * cells.gains), cold=True)
    noise = 2 / posterior.atom_curvature()[:, None]
    shows = power(fit.gains) > (_LEAST_NATS * noise).maximum(_LEAST_KEPT * power(cells.gains))
    return Support(fit.cells, fit.gains * shows, fit.weights * shows)


def _ascent(
    posterior: Posterior, x: Support, likelihood: Likelihood, kappa: Tensor | float | None
) -> Tensor:
    """z = x + κ∇h(x)."""
    gradient = posterior.gradient(x, likelihood.score)
    if kappa is None:
        step = backtrack(posterior, x, gradient, likelihood)
    else:
        step = kappa / posterior.atom_curvature()
    return x.add_to(step[:, None] * gradient)


def _refit(posterior: Posterior, new: Support, x: Support, cold: bool = False) -> Support:
    """Fit the new support, but not for samples where it is that of x, which is fitted already."""
    if new.cells.shape != x.cells.shape:
        return fit_support(posterior, new, cold=cold)
    unchanged = ((new.key() == x.key()) & (new.weights == 1) & (x.weights == 1)).all(1)
    start, may_sync = choose(unchanged, x, new), posterior.sensing.may_sync
    return update(fit_support, posterior, start, skip=unchanged, may_sync=may_sync)
