"""What the modules that train on channels share: batches from any loader, and their samples."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms.physics.adc import ADC
from torchbms.physics.expectation import is_saturating
from torchbms.physics.simulation import gaussian, noiseless, observe, seeded
from torchbms.solvers.held_hardware import Operator
from torchbms.training.data import AnyBatch, Batch, SideBatch, batch_of
from torchbms.training.own_channels import as_drawn
from torchbms.training.random_front_ends import VariedBatch
from torchbms.training.scored_module import ScoredModule

_USUAL_SNR_DB = (-10.0, 30.0)


class ChannelModule(ScoredModule):
    """It observes channels itself, through a front end that may be learning."""

    #: For the channels of a plain loader.
    snr_db: tuple[float, float] | None = None

    def _hardware(self) -> tuple[Operator, ADC]:
        raise NotImplementedError

    def _set_snr_db(self, snr_db: float | Sequence[float] | None) -> None:
        if snr_db is not None:
            self.snr_db = _checks.snr_range(
                snr_db if isinstance(snr_db, Sequence) else [snr_db] * 2
            )

    def _front_end(self) -> list[nn.Module]:
        return [*self._hardware()]

    def _observe(self, batch: AnyBatch) -> Tensor:
        operator, adc = self._hardware()
        return observe(operator, batch.channel, batch.snr_db, adc=adc, noise=batch.noise)

    def _redrawn(self, batch: AnyBatch) -> Iterator[AnyBatch]:
        generator = own_generator(batch, "draws")
        while True:
            yield batch
            batch = batch._replace(noise=gaussian(batch.noise.shape, batch.noise, generator))

    @torch.no_grad()
    def _descending_gradient(self, batch: AnyBatch) -> str:
        signal = noiseless(self._hardware()[0], batch.channel)
        signal = signal * _checks.amplitude(batch.snr_db, signal)[:, None, None]
        return "unbiased" if is_saturating(signal) else "plain"

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        (batch,) = self._batches(batch, f"training {self.current_epoch}", batch_idx)
        return self._step_loss(batch, len(batch.channel))

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        for each in self._batches(batch, "held out", batch_idx):
            super().validation_step(each, batch_idx)

    def _batches(self, given: Any, purpose: str, number: int) -> list[Any]:
        """Plain channels get noise, and one SNR to train at, or the ends and the middle."""
        if isinstance(given, Batch | SideBatch | VariedBatch):
            if self.snr_db is not None:
                raise ValueError("snr_db is for a plain DataLoader; these batches have their own")
            return [given]
        operator, (low, high) = self._hardware()[0], self.snr_db or _USUAL_SNR_DB
        drawn = as_drawn(given, operator, "the DataLoader")
        generator = seeded(self.global_rank, purpose, number)
        noise = gaussian((len(drawn.channel), *operator.sample_shape), drawn.channel, generator)
        shares: Sequence[float] = (0, 0.5, 1)
        if purpose != "held out":
            shares = [float(torch.rand((), generator=generator, device="cpu"))]
        levels = dict.fromkeys(low + share * (high - low) for share in shares)
        return [batch_of(drawn, noise, snr_db) for snr_db in levels]


def own_generator(batch: AnyBatch, purpose: str = "") -> torch.Generator:
    """Seeded by the batch itself, so ranks, resumes and validation need no state of their own."""
    return seeded(0, purpose + batch.noise[:1, 0].numpy(force=True).tobytes().hex())
