"""Score a checkpoint on a file of channels or on a channel model."""

import argparse
import copy
import dataclasses
import warnings

import torch

from torchbms._batching import concatenate
from torchbms._text import print_table
from torchbms.cli.options import add_device, add_options, add_simulation, simulation, whole
from torchbms.files.checkpoint import learned_parts, load_pretrained
from torchbms.metrics.accuracy import nmse
from torchbms.physics.arrays import UPA
from torchbms.physics.front_end import FrontEnd
from torchbms.physics.simulation import USUAL_PATHS
from torchbms.physics.users import Users
from torchbms.solvers.base import Estimator

_PILOT_FLAGS = ("pilots", "pilot_length", "num_taps", "rolloff", "symbol_length", "guard")
_ARRAY_FLAGS = ("rx", "tx", "users", "spacing", "calibration_error", "beams", "min_range")
_ADC_FLAGS = ("bits", "edges", "dither", "input_power")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("checkpoint", help="a shipped name, a .safetensors or .ckpt file, or a run's folder")
    add("--num-channels", type=whole, help="per SNR (default 200, or all in the file)")
    add_options(parser)
    add_device(parser)
    add_simulation(parser, snr_db=(-10.0, 0.0, 10.0, 20.0, 30.0))
    parser.epilog = "The front end is the checkpoint's own, unless flags or the file say otherwise."


@torch.no_grad()
def run(options: argparse.Namespace) -> None:
    from torchbms.experiments import Study

    own = load_pretrained(options.checkpoint, **dict(options.option))
    front_end, file, stored = simulation(options, _described(own))
    study = Study(
        values=options.snr_db,
        front_end=front_end,
        num_paths=options.num_paths or getattr(own, "num_paths", None) or USUAL_PATHS,
        file=file,
        seed=options.seed,
        model=options.model,
        spread_db=options.spread_db,
    )
    count = options.num_channels
    if count is None:
        count = study.num_channels if stored is None else len(study.stored)  # type: ignore[arg-type]
    study = dataclasses.replace(study, num_channels=count)

    flagged = {name for name, value in vars(options).items() if value is not None}
    operator, described = own.operator, front_end.operator()
    is_resized = (described.num_rx, described.num_tx) != (operator.num_rx, operator.num_tx)
    if is_resized or flagged & {*_ARRAY_FLAGS, *_PILOT_FLAGS}:
        operator = described
        learned = learned_parts(options.checkpoint)
        for part in ("pilots", "combiner"):
            if getattr(learned, part) is not None:
                warnings.warn(f"the checkpoint is scored without its learned {part}", stacklevel=1)
    print(f"{type(own).__name__} on {count} channels: {operator.describe()}")

    rows: dict[str, list[float]] = {}
    for snr_db in study.values:
        point = study.point(snr_db)
        point = point._replace(
            operator=operator, adc=point.adc if flagged & set(_ADC_FLAGS) else own.adc
        )
        blocks = [study.block(point, index) for index in range(study.num_blocks)]
        channel, signs = concatenate([(block.channel, block.signs) for block in blocks])
        estimator = load_pretrained(
            options.checkpoint, operator, adc=point.adc, **dict(options.option)
        )
        for label, errors in _errors(estimator, channel, signs, snr_db, options.device).items():
            rows.setdefault(label, []).append(float(10 * errors.mean().log10()))
    print_table("SNR (dB)".ljust(24), study.values, rows)


def _errors(
    estimator: Estimator,
    channel: torch.Tensor,
    signs: torch.Tensor,
    snr_db: float,
    device: torch.device,
) -> dict[str, torch.Tensor]:
    estimator = copy.deepcopy(estimator).to(device)  # the operator stays behind, to draw channels
    channel, signs = channel.to(device), signs.to(device)
    estimate, classical = estimator(signs, snr_db), estimator.classical()
    errors = {"NMSE (dB)": nmse(estimate.channel, channel)}
    if estimate.expected_nmse is not None:
        errors["its own forecast"] = estimate.expected_nmse
    if classical is not None:
        errors["its classical form"] = nmse(classical(signs, snr_db).channel, channel)
    return errors


def _described(estimator: Estimator) -> FrontEnd:
    """The arrays and taps of a checkpoint, as the defaults of the flags."""
    operator = estimator.operator
    rx, tx = (
        (end.shape[0], end.shape[1])
        if any(isinstance(part, UPA) for part in end.modules())
        else end.size // end.polarizations
        for end in (operator.rx, operator.tx)
    )
    front_end = FrontEnd(
        rx=rx,
        spacing=operator.rx.spacing[0],
        num_taps=operator.num_taps,
        rolloff=operator.rolloff,
        polarizations=(operator.rx.polarizations, operator.tx.polarizations),
        min_range=operator.rx.min_range,
        beams=None if operator.combiner is None else operator.num_chains,
    )
    if isinstance(operator.tx, Users):
        return dataclasses.replace(front_end, users=operator.num_tx)
    return dataclasses.replace(front_end, tx=tx)
