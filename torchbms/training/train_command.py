"""`torchbms train`: recipes and flags, run by LightningCLI."""

import argparse
import errno
import json
import logging
import math
import sys
import warnings
from pathlib import Path
from typing import Any, Literal

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor

from torchbms import _checks
from torchbms.files.channels import ChannelFile
from torchbms.files.checkpoint import locate
from torchbms.files.output import check_output, check_version
from torchbms.physics.arrays import polarizations_by_end
from torchbms.physics.front_end import FrontEnd
from torchbms.physics.operator import MIMOOperator
from torchbms.receiver.uplink import Uplink
from torchbms.solvers.shipped import PRETRAINED
from torchbms.training.batch_stream import StreamedDataModule
from torchbms.training.data import ChannelDataModule
from torchbms.training.estimator_training import EstimatorModule, NamedLoss
from torchbms.training.flags import Flags, Recipe
from torchbms.training.recipe_files import check_all_used, merged
from torchbms.training.recipe_models import (
    EstimatorRecipe,
    ReceiverRecipe,
    build_estimator,
    build_receiver,
    method_of,
)
from torchbms.training.resume import RECIPE_KEY, check_same_estimator, find_checkpoint, saved_recipe
from torchbms.training.run import run
from torchbms.training.scored_module import ScoredModule
from torchbms.training.slot_training import JointReceiverModule, SlotDataModule
from torchbms.training.train_arguments import train as train  # programs import it from here

RECIPE_VERSION = 1
_ADVICE = (
    "args parameter is intended",
    "does not have many workers",
    "LeafSpec",
    "jsonargparse",
    "deprecated in v",
    "ended before the epoch",
    "ensure each sample",
)


def train_recipes(flags: Flags, recipes: list[Recipe], resume: Any) -> int:
    """Fit by the recipes that the flags name, and export the estimator; returns the exit status."""
    # Lightning's banners, and its advice about its own arguments and workers, do not apply here.
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", f"(?s).*({'|'.join(_ADVICE)})")
    saved = None
    if resume is not None:
        resume = find_checkpoint(resume)
        saved = saved_recipe(resume)
        if saved is None and not flags.recipes:
            raise ValueError(f"{resume} does not record its settings; name its recipe too")
        recipes = [saved or {}, *recipes, {"resume": str(resume)}]
    try:
        recipe = merged(recipes)
        kind = _ReceiverCLI if recipe.get("task") == "receiver" else _EstimatorCLI
        text = json.dumps(kind.completed(recipe), default=str, ensure_ascii=False)
        cli = kind(["--config", text, *flags.others])
        if resume is not None:
            check_same_estimator(resume, saved, cli.config.as_dict(), cli.model._estimator())
        return run(cli.trainer, cli.model, cli.datamodule, resume, cli.config["export"])
    except (argparse.ArgumentError, MisconfigurationException) as error:
        raise ValueError(_one_line(error)) from None
    except OSError as error:  # Lightning's writers name no file
        if error.filename or error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(error.errno, error.strerror, recipe.get("out", "runs")) from None


def _completed(recipe: Recipe) -> Recipe:
    """Fill in what follows from the files, and pin their paths so that the saved config holds."""
    estimator, system, file = recipe["estimator"], recipe["system"], recipe["data"].get("file")
    if estimator.get("start"):
        if estimator["start"].lower() in PRETRAINED and not Path(estimator["start"]).is_file():
            estimator["start"] = estimator["start"].lower()
        else:
            estimator["start"] = str(locate(estimator["start"]).resolve())
        estimator.setdefault("method", method_of(estimator["start"]))
    if isinstance(file, dict):
        if "path" not in file:
            raise ValueError(
                f"data.file.{next(iter(file), 'path')} needs a file of channels; give --channels"
            )
        file["path"] = str(Path(file["path"]).resolve())
        if not ("rx" in system and {"tx", "users"} & set(system)):
            _size_from_file(system, ChannelFile(**file))
    return recipe


