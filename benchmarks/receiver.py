"""The joint receiver in published settings, its LLRs' scale, its speed, and trained priors."""

import argparse
import math
import resource
from collections.abc import Iterator
from functools import partial

import torch
from common import best_times, decibels, heading, information, row
from torch import Tensor
from torch.nn.functional import pad

import torchbms as tb
from torchbms.physics.simulation import seeded
from torchbms.receiver import Frame, JointReceiver, PUSCHReceiver, Uplink, modulate
from torchbms.receiver.uplink import SCENARIOS

SEED = 2027
NEAR_TARGET = {"light": -5.5, "moving": -5.0, "loaded": 4.0}


def after_pilots(pilots: Tensor, num_data: int, fft_size: int, bits_per_symbol: int) -> Frame:
    grid = pad(pilots, (0, 0, 0, num_data))
    return Frame(grid, grid[0] == 0, fft_size=fft_size, bits_per_symbol=bits_per_symbol)


def error_rates(frame: Frame, channel: Tensor, snr_db: float) -> list[str]:
    """Without an SNR, and then told the channel."""
    random, receiver = seeded(SEED, "published"), JointReceiver(frame, channel.shape[1])
    bits = torch.randint(2, (len(channel), frame.num_users, frame.num_bits), generator=random)
    signs = frame.observe(bits, channel, snr_db, generator=random)
    results = receiver(signs), receiver(signs, snr_db, channel=channel)
    return [f"{((each.llrs > 0) != bits).float().mean():.2g}" for each in results]


def published(count: int) -> None:
    random = seeded(SEED, "channels")
    heading("1BOX's setting, their SNR", "BER", "told the channel")
    frame = after_pilots(modulate(torch.randint(2, (4, 8, 200), generator=random), 2), 1, 128, 4)
    taps = torch.randn(count, 64, 4, 1, 15, dtype=torch.complex64, generator=random) / 15**0.5
    channel = torch.fft.fft(taps, 128)[..., torch.arange(-50, 50)]
    for snr_db in (0, 5, 10, 15):
        row(snr_db, *error_rates(frame, channel, snr_db - 10 * math.log10(4 / 1.28)))
    heading("One flat carrier, antenna_snr_db", "BER", "told the channel")
    frame = after_pilots(tb.dft_pilots(5, 20)[1:, :, None], 480, 1, 2)
    channel = torch.randn(5 * count, 32, 4, 1, 1, dtype=torch.complex64, generator=random)
    for snr_db in (-5, 0):
        row(snr_db, *error_rates(frame, channel, snr_db))


def slots(uplink: Uplink, snr_db: float, count: int) -> Iterator[tuple[Tensor, Tensor]]:
    """The samples and the bits on the air, one slot at a time."""
    for index in range(count):
        random = seeded(SEED, "slots", index)
        drawn = uplink.draw(1, random)
        yield uplink.observe(drawn, snr_db, random), drawn.coded


def honesty(count: int) -> None:
    heading("Scenario", "SNR", "bits per bit", "best scale", "its gain")
    scales = torch.linspace(0.5, 1.5, 51)
    for name, near in NEAR_TARGET.items():
        receiver = JointReceiver(SCENARIOS[name].frame(), 64)
        for snr_db in (near, near + 8):
            pairs = [
                (receiver(y).llrs, bits) for y, bits in slots(SCENARIOS[name], snr_db, count // 10)
            ]
            llrs, bits = map(torch.cat, zip(*pairs, strict=True))
            own = information(llrs, bits).mean()
            best, index = torch.stack([information(llrs * s, bits).mean() for s in scales]).max(0)
            row(name, snr_db, f"{own:.3f}", f"{scales[index]:.2f}", f"{best - own:.4f}")


def speed(count: int) -> None:
    from sionna.phy.nr import TBDecoder

    heading("Scenario", "time over that of Sionna's decoder")
    for name, snr_db in NEAR_TARGET.items():
        uplink = SCENARIOS[name]
        receiver, decoder = (
            JointReceiver(uplink.frame(), 64),
            TBDecoder(uplink.transmitter()._tb_encoder),
        )
        totals = torch.zeros(2)
        for signs, _ in slots(uplink, snr_db, count // 20):
            jobs = {
                "ours": partial(receiver, signs),
                "Sionna": partial(decoder, receiver(signs).llrs),
            }
            totals += torch.tensor(list(best_times(jobs, 2).values()))
        row(name, f"{totals[0] / totals[1]:.2f}")


def bandwidth(count: int) -> None:
    heading("Resource blocks", "time per block over that at 16", "peak memory of the process")
    first = None
    for blocks in (16, 66, 132, 273):
        uplink = SCENARIOS["light"].changed(resource_blocks=blocks)
        frame, ((signs, _),) = uplink.frame(), slots(uplink, -5.5, 1)
        options = {"fft_size": frame.fft_size, "num_rounds": 5, "tolerance": 0}
        receiver = PUSCHReceiver(uplink.transmitter(), 64, **options)
        seconds = best_times({"": partial(receiver.detector, signs)}, 2)[""] / blocks
        receiver(signs)
        first, peak = first or seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        row(blocks, f"{seconds / first:.2f}", f"{peak / 2**20:.1f} GiB")


def prior(count: int, path: str) -> None:
    heading(
        "Slots", "SNR", "bits per bit, shipped prior", "gain of the trained one", "in dB of SNR"
    )
    cases = [("light", "umi"), ("loaded", "umi"), ("light", "uma"), ("light", "cdl-c")]
    for name, model in cases:
        uplink, snr_db = SCENARIOS[name].changed(model=model), NEAR_TARGET[name]
        shipped, trained = (
            JointReceiver(uplink.frame(), 64, prior=each, num_rounds=7, tolerance=0)
            for each in (None, tb.load_pretrained(path))
        )
        before, after, louder = (
            torch.cat(
                [information(each(y).llrs, bits) for y, bits in slots(uplink, at, count // 20)]
            )
            for each, at in ((shipped, snr_db), (trained, snr_db), (shipped, snr_db + 1))
        )
        gain, error = (after - before).mean(), (after - before).mean(1).std() / len(before) ** 0.5
        cells = f"{before.mean():.4f}", f"{gain:+.4f} ± {2 * error:.4f}"
        row(f"{name}, {model}", snr_db, *cells, *decibels([gain / (louder - before).mean()]))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (published, honesty, speed, bandwidth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=(*parts, "prior"))
    parser.add_argument("--count", type=int, default=200, help="scales the number of slots")
    parser.add_argument("--prior", default="runs/receiver", help="a checkpoint of 'train receiver'")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with torch.no_grad():
        (parts | {"prior": partial(prior, path=arguments.prior)})[arguments.part](arguments.count)
