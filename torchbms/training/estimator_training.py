"""The LightningModule that trains or scores any estimator."""

import contextlib
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms._precision import full_precision
from torchbms._tensors import energy, on_device, power
from torchbms.files.checkpoint import is_savable, load_pretrained, pack
from torchbms.gridless.gridless_bms import GridlessBMS
from torchbms.metrics.accuracy import nmse
from torchbms.neural.neural_bms import NeuralBMS
from torchbms.physics.adc import ADC, OneBitADC
from torchbms.physics.simulation import observe
from torchbms.priors.site import LEAST_CHANNELS
from torchbms.pursuit.learned_scales import PathScales
from torchbms.solvers.base import Estimator
from torchbms.solvers.held_hardware import Operator, hardware_of, unshare
from torchbms.solvers.stack import Unrolled
from torchbms.training.channel_module import ChannelModule
from torchbms.training.data import AnyBatch, ChannelDataModule, SideBatch
from torchbms.training.front_end_learning import frozen, learning_again, log_bound
from torchbms.training.layer_loss import layered_loss
from torchbms.training.random_front_ends import VariedBatch, random_front_end

_SOFT_WEIGHT = 0.05
_MOST_SITE_CHANNELS = 256  # for the prior of one training step
_SETTINGS_KEY = "torchbms_module"
_SETTINGS = ("learning_rate", "decay_steps", "loss", "stage_weight", "gradient", "draws", "snr_db")

NamedLoss = Literal["mean-log", "log-mean"]


