import copy
import math
import pickle

import pytest
import torch
from torch import nn

import torchbms as tb
from benchmarks.own_prior import cluster, dense_lmmse, gaussian_site
from tests.receiver import slots
from tests.support import randn, rng
from torchbms.experiments import Study, sweep
from torchbms.receiver import JointReceiver

FRONT_ENDS = {
    "chirps": tb.FrontEnd(rx=12, tx=6),
    "random": tb.FrontEnd(rx=12, tx=6, pilots="random"),
    "too few": tb.FrontEnd(rx=12, tx=6, pilots="random", pilot_length=4),
    "taps": tb.FrontEnd(rx=(2, 4), tx=2, num_taps=4, pilots="random"),
    "users": tb.FrontEnd(rx=16, users=3, pilot_length=8),
}


def mse_db(found, channel):
    return 10 * math.log10((found - channel).abs().square().sum() / channel.abs().square().sum())


def by_hand(covariance):
    """The Wiener filter as a user would write it, without its error."""

    def denoiser(noisy, noise_power):
        matrix = covariance.to(noisy)
        systems = matrix + noise_power[:, None, None] * torch.eye(len(matrix))
        return (matrix @ torch.linalg.solve(systems, noisy.flatten(1)[..., None])).view_as(noisy)

    return denoiser


class Shrink(nn.Module):
    def __init__(self):
        super().__init__()
        self.margin = nn.Parameter(torch.tensor(2.0))

    def forward(self, noisy, noise_power):
        cells = torch.fft.fft2(noisy, norm="ortho")
        snr = cells.abs().square() / noise_power[:, None, None]
        return torch.fft.ifft2(cells * snr**2 / (snr**2 + self.margin**4), norm="ortho")


