"""Sionna's PUSCH transmitter from plain values, as files and commands hold them."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from torchbms.channels.standard import seeded_sionna

#: The attributes of one user's `PUSCHConfig`, with those of `carrier`, `dmrs` and `tb` nested.
Settings = Mapping[str, Any]


def pusch_transmitter(users: Sequence[Settings]) -> Any:
    """One that takes its bits as an argument, on the CPU."""
    with seeded_sionna("a coded link", torch.Generator()) as (phy, _):
        configs = [phy.nr.PUSCHConfig() for _ in users]
        try:
            for config, settings in zip(configs, users, strict=True):
                _configure(config, settings, "")
            return phy.nr.PUSCHTransmitter(
                configs, return_bits=False, precision="single", device="cpu"
            )
        except (AssertionError, TypeError, ValueError) as error:
            raise ValueError(f"the PUSCH settings are not valid: {error}") from None


def _configure(config: Any, settings: Settings, prefix: str) -> None:
    if not isinstance(settings, Mapping):
        raise ValueError(f"expected 'name: value' lines, got {settings!r}")
    for name, value in settings.items():
        attribute = getattr(type(config), str(name), None)
        if not isinstance(attribute, property) or attribute.fset is None:
            raise ValueError(f"Sionna has no setting '{prefix}{name}'")
        if isinstance(value, Mapping):
            _configure(getattr(config, name), value, f"{prefix}{name}.")
        else:
            setattr(config, name, value)
