"""The 3GPP TR 38.901 models by name, drawn by Sionna."""

import contextlib
import math
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils.data import get_worker_info

from torchbms._tensors import power
from torchbms.channels.sionna import from_sionna, panel
from torchbms.physics.arrays import ULA
from torchbms.physics.geometry import Array
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.part import is_own
from torchbms.physics.taps import delay_range
from torchbms.physics.users import Users

STANDARD_MODELS = (
    *(f"cdl-{letter}" for letter in "abcde"),
    *(f"{site}{sight}" for site in ("umi", "uma") for sight in ("", "-los", "-nlos")),
)
_CARRIER_HZ, _DELAY_SPREAD_S = 28e9, 30e-9
_KEPT = 0.98  # the least share of a link's energy that its taps hold
_SYMBOL_RATE = 14 / 15  # in subcarrier spacings, with the normal cyclic prefix


def standard_channels(
    name: str, operator: MIMOOperator, count: int, generator: torch.Generator | None
) -> Tensor:
    """Outdoor uplink channels `[count, M, N]` at any scale; for `Users`, `[count, M, 1]`.

    The elements are omnidirectional, and both arrays are turned at random for each channel. Taps
    span ten times each link's delay spread, or more where late paths need it.
    """
    rx, tx = operator.rx, ULA(1) if isinstance(operator.tx, Users) else operator.tx
    if own := [type(end).__name__ for end in (rx, tx) if any(map(is_own, end.modules()))]:
        raise ValueError(f"the model '{name}' knows only uniform arrays, not {own[0]}")
    rx_rows, tx_rows = (_rows_and_columns(array.shape, 1)[0] for array in (rx, tx))
    draw, channels = _cdl if name.startswith("cdl") else _urban, []
    band: dict[str, Any] = {"num_taps": operator.num_taps, "rolloff": operator.rolloff}
    band["polarizations"] = rx.polarizations, tx.polarizations
    with seeded_sionna(f"the model '{name}'", generator) as (phy, random):
        arrays = [_antennas(phy, tx), _antennas(phy, rx)]
        for _ in range(count):
            a, tau = draw(phy, name, arrays, _orientations(random))
            if operator.num_taps > 1:
                band["bandwidth"] = _bandwidth(a, tau, operator.num_taps, draw is _cdl)
            channels.append(
                from_sionna(a, tau, rx_rows=rx_rows, tx_rows=tx_rows, normalize="none", **band)
            )
    like = operator.pilots.detach()
    columns = operator.columns if tx is operator.tx else tx
    return torch.cat(channels).to(like) * rx.element_gains(like) * columns.element_gains(like).mH


