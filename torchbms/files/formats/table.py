"""CSV files with a header: one row for each path, and one variable `[links, paths]` per column."""

import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchbms import _checks
from torchbms.files.text import decoded
from torchbms.files.variables import FileError, Variable, unreadable

SUFFIXES = (".csv", ".tsv", ".txt")
_DELIMITERS = (",", ";", "\t", "|", " ")
_COUNTER = r"(_?(id|index|idx|no|number))?"
_LINK = re.compile(
    "(link|channel|user|ue|bs|rx|tx|snapshot|reali[sz]ation|sample|drop|scene|step)" + _COUNTER
)
# These name a link only if their column holds labels, and not, say, coordinates.
_LOOSE_LINK = re.compile(
    "((link|channel|user|ue|bs|rx|tx|receiver|transmitter|terminal|station|position|location|point"
    "|snapshot|reali[sz]ation|drop|scene|trial|run|frame)_?)+(id|index|idx|no|nr|num|number|name)?"
)
_QUANTITY = re.compile(
    "gain|alpha|power|loss|amp|mag|phase|real|imag|^(re|im)$|[az]o[ad]|angle|delay|tau|toa|doppler"
    "|cluster|bounce|interaction|reflection|los|type|order"
)
_PATH = re.compile("(path|ray|mpc)" + _COUNTER)
_UNITS = {"degree": "deg", "degrees": "deg", "radian": "rad", "radians": "rad", "sec": "s"}
_REAL = r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?"
_NUMBER = re.compile(rf"[-+]?({_REAL}j?|{_REAL}[-+]{_REAL}j|inf|nan)")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(path: Path) -> list[Variable]:
    """Rows belong to one link where columns such as `link` or `user` agree."""
    text = unicodedata.normalize("NFKC", decoded(path.read_bytes())).replace("−", "-")
    # The delimiter is the one under which the most cells are numbers.
    header, rows = max(
        (_table(text, delimiter) for delimiter in _DELIMITERS),
        key=lambda table: sum(map(_is_number, (c for row in table[1][:50] for c in row.cells))),
    )
    if not rows:
        raise FileError(
            f"{path} is no table of numbers under a header that names its columns, such as "
            "'link, gain_db, phase_deg, aoa_deg, aod_deg'"
        )
    for row in rows:
        if any(row.cells[len(header) :]):
            raise FileError(f"{path}, line {row.line}: more cells than the {len(header)} columns")
        row.cells.extend([""] * (len(header) - len(row.cells)))
    links, places = _links(header, rows)
    if not max(links):
        _note_groups(path, header, rows)
    shape = (max(links) + 1, max(places) + 1)
    _checks.fits_in_memory(str(path), (*shape, len(header)), 8)

    def load(index: int) -> np.ndarray:
        if header.count(header[index]) > 1:
            raise FileError(f"{path} has two columns named '{header[index]}'; keep one")
        numbers = _column(path, header[index], [(row.line, row.cells[index]) for row in rows])
        values = np.full(shape, np.nan, numbers.dtype)
        values[links, places] = numbers
        return values

    variables = []
    for index, name in enumerate(header):
        numbers = [_tidy(row.cells[index]) for row in rows if _is_number(row.cells[index])]
        if name and numbers:
            is_complex = any(number.endswith("j") for number in numbers)
            kind = "complex" if is_complex else "real"
            variables.append(Variable(path, name, shape, partial(load, index), kind))  # type: ignore[arg-type]
        elif name:
            variables.append(unreadable(path, name, "text"))
    return variables


def _table(text: str, delimiter: str) -> tuple[list[str], list[_Row]]:
    """The header is the last full row before the first one of mostly numbers."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    header: list[str] = []
    rows: list[_Row] = []
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            filled = [cell for cell in cells if cell]
            if not filled or (rows and cells[0].startswith(("#", "%"))):
                continue
            numbers = sum(map(_is_number, filled))
            if not rows and numbers == 0 and len(filled) >= sum(map(bool, header)):
                header = [
                    _name(cell) for cell in cells[cells[0] in ("#", "%") and delimiter == " " :]
                ]
            elif header and numbers >= (1 if rows else max(2, sum(map(bool, header)) // 2)):
                rows.append(_Row(reader.line_num, cells))
    except csv.Error:
        return [], []
    return header, rows


def _name(title: str) -> str:
    """`AoA (degrees)` is `aoa_deg`."""
    words = re.findall(r"[a-z0-9]+", re.sub("[°\ufffd]", " deg ", title.lower().replace("μ", "u")))
    return "_".join(_UNITS.get(word, word) for word in words)


def _tidy(cell: str) -> str:
    """As Python writes it, also for `1+2i`, `(1,234.5)` and `1.234,5-`."""
    text = re.sub(r"[\s°']", "", cell.lower()).replace("+-", "-")
    text = re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", text).strip("()")
    text = re.sub(r",(?=\d{3}(,\d{3})*\.)|\.(?=\d{3}(\.\d{3})*,)", "", text)
    return re.sub("i$", "j", text)


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(_tidy(cell).replace(",", ".")) is not None


def _column(path: Path, name: str, cells: list[tuple[int, str]]) -> np.ndarray:
    """A comma is the decimal mark, unless the column also has points as such."""
    texts = [_tidy(cell) for _, cell in cells]
    points = any("." in text for text in texts)
    for (line, cell), text in zip(cells, texts, strict=True):
        if not _is_number(cell) or (points and "," in text):
            raise FileError(f"{path}, line {line}: '{cell}' in the column '{name}' is not a number")
    values = np.array([complex(text.replace(",", ".")) for text in texts])
    return values if any(text.endswith("j") for text in texts) else values.real


def _links(header: list[str], rows: list[_Row]) -> tuple[list[int], list[int]]:
    """The link of each row, and its place there. A path's number that repeats starts a new one."""
    keys, counters = (
        [index for index, name in enumerate(header) if pattern.fullmatch(name)]
        for pattern in (_LINK, _PATH)
    )
    keys += [k for k, name in enumerate(header) if _LOOSE_LINK.fullmatch(name) and _labels(rows, k)]
    numbers: dict[tuple[object, ...], int] = {}
    seen: Counter[tuple[object, ...]] = Counter()
    links, places, key = [], [], ("",) * len(keys)
    for row in rows:  # a spreadsheet leaves merged cells empty
        key = tuple(row.cells[index] or above for index, above in zip(keys, key, strict=True))
        path = (key, *(row.cells[index] for index in counters))
        seen[path] += bool(counters)
        links.append(numbers.setdefault((key, seen[path]), len(numbers)))
        places.append(seen[links[-1],])
        seen[links[-1],] += 1
    return links, places


def _labels(rows: list[_Row], index: int) -> set[str]:
    """The values of a column, if they are names or whole numbers."""
    cells = {row.cells[index] for row in rows} - {""}
    return set() if any(_is_number(x) and re.search(r"[.,]\d*[1-9]", x) for x in cells) else cells


def _note_groups(path: Path, header: list[str], rows: list[_Row]) -> None:
    """Where all rows make one link, although a column of another name sorts them into groups."""
    for index, name in enumerate(header):
        if 1 < len(_labels(rows, index)) < len(rows) and not _QUANTITY.search(name):
            warnings.warn(
                f"{path}: all {len(rows)} paths are taken for one link; if the column '{name}' "
                "tells links apart, name it 'link'",
                stacklevel=2,
            )
