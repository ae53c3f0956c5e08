"""An operator and an ADC as named arrays, the form in which every file stores them."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbms import _checks, _text
from torchbms._tensors import as_complex
from torchbms.files.containers import Container, Test, open_container
from torchbms.files.variables import FileError, Variable
from torchbms.physics.adc import ADC, OneBitADC
from torchbms.physics.arrays import make_array
from torchbms.physics.few_bit import FewBitADC, IdealADC
from torchbms.physics.geometry import Array
from torchbms.physics.mixed_adc import MixedADC
from torchbms.physics.operator import Grid, MIMOOperator
from torchbms.physics.part import is_own
from torchbms.physics.position_array import PositionArray
from torchbms.physics.users import Users

_ARRAY_FIELDS = ("shape", "spacing", "calibration", "polarizations", "positions", "min_range")
_PER_CHAIN = ("chain_num_levels", "chain_edges", "chain_levels")
OPTIONAL_ARRAYS = (
    *(f"{end}_{field}" for end in ("rx", "tx") for field in _ARRAY_FIELDS),
    "separate_users",
    "thresholds",
    "adc_edges",
    "adc_levels",
    "unquantized",
    *_PER_CHAIN,
    "combiner",
)
_OF_VERSION_4 = {
    "combiner",
    "rx_positions",
    "tx_positions",
    "rx_min_range",
    "tx_min_range",
    "chain_edges",
}
_FLAGS = (
    "unquantized",
    "separate_users",
    "rx_polarizations",
    "tx_polarizations",
    "rx_min_range",
    "tx_min_range",
)
WIDEBAND_ARRAYS = ("num_taps", "rolloff", "symbol_length")
# These names are common, so they count only in our own files.
_ONLY_OURS = (*WIDEBAND_ARRAYS, *_PER_CHAIN, "combiner", "rx_positions", "tx_positions")


def describe_hardware(operator: MIMOOperator, adc: ADC) -> dict[str, Tensor]:
    """Everything but the grid, which is the estimator's choice, and any `own_parts`."""
    arrays = {"pilots": operator.pilots}
    arrays |= describe_array("rx", operator.rx) | describe_array("tx", operator.tx)
    if isinstance(operator.tx, Users):
        arrays["separate_users"] = torch.tensor(1, device="cpu")
    if operator.num_taps > 1:
        arrays |= wideband_arrays(operator)
    if operator.combiner is not None:
        arrays["combiner"] = operator.combiner
    arrays |= adc.arrays()
    return {name: value.detach().cpu() for name, value in arrays.items()}


def own_parts(operator: MIMOOperator, adc: ADC) -> dict[str, str]:
    """The name of a user's class, which no file can hold, in the "operator" and in the "adc"."""
    arrays = (*operator.rx.modules(), *operator.tx.modules())
    parts = {"operator": (operator, *arrays), "adc": (*adc.modules(),)}
    found = ((name, next(filter(is_own, modules), None)) for name, modules in parts.items())
    return {name: type(part).__name__ for name, part in found if part is not None}


def describe_array(end: str, array: Array) -> dict[str, Tensor]:
    """The array at the end "rx" or "tx"."""
    arrays = {
        f"{end}_shape": torch.tensor(array.shape, device="cpu"),
        f"{end}_spacing": torch.tensor(array.spacing, dtype=torch.float64, device="cpu"),
    }
    for part in array.modules():
        if isinstance(part, PositionArray):
            arrays = {f"{end}_positions": part.positions}
    if array.min_range is not None:
        arrays[f"{end}_min_range"] = torch.tensor(
            array.min_range, dtype=torch.float64, device="cpu"
        )
    if array.calibration is not None:
        arrays[f"{end}_calibration"] = as_complex(array.calibration)
    if array.polarizations > 1:
        arrays[f"{end}_polarizations"] = torch.tensor(array.polarizations, device="cpu")
    return arrays


