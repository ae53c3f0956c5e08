"""One user's PUSCH, from plain values as files and commands hold them, or from Sionna's config."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch

from torchbms.channels.standard import seeded_sionna

#: The attributes of one user's `PUSCHConfig`, with those of `carrier`, `dmrs` and `tb` nested.
Settings = Mapping[str, Any]

_UNSUPPORTED = {
    "hopping": "hopping",
    "uci|harq|csi|^o_ack|beta_offset": "UCI on the PUSCH",
    "^rv$|redundancy|repetition": "a redundancy version other than 0, or repetition,",
}
_OFF = (None, False, 0, "neither", "disabled")
_PTRS = {"time_density": (1, 2, 4), "frequency_density": (2, 4), "offset": (0, 1, 2, 3)}
_PTRS_PORTS = {1: 4, 2: 6}  # by the type of the DMRS


class PTRS(NamedTuple):
    """Every so many symbols and resource blocks; `offset` is the standard's 00 to 11 as 0 to 3."""

    time_density: int = 1
    frequency_density: int = 2
    offset: int = 0


class UserSettings(NamedTuple):
    """Sionna's `PUSCHConfig`, and what that cannot hold."""

    config: Any
    states_carrier: bool = True
    transform_precoding: bool = False
    pi2bpsk: bool = False
    ptrs: PTRS | None = None
    x_overhead: int = 0

    @property
    def ports(self) -> list[int]:
        """Those of its DMRS, one per layer."""
        return self.config.dmrs.dmrs_port_set


def user_settings(given: Any) -> UserSettings:
    """From `Settings` in any order, or from a `PUSCHConfig`, which is copied."""
    with seeded_sionna("a coded link", torch.Generator()) as (phy, _):
        try:
            if isinstance(given, phy.nr.PUSCHConfig):
                if given.transform_precoding:
                    raise ValueError("Sionna sends no transform precoding; state it in a dict")
                user = UserSettings(given.clone())
            else:
                user = _parsed(phy.nr.PUSCHConfig(), given)
            user.config.check_config()
            user.config.dmrs.dmrs_port_set = user.ports or [*range(user.config.num_layers)]
            _check(user)
        except (AssertionError, TypeError, ValueError) as error:
            raise ValueError(f"the PUSCH settings are not valid: {error}") from None
    return user


def pusch_transmitter(users: Sequence[Settings]) -> Any:
    """Sionna's, which takes its bits as an argument, on the CPU."""
    parsed = [*map(user_settings, users)]
    if any(user.transform_precoding or user.ptrs or user.x_overhead for user in parsed):
        raise ValueError("Sionna's transmitter has no transform precoding, PT-RS or x_overhead")
    with seeded_sionna("a coded link", torch.Generator()) as (phy, _):
        try:
            configs = [user.config for user in parsed]
            return phy.nr.PUSCHTransmitter(configs, False, precision="single", device="cpu")
        except (AssertionError, TypeError, ValueError) as error:
            raise ValueError(f"Sionna's transmitter cannot send these users: {error}") from None


def _parsed(config: Any, settings: Any) -> UserSettings:
    own = {name: _mapping(settings).get(name) for name in UserSettings._fields[2:]}
    _configure(config, {k: v for k, v in settings.items() if k not in own}, "")
    for name in ("transform_precoding", "pi2bpsk"):
        if own[name] not in (None, False, True):
            raise ValueError(f"{name} must be true or false, got {own[name]!r}")
    if own["x_overhead"] not in (None, 0, 6, 12, 18):
        raise ValueError(f"x_overhead must be 0, 6, 12 or 18, got {own['x_overhead']!r}")
    return UserSettings(
        config,
        states_carrier="n_size_grid" in settings.get("carrier", ()) or config.n_size_bwp is None,
        transform_precoding=bool(own["transform_precoding"]),
        pi2bpsk=bool(own["pi2bpsk"]),
        ptrs=None if own["ptrs"] in (None, False) else _ptrs(own["ptrs"]),
        x_overhead=int(own["x_overhead"] or 0),
    )


def _mapping(settings: Any) -> Settings:
    if not isinstance(settings, Mapping):
        raise ValueError(f"expected 'name: value' lines, got {settings!r}")
    return settings


def _configure(config: Any, settings: Settings, prefix: str) -> None:
    # The spacing sets the range of the slot number.
    for name in sorted(_mapping(settings), key=lambda name: name != "subcarrier_spacing"):
        attribute, value = getattr(type(config), str(name), None), settings[name]
        if not isinstance(attribute, property) or attribute.fset is None:
            feature = next((v for k, v in _UNSUPPORTED.items() if re.search(k, str(name))), None)
            if feature is None:
                raise ValueError(f"Sionna has no setting '{prefix}{name}'")
            if value not in _OFF:
                raise ValueError(f"{feature} is not supported ('{prefix}{name}')")
        elif isinstance(value, Mapping):
            _configure(getattr(config, name), value, f"{prefix}{name}.")
        else:
            setattr(config, name, value)


def _ptrs(given: Any) -> PTRS:
    settings = {} if given is True else _mapping(given)
    for name, value in settings.items():
        if name not in _PTRS:
            raise ValueError(f"there is no setting 'ptrs.{name}'; it takes {', '.join(_PTRS)}")
        if value not in _PTRS[name]:
            raise ValueError(f"ptrs.{name} must be one of {_PTRS[name]}, got {value!r}")
    return PTRS(**{name: int(value) for name, value in settings.items()})


def _check(user: UserSettings) -> None:
    config, dmrs = user.config, user.config.dmrs
    if not config.dmrs_symbol_indices or config.num_res_per_prb < 1:
        raise ValueError(f"the symbol_allocation {config.symbol_allocation} has no room for data")
    if user.pi2bpsk and not user.transform_precoding:
        raise ValueError("pi2bpsk needs transform_precoding")
    if user.ptrs and (user.transform_precoding or config.num_layers > 1):
        raise ValueError("PT-RS is not supported with transform precoding or on several layers")
    if user.ptrs and user.ports[0] >= _PTRS_PORTS[dmrs.config_type]:
        raise ValueError(f"the DMRS port {user.ports[0]} has no PT-RS")
    if not user.transform_precoding:
        return
    needs = {
        "one layer": config.num_layers == 1,
        "dmrs.config_type 1": dmrs.config_type == 1,
        "dmrs.num_cdm_groups_without_data 2": dmrs.num_cdm_groups_without_data == 2,
        "dmrs.n_scid 0": dmrs.n_scid == 0,
        "tb.mcs_table 1 or 2": config.tb.mcs_table <= 2,
        "a number of resource blocks with no prime factor above 5": (
            30**8 % config.num_resource_blocks == 0
        ),
    }
    if missing := [need for need, is_met in needs.items() if not is_met]:
        raise ValueError(f"transform precoding needs {missing[0]}")
