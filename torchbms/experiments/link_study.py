"""Count the errors of receivers on the same slots, in small saved parts."""

import functools
import json
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchbms import _checks
from torchbms._tensors import on_host
from torchbms._workers import mapped, num_workers, progress_bar
from torchbms.experiments.error_rates import (
    LINK_VERSION,
    ErrorRate,
    plot_error_rates,
    read_error_rates,
    summarize,
    write_error_rates,
)
from torchbms.experiments.link_receivers import Factory, Told, parse_receiver
from torchbms.experiments.saved_parts import Parts, keep_other_table, ranks
from torchbms.physics.simulation import seeded
from torchbms.receiver.uplink import Slots, Uplink

_SLOTS_PER_PART = 2
_BP_ITERATIONS = 20
_BYTES_PER_SLOT_BYTE = 16
_KEYS = ("setting", "receiver", "antenna_snr_db")


@on_host()
def link(
    receivers: Sequence[str] | Mapping[str, str | Factory],
    uplink: Uplink,
    antenna_snr_db: Sequence[float],
    out: str | Path,
    *,
    max_blocks: int = 1000,
    max_errors: int = 100,
    seed: int = 0,
    device: str | torch.device = "cpu",
    progress: bool = True,
) -> list[ErrorRate]:
    """Send the same slots to each receiver at each SNR, and write `errors.csv` and figures.

    Finished work is kept under `out/parts`, so running again does only what is missing, also with
    more blocks, SNRs or receivers. Our own receivers use all cores of a CPU, and under torchrun
    the ranks share the points.

    Args:
        receivers: Names as in `torchbms link --receivers`; or labels mapped to a name or to a
            `factory(uplink, adc)` of a module. That is called as `module(signs, antenna_snr_db)`
            and returns LLRs or a `Detection`.
        uplink: The slots, the array and the channels.
        antenna_snr_db: The SNRs.
        out: Folder for the results.
        max_blocks: A point stops after this many, rounded up to two slots.
        max_errors: It stops sooner once this many blocks are wrong.
        seed: Of the bits, the channels and the noise.
        device: Where the receivers run.
        progress: Show a progress bar.
    """
    out, factories = Path(out), _resolved(receivers)
    values = list(dict.fromkeys(map(float, antenna_snr_db)))
    _checks.count("the number of SNRs", len(values))
    _checks.amplitude(torch.tensor(values), torch.empty(len(values), 1, 1), "antenna_snr_db")
    _checks.count("max_errors", max_errors)
    count = math.ceil(_checks.count("max_blocks", max_blocks) / (_SLOTS_PER_PART * uplink.users))
    working_bytes = _BYTES_PER_SLOT_BYTE * uplink.slot_bytes()
    _checks.enough_memory("this uplink", working_bytes, "use fewer antennas or a smaller fft_size")
    source = _Source(uplink, _checks.count("seed", seed, least=0), count, max_errors)
    with ranks(_checks.device(torch.device(device))) as (rank, world_size, device), torch.no_grad():
        # Build everything first, so that a bad setting fails before any work is done.
        points = [
            _Point(source, label, factory, value, device, out / "parts")
            for label, factory in factories.items()
            for value in values
        ]
        # A receiver of the user's own may keep state, so only ours run side by side.
        given = receivers.values() if isinstance(receivers, Mapping) else receivers
        is_shared = world_size == 1 and all(isinstance(each, str) for each in given)
        workers = min(count, num_workers(device, working_bytes)) if is_shared else 1
        _run(points[rank::world_size], count, workers, progress and rank == 0)
    setting = json.dumps(uplink.described() | {"seed": seed})
    rates = [summarize(point.label, point.snr_db, point.counted(), setting) for point in points]
    if rank == 0:
        keep_other_table(out / "errors.csv", rates, read_error_rates, _KEYS, "bler|ber")
        write_error_rates(out / "errors.csv", rates)
        plot_error_rates(rates, out, ["bler", "ber"] if uplink.coded else ["ber"])
    return rates


def _run(points: Sequence["_Point"], count: int, workers: int, progress: bool) -> None:
    """Part by part, so that all points share the drawing of its slots."""

    def missing() -> Iterator[tuple[int, list[int]]]:
        for index in range(count):
            if all(point.is_finished() for point in points):
                return
            if wanting := [k for k, point in enumerate(points) if point.wants(index)]:
                yield index, wanting

    def run(work: tuple[int, list[int]]) -> int:
        for k in work[1]:
            points[k].run(work[0])
        return work[0] + 1

    with progress_bar(count, "part", progress) as bar, mapped(run, missing(), workers) as results:
        for done in results:
            bar.update(done - bar.n)


