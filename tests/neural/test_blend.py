"""NeuralBMS is never behind the simpler priors, and no count of paths sets a scale."""

import csv

import numpy as np
import pytest
import torch

import torchbms as tb
from benchmarks.trust import grid_case
from tests.support import SHARED, draw, needs_shared, randn, rng
from torchbms.cli import main
from torchbms.ep.linear_step import PilotStep
from torchbms.neural.white_estimate import WhitePrior
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing


@pytest.fixture(autouse=True)
def _no_graph():
    with torch.no_grad():
        yield


@pytest.mark.parametrize("kind", ["one-bit", "two-bit"])
def test_the_white_estimate_is_near_the_posterior_mean(kind):
    operator = tb.MIMOOperator(randn(2, 6), 3)
    adc = tb.OneBitADC() if kind == "one-bit" else tb.UniformADC(2, input_power=60.0)
    signs = adc(5 * randn(1, 3, 2, seed=1) @ operator.pilots + randn(1, 3, 6, seed=2))
    draws = 5 * randn(150_000, 1, 2, seed=3)
    noiseless = draws @ operator.pilots
    weights = [adc.log_likelihood(row[None], noiseless).sum((1, 2)).softmax(0) for row in signs[0]]
    expected = torch.stack(weights).to(draws) @ draws[:, 0]

    sensing, one = Sensing(operator, adc, True, 1), torch.ones(1).double()
    white = WhitePrior(sensing, PilotStep(sensing.spreading, True), exact=True)
    found = white(Posterior.of(sensing, signs, one, 1.0), 25 * white.sent * one)
    assert found.exact == 1
    assert tb.nmse_db(found.channel[0] / 2**0.5, expected) < -22


