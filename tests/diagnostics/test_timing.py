"""Windows, chains out of step, corrections that do not hold, and the input power of codes."""

import functools

import numpy as np
import pytest
import torch

import torchbms as tb
from tests.support import draw, randn, rng, ula
from torchbms.cli import main


def wideband(pilots, **options):
    return tb.FrontEnd(
        rx=16, tx=4, num_taps=8, pilots=pilots, pilot_length=128, **options
    ).operator()


def error_of(operator, channel, signs):
    return tb.nmse_db(tb.NeuralBMS(operator)(signs[:2], 6.0).channel, channel[:2])


@functools.cache
def on_time(pilots):
    operator = wideband(pilots, **{"symbol_length": 64} if pilots == "ofdm" else {})
    _, channel, signs = draw(operator, 10, 6.0, num_paths=4)
    return operator, channel, signs, error_of(operator, channel, signs)


@torch.no_grad()
@pytest.mark.parametrize("lag", [-5, 6, 20])
@pytest.mark.parametrize("pilots", ["zadoff-chu", "random", "ofdm"])
def test_a_window_that_is_off_is_put_right(pilots, lag):
    operator, channel, signs, clean = on_time(pilots)
    moved = signs.unflatten(2, (-1, operator.symbol_length or 128)).roll(lag, 3).flatten(2)
    check = tb.check_hardware(operator, moved, 6.0)
    (note,) = check.notes
    assert f"{abs(lag)} samples {'early' if lag > 0 else 'late'}" in note
    assert (check.timing_offset, check.carrier_offset) == (lag, 0)
    assert abs(error_of(check.operator, channel, moved) - clean) < 0.1


@pytest.mark.parametrize("pilots", ["zadoff-chu", "random"])
def test_too_few_taps_are_named(pilots):
    operator = wideband(pilots)
    short = tb.MIMOOperator(operator.pilots, 16, num_taps=2)
    (note,) = tb.check_hardware(short, draw(operator, 10, 6.0, num_paths=4)[2], 6.0).notes
    assert "--num-taps" in note


@pytest.mark.parametrize(
    ("late", "named"), [(slice(8, 16), "chain 8 lies +1"), (3, "chain 4 lies -1")]
)
def test_chains_out_of_step_are_named(late, named):
    operator = wideband("random")
    signs = draw(operator, 12, 6.0, num_paths=3)[2]
    signs[:, late] = signs[:, late].roll(1, -1)
    (note,) = tb.check_hardware(operator, signs, 6.0).notes
    assert named in note


@pytest.mark.parametrize("length", [16, 64])
@pytest.mark.parametrize("values", [torch.full((24, 1), 1 + 1j), tb.OneBitADC()(randn(24, 1))])
def test_samples_that_never_change_are_named_and_nothing_is_corrected(values, length):
    operator = tb.MIMOOperator(tb.zadoff_chu_pilots(16, length), 24)
    check = tb.check_hardware(operator, values.expand(6, 24, length), 15.0)
    (note,) = check.notes
    assert "never change" in note
    assert check.operator is operator


def test_a_correction_after_which_the_samples_do_not_fit_is_dropped():
    operator = ula(16, 48)
    received = draw(operator, 12, 15.0, adc=tb.IdealADC())[2]
    turned = received * torch.exp(2j * torch.pi * 0.7 * (torch.arange(48) / 48 - 0.5))
    assert tb.check_hardware(operator, tb.OneBitADC()(turned), 15.0).carrier_offset > 0.6
    jammed = tb.OneBitADC()(turned + 2 * randn(12, 1, 48).cfloat())
    check = tb.check_hardware(operator, jammed, 15.0)
    assert (check.carrier_offset, check.notes) == (0, [])


@pytest.mark.parametrize(
    ("bits", "length", "snr_db", "agc_db"),
    [(4, 64, 15.0, 0), (3, 20, 10.0, 5), (6, 20, 25.0, 3), (2, 64, 5.0, -2), (3, 16, 12.0, 0)],
)
def test_the_input_power_comes_from_the_codes(bits, length, snr_db, agc_db, tmp_path, capsys):
    operator = tb.FrontEnd(rx=32, tx=16, pilot_length=length).operator()
    power = 10 ** (agc_db / 10) * (1 + 10 ** (snr_db / 10) / 8)
    adc = tb.UniformADC(bits, input_power=power)
    channel = tb.random_channels(operator, 12, spread_db=1, generator=rng())
    levels = torch.view_as_real(tb.observe(operator, channel, snr_db, adc=adc, generator=rng(1)))
    codes = torch.view_as_complex((levels / (adc.levels[1] - adc.levels[0]) - 0.5).round())
    np.savez(tmp_path / "c.npz", Y=codes, S=operator.pilots, H=channel, snr_db=snr_db)
    errors = []
    for flag in (f"--input-power {power}", ""):
        line = f"estimate {tmp_path}/c.npz --out {tmp_path}/e.npz --quiet --bits {bits} {flag}"
        assert main(line.split()) == 0
        errors.append(10 * np.log10(np.load(tmp_path / "e.npz")["nmse"].mean()))
    (note,) = capsys.readouterr().err.splitlines()
    assert ("from the codes" if length > 16 else "as a guess") in note
    assert errors[1] < errors[0] + 0.5
