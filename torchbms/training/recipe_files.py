"""Find, read and merge recipes."""

import copy
import re
from pathlib import Path
from typing import Any

from torchbms._text import array_size, check_depth, number
from torchbms.channels.models import PAPER
from torchbms.files.variables import FileError
from torchbms.files.yaml_text import parse_yaml, read_yaml
from torchbms.training.flags import Recipe

# A wheel carries the recipes inside the package; a checkout keeps them beside it.
_PACKAGE = Path(__file__).parent.parent
_FOLDERS = (_PACKAGE / "recipes", _PACKAGE.parent / "training")

_SECTIONS = ("system", "estimator", "data", "model", "trainer")
PAPER_KEYS = ("num_paths", "cluster_share", "rays", "max_aod_deg")
_NAMES = ("method", "pilots", "model", "loss", "batch_axis", "angle_unit", "normalize")
_LISTS = ("snr_db", "val_snr_db", "num_paths", "edges", "polarizations")


def shipped_recipes() -> dict[str, Path]:
    """The recipes that come with the package, by name."""
    folder = next(folder for folder in _FOLDERS if folder.is_dir())
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def read_recipe(name: str) -> Recipe:
    """A shipped recipe by name, a YAML file in any usual encoding, or YAML text."""
    if re.match(r"\s*\{|.*:\s", name) and (len(name) > 200 or not Path(name).exists()):
        return parse_recipe("--config", name)
    shipped, path = shipped_recipes(), Path(name)
    if name.lower() in shipped and not path.is_file():
        path = shipped[name.lower()]
    elif not path.exists():
        raise FileError(f"{name} does not exist, and is none of the recipes {', '.join(shipped)}")
    return _as_recipe(name, read_yaml(path, name))


def parse_recipe(name: str, text: str) -> Recipe:
    """The keys of a recipe's text."""
    return _as_recipe(name, parse_yaml(name, text))


def _as_recipe(name: str, content: Any) -> Recipe:
    if not isinstance(content, dict):
        raise FileError(f"{name} is not a recipe: it has no 'key: value' lines")
    return content


def merged(recipes: list[Recipe]) -> Recipe:
    """Later recipes win, and drop the earlier keys that their own choices replace."""
    total: Recipe = {section: {} for section in _SECTIONS}
    for recipe in map(_tidied, recipes):
        system, estimator, data = (recipe.get(name, {}) for name in _SECTIONS[:3])
        if data.get("file"):
            _drop(total["data"], *PAPER_KEYS, "model", "vary_hardware")
        if data.get("model", PAPER) != PAPER:
            _drop(total["data"], *PAPER_KEYS, "file")
        if system.get("users") or system.get("tx"):
            _drop(total["system"], "users", "tx")
        methods = {section.get("method") for section in (estimator, total["estimator"])}
        if len(methods - {None}) == 2:
            _drop(total["estimator"], "options", "start")
        if type(recipe.get("seed_everything")) is int:  # nothing else draws at random
            total["data"]["seed"] = recipe["seed_everything"]
        _update(total, recipe)
    return total


def _drop(section: Recipe, *keys: str) -> None:
    for key in keys:
        section.pop(key, None)


def _update(old: Recipe, new: Recipe) -> None:
    for key, value in new.items():
        if isinstance(value, dict) and isinstance(old.get(key), dict) and "class_path" not in value:
            _update(old[key], value)
        else:
            old[key] = copy.deepcopy(value)


def _tidied(recipe: Recipe) -> Recipe:
    """With values in the form that Lightning's parser takes."""
    check_depth("the recipe", recipe)
    tidy = {
        key: value for key, value in recipe.items() if value is not None or key not in _SECTIONS
    }
    for key, value in tidy.items():
        if key in _SECTIONS and not isinstance(value, dict):
            raise ValueError(f"the section '{key}' must hold 'key: value' lines, got {value!r}")
        if key in (*_SECTIONS, "checkpoint_every", "seed_everything"):
            tidy[key] = _tidy(key, value)
    return tidy


def _tidy(key: str, value: Any) -> Any:
    if key == "file" and isinstance(value, str):
        value = {"path": value}
    if isinstance(value, dict):
        return {name: _tidy(name, inner) for name, inner in value.items()}
    if isinstance(value, str) and key in ("path", "key", "start"):
        return value
    if isinstance(value, str) and key in _NAMES:
        return value.lower()
    if isinstance(value, str) and key in ("rx", "tx"):
        return array_size(value)
    if isinstance(value, str) and key in _LISTS:
        value = re.split(r"[\s,;]+", value.strip("[]() "))
    if isinstance(value, list | tuple):
        value = [
            part
            for item in value
            for part in (item.split() if key in _LISTS and isinstance(item, str) else [item])
        ]
        value = [number(item) for item in value]
        value = value[0] if len(value) == 1 and key in _LISTS else value
    value = number(value)
    if isinstance(value, int | float) and key in ("snr_db", "val_snr_db", "edges"):
        return [value] * (2 if key == "snr_db" else 1)
    return value


def check_all_used(config: Recipe) -> None:
    """Refuse a setting of a complete recipe that the others would leave without effect."""
    system, estimator, data = (config[section] for section in _SECTIONS[:3])
    if system["grid"] and estimator["method"] in ("neural", "gridless"):
        raise ValueError(f"system.grid does not apply to {estimator['method']}, which has its own")
    if system["input_power"] and system["bits"] < 2 and not system["dither"]:
        raise ValueError("system.input_power needs system.bits above 1, or system.dither")
    if data["rays"] != 8 and not data["cluster_share"]:
        raise ValueError("data.rays needs data.cluster_share")
    has_usual_paths = (data["num_paths"], data["cluster_share"], data["max_aod_deg"]) == (4, 0, 90)
    if data["file"] and not has_usual_paths:
        raise ValueError("data.num_paths, cluster_share and max_aod_deg do not apply to a file")
    if estimator["learn_pilots"] and data["vary_hardware"]:
        raise ValueError("estimator.learn_pilots cannot go with data.vary_hardware")
    if system["num_taps"] > 1 and data["vary_hardware"]:
        raise ValueError("system.num_taps cannot go with data.vary_hardware, which draws its own")
    for name in ("beams", "min_range"):
        if system[name] and data["vary_hardware"]:
            raise ValueError(f"system.{name} cannot go with data.vary_hardware")
    if system["polarizations"] != 1 and data["vary_hardware"]:
        raise ValueError("system.polarizations cannot go with data.vary_hardware")
    if estimator["options"].get("site") and not data["file"]:
        raise ValueError("a site's prior is learned from its channels; give --channels FILE")
