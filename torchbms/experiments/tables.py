"""Rows of a dataclass as a CSV file with a version. Their last field is the `setting`."""

import csv
import dataclasses
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

from torchbms.files.output import atomic, check_version
from torchbms.files.variables import FileError

Row = TypeVar("Row")


def write_table(path: Path, rows: Sequence[Any], kind: str, version: int) -> None:
    """A figure that does not apply is left empty."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*(field.name for field in dataclasses.fields(rows[0])), f"{kind}_version"])
    for row in rows:
        cells = [
            ("" if math.isnan(cell) else f"{cell:.6g}") if isinstance(cell, float) else cell
            for cell in dataclasses.astuple(row)
        ]
        writer.writerow([*cells, version])
    with atomic(path) as file:
        file.write(text.getvalue().encode("utf-8-sig"))  # spreadsheets need the mark


def read_table(path: str | Path, row_type: type[Row], kind: str, newest: int) -> list[Row]:
    """The inverse of `write_table`."""
    make: Any = row_type
    fields: Any = dataclasses.fields(make)[:-1]
    with open(path, encoding="utf-8-sig", newline="") as file:
        try:
            lines = list(csv.DictReader(file))
        except UnicodeDecodeError:
            raise FileError(f"{path} is not UTF-8, as a {kind} writes it") from None
    rows = []
    for number, line in enumerate(lines, 2):
        try:
            version = int(line[f"{kind}_version"])
            values = {field.name: field.type(line[field.name] or "nan") for field in fields}
        except (KeyError, TypeError, ValueError) as error:
            raise FileError(
                f"{path}, line {number}: not a row as a {kind} writes it ({error!r})"
            ) from None
        check_version(Path(path), kind, version, newest)
        rows.append(make(**values, setting=line.get("setting") or ""))
    return rows
