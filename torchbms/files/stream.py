"""The samples of a variable as rows of an ADC's levels, read a window at a time."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchbms._tensors import swapped_iq
from torchbms.files.axes import Reading
from torchbms.files.iq import complex_values, iq_axis_of, note_iq_axis
from torchbms.files.variables import Variable

_LOADED_WHOLE = 2**20  # samples
_SPECIMENS, _SPECIMEN_SAMPLES = 16, 2**13


class Streams:
    """K rows `[M, T]`. Short ones are loaded at once, as are those of a compressed file.

    Args:
        variable: The samples.
        reading: What its axes count, without that of I and Q.
        iq_axis: As the user gave it.
        decode: From stored values `[K, M, T]` to levels. It must see all the codes in use.
        window: The length of a usual read.
    """

    def __init__(
        self,
        variable: Variable,
        reading: Reading,
        iq_axis: int | None,
        decode: Callable[[Tensor], Tensor],
        window: int,
    ) -> None:
        self.variable, self.reading, self.decode = variable, reading, decode
        self.count, self.num_chains, self.length = reading.sizes()
        self.iq_axis, self.whole = iq_axis_of(variable, iq_axis), None
        note_iq_axis(variable, iq_axis)
        is_short = math.prod(reading.shape) <= _LOADED_WHOLE or self.length <= window
        if variable.part is None or is_short:
            self.whole = decode(reading.arranged(complex_values(variable, self.iq_axis)))
            return
        size = math.ceil(_SPECIMEN_SAMPLES / self.num_chains)
        starts = np.linspace(0, max(0, self.length - size), _SPECIMENS).astype(int).tolist()
        rows = np.linspace(0, self.count - 1, _SPECIMENS).astype(int).tolist()
        parts = [self._stored(k, slice(t, t + size)) for k, t in zip(rows, starts, strict=True)]
        self.specimen = torch.cat(parts, 2)
        decode(self.specimen.clone())

    def read(self, row: int, start: int, stop: int) -> Tensor:
        """`[M, stop - start]`."""
        if self.whole is not None:
            return self.whole[row, :, start:stop]
        stored = self._stored(row, slice(start, stop))
        return self.decode(torch.cat([stored, self.specimen], 2))[0, :, : stored.shape[2]]

    def _stored(self, row: int, times: slice) -> Tensor:
        variable, (form, shape, _) = self.variable, self.reading
        wanted = {"k": slice(row, row + 1), "n": times}
        letters = iter(letter for letter, size in zip(form, shape, strict=True) if size > 1)
        index = tuple(
            wanted.get(next(letters), slice(None))
            if size > 1 and axis != self.iq_axis
            else slice(None)
            for axis, size in enumerate(variable.shape)
        )
        sizes = tuple(
            len(range(size)[cut]) for size, cut in zip(variable.shape, index, strict=True)
        )
        read = variable.part
        assert read is not None
        part = dataclasses.replace(variable, shape=sizes, loader=lambda: read(index))
        new = {"k": 1, "m": self.num_chains, "n": len(range(self.length)[times])}
        reading = self.reading._replace(shape=tuple(new[letter] for letter in form))
        return reading.arranged(complex_values(part, self.iq_axis))


@dataclasses.dataclass(frozen=True)
class Stretch:
    """Samples of one row with no gap in time, to slice as `[M, length]`."""

    streams: Streams
    row: int
    first: int
    length: int
    swap_iq: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.streams.num_chains, self.length

    def __getitem__(self, index: tuple[slice, slice]) -> Tensor:
        start, stop, _ = index[1].indices(self.length)
        part = self.streams.read(self.row, self.first + start, self.first + stop)[index[0]]
        return swapped_iq(part) if self.swap_iq else part
