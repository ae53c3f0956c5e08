"""Cut a stream of samples into captures, by its segments and annotations."""

import re
from bisect import bisect_left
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

    def annotated(self, total: int, length: int, notes: list[str], repeats: bool) -> list[Span]:
        """The annotations of this length, or else longer ones whose label names a burst.

        Each is cut to that length, unless it has room for several `repeats` of it.
        """
        fitting = [m for m in self.marks if length <= m.length and m.start + length <= total]
        named = [mark for mark in fitting if _BURST.search(mark.label)]
        marks = [m for m in named or fitting if m.length == length] or named
        marks += [mark for mark in named if repeats and mark.length >= 2 * length]
        longest, spans = dict(sorted(mark[:2] for mark in marks)), list[Span]()
        for start, size in longest.items():
            own = min(size, total - start) if repeats and size >= 2 * length else length
            if not spans or start + own > sum(spans[-1][:2]):  # else it lies within the last
                spans.append(Span(start, own))
        starts = [*longest]
        if 0 < sum(span.length for span in spans) < total:
            is_cut = any(longest[span.start] > span.length for span in spans)
            only = f", and only the first {length} samples of a longer one" * is_cut
            notes.append(f"took the {len(spans)} annotated bursts of the recording{only}")
        lost = sum(
            bisect_left(starts, mark.start - length + 1) == bisect_left(starts, sum(mark[:2]))
            for mark in self.marks
            if _BURST.search(mark.label)
        )
        if lost and spans:
            notes.append(
                f"left out {lost} annotated bursts that do not have {length} samples in the file"
            )
        return spans

    def cut(
        self, samples: Variable, values: np.ndarray, length: int, notes: list[str]
    ) -> np.ndarray:
        """`[M, time]` as `[K, M, length]`.

        Annotations say where captures start. Otherwise segments do: equal ones hold one each.
        """
        starts = [span.start for span in self.annotated(values.shape[1], length, notes, False)]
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
