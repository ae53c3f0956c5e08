from types import SimpleNamespace

import pytest
import torch

import torchbms as tb
from tests.support import SHARED, draw, needs_shared, phases, rng, ula
from torchbms.gridless.detection import _sidelobe_level, prices
from torchbms.solvers.iterates import Rays
from torchbms.solvers.sensing import Sensing


def gap_to_bound(operator, snr_db, num_paths=2, adc=None, count=100):
    paths, channel, signs = draw(operator, count, snr_db, num_paths, adc=adc)
    error = tb.nmse_db(tb.GridlessBMS(operator, adc=adc)(signs, snr_db).channel, channel)
    return float(error - 10 * tb.cramer_rao_bound(operator, paths, snr_db, adc=adc).mean().log10())


def estimate_of(operator, gains, arrivals, departures, snr_db=20.0):
    paths = tb.Paths(*map(torch.as_tensor, (gains, arrivals, departures)))
    channel = operator.channel(paths)
    return tb.GridlessBMS(operator)(
        tb.observe(operator, channel, snr_db, generator=rng()), snr_db
    ), channel


@pytest.mark.parametrize(
    ("front_end", "snr_db"),
    [
        (tb.FrontEnd(rx=32, tx=32), 20.0),
        (tb.FrontEnd(rx=32, tx=16, pilots="random", pilot_length=24), 20.0),
        (tb.FrontEnd(rx=(4, 8), tx=(4, 4)), 20.0),
        (tb.FrontEnd(rx=32, tx=16, spacing=0.4, calibration_error=0.3), 20.0),
        (tb.FrontEnd(rx=16, tx=16, bits=3), 20.0),
        (tb.FrontEnd(rx=16, tx=16, bits=0), 20.0),
        (tb.FrontEnd(rx=32, tx=16, dither=1.0), 40.0),
    ],
)
def test_reaches_the_bound(front_end, snr_db):
    assert abs(gap_to_bound(front_end.operator(), snr_db, adc=front_end.adc(snr_db, 2))) < 1.5


@pytest.mark.parametrize(("rate", "snr_db"), [(0.05, 10.0), (0.2, -10.0)])
@pytest.mark.parametrize(
    "operator",
    [
        ula(),
        tb.MIMOOperator(phases(8, 6), 32).float(),
        tb.FrontEnd(rx=(4, 4), tx=(4, 4)).operator(),
    ],
)
def test_false_alarm_rate_on_noise(operator, rate, snr_db):
    silence = torch.zeros(1000, operator.num_rx, operator.num_tx, dtype=torch.complex64)
    signs = tb.observe(operator, silence, snr_db, generator=rng())
    found = tb.GridlessBMS(operator, false_alarm_rate=rate)(signs, snr_db).num_paths
    assert rate / 2 < (found > 0).float().mean() < 2 * rate


def test_resolves_paths_closer_than_a_beamwidth_without_splitting_them():
    estimate, _ = estimate_of(
        ula(32, 40), [[1 + 0j, 1j]] * 40, [[0.3, 0.33]] * 40, [[-0.2, -0.18]] * 40
    )
    assert (estimate.num_paths == 2).float().mean() >= 0.75
    found = estimate.paths.sin_aoa[:, :2].sort().values.median(0).values
    assert found.tolist() == pytest.approx([0.3, 0.33], abs=0.002)


def test_a_path_at_endfire_is_one_path():
    estimate, channel = estimate_of(ula(32, 40), [1 + 1j], [0.9999], [-1.0])
    assert estimate.num_paths == 1
    assert 0.998 < abs(estimate.paths.sin_aoa[0]) <= 1
    assert tb.nmse_db(estimate.channel, channel) < -20


def test_finds_forty_paths():
    operator = ula(64, 80)
    _, channel, signs = draw(operator, 1, 15.0, num_paths=40)
    estimate = tb.GridlessBMS(operator)(signs, 15.0)
    assert 35 <= estimate.num_paths <= 42
    assert tb.nmse_db(estimate.channel, channel) < -18


def test_a_given_count_is_kept():
    operator = ula()
    signs = draw(operator, 10, 15.0, num_paths=3)[2]
    for count in (1, 3, 10):
        assert tb.GridlessBMS(operator, count)(signs, 15.0).num_paths.tolist() == [count] * 10


