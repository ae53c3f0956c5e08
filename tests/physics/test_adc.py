import mpmath
import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import torchbms as tb
from tests.support import randn, ula
from torchbms.physics.few_bit import DISTORTION
from torchbms.physics.probit import interval, probit

mpmath.mp.dps = 80
MARGINS = [
    sign * t
    for t in (0, 0.1, 1, 3, 4.99, 5.01, 7, 9, 15, 19.9, 20, 20.1, 40, 1e3, 1e4)
    for sign in (-1, 1)
]


def exact(lower, upper):
    """Value, score and curvature of log(Φ(upper - t) - Φ(lower - t)) at t = 0."""
    a, b = mpmath.mpf(lower), mpmath.mpf(upper)
    mass = mpmath.ncdf(b) - mpmath.ncdf(a) if a + b < 0 else mpmath.ncdf(-a) - mpmath.ncdf(-b)
    score = (mpmath.npdf(a) - mpmath.npdf(b)) / mass
    curvature = score**2 + (b * mpmath.npdf(b) - a * mpmath.npdf(a)) / mass
    return [float(mpmath.log(mass)), float(score), float(curvature)]


@pytest.mark.parametrize(
    ("dtype", "rtol", "atol"), [(torch.float32, 1e-4, 2e-7), (torch.float64, 1e-10, 1e-15)]
)
def test_probit_and_its_autograd_match_high_precision(dtype, rtol, atol, device):
    margin = torch.tensor(MARGINS, dtype=dtype, device=device, requires_grad=True)
    expected = np.array([exact(-t, 1e6) for t in margin.tolist()]).T
    terms = probit(margin)
    (score,) = torch.autograd.grad(terms.value.sum(), margin, create_graph=True)
    (bend,) = torch.autograd.grad(score.sum(), margin)
    for found in (terms, (terms.value, score, -bend)):
        np.testing.assert_allclose(torch.stack(list(found)).numpy(force=True), expected, rtol, atol)


def test_the_branch_free_probit_equals_the_cpu_shortcut(monkeypatch):
    margin = torch.tensor(MARGINS).view(2, -1).T
    shortcut = probit(margin)
    monkeypatch.setattr("torchbms.physics.probit.free_to_read", lambda tensor: False)
    torch.testing.assert_close(probit(margin), shortcut)


def test_probit_curvature_has_a_derivative():
    margin = torch.tensor([-100, -45, -10, -1, 0, 3], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(probit, margin, atol=1e-9, rtol=1e-4)


@pytest.mark.parametrize("width", [1e-6, 1e-3, 0.1, 3, 1e5])
def test_interval_likelihood_in_tails_and_narrow_cells(width):
    lower = torch.tensor(MARGINS, dtype=torch.float64)
    expected = np.array(
        [exact(a, b) for a, b in zip(lower.tolist(), (lower + width).tolist(), strict=True)]
    ).T
    np.testing.assert_allclose(
        torch.stack(list(interval(lower, lower + width))), expected, 2e-5, 1e-8
    )


def test_likelihood_derivatives_for_every_adc(make_adc):
    adc = make_adc(ula(3, 4))
    readings = adc.read(adc(2 * randn(3, 4)))
    for noise in (None, torch.tensor(1.7)):
        signal = torch.view_as_real(3 * randn(3, 4, seed=1)).requires_grad_()
        assert torch.autograd.gradcheck(
            lambda s, n=noise: adc.likelihood(s, readings, n), signal, fast_mode=True
        )
        value, score, curvature = adc.likelihood(signal, readings, noise)
        torch.testing.assert_close(
            torch.autograd.grad(value.sum(), signal, retain_graph=True)[0], score
        )
        torch.testing.assert_close(torch.autograd.grad(score.sum(), signal)[0], -curvature)


def test_fisher_and_bussgang_match_simulation(make_adc):
    adc, noise = make_adc(ula(2, 3)), randn(40_000, 2, 3)
    centre = randn(2, 3, seed=1)
    signal = 2**0.5 * torch.view_as_real(centre)
    score = adc.likelihood(signal, adc.read(adc(centre + noise))).score
    assert score.mean(0).abs().max() < 0.02
    np.testing.assert_allclose(score.square().mean(0), adc.fisher(signal), atol=0.03)

    offset, gain, distortion = adc.bussgang(torch.full((1, 1), 4.0, dtype=torch.float64))
    rest = adc(2 * noise) - offset - gain * 2 * noise
    assert rest.mean(0).abs().max() < 0.02
    assert (rest * noise.conj()).mean(0).real.abs().max() < 0.02
    np.testing.assert_allclose(rest.abs().square().mean(0), distortion.expand(2, 3), atol=0.03)


def test_signs_are_exact_forward_and_erf_backward():
    received = torch.tensor([[0j, -0.0 + 0.5j, -2 - 1e-30j]], requires_grad=True)
    signs = tb.OneBitADC()(received)
    assert signs.tolist() == [[1 + 1j, 1 + 1j, -1 - 1j]]
    signs.imag.sum().backward()
    np.testing.assert_allclose(
        received.grad.imag, [2 / np.pi**0.5 * np.exp(-np.array([0, 0.25, 0]))], 1e-6
    )


@pytest.mark.parametrize("bits", range(1, 9))
def test_uniform_step_minimises_the_squared_error(bits):
    def error(step):
        half = 2 ** (bits - 1)
        levels = (np.arange(-half, half) + 0.5) * step
        edges = np.r_[-50, levels[1:] - step / 2, 50]
        return (
            1 + (levels**2 * np.diff(norm.cdf(edges)) + 2 * levels * np.diff(norm.pdf(edges))).sum()
        )

    best = minimize_scalar(error, bounds=(0.01, 2), options={"xatol": 1e-8})
    levels = tb.UniformADC(bits, input_power=18).levels
    assert len(levels) == 2**bits
    assert np.diff(levels) == pytest.approx(3 * best.x, rel=1e-4)
    assert DISTORTION[bits] == pytest.approx(best.fun, rel=1e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tb.UniformADC(9, input_power=1), "limit of 8"),
        (lambda: tb.FewBitADC([0, -1]), "increases"),
        (lambda: tb.FewBitADC([0, 1], levels=[0, 1]), "3 levels"),
        (lambda: tb.OneBitADC(thresholds=torch.ones(3)), "complex"),
        (lambda: tb.OneBitADC(thresholds=randn(3))(randn(4, 5)), "do not fit"),
        (lambda: tb.UniformADC(2, input_power=1).check(randn(4, 5)), "levels"),
    ],
)
def test_bad_adcs_are_refused_by_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
