"""What the data modules share: an endless stream of numbered batches, and held-out sets."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import lightning
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from torchbms import _checks
from torchbms.training.workers import leave_signals_to_the_parent

_GOLDEN = (math.sqrt(5) - 1) / 2


class StreamedDataModule(lightning.LightningDataModule):
    """Batch n depends only on n and the seed. Ranks and workers share out the numbers."""

    def __init__(
        self,
        snr_db: tuple[float, float],
        batch_size: int,
        val_snr_db: Sequence[float],
        val_size: int,
        num_workers: int,
    ) -> None:
        super().__init__()
        self.snr_db, self.val_snr_db = _checks.snr_range(snr_db), val_snr_db
        self.batch_size = _checks.count("batch_size", batch_size)
        self.val_size = _checks.count("val_size", val_size)
        self.num_workers = _checks.count("num_workers", num_workers, least=0)
        self._progress = {"batches": 0}  # over all ranks

    def train_dataloader(self) -> DataLoader:
        alone = copy.copy(self)
        alone.trainer = None  # a spawned worker gets a copy of all that the stream refers to
        stream = _Stream(alone._training, self.snr_db, self._progress, *self._ranks())
        return DataLoader(
            stream,
            batch_size=None,
            num_workers=self.num_workers,
            worker_init_fn=leave_signals_to_the_parent,
        )

    def held_out_size(self) -> int:
        """How many samples each SNR is validated on."""
        return self.val_size

    def val_dataloader(self) -> Any:
        return self._held_out("validation")

    def test_dataloader(self) -> Any:
        return self._held_out("test")

    def predict_dataloader(self) -> Any:
        return self._held_out("test")

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if self.trainer is not None and self.trainer.training:
            self._progress["batches"] += self.trainer.world_size
        return batch

    def state_dict(self) -> dict[str, Any]:
        return dict(self._progress)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._progress.update(state_dict)

    def _ranks(self) -> tuple[int, int]:
        return (
            (0, 1) if self.trainer is None else (self.trainer.global_rank, self.trainer.world_size)
        )

    def _training(self, number: int, snr_db: float) -> Any:
        raise NotImplementedError

    def _held_out(self, purpose: str) -> Any:
        raise NotImplementedError


class Batches:
    """Lightning would take a plain list for a list of loaders."""

    def __init__(self, batches: Sequence[Any]) -> None:
        self.batches = batches

    def __iter__(self) -> Iterator[Any]:
        return iter(self.batches)

    def __len__(self) -> int:
        return len(self.batches)


class _Stream(IterableDataset):
    def __init__(
        self,
        batch: Callable[[int, float], Any],
        snr_db: tuple[float, float],
        progress: dict[str, int],
        rank: int,
        world_size: int,
    ) -> None:
        self.batch, self.snr_db = batch, snr_db
        self.progress, self.rank, self.world_size = progress, rank, world_size

    def __iter__(self) -> Iterator[Any]:
        worker = get_worker_info()
        index, num_workers = (0, 1) if worker is None else (worker.id, worker.num_workers)
        first = self.progress["batches"] + index * self.world_size + self.rank
        low, high = self.snr_db
        for number in itertools.count(first, num_workers * self.world_size):
            yield self.batch(number, low + (high - low) * ((number + 1) * _GOLDEN % 1))
