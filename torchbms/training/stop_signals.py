"""End a run cleanly on SIGTERM and Ctrl-C."""

import signal
import threading
from pathlib import Path
from types import FrameType
from typing import Any

import lightning
import torch

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupted(Exception):
    """A signal ended the run, after its checkpoint was saved."""

    def __init__(self, number: int, step: int) -> None:
        super().__init__(f"{signal.Signals(number).name} at step {step}")
        self.status = 128 + number


class SaveOnSignal(lightning.Callback):
    """Finishes the batch under way on every rank, saves, and raises `Interrupted`.

    A second Ctrl-C does not wait.
    """

    def __init__(self) -> None:
        self.received, self.step = 0, 0
        self.previous: dict[int, Any] = {}

    def listen(self) -> None:
        """Take over the signals."""
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                self.previous.setdefault(number, signal.signal(number, self._note))

    def release(self) -> None:
        """Give them back."""
        for number, handler in self.previous.items():
            signal.signal(number, handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self.received == number == signal.SIGINT:
            raise Interrupted(number, self.step)
        self.received = number

    def on_train_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.step = trainer.global_step
        self.listen()  # again, because Lightning has added a handler that exits with status 0

    def on_validation_start(self, *_: Any) -> None:
        self.listen()

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if trainer.global_step != self.step:  # or gradients are still accumulating
            self.step = trainer.global_step
            self._stop_if_asked(trainer)

    def on_validation_batch_end(self, trainer: lightning.Trainer, *_: Any, **__: Any) -> None:
        self._stop_if_asked(trainer)

    def _stop_if_asked(self, trainer: lightning.Trainer) -> None:
        mine = torch.tensor(self.received, device=trainer.strategy.root_device)
        if number := int(trainer.strategy.all_gather(mine).max()):
            # A validation outside the fit has no optimiser to save, and no step to lose.
            if trainer.state.fn == "fit" and not trainer.sanity_checking:
                trainer.save_checkpoint(last_checkpoint(trainer), weights_only=False)
            raise Interrupted(number, trainer.global_step)


def last_checkpoint(trainer: lightning.Trainer) -> Path:
    """Where a run keeps its checkpoint."""
    return Path(trainer.log_dir or trainer.default_root_dir) / "checkpoints" / "last.ckpt"
