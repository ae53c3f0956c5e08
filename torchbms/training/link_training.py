"""The LightningModule that trains a whole link on its bits."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from torchbms import _checks
from torchbms.physics.adc import ADC
from torchbms.receiver.precoded_link import Receiver
from torchbms.solvers.base import Estimator
from torchbms.solvers.held_hardware import Operator, learns
from torchbms.training.channel_module import ChannelModule, own_generator
from torchbms.training.data import AnyBatch, Batch
from torchbms.training.scored_module import Gradient

_FLOOR = 0.01  # nats per bit; a channel that is already this good has little left to teach


class ReceiverModule(ChannelModule):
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
        gradient: Likewise, without the bound.
        draws: Likewise.
        snr_db: Likewise.
    """

    def __init__(
        self,
        receiver: Receiver,
        *,
        data_snr_db: float,
        num_symbols: int = 32,
        learning_rate: float = 0.03,
        decay_steps: int | None = None,
        gradient: Gradient = "auto",
        draws: int = 4,
        snr_db: float | Sequence[float] | None = None,
    ) -> None:
        super().__init__(learning_rate, decay_steps, gradient, draws)
        self._set_snr_db(snr_db)
        self.receiver, self.data_snr_db = receiver, data_snr_db
        self.num_symbols = _checks.count("num_symbols", num_symbols)

    def _losses(self, batch: Batch) -> Tensor:
        return (self._scores(batch)["cross_entropy"] + _FLOOR).log()

    def _hardware(self) -> tuple[Operator, ADC]:
        return self.receiver.estimator.operator, self.receiver.estimator.adc

    def _front_end(self) -> list[nn.Module]:
        return [*self._hardware(), self.receiver.detector.adc]

    def _descending_gradient(self, batch: AnyBatch) -> str:
        """The data have an SNR of their own, which may saturate an ADC that learns."""
        is_learning = learns(self.receiver.detector.adc)
        return "unbiased" if is_learning else super()._descending_gradient(batch)

    def _estimator(self) -> Estimator:
        return self.receiver.estimator

    def _scores(self, batch: Batch) -> dict[str, Tensor]:
        receiver, generator = self.receiver, own_generator(batch)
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
