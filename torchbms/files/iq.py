"""Complex values from arrays that may hold I and Q along an axis."""

import warnings

import numpy as np

from torchbms.files.variables import Variable


def iq_axes(variable: Variable) -> list[int]:
    """The axes of a real array that could tell I from Q, the last first."""
    if variable.kind != "real" or len(variable.shape) < 3:
        return []
    return [axis for axis, size in enumerate(variable.shape) if size == 2][::-1]


def is_complex(variable: Variable) -> bool:
    """Whether it holds complex numbers, as such or along an I/Q axis."""
    return variable.kind == "complex" or bool(iq_axes(variable))


def stored_shape(variable: Variable, iq_axis: int | None) -> tuple[int, ...]:
    """Its shape without the I/Q axis."""
    axis = iq_axis_of(variable, iq_axis)
    return tuple(size for index, size in enumerate(variable.shape) if index != axis)


def complex_values(
    variable: Variable,
    iq_axis: int | None = None,
    *,
    allow_real: bool = False,
    padded: bool = False,
) -> np.ndarray:
    """Load it in that shape."""
    values, axis = variable.load(padded), iq_axis_of(variable, iq_axis)
    dtype = np.complex128 if values.dtype in (np.float64, np.complex128) else np.complex64
    if axis is not None:
        note_iq_axis(variable, iq_axis)
        parts = np.moveaxis(values, axis, 0)
        values = np.empty(stored_shape(variable, iq_axis), dtype)
        values.real, values.imag = parts
    elif variable.kind == "real" and not allow_real:
        raise variable.error(
            f"of shape {list(values.shape)} is real, with no I/Q axis of size 2 and no other half; "
            "save it as complex, or as two variables that end in _real and _imag"
        )
    return values.astype(dtype, copy=False)


def note_iq_axis(variable: Variable, given: int | None) -> None:
    """Say which axis was taken, if there was a choice."""
    if given is None and len(iq_axes(variable)) > 1:
        warnings.warn(
            f"took axis {iq_axis_of(variable, given)} of '{variable.name}' for I and Q; "
            "--iq-axis picks another",
            stacklevel=3,
        )


def iq_axis_of(variable: Variable, given: int | None) -> int | None:
    """The axis that tells I from Q, if any does; `given` chooses among several."""
    axes = iq_axes(variable)
    if given is not None and axes and given % len(variable.shape) in axes:
        return given % len(variable.shape)
    if len(axes) > 1 and (given is not None or axes[0] != len(variable.shape) - 1):
        raise variable.error(
            f"of shape {list(variable.shape)} may have I and Q on axis "
            f"{' or '.join(map(str, axes[::-1]))}; choose with --iq-axis"
        )
    return axes[0] if axes else None
