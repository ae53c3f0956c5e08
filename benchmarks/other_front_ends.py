"""Combiners, rings, panels, near sources, mixed and fast ADCs, each against its reference."""

import argparse
import logging
import math
import runpy
import warnings
from pathlib import Path

import lightning
import numpy as np
import torch
from common import decibels, heading, row
from torch import Tensor
from uplink import crossing

import torchbms as tb
from torchbms.experiments import link
from torchbms.physics.simulation import seeded
from torchbms.receiver.uplink import SCENARIOS
from torchbms.training import ChannelDataModule, EstimatorModule

ESTIMATORS = (tb.NeuralBMS, tb.GridlessBMS)
BLER_POINTS = {
    ("light", 1): (-5.75, -5.25),
    ("light", 2): (-7, -6.5),
    ("light", 4): (-7.25, -6.75),
    ("light", 8): (-7.25, -6.75),
    ("loaded", 1): (6, 7.5),
    ("loaded", 2): (1.5, 3),
    ("loaded", 4): (0, 1.5),
    ("loaded", 8): (-0.5, 1),
}


@torch.no_grad()
def scores(
    operator: tb.MIMOOperator, snr_db: float, options: argparse.Namespace, adc: tb.ADC | None = None
) -> list[Tensor]:
    """The bound and the NMSE of each estimator, on three of the paper's paths."""
    generator = seeded(options.seed, "paths")
    paths = tb.random_paths(operator, 3, options.count, generator=generator)
    channel = operator.channel(paths)
    signs = tb.observe(operator, channel, snr_db, adc=adc, generator=generator)
    found = (kind(operator, adc=adc)(signs, snr_db).channel for kind in ESTIMATORS)
    bound = 10 * tb.cramer_rao_bound(operator, paths, snr_db, adc=adc).mean().log10()
    return [bound, *(tb.nmse_db(each, channel) for each in found)]


@torch.no_grad()
def transposed(options: argparse.Namespace) -> None:
    """While the transmitters take turns, a combiner is the pilots of the transposed problem."""
    heading("Beams", "Channels", "SNR (dB)", "NeuralBMS", "transposed")
    for beams in (32, 64, 128):
        generator = seeded(options.seed, "transposed", beams)
        combiner = tb.random_beams(64, beams, generator=generator)
        operator = tb.MIMOOperator(8 * torch.eye(16), 64, combiner=combiner)
        other = tb.NeuralBMS(tb.MIMOOperator(8 * combiner, 16))
        for model, snr_db in (("sparse", 0.0), ("sparse", 15.0), ("clustered", 15.0)):
            channel = tb.random_channels(operator, options.count, model=model, generator=generator)
            signs = tb.observe(operator, channel, snr_db, generator=generator)
            ours = tb.NeuralBMS(operator)(signs, snr_db).channel
            theirs = other(signs.mH.resolve_conj(), snr_db).channel.mH
            errors = (tb.nmse_db(found, channel) for found in (ours, theirs))
            row(beams, model, f"{snr_db:g}", *decibels(errors))


def bound(options: argparse.Namespace) -> None:
    heading("Beams", "SNR (dB)", "Bound", "NeuralBMS", "GridlessBMS")
    for beams in (32, 64, 128):
        operator = tb.FrontEnd(tx=16, beams=beams, seed=options.seed).operator()
        for snr_db in (15.0, 20.0, 30.0):
            row(beams, f"{snr_db:g}", *decibels(scores(operator, snr_db, options)))


def learned(options: argparse.Namespace) -> None:
    operator = tb.FrontEnd(tx=16, beams=32, seed=options.seed).operator(learn_combiner=True)
    estimator, steps = tb.GridlessBMS(operator), 200

    def in_a_sector(count: int, generator: torch.Generator) -> Tensor:
        paths = tb.random_paths(operator, 3, count, generator=generator)
        return operator.channel(paths._replace(sin_aoa=(paths.sin_aoa.asin() * 20 / 90).sin()))

    @torch.no_grad()
    def held_out() -> list[str]:
        channel = in_a_sector(5 * options.count, generator := seeded(options.seed, "held out"))
        signs = tb.observe(operator, channel, 5.0, generator=generator)
        found = (kind(operator)(signs, 5.0).channel for kind in ESTIMATORS)
        return decibels(tb.nmse_db(each, channel) for each in found)

    heading("Phase shifters", "NeuralBMS", "GridlessBMS")
    row("random", *held_out())
    data = ChannelDataModule(
        operator, channels=in_a_sector, snr_db=(5, 5), batch_size=32, seed=options.seed
    )
    trainer = lightning.Trainer(
        max_steps=steps, accelerator="cpu", barebones=True, gradient_clip_val=1, limit_val_batches=0
    )
    trainer.fit(EstimatorModule(estimator, learning_rate=0.1, decay_steps=steps), data)
    row("learned", *held_out())


