"""What thresholds and pilots gain by training, with each gradient through the ADC."""

import argparse
import logging
import warnings
from typing import Any

import lightning
import torch
from common import heading, row
from torch import Tensor, nn

import torchbms as tb
from torchbms.physics.simulation import seeded
from torchbms.training import ChannelDataModule, EstimatorModule

GRADIENTS = ("plain", "unbiased", "bound", "auto")
DITHERS = (0.3, 2, 3, 4, 5, 6, 9)
SMALL = tb.FrontEnd(rx=16, tx=4, pilot_length=16)


@torch.no_grad()
def held_out_db(estimator: tb.Estimator, snr_db: float, seed: int, **paths: Any) -> float:
    operator, generator = estimator.operator, seeded(seed, "held out")
    channel = operator.channel(tb.random_paths(operator, batch=2000, generator=generator, **paths))
    signs = tb.observe(operator, channel, snr_db, adc=estimator.adc, generator=generator)
    return float(tb.nmse_db(estimator(signs, snr_db).channel, channel))


def trained_db(
    estimator: tb.Estimator, snr_db: float, seed: int, steps: int, module: Any, **paths: Any
) -> str:
    data = ChannelDataModule(
        estimator.operator, snr_db=(snr_db, snr_db), batch_size=32, seed=seed, **paths
    )
    trainer = lightning.Trainer(
        max_steps=steps, accelerator="cpu", barebones=True, gradient_clip_val=1, limit_val_batches=0
    )
    trainer.fit(EstimatorModule(estimator, decay_steps=steps, **module), data)
    return f"{held_out_db(estimator, snr_db, seed, **paths):.2f}"


def thresholds(options: argparse.Namespace) -> None:
    pattern = torch.randn(16, 16, dtype=torch.cfloat, generator=seeded(options.seed, "dither"))

    def built(values: Tensor) -> tb.Estimator:
        return tb.GridlessBMS(SMALL.operator(), 3, adc=tb.OneBitADC(thresholds=values))

    heading("Random dither", *map(str, DITHERS))
    scores = (held_out_db(built(size * pattern), 25, options.seed, num_paths=3) for size in DITHERS)
    row("NMSE (dB)", *(f"{score:.2f}" for score in scores))
    for gradient in options.gradients:
        estimator = built(nn.Parameter(DITHERS[0] * pattern))
        module = {"gradient": gradient, "learning_rate": 0.2}
        row(gradient, trained_db(estimator, 25, options.seed, 200, module, num_paths=3))


def pilots(options: argparse.Namespace) -> None:
    _pilots(options, SMALL, 3, 25.0, 0.03, num_paths=3)


def sector(options: argparse.Namespace) -> None:
    _pilots(options, tb.FrontEnd(), None, 0.0, 0.1, num_paths=4, max_aod_deg=20)


def _pilots(
    options: argparse.Namespace,
    front_end: tb.FrontEnd,
    count: int | None,
    snr_db: float,
    rate: float,
    **paths: Any,
) -> None:
    heading("Pilots", "NMSE (dB)")
    start = held_out_db(tb.GridlessBMS(front_end.operator(), count), snr_db, options.seed, **paths)
    row("Zadoff-Chu", f"{start:.2f}")
    for gradient in options.gradients:
        estimator = tb.GridlessBMS(front_end.operator(learn_pilots=True), count)
        module = {"gradient": gradient, "learning_rate": rate}
        row(gradient, trained_db(estimator, snr_db, options.seed, 200, module, **paths))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (thresholds, pilots, sector)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--gradients", nargs="+", choices=GRADIENTS, default=GRADIENTS)
    parser.add_argument("--seed", type=int, default=2030)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    parts[arguments.part](arguments)
