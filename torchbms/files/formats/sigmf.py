"""SigMF recordings, collections and archives, as its specification 1.2 has them."""

import contextlib
import hashlib
import itertools
import re
import tarfile
import zipfile
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np

from torchbms import _checks, _text
from torchbms.files.recording import Recording, Span
from torchbms.files.text import decoded
from torchbms.files.variables import FileError, Variable

_META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_HASHED_BYTES = 2**22
_DATATYPE = re.compile(r"([cr])(f32|f64|[iu]32|[iu]16|[iu]8)(?:_([lb])e)?")


class _File(NamedTuple):
    """Its size, and its bytes between two places."""

    size: int
    read: Callable[[int, int], bytes]

    @staticmethod
    def on_disk(path: Path) -> "_File":
        def read(first: int, stop: int) -> bytes:
            with path.open("rb") as file:
                file.seek(first)
                return file.read(stop - first)

        return _File(path.stat().st_size, read)

    @staticmethod
    def of(data: bytes) -> "_File":
        return _File(len(data), lambda first, stop: data[first:stop])

    def sha512(self) -> str:
        digest = hashlib.sha512()
        for first in range(0, self.size, _HASHED_BYTES):
            digest.update(self.read(first, first + _HASHED_BYTES))
        return digest.hexdigest()


class _Folder(NamedTuple):
    """Files by their names alone, so that no metadata can point outside."""

    path: Path
    files: Mapping[str, Callable[[], _File]]

    def open(self, name: str) -> _File:
        name = PureWindowsPath(name).name
        if name not in self.files:
            raise FileError(f"{self.path} needs '{name}', which is missing; copy it too")
        return self.files[name]()

    def json(self, name: str) -> Any:
        file = self.open(name)
        try:
            return _text.from_json(decoded(file.read(0, file.size)))
        except ValueError as error:
            raise FileError(f"{self.path}: '{name}' is not valid JSON: {error}") from None


class _Stream(NamedTuple):
    """A dataset, the runs of its bytes that hold samples, where it starts, and its rate."""

    file: _File
    runs: list[range]
    ends: list[int]  # of the runs, if they were joined
    dtype: np.dtype
    channels: int
    recording: Recording
    timing: tuple[int, float | None]

    @property
    def step(self) -> int:
        """The bytes of one time."""
        return 2 * self.channels * self.dtype.itemsize

    @property
    def length(self) -> int:
        return self.ends[-1] // self.step

    def read(self, start: int, stop: int) -> np.ndarray:
        """`[time, channels, I and Q]` in the stored type."""
        parts, first, last = [], start * self.step, stop * self.step
        for index in range(bisect_right(self.ends, first), len(self.runs)):
            run = self.runs[index]
            if (before := self.ends[index] - len(run)) >= last:
                break
            if wanted := run[max(first - before, 0) : last - before]:
                parts.append(self.file.read(wanted.start, wanted.stop))
        return np.frombuffer(b"".join(parts), self.dtype).reshape(-1, self.channels, 2)


def is_sigmf(path: Path) -> bool:
    """By its name; an archive may be compressed."""
    pattern = r"\.sigmf(-meta|-data|-collection|\.gz|\.xz|\.bz2|\.zip|\.tar(\.\w+)?)?$"
    return re.search(pattern, path.name.lower()) is not None