class _Source:
    """The slots of each part, the limits of a point, and the decoder that all receivers share."""

    def __init__(self, uplink: Uplink, seed: int, max_parts: int, max_errors: int) -> None:
        self.uplink, self.seed, self.max_parts, self.max_errors = (
            uplink,
            seed,
            max_parts,
            max_errors,
        )
        self.slots: Callable[[int], Slots] = functools.lru_cache(1)(self._drawn)
        like = torch.empty(0, dtype=torch.float32)
        self.blocks = uplink.schedule().codes(_BP_ITERATIONS, like) if uplink.coded else None
        self.block_sizes = torch.tensor(uplink.block_sizes())

    def signs(self, index: int, snr_db: float) -> Tensor:
        return self.uplink.observe(
            self.slots(index), snr_db, seeded(self.seed, "slot noise", index)
        )

    def bits(self, llrs: Tensor) -> Tensor:
        return (llrs > 0).float() if self.blocks is None else self.blocks.bits(llrs)[0]

    def _drawn(self, index: int) -> Slots:
        return self.uplink.draw(_SLOTS_PER_PART, seeded(self.seed, "slots", index))


class _Point:
    """One receiver at one SNR."""

    def __init__(
        self,
        source: _Source,
        label: str,
        factory: Factory,
        snr_db: float,
        device: torch.device,
        folder: Path,
    ) -> None:
        self.source, self.label, self.snr_db, self.device = source, label, snr_db, device
        self.receiver = factory(source.uplink, source.uplink.adc(snr_db)).to(device)
        setting = (LINK_VERSION, source.uplink, source.seed, snr_db, label, device.type)
        self.parts = Parts(folder, label, setting, self.receiver)
        self.rows: list[np.ndarray] = []
        self.num_errors = 0

    def is_finished(self) -> bool:
        """Whether the saved parts, taken in order, reach a limit. Any process may have run them."""
        while len(self.rows) < self.source.max_parts and self.num_errors < self.source.max_errors:
            if (rows := self.parts.load(str(len(self.rows)))) is None:
                return False
            self.rows.append(rows)
            self.num_errors += int(rows[:, 1].sum())
        return True

    def wants(self, index: int) -> bool:
        """Whether this part is still to run."""
        is_open = not self.is_finished() and index >= len(self.rows)
        return is_open and self.parts.load(str(index)) is None

    def counted(self) -> np.ndarray:
        """The rows of all its slots."""
        self.is_finished()
        return np.concatenate(self.rows)

    def run(self, index: int) -> None:
        slots, signs = self.source.slots(index), self.source.signs(index, self.snr_db)
        told = {"channel": slots.channel.to(self.device)} if isinstance(self.receiver, Told) else {}
        start = time.perf_counter()
        result = self.receiver(signs.to(self.device), self.snr_db, **told)
        llrs = getattr(result, "llrs", result).cpu()
        seconds = (time.perf_counter() - start) / len(signs)
        if llrs.shape != slots.coded.shape or llrs.isnan().any():
            raise ValueError(
                f"{self.label} must return LLRs of shape {list(slots.coded.shape)}, without NaN"
            )
        sizes = self.source.block_sizes
        wrong = self.source.bits(llrs) != slots.bits
        wrong &= torch.arange(wrong.shape[2]) < sizes[:, None]
        columns = [
            wrong.shape[1],
            wrong.any(2).sum(1),
            sizes.sum(),
            wrong.sum((1, 2)),
            seconds,
        ]
        rows = torch.stack(
            [torch.as_tensor(c, dtype=torch.float64).expand(len(signs)) for c in columns], 1
        )
        self.parts.save(str(index), rows)


def _resolved(receivers: Sequence[str] | Mapping[str, str | Factory]) -> dict[str, Factory]:
    if isinstance(receivers, str) or not receivers:
        raise ValueError("receivers must be a list of one or more names, or a dict of factories")
    if not isinstance(receivers, Mapping):
        return dict(map(parse_receiver, receivers))
    return {
        label: parse_receiver(each)[1] if isinstance(each, str) else each
        for label, each in receivers.items()
    }
