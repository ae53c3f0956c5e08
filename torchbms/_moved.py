"""Modules of earlier releases under their old names, which programs and pickles still use."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    f"torchbms.{old}": f"torchbms.{new}"
    for old, new in (
        ("cli.blocks", "cli.parallel_blocks"),
        ("cli.reading", "cli.capture_flags"),
        ("diagnosis.chains", "diagnosis.chain_faults"),
        ("diagnosis.hardware", "diagnosis.hardware_check"),
        ("diagnosis.noise", "diagnosis.noise_level"),
        ("diffuse.sharp", "diffuse.reported_paths"),
        ("estimators.gates", "offgrid.gates"),
        ("estimators.names", "estimators.registry"),
        ("experiments.entries", "experiments.sweep_methods"),
        ("experiments.runner", "experiments.sweep_runner"),
        ("files.coding", "files.adc_codes"),
        ("files.halves", "files.complex_pairs"),
        ("files.hardware", "files.stored_hardware"),
        ("files.names", "files.variable_names"),
        ("grid.fit", "grid.support_fit"),
        ("grid.scales", "grid.learned_scales"),
        ("inference.scale", "inference.scale_check"),
        ("receiver.link", "receiver.precoded_link"),
        ("receiver.sionna", "channels.sionna"),
        ("training.build", "training.recipe_models"),
        ("training.config", "training.recipe_files"),
        ("training.hardware", "training.random_front_ends"),
        ("training.layered", "training.layer_loss"),
        ("training.link", "training.link_training"),
        ("training.module", "training.estimator_training"),
        ("training.recipe", "training.train_command"),
        ("training.safety", "training.stop_signals"),
        ("training.scored", "training.scored_module"),
        ("training.source", "training.channel_source"),
    )
}


class _OldNames(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


sys.meta_path.append(_OldNames())
