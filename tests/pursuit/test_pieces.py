"""The public steps, and estimators that a user stacks from them."""

import numpy as np
import pytest
import scipy.special
import torch
from torch import nn

import torchbms as tb
from tests.own_parts import Refine, Ring
from tests.support import check_direction, dense_operator, draw, randn, ula
from torchbms import pieces
from torchbms.pieces import BandMaxima, Posterior, SoftBandMaxima, TopK, fit_support

OPERATOR = ula(8, 12, torch.complex128)
PATHS, CHANNEL, SIGNS = draw(OPERATOR, 4, 8.0)


def posterior_of(operator=OPERATOR, snr_db=8.0):
    return Posterior.from_samples(operator, SIGNS, snr_db)


def first_cells(posterior, count=2):
    size = posterior.gradient(posterior.empty_support()).abs().square()
    return BandMaxima.of(posterior).cells(size, None, count)


def test_the_objective_is_the_papers(system):
    signs, x = draw(system, 2, 3.0)[2], randn(2, system.grid[0] * system.grid[1]) / 30
    posterior = Posterior.from_samples(system, signs, 3.0, prior_variance=2)
    signal = (2 * 10**0.3) ** 0.5 * x.numpy() @ dense_operator(system).T
    flat = signs.flatten(1).numpy()
    margins = np.concatenate([flat.real * signal.real, flat.imag * signal.imag], 1)
    expected = scipy.special.log_ndtr(margins).sum(1) - (abs(x.numpy()) ** 2).sum(1) / 2
    value = posterior.value(x.requires_grad_())
    np.testing.assert_allclose(value.detach(), expected, rtol=1e-6)
    torch.testing.assert_close(posterior.gradient(x), torch.autograd.grad(value.sum(), x)[0])


def test_the_forms_of_x_agree(system):
    posterior = Posterior.from_samples(system, draw(system, 3, 8.0)[2], 8.0)
    x = fit_support(posterior, first_cells(posterior))
    dense = x.add_to(torch.zeros_like(posterior.gradient(x)))
    for other in (posterior.rays(x), dense, posterior.support(posterior.rays(x))):
        torch.testing.assert_close(posterior.value(other), posterior.value(x))
        torch.testing.assert_close(posterior.channel(other), posterior.channel(x))
    assert posterior.gradient(x).gather(1, x.cells).abs().max() < 1e-4


def test_paths_in_one_cell_merge_on_any_array():
    operator = tb.MIMOOperator(tb.zadoff_chu_pilots(4, 8), rx_array=Ring(12))
    posterior = Posterior.from_samples(operator, draw(operator, 2, 8.0)[2], 8.0)
    rays = posterior.rays(fit_support(posterior, first_cells(posterior, 1)))
    twice = rays.joined(rays._replace(directions=rays.directions + 1e-3))
    merged = posterior.support(twice)
    assert merged.weights.tolist() == [[1, 0]] * 2
    assert tb.nmse_db(posterior.channel(merged), posterior.channel(twice)) < -30


def test_the_papers_algorithm_from_the_pieces_is_our_estimator():
    posterior = posterior_of()
    select, x = BandMaxima.of(posterior), posterior.empty_support()
    for stage in tb.BMSGraSP(OPERATOR, 2).stages(SIGNS, 8.0):
        merged = x.union(select.cells(posterior.gradient(x).abs().square(), x, 4))
        x = fit_support(posterior, select.prune(fit_support(posterior, merged), 2))
        torch.testing.assert_close(posterior.channel(x), stage.channel, atol=1e-5, rtol=1e-5)


def test_refinement_reaches_what_gridless_finds():
    posterior, found = posterior_of(), tb.GridlessBMS(OPERATOR, 1)(SIGNS, 8.0).channel
    rays = first_cells(posterior, 1)
    assert tb.nmse_db(posterior.channel(pieces.refine_paths(posterior, rays)), found) < -60
    for _ in range(15):
        rays = pieces.refine_step(posterior, rays)
    assert tb.nmse_db(posterior.channel(rays), found) < -60


def stepped(posterior, x, kappa=0.8):
    return pieces.refine_step(posterior, pieces.refine_step(posterior, x), kappa)


@pytest.mark.parametrize("step", [fit_support, pieces.refine_paths, stepped])
@pytest.mark.parametrize("what", ["pilots", "prior"])
def test_gradients_in_the_posterior(step, what):
    cells = first_cells(posterior_of(), 1)

    def error(value):
        if what == "pilots":
            posterior = posterior_of(OPERATOR.with_pilots(value))
        else:
            posterior = posterior_of()._replace(prior_variance=value)
        return tb.nmse(posterior.channel(step(posterior, cells)), CHANNEL).sum()

    check_direction(
        error, OPERATOR.pilots if what == "pilots" else torch.ones(4).double(), rel=1e-3
    )


