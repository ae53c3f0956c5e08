"""One iteration of the paper's Algorithms 2 and 3, for classical and unrolled estimators alike."""

from torch import Tensor

from torchbms._batching import choose
from torchbms.pursuit.fit import fit_support
from torchbms.pursuit.line_search import backtrack
from torchbms.pursuit.posterior import Posterior, Support
from torchbms.pursuit.selection import TopK


def grasp_step(
    posterior: Posterior,
    x: Support,
    select: TopK,
    num_paths: int,
    kappa: Tensor | float | None = None,
    debias: bool = True,
) -> Support:
    """Algorithm 2. With `kappa`, pruning looks at `x + κ (b - x)` in place of the merged fit b."""
    gradient = posterior.gradient(x)
    merged = x.union(select.cells(gradient, x, 2 * num_paths))
    b = fit_support(posterior, merged)
    if kappa is not None:
        b = b._replace(gains=merged.gains + kappa * (b.gains - merged.gains))
    kept = select.prune(b, num_paths)
    return fit_support(posterior, _warm_start(kept, x)) if debias else kept


def grahtp_step(
    posterior: Posterior, x: Support, select: TopK, num_paths: int, kappa: Tensor | float | None
) -> Support:
    """Algorithm 3, with κ in units of one over an atom's curvature; `None` backtracks."""
    gradient = posterior.gradient(x)
    step = (
        backtrack(posterior, x, gradient) if kappa is None else kappa / posterior.atom_curvature()
    )
    z = x.add_to(step[:, None] * gradient)
    return fit_support(posterior, select.cells(z, x, num_paths))


def _warm_start(kept: Support, x: Support) -> Support:
    """Where pruning returned to the support of x, its gains already solve the fit."""
    previous = x.at(kept.cells) * kept.held
    unchanged = ((previous != 0) == kept.held).all(1)
    return kept._replace(gains=choose(unchanged, previous, kept.gains))
