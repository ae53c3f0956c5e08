"""Training a joint receiver on the bits of simulated slots."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from torchbms import _checks
from torchbms._tensors import on_host
from torchbms.neural.neural_bms import NeuralBMS
from torchbms.physics.front_end import FrontEnd
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.simulation import seeded
from torchbms.priors.plug_and_play import PlugAndPlay
from torchbms.priors.user_prior import UserPrior
from torchbms.receiver.joint_receiver import JointReceiver
from torchbms.receiver.uplink import Slots, Uplink
from torchbms.solvers.base import Estimator
from torchbms.solvers.held_hardware import learns
from torchbms.solvers.remarks import no_misfit_warning
from torchbms.training.batch_stream import Batches, StreamedDataModule
from torchbms.training.scored_module import Gradient, ScoredModule


class SlotBatch(NamedTuple):
    """Slots, their one SNR `[B]`, and the seed of their noise.

    The module observes them itself, through pilots that may be learning.
    """

    slots: Slots
    snr_db: Tensor
    noise_seed: int


class SlotDataModule(StreamedDataModule):
    """An endless stream of an uplink's slots, and fixed validation and test sets.

    As in `ChannelDataModule`, no batch repeats over ranks, workers and resumes.

    Args:
        uplink: The slots and their channels.
        snr_db: The range of `antenna_snr_db` that the batches cover evenly.
        batch_size: Slots per batch on each rank.
        val_snr_db: The SNRs to validate and test at.
        val_size: Slots per SNR for that, rounded up to a multiple of the ranks.
        num_workers: Processes that simulate, per rank.
        seed: Seed of all three sets.
    """

    def __init__(
        self,
        uplink: Uplink,
        *,
        snr_db: tuple[float, float] = (-6.0, 6.0),
        batch_size: int = 2,
        val_snr_db: Sequence[float] = (-4.0, 4.0),
        val_size: int = 16,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(snr_db, batch_size, val_snr_db, val_size, num_workers)
        self.uplink, self.seed = uplink, _checks.count("seed", seed, least=0)

    def _training(self, number: int, snr_db: float) -> SlotBatch:
        return self._batch("training", number, self.batch_size, snr_db)

    def _held_out(self, purpose: str) -> Batches:
        rank, world_size = self._ranks()
        numbers = range(rank, math.ceil(self.val_size / world_size) * world_size, world_size)
        drawn = [self._batch(purpose, number, 1, 0.0) for number in numbers]
        return Batches(
            [
                batch._replace(snr_db=batch.snr_db + snr)
                for snr in self.val_snr_db
                for batch in drawn
            ]
        )

    @on_host()
    def _batch(self, purpose: str, number: int, count: int, snr_db: float) -> SlotBatch:
        generator = seeded(self.seed, f"{purpose} slots", number)
        slots = self.uplink.draw(count, generator)
        levels = slots.carrier_offset.new_full((count,), snr_db)
        return SlotBatch(slots, levels, int(torch.randint(2**32, (), generator=generator)))


class JointReceiverModule(ScoredModule):
    """Trains a `JointReceiver` on its bits' cross-entropy, and logs that and the BER per SNR.

    The prior's weights learn, and so do pilots, constellations, thresholds and edges that are
    parameters. `prior` holds the weights, for `save_estimator` and for other receivers.

    Args:
        receiver: For the frame and the array of the `SlotDataModule`'s uplink.
        learning_rate: As in `EstimatorModule`.
        decay_steps: Likewise.
        gradient: Likewise, without the bound.
        draws: Likewise.
    """

    headline = ("cross_entropy", "Cross-entropy per bit on {} held-out slots", 4)

    def __init__(
        self,
        receiver: JointReceiver,
        *,
        learning_rate: float = 0.01,
        decay_steps: int | None = None,
        gradient: Gradient = "auto",
        draws: int = 4,
    ) -> None:
        super().__init__(learning_rate, decay_steps, gradient, draws)
        self.receiver = receiver

    @property
    def prior(self) -> NeuralBMS | PlugAndPlay:
        """An estimator that shares the receiver's weights."""
        return self._holder[0]

    @functools.cached_property
    @on_host()
    def _holder(self) -> tuple[NeuralBMS | PlugAndPlay]:
        """In a tuple, so that it does not become a part of this module."""
        weights = self.receiver.weights
        if isinstance(weights, UserPrior):
            pilots = torch.eye(self.receiver.frame.num_subcarriers)
            operator = MIMOOperator(pilots, self.receiver.rx_array.size)
            return (PlugAndPlay(operator, weights.denoiser, mean_energy=weights.stated_energy),)
        prior = NeuralBMS(FrontEnd(rx=8, tx=8).operator(), pretrained=False)
        prior.weights = weights
        return (prior,)

    def training_step(self, batch: SlotBatch, batch_idx: int) -> Tensor:
        return self._step_loss(batch, len(batch.snr_db))

    def _losses(self, batch: SlotBatch) -> Tensor:
        return self._scores(batch)["cross_entropy"]

    def _front_end(self) -> list[nn.Module]:
        return [self.receiver.frame, self.receiver.adc]

    def _redrawn(self, batch: SlotBatch) -> Iterator[SlotBatch]:
        return (
            batch._replace(noise_seed=(batch.noise_seed + k) % 2**32) for k in itertools.count()
        )

    def _descending_gradient(self, batch: SlotBatch) -> str:
        return "unbiased" if learns(self.receiver.adc) else "plain"

    def _estimator(self) -> Estimator:
        return self.prior

    def _scores(self, batch: Any) -> dict[str, Tensor]:
        (_, bits, channel, offsets, others), receiver = batch.slots, self.receiver
        noise = torch.Generator().manual_seed(batch.noise_seed)
        signs = receiver.frame.observe(
            bits,
            channel,
            batch.snr_db,
            adc=receiver.adc,
            carrier_offset=offsets,
            interference=others,
            generator=noise,
        )
        with no_misfit_warning():  # among many clean slots, some fail the test by chance
            llrs = receiver(signs, batch.snr_db).llrs
        nats = binary_cross_entropy_with_logits(llrs, bits.to(llrs), reduction="none")
        mask = receiver.frame.bit_mask()
        shares = mask / mask.sum()
        return {
            "cross_entropy": (nats * shares).sum((1, 2)) / math.log(2),
            "ber": (((llrs > 0) != bits) * shares).sum((1, 2)),
        }
