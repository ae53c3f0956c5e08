"""A frame, or the settings of a PUSCH, as the variables of a file."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbms._text import from_json
from torchbms.files.containers import Container
from torchbms.files.iq import complex_values
from torchbms.files.variable_names import is_matrix
from torchbms.files.variables import FileError, Variable
from torchbms.physics.frame import Frame
from torchbms.physics.frame_checks import per_user
from torchbms.receiver.nr.pusch_settings import Settings
from torchbms.receiver.nr.schedule import PUSCHSchedule

#: Values that replace those in the file.
Sizes = Mapping[str, Any]


class Frames(NamedTuple):
    """The frame of each slot of a file.

    Attributes:
        first: That of the first.
        schedule: That of a PUSCH.
        advances: Whether later slots may have later numbers, and so other frames.
        whole: Whether the slots of a PUSCH also hold the symbols that no user has.
    """

    first: Frame
    schedule: PUSCHSchedule | None = None
    advances: bool = False
    whole: bool = True

    def frame(self, slot: int = 0) -> Frame:
        """That of the slot so many after the first."""
        if self.schedule is None or not self.advances:
            return self.first
        return self.schedule.frame(slot, whole=self.whole)

    def length(self, slot: int) -> int:
        """Of that slot, without making its frame."""
        if self.schedule is None or self.schedule.carrier_hz is None:
            return self.first.length
        return sum(prefix + self.first.fft_size for prefix in self.schedule.prefixes(slot))


def frame_arrays(frame: Frame) -> dict[str, Tensor | int | None]:
    """The variables that `read_frames` takes."""
    arrays: dict[str, Tensor | int | None] = {"pilots": frame.pilots, "data": frame.data}
    arrays |= {"fft_size": frame.fft_size, "cyclic_prefix": torch.tensor(frame.prefixes)}
    if frame.is_uniform:
        return arrays | {
            "bits_per_symbol": frame.bits_per_symbol,
            "constellation": frame.constellation,
        }
    own = frame.arguments()
    arrays |= {name: torch.tensor(own[name]) for name in ("bits_per_symbol", "transform_precoding")}
    if any(points is not None for points in own["constellation"]):
        longest, none = 2 ** max(own["bits_per_symbol"]), own["pilots"].new_zeros(0)
        rows = (none if points is None else points for points in own["constellation"])
        arrays["constellations"] = torch.stack([pad(x, (0, longest - len(x))) for x in rows])
    return arrays | {"rotation": own["rotation"]}


def stored_pusch(file: Container) -> Sequence[Settings] | None:
    """The users' settings, if the file has them."""
    variable = file.find(["pusch_json"])
    if variable is None:
        return None
    try:
        return from_json(variable.load().astype(np.uint8).tobytes())
    except ValueError as error:
        raise FileError(
            f"{file.path}: 'pusch_json' is not the bytes of JSON text: {error}"
        ) from None


def read_frames(
    file: Container,
    pusch: Sequence[Settings] | None,
    sizes: Sizes,
    shape: Sequence[int],
    as_sionna: bool,
) -> Frames:
    """For samples of this `shape`. `as_sionna` is how files up to version 3 placed a PUSCH."""
    timing = {"fft_size": _size(file, sizes, "fft_size")}
    timing["cyclic_prefix"] = _size(file, sizes, "cyclic_prefix", 0)
    if pusch is None:
        if "carrier_hz" in sizes:
            raise ValueError("--carrier-hz applies to a PUSCH; give --pusch")
        return Frames(_frame(file, sizes, timing))
    if "bits_per_symbol" in sizes:
        raise ValueError("--bits-per-symbol does not apply to a PUSCH, whose MCS sets it")
    if (points := file.find(["constellation"])) is not None:
        raise points.error("does not apply to a PUSCH, whose MCS sets the constellation")
    stored = file.find(["carrier_hz"]) if file.find(["slots_version"]) else None
    timing["carrier_hz"] = sizes.get("carrier_hz", stored and stored.load().item())
    if as_sionna and timing["carrier_hz"] is None:
        schedule = PUSCHSchedule.of_sionna(pusch, **timing)
        return Frames(schedule.frame(whole=False), schedule, advances=False, whole=False)
    schedule = PUSCHSchedule(pusch, **timing)
    # Sionna's transmitter gives only the symbols in use.
    fits = [any(n % schedule.frame(whole=w).length == 0 for n in shape) for w in (True, False)]
    whole = fits[0] or not fits[1] or schedule.carrier_hz is not None
    return Frames(schedule.frame(whole=whole), schedule, advances=True, whole=whole)


