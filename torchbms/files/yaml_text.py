"""YAML files that people type, in any usual encoding."""

from pathlib import Path
from typing import Any

import yaml

from torchbms import _text
from torchbms._text import check_yaml_size
from torchbms.files.text import decoded
from torchbms.files.variables import FileError, first_bytes


def read_yaml(path: Path, name: str) -> Any:
    """The content of a file, which messages call `name`."""
    first_bytes(path)
    with path.open("rb") as file:  # more than any text within the limit
        content = parse_yaml(name, decoded(file.read(2**21)))
    if "\ufffd" in str(content):  # in a comment it does no harm
        raise FileError(f"{name} has a value in an unknown encoding; save it as UTF-8")
    return content


def parse_yaml(name: str, text: str) -> Any:
    """The content of a text."""
    try:
        check_yaml_size(name, text)
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        raise FileError(f"{name} is not valid YAML: {error}") from None


class _Loader(yaml.SafeLoader):
    """YAML would silently keep the last of two equal keys."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        for index, (key, _) in enumerate(node.value):
            if key.value in keys[:index]:
                raise yaml.YAMLError(
                    f"'{key.value}' stands twice, at line {key.start_mark.line + 1}"
                )
        return super().construct_mapping(node, deep)


def numbers_in(value: Any) -> Any:
    """With all text that spells a number as that number, at any depth."""
    if isinstance(value, dict):
        return {name: numbers_in(inner) for name, inner in value.items()}
    return [*map(numbers_in, value)] if isinstance(value, list) else _text.number(value)
