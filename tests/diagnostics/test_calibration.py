"""Arrays whose chains have gains that nobody has stated."""

import math

import numpy as np
import pytest
import torch

import torchbms as tb
from tests.support import rng
from torchbms._tensors import phasor
from torchbms.cli import main

LINE = {"rx": 16, "tx": 4, "pilot_length": 12}


def gains(size, seed, spread_db=2.0, turns=1.0):
    levels = 10 ** (spread_db / 20 * torch.randn(size, generator=rng(seed)))
    phases = 2 * math.pi * turns * torch.rand(size, generator=rng(seed + 1))
    return levels * phasor(phases) / levels.square().mean().sqrt()


def captures(operator, adc=None, count=48, snr_db=12.0):
    channel = tb.random_channels(operator, count, model="sparse", generator=rng(1))
    return channel, tb.observe(operator, channel, snr_db, adc=adc, generator=rng(2))


@torch.no_grad()
@pytest.mark.filterwarnings("ignore::torchbms.MisfitWarning")
@pytest.mark.parametrize(
    ("system", "end"),
    [
        (LINE, "rx"),
        ({"rx": (4, 4), "tx": 4, "pilot_length": 12}, "rx"),
        ({"rx": 8, "tx": 16}, "tx"),
        ({"rx": 16, "tx": 1, "num_taps": 8, "pilot_length": 24}, "rx"),
        ({"rx": 16, "users": 4, "pilot_length": 12, "bits": 3}, "rx"),
        ({"rx": 12, "tx": 4, "pilot_length": 12, "polarizations": (2, 1)}, "rx"),
    ],
    ids=["line", "panel", "transmitter", "taps", "users on 3 bits", "two polarisations"],
)
def test_captures_alone_calibrate_nearly_as_well_as_being_told(system, end):
    front_end = tb.FrontEnd(**system)
    stated, adc = front_end.operator(), front_end.adc(12.0)
    true = stated.with_gains(**{end: gains(getattr(stated, end).size, 3)})
    channel, signs = captures(true, adc)
    check = tb.check_hardware(stated, signs, 12.0, adc=adc)
    ignored, learned, told = (
        tb.nmse_db(tb.NeuralBMS(operator, adc=adc)(signs, 12.0).channel, channel)
        for operator in (stated, check.operator, true)
    )
    assert learned < min(told + 1, ignored - 2)
    assert "angles are only relative" in check.notes[0]
    assert (check.rx_calibration is None, check.tx_calibration is None) == (
        end != "rx",
        end != "tx",
    )


def test_the_phases_are_right_up_to_a_ramp():
    stated, truth = tb.FrontEnd(**LINE).operator(), gains(16, 3)
    found = tb.check_hardware(stated, captures(stated.with_gains(rx=truth))[1], 12.0)
    left = (found.rx_calibration * truth.conj()).sgn()
    assert torch.fft.fft(left, 1024).abs().max() > 0.98 * 16


def test_uneven_levels_alone_are_found_where_the_adc_shows_them():
    front_end, truth = tb.FrontEnd(**LINE, bits=4), gains(16, 3, turns=0)
    stated, adc = front_end.operator(), front_end.adc(12.0)
    found = tb.check_hardware(stated, captures(stated.with_gains(rx=truth), adc)[1], 12.0, adc=adc)
    torch.testing.assert_close(found.rx_calibration.abs(), truth.abs(), atol=0.12, rtol=0)


@pytest.mark.parametrize("snr_db", [0.0, 12.0, 30.0])
@pytest.mark.parametrize("stated_gains", [False, True])
def test_a_calibrated_array_is_left_alone(stated_gains, snr_db):
    operator = tb.FrontEnd(**LINE).operator()
    operator = operator.with_gains(rx=gains(16, 3)) if stated_gains else operator
    check = tb.check_hardware(operator, captures(operator, snr_db=snr_db)[1], snr_db)
    assert check.operator is operator
    assert not check.notes


@pytest.mark.parametrize("length", [1, 2])
def test_a_few_pilots_do_not_pass_for_the_transmitters_gains(length):
    operator = tb.FrontEnd(rx=32, tx=16, pilots="random", pilot_length=length).operator()
    assert not tb.check_hardware(operator, captures(operator, snr_db=15.0)[1], 15.0).notes


def test_captures_of_one_channel_teach_no_gains():
    operator = tb.FrontEnd(**LINE).operator()
    channel = tb.random_channels(operator, 1, model="clustered", generator=rng()).expand(48, -1, -1)
    signs = tb.observe(operator, channel, 12.0, generator=rng(2))
    assert tb.check_hardware(operator, signs, 12.0).rx_calibration is None


def test_the_command_stores_the_gains_and_reads_them_back(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    stated = tb.FrontEnd(**LINE).operator()
    channel, signs = captures(stated.with_gains(rx=gains(16, 3)))
    for name, rows in (("many", slice(None)), ("few", slice(3))):
        np.savez(name, Y=signs[rows], S=stated.pilots, H=channel[rows], snr_db=12.0)
    assert main(["estimate", "many.npz", "--out", "learned.npz", "--quiet"]) == 0
    assert "calibrated from 48 captures" in "".join(capsys.readouterr())
    assert (
        main(
            ["estimate", "few.npz", "--out", "again.npz", "--quiet", "--calibration", "learned.npz"]
        )
        == 0
    )
    learned, again = (np.load(f"{name}.npz")["channel"][:3] for name in ("learned", "again"))
    np.testing.assert_allclose(again, learned, atol=1e-3)


@torch.no_grad()
@pytest.mark.parametrize("cycles", [(0.4, -0.3, 0.1), (0.9, 0.0, -0.7), (0.0, 0.0, 0.0)])
def test_each_user_gets_a_carrier_offset(cycles):
    stated = tb.FrontEnd(rx=16, users=3, pilots="random", pilot_length=48).operator()
    times, cycles = (torch.arange(48) - 23.5) / 48, torch.tensor(cycles)
    true = stated.with_pilots(stated.pilots * phasor(2 * math.pi * cycles[:, None] * times))
    check = tb.check_hardware(stated, captures(true, count=6)[1], 12.0)
    if cycles.any():
        torch.testing.assert_close(check.user_offsets, cycles, atol=0.03, rtol=0)
    else:
        assert check.user_offsets is None