def standard_responses(
    name: str,
    rx: Array,
    shape: tuple[int, int, int],
    spacing_hz: float,
    speed_kmh: float,
    generator: torch.Generator | None,
) -> Tensor:
    """One slot of single-antenna users outdoors, `[M, U, S, K]` for the `shape` (U, S, K).

    Each user has unit mean power, and without speed S is 1. UMi and UMa drop the users in the
    sector that the array faces; CDL turns both ends at random for each user.
    """
    (users, symbols, subcarriers), speed = shape, speed_kmh / 3.6
    times = (symbols if speed else 1, spacing_hz * _SYMBOL_RATE)
    with seeded_sionna(f"the model '{name}'", generator) as (phy, random):
        arrays = [_antennas(phy, ULA(1)), _antennas(phy, rx)]
        if name.startswith("cdl"):
            links = [
                _cdl(phy, name, arrays, _orientations(random), speed, times) for _ in range(users)
            ]
            a, tau = (
                torch.cat(part, dim)
                for part, dim in zip(zip(*links, strict=True), (3, 2), strict=True)
            )
        else:
            model, site, line_of_sight = _urban_model(phy, name, arrays)
            topology = phy.channel.gen_single_sector_topology(
                1,
                users,
                site,
                indoor_probability=0.0,
                min_ut_velocity=speed,
                max_ut_velocity=speed,
                device="cpu",
            )
            model.set_topology(*topology, los=line_of_sight)
            a, tau = model(*times)
        frequencies = (torch.arange(subcarriers) - subcarriers // 2).to(tau) * spacing_hz
        response = phy.channel.cir_to_ofdm_channel(frequencies, a, tau, normalize=True)
    rows = _rows_and_columns(rx.shape, 1)[0]
    order = panel("rows", rows, rx.size, rx.polarizations, a.device).flip(2).flatten()
    return response[0, 0, order, :, 0].to(torch.complex64)


@contextlib.contextmanager
def seeded_sionna(
    purpose: str, generator: torch.Generator | None
) -> Iterator[tuple[ModuleType, torch.Generator]]:
    """Sionna and its generator, seeded from ours. Its own state and PyTorch's are put back."""
    device = "cpu" if generator is None else generator.device
    seed = int(torch.randint(2**32, (), generator=generator, device=device))
    with _beside_sionna(), torch.device("cpu"):
        try:
            import sionna.phy
        except ImportError:
            raise ValueError(
                f"{purpose} needs Sionna; install torchbms with its extra [sionna]"
            ) from None
        random = sionna.phy.config.torch_rng("cpu")
        state, its_device = random.get_state(), sionna.phy.config.device
        torch.default_generator.manual_seed(seed + 1)
        try:
            sionna.phy.config.device = "cpu"
            yield sionna.phy, random.manual_seed(seed)
        finally:
            sionna.phy.config.device = its_device
            random.set_state(state)


@contextlib.contextmanager
def _beside_sionna() -> Iterator[None]:
    """Its import starts CUDA, which a data worker must not, and reseeds every generator."""
    with contextlib.ExitStack() as stack:
        if get_worker_info() is not None:
            stack.enter_context(mock.patch.object(torch.cuda, "is_available", return_value=False))
        reseeds = "sionna.phy" not in sys.modules and torch.cuda.is_available()
        devices = range(torch.cuda.device_count() if reseeds else 0)
        stack.enter_context(torch.random.fork_rng(devices, device_type="cuda"))
        yield


def _bandwidth(a: Tensor, tau: Tensor, num_taps: int, nominal: bool) -> float:
    """For one link. The CDL models have a `nominal` delay spread, and the others draw theirs."""
    sizes = power(a).sum_to_size(a.shape[-2], 1).flatten().double()
    delays, order = tau.flatten().double().sort()
    delays, shares = delays - delays[0], sizes[order] / sizes.sum()
    spread = float((shares @ delays**2 - (shares @ delays) ** 2).sqrt())
    latest = float(delays[(shares.cumsum(0) < _KEPT).sum()])
    first, last = delay_range(num_taps)
    per_tap = max(
        10 * (_DELAY_SPREAD_S if nominal else spread) / num_taps, latest / (last - first + 0.99)
    )
    return 1 / per_tap


def _rows_and_columns(per_axis: tuple[Any, ...], single_row: Any) -> tuple[Any, ...]:
    return (single_row, *per_axis)[-2:]


def _antennas(phy: ModuleType, array: Array) -> Any:
    shape, spacing = _rows_and_columns(array.shape, 1), _rows_and_columns(array.spacing, 0.5)
    kind = ("single", "V") if array.polarizations == 1 else ("dual", "cross")
    return phy.channel.tr38901.AntennaArray(
        *shape, *kind, "omni", _CARRIER_HZ, *spacing, device="cpu"
    )


def _orientations(random: torch.Generator) -> Tensor:
    """Bearing, downtilt and slant of each end, `[2, 3]`, uniform over all rotations."""
    bearing, tilt, slant = 2 * torch.rand(3, 2, generator=random, dtype=torch.float32) - 1
    return torch.stack([math.pi * bearing, tilt.asin(), math.pi * slant], 1)


def _cdl(
    phy: ModuleType,
    name: str,
    arrays: list[Any],
    turns: Tensor,
    speed: float = 0.0,
    times: tuple[int, float] = (1, 1.0),
) -> tuple[Tensor, Tensor]:
    model = phy.channel.tr38901.CDL(
        name[-1].upper(),
        _DELAY_SPREAD_S,
        _CARRIER_HZ,
        *arrays,
        "uplink",
        *turns,
        min_speed=speed,
        device="cpu",
    )
    return model(1, *times)


def _urban(phy: ModuleType, name: str, arrays: list[Any], turns: Tensor) -> tuple[Tensor, Tensor]:
    model, site, line_of_sight = _urban_model(phy, name, arrays)
    user, station, _, _, velocity, indoors = phy.channel.gen_single_sector_topology(
        1, 1, site, indoor_probability=0.0, device="cpu"
    )
    model.set_topology(user, station, *turns[:, None, None], velocity, indoors, los=line_of_sight)
    return model(1, 1.0)


def _urban_model(phy: ModuleType, name: str, arrays: list[Any]) -> tuple[Any, str, bool | None]:
    """The model, its kind of site, and whether its links have a line of sight."""
    site, _, sight = name.partition("-")
    model = {"umi": phy.channel.tr38901.UMi, "uma": phy.channel.tr38901.UMa}[site](
        _CARRIER_HZ,
        "low",
        *arrays,
        "uplink",
        enable_pathloss=False,
        enable_shadow_fading=False,
        device="cpu",
    )
    return model, site, {"los": True, "nlos": False}.get(sight)
