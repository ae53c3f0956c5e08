"""Channels and noise for training, simulated on the fly or the user's own."""

import warnings
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchbms import _checks
from torchbms._tensors import on_host
from torchbms.channels.models import PAPER, check_source
from torchbms.physics.operator import MIMOOperator
from torchbms.training.batch_stream import Batches, StreamedDataModule
from torchbms.training.channel_source import Source
from torchbms.training.own_channels import Drawn, OwnChannels
from torchbms.training.random_front_ends import VariedBatch, varied_batch

_PATH_SETTINGS = "num_paths, cluster_share, rays and max_aod_deg"
_USUAL_PATHS = (4, 4, 0, 8, 90)  # their defaults, with the least and most paths


class Batch(NamedTuple):
    """Channels `[B, M, N]`, noise `[B, M, T]` and one SNR `[B]`.

    The module observes them itself, through pilots that may be learning.
    """

    channel: Tensor
    noise: Tensor
    snr_db: Tensor


class SideBatch(NamedTuple):
    """The same with side information, which the estimator gets as `side`."""

    channel: Tensor
    noise: Tensor
    snr_db: Tensor
    side: Any


AnyBatch = Batch | SideBatch


def batch_of(drawn: Drawn, noise: Tensor, snr_db: float) -> AnyBatch:
    """At one SNR."""
    fields = drawn.channel, noise, noise.real.new_full((len(noise),), snr_db)
    return Batch(*fields) if drawn.side is None else SideBatch(*fields, drawn.side)


class ChannelDataModule(StreamedDataModule):
    """An endless training stream, and fixed validation and test sets.

    Batch n of a run depends only on the seed and on n. Ranks and workers share out the numbers
    and a checkpoint stores the count, so no batch repeats, also after a resume.

    Args:
        operator: Gives the arrays and the pilot length.
        num_paths: L, or the least and most to draw from.
        snr_db: The range that the batches cover evenly; a batch has one SNR.
        batch_size: Channels per batch on each rank.
        cluster_share: Share of the training batches whose paths are clusters of rays.
        rays: Rays in a cluster.
        max_aod_deg: Confines the departure angles to plus or minus this.
        file: The same as `channels`, under the name that recipes use.
        val_snr_db: The SNRs to validate and test at.
        val_size: Channels per SNR for that, over all ranks.
        num_workers: Processes that simulate, per rank.
        seed: Seed of all three sets.
        model: "paper" for the paths described above, or a model of `random_channels`.
        spread_db: Standard deviation of |H|² for such a model, 3 dB by default; or what
            training adds to the channels of a file, none by default.
        vary_hardware: Give each training batch other arrays, pilots and ADC, and at times a wrong
            SNR or none. The batch size and the SNRs are scaled from those for `operator`.
            It needs `NeuralBMS` and a model other than "paper".
        channels: Your own, in place of simulated ones: a tensor `[K, M, N]`, a path or
            `ChannelFile`, a `Dataset`, or a function `f(count)` or `f(count, generator)`. The last
            two may give dicts of "channel" and "side". Only files are scaled, so see `normalize`.
            Of a finite set, a tenth is held out for validation and another for testing.
    """

    def __init__(
        self,
        operator: MIMOOperator,
        *,
        num_paths: int | tuple[int, int] = 4,
        snr_db: tuple[float, float] = (-10.0, 30.0),
        batch_size: int = 16,
        cluster_share: float = 0.0,
        rays: int = 8,
        max_aod_deg: float = 90.0,
        file: OwnChannels | None = None,
        val_snr_db: Sequence[float] = (-10.0, 0.0, 10.0, 20.0, 30.0),
        val_size: int = 128,
        num_workers: int = 0,
        seed: int = 0,
        model: str = PAPER,
        spread_db: float | None = None,
        vary_hardware: bool = False,
        channels: OwnChannels | None = None,
    ) -> None:
        if file is not None and channels is not None:
            raise ValueError("file and channels are two names of one setting; give one")
        file = channels if file is None else file
        super().__init__(snr_db, batch_size, val_snr_db, val_size, num_workers)
        least, most = (num_paths, num_paths) if isinstance(num_paths, int) else num_paths
        path_counts = range(
            _checks.count("num_paths", least), _checks.count("num_paths", most, least=least) + 1
        )
        if not 0 <= cluster_share <= 1:
            raise ValueError(f"cluster_share must be from 0 to 1, got {cluster_share}")
        if file is not None and (least, most, cluster_share, rays, max_aod_deg) != _USUAL_PATHS:
            warnings.warn(f"{_PATH_SETTINGS} do not apply to a file", stacklevel=2)
        check_source(model, spread_db if file is None else None, file)
        if vary_hardware and model == PAPER:
            raise ValueError("vary_hardware needs a channel model, such as model='mixed'")
        if model != PAPER and (least, most, cluster_share, rays, max_aod_deg) != _USUAL_PATHS:
            raise ValueError(f"{_PATH_SETTINGS} do not apply to model='{model}'")
        self.source = Source(
            operator,
            path_counts,
            cluster_share,
            rays,
            max_aod_deg,
            file,
            seed,
            model,
            spread_db,
        )
        self.vary_hardware = vary_hardware

    def held_out_size(self) -> int:
        return len(self.source.rows.get("validation", range(self.val_size)))

    def _training(self, number: int, snr_db: float) -> AnyBatch | VariedBatch:
        if self.vary_hardware:
            return varied_batch(self.source, number, self.batch_size, snr_db, self.snr_db)
        return batch_of(*self.source.training(number, self.batch_size), snr_db)

    @on_host()
    def _held_out(self, purpose: str) -> Any:
        rank, world_size = self._ranks()
        _checks.count("val_size", self.val_size, least=world_size)
        drawn, noise = self.source.held_out(purpose, self.val_size)
        # Every rank takes a share of every batch, so all run the same number of steps.
        size = max(64, self.batch_size) * world_size
        shares = [slice(k + rank, k + size, world_size) for k in range(0, len(noise), size)]
        parts = [tree_map_only(Tensor, itemgetter(rows), (drawn, noise)) for rows in shares]
        return Batches([batch_of(x, n, snr_db) for snr_db in self.val_snr_db for x, n in parts])
