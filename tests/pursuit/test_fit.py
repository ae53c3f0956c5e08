import numpy as np
import pytest
import torch

import torchbms as tb
from tests.support import dense_operator, draw, randn, rng, stacked_pilots
from torchbms.gridless.chart import Chart
from torchbms.pursuit.line_search import backtrack
from torchbms.pursuit.support_fit import fit_support
from torchbms.solvers.iterates import Rays, Support
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing

CELLS = torch.tensor([[1, 2, 17]])


def posterior_of(operator, adc, signs, snr_db, prior_variance=1.0):
    amplitude = (2 * 10 ** (snr_db / 10)).sqrt()
    system = Sensing(operator, adc, True, 60)
    return Posterior(system, adc.read(signs), amplitude, torch.full_like(amplitude, prior_variance))


def dense_objective(operator, adc, signs, snr_db, x, prior_variance):
    noiseless = 10 ** (snr_db / 20) * (torch.tensor(dense_operator(operator)) @ x).view_as(signs)
    return adc.log_likelihood(signs, noiseless).sum() - (x.conj() * x).real.sum() / prior_variance


def test_gradient_fit_and_line_search_against_the_dense_objective(system, make_adc):
    adc, snr_db = make_adc(system), torch.tensor([8.0], dtype=torch.float64)
    signs = draw(system, 1, snr_db, adc=adc)[2]
    posterior = posterior_of(system, adc, signs, snr_db, 0.5)
    fitted = fit_support(posterior, Support(CELLS, 0 * randn(1, 3), torch.ones(1, 3).double()))
    x = fitted.add_to(0 * randn(1, system.grid[0] * system.grid[1]))[0].requires_grad_()

    def h(point):
        return dense_objective(system, adc, signs, snr_db, point, 0.5)

    (expected,) = torch.autograd.grad(h(x), x)
    likelihood = posterior.likelihood(posterior.signal_of(fitted))
    gradient = posterior.gradient(fitted, likelihood.score)
    torch.testing.assert_close(gradient[0], expected)
    assert expected[CELLS].abs().max() < 1e-6 < expected.abs().max()

    kappa = 1.0
    while h(x + kappa * expected) < h(x) + kappa * expected.norm() ** 2 / 4:
        kappa /= 2
    assert float(backtrack(posterior, fitted, gradient, likelihood)) == kappa


@pytest.mark.parametrize("adc", [tb.OneBitADC(), tb.IdealADC()])
def test_gradcheck_through_the_fit(system, adc):
    def gains(signs, snr_db, pilots, weights):
        operator = system.with_pilots(pilots)
        return fit_support(
            posterior_of(operator, adc, signs, snr_db), Support(CELLS, 0 * randn(1, 3), weights)
        ).gains

    inputs = (
        draw(system, 1, 5.0, adc=adc)[2],
        torch.tensor([5.0], dtype=torch.float64),
        system.pilots.clone(),
        torch.tensor([[0.9, 0.2, 0.6]], dtype=torch.float64),
    )
    assert torch.autograd.gradcheck(gains, [t.requires_grad_() for t in inputs], fast_mode=True)


def test_separable_derivatives_equal_those_of_the_dense_jacobian(system):
    paths = tb.random_paths(system, 3, 1, generator=rng())
    rays = Rays(paths.gain, system.directions(paths), paths.gain != 0)
    one = torch.ones(1, dtype=torch.float64)
    chart = Chart(system, one, paths.gain.shape[1])

    def channel(step):
        moved = chart.move(rays, step[None])
        return system.channel(system.paths(moved.gains, moved.directions))

    pilots = torch.tensor(stacked_pilots(system))
    origin, pull = torch.zeros_like(rays.point()[0]), randn(1, system.num_rx, system.num_columns)
    jacobian = torch.autograd.functional.jacobian(
        lambda step: torch.view_as_real(channel(step) @ pilots).flatten(), origin
    )
    score = randn(1, system.num_rx, system.length)
    weights = torch.view_as_real(score).abs()
    tangents = chart.tangents(rays, system.spreading(), one)
    np.testing.assert_allclose(
        tangents.correlate(score)[0], jacobian.T @ torch.view_as_real(score).flatten(), atol=1e-9
    )
    np.testing.assert_allclose(
        tangents.gram(weights)[0], jacobian.T * weights.flatten() @ jacobian, atol=1e-9
    )
    step = torch.randn(origin.shape, dtype=origin.dtype, generator=rng())
    np.testing.assert_allclose(
        torch.view_as_real(tangents.apply(step[None])).flatten(), jacobian @ step, atol=1e-9
    )
    hessian = torch.autograd.functional.hessian(
        lambda step: (pull.conj() * channel(step)).real.sum(), origin
    )
    np.testing.assert_allclose(chart.bending(rays, pull)[0], hessian, atol=1e-9)
