"""`simulate --slots`: a capture of slots with data."""

import argparse

import torch

from torchbms import _checks
from torchbms._batching import collect
from torchbms.channels.models import PAPER
from torchbms.cli.options import add_simulation, whole
from torchbms.cli.uplink_flags import FIELDS, add_uplink, uplink
from torchbms.files.output import ARRAY_SUFFIXES, check_output
from torchbms.files.slot_capture import SlotCapture, write_slots
from torchbms.physics.frame import Frame
from torchbms.physics.simulation import filtered_noise, seeded
from torchbms.receiver.nr.schedule import PUSCHSchedule
from torchbms.receiver.uplink import Uplink

_USUAL_SNR_DB = 0.0
_SLOTS_PER_DRAW = 4
_LEAST_FFT_SIZE = 128  # for the standard's prefixes to be whole samples


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Those of `simulate`."""
    group = parser.add_argument_group(
        "slots with data, for decode; --rx, --users, --bits, --model and --spread-db apply too. "
        "With --carrier-hz they make one raw recording, with the standard's timing"
    )
    group.add_argument("--slots", type=whole, help="write this many slots instead of pilots")
    group.add_argument("--antenna-snr-db", type=float, help="per user and antenna (default 0)")
    parser.set_defaults(model=None, slot_flags=["antenna_snr_db", *add_uplink(group)])


def wanted(options: argparse.Namespace) -> bool:
    """Whether `simulate` writes slots. The flags of the other kind of capture are refused."""
    unused = dict.fromkeys(options.slot_flags)
    if options.slots is None:
        options.model = options.model or PAPER
    else:
        plain = argparse.ArgumentParser()
        add_simulation(plain)
        unused = vars(plain.parse_args([])) | {"num_channels": None}
        used = {*FIELDS, "seed", "carrier_hz"}
        unused = {name: usual for name, usual in unused.items() if name not in used}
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

    if options.carrier_hz is None:
        pieces = [slice(k, k + _SLOTS_PER_DRAW) for k in range(0, count, _SLOTS_PER_DRAW)]
        signs, bits = collect(drawn, pieces, count)
    else:
        frame, signs, bits = _recording(system, count, snr_db, options.carrier_hz, generator)
    capture = SlotCapture(
        signs=signs,
        frame=frame,
        rx=rx,
        adc=system.adc(snr_db),
        antenna_snr_db=torch.full((len(signs),), snr_db, dtype=torch.float64),
        pusch=system.pusch() if system.coded else None,
        sent_bits=bits,
        carrier_hz=options.carrier_hz,
        passband=system.passband and frame.fft_size // system.oversampling,
    )
    write_slots(options.out, capture)
    print(
        f"Wrote {count} slots of {system.users} users on {rx.size} antennas "
        f"at {snr_db:g} dB to {options.out}"
    )


def _recording(
    system: Uplink, count: int, snr_db: float, carrier_hz: float, generator: torch.Generator
) -> tuple[Frame, torch.Tensor, torch.Tensor]:
    """The first frame, consecutive slots between stretches of noise `[1, M, T]`, and their bits."""
    if not system.coded:
        raise ValueError("--carrier-hz needs coded slots; give --mcs in place of --bits-per-symbol")
    size = max(_LEAST_FFT_SIZE, system.frame().fft_size // system.oversampling)
    system, parts, bits = system.changed(fft_size=system.fft_size or size), [], []
    schedule = PUSCHSchedule(system.pusch(), carrier_hz=carrier_hz, **system.timing())
    size = system.timing()["fft_size"]
    for slot in range(count):
        drawn = system.draw(1, generator)
        parts.append(system.observe(drawn, snr_db, generator, schedule.frame(slot)))
        bits.append(drawn.bits.bool())
    lead = int(torch.randint(size, 8 * size, (), generator=generator))
    idle = parts[0].new_zeros(1, parts[0].shape[1], lead + size)
    noise = system.adc(snr_db)(filtered_noise(idle, 1 / system.oversampling, generator))
    signs = torch.cat([noise[..., :lead], *parts, noise[..., lead:]], 2)
    return schedule.frame(), signs, torch.cat(bits)
