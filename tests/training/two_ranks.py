"""Trains on two CPU ranks, and records what each saw."""

import sys

import lightning
import torch

import torchbms as tb
from torchbms.training import ChannelDataModule, EstimatorModule


class Recorder(lightning.Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.seen += batch.channel[:, 0, 0].real.tolist()


if __name__ == "__main__":
    operator, recorder = tb.MIMOOperator(tb.zadoff_chu_pilots(8, 10), 8), Recorder()
    module = EstimatorModule(tb.UnrolledBMSGraHTP(operator, 2, 1))
    data = ChannelDataModule(
        operator, num_paths=2, batch_size=4, val_size=5, val_snr_db=[0, 10], num_workers=2
    )
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=2,
        strategy="ddp",
        max_epochs=2,
        limit_train_batches=3,
        callbacks=recorder,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    trainer.fit(module, data)
    classical = float(trainer.callback_metrics["val/classical_nmse_db"])
    record = {"seen": recorder.seen, "kappa": module.estimator.log_kappa, "classical": classical}
    torch.save(record, f"{sys.argv[1]}/{trainer.global_rank}.pt")
