"""One run: score the start, fit, score the end, and export."""

import shlex
import sys
from collections.abc import Mapping
from pathlib import Path

import lightning
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from torchbms._text import print_table
from torchbms.files.checkpoint import save_estimator
from torchbms.files.checkpoint_file import EXPORT_NAME
from torchbms.neural.neural_bms import NeuralBMS
from torchbms.training.batch_stream import StreamedDataModule
from torchbms.training.data import ChannelDataModule
from torchbms.training.scored_module import Diverged, ScoredModule
from torchbms.training.stop_signals import Interrupted, SaveOnSignal, last_checkpoint


def run(
    trainer: lightning.Trainer,
    module: ScoredModule,
    data: StreamedDataModule,
    resume: Path | None,
    export: str | None,
) -> int:
    """Returns the exit status. Nothing is exported unless the run ends well."""
    signals, scores = SaveOnSignal(), {}
    trainer.callbacks.insert(0, signals)  # type: ignore[attr-defined]
    signals.listen()
    try:
        if resume is None and (not isinstance(data, ChannelDataModule) or data.source.rows):
            scores["before"] = _validated(trainer, module, data)
        trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
        checkpoint = last_checkpoint(trainer)
        trainer.save_checkpoint(checkpoint, weights_only=False)
        scores["after"] = _validated(trainer, module, data)
        if trainer.is_global_zero:  # this is short, so a signal no longer stops it
            _finish(trainer, module, data, scores, checkpoint.parent.parent, export)
    except (Interrupted, SIGTERMException, RuntimeError) as error:
        # The signal may have reached Lightning's handler, or a worker that was still starting.
        if not (signals.received or isinstance(error, Interrupted)):
            raise
        stop = (
            error if isinstance(error, Interrupted) else Interrupted(signals.received, signals.step)
        )
        if not trainer.is_global_zero:
            return 0  # Lightning would kill the first rank before it has spoken
        print(f"\ntorchbms: stopped by {stop}. {_how_to_resume(trainer, resume)}", file=sys.stderr)
        return stop.status
    except Diverged as error:
        raise Diverged(
            f"{error}. Nothing was exported. {_how_to_resume(trainer, resume)}"
        ) from None
    finally:
        signals.release()
    return 0


def _validated(
    trainer: lightning.Trainer, module: ScoredModule, data: StreamedDataModule
) -> Mapping[str, float]:
    results = trainer.validate(module, datamodule=data, verbose=False)
    return results[0] if results else {}


def _how_to_resume(trainer: lightning.Trainer, resume: Path | None) -> str:
    own = Path(trainer.default_root_dir) / "checkpoints" / "last.ckpt"
    if trainer.loggers and trainer.loggers[0].log_dir:  # `log_dir` itself would wait for all ranks
        own = Path(trainer.loggers[0].log_dir) / "checkpoints" / "last.ckpt"
    if not own.exists() and resume is None:
        return "No checkpoint was saved yet"
    place = own.parent.parent if own.exists() else resume
    return f"To go on from the last checkpoint: torchbms train --resume {shlex.quote(str(place))}"


def _finish(
    trainer: lightning.Trainer,
    module: ScoredModule,
    data: StreamedDataModule,
    scores: dict[str, Mapping[str, float]],
    folder: Path,
    export: str | None,
) -> None:
    if not any(isinstance(logger, CSVLogger) for logger in trainer.loggers):
        logger = CSVLogger(folder, name="", version="")
        logger.log_metrics(dict(scores["after"]), trainer.global_step)
        logger.save()
    if scores["after"]:
        name, title, digits = module.headline
        keys = [f"val/{name}@{snr_db:g}dB" for snr_db in data.val_snr_db]
        rows = {f"  {when} training": [its[key] for key in keys] for when, its in scores.items()}
        print()
        print_table(
            f"{title.format(data.held_out_size())}, at SNR", data.val_snr_db, rows, f"7.{digits}f"
        )
    estimator, source = module._estimator(), getattr(data, "source", None)
    if isinstance(estimator, NeuralBMS) and estimator.site and source and source.stored:
        estimator.learn_site(source.all_stored())
        print("The exported prior of the site also takes in the held-out channels")
    for path in filter(None, [folder / EXPORT_NAME, export]):
        save_estimator(estimator, path)
        print(f"Wrote {path}")
