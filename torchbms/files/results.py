"""Write estimates."""

from pathlib import Path

import torch
from torch import Tensor

from torchbms.diagnostics.hardware.hardware_check import HardwareCheck
from torchbms.files.output import write_arrays
from torchbms.files.stored_hardware import format_version
from torchbms.physics.operator import MIMOOperator
from torchbms.solvers.solution import Estimate


def write_result(
    path: Path,
    operator: MIMOOperator,
    estimate: Estimate,
    *,
    noise_units: bool,
    nmse: Tensor | None,
    check: HardwareCheck | None = None,
    with_taps: bool = False,
    frequencies: Tensor | None = None,
) -> None:
    """Save K estimates as .npz or .mat, batch axis first; docs/files.md lists the variables.

    `with_taps` gives even a narrowband channel an axis of taps.
    """
    with_taps |= operator.num_taps > 1
    arrays: dict[str, Tensor | int] = {
        "channel": operator.taps(estimate.channel) if with_taps else estimate.channel,
        **estimate.paths._asdict(),
        "num_paths": estimate.num_paths,
        "iterations": estimate.iterations,
        "converged": estimate.converged,
        "noise_units": int(noise_units),
        "result_version": format_version(operator),
    }
    if estimate.std_errors is not None:
        arrays |= {f"{name}_std": value for name, value in estimate.std_errors._asdict().items()}
    for name in ("expected_nmse", "nmse_interval", "expected_user_nmse", "misfit"):
        if getattr(estimate, name) is not None:
            arrays[name] = getattr(estimate, name)
    if estimate.num_interferers is not None and estimate.num_interferers.any():
        arrays |= {name: getattr(estimate, name) for name in ("num_interferers", "interference")}
    if check is not None and check.notes:
        arrays |= {
            "masked": check.masked,
            "dc_offsets": check.dc_offsets,
            "carrier_offset": torch.tensor(check.carrier_offset),
            "timing_offset": check.timing_offset,
        }
        learned = ("user_offsets", "rx_calibration", "tx_calibration")
        arrays |= {name: value for name in learned if (value := getattr(check, name)) is not None}
    if frequencies is not None:
        response = operator.frequency_response(estimate.channel, frequencies)
        arrays |= {"frequencies": frequencies, "frequency_response": response}
    if nmse is not None:
        arrays["nmse"] = nmse
    write_arrays(path, arrays)
