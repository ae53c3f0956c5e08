"""The LightningModule that trains or scores any estimator."""

import contextlib
import os
from pathlib import Path
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from torchbms._precision import full_precision
from torchbms._tensors import energy, power
from torchbms.files.checkpoint import load_pretrained, read_description
from torchbms.metrics.accuracy import nmse
from torchbms.neural.neural_bms import NeuralBMS
from torchbms.physics.pilots import LearnablePilots
from torchbms.physics.simulation import observe
from torchbms.priors.site import LEAST_CHANNELS
from torchbms.solvers.base import Estimator
from torchbms.solvers.solution import Estimate
from torchbms.training.data import Batch, ChannelDataModule
from torchbms.training.layer_loss import layered_loss
from torchbms.training.random_front_ends import VariedBatch, random_front_end
from torchbms.training.scored_module import ScoredModule

_SOFT_WEIGHT = 0.05
_MOST_SITE_CHANNELS = 256  # for the prior of one training step
_SETTINGS_KEY = "torchbms_module"


class EstimatorModule(ScoredModule):
    """Trains an estimator, and its pilots if they are learnable, on the NMSE.

    Validation and testing log the NMSE per SNR, beside that of the fixed-parameter estimator on
    the same samples, and κ and η per layer. Any estimator can validate, test and predict.

    Args:
        estimator: The estimator.
        learning_rate: Adam's step size. The thousands of weights of `NeuralBMS` take a tenth of
            it, after a warm-up, in the eigenbasis of their gradients.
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

    def training_step(self, batch: Batch | VariedBatch, batch_idx: int) -> Tensor:
        if isinstance(self.estimator, NeuralBMS):
            with self._site_without(self.estimator, batch.channel):
                loss = self._layered_loss(self.estimator, batch)
        elif isinstance(batch, VariedBatch):
            raise ValueError(f"vary_hardware needs NeuralBMS, not {type(self.estimator).__name__}")
        else:
            estimate = self(self._observe(batch), batch.snr_db)
            loss = self._log_mean(nmse(estimate.channel, batch.channel))
            if getattr(self.estimator, "scales", None) is not None:
                # The scales serve the hard choice, which `paths` holds. κ and η get their whole
                # gradient from the soft one, and Adam is blind to its size.
                hard = self.estimator.operator.channel(estimate.paths)
                loss = self._log_mean(nmse(hard, batch.channel)) + _SOFT_WEIGHT * loss
        self.log("train/loss", loss, prog_bar=True, batch_size=len(batch.channel))
        return loss

    def on_fit_start(self) -> None:
        super().on_fit_start()
        channels = self._site_channels()
        if channels is not None and isinstance(self.estimator, NeuralBMS):
            self.estimator.learn_site(channels)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        names = ("learning_rate", "decay_steps", "loss")
        checkpoint[_SETTINGS_KEY] = {name: getattr(self, name) for name in names}

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **keywords: Any) -> Self:
        """Lightning's method. From a path it also rebuilds the estimator and our own arguments."""
        if "estimator" not in keywords and isinstance(checkpoint_path, str | os.PathLike):
            estimator = load_pretrained(Path(checkpoint_path)).train()
            stored = torch.load(checkpoint_path, map_location="cpu", weights_only=True)
            if read_description(Path(checkpoint_path)).get("learned_pilots"):
                estimator.operator.source = LearnablePilots(estimator.operator.pilots)
            settings = stored.get(_SETTINGS_KEY, {})
            if not settings and stored.get("lr_schedulers"):  # the first release kept only this
                settings = {"learning_rate": stored["lr_schedulers"][0]["base_lrs"][0]}
            keywords = settings | keywords | {"estimator": estimator}
        return super().load_from_checkpoint(checkpoint_path, *arguments, **keywords)

    def _site_channels(self) -> Tensor | None:
        """The training channels of the file, if a site's prior is to be learned from them."""
        data = getattr(self._trainer, "datamodule", None)
        if getattr(self.estimator, "site", False) and isinstance(data, ChannelDataModule):
            return data.source.stored.get("training")
        return None

    def _site_without(
        self, estimator: NeuralBMS, batch: Tensor
    ) -> contextlib.AbstractContextManager[None]:
        """A prior that had seen the batch would teach the layers to trust it too far."""
        channels = self._site_channels()
        if channels is None or estimator.weights.site is None:
            return contextlib.nullcontext()
        channels = channels[:_MOST_SITE_CHANNELS].to(batch)
        with full_precision(batch):
            overlap = power(channels.flatten(1) @ batch.flatten(1).mH)
        similarity = (overlap / (energy(channels)[:, None] * energy(batch))).amax(1)
        keep = max(LEAST_CHANNELS, int((similarity < 1 - 1e-4).sum()))
        return estimator.weights.site.fitted_to(channels[similarity.argsort()[:keep].sort().values])

    def _log_mean(self, errors: Tensor) -> Tensor:
        return errors.log().mean() if self.loss == "mean-log" else errors.mean().log()

    def _layered_loss(self, estimator: NeuralBMS, batch: Batch | VariedBatch) -> Tensor:
        channel = batch.channel
        stated: Tensor | float | None = batch.snr_db
        if isinstance(batch, VariedBatch):
            front_end, stated = random_front_end(batch.seed), batch.stated_snr_db
            operator = front_end.operator().to(self.device, channel.real.dtype)
            estimator = estimator.with_hardware(operator, front_end.adc(batch.snr_db))
            channel = channel * 10 ** ((batch.snr_db - (stated or 0.0)) / 20)
        signs = observe(
            estimator.operator, batch.channel, batch.snr_db, adc=estimator.adc, noise=batch.noise
        )
        return layered_loss(estimator, signs, stated, channel, self._log_mean)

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