def _size_from_file(system: Recipe, file: ChannelFile) -> None:
    given = [system.get("rx"), system.get("users") or system.get("tx")]
    rx, tx = (math.prod(size) if isinstance(size, list | tuple) else size for size in given)
    of_rx, of_tx = polarizations_by_end(
        system.get("polarizations", 1), rx or 64, 1 if system.get("users") else tx or 64
    )
    rx, tx = rx and rx * of_rx, tx and tx * of_tx
    usual = (rx or 64 * of_rx, tx or 64 * of_tx)
    num_taps = _checks.count("num_taps", system.get("num_taps", 1), _checks.MAX_TAPS)
    stored = file.read(usual, num_taps)
    if isinstance(stored, Tensor) and stored.shape[1:3] != usual:
        num_rx, num_tx = file.read((rx, tx), num_taps).shape[1:3]  # type: ignore[union-attr]
        system.update(
            {
                end: max(1, size)
                for end, size, known in (("rx", num_rx // of_rx, rx), ("tx", num_tx // of_tx, tx))
                if not known
            }
        )


def _one_line(error: BaseException) -> str:
    """The parser explains a wrong value by every type that it has tried."""
    lines = [line.strip(" -") for line in str(error).splitlines()]
    got = [line for line in lines if line.startswith(("Given value:", "Got value:"))]
    return " ".join([*lines[:2], *got[-1:]] if len(lines) > 3 else lines)


def _build_operator(system: FrontEnd) -> MIMOOperator:
    return system.operator()


class _KeepRecipe(lightning.Callback):
    """Puts the settings into each checkpoint, so that it alone is enough to resume."""

    def __init__(self, text: str) -> None:
        self.text = text

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint[RECIPE_KEY] = self.text


class _RecipeCLI(LightningCLI):
    """What the recipes of all tasks share."""

    kinds: tuple[type[ScoredModule], type[StreamedDataModule]]

    def __init__(self, arguments: list[str]) -> None:
        super().__init__(
            *self.kinds,
            args=arguments,
            run=False,
            auto_configure_optimizers=False,
            seed_everything_default=0,
            parser_kwargs={
                "prog": "torchbms train",
                "description": "Train an estimator from a recipe.",
                "exit_on_error": False,
            },
            trainer_defaults={
                "check_val_every_n_epoch": None,
                "enable_model_summary": False,
                "num_sanity_val_steps": 0,
                "log_every_n_steps": 10,
            },
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        add = parser.add_argument
        add("--version", type=int, default=RECIPE_VERSION, help="Format of the recipe.")
        add("--name", default="run", help="The run goes to OUT/NAME/version_N.")
        add("--out", default="runs", help="Folder of all runs.")
        add("--resume", type=str | None, help="A .ckpt, or a run's folder, to go on from.")
        add("--export", type=str | None, help="A .safetensors file for the result.")
        add("--checkpoint_every", type=int, default=50, help="Steps between checkpoints.")

    def before_instantiate_classes(self) -> None:
        config, trainer = self.config, self.config["trainer"]
        check_version(Path("the recipe"), "recipe", config["version"], RECIPE_VERSION)
        if config["export"] is not None:
            check_output(Path(config["export"]), [".safetensors"])
        if trainer["accelerator"] == "auto":  # Lightning would pick Apple's MPS
            trainer["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
        elif trainer["accelerator"] == "mps":
            _checks.device(torch.device("mps"))
        if trainer["enable_progress_bar"] is None and not sys.stdout.isatty():
            trainer["enable_progress_bar"] = False
        if trainer["max_steps"] < 0 and not (trainer["limit_train_batches"] or trainer["max_time"]):
            raise ValueError(
                "the training stream is endless; name a recipe, or set trainer.max_steps"
            )
        _checks.count("checkpoint_every", config["checkpoint_every"])
        if config["checkpoint_every"] != 50 and trainer["enable_checkpointing"] is False:
            raise ValueError("checkpoint_every needs trainer.enable_checkpointing")

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except ValueError as error:  # the parser wraps our message in a dump of the arguments
            raise (error.__cause__ or error) from None

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        config = self.config
        if config["trainer"]["logger"] in (None, True):
            kwargs["logger"] = CSVLogger(config["out"], config["name"], flush_logs_every_n_steps=20)
        elif config["trainer"]["default_root_dir"] is None:
            kwargs["default_root_dir"] = Path(config["out"]) / config["name"]
        callbacks: list[lightning.Callback] = [
            _KeepRecipe(self.parser.dump(config, skip_none=False))
        ]
        if config["trainer"]["enable_checkpointing"] is not False:
            every = config["checkpoint_every"]
            callbacks.append(
                ModelCheckpoint(
                    filename="last", every_n_train_steps=every, enable_version_counter=False
                )
            )
        self.trainer_defaults["callbacks"] = callbacks
        return super().instantiate_trainer(**kwargs)


class _EstimatorCLI(_RecipeCLI):
    kinds = EstimatorModule, ChannelDataModule
    completed = staticmethod(_completed)

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        """A recipe holds plain values: no functions, modules or tensors."""
        parser.add_lightning_class_args(self.trainer_class, "trainer")
        parser.set_defaults({f"trainer.{k}": v for k, v in self.trainer_defaults.items()})
        for kind, section, skipped in (
            (EstimatorModule, "model", {"loss", "snr_db", "operator", "adc"}),
            (ChannelDataModule, "data", {"file", "channels"}),
        ):
            parser.add_class_arguments(kind, section, skip={*skipped}, sub_configs=True)
        add = parser.add_argument
        add("--model.loss", type=NamedLoss, default="mean-log", help="As in EstimatorModule.")
        add(
            "--data.file",
            type=ChannelFile | None,
            help="Your channels, in place of simulated ones.",
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        super().add_arguments_to_parser(parser)
        parser.add_class_arguments(FrontEnd, "system")
        parser.add_class_arguments(EstimatorRecipe, "estimator")
        parser.link_arguments("system", "data.operator", _build_operator, "instantiate")
        parser.link_arguments(
            ("system", "estimator"), "model.estimator", build_estimator, "instantiate"
        )

    def before_instantiate_classes(self) -> None:
        super().before_instantiate_classes()
        check_all_used(self.config.as_dict())


class _ReceiverCLI(_RecipeCLI):
    kinds = JointReceiverModule, SlotDataModule

    @staticmethod
    def completed(recipe: Recipe) -> Recipe:
        """The flags that describe channels belong to an uplink's system."""
        for key in {"model", "spread_db"} & set(recipe["data"]):
            recipe["system"][key] = recipe["data"].pop(key)
        if "file" in recipe["data"]:
            raise ValueError("a receiver trains on simulated slots, not on a file of channels")
        return _completed(recipe)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        super().add_arguments_to_parser(parser)
        parser.add_argument("--task", type=Literal["receiver"], help="Train a joint receiver.")
        parser.add_class_arguments(Uplink, "system")
        parser.add_class_arguments(ReceiverRecipe, "estimator")
        parser.link_arguments("system", "data.uplink", apply_on="instantiate")
        parser.link_arguments(
            ("system", "estimator", "data.snr_db"), "model.receiver", build_receiver, "instantiate"
        )
