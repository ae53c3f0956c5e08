"""The flags that describe an uplink, and `simulate --slots`."""

import argparse
import dataclasses
from typing import Any

import torch

from torchbms import _checks
from torchbms._batching import collect
from torchbms.channels.models import PAPER
from torchbms.cli.options import add_simulation, whole
from torchbms.files.output import ARRAY_SUFFIXES, check_output
from torchbms.files.slots import SlotCapture, write_slots
from torchbms.physics.simulation import seeded
from torchbms.receiver.uplink import SCENARIOS, Uplink

_FIELDS = {field.name for field in dataclasses.fields(Uplink)}
_USUAL_SNR_DB = 0.0
_SLOTS_PER_DRAW = 4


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
        add("--bits-per-symbol", type=whole, help="2, 4, 6 or 8, for slots without a code"),
        add("--resource-blocks", type=whole, help="of 12 subcarriers each (default 16)"),
        add("--fft-size", type=whole, help="default: the next power of two with guard bands"),
        add("--cyclic-prefix", type=whole, help="samples before each symbol (default 0)"),
        add("--speed-kmh", type=float, help="of the users in a 3GPP model"),
        add("--carrier-offset", type=float, help="each user's is within this many subcarriers"),
    ]
    return [action.dest for action in added]


def uplink(options: argparse.Namespace) -> Uplink:
    """The one that the flags describe."""
    given = {name: getattr(options, name) for name in _FIELDS}
    given = {name: value for name, value in given.items() if value not in (None, PAPER)}
    return SCENARIOS[options.scenario or "light"].changed(**given)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Those of `simulate`."""
    group = parser.add_argument_group(
        "slots with data, for decode; --rx, --users, --bits, --model and --spread-db apply too"
    )
    group.add_argument("--slots", type=whole, help="write this many slots instead of pilots")
    group.add_argument("--antenna-snr-db", type=float, help="per user and antenna (default 0)")
    parser.set_defaults(slot_flags=["antenna_snr_db", *add_uplink(group)])


def wanted(options: argparse.Namespace) -> bool:
    """Whether `simulate` writes slots. The flags of the other kind of capture are refused."""
    unused = dict.fromkeys(options.slot_flags)
    if options.slots is not None:
        plain = argparse.ArgumentParser()
        add_simulation(plain)
        unused = vars(plain.parse_args([])) | {"num_channels": None}
        unused = {name: usual for name, usual in unused.items() if name not in {*_FIELDS, "seed"}}
    for name, usual in unused.items():
        if getattr(options, name) != usual:
            problem = "needs --slots" if options.slots is None else "does not apply to --slots"
            advice = "; give --antenna-snr-db" * (name == "snr_db")
            raise ValueError(f"--{name.replace('_', '-')} {problem}{advice}")
    return options.slots is not None


def run(options: argparse.Namespace) -> None:
    """Write the slots."""
    system, count = uplink(options), _checks.count("--slots", options.slots)
    snr_db = _USUAL_SNR_DB if options.antenna_snr_db is None else options.antenna_snr_db
    frame, rx, generator = system.frame(), system.array(), seeded(options.seed, "simulate slots")
    _checks.fits_in_memory("the capture", (count, rx.size, frame.length), 8)
    check_output(options.out, ARRAY_SUFFIXES, array_bytes=8 * count * rx.size * frame.length)

    def drawn(piece: slice) -> tuple[torch.Tensor, torch.Tensor]:
        slots = system.draw(len(range(count)[piece]), generator)
        return system.observe(slots, snr_db, generator), slots.bits.bool()

    pieces = [slice(start, start + _SLOTS_PER_DRAW) for start in range(0, count, _SLOTS_PER_DRAW)]
    signs, bits = collect(drawn, pieces, count)
    capture = SlotCapture(
        signs=signs,
        frame=frame,
        rx=rx,
        adc=system.adc(snr_db),
        antenna_snr_db=torch.full((count,), snr_db, dtype=torch.float64),
        pusch=system.pusch() if system.coded else None,
        sent_bits=bits,
    )
    write_slots(options.out, capture)
    print(
        f"Wrote {count} slots of {system.users} users on {rx.size} antennas "
        f"at {snr_db:g} dB to {options.out}"
    )