@pytest.mark.parametrize("name", FRONT_ENDS)
@pytest.mark.parametrize("form", [lambda covariance: covariance, by_hand])
def test_a_wiener_denoiser_is_the_dense_lmmse_on_unquantised_samples(name, form):
    operator, adc = FRONT_ENDS[name].operator().double(), tb.IdealADC()
    covariance, channel = gaussian_site(operator, 6, rng())
    samples = tb.observe(operator, channel, 10.0, adc=adc, generator=rng())
    dense = dense_lmmse(operator, covariance, samples, 10.0, one_bit=False)
    usual = tb.PlugAndPlay(operator, form(covariance), adc=adc)(samples, 10.0)
    assert usual.converged.all()
    assert mse_db(usual.channel, channel) == pytest.approx(mse_db(dense, channel), abs=0.05)
    exact = tb.PlugAndPlay(operator, form(covariance), adc=adc, tolerance=1e-14, max_iterations=500)
    torch.testing.assert_close(exact(samples, 10.0).channel, dense, atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", FRONT_ENDS)
@pytest.mark.parametrize("snr_db", [10.0, 20.0])
def test_on_one_bit_it_beats_bussgang_with_the_same_covariance_and_knows_its_error(name, snr_db):
    operator = FRONT_ENDS[name].operator()
    covariance, channel = gaussian_site(operator, 100, rng())
    signs = tb.observe(operator, channel, snr_db, generator=rng())
    found = tb.PlugAndPlay(operator, covariance)(signs, snr_db)
    dense = dense_lmmse(operator, covariance, signs, snr_db, one_bit=True)
    assert mse_db(found.channel, channel) < mse_db(dense, channel) - 0.05
    assert abs(10 * found.expected_nmse.mean().log10() - tb.nmse_db(found.channel, channel)) < 1.5


def test_a_pair_is_its_kronecker_product_and_channels_give_their_covariance():
    pair, noisy = (cluster(5, 0.3, 0.1), cluster(3, -0.4, 0.2)), randn(4, 5, 3)
    whole, noise = torch.kron(*pair), torch.tensor([0.1, 1, 2, 9]).double()
    expected = by_hand(whole)(noisy, noise)
    for covariance in (pair, whole):
        torch.testing.assert_close(tb.WienerDenoiser(covariance)(noisy, noise)[0], expected)
    channels = (randn(20_000, 15, seed=1) @ torch.linalg.cholesky(whole).mT).view(-1, 5, 3)
    for kronecker in (False, True):
        fitted = tb.WienerDenoiser.from_channels(channels, kronecker=kronecker)
        assert mse_db(fitted(noisy, noise)[0], expected) < -30


@pytest.mark.parametrize("options", [{}, {"bits": 3}, {"dither": 0.7}, {"num_taps": 2}])
def test_a_plain_denoiser_beats_the_linear_estimate_whatever_the_batch(options):
    front_end = tb.FrontEnd(rx=16, tx=8, **options)
    operator, adc = front_end.operator(), front_end.adc(10.0)
    channel = operator.channel(tb.random_paths(operator, 4, 12, generator=rng()))
    signs = tb.observe(operator, channel, 10.0, adc=adc, generator=rng())
    estimator = tb.PlugAndPlay(operator, Shrink(), adc=adc).requires_grad_(False)
    found, linear = estimator(signs, 10.0), tb.BussgangLMMSE(operator, 4, adc=adc)(signs, 10.0)
    assert tb.nmse_db(found.channel, channel) < tb.nmse_db(linear.channel, channel) - 1
    alone = pickle.loads(pickle.dumps(estimator))(signs[3], 10.0)
    torch.testing.assert_close(alone.channel, found.channel[3], atol=2e-3, rtol=0)
    assert estimator(signs[:0], 10.0).channel.shape == (0, *channel.shape[1:])


def test_gradients_reach_the_weights_of_a_module_and_of_a_function():
    operator = tb.FrontEnd(rx=6, tx=4, pilots="random").operator().double()
    channel = operator.channel(tb.random_paths(operator, 2, 2, generator=rng()))
    signs, shrink = tb.observe(operator, channel, 5.0, generator=rng()), Shrink().double()

    def loss(prior):
        estimator = tb.PlugAndPlay(operator, prior, max_iterations=4, tolerance=0)
        return tb.nmse(estimator(signs, 5.0).channel, channel).sum()

    moved = copy.deepcopy(shrink).requires_grad_(False)
    moved.margin += 1e-6
    slope = (loss(moved) - loss(shrink).detach()) / 1e-6
    for prior in (shrink, shrink.forward):
        (found,) = torch.autograd.grad(loss(prior), shrink.margin)
        torch.testing.assert_close(found, slope, rtol=1e-3, atol=0)


def test_it_says_when_the_samples_do_not_fit():
    operator = tb.FrontEnd(rx=16, tx=4, pilot_length=32).operator()
    covariance, channel = gaussian_site(operator, 12, rng())
    estimator = tb.PlugAndPlay(operator, covariance)
    assert not estimator(tb.observe(operator, channel, 5.0, generator=rng()), 5.0).remarks()
    stranger = 2 * randn(12, 16, 1, seed=1) * randn(12, 1, 32, seed=2)
    signs = tb.observe(operator, channel, 5.0, noise=randn(12, 16, 32, seed=3) + stranger)
    with pytest.warns(tb.MisfitWarning, match="in common"):
        assert estimator(signs, 5.0).misfit.median() > 1.5


def test_a_sweep_scores_it(tmp_path):
    study = Study(values=[10], front_end=tb.FrontEnd(rx=16, tx=8), num_channels=8)
    methods = {"own": lambda operator, adc: tb.PlugAndPlay(operator, Shrink(), adc=adc)}
    scores = sweep(methods | {"linear": "lmmse"}, study, tmp_path, progress=False)
    own, linear = (next(s for s in scores if s.method == name) for name in ("own", "linear"))
    assert own.nmse_db < linear.nmse_db - 1


def test_the_receiver_gains_by_a_true_covariance_and_sets_a_false_one_aside():
    frame = slots.comb_frame()
    pair = cluster(16, 0.3, 0.01), cluster(24, -0.05, 0.004)
    roots = [torch.linalg.cholesky(factor) for factor in pair]
    channel = (roots[0] @ randn(12, 2, 16, 24) @ roots[1].mT).transpose(1, 2)[:, :, :, None]
    channel = channel.expand(-1, -1, -1, frame.num_symbols, -1).cfloat()
    sent = slots.send(frame, channel, -8.0)

    def error(prior):
        with torch.no_grad():
            found = JointReceiver(frame, 16, prior=prior)(sent.signs, -8.0)
        return mse_db(found.response, channel)

    false, useless = (cluster(16, -0.6, 0.01), pair[1]), lambda noisy, noise_power: noisy
    assert error(pair) < error(None) - 1
    assert error(false) == pytest.approx(error(useless), abs=0.1)
    assert error(false) < error(None) + 1


def test_the_receiver_passes_gradients_to_the_denoiser():
    frame, shrink = slots.comb_frame(), Shrink()
    sent = slots.send(frame, slots.paths(frame, tb.ULA(16), 2), -5.0)
    prior = tb.PlugAndPlay(tb.FrontEnd(rx=4, tx=4).operator(), shrink)
    llrs = JointReceiver(frame, 16, prior=prior)(sent.signs, -5.0).llrs
    slots.information(llrs, sent.bits).sum().backward()
    assert 0 < shrink.margin.grad.abs() < math.inf
    with pytest.raises(ValueError, match="raise num_rounds"):
        JointReceiver(frame, 16, prior=shrink, num_rounds=3)


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        (torch.eye(5), {}, "covariance of size 8, or a pair of sizes 4 and 2; got 5"),
        ((torch.eye(2), torch.eye(4)), {}, "got 2 and 4"),
        (torch.ones(8), {}, "square matrix"),
        (torch.eye(8) + 1j * torch.ones(8, 8), {}, "conjugate transpose"),
        (-torch.eye(8), {}, "positive semidefinite"),
        (torch.eye(8) / 0, {}, "NaN"),
        (torch.eye(8).numpy(), {}, "torch.Tensor"),
        (torch.eye(8).requires_grad_(), {}, "detach"),
        (torch.eye(8), {"mean_energy": 2.0}, "by its trace"),
        (Shrink, {}, "prior must be a denoiser"),
        (Shrink(), {"kappa": 2.0}, "kappa"),
        (lambda noisy, power: noisy.real, {}, "result must be complex"),
        (lambda noisy, power: noisy.mT, {}, r"result must have shape \[..., 4, 2\]"),
        (lambda noisy, power: noisy[0], {}, "but returned"),
        (lambda noisy, power: noisy / 0, {}, "result holds NaN"),
        (lambda noisy, power: (noisy, 0.1), {}, "one mean squared error per channel"),
    ],
)
def test_a_bad_prior_is_refused_by_its_cause(prior, options, message):
    operator = tb.FrontEnd(rx=4, tx=2).operator()
    signs = tb.OneBitADC()(randn(3, 4, operator.length))
    with pytest.raises((ValueError, TypeError), match=message):
        tb.PlugAndPlay(operator, prior, **options)(signs, 0.0)