def read_sigmf(path: Path) -> tuple[Variable, Recording]:
    """`samples`, `[antennas, time]`: one antenna per channel, or per stream. Integers stay so."""
    with _opened(path) as (folder, entry):
        names = [entry]
        if entry.lower().endswith(_COLLECTION):
            listed = folder.json(entry).get("collection", {}).get("core:streams", [])
            names = [(item["name"] if isinstance(item, dict) else item[0]) for item in listed]
            names = [name.removesuffix(_META) + _META for name in names]
        streams = [_stream(folder, name) for name in names]
    if not streams:
        raise FileError(f"{path} lists no recording in core:streams; add them")
    shortest = min(stream.length for stream in streams)
    segments = [[s.start for s in stream.recording.segments] for stream in streams]
    if len({(s.timing, s.dtype) for s in streams}) > 1 or segments[1:] != segments[:-1]:
        raise FileError(
            f"{path}: its streams differ in type, sample rate, core:offset or segments, so they "
            "are not the antennas of one receiver; keep those that are"
        )
    dtype, shape = streams[0].dtype, (sum(stream.channels for stream in streams), shortest)

    def part(index: tuple[slice, ...] = (slice(None), slice(None))) -> np.ndarray:
        start, stop, _ = index[1].indices(shortest)
        parts = np.concatenate([stream.read(start, stop) for stream in streams], 1)
        values = np.empty(parts.shape[1::-1], np.complex64)
        values.real, values.imag = parts.T
        return values[index[0]]

    zero = 2.0 ** (8 * dtype.itemsize - 1) * (dtype.kind == "u")
    spans = [
        span._replace(length=max(0, min(span.length, shortest - span.start)))
        for span in streams[0].recording.segments
    ]
    marks = [mark for stream in streams for mark in stream.recording.marks]
    samples = Variable(path, "samples", shape, part, "complex", zero=zero, part=part)
    return samples, Recording(spans, marks)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[_Folder, str]]:
    """The files, and the name of the one to start from."""
    if path.suffix.lower() in (_META, _DATA, _COLLECTION):
        beside = {file.name: partial(_File.on_disk, file) for file in path.parent.iterdir()}
        entry = path.stem + _META if path.suffix.lower() == _DATA else path.name
        yield _Folder(path, beside), entry
        return
    archive: Any = zipfile.ZipFile(path) if zipfile.is_zipfile(path) else tarfile.open(path)  # noqa: SIM115
    with archive:
        if isinstance(archive, zipfile.ZipFile):
            members = [(m.filename, m.file_size, m) for m in archive.infolist() if not m.is_dir()]
            extract = archive.open
        else:
            members = [(m.name, m.size, m) for m in archive if m.isfile()]
            extract = archive.extractfile
        _checks.fits_in_memory(str(path), (sum(size for _, size, _ in members),), 1)
        # macOS adds a file that starts with "._" for each one.
        named = [(PurePosixPath(name).name, member) for name, _, member in members]
        named = [(name, member) for name, member in named if not name.startswith("._")]
        entries = [
            [name for name, _ in named if name.endswith(end)] for end in (_COLLECTION, _META)
        ]
        if len(entries[0] or entries[1]) != 1 or len(set(entries[1])) < len(entries[1]):
            raise FileError(
                f"{path} must hold one recording, or one collection of recordings with names of "
                f"their own, but holds {', '.join(name for name, _ in named) or 'nothing'}; "
                "unpack it, and give one"
            )
        files: Any = {name: lambda m=member: _File.of(extract(m).read()) for name, member in named}
        yield _Folder(path, files), (entries[0] or entries[1])[0]


def _stream(folder: _Folder, name: str) -> _Stream:
    meta = folder.json(name)
    fields = meta.get("global", {})
    dtype, channels = _dtype(folder.path, fields), _whole(fields, "num_channels", 1, least=1)
    dataset = fields.get("core:dataset") or name[: -len(_META)] + _DATA
    if fields.get("core:metadata_only") and dataset not in folder.files:
        raise FileError(f"{folder.path} is metadata only, and has no samples")
    file = folder.open(dataset)
    if "core:sha512" in fields and file.sha512() != fields["core:sha512"].lower():
        raise FileError(f"{folder.path}: '{dataset}' does not match its core:sha512; copy it again")

    offset, step = _whole(fields, "offset"), 2 * channels * dtype.itemsize
    captures = _in_order(meta.get("captures") or [{}], offset)
    end, runs, skipped = file.size - _whole(fields, "trailing_bytes"), [], 0
    segments: list[Span] = []
    for (start, capture), (stop, _) in zip(captures, [*captures[1:], (end, {})], strict=True):
        skipped += _whole(capture, "header_bytes")
        first = start * step + skipped if segments else skipped
        stop = max(0, min(stop, (end - skipped) // step))
        runs.append(range(first, stop * step + skipped))
        segments.append(Span(start, max(0, stop - start)))
    ends = [*itertools.accumulate(map(len, runs))]

    marks, stops = [], [*(segment.start for segment in segments), ends[-1] // step]
    for start, mark in _in_order(meta.get("annotations") or [], offset):
        # Without a count, it lasts to the end of its segment.
        stop = stops[bisect_right(stops, start, hi=len(segments))]
        count = _whole(mark, "sample_count", max(0, stop - start))
        marks.append(Span(start, count, str(mark.get("core:label", ""))))
    timing = offset, fields.get("core:sample_rate")
    return _Stream(file, runs, ends, dtype, channels, Recording(segments, marks), timing)


def _in_order(items: list[dict[str, Any]], offset: int) -> list[tuple[int, dict[str, Any]]]:
    """By their start in the dataset. Indices include the offset, but some writers leave it out."""
    starts = [_whole(item, "sample_start") for item in items]
    offset *= min(starts, default=0) >= offset
    return sorted(
        ((n - offset, item) for n, item in zip(starts, items, strict=True)), key=lambda x: x[0]
    )


def _whole(fields: dict[str, Any], name: str, usual: int = 0, least: int = 0) -> int:
    value = _text.number(fields.get(f"core:{name}", usual))
    if not isinstance(value, int | float) or not least <= value < 2**63 or value % 1:
        raise ValueError(f"core:{name} must be a whole number from {least} up, got {value!r}")
    return int(value)


def _dtype(path: Path, fields: dict[str, Any]) -> np.dtype:
    stated = fields.get("core:datatype")
    match = _DATATYPE.fullmatch(str(stated))
    if match is None:
        raise FileError(f"{path}: core:datatype is {stated!r}, not one such as 'cf32_le' or 'ci8'")
    if match[1] == "r":
        raise FileError(f"{path} holds real samples; mix them down to complex baseband first")
    return np.dtype(f"{'>' if match[3] == 'b' else '<'}{match[2][0]}{int(match[2][1:]) // 8}")
