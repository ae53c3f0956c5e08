"""Per-path arrays as ray tracers export them: any units, and padded."""

import warnings
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchbms.files.axes import BatchAxis, squeezed
from torchbms.files.complex_pairs import radians
from torchbms.files.containers import Container
from torchbms.files.delays import find_delays
from torchbms.files.formats import table
from torchbms.files.variables import FileError, Variable
from torchbms.physics.operator import Paths

AngleUnit = Literal["sin", "deg", "rad"]

_GAINS = ("gain", "gains", "alpha", "path_gain", "path_gains")
_POWERS = ("power", "powers", "path_power")
_LOSSES = ("path_loss", "loss")
GAIN_TIERS = [
    _GAINS,
    [f"{name}_{unit}" for name in (*_GAINS, *_POWERS) for unit in ("db", "dbm", "dbw")],
    (*_POWERS, "amplitude", "magnitude"),
    [f"{name}{unit}" for name in _LOSSES for unit in ("", "_db")],
]
_PHASES = [f"{name}{unit}" for name in ("phase", "phases") for unit in ("", "_rad", "_deg")]


def find_gains(file: Container) -> Variable | None:
    """The gains of a file that also has angles of arrival in their shape."""
    names = [
        f"{name}{unit}" for name in ("sin_aoa", "aoa", "aoa_az") for unit in ("", "_deg", "_rad")
    ]
    shapes = [squeezed(variable.shape) for variable in file.matches(names)]
    joined = [v for v in file.numeric() if "+" in v.name]

    def fits(variable: Variable) -> bool:
        own = squeezed(variable.shape)
        return any(shape in (own, (*own, 2)) or (*shape, 2) == own for shape in shapes)

    return file.find(*GAIN_TIERS, fits=fits) or next(filter(fits, joined), None)


def read_paths(
    file: Container, gain: Variable, axis: BatchAxis | None, unit: AngleUnit | None, timed: bool
) -> tuple[Paths, Tensor | None]:
    """Paths `[K, L]`, with padding as zero gains; and if `timed`, their delays in seconds."""
    values = gain.load(padded=True)
    if (
        gain.kind == "real"
        and values.ndim > 2
        and values.shape[-1] == 2
        and not _same_shape(file, gain)
    ):
        values = values[..., 0] + 1j * values[..., 1]
    shape = squeezed(values.shape) if values.ndim > 2 else values.shape
    if len(shape) > 2:
        raise gain.error(
            f"has shape {list(gain.shape)}, but path gains are [K, L]; merge the other axes into K"
        )
    values = values.reshape(shape)
    sines = [_sines(file, end, unit, shape) for end in ("aoa", "aod")]
    # Zero is padding where the angles are zero too, even in dB, unless it is a link's first path.
    padding = (values == 0) & np.logical_and(*((s.reshape(*shape, -1) == 0).all(-1) for s in sines))
    gains = (
        values.astype(np.complex128)
        if values.dtype.kind == "c"
        else _from_real(file, gain, values, padding)
    )
    for field in (gains, *sines):
        padding |= ~np.isfinite(field.reshape(*shape, -1)).all(-1)
    fields = [np.where(padding, 0, gains), *(np.nan_to_num(s, posinf=0, neginf=0) for s in sines)]
    if timed:
        delays = find_delays(file, lambda d: squeezed(d.variable.shape) == squeezed(shape))
        fields.append(delays.seconds().reshape(shape))
    fields = [field.reshape(*[1] * (2 - len(shape)), *field.shape) for field in fields]
    links, paths = fields[0].shape
    if axis is None and file.from_matlab and values.size > 1:
        raise gain.error(
            f"is ambiguous: it may be {links} channels of {paths} paths (--batch-axis first) "
            f"or {paths} of {links} (--batch-axis last)"
        )
    flip = axis == "last" and len(shape) == 2
    tensors = [torch.tensor(np.ascontiguousarray(f.swapaxes(0, 1) if flip else f)) for f in fields]
    return Paths(*tensors[:3]), tensors[3] if timed else None


def _same_shape(file: Container, gain: Variable) -> bool:
    names = ("sin_aoa", "aoa", "aoa_deg", "aoa_rad", "aoa_az")
    return any(v.shape == gain.shape and v.name.lower() != "sin_aoa" for v in file.matches(names))


