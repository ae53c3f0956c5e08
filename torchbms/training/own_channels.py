"""A user's channels for training, in any form: a tensor, a file, a `Dataset` or a function."""

import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, default_collate

from torchbms import _checks
from torchbms._tensors import free_to_read
from torchbms.files.channels import ChannelFile
from torchbms.physics.operator import MIMOOperator
from torchbms.solvers.held_hardware import Operator

OwnChannels = ChannelFile | Tensor | str | os.PathLike[str] | Dataset[Any] | Callable[..., Any]


class Drawn(NamedTuple):
    """Channels `[B, M, C]`, and any side information on them."""

    channel: Tensor
    side: Any = None


def as_drawn(given: Any, operator: Operator, owner: str) -> Drawn:
    """From channels, a tuple of just those, or a dict of "channel" and "side"."""
    side = None
    if isinstance(given, Mapping) and {*given} - {"side"} == {"channel"}:
        given, side = given["channel"], given.get("side")
    elif isinstance(given, tuple | list) and len(given) == 1:
        (given,) = given
    if not isinstance(given, Tensor | np.ndarray):
        raise TypeError(
            f"{owner} must give complex channels, or dicts of 'channel' and 'side'; got "
            f"{type(given).__name__}"
        )
    channel = given if isinstance(given, Tensor) else torch.from_numpy(given)
    if channel.ndim == 4 and getattr(operator, "num_taps", 1) == channel.shape[3]:
        channel = channel.flatten(2)
    _checks.complex_matrices(name := f"the channels of {owner}", channel, *operator.channel_shape)
    if channel.ndim != 3:
        raise ValueError(f"{name} need one leading axis, got shape {list(channel.shape)}")
    if free_to_read(channel):
        _checks.finite(name, channel)
        if not channel.flatten(1).any(1).all():
            raise ValueError(f"one of {name} is all zero, and has no NMSE; leave it out")
    return Drawn(channel.detach().resolve_conj().to(operator.like.dtype), side)


def opened(channels: OwnChannels, operator: MIMOOperator) -> Any:
    """A tensor of them all, a `Dataset`, or a function."""
    if isinstance(channels, str | os.PathLike):
        channels = ChannelFile(os.fspath(channels))
    if isinstance(channels, ChannelFile):
        return channels.matrices(operator)
    if isinstance(channels, Tensor | np.ndarray):
        return as_drawn(channels, operator, "the tensor").channel.cpu()
    is_indexed = hasattr(channels, "__getitem__") and hasattr(channels, "__len__")
    if isinstance(channels, IterableDataset) or not (is_indexed or callable(channels)):
        raise TypeError(
            "channels must be a tensor, a file, a Dataset with a length or a function, got "
            f"{type(channels).__name__}; a DataLoader goes to Trainer.fit itself"
        )
    return channels


def picked(channels: Any, rows: Tensor, operator: MIMOOperator) -> Drawn:
    """Some of a tensor or a `Dataset`."""
    if isinstance(channels, Tensor):
        return Drawn(channels[rows])
    items = default_collate([channels[row] for row in rows.tolist()])
    return as_drawn(items, operator, "the Dataset")


def called(
    function: Callable[..., Any], count: int, generator: torch.Generator, operator: MIMOOperator
) -> Drawn:
    """`function(count)`, with the `generator` if it names one. PyTorch's own is seeded too."""
    given = (
        {"generator": generator} if "generator" in inspect.signature(function).parameters else {}
    )
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(torch.randint(2**32, (), generator=generator)))
        drawn = as_drawn(function(count, **given), operator, "the function")
    if len(drawn.channel) != count:
        raise ValueError(f"the function was asked for {count} channels, and gave {len(drawn[0])}")
    return drawn
