"""Modules of earlier releases under their old names, which programs and pickles still use.

No two files of the package share a name, so a module that has changed its folder is found by that.
"""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType

_PACKAGE = Path(__file__).parent
_OLD_FOLDERS = "diagnosis diffuse estimators grid inference joint messages offgrid review"
#: Today's file name, for each module of another name or from a folder that still exists.
RENAMED = {
    "cli.blocks": "parallel_blocks",
    "cli.reading": "capture_flags",
    "diagnosis.chains": "chain_faults",
    "diagnosis.hardware": "hardware_check",
    "diagnosis.noise": "noise_level",
    "diagnosis.user_offsets": "carrier_offsets",
    "diffuse.sharp": "reported_paths",
    "estimators.gridless": "gridless_bms",
    "estimators.names": "registry",
    "estimators.neural": "neural_bms",
    "experiments.entries": "sweep_methods",
    "experiments.runner": "sweep_runner",
    "files.coding": "adc_codes",
    "files.halves": "complex_pairs",
    "files.hardware": "stored_hardware",
    "files.names": "variable_names",
    "grid.fit": "support_fit",
    "grid.scales": "learned_scales",
    "inference.execution": "call",
    "inference.scale": "scale_check",
    "joint.symbols": "constellation",
    "messages.gaussian": "messages",
    "messages.loop": "driver",
    "messages.pilot_step": "linear_step",
    "receiver.link": "precoded_link",
    "receiver.pusch": "pusch",
    "receiver.pusch_settings": "pusch_settings",
    "receiver.sionna": "sionna",
    "receiver.transport": "transport",
    "training.build": "recipe_models",
    "training.config": "recipe_files",
    "training.hardware": "random_front_ends",
    "training.layered": "layer_loss",
    "training.link": "link_training",
    "training.module": "estimator_training",
    "training.recipe": "train_command",
    "training.safety": "stop_signals",
    "training.scored": "scored_module",
    "training.source": "channel_source",
}


def _name_today(old: str) -> str | None:
    folder, _, file = old.partition(".")
    if old not in RENAMED and folder not in _OLD_FOLDERS.split():
        return None
    path = next(_PACKAGE.rglob(f"{RENAMED.get(old, file)}.py"), None)
    return ".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts) if path else None


class _OldNames(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "torchbms":
            return None
        if old in _OLD_FOLDERS.split():
            return ModuleSpec(name, self, is_package=True)
        today = _name_today(old)
        return None if today is None else ModuleSpec(name, self, loader_state=today)

    def exec_module(self, module: ModuleType) -> None:
        if module.__spec__ and (today := module.__spec__.loader_state):
            sys.modules[module.__name__] = importlib.import_module(today)


sys.meta_path.append(_OldNames())
