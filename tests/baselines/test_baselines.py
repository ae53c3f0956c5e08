import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import log_ndtr

import torchbms as tb
from tests.support import (
    ADCS,
    SHARED,
    SYSTEMS,
    dense_operator,
    draw,
    needs_shared,
    phases,
    randn,
    rng,
    ula,
)


@needs_shared
@pytest.mark.parametrize(
    ("cells", "snr_db", "peer"),
    [
        (64, 0, -5.1),
        (64, 10, -8.9),
        (64, 20, -10.4),
        (64, 30, -8.0),
        (128, 0, -7.8),
        (128, 10, -12.6),
    ],
)
def test_em_gamp_keeps_up_with_the_authors_code(reference, cells, snr_db, peer):
    pilots, channel, signs, _ = reference.traced_cases(
        SHARED / "data/nist_paths.npz", 7003, 30, snr_db
    )
    estimator = tb.BGGAMP(
        tb.MIMOOperator(torch.tensor(pilots), 64, (cells, cells)), 4, em=True
    ).float()
    assert (
        reference.nmse_db(estimator(torch.tensor(signs), snr_db).channel.numpy(), channel)
        < peer + 0.5
    )


def test_gamp_is_the_exact_posterior_mean_for_an_orthogonal_linear_model():
    operator = ula(32, 32, torch.complex128, grid=(32, 32))
    x = randn(32, 32) * (torch.rand(32, 32, generator=rng()) < 20 / 1024)
    samples = operator(x) + randn(32, 32, seed=1)
    seen, noise, activity = operator.adjoint(samples) / 32, 1 / 32, 20 / 1024
    odds = (
        activity
        / (1 - activity)
        * noise
        / (1 + noise)
        * (seen.abs() ** 2 * (1 / noise - 1 / (1 + noise))).exp()
    )
    expected = operator.grid_channel(seen / (1 + noise) / (1 + 1 / odds))
    estimate = tb.BGGAMP(operator, 20, adc=tb.IdealADC())(samples, 0.0)
    assert estimate.converged
    assert tb.nmse_db(estimate.channel, expected) < -25


def test_gamp_flags_divergence_and_stays_finite():
    operator = ula()
    estimate = tb.BGGAMP(operator, 2, damping=1.0)(draw(operator, 6, 30.0)[2], 30.0)
    assert not estimate.converged.any()
    assert estimate.channel.isfinite().all()


def test_fista_reaches_the_optimum_of_an_independent_solver():
    operator, gamma = tb.MIMOOperator(phases(4, 8), 5, (10, 8)), 6.0
    signs = draw(operator, 1, 10.0)[2][0]
    matrix = 20**0.5 * dense_operator(operator)
    y = signs.flatten().numpy()
    real = np.r_[y.real, y.imag][:, None] * np.block(
        [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
    )

    def cost(w, smoothing):
        margin, size = real @ w, np.sqrt(w[:80] ** 2 + w[80:] ** 2 + smoothing**2)
        mills = np.exp(-(margin**2) / 2 - log_ndtr(margin)) / np.sqrt(2 * np.pi)
        return gamma * size.sum() - log_ndtr(margin).sum(), gamma * w / np.tile(
            size, 2
        ) - real.T @ mills

    w = np.zeros(160)
    for smoothing in 10.0 ** -np.arange(1, 9):
        w = minimize(
            cost, w, (smoothing,), "L-BFGS-B", True, options={"ftol": 1e-15, "maxiter": 5000}
        ).x
    estimate = tb.FISTA(operator, 4, gamma=gamma, tolerance=1e-5)(signs, 10.0)
    likelihood = (
        tb.OneBitADC().log_likelihood(signs, 10**0.5 * estimate.channel @ operator.pilots).sum()
    )
    assert estimate.converged
    assert float(gamma * estimate.paths.gain.abs().sum() - likelihood) == pytest.approx(
        cost(w, 1e-30)[0], rel=1e-5
    )


@pytest.mark.parametrize("snr_db", [0.0, 17.5])
def test_fista_calibrates_to_three_cells_per_path(snr_db):
    operator = ula()
    estimate = tb.FISTA(operator, 2)(draw(operator, 100, snr_db)[2], snr_db)
    assert float(estimate.num_paths.float().mean()) == pytest.approx(6, rel=0.2)


@pytest.mark.parametrize("name", ["short-uneven-pilots", "spaced-calibrated"])
def test_lmmse_matches_least_squares_regression(name, make_adc):
    operator = SYSTEMS[name]()
    adc = make_adc(operator)
    gains = [
        array.steering(torch.zeros(1, array.num_axes).double())
        for array in (operator.rx, operator.tx)
    ]
    channel = 2**0.5 * randn(6000, operator.num_rx, operator.num_tx) * (gains[0] @ gains[1].mH)
    signs = tb.observe(operator, channel, 8.0, adc=adc, generator=rng(1))
    rows = torch.cat([signs, torch.ones_like(signs[..., :1])], -1).transpose(0, 1)
    fitted = (rows @ torch.linalg.lstsq(rows, channel.transpose(0, 1)).solution).transpose(0, 1)
    estimate = tb.BussgangLMMSE(operator, 2, adc=adc)(signs, 8.0).channel
    assert float((estimate - channel).norm() / (fitted - channel).norm()) == pytest.approx(
        1, abs=0.01
    )


@pytest.mark.parametrize("kind", ["dithered", "three-bit", "ideal"])
def test_lmmse_for_long_pilots_solves_the_same_problem(system, kind, monkeypatch):
    adc = ADCS[kind](system)
    estimator, signs = tb.BussgangLMMSE(system, 2, adc=adc), draw(system, 3, 10.0, adc=adc)[2]
    expected = estimator(signs, 10.0).channel
    monkeypatch.setattr("torchbms.baselines.lmmse._MOST_EXACT_PILOTS", 0)
    torch.testing.assert_close(estimator(signs, 10.0).channel, expected)
