"""The flags that describe an uplink."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from torchbms.cli.options import one_or_several, whole
from torchbms.files.variables import FileError
from torchbms.files.yaml_text import numbers_in, read_yaml
from torchbms.receiver.grants import Grant
from torchbms.receiver.uplink import SCENARIOS, Uplink

FIELDS = {field.name for field in dataclasses.fields(Uplink)}


def add_uplink(group: Any) -> list[str]:
    """The flags that only an uplink has; returns their names."""
    add = group.add_argument
    added = [
        add(
            "--scenario",
            type=str.lower,
            choices=SCENARIOS,
            help="64 antennas in UMi: light is 4 users of 16-QAM (default), moving the same at "
            "30 km/h, loaded 8 users of 64-QAM, and scheduled six unlike users; other flags "
            "override it",
        ),
        add("--mcs", type=whole, help="of table 1 in TS 38.214, for slots that Sionna codes"),
        add("--bits-per-symbol", type=whole, help="1, 2, 4, 6 or 8, for slots without a code"),
        add("--resource-blocks", type=whole, help="of 12 subcarriers each (default 16)"),
        add("--fft-size", type=whole, help="default: the next power of two with guard bands"),
        add("--cyclic-prefix", type=whole, help="samples before each symbol (default 0)"),
        add("--oversampling", type=whole, help="the ADC is so many times faster than its filter"),
        add("--speed-kmh", type=float, help="of the users in a 3GPP model"),
        add("--carrier-offset", type=float, help="each user's is within this many subcarriers"),
        add("--interferer-db", type=float, help="level of one more user, who sends no pilots"),
        add("--grants", type=Path, metavar="FILE", help="YAML with each user's blocks and MCS"),
        add("--transform-precoding", action="store_true", default=None, help="send DFT-s-OFDM"),
        add("--ptrs", action="store_true", default=None, help="add a PT-RS to CP-OFDM"),
        add("--phase-noise-deg", type=float, help="RMS step of each user's phase per symbol"),
    ]
    return [action.dest for action in added]


def uplink(options: argparse.Namespace) -> Uplink:
    """The one that the flags describe."""
    given = {name: getattr(options, name) for name in FIELDS}
    given["polarizations"] = one_or_several(options.polarizations)
    given["grants"] = options.grants and _grants(options.grants)
    given = {name: value for name, value in given.items() if value is not None}
    return SCENARIOS[options.scenario or "light"].changed(**given)


def _grants(path: Path) -> tuple[Grant, ...]:
    content = numbers_in(read_yaml(path, str(path)))
    if not isinstance(content, list) or not all(isinstance(each, dict) for each in content):
        raise FileError(f"{path} must list a grant for each user, as 'name: value' lines")
    known = [field.name for field in dataclasses.fields(Grant)]
    if unknown := [name for each in content for name in each if name not in known]:
        raise FileError(f"{path}: a grant has no '{unknown[0]}'; it takes {', '.join(known)}")
    return tuple(Grant(**each) for each in content)
