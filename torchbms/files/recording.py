"""Cut a stream of samples into captures, by its segments and annotations."""

import re
from typing import NamedTuple

import numpy as np

from torchbms.files.variables import Variable

_BURST = re.compile("pilot|preamble|training|burst|slot", re.IGNORECASE)


class Span(NamedTuple):
    """Some samples of the stream."""

    start: int
    length: int
    label: str = ""


class Recording(NamedTuple):
    """Segments have no gap in time inside them. `marks` are the annotations."""

    segments: list[Span]
    marks: list[Span]

    def annotated(self, total: int, length: int, notes: list[str]) -> list[int]:
        """The starts of annotations of this length, or of longer ones whose label names a burst."""
        fitting = [m for m in self.marks if length <= m.length and m.start + length <= total]
        named = [mark for mark in fitting if _BURST.search(mark.label)]
        marks = [m for m in named or fitting if m.length == length] or named
        starts = sorted({mark.start for mark in marks})
        if 0 < len(starts) * length < total:
            notes.append(f"took the {len(starts)} annotated bursts of the recording")
        return starts

    def cut(
        self, samples: Variable, values: np.ndarray, length: int, notes: list[str]
    ) -> np.ndarray:
        """`[M, time]` as `[K, M, length]`.

        Annotations say where captures start. Otherwise segments do: equal ones hold one each.
        """
        starts = self.annotated(values.shape[1], length, notes)
        if not starts:
            self.check_length(samples, length)
            starts = self._starts(length)
            if left := sum(segment.length for segment in self.segments) - len(starts) * length:
                notes.append(
                    f"left out {left} samples at the ends of segments; annotations of {length} "
                    "samples can say where captures start"
                )
        return np.stack([values[:, start : start + length] for start in starts])

    def check_length(self, samples: Variable, length: int) -> None:
        """Raise unless some segment has so many samples."""
        if (longest := max(segment.length for segment in self.segments)) < length:
            raise samples.error(
                f"has segments of up to {longest} samples, too few for {length}; check the "
                "pilots or the frame"
            )

    def _starts(self, length: int) -> list[int]:
        lengths = [segment.length for segment in self.segments]
        uneven_runs = len(set(lengths)) > 1 and not any(n % length for n in lengths)
        most = None if uneven_runs or len(lengths) == 1 else 1
        return [
            start
            for first, count, _ in self.segments
            for start in range(first, first + count - length + 1, length)[:most]
        ]
