"""Hard selection: the paper's Algorithm 1, and plain top-k."""

import math
from typing import TypeVar

import torch
from torch import Tensor

from torchbms._batching import chunks, update
from torchbms._tensors import free_to_read, power, untracked
from torchbms.pursuit.bands import Bands, checked_eta, lobe_bands
from torchbms.pursuit.coherence import TIE
from torchbms.solvers.iterates import Rays, Support
from torchbms.solvers.posterior import Posterior

_FOLD = 8

Sparse = TypeVar("Sparse", Support, Rays)


class TopK:
    """Keeps the largest entries, as GraSP and GraHTP do. A choice has no gradient."""

    def cells(self, size: Tensor, x: Support | None, count: int) -> Support:
        """Choose `count` cells by |z|², real `[B, cells]`. They start with their value in any x."""
        _, cells = strongest(_checked(size).detach(), count)
        return _chosen(cells, torch.ones_like(cells, dtype=size.dtype), x)

    def prune(self, x: Sparse, count: int) -> Sparse:
        """The `count` strongest slots of a `Support` or of `Rays`."""
        size = torch.where(x.held, power(x.gains.detach()), -1)
        return x.slots(size.argsort(dim=1, descending=True, stable=True)[:, :count])


class BandMaxima(TopK):
    """Keeps the largest entries among those that are the maximum of their band.

    A cell competes only with band members that hold the same value of x. Of two equal scores
    the lower index wins. If fewer than `count` band maxima exist, the last slots stay empty.
    Make one with `of`; `cells` and `prune` are as for `TopK`.
    """

    def __init__(self, bands: Bands, eta: Tensor, *, may_sync: bool, exhaustive: bool) -> None:
        self.bands, self.eta, self.may_sync, self.exhaustive = bands, eta, may_sync, exhaustive
        self.widths = bands.widths_for(eta) if may_sync else bands.widths

    @staticmethod
    def of(posterior: Posterior, eta: float | Tensor | None = None) -> "BandMaxima":
        """For its grid and pilots. `None` is the paper's η, and a tensor is one that learns."""
        sensing = posterior.sensing
        if isinstance(eta, Tensor):
            bands, may_sync = lobe_bands(sensing), sensing.may_sync
            return BandMaxima(bands, eta.detach(), may_sync=may_sync, exhaustive=False)

        @untracked()
        def exact() -> BandMaxima:
            bands = Bands(sensing, checked_eta(eta))
            return BandMaxima(bands, bands.eta, may_sync=False, exhaustive=True)

        return sensing.shared(("band maxima", eta), exact)

    def cells(self, size: Tensor, x: Support | None, count: int) -> Support:
        cells, found = self.search(_checked(size).detach(), x, count)
        return _chosen(cells, found.to(size.dtype), x)

    @untracked()
    def search(self, size: Tensor, x: Support | None, count: int) -> tuple[Tensor, Tensor]:
        """The `count` largest band maxima of `size` `[B, cells]`, and which of them exist.

        Only the strongest cells are tested: a main lobe's worth for each maximum. An exhaustive
        search widens that pool until it is sure, and the fixed-depth search does not.
        """
        pool = min(count * self.bands.lobe_cells, size.shape[1])
        if self.exhaustive:
            return self._search(size, x, count, max(count, pool // 4), size.shape[1])
        # A part of the pool usually settles it.
        first = min(pool, max(5 * count, pool // 12)) if self.may_sync else pool
        return self._search(size, x, count, first, pool)

    def _search(
        self, size: Tensor, x: Support | None, count: int, pool: int, widest: int
    ) -> tuple[Tensor, Tensor]:
        sizes, cells = strongest(size, pool)
        # Wide bands have thousands of members, so long pools are tested in parts.
        parts = chunks(cells.shape[1], 32 * len(cells) * math.prod(self.widths), size)
        passed = torch.cat([self._passes(size, x, cells[:, part]) for part in parts], 1)
        best = passed.argsort(dim=1, descending=True, stable=True)[:, :count]
        result = cells.gather(1, best), passed.gather(1, best)
        if pool >= widest:
            return result
        sure = result[1][:, -1] & (sizes.gather(1, best)[:, -1] > sizes[:, -1])
        return update(
            lambda rest, _: self._search(*rest, count, min(4 * pool, widest), widest),
            (size, x),
            result,
            skip=sure,
            may_sync=True,
        )

    def _passes(self, size: Tensor, x: Support | None, cells: Tensor) -> Tensor:
        coherence, ahead = self.rivals(size, x, cells, self.widths)
        return (ahead & (coherence >= self.eta - TIE)).sum(-1) == 0  # quicker than `any`

    def rivals(
        self, size: Tensor, x: Support | None, cells: Tensor, widths: tuple[int, int]
    ) -> tuple[Tensor, Tensor]:
        """For each neighbour of `cells`: its coherence, and whether it competes and wins."""
        neighbours, coherence = self.bands.around(cells, widths)

        def look_up(table: Tensor) -> tuple[Tensor, Tensor]:
            theirs = table.gather(1, neighbours.flatten(1)).view_as(neighbours)
            return table.gather(1, cells)[..., None], theirs

        own, theirs = look_up(size)
        ahead = (theirs > own) | ((theirs == own) & (neighbours < cells[..., None]))
        if x is not None and x.cells.shape[1]:
            ahead &= torch.eq(*look_up(_value_labels(x, size)))
        return coherence, ahead


def _checked(size: Tensor) -> Tensor:
    if size.is_complex() or size.ndim != 2:
        raise ValueError(
            f"a selection takes real sizes [B, cells], such as gradient.abs().square(); got "
            f"{size.dtype} {list(size.shape)}"
        )
    return size


def _chosen(cells: Tensor, weights: Tensor, x: Support | None) -> Support:
    if not isinstance(x, Support | None):
        raise TypeError(f"x must be a Support or None, got {type(x).__name__}")
    return Support(cells, weights * (0j if x is None else x.at(cells)), weights)


def strongest(size: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The largest entries of each row and their indices: largest first, then lowest index."""
    cells = _largest(size, min(count, size.shape[1])).sort(1).values
    sizes, order = size.gather(1, cells).sort(dim=1, descending=True, stable=True)
    return sizes, cells.gather(1, order)


def _largest(size: Tensor, count: int) -> Tensor:
    """On a CPU topk is a scalar loop and amax is vectorised, so first discard whole groups."""
    total = size.shape[1]
    if total % _FOLD or total < 6 * _FOLD * count or not free_to_read(size):
        return size.topk(count, sorted=False).indices
    groups = _largest(size.unflatten(1, (_FOLD, -1)).amax(1), count)
    offsets = torch.arange(0, total, total // _FOLD, device=size.device)
    members = (offsets[:, None] + groups[:, None]).flatten(1)
    return members.gather(1, size.gather(1, members).topk(count, sorted=False).indices)


def _value_labels(x: Support, like: Tensor) -> Tensor:
    """A small integer per cell, equal where x is equal; cheaper to fill than a dense x."""
    values = x.gains.detach() * x.held
    first_equal = (values[:, :, None] == values[:, None]).to(torch.uint8).argmax(-1)
    labels = ((first_equal + 1) * (values != 0)).to(torch.int16)
    return torch.zeros_like(like, dtype=torch.int16).scatter_add_(1, x.cells, labels)
