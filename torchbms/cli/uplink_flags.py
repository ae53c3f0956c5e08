"""The flags that describe an uplink."""

import argparse
import dataclasses
from typing import Any

from torchbms.cli.options import one_or_several, whole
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
            "30 km/h, and loaded 8 users of 64-QAM; other flags override it",
        ),
        add("--mcs", type=whole, help="of table 1 in TS 38.214, for slots that Sionna codes"),
        add("--bits-per-symbol", type=whole, help="1, 2, 4, 6 or 8, for slots without a code"),
        add("--resource-blocks", type=whole, help="of 12 subcarriers each (default 16)"),
        add("--fft-size", type=whole, help="default: the next power of two with guard bands"),
        add("--cyclic-prefix", type=whole, help="samples before each symbol (default 0)"),
        add("--speed-kmh", type=float, help="of the users in a 3GPP model"),
        add("--carrier-offset", type=float, help="each user's is within this many subcarriers"),
        add("--interferer-db", type=float, help="level of one more user, who sends no pilots"),
    ]
    return [action.dest for action in added]


def uplink(options: argparse.Namespace) -> Uplink:
    """The one that the flags describe."""
    given = {name: getattr(options, name) for name in FIELDS}
    given["polarizations"] = one_or_several(options.polarizations)
    given = {name: value for name, value in given.items() if value is not None}
    return SCENARIOS[options.scenario or "light"].changed(**given)