def stored_passband(file: Container, sizes: Sizes) -> int | None:
    """The given one, or that of a file of ours. In other files the name often means frequencies."""
    is_stored = file.find(["slots_version"]) and file.find(["passband"])
    return _size(file, sizes, "passband") if is_stored or "passband" in sizes else None


def _size(file: Container, sizes: Sizes, name: str, usual: int | None = None) -> Any:
    variable = None if name in sizes else file.find([name])
    if variable is None:
        if (value := sizes.get(name, usual)) is None:
            flag = name.replace("_", "-")
            raise FileError(
                f"{file.path} has no '{name}'; give --{flag}. It holds {file.listing()}"
            )
        return value
    values = variable.load().ravel()
    if variable.kind != "real" or (values % 1).any():
        raise variable.error("must hold whole numbers")
    return int(values[0]) if len(values) == 1 else [int(value) for value in values]


def _frame(file: Container, sizes: Sizes, timing: dict[str, Any]) -> Frame:
    pilots, data = file.find(["pilots"]), file.find(["data_mask"], ["data"])
    if pilots is None or data is None:
        raise FileError(
            f"{file.path} needs 'pilots' [U, S, K] and the mask 'data' [S, K], or give --frame or "
            f"--pusch; it holds {file.listing()}"
        )
    mask, values = torch.from_numpy(data.load().copy()), torch.from_numpy(pilots.load().copy())
    for variable, tensor in ((pilots, values), (data, mask)):
        if not tensor.ndim or not tensor.numel():
            raise variable.error("must have a value for each symbol and subcarrier")
    # Files drop or add axes of length one: that of one user, or of one subcarrier.
    if timing["fft_size"] == 1:
        is_per_user = mask.numel() == values.numel() and mask.squeeze().ndim == 2
        mask = mask.squeeze()[..., None] if is_per_user else mask.reshape(-1, 1)
    grid = mask.shape[-2:]
    if 0 < values.ndim < 3 and values.numel() % grid.numel() == 0 and values.shape[-1] in grid:
        values = values.reshape(-1, *grid)
    own: Any = None
    if (points := file.find(["constellation"])) is not None:
        own = _points(points).flatten()
    bits = _size(
        file, sizes, "bits_per_symbol", None if own is None else (len(own) - 1).bit_length()
    )
    rotation, rows = file.find(["rotation"], fits=is_matrix), file.find(["constellations"])
    try:
        if rows is not None:
            orders = per_user("bits_per_symbol", bits, len(values))
            pairs = zip(_points(rows).reshape(len(orders), -1), orders, strict=True)
            own = [row[: 2**order] if row.any() else None for row, order in pairs]
        return Frame(
            values.to(torch.complex64),
            mask,
            bits_per_symbol=bits,
            constellation=own,
            transform_precoding=_size(file, {}, "transform_precoding", 0),
            rotation=None if rotation is None else torch.tensor(rotation.load()),
            **timing,
        )
    except ValueError as error:
        raise FileError(f"{file.path}: {error}") from None


def _points(variable: Variable) -> Tensor:
    """A real vector is a PAM, also where its two entries could be I and Q."""
    return torch.tensor(complex_values(variable) if is_matrix(variable) else variable.load())