class EstimatorModule(ChannelModule):
    """Trains an estimator, and any parameters of its pilots and its ADC.

    Validation and testing log the NMSE per SNR, beside that of the fixed-parameter estimator on
    the same samples, and κ and η per layer. Any estimator can validate, test and predict. The data
    are a `ChannelDataModule`, or a plain `DataLoader` of channels.

    Args:
        estimator: Any module that is called as `estimator(signs, snr_db)`, and returns an
            `Estimate` or the channel.
        learning_rate: Adam's step size. The thousands of weights of `NeuralBMS` take a tenth of
            it, after a warm-up, in the eigenbasis of their gradients.
        decay_steps: Steps over which it falls to 2%, along a cosine; `None` keeps it constant.
        loss: "mean-log" averages each channel's log NMSE, which is robust. "log-mean" is the log
            of a batch's mean NMSE, which is the figure that results report. Or a function of the
            estimated and the true channels, such as `nmse`, with a value per channel or in all.
        stage_weight: That of the mean loss of the earlier `stages`, beside 1 for the last. By
            default 0.05 for an `Unrolled`, whose κ and η learn only from their own stage.
        gradient: For a front end that learns. "plain" passes through the ADC's mean output,
            "unbiased" is that of `expected_loss`, and "bound" descends the Cramér-Rao bound at the
            paths that the estimator finds. "auto" is plain up to 0 dB at one ADC. Above, it is the
            bound for `GridlessBMS`, and unbiased for the others.
        draws: Of the noise, for the unbiased gradient.
        snr_db: A number or a range, for the channels of a plain `DataLoader`; −10 to 30 by default.
        operator: What observes the channels, if the estimator has no attribute of that name. By
            default that of the `ChannelDataModule`.
        adc: Likewise; one bit by default.
    """

    gradients = (*ChannelModule.gradients, "bound")

    def __init__(
        self,
        estimator: nn.Module,
        *,
        learning_rate: float = 0.03,
        decay_steps: int | None = None,
        loss: NamedLoss | Callable[[Tensor, Tensor], Tensor] = "mean-log",
        stage_weight: float | None = None,
        gradient: Literal["auto", "plain", "unbiased", "bound"] = "auto",
        draws: int = 4,
        snr_db: float | Sequence[float] | None = None,
        operator: Operator | None = None,
        adc: ADC | None = None,
    ) -> None:
        super().__init__(learning_rate, decay_steps, gradient, draws)
        if not isinstance(estimator, nn.Module):
            raise TypeError(f"estimator must be a module, got {type(estimator).__name__}")
        if not callable(loss) and loss not in ("mean-log", "log-mean"):
            raise ValueError(f"loss must be 'mean-log' or 'log-mean', or a function; got {loss!r}")
        if stage_weight and not hasattr(estimator, "stages"):
            raise ValueError(f"stage_weight needs stages, which {type(estimator).__name__} lacks")
        for held, given in zip(hardware_of(estimator), (operator, adc), strict=True):
            if None not in (held, given) and held is not given:
                raise ValueError(f"the estimator has a {type(held).__name__} of its own already")
        self.estimator: Any = estimator
        self.loss, self.stage_weight = (
            loss,
            stage_weight and _checks.positive("stage_weight", stage_weight),
        )
        self.operator, self.adc = operator, adc
        self._set_snr_db(snr_db)

    def forward(self, signs: Tensor, snr_db: float | Tensor | None = None, **others: Any) -> Any:
        return self.estimator(signs, snr_db, **others)

    def predict_step(self, batch: Any, batch_idx: int) -> dict[str, Any]:
        """The fields of the `Estimate` for a `Batch`, or for a pair of signs and SNR."""
        if isinstance(batch, AnyBatch):
            found = self(self._observe(batch), batch.snr_db, **_side(batch))
        else:
            found = self(*batch)
        return {"channel": found} if isinstance(found, Tensor) else dict(vars(found))

    def on_fit_start(self) -> None:
        super().on_fit_start()
        channels = self._site_channels()
        if channels is not None and isinstance(self.estimator, NeuralBMS):
            self.estimator.learn_site(channels)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if "torchbms" not in checkpoint and is_savable(self.estimator):
            with contextlib.suppress(TypeError):  # Lightning itself saves any state
                checkpoint["torchbms"] = pack(self.estimator)
        settings = {name: getattr(self, name) for name in _SETTINGS}
        checkpoint[_SETTINGS_KEY] = settings | ({"loss": None} if callable(self.loss) else {})

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if not isinstance(self.estimator, Estimator):
            unshare(self, checkpoint["state_dict"], "")

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **keywords: Any) -> Self:
        """Lightning's method. From a path it also rebuilds the estimator and our own arguments.

        For an estimator of your own, give `like=` as to `load_pretrained`.
        """
        if "estimator" not in keywords and isinstance(checkpoint_path, str | os.PathLike):
            estimator = load_pretrained(Path(checkpoint_path), like=keywords.pop("like", None))
            stored = torch.load(checkpoint_path, map_location="cpu", weights_only=True)
            estimator = learning_again(estimator, Path(checkpoint_path), stored["state_dict"])
            settings = stored.get(_SETTINGS_KEY, {})
            if not settings and stored.get("lr_schedulers"):  # the first release kept only this
                settings = {"learning_rate": stored["lr_schedulers"][0]["base_lrs"][0]}
            keywords = settings | keywords | {"estimator": estimator.train()}
            if keywords.get("loss", "") is None:
                raise ValueError(f"{checkpoint_path} had a loss of your own; pass it as loss=")
        return super().load_from_checkpoint(checkpoint_path, *arguments, **keywords)

    def _estimator(self) -> Any:
        return self.estimator

    def _hardware(self) -> tuple[Operator, ADC]:
        operator, adc = hardware_of(self.estimator)
        data = getattr(self._trainer, "datamodule", None)
        if (operator := operator or self.operator) is None:
            if not isinstance(data, ChannelDataModule):
                raise ValueError("the estimator has no operator; give EstimatorModule one")
            operator = on_device(data.source.operator, self.device)
        return operator, adc or self.adc or OneBitADC()

    def _descending_gradient(self, batch: AnyBatch) -> str:
        gradient = super()._descending_gradient(batch)
        follows_bound = isinstance(self.estimator, GridlessBMS) and not callable(self.loss)
        return "bound" if gradient == "unbiased" and follows_bound else gradient

    def _loss(self, batch: Any, gradient: str) -> Tensor:
        if gradient != "bound":
            return super()._loss(batch, gradient)
        with frozen(self._front_end_parameters()):
            signs = self._observe(batch)
            found = self(signs, batch.snr_db, **_side(batch))
            is_plain = self.stage_weight is None and isinstance(self.estimator, GridlessBMS)
            losses = self._of_channel(found, batch) if is_plain else self._losses(batch)
        bound = log_bound(*self._hardware(), found, batch.snr_db)
        return losses.mean() + bound - bound.detach()

    def _losses(self, batch: Any) -> Tensor:
        estimator, weight = self.estimator, self.stage_weight
        if isinstance(estimator, NeuralBMS):
            with self._site_without(estimator, batch.channel):
                return self._of_layers(estimator, batch)
        if isinstance(batch, VariedBatch):
            raise ValueError(f"vary_hardware needs NeuralBMS, not {type(estimator).__name__}")
        inputs = self._observe(batch), batch.snr_db
        weight = _SOFT_WEIGHT if weight is None and isinstance(estimator, Unrolled) else weight
        if weight:
            return self._of_stages(estimator.stages(*inputs, **_side(batch)), batch, weight)
        found = self(*inputs, **_side(batch))
        if not isinstance(getattr(estimator, "scales", None), PathScales):
            return self._of_channel(found, batch)
        # The scales serve the hard choice, which `paths` holds. κ and η get their whole gradient
        # from the soft one, and Adam is blind to its size.
        hard = estimator.operator.channel(found.paths)
        return self._of_channel(hard, batch) + _SOFT_WEIGHT * self._of_channel(found, batch)

    def _of_stages(self, stages: Iterable[Any], batch: Any, weight: float) -> Tensor:
        *earlier, last = (self._of_channel(stage, batch) for stage in stages)
        return last + weight * torch.stack(earlier).mean(0) if earlier else last

    def _of_channel(self, found: Any, batch: Any) -> Tensor:
        channel = _channel(found, batch.channel)
        if not callable(self.loss):
            return self._logarithm(nmse(channel, batch.channel))
        values = self.loss(channel, batch.channel)
        if not isinstance(values, Tensor) or values.shape[:1] not in ((), channel.shape[:1]):
            raise ValueError("loss must return a tensor with one value per channel, or one in all")
        return values.flatten(1).mean(1) if values.ndim > 1 else values

    def _logarithm(self, errors: Tensor) -> Tensor:
        """Values whose mean is the named loss, also in its gradient."""
        if self.loss == "mean-log":
            return errors.log()
        mean = errors.detach().mean()
        return mean.log() + errors / mean - 1

    def _site_channels(self) -> Tensor | None:
        """The training channels of the file, if a site's prior is to be learned from them."""
        data = getattr(self._trainer, "datamodule", None)
        if (
            isinstance(self.estimator, NeuralBMS)
            and self.estimator.site
            and isinstance(data, ChannelDataModule)
        ):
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

    def _of_layers(self, estimator: NeuralBMS, batch: Any) -> Tensor:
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
        if callable(self.loss) or self.stage_weight is not None:
            stages, weight = estimator.stages(signs, stated), self.stage_weight or 0.0
            return self._of_stages(stages, batch._replace(channel=channel), weight)
        return layered_loss(estimator, signs, stated, channel, self._logarithm)

    def _scores(self, batch: AnyBatch) -> dict[str, Tensor]:
        estimators = {"nmse_db": self.estimator}
        if isinstance(self.estimator, Estimator) and (classical := self.estimator.classical()):
            estimators["classical_nmse_db"] = classical
        inputs, true = (self._observe(batch), batch.snr_db), batch.channel
        return {
            name: nmse(_channel(estimator(*inputs, **_side(batch)), true), true)
            for name, estimator in estimators.items()
        }


def _side(batch: Any) -> dict[str, Any]:
    return {"side": batch.side} if isinstance(batch, SideBatch) else {}


def _channel(found: Any, true: Tensor) -> Tensor:
    channel = getattr(found, "channel", found)
    _checks.complex_matrices("the estimator's channel", channel, None, None)
    channel = channel.flatten(2) if channel.ndim == 4 else channel
    if channel.shape != true.shape:
        raise ValueError(
            f"the estimator must return channels {list(true.shape)}, got {list(channel.shape)}"
        )
    return channel
