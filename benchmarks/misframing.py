"""Ways in which slots may fail to match the frame that is stated for them."""

import random
from collections.abc import Callable

import torch
from torch import Tensor

from torchbms.receiver import Frame

#: From the true frame and slots `[K, M, length]` to those that a user hands in.
Fault = Callable[[Frame, Tensor, random.Random], tuple[Frame, Tensor]]


def _changed(frame: Frame, pilots: Tensor | None = None, **sizes: int) -> Frame:
    pilots = frame.pilots if pilots is None else pilots
    usual = {"fft_size": frame.fft_size, "cyclic_prefix": frame.prefixes[0]}
    usual["bits_per_symbol"] = frame.bits_per_symbol
    return Frame(pilots, (pilots == 0).all(0), **usual | sizes)


def _cut(signs: Tensor, first: int, length: int) -> Tensor:
    """Slots of this length from the samples, which repeat."""
    row = signs.transpose(0, 1).flatten(1)
    times = first + torch.arange(len(signs))[:, None] * signs.shape[2] + torch.arange(length)
    return row[:, times % row.shape[1]].transpose(0, 1)


def wrong_start(frame: Frame, signs: Tensor, pick: random.Random) -> tuple[Frame, Tensor]:
    least = 1 + frame.fft_size // 3
    return frame, _cut(signs, pick.randrange(least, frame.length - least), frame.length)


def other_pilots(frame: Frame, signs: Tensor, pick: random.Random) -> tuple[Frame, Tensor]:
    generator = torch.Generator().manual_seed(pick.randrange(2**31))
    turns = 1j ** torch.randint(4, frame.pilots.shape, generator=generator)
    return _changed(frame, frame.pilots * turns), signs


def swapped_iq(frame: Frame, signs: Tensor, _: random.Random) -> tuple[Frame, Tensor]:
    return frame, 1j * signs.conj()


def conjugated_pilots(frame: Frame, signs: Tensor, _: random.Random) -> tuple[Frame, Tensor]:
    return _changed(frame, frame.pilots.conj().resolve_conj()), signs


def mirrored_pilots(frame: Frame, signs: Tensor, _: random.Random) -> tuple[Frame, Tensor]:
    return _changed(frame, frame.pilots.flip(2 if frame.num_subcarriers > 1 else 1)), signs


def pilots_a_symbol_off(frame: Frame, signs: Tensor, _: random.Random) -> tuple[Frame, Tensor]:
    return _changed(frame, frame.pilots.roll(1, 1)), signs


def wrong_prefix(frame: Frame, signs: Tensor, pick: random.Random) -> tuple[Frame, Tensor]:
    stated = _changed(
        frame, cyclic_prefix=min(frame.prefixes[0] + pick.choice((1, 2)), frame.fft_size)
    )
    return stated, _cut(signs, 0, stated.length)


def wrong_fft_size(frame: Frame, signs: Tensor, _: random.Random) -> tuple[Frame, Tensor]:
    stated = _changed(frame, fft_size=2 * frame.fft_size)
    return stated, _cut(signs, 0, stated.length)


def lost_samples(frame: Frame, signs: Tensor, pick: random.Random) -> tuple[Frame, Tensor]:
    """On a flat carrier the rest would be good data, so there they are lost among the pilots."""
    first = pick.randrange(frame.length // 4, frame.length // 2) if frame.fft_size > 1 else 5
    later = _cut(signs, pick.randint(1, 1 + frame.fft_size // 2), frame.length)
    return frame, torch.cat([signs[..., :first], later[..., first:]], 2)


FAULTS: tuple[Fault, ...] = (
    wrong_start,
    other_pilots,
    swapped_iq,
    conjugated_pilots,
    mirrored_pilots,
    pilots_a_symbol_off,
    wrong_prefix,
    wrong_fft_size,
    lost_samples,
)
