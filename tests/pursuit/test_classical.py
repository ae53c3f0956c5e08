import numpy as np
import pytest
import torch

import torchbms as tb
from benchmarks import paper
from tests.support import draw, phases, ula
from torchbms.solvers.iterates import Support


@pytest.mark.parametrize("snr_db", [0, 10, 20, 30])
@pytest.mark.parametrize(
    ("build", "options"),
    [
        (tb.BMSGraSP, {"step": paper.grasp}),
        (tb.BMSGraHTP, {"step": paper.grahtp}),
        (tb.GraSP, {"step": paper.grasp, "bms": False}),
        (tb.GraHTP, {"step": paper.grahtp, "bms": False}),
    ],
)
def test_equals_the_line_by_line_transcription(build, options, snr_db):
    for operator in (ula(16, 20, torch.complex128), tb.MIMOOperator(phases(10, 14), 18)):
        signs = draw(operator, 10, snr_db, num_paths=3, seed=snr_db)[2]
        system = paper.System(operator.num_rx, operator.pilots.numpy(), operator.grid)
        for sample, channel in zip(signs, build(operator, 3)(signs, snr_db).channel, strict=True):
            expected = paper.estimate(system, sample.numpy(), snr_db, 3, **options)
            assert np.linalg.norm(channel.numpy() - expected) < 1e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("build", [tb.BMSGraSP, tb.BMSGraHTP])
def test_float32_is_as_accurate_as_float64(build):
    snr_db = torch.linspace(0, 30, 40)
    _, channel, signs = draw(ula(), 40, snr_db, num_paths=3)
    single, double = (
        build(ula(dtype=dtype), 3)(signs, snr_db).channel
        for dtype in (torch.complex64, torch.complex128)
    )
    assert float(tb.nmse_db(single, channel)) == pytest.approx(
        float(tb.nmse_db(double, channel)), abs=0.1
    )


def test_band_maxima_rescue_a_fine_grid():
    operator = ula()
    _, channel, signs = draw(operator, 60, 15.0, num_paths=3)
    with_bands, without = (
        tb.nmse_db(build(operator, 3)(signs, 15.0).channel, channel)
        for build in (tb.BMSGraHTP, tb.GraHTP)
    )
    assert with_bands < without - 4


def test_paths_add_up_to_the_channel_strongest_first():
    operator = ula()
    estimate = tb.BMSGraSP(operator, 3)(draw(operator, 4, 10.0)[2], 10.0)
    torch.testing.assert_close(operator.channel(estimate.paths), estimate.channel)
    assert (estimate.paths.gain.abs().diff() <= 0).all()
    assert estimate.paths.sin_aoa.abs().max() <= 1


def test_the_prior_variance_scales_with_the_channel():
    operator = ula(dtype=torch.complex128)
    signs = draw(operator, 4, 10.0)[2]
    scaled = tb.BMSGraSP(operator, 2, prior_variance=100)(signs, -10.0).channel
    torch.testing.assert_close(scaled, 10 * tb.BMSGraSP(operator, 2)(signs, 10.0).channel)


@pytest.mark.parametrize(("limit", "iterations", "cell"), [(20, 5, 2), (21, 6, 3), (22, 4, 1)])
def test_a_cycle_stops_early_where_the_full_run_would_end(limit, iterations, cell):
    class Cycling(tb.GraSP):
        def _step(self, posterior, x, select):
            following = x.cells % 3 + 1 if x.cells.numel() else torch.ones(1, 1).long()
            return Support(following, torch.ones(1, 1) + 0j, torch.ones(1, 1))

    operator = ula(8, 10)
    estimate = Cycling(operator, 1, max_iterations=limit)(draw(operator, 1, 0.0)[2], 0.0)
    assert (int(estimate.iterations), bool(estimate.converged)) == (iterations, False)
    assert float(estimate.paths.sin_aod) == cell / 16
