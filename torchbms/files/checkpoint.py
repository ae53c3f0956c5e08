"""Checkpoints: trained weights with all that is needed to rebuild the estimator."""

from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms.files.checkpoint_file import CHECKPOINT_VERSION as CHECKPOINT_VERSION
from torchbms.files.checkpoint_file import EXPORT_NAME as EXPORT_NAME
from torchbms.files.checkpoint_file import (
    HARDWARE,
    WEIGHTS,
    locate,
    members,
    read_checkpoint,
    sealed,
)
from torchbms.files.checkpoint_file import newest as newest
from torchbms.files.output import atomic
from torchbms.files.own_checkpoint import Like, load_own, pack_own
from torchbms.files.stored_hardware import (
    describe_hardware,
    format_version,
    least_version,
    own_parts,
    restore_adc,
    restore_operator,
)
from torchbms.files.variables import FileError
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.pilots import dft_pilots, zadoff_chu_pilots
from torchbms.priors.plug_and_play import PlugAndPlay
from torchbms.priors.site import LATER_PARTS
from torchbms.registry import TRAINABLE
from torchbms.solvers.base import Estimator
from torchbms.solvers.held_hardware import learns, learns_combiner
from torchbms.solvers.shipped import PRETRAINED as PRETRAINED
from torchbms.solvers.stack import Unrolled

_OF_VERSION_3 = ("site", "draft")
SAVABLE = tuple(TRAINABLE.values())


def save_estimator(estimator: nn.Module, path: str | Path) -> None:
    """Write an estimator that has weights, yours too, as safetensors for `load_pretrained`.

    A learnable front end is saved as what it has become. Of a class of your own it holds no code,
    and `load_pretrained` asks for it again.
    """
    tensors, description = pack(estimator)
    if not has_finite_weights(estimator):
        raise ValueError(f"the weights are NaN or infinite, so {path} was not written")
    with atomic(Path(path)) as file:
        file.write(safetensors.torch.save(tensors, {"torchbms": description}))


def load_pretrained(
    name_or_path: str | Path,
    operator: MIMOOperator | None = None,
    *,
    adc: ADC | None = None,
    like: Like | None = None,
    **options: Any,
) -> Any:
    """Rebuild a trained estimator, in eval mode. No pickled code is run.

    Args:
        name_or_path: "neural", "unrolled-bmsgrasp", "unrolled-bmsgrahtp" or "gridless"; or a
            .safetensors file, a Lightning .ckpt or the folder of a training run.
        operator: The arrays and pilots to use; by default those that the weights were trained on.
        adc: Likewise for the ADC.
        like: For an `Unrolled`, a `PlugAndPlay` or a module of your own: an untrained one, which is
            copied and not changed. Or a function that builds one from the operator and any `adc`.
        **options: Constructor arguments to replace, such as `num_paths`.
    """
    path = locate(name_or_path)
    tensors, description = read_checkpoint(path)
    if description.get("own_code"):
        estimator = load_own(path, tensors, description, like, operator, adc, options)
    elif like is not None:
        raise ValueError(f"{path} rebuilds its {description['estimator']} itself; leave out like=")
    else:
        estimator = _rebuilt(path, tensors, description, operator, adc, options)
    if not has_finite_weights(estimator):
        raise FileError(f"{path} holds weights that are NaN or infinite, from a run that diverged")
    return estimator.eval()


def _rebuilt(
    path: Path,
    tensors: dict[str, Tensor],
    description: dict[str, Any],
    operator: MIMOOperator | None,
    adc: ADC | None,
    options: dict[str, Any],
) -> Estimator:
    for argument, name in description.get("own_parts", {}).items():
        if {"operator": operator, "adc": adc}[argument] is None:
            raise ValueError(
                f"{path} was saved with a {name}, which no checkpoint can hold; "
                f"pass it again to load_pretrained, in {argument}="
            )
    if operator is None or adc is None:
        hardware = members(tensors, HARDWARE)
        operator = operator or restore_operator(hardware, None, description["grid"]).to(
            torch.get_default_device()
        )
        adc = adc or restore_adc(hardware)
    kind = {cls.__name__: cls for cls in SAVABLE}[description["estimator"]]
    _checks.options(kind, options)
    estimator = kind(operator, adc=adc, **(description["settings"] | options))
    stored, wanted = members(tensors, WEIGHTS), _weights(estimator)
    if "weights.site.variances" in stored:
        later = (f"weights.site.{name}" for name in LATER_PARTS)
        stored = {name: wanted[name] for name in later if name in wanted} | stored
    if {k: v.shape for k, v in stored.items()} != {k: v.shape for k, v in wanted.items()}:
        if "weights.site.variances" in stored and options.get("site", True):
            num_rx, num_tx = stored["weights.site.variances"].shape
            raise ValueError(
                f"{path} holds the prior of a site, which needs {num_rx}x{num_tx} antennas"
                + " times taps" * (operator.num_taps > 1)
            )
        raise ValueError(f"the weights in {path} do not fit the options {options}")
    estimator.load_state_dict(stored, strict=False)
    return estimator