def _from_real(
    file: Container, gain: Variable, values: np.ndarray, padding: np.ndarray
) -> np.ndarray:
    """Complex gains from amplitudes, powers, dB or losses, and from the phases if there are any."""
    name, values = gain.name.lower(), values.astype(np.float64)
    real = values[np.isfinite(values) & (values != 0)]
    loss = "loss" in name
    in_db = loss or "db" in name or bool(real.size and (real < 0).all() and real.min() < -3)
    if in_db:
        relative = not real.size or abs(real).min() < 40  # then 0 dB is a path, the strongest
        is_table = file.path.suffix.lower() in table.SUFFIXES
        if is_table:  # it needs no padding, so only rows that repeat are such
            padding &= padding.sum(-1, keepdims=True) > 1
        padding &= ~(relative & (np.arange(values.shape[-1] if values.ndim else 1) == 0))
        padding |= (values == 0) & (not relative)
        if is_table and padding.any():
            warnings.warn(
                f"took {padding.sum()} rows whose '{gain.name}' is 0 for padding; if they are "
                "paths, write -0.001",
                stacklevel=2,
            )
        values = 10 ** ((-values if loss and (real > 0).any() else values) / 20)
    elif "power" in name:
        values = np.sqrt(values)
    phase = file.find(_PHASES, fits=lambda v: v.kind == "real" and np.prod(v.shape) == values.size)
    if phase is None or (in_db and "db" not in name):
        unit = "dB" if in_db else "powers" if "power" in name else "amplitudes"
        phases = (
            "all phases are 0, as the file has none"
            if phase is None
            else f"the phases are '{phase.name}'"
        )
        warnings.warn(f"read the real '{gain.name}' as {unit}; {phases}", stacklevel=2)
    return values * np.exp(1j * (0 if phase is None else radians(phase).reshape(values.shape)))


def _sines(file: Container, end: str, unit: AngleUnit | None, shape: tuple[int, ...]) -> np.ndarray:
    """`[K, L]`, or `[K, L, 2]` where the file gives both angles of a direction."""
    variable = file.find([f"sin_{end}"]) or (file.find([end]) if unit == "sin" else None)
    if variable is not None:
        values = _shaped(
            variable, (*shape, 2) if np.prod(variable.shape) == 2 * np.prod(shape) else shape
        )
        if np.nanmax(abs(values)) > 1 + 1e-6:
            raise variable.error(
                f"reaches {np.nanmax(abs(values)):.3g}, so it does not hold sines; "
                f"name it {end}_deg or {end}_rad"
            )
        return values
    azimuth = _angles(file, [end, f"{end}_az"], unit, shape)
    if azimuth is None:
        raise FileError(
            f"{file.path} has path gains but none of sin_{end}, {end}_deg, {end}_rad, "
            f"{end}, {end}_az; add one. It holds {file.listing()}"
        )
    zenith = _angles(file, [f"z{end[1:]}", f"{end}_zenith"], unit, shape)
    elevation = _angles(file, [f"{end}_el"], unit, shape)
    if zenith is None and elevation is not None:
        # Some programs count this angle from the zenith, and others from the horizon.
        from_zenith, from_horizon = (
            np.nanmax(elevation) > np.pi / 2 + 1e-6,
            np.nanmin(elevation) < 0,
        )
        if from_zenith == from_horizon:
            raise FileError(
                f"{file.path}: '{end}_el' may count from the zenith or the horizon; "
                f"save it as {end}_zenith"
            )
        zenith = elevation if from_zenith else np.pi / 2 - elevation
    if zenith is None:
        return np.sin(azimuth)
    return np.stack([np.cos(zenith), np.sin(zenith) * np.sin(azimuth)], -1)


def _angles(
    file: Container, names: list[str], unit: AngleUnit | None, shape: tuple[int, ...]
) -> np.ndarray | None:
    """In radians."""
    for suffix, its_unit in (("_deg", "deg"), ("_rad", "rad"), ("", unit)):
        variable = file.find([name + suffix for name in names])
        if variable is not None and its_unit not in ("deg", "rad"):
            raise variable.error("has no unit in its name; give --angle-unit sin, deg or rad")
        if variable is not None:
            values = _shaped(variable, shape)
            if its_unit == "rad" and np.nanmax(abs(values)) > 7:
                raise variable.error(
                    f"reaches {np.nanmax(abs(values)):.3g}, so it is not in radians; try deg"
                )
            return np.deg2rad(values) if its_unit == "deg" else values
    return None


def _shaped(variable: Variable, shape: tuple[int, ...]) -> np.ndarray:
    if variable.kind != "real" or squeezed(variable.shape) != squeezed(shape):
        raise variable.error(f"must be real with the shape of the gains, {list(shape)}")
    return variable.load(padded=True).astype(np.float64).reshape(shape)