@pytest.mark.parametrize(
    ("front_end", "model", "snr_db"),
    [
        (tb.FrontEnd(rx=2, tx=2), "mixed", 10.0),
        (tb.FrontEnd(rx=4, tx=1, pilot_length=1), "mixed", 10.0),
        (tb.FrontEnd(rx=16, tx=1, pilot_length=1), "clustered", -10.0),
        (tb.FrontEnd(rx=8, tx=16, pilots="random", pilot_length=1), "mixed", 10.0),
        (tb.FrontEnd(rx=42, tx=1, pilot_length=32), "white", 20.0),
        (tb.FrontEnd(rx=1, tx=16, bits=0, pilots="random", pilot_length=8), "white", 40.0),
        (tb.FrontEnd(rx=32, tx=16, bits=0, pilots="random", pilot_length=1), "sparse", 40.0),
        (tb.FrontEnd(rx=16, tx=8), "clustered", 60.0),
        (tb.FrontEnd(rx=8, tx=4, bits=0, pilots="random"), "rician", 60.0),
        (tb.FrontEnd(rx=8, tx=1, bits=4), "sparse", 50.0),
        (
            tb.FrontEnd(rx=16, tx=(2, 2), bits=0, pilots="random", pilot_length=2, seed=2),
            "sparse",
            60.0,
        ),
    ],
)
def test_it_is_not_behind_lmmse(front_end, model, snr_db):
    operator, adc = front_end.operator(), front_end.adc(snr_db)
    count = min(300, 5000 // (operator.num_rx * operator.num_tx))
    channel = tb.random_channels(operator, count, model=model, generator=rng(3))
    signs = tb.observe(operator, channel, snr_db, adc=adc, generator=rng(4))
    ours, linear = (
        tb.nmse_db(estimator(signs, snr_db).channel, channel)
        for estimator in (tb.NeuralBMS(operator, adc=adc), tb.BussgangLMMSE(operator, 4, adc=adc))
    )
    assert ours < linear + 0.3


def test_a_hidden_amplitude_is_the_expected_one():
    operator = tb.FrontEnd(rx=24, tx=16).operator()
    channel = tb.random_channels(operator, 16, model="separable", spread_db=0, generator=rng())
    estimate = tb.NeuralBMS(operator)(tb.observe(operator, channel, 55.0, generator=rng(1)), 55.0)
    assert 2 < estimate.channel.abs().square().sum((1, 2)).median() < 5


def test_a_guard_band_leaves_no_floor_in_the_band():
    front_end = tb.FrontEnd(rx=16, tx=2, num_taps=12, pilots="ofdm", pilot_length=96, guard=12)
    operator, adc = front_end.operator(), tb.IdealADC()
    channel = tb.random_channels(operator, 10, model="specular", generator=rng())
    samples, used = tb.observe(operator, channel, 40.0, adc=adc), torch.arange(-35, 36) / 96
    truth = operator.frequency_response(channel, used).flatten(-2)
    ours, linear = (
        tb.nmse_db(estimator(samples, 40.0).frequency_response(used).flatten(-2), truth)
        for estimator in (tb.NeuralBMS(operator, adc=adc), tb.BussgangLMMSE(operator, 4, adc=adc))
    )
    assert ours < linear


@needs_shared
def test_a_site_gains_on_a_measured_array_whose_distortion_repeats_with_the_pilots():
    channel = torch.tensor(np.load(SHARED / "data/talon_60ghz.npz")["channels"]).cfloat()
    channel = tb.normalize(channel, per_channel=True) * randn(len(channel), 1, 1).cfloat().sgn()
    pilots = 1j ** torch.randint(4, (1, 16), generator=rng()) * (1 + 1j) / 2**0.5
    operator = tb.MIMOOperator(pilots.cfloat(), rx_array=tb.UPA(2, 8, spacing=0.53))
    generic, site = tb.NeuralBMS(operator), tb.NeuralBMS(operator, site=True)
    site.learn_site(channel[::2])
    signs = tb.observe(operator, channel[1::2], 16.0, generator=rng(1))
    before, after = (tb.nmse_db(e(signs, 16.0).channel, channel[1::2]) for e in (generic, site))
    assert after < before - 1


def test_a_site_of_lines_of_sight_from_anywhere_does_no_harm():
    operator = tb.FrontEnd(rx=8, tx=4, num_taps=8, pilots="random").operator()
    channel = tb.normalize(draw(operator, 70, 0.0, num_paths=1)[1], per_channel=True)
    generic, site = tb.NeuralBMS(operator), tb.NeuralBMS(operator, site=True)
    site.learn_site(channel[:30])
    signs = tb.observe(operator, channel[30:], 10.0, generator=rng(1))
    before, after = (tb.nmse_db(e(signs, 10.0).channel, channel[30:]) for e in (generic, site))
    assert after < before + 0.5


@pytest.mark.parametrize("method", ["neural", "lmmse", "em-bggamp"])
@pytest.mark.parametrize("energy", [4, 24])
def test_a_true_count_of_paths_sets_no_wrong_scale(method, energy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    operator = tb.FrontEnd(rx=16, tx=8).operator()
    channel = tb.normalize(draw(operator, 12, 0.0, num_paths=24)[1], mean_energy=energy)
    signs = tb.observe(operator, channel, 3.0, generator=rng())
    np.savez("c.npz", Y=signs, S=operator.pilots, H=channel, snr_db=3.0)
    errors = []
    for flags in ("", f"--prior-variance {energy / 24}"):
        line = f"estimate c.npz --out e.npz --quiet --method {method} --num-paths 24 {flags}"
        assert main(line.split()) == 0
        errors.append(np.load("e.npz")["nmse"])
    np.testing.assert_allclose(*errors, rtol=1e-3)


def test_a_sweep_gives_the_baselines_the_scale_of_its_channels(tmp_path):
    scores = []
    for count in (4, 32):
        flags = f"--model white --rx 4 --tx 4 --values 10 --num-channels 10 --num-paths {count}"
        assert main(f"sweep --methods lmmse {flags} --out {tmp_path / str(count)}".split()) == 0
        with open(tmp_path / str(count) / "scores.csv", encoding="utf-8-sig") as table:
            scores.append(float(next(csv.DictReader(table))["nmse_db"]))
    assert scores[0] == pytest.approx(scores[1], abs=1e-3)


@pytest.mark.filterwarnings("ignore::torchbms.MisfitWarning")
@pytest.mark.parametrize(
    ("seed", "most_db"),
    [(74087, -6), (71016, -13), (71065, -42)],
    ids=["signs without a flip", "false streams", "a rest that grows"],
)
def test_no_estimate_runs_away_far_above_the_noise(seed, most_db):
    case = grid_case(seed)
    estimate = tb.NeuralBMS(case.operator, adc=case.adc)(case.signs, case.snr_db)
    assert estimate.expected_nmse.isfinite().all()
    assert tb.nmse_db(estimate.channel, case.channel) < most_db