def ring(options: argparse.Namespace) -> None:
    heading("Antennas", "Transmitters", "Array", "Bound", "NeuralBMS", "GridlessBMS")
    for size in (32, 64):
        angles = torch.arange(size) * (2 * math.pi / size)
        circle = tb.PositionArray(torch.stack([angles.cos(), angles.sin()], 1) * size / 4 / math.pi)
        for num_tx in (1, 8):
            for name, array in (("line", tb.ULA(size)), ("ring", circle)):
                operator = tb.MIMOOperator(tb.zadoff_chu_pilots(num_tx, 16), rx_array=array)
                row(size, num_tx, name, *decibels(scores(operator, 15.0, options)))


def near(options: argparse.Namespace) -> None:
    """Three paths on 256 antennas. At 28 GHz a metre is 93.4 wavelengths."""
    heading("Sources", "min_range", *(kind.__name__ for kind in ESTIMATORS), "BMSGraSP")
    pilots, generator = tb.zadoff_chu_pilots(1, 16), seeded(options.seed, "near")
    plane, curved = (
        tb.MIMOOperator(pilots, rx_array=tb.ULA(256, min_range=r)) for r in (None, 467.0)
    )
    paths = tb.random_paths(curved, 3, options.count, generator=generator)
    share = torch.rand(paths.gain.shape, generator=generator)
    for metres in ((math.inf, math.inf), (30, 100), (5, 100), (5, 30)):
        ranges = 93.4 * (metres[0] * share + metres[1] * (1 - share))
        own = paths._replace(sin_aoa=paths.sin_aoa * 0.8, rx_range=ranges)
        channel = tb.normalize(curved.channel(own), per_channel=True)
        signs = tb.observe(curved, channel, 15.0, generator=seeded(options.seed, "noise"))
        for operator in (plane, curved):
            estimators = *(kind(operator) for kind in ESTIMATORS), tb.BMSGraSP(operator, 3)
            with torch.no_grad():
                errors = [tb.nmse_db(each(signs, 15.0).channel, channel) for each in estimators]
            name = "plane" if math.isinf(metres[0]) else "{} to {} m".format(*metres)
            row(name, operator.rx.min_range or "none", *decibels(errors))


@torch.no_grad()
def panels(options: argparse.Namespace) -> None:
    """The setting of FPN-OAMP, from `--shared`. Its SNR is that of one element."""
    setting = runpy.run_path(options.shared / "front_ends.py")
    random = np.random.default_rng(options.seed)
    array = tb.PositionArray(torch.tensor(setting["subarray_positions"]()))
    combiner = torch.tensor(setting["subarray_combiner"](random), dtype=torch.complex64)
    channel = torch.tensor(setting["subarray_channels"](random, options.count)).cfloat() / 16
    whitened = combiner @ torch.linalg.cholesky(combiner.mH @ combiner).inverse().mH
    heading("Samples", "0 dB", "10 dB", "20 dB")
    for name, beams, adc in (
        ("unquantised, whitened", whitened, tb.IdealADC()),
        ("unquantised", combiner, tb.IdealADC()),
        ("one bit", combiner, tb.OneBitADC()),
    ):
        operator = tb.MIMOOperator(torch.ones(1, 1) + 0j, rx_array=array, combiner=beams)
        estimator, errors = tb.NeuralBMS(operator, adc=adc), []
        for snr_db in (each + 20 * math.log10(16) for each in (0, 10, 20)):
            # As in their code, all beams see the same noise of an element.
            noise = beams.mH @ torch.tensor(setting["noise"](random, channel.shape)).cfloat()
            signs = tb.observe(operator, channel, snr_db, adc=adc, noise=noise)
            errors.append(tb.nmse_db(estimator(signs, snr_db).channel, channel))
        row(name, *decibels(errors))


def mixed(options: argparse.Namespace) -> None:
    heading("Unquantised chains of 40", "SNR (dB)", "Bound", "NeuralBMS", "GridlessBMS")
    operator = tb.FrontEnd(rx=40, tx=8).operator()
    for snr_db in (15.0, 30.0, 45.0):
        for count in (0, 2):
            adc = tb.MixedADC([tb.IdealADC()] * count + [tb.OneBitADC()] * (40 - count))
            row(count, f"{snr_db:g}", *decibels(scores(operator, snr_db, options, adc)))


def oversampling(options: argparse.Namespace) -> None:
    """All rates see the same slots. A run that is stopped resumes."""
    heading("Scenario", "Oversampling", "SNR of 10% BLER", "Block errors", "Seconds per slot")
    limits = {"max_blocks": 512, "max_errors": 512, "seed": options.seed, "progress": False}
    for (name, factor), snrs in BLER_POINTS.items():
        uplink, out = SCENARIOS[name].changed(oversampling=factor), f"runs/{name}-{factor}x"
        rates = link(["joint"], uplink, snrs, out, **limits)
        errors = ", ".join(f"{each.block_errors} at {each.antenna_snr_db:g} dB" for each in rates)
        row(name, factor, crossing(rates), errors, f"{rates[-1].ms_per_slot / 1000:.1f}")


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (transposed, bound, learned, ring, near, panels, mixed, oversampling)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--count", type=int, default=200, help="channels per row")
    parser.add_argument("--seed", type=int, default=2032)
    parser.add_argument("--shared", type=Path, default=Path("../shared"), help="for panels")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    parts[arguments.part](arguments)
