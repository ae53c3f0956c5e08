"""Values as people type them."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import yaml

_MOST_CHARACTERS, _MOST_VALUES, _MOST_LEVELS = 2**18, 20_000, 32


def array_size(text: str) -> int | tuple[int, int]:
    """A number for a ULA, such as 64, or a pair for a UPA, such as 8x8."""
    match = re.fullmatch(r"\s*(\d+)\s*(?:[xX×]\s*(\d+)\s*)?", text)
    if match is None:
        raise ValueError(f"'{text}' is not a size such as 64 or 8x8")
    return (int(match[1]), int(match[2])) if match[2] else int(match[1])


def number(value: Any) -> Any:
    """Text such as −10 or 1e3, which is whole, as a number; anything else as it is."""
    if not isinstance(value, str):
        return value
    text = value.strip().replace("−", "-")
    if re.fullmatch(r"[-+]?\d+", text):
        return int(text)
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
        return value
    return int(float(text)) if "e" in text.lower() and float(text).is_integer() else float(text)


def literal(text: str) -> Any:
    """A number, true, false, none, a list or a mapping; else the text itself."""
    if number(text) is not text:
        return number(text)
    if text.lower() == "none":
        return None
    try:
        check_yaml_size("a value", text)
        return yaml.safe_load(text)
    except yaml.YAMLError:
        return text


def check_yaml_size(name: str, text: str) -> None:
    """Raise before a text is built whose aliases or brackets would exhaust memory or the stack."""
    if len(text) > _MOST_CHARACTERS:
        raise ValueError(f"{name} is longer than the limit of {_MOST_CHARACTERS} characters")
    anchors: dict[str | None, tuple[float, float]] = {}  # their values and levels
    open_: list[list[Any]] = [[None, 0, 0]]  # each collection's anchor, values and levels so far
    for event in yaml.parse(text, yaml.SafeLoader):
        anchor, size = getattr(event, "anchor", None), (0.0, 0.0)
        if isinstance(event, yaml.CollectionStartEvent):
            anchors[anchor] = (math.inf, 0)  # while it is open, an alias would have no end
            open_.append([anchor, 1, 0])
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, values, levels = open_.pop()
            size = anchors[anchor] = (values, levels + 1)
        elif isinstance(event, yaml.ScalarEvent):
            size = anchors[anchor] = (1, 0)
        elif isinstance(event, yaml.AliasEvent):
            size = anchors.get(anchor, size)
        inner = open_[-1]
        inner[1:] = inner[1] + size[0], max(inner[2], size[1])
        if inner[1] > _MOST_VALUES or len(open_) + inner[2] > _MOST_LEVELS + 1:
            raise ValueError(
                f"{name} passes the limit of {_MOST_VALUES} values or {_MOST_LEVELS} levels, "
                "with its aliases written out"
            )


def from_json(text: str | bytes) -> Any:
    """Its content, unless that is nested so deeply that it would exhaust the stack."""
    try:
        content = json.loads(text)
    except RecursionError:
        raise ValueError(f"it passes the limit of {_MOST_LEVELS} levels") from None
    check_depth("it", content)
    return content


def check_depth(name: str, content: Any) -> None:
    """Raise if lists and mappings are nested too deeply. Each dot in a key is a level too."""
    waiting = [(content, 0)]
    while waiting:
        value, depth = waiting.pop()
        if depth > _MOST_LEVELS:
            raise ValueError(f"{name} passes the limit of {_MOST_LEVELS} levels")
        if isinstance(value, dict):
            waiting += [(x, depth + 1 + str(key).count(".")) for key, x in value.items()]
        elif isinstance(value, list):
            waiting += [(x, depth + 1) for x in value]


def option(text: str) -> tuple[str, Any]:
    """KEY=VALUE as an argument of a constructor."""
    key, equals, value = text.partition("=")
    if not (key.strip() and equals and value.strip()):
        raise ValueError(f"'{text}' is not KEY=VALUE, such as num_layers=4")
    return key.strip().replace("-", "_").lower(), literal(value.strip())


def print_table(
    title: str, columns: Iterable[float], rows: Mapping[str, Iterable[float]], form: str = "7.2f"
) -> None:
    """Numbers in this `form`, under the values that head their `columns`."""
    width = max(map(len, [title, *rows]))
    print(title.ljust(width), *(f"{value:{form[0]}g}" for value in columns))
    for label, cells in rows.items():
        print(label.ljust(width), *(f"{cell:{form}}" for cell in cells))


def brief(value: Any) -> str:
    """A number, or a tensor of them, to three digits."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list):
        return f"[{', '.join(map(brief, value))}]"
    return f"{value:.3g}" if isinstance(value, float) else repr(value)
