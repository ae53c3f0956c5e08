"""Estimate the captures of a file in blocks, on all cores."""

import dataclasses
import math

import torch
from torch import Tensor, nn

from torchbms._batching import collect, map_tensors
from torchbms._workers import mapped, num_workers, progress_bar
from torchbms.files.capture import Capture
from torchbms.solvers.base import Estimator
from torchbms.solvers.solution import Estimate

BLOCK = 64


def estimate_blocks(
    estimator: nn.Module, capture: Capture, device: torch.device, progress: bool
) -> Estimate:
    """The estimates of all captures, on the CPU."""
    count, snr_db = len(capture.signs), capture.snr_db
    # An estimator of the user's own may keep state, so only ours run side by side.
    workers = min(num_workers(device), count) if isinstance(estimator, Estimator) else 1
    size = math.ceil(count / workers / math.ceil(count / workers / BLOCK))
    pieces = [slice(start, start + size) for start in range(0, count, size)]

    @torch.no_grad()
    def solve(piece: slice) -> Estimate:
        signs = capture.signs[piece].to(device)
        estimate = estimator(signs, None if snr_db is None else snr_db[piece])
        if isinstance(estimate, Estimate):  # `taps` is a view, which joining would copy
            estimate = dataclasses.replace(estimate, taps=None)
        return map_tensors(Tensor.cpu, estimate)

    bar = progress_bar(count, "channel", progress, leave=False, delay=0.5)
    with bar, mapped(solve, pieces, workers) as results:

        def next_block(_: slice) -> Estimate:
            estimate = next(results)
            bar.update(len(estimate.channel))
            return estimate

        return collect(next_block, pieces, count)
