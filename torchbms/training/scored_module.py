"""What the LightningModules share: the optimiser, held-out scores and checkpoints."""

import math
from collections.abc import Iterator
from typing import Any, Literal, get_args

import lightning
import torch
from torch import Tensor, nn
from torchmetrics import MeanMetric

from torchbms import _checks
from torchbms.files.checkpoint import SAVABLE, has_finite_weights, pack
from torchbms.neural.neural_bms import NeuralBMS
from torchbms.physics.expectation import expected_loss
from torchbms.solvers.base import Estimator
from torchbms.training.optimizer import RotatedAdam

_WARM_UP_STEPS = 40

#: How the loss reaches what lies before the ADC.
Gradient = Literal["auto", "plain", "unbiased"]


class Diverged(ValueError):
    """The loss or a weight is no longer finite."""


class ScoredModule(lightning.LightningModule):
    """Adam with a cosine decay, and held-out scores per SNR, for a model around an estimator."""

    #: The score that a run prints: its name, its title for a number of samples, and its digits.
    headline = ("nmse_db", "NMSE in dB on {} held-out channels", 2)

    gradients: tuple[str, ...] = get_args(Gradient)

    def __init__(
        self, learning_rate: float, decay_steps: int | None, gradient: str = "auto", draws: int = 4
    ) -> None:
        super().__init__()
        self.learning_rate = _checks.positive("learning_rate", learning_rate)
        self.decay_steps = (
            None if decay_steps is None else _checks.count("decay_steps", decay_steps)
        )
        if gradient not in self.gradients:
            raise ValueError(f"gradient must be one of {self.gradients}, got {gradient!r}")
        if draws != 4 and gradient not in ("auto", "unbiased"):
            raise ValueError(f"draws does not apply to gradient='{gradient}'")
        self.gradient, self.draws = gradient, _checks.count("draws", draws, least=2)
        self._means: dict[tuple[str, float], MeanMetric] = {}
        self._snr_db = 0.0
        self._schedule: torch.optim.lr_scheduler.LambdaLR | None = None

    def _estimator(self) -> Any:
        raise NotImplementedError

    def _front_end(self) -> list[nn.Module]:
        """What makes the samples: the operator or the frame, and the ADCs."""
        raise NotImplementedError

    def _losses(self, batch: Any) -> Tensor:
        """One per sample."""
        raise NotImplementedError

    def _scores(self, batch: Any) -> dict[str, Tensor]:
        """Per-sample scores by name; a name that ends in `_db` is logged in decibels."""
        raise NotImplementedError

    def _redrawn(self, batch: Any) -> Iterator[Any]:
        """The batch, and then the same in other noise."""
        raise NotImplementedError

    def _descending_gradient(self, batch: Any) -> str:
        """What "auto" means for this batch."""
        raise NotImplementedError

    def _loss(self, batch: Any, gradient: str) -> Tensor:
        if gradient == "plain":
            return self._losses(batch).mean()
        batches = self._redrawn(batch)
        return expected_loss(lambda: self._losses(next(batches)), self.draws).mean()

    def _front_end_parameters(self) -> list[nn.Parameter]:
        return [x for part in self._front_end() for x in part.parameters() if x.requires_grad]

    def _step_loss(self, batch: Any, size: int) -> Tensor:
        gradient = self.gradient
        if gradient == "auto":
            gradient = self._descending_gradient(batch) if self._front_end_parameters() else "plain"
        loss = self._loss(batch, gradient)
        self.log("train/loss", loss, prog_bar=True, batch_size=size)
        return loss

    def setup(self, stage: str) -> None:
        try:
            _checks.device(self.trainer.strategy.root_device)
        except ValueError as error:
            raise ValueError(f"{error}: Trainer(accelerator='cpu')") from None

    def on_fit_start(self) -> None:
        self.train()  # Lightning leaves a loaded estimator in eval mode, where κ and η are frozen
        is_chosen = self.gradient in ("unbiased", "bound") or self.draws != 4
        if is_chosen and not self._front_end_parameters():
            raise ValueError("gradient and draws need pilots, an ADC or a constellation that learn")

    def configure_optimizers(self) -> Any:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if not parameters:
            raise ValueError(
                f"{type(self._estimator()).__name__} has nothing to train; use NeuralBMS, an "
                "unrolled estimator, GridlessBMS(gates='learned') or LearnablePilots"
            )
        kind = RotatedAdam if isinstance(self._estimator(), NeuralBMS) else torch.optim.Adam
        optimizer = kind(parameters, self.learning_rate)
        # A bound method would be saved with the schedule, and with it the whole module.
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._step_share(step))
        self._schedule = schedule
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        """A resumed optimiser comes with the step size of its checkpoint, but ours holds."""
        if self._schedule is not None:
            (group,) = self._schedule.optimizer.param_groups
            group["initial_lr"] = self._schedule.base_lrs[0] = self.learning_rate
            group["lr"] = self.learning_rate * self._step_share(self._schedule.last_epoch)
            self._schedule = None  # its lambda cannot be pickled

    def on_before_backward(self, loss: Tensor) -> None:
        self._require("the loss is", bool(loss.isfinite()))

    def optimizer_step(self, *arguments: Any, **keywords: Any) -> None:
        super().optimizer_step(*arguments, **keywords)
        self._require("the weights are", has_finite_weights(self._estimator()))

    def _require(self, subject: str, finite: bool) -> None:
        """All ranks stop together, before a checkpoint can be written."""
        if not self.trainer.strategy.reduce_boolean_decision(finite):
            raise Diverged(
                f"{subject} NaN or infinite at step {self.global_step}; "
                f"lower the learning rate from {self.learning_rate:g}"
            )

    def _step_share(self, step: int) -> float:
        """Of the learning rate."""
        if isinstance(self._estimator(), NeuralBMS):
            return self._decay(step) * min(1, (step + 1) / _WARM_UP_STEPS) / 10
        return self._decay(step)

    def _decay(self, step: int) -> float:
        if self.decay_steps is None:
            return 1.0
        return 0.02 + 0.49 * (1 + math.cos(math.pi * min(1, step / self.decay_steps)))

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        # A rank whose share is empty is still in the same run of batches.
        self._snr_db = float(batch.snr_db[0]) if len(batch.snr_db) else self._snr_db
        for name, values in self._scores(batch).items():
            mean = self._means.setdefault((name, self._snr_db), MeanMetric().to(self.device))
            mean.update(values.float())

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def _log_scores(self, stage: str) -> None:
        logged: dict[str, list[Tensor]] = {}
        for (name, snr_db), mean in self._means.items():
            value = 10 * mean.compute().log10() if name.endswith("_db") else mean.compute()
            self.log(f"{stage}/{name}@{snr_db:g}dB", value, sync_dist=True)
            logged.setdefault(name, []).append(value)
        for index, (name, values) in enumerate(logged.items()):
            self.log(
                f"{stage}/{name}", torch.stack(values).mean(), prog_bar=index == 0, sync_dist=True
            )
        estimator = self._estimator()
        for name, per_layer in (
            estimator.learned() if isinstance(estimator, Estimator) else {}
        ).items():
            for layer, value in enumerate(per_layer, 1):
                self.log(f"{name}/layer{layer}", value, sync_dist=True)
        self._means.clear()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if type(self._estimator()) in SAVABLE:
            checkpoint["torchbms"] = pack(self._estimator())
