"""Run a sweep in small saved units, so that it resumes and shards without changing a score."""

import copy
import itertools
import math
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms._tensors import on_host
from torchbms._workers import progress_bar
from torchbms.experiments.plots import plot_scores
from torchbms.experiments.same_front_end import check_front_end
from torchbms.experiments.saved_parts import Parts, keep_other_table, ranks
from torchbms.experiments.scores import (
    BOUND,
    PERFECT,
    SWEEP_VERSION,
    Score,
    read_scores,
    summarize,
    write_scores,
)
from torchbms.experiments.study import Block, Point, Study
from torchbms.experiments.sweep_methods import (
    check_grids,
    resolve,
    with_options,
    with_own_front_end,
)
from torchbms.methods import Factory, Method
from torchbms.metrics.accuracy import cramer_rao_bound, nmse
from torchbms.metrics.rate import achievable_rate
from torchbms.physics.simulation import USUAL_ENERGY


@on_host()
def sweep(
    methods: Sequence[str] | Mapping[str, str | nn.Module | Factory],
    study: Study,
    out: str | Path,
    *,
    device: str | torch.device = "cpu",
    progress: bool = True,
    options: Mapping[str, Any] | None = None,
) -> list[Score]:
    """Score estimators on the same channels and noise, and write `scores.csv` and figures.

    Finished work is kept under `out/parts`, keyed by the setting and by each estimator's options
    and weights, so running again does only what is missing. Under torchrun the ranks share the
    work and must share the folder. A table of another setting is kept under a new name. A
    checkpoint or a module that has learned its pilots or its ADC is scored with those, on the same
    channels and noise. An estimator of ours that was told no ADC gets the study's; any other
    method whose hardware differs from the study's is refused.

    Args:
        methods: Names as in `torchbms sweep --methods`; or labels mapped to a name, to a module or
            a function of `(signs, snr_db)`, or to a factory of one. That is called as
            `factory(operator)`, with `num_paths` and `adc` if it names them. The result is an
            `Estimate` or the channel.
        study: The axis, the system and the channels.
        out: Folder for the results.
        device: Where the estimators run.
        progress: Show a progress bar.
        options: Constructor arguments, each for all the methods that take it.
    """
    out, chosen = Path(out), with_options(resolve(methods, study), options or {})
    check_grids(chosen, study)
    labels = [*chosen, *[BOUND] * study.has_paths, *[PERFECT] * (study.front_end.users is None)]
    with (
        ranks(_checks.device(torch.device(device))) as (rank, world_size, device),
        torch.no_grad(),
    ):
        # Build everything first, so that a bad setting fails before any work is done.
        jobs = {
            (value, label): _Job(
                study, study.point(value), label, chosen.get(label), device, out / "parts"
            )
            for value in study.values
            for label in labels
        }
        units = list(itertools.product(jobs.values(), range(study.num_blocks)))[rank::world_size]
        missing = [(job, index) for job, index in units if job.parts.load(job.name(index)) is None]
        done = len(units) - len(missing)
        bar = progress_bar(
            len(units), "block", progress and rank == 0, iterable=missing, initial=done
        )
        for job, index in bar:
            bar.set_description(job.label)
            job.run(index)
    setting = study.setting()
    scores = [
        summarize(label, study.axis, value, jobs[value, label].samples(), setting)
        for label in labels
        for value in study.values
    ]
    if rank == 0:
        keys = "setting", "method", "axis", "value"
        keep_other_table(out / "scores.csv", scores, read_scores, keys, "nmse|rate|time")
        write_scores(out / "scores.csv", scores)
        plot_scores(scores, out)
    return scores


class _Job:
    """One method, or one reference curve, at one point."""

    def __init__(
        self,
        study: Study,
        point: Point,
        label: str,
        method: Method | None,
        device: torch.device,
        folder: Path,
    ) -> None:
        self.study, self.point, self.label, self.device = study, point, label, device
        self.estimator, self.warm = None, False
        if method is not None:
            self.point = point = with_own_front_end(point, method, study)
            num_paths = None if method.finds_num_paths else point.num_paths
            self.estimator = method.build(
                *copy.deepcopy((point.operator, point.adc)),
                num_paths,
                mean_energy=None if study.has_paths else USUAL_ENERGY,
            )
            check_front_end(label, self.estimator, point)
            self.estimator.to(device)
        setting = (
            SWEEP_VERSION,
            point[:3],
            study.seed,
            study.file_digest or (study.model, study.spread_db),
            label,
            device.type,
        )
        self.parts = Parts(folder, label, setting, self.estimator)

    def name(self, index: int) -> str:
        return f"{index}-{self.study.block_size(index)}"

    def samples(self) -> np.ndarray:
        blocks = range(self.study.num_blocks)
        return np.concatenate([np.load(self.parts.path(self.name(index))) for index in blocks])

    def run(self, index: int) -> None:
        block = self.study.block(self.point, index)
        columns = [
            torch.as_tensor(column, dtype=torch.float64).expand(len(block.channel))
            for column in self._score(block)
        ]
        self.parts.save(self.name(index), torch.stack(columns, 1))

    def _score(self, block: Block) -> list[Tensor | float]:
        """NMSE, rate, converged and seconds of each channel."""
        front_end, snr_db, _, operator, adc = self.point
        power_db = snr_db + 10 * math.log10(operator.num_tx)
        frequencies = torch.arange(operator.num_taps) / operator.num_taps

        def rate(estimate: Tensor) -> Tensor:
            """The mean over as many subcarriers as there are taps."""
            found, true = (
                operator.frequency_response(each, frequencies).movedim(-1, 0)
                for each in (estimate, block.channel)
            )
            return achievable_rate(found, true, power_db, distortion=front_end.distortion()).mean(0)

        if self.label == BOUND and block.paths is not None:
            return [cramer_rao_bound(operator, block.paths, snr_db, adc=adc), *[math.nan] * 3]
        if self.estimator is None:
            return [math.nan, rate(block.channel), math.nan, math.nan]
        signs = block.signs.to(self.device)
        if not self.warm:  # one-time costs, such as FISTA's calibration, are not timed
            self.estimator(signs[:1], snr_db)
            self.warm = True
        start = time.perf_counter()
        result = self.estimator(signs, snr_db)
        estimate = getattr(result, "channel", result).cpu()
        seconds = (time.perf_counter() - start) / len(signs)
        if estimate.shape == operator.taps(block.channel).shape and operator.num_taps > 1:
            estimate = estimate.flatten(-2)
        if estimate.shape != block.channel.shape or not estimate.isfinite().all():
            raise ValueError(
                f"{self.label} must return finite channels of shape {list(block.channel.shape)}"
            )
        converged = getattr(result, "converged", torch.tensor(math.nan)).cpu()
        # The rate bound precodes over all transmit antennas, which separate users cannot.
        its_rate = rate(estimate) if front_end.users is None else math.nan
        return [nmse(estimate, block.channel), its_rate, converged, seconds]