@pytest.mark.parametrize("snr_db", [5.0, 20.0])
def test_without_the_snr_it_returns_noise_units(snr_db):
    operator = ula(32, 40)
    _, channel, signs = draw(operator, 80, snr_db, num_paths=3)
    estimator = tb.GridlessBMS(operator)
    blind = tb.nmse_db(estimator(signs).channel, 10 ** (snr_db / 20) * channel)
    assert blind < tb.nmse_db(estimator(signs, snr_db).channel, channel) + 0.5


@pytest.mark.parametrize("gates", ["soft", "learned"])
def test_standard_errors_cover_the_truth(gates):
    operator = ula(32, 40)
    truth, _, signs = draw(operator, 400, 12.0, num_paths=1)
    with torch.no_grad():
        estimate = tb.GridlessBMS(operator, gates=gates)(signs, 12.0)
    seen = truth.gain[:, 0].abs() > 0.4
    gain, *angles = (
        ((found[:, :1] - true) / error[:, :1])[seen]
        for found, true, error in zip(estimate.paths, truth, estimate.std_errors, strict=True)
    )
    assert 0.9 < (torch.cat(angles).abs() < 1.96).float().mean() < 0.98
    assert 0.8 < gain.abs().square().mean() < 1.25


def test_the_checkpoint_beats_fixed_thresholds_at_low_snr():
    operator = ula(64, 80)
    _, channel, signs = draw(operator, 200, -5.0, num_paths=4)
    with torch.no_grad():
        trained = tb.nmse_db(tb.load_pretrained("gridless")(signs, -5.0).channel, channel)
    for rate in (0.02, 0.1):
        fixed = tb.GridlessBMS(operator, false_alarm_rate=rate, gates="hard")
        assert trained < tb.nmse_db(fixed(signs, -5.0).channel, channel) - 0.3


@needs_shared
@pytest.mark.parametrize(("snr_db", "target"), [(0, -8.4), (10, -14), (20, -17.3), (30, -15)])
def test_ray_traced_channels(reference, snr_db, target):
    pilots, channel, signs, _ = reference.traced_cases(
        SHARED / "data/nist_paths.npz", 7003, 30, snr_db
    )
    estimator = tb.GridlessBMS(tb.MIMOOperator(torch.tensor(pilots), 64)).float()
    assert (
        reference.nmse_db(estimator(torch.tensor(signs), snr_db).channel.numpy(), channel) < target
    )


def test_a_path_costs_less_only_inside_a_cluster():
    posterior = SimpleNamespace(sensing=Sensing(ula(64, 80), tb.OneBitADC(), True, 1))
    sines = torch.tensor([[0.99, -0.98, 0.95, 0.0]])  # the first three meet across endfire
    gains = torch.tensor([[3, 2, 1, 0.5]]) + 0j
    rays = Rays(gains, torch.stack([sines, 0 * sines], -1), gains != 0)
    assert prices(posterior, rays, rays, torch.tensor(10.0))[0].tolist() == pytest.approx(
        [10, 10, 7, 10]
    )


def test_false_paths_do_not_breed_on_short_axes():
    operator = tb.FrontEnd(rx=(8, 8), tx=(8, 8)).operator()
    assert gap_to_bound(operator, 20.0, num_paths=4, count=48) < 1.5


def test_a_weak_path_waits_a_round_only_where_it_could_be_a_harmonic():
    operator, sines = ula(64, 80), ([0.31, -0.52], [-0.13, 0.66])
    found = [estimate_of(operator, [1 + 0j, 0.3j], *sines, snr_db) for snr_db in (8.0, 30.0)]
    assert [(int(e.num_paths), int(e.iterations)) for e, _ in found] == [(2, 1), (2, 2)]


@pytest.mark.parametrize(
    ("pilots", "share"), [("zadoff-chu", 0.05), ("random", 0.15), ("dft", 0.15)]
)
def test_pilots_that_leak_or_come_in_bursts_keep_the_long_shadow(pilots, share):
    sensing = Sensing(tb.FrontEnd(pilots=pilots).operator(), tb.OneBitADC(), True, 1)
    assert float(_sidelobe_level(sensing, torch.tensor([[300.0, 40.0]]))) == pytest.approx(share)
