"""Count the errors of receivers on the same slots, in small saved parts."""

import functools
import json
import math
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchbms import _checks
from torchbms._tensors import on_host
from torchbms.experiments.error_rates import (
    LINK_VERSION,
    ErrorRate,
    plot_error_rates,
    read_error_rates,
    summarize,
    write_error_rates,
)
from torchbms.experiments.link_receivers import Factory, Told, parse_receiver
from torchbms.experiments.saved_parts import Parts, keep_other_setting, ranks
from torchbms.physics.simulation import seeded
from torchbms.receiver.uplink import Slots, Uplink

_SLOTS_PER_PART = 2
_BP_ITERATIONS = 20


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
    more blocks, SNRs or receivers. Under torchrun the ranks share the points.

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
    source = _Source(uplink, _checks.count("seed", seed, least=0))
    with ranks(_checks.device(torch.device(device))) as (rank, world_size, device), torch.no_grad():
        # Build everything first, so that a bad setting fails before any work is done.
        points = [
            _Point(source, label, factory, value, device, out / "parts")
            for label, factory in factories.items()
            for value in values
        ]
        own = points[rank::world_size]
        with tqdm(total=count * len(own), unit="part", disable=not progress or rank > 0) as bar:
            for index in range(count):
                for point in own:
                    if point.wants(index, max_errors):
                        bar.set_description(f"{point.label} at {point.snr_db:g} dB", refresh=False)
                        point.run(index)
                    bar.update()
    setting = json.dumps(uplink.described() | {"seed": seed})
    rates = [
        summarize(point.label, point.snr_db, point.counted(count, max_errors), setting)
        for point in points
    ]
    if rank == 0:
        keep_other_setting(out / "errors.csv", setting, read_error_rates, "bler|ber")
        write_error_rates(out / "errors.csv", rates)
        plot_error_rates(rates, out, ["bler", "ber"] if uplink.coded else ["ber"])
    return rates


class _Source:
    """The slots of each part, and the decoder that all receivers share."""

    def __init__(self, uplink: Uplink, seed: int) -> None:
        self.uplink, self.seed = uplink, seed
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

    def wants(self, index: int, max_errors: int) -> bool:
        """Whether this part is still to run. Parts are asked for in order."""
        if len(self.rows) != index or sum(rows[:, 1].sum() for rows in self.rows) >= max_errors:
            return False
        if (rows := self.parts.load(str(index))) is not None:
            self.rows.append(rows)
        return rows is None

    def counted(self, count: int, max_errors: int) -> np.ndarray:
        """The rows of all its slots, also where another rank ran them."""
        for index in range(count):
            self.wants(index, max_errors)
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
        self.rows.append(rows.numpy())


def _resolved(receivers: Sequence[str] | Mapping[str, str | Factory]) -> dict[str, Factory]:
    if isinstance(receivers, str) or not receivers:
        raise ValueError("receivers must be a list of one or more names, or a dict of factories")
    if not isinstance(receivers, Mapping):
        return dict(map(parse_receiver, receivers))
    return {
        label: parse_receiver(each)[1] if isinstance(each, str) else each
        for label, each in receivers.items()
    }
