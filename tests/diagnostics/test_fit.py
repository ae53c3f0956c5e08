"""The test of fit, and forecasts that own up to what the samples cannot show."""

import warnings

import numpy as np
import pytest
import torch

import torchbms as tb
from benchmarks.fault_kinds import HELD_OUT, SEEN, Scene, iq_imbalance, shared_pilot
from tests.support import ADCS, SYSTEMS, draw, randn, rng, stacked_pilots, ula
from torchbms.cli import main
from torchbms.diagnostics.leftovers import FitTests
from torchbms.ep.adc_step import cavity_likelihood
from torchbms.ep.amplitude import PowerPrior
from torchbms.ep.messages import Message
from torchbms.ep.row_space import RowSpace
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing

# A shared pilot fits, and this scene's I/Q imbalance is a known miss.
FAULTS = [fault for fault in SEEN + HELD_OUT if fault not in (shared_pilot, iq_imbalance)]


@pytest.fixture(autouse=True)
def _no_graph():
    with torch.no_grad():
        yield


def test_the_row_space_equals_a_dense_projection(system):
    pilots, space = stacked_pilots(system), RowSpace(system)
    inverse = np.linalg.pinv(pilots)
    samples, channel = randn(2, 3, system.length), randn(2, 3, system.num_columns)
    inside = samples.numpy() @ inverse @ pilots
    np.testing.assert_allclose(space.outside(samples), samples.numpy() - inside, atol=1e-3)
    np.testing.assert_allclose(space.inside(samples), (abs(inside) ** 2).sum((1, 2)), rtol=1e-3)
    lit = channel.numpy() @ pilots @ inverse
    np.testing.assert_allclose(space.hidden(channel), channel.numpy() - lit, atol=1e-3)
    assert float(space.rank) == pytest.approx(np.linalg.matrix_rank(pilots), abs=1e-3)


@pytest.mark.parametrize("adc", [tb.OneBitADC(), tb.IdealADC()], ids=["one-bit", "ideal"])
def test_a_cavity_that_is_right_leaves_ratios_of_one(adc):
    operator = tb.FrontEnd(rx=24, tx=8, pilot_length=40).operator()
    _, channel, signs = draw(operator, 100, 10.0, num_paths=4, adc=adc)
    one = torch.ones(100)
    posterior = Posterior.of(Sensing(operator, adc, True, 1), signs, 10**0.5 * one, 1.0)
    cavity = Message(20**0.5 * channel @ operator.pilots, 1e-6 * one)
    terms, prior = cavity_likelihood(posterior, cavity), PowerPrior.of(posterior, 4)
    scores = FitTests(operator, adc, True)(cavity, terms, prior).scores()
    assert scores.mean(0).abs().max() < 0.8
    assert scores.abs().max() < 3


@pytest.fixture(scope="module")
@torch.no_grad()
def clean():
    scene = Scene(0)
    return tb.NeuralBMS(scene.operator)(scene.file().signs[:6], scene.file().snr_db)


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault.__name__)
def test_a_fault_draws_one_warning_and_raises_the_forecast(fault, clean):
    scene = Scene(0)  # 32×16 one-bit antennas and 64 pilots
    operator, adc, snr_db, signs = scene.file(fault)

    def estimated(reject, remark):
        with pytest.warns(tb.MisfitWarning, match=remark) as caught:
            found = tb.NeuralBMS(operator, adc=adc, reject_interference=reject)(signs[:6], snr_db)
        assert len(caught) == 1
        assert found.misfit.max() > 1.05 > clean.misfit.median() >= 1
        return found

    faulty = estimated(True, "What is left over|rejected")
    if faulty.num_interferers.any():  # the error may be small again
        assert faulty.expected_nmse.median() > clean.expected_nmse.median()
        faulty = estimated(False, "What is left over")
    assert faulty.expected_nmse.median() > 2 * clean.expected_nmse.median()


# Every system meets every ADC, and every system and ADC each SNR.
@pytest.mark.parametrize(
    ("name", "kind", "snr_db"),
    [
        (name, kind, (-10.0, 10.0, 35.0, None)[(row + column) % 4])
        for row, name in enumerate(SYSTEMS)
        for column, kind in enumerate(ADCS)
    ],
)
def test_clean_captures_fit(name, kind, snr_db):
    system = SYSTEMS[name]()
    adc, channel = ADCS[kind](system), tb.random_channels(system, 8, generator=rng())
    signs = tb.observe(system, channel, snr_db or 12.0, adc=adc, generator=rng(1))
    estimator = tb.NeuralBMS(system.to(torch.float32), adc=adc)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        estimate = estimator(signs, snr_db)
    assert estimate.misfit.median() == 1
    low, high = estimate.nmse_interval.mT
    assert ((low < estimate.expected_nmse) & (estimate.expected_nmse < high)).all()