class LearnedParts(NamedTuple):
    """What was trained of a front end."""

    pilots: Tensor | None = None
    combiner: Tensor | None = None
    adc: ADC | None = None


def learned_parts(name_or_path: str | Path) -> LearnedParts:
    """Those of a checkpoint. Where it does not say, pilots count if they are of no fixed kind."""
    tensors, description = read_checkpoint(locate(name_or_path))
    hardware = members(tensors, HARDWARE)
    with (pilots := hardware["pilots"]).device:
        usual = (
            make(*pilots.shape, dtype=pilots.dtype) for make in (zadoff_chu_pilots, dft_pilots)
        )
        unusual = not any(torch.allclose(pilots, other, atol=1e-5) for other in usual)
    return LearnedParts(
        pilots if description.get("learned_pilots", unusual) else None,
        hardware["combiner"] if description.get("learned_combiner") else None,
        restore_adc(hardware) if description.get("learned_adc") else None,
    )


def learned_pilots(name_or_path: str | Path) -> Tensor | None:
    """A checkpoint's pilots, if they were trained."""
    return learned_parts(name_or_path).pilots


def read_description(path: Path) -> dict[str, Any]:
    """What a checkpoint says about itself."""
    return read_checkpoint(path)[1]


@torch.no_grad()
def has_finite_weights(estimator: nn.Module) -> bool:
    """Whether the weights are finite, and the κ and η that follow from them."""
    values: list[Tensor] = [*estimator.parameters()]
    if isinstance(estimator, Estimator) and not estimator._runs_own_code():
        values += [*estimator.buffers(), *estimator.learned().values()]  # a user's may be masks
    return all(value.isfinite().all() for value in values if not value.is_meta)


def is_savable(estimator: nn.Module) -> bool:
    """All but our estimators that have no weights."""
    kind = type(estimator)
    return kind in (*SAVABLE, Unrolled, PlugAndPlay) or not kind.__module__.startswith("torchbms.")


def pack(estimator: Any) -> tuple[dict[str, Tensor], str]:
    """The tensors and the JSON description of a checkpoint."""
    kind = type(estimator)
    if not isinstance(estimator, nn.Module) or not is_savable(estimator):
        names = ", ".join(cls.__name__ for cls in (*SAVABLE, Unrolled, PlugAndPlay))
        raise TypeError(
            f"a checkpoint holds one of {names} or your own module, not {kind.__name__}"
        )
    return _pack_ours(estimator) if kind in SAVABLE else pack_own(estimator)


def _pack_ours(estimator: Any) -> tuple[dict[str, Tensor], str]:
    operator, adc, settings = estimator.operator, estimator.adc, estimator.settings()
    hardware = describe_hardware(operator, adc)
    version = 3 if any(map(settings.get, _OF_VERSION_3)) else format_version(operator)
    description = {
        "version": max(version, least_version(hardware)),
        "estimator": type(estimator).__name__,
        "settings": settings,
        "learned_pilots": learns(operator.source),
        "grid": [operator.rx_grid, operator.tx_grid, *operator.delay_grid],
    }
    if own := own_parts(operator, adc):  # earlier versions would load plain ones instead
        description |= {"version": 4, "own_parts": own}
    if learns_combiner(operator):
        description["learned_combiner"] = True
    if learns(adc) and "adc" not in own:
        description["learned_adc"] = True
    groups = {WEIGHTS: _weights(estimator), HARDWARE: hardware}
    return sealed(groups, description)


def _weights(estimator: Estimator) -> dict[str, Tensor]:
    state = estimator.state_dict()
    return {
        name: value for name, value in state.items() if not name.startswith(("operator.", "adc."))
    }