def restore_array(end: str, arrays: Mapping[str, Tensor], size: int | None) -> Array:
    """The inverse of `describe_array`; what is absent means a half-wavelength ULA of this size."""
    fields = (arrays.get(f"{end}_{name}") for name in _ARRAY_FIELDS)
    shape, spacing, calibration, stated, positions, nearest = fields
    min_range = None if nearest is None else float(nearest)
    if positions is not None:
        if shape is not None or spacing is not None or (stated is not None and stated != 1):
            raise ValueError(f"{end}_positions cannot go with a shape, a spacing or polarisations")
        array = PositionArray(positions, min_range)
        if calibration is not None and calibration.numel() != array.size:
            raise ValueError(f"{end}_calibration needs one gain for each of the {end}_positions")
        return array if calibration is None else array.with_gains(calibration.flatten() + 0j)
    polarizations = 1 if stated is None or size == 1 else _text.number(str(stated.item()))
    _checks.count(f"{end}_polarizations", polarizations, 2)
    if shape is None and (size or 0) % polarizations:
        raise ValueError(
            f"{size} antennas cannot have two polarisations; --polarizations takes one number "
            "for each end"
        )
    return make_array(
        (size or 0) // polarizations if shape is None else shape.flatten().long().tolist(),
        0.5 if spacing is None else spacing.flatten().tolist(),
        None if calibration is None else calibration.flatten(),
        polarizations,
        min_range,
    )


def stated_size(end: str, arrays: Mapping[str, Tensor]) -> int | None:
    """The number of antennas at one end, if its shape is stated."""
    if f"{end}_positions" in arrays:
        return len(arrays[f"{end}_positions"])
    if f"{end}_shape" not in arrays:
        return None
    return int(arrays[f"{end}_shape"].prod() * arrays.get(f"{end}_polarizations", 1))


def wideband_arrays(source: object) -> dict[str, Tensor]:
    """Those of an operator, or of flags, that are set."""
    values = {name: getattr(source, name) for name in WIDEBAND_ARRAYS}
    return {
        name: torch.from_numpy(np.array(value))
        for name, value in values.items()
        if value is not None
    }


def wideband_options(arrays: Mapping[str, Tensor]) -> dict[str, Any]:
    """The inverse of `wideband_arrays`, as arguments of an operator."""
    defaults = {"num_taps": 1, "rolloff": 0.0, "symbol_length": None}
    stored = {name: arrays[name].item() for name in WIDEBAND_ARRAYS if name in arrays}
    # MATLAB saves whole numbers as doubles.
    return defaults | {name: int(v) if v % 1 == 0 else v for name, v in stored.items()}


def format_version(operator: MIMOOperator) -> int:
    """Of a capture, result or checkpoint: the first that has its taps (2) and polarisations (3)."""
    if max(operator.rx.polarizations, operator.tx.polarizations) > 1:
        return 3
    return 1 + (operator.num_taps > 1)


def least_version(hardware: Mapping[str, object]) -> int:
    """4 for a combiner, positions, ranges or mixed ADCs, which earlier versions would pass over."""
    return 4 if _OF_VERSION_4 & {*hardware} else 1


def stored_hardware(
    file: Container,
    sample_shape: tuple[int, ...],
    ours: bool,
    given: Mapping[str, Tensor],
    notes: list[str],
) -> dict[str, Tensor]:
    """The optional variables of a capture, or those `given` in their place.

    One of another size only shares their name.
    """

    def per_sample(variable: Variable) -> bool:
        shape = variable.shape[:-1] if _has_iq(variable) else variable.shape
        return {*shape} <= {1, *sample_shape} and math.prod(shape) > (variable.kind == "real")

    tests: dict[str, Test] = dict.fromkeys(_FLAGS, lambda v: math.prod(v.shape) == 1)
    tests["thresholds"] = per_sample
    tests["combiner"] = lambda v: len(v.shape) == 2 and v.shape[1] in sample_shape
    readers = {"rx_calibration": _gains, "tx_calibration": _gains}
    readers["thresholds"] = partial(_thresholds, notes=notes)
    names = [name for name in OPTIONAL_ARRAYS + WIDEBAND_ARRAYS if ours or name not in _ONLY_OURS]
    if "rx_positions" in given:
        names = [name for name in names if name not in ("rx_shape", "rx_spacing")]
    found = {name: file.find([name], fits=tests.get(name)) for name in names}
    unused = not ours and "combiner" not in given
    if unused and (variable := file.find(["combiner"], fits=tests["combiner"])):
        notes.append(f"'{variable.name}' is not used; estimate takes one from --combiner")
    return {
        name: readers[name](variable) if name in readers else torch.tensor(variable.load())
        for name, variable in found.items()
        if variable
    } | dict(given)


def _has_iq(variable: Variable) -> bool:
    return variable.kind == "real" and len(variable.shape) > 1 and variable.shape[-1] == 2


def _thresholds(variable: Variable, notes: list[str]) -> Tensor:
    values = torch.tensor(variable.load())
    if values.is_complex():
        return values
    if _has_iq(variable):
        return as_complex(values.double())
    if values.any():
        notes.append(f"took the real '{variable.name}' as the thresholds of both I and Q")
    return values.double() * (1 + 1j)


