"""Users with resource elements of their own, in groups that are alike in all but their pilots."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchbms._tensors import as_complex, as_real, as_tensor, dft, raw_bytes


class Modulation(NamedTuple):
    """Of one user, as a `Frame` is given it."""

    bits_per_symbol: int
    constellation: Tensor | None
    transform_precoding: bool


class Group(nn.Module):
    """Users who share their band, their mask of data and their modulation.

    Attributes:
        users: Their numbers in the whole frame.
        band: Their subcarriers there.
        frame: Theirs alone, on that band, without transform precoding or rotation.
        is_spread: Whether a DFT spreads each symbol's data over the band.
        rotation: The phasors on their data before that, as real `[U, S, K, 2]`.
    """

    rotation: Tensor | None

    def __init__(
        self,
        users: Sequence[int],
        band: slice,
        frame: Any,
        is_spread: bool = False,
        rotation: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.users, self.band, self.frame, self.is_spread = tuple(users), band, frame, is_spread
        turns = None if rotation is None else as_real(torch.where(frame.data, rotation, 1)).clone()
        self.register_buffer("rotation", turns)

    def of(self, values: Tensor, dim: int) -> Tensor:
        """Its users' rows, along this axis."""
        return torch.stack([values.select(dim, user) for user in self.users], dim)

    def with_pilots(self, pilots: Tensor) -> Self:
        """A twin that has its share of these `[U, S, K]`, which may be learning."""
        twin, frame = copy.copy(self), copy.copy(self.frame)
        frame._buffers = frame._buffers | {"pilot_values": self.of(pilots, 0)[..., self.band]}
        twin._modules = {"frame": frame}
        return twin

    def to_subcarriers(self, symbols: Tensor) -> Tensor:
        """What is sent for the points and pilots `[..., U, S, K]`. The map is unitary."""
        if self.rotation is not None:
            symbols = symbols * as_complex(self.rotation)
        return self._transformed(symbols, inverse=False)

    def to_symbols(self, sent: Tensor) -> Tensor:
        """Its inverse."""
        symbols = self._transformed(sent, inverse=True)
        return symbols if self.rotation is None else symbols * as_complex(self.rotation).conj()

    def _transformed(self, values: Tensor, inverse: bool) -> Tensor:
        if not self.is_spread:
            return values
        spread = dft(values, inverse=inverse) * values.shape[-1] ** -0.5
        return torch.where(self.frame.data, spread, values)


def grouped(
    pilots: Tensor,
    data: Tensor,
    modulations: Sequence[Modulation],
    rotation: Tensor | None,
    build: Callable[..., Any],
) -> Iterator[Group]:
    """For `pilots` and `data` `[U, S, K]`. `build` makes the frame of a group."""
    members: dict[Any, list[int]] = {}
    for user, (bits, points, is_spread) in enumerate(modulations):
        used = (data[user] | (pilots[user] != 0)).any(0).nonzero()[:, 0].tolist()
        key = used[0], used[-1] + 1, raw_bytes(data[user]), bits, id(points), bool(is_spread)
        members.setdefault(key, []).append(user)
    turns = None if rotation is None else _checked_rotation(as_tensor(rotation), pilots)
    for (first, stop, *_), users in members.items():
        band, (bits, points, is_spread) = slice(first, stop), modulations[users[0]]
        mask = data[users[0], :, band]
        if is_spread and (mask.any(1) != mask.all(1)).any():
            raise ValueError(
                f"transform precoding needs symbols that are all data across the band, but user "
                f"{users[0]} has pilots or gaps among its data"
            )
        frame = build(pilots[users][..., band], mask, bits_per_symbol=bits, constellation=points)
        own = None if turns is None else turns[users][..., band]
        yield Group(users, band, frame, bool(is_spread), own)


def _checked_rotation(rotation: Tensor, pilots: Tensor) -> Tensor:
    try:
        turns = rotation.detach().to(pilots).expand_as(pilots)
    except RuntimeError:
        raise ValueError(
            f"rotation of shape {list(rotation.shape)} does not fit the pilots {list(pilots.shape)}"
        ) from None
    if not ((turns.abs() - 1).abs() < 1e-3).all():
        raise ValueError("rotation must hold phasors of size 1, and not angles")
    return turns
