"""Train the judge of NeuralBMS on clean captures, for `retrain.py`."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import torch
from fitting import descend, drawn
from judge_cases import Cases, draw
from torch import Tensor

from torchbms._batching import take
from torchbms.neural.evidence import STATED
from torchbms.neural.judge import SIZES, Blend, Judge

_BATCH, _HELD_OUT = 512, 10  # every tenth front end is not trained on
_TAIL, _HEAVY_TAIL = 30.0, 0.7  # degrees of freedom of the blend's loss
_USUAL_SPREAD = 1.1  # of the log of |H|²
_JITTER, _SIZE_JITTER, _NUM_SIZES = 0.03, 0.15, 3  # each network's first inputs are log sizes
_OFFSET_PACE = 5.0
_FEW_ENTRIES = 200  # of H
_LENIENCE, _WELL_KNOWN = 0.9, 0.03
_COVERAGE = 0.91  # more than 90%, as other generators differ from ours
_MISS_COST, _MISS_EDGE = 2.0, 0.15


class Jittered(Judge):
    """In training its inputs are noisy, or it would learn the front ends by heart."""

    def _network(self, name: str, x: Tensor) -> Tensor:
        if self.training:
            x = x + _JITTER * torch.randn_like(x)
            sizes = x[:, :_NUM_SIZES]
            sizes += _SIZE_JITTER * torch.randn_like(sizes)
        return super()._network(name, x)


def errors(cases: Cases, blend: Blend) -> Tensor:
    """The NMSE of each blend."""
    overlaps = cases.overlaps[:, 0] - blend.dropped * cases.overlaps[:, 1]
    error = blend.size(cases.evidence) - 2 * (blend.weights * overlaps).sum(1) + cases.size
    return (error / cases.size).clamp(min=1e-10).float()


def blend_loss(judge: Judge, cases: Cases, offsets: Tensor) -> Tensor:
    """Each error over its scale, to which every front end adds a learned offset.

    The sum is then that of each front end's NMSE in dB, which is how estimators are compared.
    """
    blend = judge.blend(cases.evidence)
    log_error = blend.log_error + _OFFSET_PACE * offsets[cases.seed]
    beyond = (cases.size.log().abs() - _USUAL_SPREAD).clamp(min=0).float()
    usual = cases.evidence.facts[:, STATED] * (-2 * beyond**2).exp()
    # Outliers count in full, unless the scale was unknown or wrong: zero would then be the safest.
    error = errors(cases, blend)
    ratio = error * (1 + error / 2) ** (_LENIENCE * (usual - 1)) / log_error.exp()
    tail = _HEAVY_TAIL + (_TAIL - _HEAVY_TAIL) * usual**2
    # Where the samples leave the amplitude open, the weights act as its prior. The NMSE alone
    # would favour the weak channels, and so an estimate that is too small. A small channel gets
    # half the correction, as it would otherwise fall behind LMMSE.
    exponent = torch.where(cases.entries > _FEW_ENTRIES, 1.0, 0.5)
    weight = (0.3 + 0.7 * usual) * cases.size.float().clamp(0.3, 3) ** exponent
    weight = torch.where(cases.evidence.nmse[:, 0] < _WELL_KNOWN, 1, weight)
    return ((tail + 1) * (ratio / tail).log1p() + log_error) * weight


def forecast_loss(judge: Judge, cases: Cases) -> Tensor:
    """Quantiles for the interval. The centre is drawn to where most errors lie within 3 dB."""
    with torch.no_grad():
        blend = judge.blend(cases.evidence)
    misses = errors(cases, blend).log()[:, None] - judge.forecast(cases.evidence, blend)
    centre, low, high = misses.unbind(1)
    far = ((centre.abs() - math.log(2)) / _MISS_EDGE).sigmoid()
    ends = _pinball(low, (1 - _COVERAGE) / 2) + _pinball(high, (1 + _COVERAGE) / 2)
    return centre.abs() + _MISS_COST * far + 8 * ends


def envelope_loss(judge: Judge, cases: Cases) -> Tensor:
    """Quantiles at the median, and at two and three deviations."""
    leftovers = cases.evidence.leftovers
    median, deviation = judge.envelope(leftovers)
    above = leftovers.scores() - median
    return sum(
        weight * _pinball(above - k * deviation, level).mean(1)
        for k, level, weight in ((0, 0.5, 1), (2, 0.977, 4), (3, 0.9987, 10))
    )


def _pinball(miss: Tensor, level: float) -> Tensor:
    return torch.maximum(level * miss, (level - 1) * miss)


def _start(name: str) -> dict[str, Tensor]:
    (inputs, hidden, outputs), weights = SIZES[name], {}
    shapes = [(hidden, inputs), (hidden, hidden), (hidden, hidden), (outputs, hidden)]
    for number, shape in enumerate(shapes):
        gain = 0.05 if shape[0] == outputs else 1
        weights[f"{name}_w{number}"] = torch.randn(shape) * gain / math.sqrt(shape[1])
        weights[f"{name}_b{number}"] = torch.zeros(shape[0])
    return {key: value.requires_grad_() for key, value in weights.items()}


def _descend(
    loss: Callable[[Cases], Tensor], weights: Iterable[Tensor], cases: Cases, steps: int
) -> None:
    # Small systems come with more captures, but each front end counts about alike.
    shares = cases.seed.bincount()[cases.seed].float().rsqrt()
    batches = torch.multinomial(shares, steps * _BATCH, replacement=True).view(steps, -1)
    descend(lambda rows: loss(take(cases, rows)), weights, batches, 0.3)


def fitted(cases: Cases, steps: int) -> dict[str, Tensor]:
    """The weights of all three networks."""
    torch.manual_seed(0)
    # A sample whose layers diverge gives no channel, whatever the judge says.
    cases = take(cases, cases.evidence.gram.sum((1, 2)).isfinite().nonzero()[:, 0])
    held_out = cases.seed % _HELD_OUT == 1
    training, test = (take(cases, rows.nonzero()[:, 0]) for rows in (~held_out, held_out))
    parts = {name: _start(name) for name in SIZES}
    weights = {key: value for part in parts.values() for key, value in part.items()}
    judge = Jittered(weights)
    offsets = torch.zeros(int(cases.seed.max()) + 1, requires_grad=True)
    parts["blend"]["offsets"] = offsets
    losses: tuple[Callable[[Judge, Cases], Tensor], ...] = (
        partial(blend_loss, offsets=offsets),
        forecast_loss,
        envelope_loss,
    )
    for name, loss in zip(SIZES, losses, strict=True):
        count = steps if name == "blend" else steps // 2
        judge.train()
        _descend(partial(loss, judge), parts[name].values(), training, count)
        judge.eval()
        with torch.no_grad():
            seen, unseen = (loss(judge, some).mean() for some in (training, test))
        print(f"{name}: loss {seen:.3f}, and {unseen:.3f} on held-out front ends", flush=True)
    return {key: value.detach() for key, value in weights.items()}


def fit(folder: Path, quick: bool) -> dict[str, Tensor]:
    """On captures that are kept in the folder."""
    return fitted(drawn(folder, draw, 3 if quick else 3500), 8 if quick else 16000)
