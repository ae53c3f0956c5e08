"""The LightningModule that trains a whole link on its bits."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from torchbms import _checks
from torchbms.physics.simulation import seeded
from torchbms.receiver.precoded_link import Receiver
from torchbms.solvers.base import Estimator
from torchbms.training.data import Batch
from torchbms.training.scored_module import ScoredModule

_FLOOR = 0.01  # nats per bit; a channel that is already this good has little left to teach


class ReceiverModule(ScoredModule):
    """Trains a `Receiver` on bit cross-entropy, and logs that and the BER per pilot SNR.

    Each channel's cross-entropy is taken at its best LLR scale of 1, 1/2, ..., 1/128, as in the
    generalised mutual information, and the loss averages its log. The plain cross-entropy is
    ruled by the confident errors that follow a wrong estimate, and trains the estimate to zero.
    The pilots are sent at the SNR of the `ChannelDataModule`.

    Args:
        receiver: The link; its pilots, κ and η learn if they are parameters.
        data_snr_db: SNR of the data.
        num_symbols: Symbols per stream and channel.
        learning_rate: Adam's step size.
        decay_steps: As in `EstimatorModule`.
    """

    def __init__(
        self,
        receiver: Receiver,
        *,
        data_snr_db: float,
        num_symbols: int = 32,
        learning_rate: float = 0.03,
        decay_steps: int | None = None,
    ) -> None:
        super().__init__(learning_rate, decay_steps)
        self.receiver, self.data_snr_db = receiver, data_snr_db
        self.num_symbols = _checks.count("num_symbols", num_symbols)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        loss = (self._scores(batch)["cross_entropy"] + _FLOOR).log().mean()
        self.log("train/loss", loss, prog_bar=True, batch_size=len(batch.channel))
        return loss

    def _estimator(self) -> Estimator:
        return self.receiver.estimator

    def _scores(self, batch: Batch) -> dict[str, Tensor]:
        receiver = self.receiver
        # Seeded by the batch itself, so ranks, resumes and validation need no state of their own.
        generator = seeded(0, batch.noise[:1, 0].numpy(force=True).tobytes().hex())
        shape = (
            len(batch.channel),
            receiver.num_streams,
            self.num_symbols * receiver.detector.bits_per_symbol,
        )
        bits = torch.randint(2, shape, generator=generator, device="cpu").to(batch.snr_db)
        beams = receiver.beams(receiver.estimator(self._observe(batch), batch.snr_db).channel)
        llrs = receiver.send(batch.channel, beams, bits, self.data_snr_db, generator=generator)
        entropies = [
            binary_cross_entropy_with_logits(llrs / 2**k, bits.to(llrs), reduction="none").mean(
                (1, 2)
            )
            for k in range(8)
        ]
        return {
            "ber": ((llrs > 0) != bits).float().mean((1, 2)),
            "cross_entropy": torch.stack(entropies).amin(0),
        }
