"""Train the forecast by which NeuralBMS chooses its layers, for `retrain.py`.

It learns from the layers' own estimates, and sees no true channel.
"""

import random
from pathlib import Path

import torch
from fitting import descend, drawn
from judge_cases import channels, system
from torch import Tensor

import torchbms as tb
from torchbms._tensors import energy
from torchbms.neural.layers import Layers, LayerState
from torchbms.neural.neural_bms import scheduled
from torchbms.neural.progress import Progress, progress_inputs
from torchbms.solvers.posterior import Posterior

_BATCH, _HELD_OUT = 512, 0.1
_MOST_LAYERS, _SETTLED, _JITTER = 9, 0.01, 0.03
# From this seed on come the systems on which a layer costs the most, each with its share.
# Then their channels are a few clusters of rays, which each layer resolves a little further.
_LARGE_FROM, _RAYS_FROM = 1200, 1700
_LARGE = [
    ({"rx": 64, "tx": 64}, 8),
    ({"rx": 128, "tx": 64, "pilots": "random"}, 1),
    ({"rx": 16, "tx": 16, "num_taps": 32}, 2),
    ({"rx": (8, 8), "tx": (4, 4), "num_taps": 8}, 2),
    ({"rx": (8, 8), "tx": (4, 4), "num_taps": 16, "pilot_length": 512}, 3),
    ({"rx": (8, 8), "tx": (8, 8), "num_taps": 12, "pilot_length": 1152}, 4),
]


def captures(seed: int) -> tuple[tb.NeuralBMS, Tensor, Tensor | None]:
    """A front end, samples, and what it is told of their SNR."""
    luck, generator = random.Random(f"progress {seed}"), torch.Generator().manual_seed(seed)
    front_end, operator = system(seed % 4 > 0, luck, hard=False, dual=luck.random() < 0.05)
    if seed >= _LARGE_FROM:
        front_end = tb.FrontEnd(**luck.choices(*zip(*_LARGE, strict=True))[0], seed=seed)
        operator = front_end.operator()
    size = operator.num_rx * max(operator.num_columns, operator.length)
    count = max(3 if size < 20_000 else 1, min(16, 16000 // size))
    centre = luck.uniform(-10, 28) if luck.random() < 0.85 else luck.uniform(25, 60)
    snr_db, adc = centre + 4 * torch.rand(count, generator=generator) - 2, front_end.adc(centre)
    channel = channels(operator, count, luck, generator)
    if seed >= _RAYS_FROM:
        shape = {"rays": luck.randint(2, 16), "spread_deg": luck.uniform(1, 8)}
        paths = tb.random_paths(operator, luck.randint(1, 6), count, generator=generator, **shape)
        channel = operator.channel(paths)
    signs = tb.observe(operator, channel, snr_db, adc=adc, generator=generator)
    (told,) = luck.choices([snr_db, snr_db + luck.uniform(-35, 35), None], [86, 7, 7])
    return tb.NeuralBMS(operator, adc=adc, draft=luck.random() < 0.85), signs, told


def _distance(a: LayerState, b: LayerState, now: LayerState) -> Tensor:
    return energy(a.channel - b.channel) / now.error


def _row(layers: Layers, before: LayerState, now: LayerState, *targets: Tensor) -> Tensor:
    """The inputs, and then the `Outlook`; NaN stands for the parts that a full layer has not."""
    inputs = progress_inputs(before, now, layers.has_orthogonal_pilots)
    unknown = [torch.full_like(now.error, torch.nan)] * (3 - len(targets))
    return torch.cat([inputs, torch.stack([*targets, *unknown], 1)], 1)


def _full_rows(
    full: Layers, posterior: Posterior, before: LayerState, now: LayerState, number: int
) -> list[Tensor]:
    """From the full layer of this number on, until most samples have settled."""
    rows = []
    for layer in range(number + 1, _MOST_LAYERS):
        after = full.step(layer, posterior, now)
        rows.append(_row(full, before, now, _distance(after, now, now)))
        before, now = now, after
        if now.change.median() < 2 * _SETTLED:
            break
    return rows


@torch.no_grad()
def rows_of(seed: int) -> Tensor:
    """Each draft layer with its alternatives, and the full layers that follow one of them."""
    (full, draft, *_), posterior = scheduled(*captures(seed))
    before = full.init(posterior)
    if draft is None:
        return torch.cat(_full_rows(full, posterior, before, full.step(0, posterior, before), 0))
    now, rows, branches = draft.step(0, posterior, before), [], []
    finished = full.step(1, posterior, now)
    for layer in range(1, _MOST_LAYERS):
        after = draft.step(layer, posterior, now)
        later = full.step(1, posterior, after)
        targets = [_distance(finished, other, now) for other in (now, after, later)]
        rows.append(_row(full, before, now, *targets))
        branches.append((now, finished))
        if layer > 1 and targets[2].median() < _SETTLED:
            break
        before, now, finished = now, after, later
    branch = random.Random(seed).choice([branches[0], *branches])
    return torch.cat(rows + _full_rows(full, posterior, *branch, 1))


def loss(progress: Progress, rows: Tensor) -> Tensor:
    """Least at the geometric mean. Changes far from the usual tolerance count as if nearer."""
    inputs, targets = rows[:, :-3], rows[:, -3:].mT
    noise = _JITTER * progress.training * torch.randn_like(inputs)
    ratios = targets.nan_to_num(1).clamp(3e-3, 1) / torch.stack(progress(inputs + noise))
    return ratios.log().square()[targets.isfinite()].mean()


def fitted(rows: Tensor, steps: int) -> Progress:
    """The first rows are held out."""
    torch.manual_seed(0)
    test, training = rows.tensor_split([int(_HELD_OUT * len(rows))])
    progress = Progress()
    batches = torch.randint(len(training), (steps, _BATCH))
    descend(lambda rows: loss(progress, training[rows]), progress.parameters(), batches, 0.2)
    seen, unseen = (loss(progress.eval(), some).item() for some in (training, test))
    print(f"loss {seen:.3f}, and {unseen:.3f} on held-out front ends")
    return progress


def fit(folder: Path, quick: bool) -> dict[str, Tensor]:
    """On rows that are kept in the folder."""
    return fitted(drawn(folder, rows_of, 2 if quick else 2200), 4 if quick else 20000).state_dict()