def test_gradients_in_a_layers_own_values():
    posterior = posterior_of()
    x, size = first_cells(posterior), posterior.gradient(posterior.empty_support()).abs().square()

    def error(x):
        return tb.nmse(posterior.channel(x), CHANNEL).sum()

    def soft(size, eta):
        chosen = SoftBandMaxima.of(posterior, eta).cells(size, None, 2)
        return error(fit_support(posterior, chosen))

    one, rays = torch.ones((), dtype=torch.float64), stepped(posterior, x)
    check_direction(lambda kappa: error(stepped(posterior, x, kappa)), one.expand(4))
    check_direction(lambda g: error(stepped(posterior, rays._replace(gains=g))), rays.gains)
    check_direction(lambda eta: soft(size, eta), 0.85 * one)
    check_direction(lambda log: soft(log.exp(), 0.85), size.log())


@pytest.mark.parametrize("name", ["unrolled-bmsgrasp", "unrolled-bmsgrahtp"])
def test_the_layers_of_a_shipped_estimator_stack_to_the_same(name):
    operator = ula()
    shipped, signs = tb.load_pretrained(name, operator), draw(operator, 8, 0.0, 4)[2]
    stack = tb.Unrolled(operator, shipped.to_layers()).eval()
    torch.testing.assert_close(stack(signs, 0.0).channel, shipped(signs, 0.0).channel)
    assert not {*map(id, stack.parameters())} & {*map(id, shipped.parameters())}


class Greedy(pieces.PursuitLayer):
    """Adds one cell at a time."""

    def step(self, posterior, x, select, kappa):
        z = x.add_to((kappa / posterior.atom_curvature())[:, None] * posterior.gradient(x))
        count = min(x.cells.shape[1] + 1, self.num_paths)
        return fit_support(posterior, select.cells(z.abs().square(), x, count))


def test_a_layer_can_be_replaced_and_subclassed():
    operator = ula()
    _, channel, signs = draw(operator, 32, 10.0)
    stack = tb.Unrolled(operator, [Greedy(2) for _ in range(3)])
    sum(tb.nmse(stage.channel, channel).mean() for stage in stack.stages(signs, 10.0)).backward()
    assert all(x.grad.abs() > 0 for x in stack.layers[1].parameters())
    before = tb.nmse_db(stack.eval()(signs, 10.0).channel, channel)
    stack.layers[2] = Refine()
    assert tb.nmse_db(stack(signs, 10.0).channel, channel) < before - 1
    stack.layers.append(pieces.GraSPLayer(2).eval())
    assert tb.nmse_db(stack(signs, 10.0).channel, channel) < before + 1


class Ista(nn.Module):
    """A dense x, with the gradient by autograd."""

    def forward(self, posterior, x):
        x = x if isinstance(x, torch.Tensor) else torch.zeros_like(posterior.gradient(x))
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            (slope,) = torch.autograd.grad(posterior.value(x).sum(), x)
        z = x.detach() + slope / (20 * posterior.atom_curvature()[:, None])
        return z.sgn() * (z.abs() - 0.01).clamp(min=0)


def test_a_dense_layer_may_use_autograd_in_any_mode():
    stack = tb.Unrolled(OPERATOR, [Ista()] * 5)
    expected = stack(SIGNS, 8.0).channel
    assert tb.nmse_db(expected, CHANNEL) < -3
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            torch.testing.assert_close(stack(SIGNS.clone(), 8.0).channel, expected)
            torch.testing.assert_close([*stack.stages(SIGNS.clone(), 8.0)][-1].channel, expected)


def test_mistakes_are_named():
    posterior = posterior_of()
    gradient = posterior.gradient(posterior.empty_support())
    with pytest.raises(ValueError, match="real sizes"):
        TopK().cells(gradient, None, 2)
    with pytest.raises(TypeError, match="Support or None"):
        TopK().cells(gradient.abs(), posterior.rays(), 2)
    with pytest.raises(TypeError, match="Support or Rays"):
        pieces.refine_step(posterior, gradient)

    class Forgets(nn.Module):
        def forward(self, posterior, x):
            pass

    with pytest.raises(TypeError, match="layer 2, a Forgets, returned NoneType"):
        tb.Unrolled(OPERATOR, [pieces.GraSPLayer(2), Forgets()])(SIGNS, 8.0)
