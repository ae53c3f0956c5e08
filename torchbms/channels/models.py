"""Channel models by name: our own kinds and those of 3GPP."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._precision import full_precision
from torchbms.channels.clusters import KINDS, Scenes
from torchbms.channels.standard import STANDARD_MODELS, standard_channels
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.simulation import gaussian, normalize

MODELS = ("mixed", *KINDS, *STANDARD_MODELS)
#: Where a model is selected by name, this one stands for `random_paths`.
PAPER = "paper"
_SPREAD_DB = 3.0


def random_channels(
    operator: MIMOOperator,
    batch: int | Sequence[int] = (),
    *,
    model: str = "mixed",
    spread_db: float | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Draw channels `[..., M, N]` with a mean |H|² of 4, each in surroundings of its own.

    `Users` get independent channels, whose powers differ by up to 6 dB RMS. At an end with a
    `min_range`, our own models give each path or cluster a range; those of 3GPP keep plane waves.

    Args:
        operator: Gives the arrays, the precision and the device.
        batch: Leading shape of the result.
        model: "sparse" has 1 to 10 paths. "specular" has up to 150 of quickly falling power, as
            ray tracers find. "clustered" has 1 to 36 clusters of any width, and at times a line
            of sight. "separable" is Gaussian with one angular spectrum per end, "white" has
            independent entries, "rician" has a path or two over those, and "mixed" draws one of
            these six for each channel.
            With Sionna there are "cdl-a" to "cdl-e", and "umi" and "uma" with "-los" or "-nlos"
            optional: outdoors at 28 GHz, with both arrays turned at random.
        spread_db: Standard deviation of |H|² in dB; 3 by default.
        generator: Source of randomness, on any device.
    """
    batch = tuple(batch) if isinstance(batch, Sequence) else (batch,)
    count = math.prod(_checks.count("batch", size, least=0) for size in batch)
    _check_name(model, MODELS)
    like, size = operator.pilots.detach(), operator.channel_shape
    channels = like.new_empty(count, *size)
    device = "cpu" if generator is None else generator.device
    seed = int(torch.randint(2**32, (), generator=generator, device=device))
    scenes = Scenes(operator, seed)
    with full_precision(like):
        draw = partial(scenes.channel, model)
        if model in STANDARD_MODELS and count:
            links = standard_channels(model, operator, count * max(1, scenes.num_users), generator)
            draw = partial(scenes.shared, partial(next, iter(links)))
        for channel in channels:
            channel.copy_(normalize(draw()))
    return spread(channels, _SPREAD_DB if spread_db is None else spread_db, generator).view(
        *batch, *size
    )


def spread(channels: Tensor, spread_db: float, generator: torch.Generator | None) -> Tensor:
    """Give channels `[K, M, N]` log-normal factors, which keep their mean energy."""
    deviation = (spread_db and _checks.positive("spread_db", spread_db)) * math.log(10) / 10
    normal = math.sqrt(2) * gaussian((len(channels), 1, 1), channels, generator).real
    return channels * torch.exp((deviation * normal - deviation**2 / 2) / 2)


def check_source(model: str, spread_db: float | None, file: object) -> None:
    """Raise unless these describe one source of channels."""
    _check_name(model, (PAPER, *MODELS))
    if model == PAPER and spread_db is not None:
        raise ValueError(
            "an energy spread needs a channel model other than 'paper', such as 'mixed'"
        )
    if model != PAPER and file is not None:
        raise ValueError(f"the model '{model}' and a file of channels are two sources; give one")


def _check_name(name: str, known: Sequence[str]) -> None:
    if name not in known:
        raise ValueError(f"the channel model must be one of {', '.join(known)}; got {name!r}")
