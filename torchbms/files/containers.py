"""Open a file of any supported format, and find its variables by their usual names."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchbms.files.complex_pairs import joined
from torchbms.files.formats import matlab, nist, python, sigmf, table
from torchbms.files.recording import Recording
from torchbms.files.variables import FileError, Variable, first_bytes, reading

Test = Callable[[Variable], bool]


@dataclass(frozen=True)
class Container:
    """The variables of one file. Fields of structs and dicts are named `outer.inner`.

    Attributes:
        path: The file.
        variables: By name; two halves of a complex array stand as one.
        from_matlab: Whether batch axes usually come last.
        halves: The name of the whole, for each half.
        recording: How to cut the samples into captures, if they are a stream.
    """

    path: Path
    variables: dict[str, Variable]
    from_matlab: bool
    halves: dict[str, str] = field(default_factory=dict)
    recording: Recording | None = None

    def find(
        self,
        *tiers: Sequence[str],
        key: str | None = None,
        flag: str = "",
        fits: Test | None = None,
    ) -> Variable | None:
        """The variable named `key`, or else by the first tier of usual names that matches.

        Letter case, underscores and the enclosing struct do not matter. Under a usual name, only
        numbers that pass `fits` count.
        """
        if key is not None:
            return self._named(key, flag)
        for names in tiers:
            matches = [v for v in self.matches(names) if fits is None or fits(v)]
            if matches:
                return self._single(matches, names[0], flag)
        return None

    def matches(self, names: Iterable[str]) -> list[Variable]:
        """The numeric variables with any of these names."""
        wanted = set(map(_plain, names))
        return [v for v in self.numeric() if _plain(v.name) in wanted]

    def numeric(self) -> list[Variable]:
        """Those that hold numbers."""
        return [v for v in self.variables.values() if v.kind != "other"]

    def listing(self) -> str:
        """Names and shapes, for messages."""
        ordered = sorted(self.variables.values(), key=lambda v: v.kind == "other")
        shown = [
            f"{v.name} {f'({v.what})' if v.kind == 'other' else list(v.shape)}" for v in ordered
        ]
        return ", ".join(shown[:12] + ["..."] * (len(shown) > 12)) or "nothing"

    def _named(self, key: str, flag: str) -> Variable:
        every = self.variables | {
            half: self.variables[whole] for half, whole in self.halves.items()
        }
        matches = (
            [every[key]]
            if key in every
            else [v for n, v in every.items() if _plain(n) == _plain(key)]
        )
        if not matches:
            raise FileError(f"{self.path} has no variable '{key}'; choose from {self.listing()}")
        return self._single(matches, key, flag)

    def _single(self, matches: list[Variable], meaning: str, flag: str) -> Variable:
        """Of several, the outermost; copies of one value are no rivals."""
        depth = min(v.name.count(".") for v in matches)
        first, *rivals = (v for v in matches if v.name.count(".") == depth)
        if any(
            v.shape != first.shape or not np.array_equal(v.load(True), first.load(True))
            for v in rivals
        ):
            found = " and ".join(f"'{v.name}'" for v in (first, *rivals))
            advice = f"choose with {flag}" if flag else "keep one"
            raise FileError(f"{self.path}: {found} could each be the {meaning}; {advice}")
        return first


def open_container(path: str | Path, carrier_hz: float | None = None) -> Container:
    """List a file's variables. The format is taken from its content, where that tells."""
    path = Path(path)
    head = b"{" if path.is_dir() and any(path.rglob(nist.NAME)) else first_bytes(path)
    from_matlab = head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI")
    is_sigmf, recording = sigmf.is_sigmf(path), None
    traced = not is_sigmf and head.lstrip(b"\xef\xbb\xbf \t\r\n[").startswith(b"{")
    if carrier_hz is not None and not traced:
        raise FileError(f"{path} is no {nist.NAME}, so it takes no carrier frequency")
    variables: Iterable[Variable]
    with reading(path):
        if is_sigmf:
            samples, recording = sigmf.read_sigmf(path)
            variables, from_matlab = [samples], False
        elif b"\x89HDF" in (head[:4], head[512:516]):
            variables, from_matlab = matlab.read_hdf5(path, head.startswith(b"MATLAB"))
        elif head.startswith(b"PK"):
            variables, from_matlab = python.read_zip(path), False
        elif head.startswith(b"\x93NUMPY"):
            variables, from_matlab = python.read_npy(path), False
        elif head.startswith(b"\x80") and path.suffix.lower() in (".pt", ".pth"):
            variables, from_matlab = python.read_torch(path, []), False
        elif traced:
            variables, from_matlab = nist.read_nist(path, carrier_hz), False
        elif from_matlab:
            variables = matlab.read_v5(path, head)
        elif path.suffix.lower() == ".mat" and 0 in head[:4]:
            variables, from_matlab = matlab.read_v4(path), True
        elif head.startswith((b"# Created by Octave", b"Octave-1-")):
            raise FileError(f"{path} is in Octave's own format; save it with -v7 or -hdf5")
        elif path.suffix.lower() in table.SUFFIXES:
            variables = table.read_table(path)
        else:
            raise FileError(
                f"{path} is not a .npz, .npy, .pt, .mat, HDF5, CSV or SigMF file; save it as one"
            )
        whole, halves = joined({variable.name: variable for variable in variables})
    file = Container(path, whole, from_matlab, halves, recording)
    if not file.numeric():
        raise FileError(f"{path} holds no arrays of numbers, but {file.listing()}")
    return file


def _plain(name: str) -> str:
    return re.sub(r"[_\- ]", "", name.rsplit(".", 1)[-1]).lower()