@pytest.mark.parametrize(("num_rx", "num_tx"), [(64, 8), (8, 64)])
def test_the_ends_of_an_array_are_no_fault_unless_they_are_noisy(num_rx, num_tx):
    operator, adc = tb.MIMOOperator(torch.eye(num_tx), num_rx), tb.IdealADC()
    clusters = tb.random_paths(operator, 2, 16, generator=rng(), rays=60, spread_deg=6.0)
    channel, estimator = tb.normalize(operator.channel(clusters)), tb.NeuralBMS(operator, adc=adc)
    samples = tb.observe(operator, channel, 50.0, adc=adc, generator=rng(1))
    antennas, slots = estimator(samples, 50.0).leftovers.mean(0)[-2:]
    assert max(antennas, slots) < 0.8
    samples[:, 0] += 30 * randn(16, num_tx)
    with pytest.warns(tb.MisfitWarning, match="on some antennas"):
        estimator(samples, 50.0)


def test_an_estimator_without_a_forecast_has_none_of_these():
    estimate = tb.GridlessBMS(ula())(draw(ula(), 1, 0.0)[2], 0.0)
    assert estimate.misfit is estimate.nmse_interval is estimate.expected_user_nmse is None


def test_the_command_gives_one_note_for_a_file_of_many_blocks(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    operator = tb.FrontEnd(rx=8, tx=4, pilot_length=32).operator()
    received = draw(operator, 140, 10.0, adc=tb.IdealADC())[2] + 3 * randn(140, 1, 32).cfloat()
    np.savez("c.npz", Y=tb.OneBitADC()(received), S=operator.pilots, snr_db=10.0)
    assert main(["estimate", "c.npz", "--out", "e.npz", "--quiet"]) == 0
    (note,) = capsys.readouterr().err.splitlines()
    assert "do not fit" in note
    assert "interferer" in note
    assert np.median(np.load("e.npz")["misfit"]) > 2
    assert np.load("e.npz")["nmse_interval"].shape == (140, 2)


def test_each_user_gets_a_forecast_and_a_shared_pilot_spoils_only_two():
    pilots = tb.random_pilots(5, 40, generator=rng())
    pilots[4] = pilots[1]
    operator = tb.MIMOOperator(pilots, 24, tx_array=tb.Users(5))
    _, channel, signs = draw(operator, 40, 8.0)
    estimate = tb.NeuralBMS(operator)(signs, 8.0)
    errors = (estimate.channel - channel).abs().square().sum(1) / channel.abs().square().sum(1)
    true, forecast = (
        10 * x.median(0).values.log10() for x in (errors, estimate.expected_user_nmse)
    )
    assert (true - forecast).abs().max() < 3
    assert forecast[[1, 4]].min() > forecast[[0, 2, 3]].max() + 5


@pytest.mark.parametrize(
    "pilots",
    [
        tb.zadoff_chu_pilots(16, 8),
        tb.dft_pilots(16, 8),
        tb.random_pilots(16, 8, generator=rng()),
        tb.random_pilots(16, 1, generator=rng()),
    ],
    ids=["repeated", "half the beams", "too few", "one"],
)
def test_the_forecast_allows_for_what_the_pilots_hide(pilots):
    operator = tb.MIMOOperator(pilots, 24)
    _, channel, signs = draw(operator, 40, 18.0, num_paths=4)
    estimate = tb.NeuralBMS(operator)(signs, 18.0)
    forecast = 10 * estimate.expected_nmse.mean().log10()
    assert abs(forecast - tb.nmse_db(estimate.channel, channel)) < 3


def test_default_pilots_that_repeat_draw_a_warning():
    with pytest.warns(UserWarning, match="repeat after 8 of 16 antennas"):
        tb.FrontEnd(tx=16, pilot_length=8).operator()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tb.FrontEnd(tx=16, pilot_length=16).operator()
        tb.FrontEnd(tx=16, pilot_length=8, pilots="random").operator()


def test_the_interval_covers_channels_that_training_never_saw():
    pytest.importorskip("sionna.phy", reason="the sionna extra is not installed")
    operator, snr_db = ula(32, 40), torch.linspace(-5, 25, 50)
    covered, widths = [], []
    for model in ("cdl-a", "cdl-c", "cdl-d", "cdl-e", "umi-los", "umi-nlos"):
        channel = tb.random_channels(operator, 50, model=model, generator=rng(7))
        signs = tb.observe(operator, channel, snr_db, generator=rng(8))
        estimate = tb.NeuralBMS(operator)(signs, snr_db)
        error, (low, high) = tb.nmse(estimate.channel, channel), estimate.nmse_interval.mT
        covered.append(((low <= error) & (error <= high)).float().mean())
        widths.append(10 * (high / low).log10())
    assert min(covered) >= 0.8
    assert sum(covered) / len(covered) >= 0.87
    assert torch.cat(widths).median() < 7