def read_calibration(path: Path) -> dict[str, Tensor]:
    """`rx_calibration` and `tx_calibration`; a file's only array is the receiver's."""
    file = open_container(path)
    if file.find(["result_version"]) is not None:  # its `gain` is that of the paths
        learned = {name: file.find([name]) for name in ("rx_calibration", "tx_calibration")}
        if not any(learned.values()):
            raise FileError(f"{path} holds estimates, for which no calibration was learned")
        return {name: _gains(variable) for name, variable in learned.items() if variable}
    found = {
        "rx_calibration": file.find(
            ["rx_calibration", "rx_cal", "rx"], ["calibration", "cal", "gain", "gains"]
        ),
        "tx_calibration": file.find(["tx_calibration", "tx_cal", "tx"]),
    }
    arrays = [v for v in file.numeric() if math.prod(v.shape) > 1]
    if not any(found.values()) and len(arrays) == 1:
        found["rx_calibration"] = arrays[0]
    if not any(found.values()):
        raise FileError(
            f"{path}: name the gains rx_calibration or tx_calibration; it holds {file.listing()}"
        )
    return {name: _gains(variable) for name, variable in found.items() if variable}


def read_matrix(path: Path, *names: str) -> Tensor:
    """The variable with one of these names, or the file's only matrix."""
    file = open_container(path)
    matrices = [variable for variable in file.numeric() if len(variable.shape) == 2]
    found = file.find(names) or (matrices[0] if len(matrices) == 1 else None)
    if found is None or len(found.shape) != 2:
        raise FileError(f"{path} needs one matrix named '{names[0]}'; it holds {file.listing()}")
    return torch.tensor(found.load())


def _gains(variable: Variable) -> Tensor:
    values = torch.tensor(variable.load())
    if not values.is_complex() and (values < 0).any() and not (values.abs() == 1).all():
        raise variable.error(
            "is real and in part negative, so it holds dB, phases or I and Q; save complex gains"
        )
    return values


def restore_operator(
    arrays: Mapping[str, Tensor], num_chains: int | None, grid: Grid | None
) -> MIMOOperator:
    """The inverse of `describe_hardware`; what is absent means a half-wavelength ULA."""
    combiner = arrays.get("combiner")
    num_rx = num_chains if combiner is None else len(combiner)
    if combiner is not None and num_chains not in (None, combiner.shape[1]):
        raise ValueError(
            f"the combiner of shape {[*combiner.shape]} is not [antennas, beams] "
            f"for {num_chains} rows of samples"
        )
    separate = "separate_users" in arrays and bool(arrays["separate_users"].any())
    if separate:
        arrays = {name: value for name, value in arrays.items() if name != "tx_polarizations"}
    ends: dict[str, Any] = {
        f"{end}_array": restore_array(end, arrays, size)
        for end, size in (("rx", num_rx), ("tx", len(arrays["pilots"])))
    }
    if separate:
        ends["tx_array"] = Users(ends["tx_array"].size)
    options = ends | wideband_options(arrays)
    return MIMOOperator(arrays["pilots"], num_rx, grid, combiner=combiner, **options)


def restore_adc(arrays: Mapping[str, Tensor], num_rx: int | None = None) -> ADC:
    """The inverse of `describe_hardware`; what is absent means one bit at zero."""
    given = [name for name in ("thresholds", "adc_edges", "unquantized") if name in arrays]
    if "chain_edges" in arrays:
        if {*given} - {"thresholds"}:
            raise ValueError("the file states an ADC for each chain; omit --bits and --edges")
        if missing := {*_PER_CHAIN} - {*arrays}:
            raise ValueError(f"chain_edges needs {missing.pop()}")
        return MixedADC.from_arrays(arrays)
    if "unquantized" in given and not arrays["unquantized"].any():
        given.remove("unquantized")
    if len(given) > 1:
        raise ValueError(f"{given[0]} and {given[1]} describe different ADCs; give one")
    if given == ["unquantized"]:
        return IdealADC()
    if given == ["adc_edges"]:
        levels = arrays.get("adc_levels")
        return FewBitADC(
            arrays["adc_edges"].flatten(), levels=None if levels is None else levels.flatten()
        )
    thresholds = arrays.get("thresholds")
    # MATLAB has no vectors: it may store one threshold per antenna as a row.
    if thresholds is not None and thresholds.shape == (1, num_rx):
        thresholds = thresholds.flatten()
    if thresholds is not None and thresholds.is_complex() and not thresholds.any():
        thresholds = None
    return OneBitADC(thresholds=thresholds)
