"""Train the draft network of NeuralBMS on large arrays of every kind, for `retrain.py`."""

import math
import random
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

import torchbms as tb
from torchbms._tensors import mean_power
from torchbms.files.output import atomic
from torchbms.neural.layer_schedule import LEAST_DRAFTED_ENTRIES
from torchbms.neural.network import DRAFT
from torchbms.neural.neural_bms import scheduled
from torchbms.neural.weights import Weights
from torchbms.training import ChannelDataModule
from torchbms.training.layer_loss import layered_loss
from torchbms.training.optimizer import RotatedAdam
from torchbms.training.random_front_ends import VariedBatch, random_front_end

_NUM_PATHS = (1, 2, 3, 4, 4, 4, 6, 8)
_WARM_UP_STEPS, _LONGEST_GRADIENT, _SAVE_EVERY = 50, 0.4, 100


class Phase(NamedTuple):
    """A draft gives the final estimate only of a few paths, so `sparse_share` adds more of those.

    `handover` weighs the error of a full layer that follows it, and `honesty` how far the
    variance of the cavity that it hands over lies from its true squared error.
    """

    steps: int
    learning_rate: float
    batch_size: int
    sparse_share: float
    handover: float = 0.0
    honesty: float = 0.0


PHASES = (
    Phase(6000, 8e-3, 12, 0.35),
    Phase(3000, 5e-3, 8, 0.25, handover=6.0),
    Phase(2400, 4e-3, 8, 0.15, handover=6.0, honesty=2.0),
)


def loss(weights: Weights, batch: VariedBatch, phase: Phase) -> Tensor:
    """That of `NeuralBMS` with these weights in every layer, and that of the handover."""
    front_end, channel, told = random_front_end(batch.seed), batch.channel, batch.stated_snr_db
    operator, adc = front_end.operator(), front_end.adc(batch.snr_db)
    luck, generator = random.Random(batch.seed), torch.Generator().manual_seed(batch.seed)
    if sparse := luck.random() < phase.sparse_share:
        count = luck.choice(_NUM_PATHS)
        channel = operator.channel(
            tb.random_paths(operator, count, len(channel), generator=generator)
        )
    signs = tb.observe(operator, channel, batch.snr_db, adc=adc, noise=batch.noise)
    channel = channel * 10 ** ((batch.snr_db - (told or 0.0)) / 20)
    estimator = tb.NeuralBMS(operator, adc=adc, draft=False).requires_grad_(False)
    (full, *_), posterior = scheduled(estimator, signs, told)
    estimator.weights = weights
    alone = layered_loss(estimator, signs, told, channel, torch.log).mean()
    if sparse or not phase.handover:
        return alone
    draft, state = scheduled(estimator, signs, told)[0].full, full.init(posterior)
    for layer in range(luck.choice([1, 1, 2])):
        state = draft.step(layer, posterior, state)
    found = full.step(1, posterior, state).channel / posterior.amplitude[:, None, None]
    signal = posterior.sensing.measurement(channel * posterior.amplitude[:, None, None])
    ratio = mean_power(state.cavity.mean - signal) / (2 * state.cavity.variance)
    miscalibration = (ratio.log().square() + 1).sqrt().mean()
    handed_over = tb.nmse(found, channel).log().mean()
    return alone + phase.handover * handed_over + phase.honesty * miscalibration


def fit(folder: Path, quick: bool) -> dict[str, Tensor]:
    """Each phase keeps its progress in the folder."""
    weights = Weights(None, DRAFT)
    for seed, phase in enumerate(PHASES):
        short = phase._replace(steps=1, batch_size=2)
        _train(weights, short if quick else phase, seed, folder / f"phase-{seed}.pt")
    return weights.state_dict()


def _train(weights: Weights, phase: Phase, seed: int, path: Path) -> None:
    data = ChannelDataModule(
        tb.FrontEnd(rx=32, tx=32).operator(),
        model="mixed",
        vary_hardware=True,
        snr_db=(-10, 29),
        batch_size=phase.batch_size,
        seed=seed,
    )
    optimizer, steps = RotatedAdam(weights.parameters(), phase.learning_rate), phase.steps
    done = drawn = 0
    if path.exists():
        of_weights, of_optimizer, done, drawn = torch.load(path)
        weights.load_state_dict(of_weights)
        optimizer.load_state_dict(of_optimizer)
        data.load_state_dict({"batches": drawn})
    numbered = enumerate(data.train_dataloader(), drawn + 1)
    large = (each for each in numbered if each[1].channel[0].numel() >= LEAST_DRAFTED_ENTRIES)
    for step in tqdm(range(done + 1, steps + 1), disable=None):
        drawn, batch = next(large)
        share = min(1, step / _WARM_UP_STEPS) * (0.51 + 0.49 * math.cos(math.pi * step / steps))
        optimizer.param_groups[0]["lr"] = phase.learning_rate * share
        optimizer.zero_grad()
        loss(weights, batch, phase).backward()
        if torch.nn.utils.clip_grad_norm_(weights.parameters(), _LONGEST_GRADIENT).isfinite():
            optimizer.step()
        if step % _SAVE_EVERY == 0 or step == steps:
            with atomic(path) as file:
                torch.save([weights.state_dict(), optimizer.state_dict(), step, drawn], file)
