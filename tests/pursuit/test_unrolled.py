from functools import partial

import pytest
import torch

import torchbms as tb
from tests.support import check_direction, draw, ula

both = pytest.mark.parametrize("build", [tb.UnrolledBMSGraHTP, tb.UnrolledBMSGraSP])


@pytest.mark.parametrize("eta", [None, 0.5])
@pytest.mark.parametrize(
    ("unrolled", "classical"),
    [(tb.UnrolledBMSGraSP, tb.BMSGraSP), (tb.UnrolledBMSGraHTP, partial(tb.BMSGraHTP, kappa=1.0))],
)
def test_eval_mode_reproduces_the_classical_result(unrolled, classical, eta):
    operator, snr_db = ula(dtype=torch.complex128), torch.linspace(-5, 30, 24)
    signs = draw(operator, 24, snr_db, num_paths=3)[2]
    found = unrolled(operator, 3, num_layers=19, eta=eta).eval()(signs, snr_db)
    expected = classical(operator, 3, eta=eta)(signs, snr_db)
    torch.testing.assert_close(found.channel, expected.channel, atol=1e-6, rtol=0)
    assert torch.equal(found.converged, expected.converged)


@both
@pytest.mark.parametrize("name", ["log_kappa", "log_eta_exponent"])
def test_every_parameter_affects_the_output_with_the_right_gradient(build, name):
    operator = ula(8, 10, torch.complex128)
    _, channel, signs = draw(operator, 24, 12.0, num_paths=3)
    estimator = build(operator, 3, num_layers=2, eta=0.85)

    def loss(value):
        estimate = torch.func.functional_call(estimator, {name: value}, (signs, 12.0))
        return tb.nmse(estimate.channel, channel).log().mean()

    parameter = getattr(estimator, name)
    check_direction(loss, parameter, step=1e-5, rel=1e-3)
    assert torch.autograd.grad(loss(parameter), parameter)[0].abs().min() > 1e-7


@both
def test_backpropagation_recovers_from_a_bad_start(build):
    operator = ula()
    _, channel, signs = draw(operator, 300, 12.0, seed=999)

    @torch.no_grad()
    def score(estimator):
        return float(tb.nmse_db(estimator.eval()(signs, 12.0).channel, channel))

    best = min(score(build(operator, 2, 2, k, e)) for k in (0.5, 1.0, 1.5) for e in (0.5, None))
    for kappa, eta in ((8.0, None), (0.05, 0.99)):
        estimator = build(operator, 2, 2, kappa, eta)
        assert score(estimator) > best + 0.6
        optimizer = torch.optim.Adam(estimator.train().parameters(), 0.2)
        for step in range(36):
            _, truth, samples = draw(operator, 12, 12.0, seed=step)
            optimizer.zero_grad()
            tb.nmse(estimator(samples, 12.0).channel, truth).log().mean().backward()
            optimizer.step()
        assert score(estimator) < best + 0.3


@both
def test_layers_can_share_their_parameters(build):
    estimator = build(ula(), 2, num_layers=4, kappa=2.0, eta=0.7, shared=True)
    assert sum(parameter.numel() for parameter in estimator.parameters()) == 2
    assert estimator.kappa.tolist() == pytest.approx([2.0] * 4)
    assert estimator.eta.tolist() == pytest.approx([0.7] * 4)


def test_bands_follow_learnable_pilots():
    operator = tb.MIMOOperator(tb.LearnablePilots(tb.zadoff_chu_pilots(8, 10)), 8)
    estimator, signs = tb.UnrolledBMSGraHTP(operator, 2).eval(), draw(operator, 8, 10.0)[2]
    before = estimator.eta[0]
    estimator(signs, 10.0)
    with torch.no_grad():
        operator.source.values[4:] *= 0.1  # half the aperture, so wider bands
    fresh = tb.UnrolledBMSGraHTP(tb.MIMOOperator(operator.pilots.detach(), 8), 2).eval()
    assert estimator.eta[0] > before + 0.05
    torch.testing.assert_close(estimator(signs, 10.0).channel, fresh(signs, 10.0).channel)


@pytest.mark.parametrize("name", ["unrolled-bmsgrahtp", "unrolled-bmsgrasp"])
@pytest.mark.parametrize(
    ("bits", "snr_db", "lead"), [(1, -7.0, 2.5), (1, 27.0, 2.5), (4, 27.0, -0.2)]
)
def test_learned_scales_pay_at_both_ends_and_spare_a_finer_adc(name, bits, snr_db, lead):
    front_end = tb.FrontEnd(rx=32, tx=32, bits=bits)
    operator, adc = front_end.operator(), front_end.adc(snr_db)
    _, channel, signs = draw(operator, 32, snr_db, num_paths=4, adc=adc)
    trained = tb.load_pretrained(name, operator, adc=adc)
    ours, classical = (
        tb.nmse_db(e(signs, snr_db).channel, channel) for e in (trained, trained.classical())
    )
    assert ours < classical - lead
