"""Modules of earlier releases under their old names, which programs and pickles still use."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    f"torchbms.{old}": f"torchbms.{new}"
    for old, new in (
        ("diagnosis.hardware", "diagnosis.hardware_check"),
        ("estimators.gates", "offgrid.gates"),
        ("estimators.names", "estimators.registry"),
        ("files.hardware", "files.stored_hardware"),
        ("files.names", "files.variable_names"),
        ("receiver.sionna", "channels.sionna"),
        ("training.hardware", "training.random_front_ends"),
        ("training.link", "training.link_training"),
    )
}


class _OldNames(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


sys.meta_path.append(_OldNames())
