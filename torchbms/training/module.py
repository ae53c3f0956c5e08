"""The LightningModule that trains or scores any estimator."""

from typing import Any, Literal

from torch import Tensor, nn

from torchbms.estimators.base import Estimate, Estimator
from torchbms.metrics.accuracy import nmse
from torchbms.training.data import Batch
from torchbms.training.scored import ScoredModule


class EstimatorModule(ScoredModule):
    """Trains an estimator, and its pilots if they are learnable, on the NMSE.

    Validation and testing log the NMSE per SNR, beside that of the fixed-parameter estimator on
    the same samples, and κ and η per layer. Any estimator can validate, test and predict.

    Args:
        estimator: The estimator.
        learning_rate: Adam's step size.
        decay_steps: Steps over which it falls to 2%, along a cosine; `None` keeps it constant.
        loss: "mean-log" averages each channel's log NMSE, which is robust. "log-mean" is the log
            of a batch's mean NMSE, which is the figure that results report.
    """

    def __init__(
        self,
        estimator: Estimator,
        *,
        learning_rate: float = 0.03,
        decay_steps: int | None = None,
        loss: Literal["mean-log", "log-mean"] = "mean-log",
    ) -> None:
        super().__init__(learning_rate, decay_steps)
        if loss not in ("mean-log", "log-mean"):
            raise ValueError(f"loss must be 'mean-log' or 'log-mean', got {loss!r}")
        self.estimator, self.loss = estimator, loss

    def forward(self, signs: Tensor, snr_db: float | Tensor | None = None) -> Estimate:
        return self.estimator(signs, snr_db)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        errors = nmse(self(self._observe(batch), batch.snr_db).channel, batch.channel)
        loss = errors.log().mean() if self.loss == "mean-log" else errors.mean().log()
        self.log("train/loss", loss, prog_bar=True, batch_size=len(errors))
        return loss

    def predict_step(self, batch: Batch | tuple[Tensor, Tensor], batch_idx: int) -> dict[str, Any]:
        """The fields of the `Estimate` for a `Batch`, or for a pair of signs and SNR."""
        signs, snr_db = (self._observe(batch), batch.snr_db) if isinstance(batch, Batch) else batch
        return dict(vars(self(signs, snr_db)))

    def _estimator(self) -> Estimator:
        return self.estimator

    def _scores(self, batch: Batch) -> dict[str, Tensor]:
        estimators: dict[str, nn.Module | None] = {
            "nmse_db": self.estimator,
            "classical_nmse_db": self.estimator.classical(),
        }
        signs = self._observe(batch)
        return {
            name: nmse(estimator(signs, batch.snr_db).channel, batch.channel)
            for name, estimator in estimators.items()
            if estimator is not None
        }
