import numpy as np
import pytest
import torch

import torchbms as tb
from tests.support import ROOT, SYSTEMS, draw, randn, rng, stacked_pilots, ula
from torchbms.ep.amplitude import AmplitudeFit, PowerPrior
from torchbms.ep.angle_frame import AngleFrame, Lattice
from torchbms.ep.linear_step import PilotStep
from torchbms.ep.messages import Message
from torchbms.gridless.chart import Chart
from torchbms.neural import network
from torchbms.receiver import Receiver
from torchbms.solvers import call
from torchbms.solvers.iterates import Rays
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing


def modelled(operator, model, count, snr_db, adc=None):
    channel = tb.random_channels(operator, count, model=model, generator=rng(7))
    return channel, tb.observe(operator, channel, snr_db, adc=adc, generator=rng(8))


@torch.no_grad()
def score(estimator, channel, signs, snr_db):
    return tb.nmse_db(estimator(signs, snr_db).channel, channel)


def test_the_white_gram_equals_the_weighted_one(system):
    paths = draw(system, 2, 0.0, num_paths=3)[0]
    rays, one = Rays(paths.gain, system.directions(paths), paths.gain != 0), torch.ones(2).double()
    tangents = Chart(system, one, rays.gains.shape[1]).tangents(rays, system.spreading(), one)
    weights = torch.ones(2, system.num_rx, system.length, 2).double()
    torch.testing.assert_close(tangents.white_gram(), tangents.gram(weights))


def test_the_pilot_step_equals_dense_lmmse(system):
    step = PilotStep(system.spreading(), True)
    samples = Message(randn(1, system.num_rx, system.length), torch.tensor([1.7]).double())
    prior = Message(
        randn(1, system.num_rx, system.num_columns, seed=1), torch.tensor([0.4]).double()
    )
    pilots = stacked_pilots(system)
    covariance = 0.4 * pilots.conj().T @ pilots
    smoother = np.linalg.solve(covariance + 1.7 * np.eye(system.length), covariance)
    expected = prior.mean.numpy() @ pilots
    signal, share = vars(step.to_samples(step.matched(samples), prior)).values()
    np.testing.assert_allclose(
        signal, expected + (samples.mean.numpy() - expected) @ smoother, atol=1e-6
    )
    assert float(share) == pytest.approx(smoother.trace().real / system.length)


def test_the_pilot_step_is_the_same_for_pilots_that_learn(system):
    samples = Message(randn(2, system.num_rx, system.length), torch.tensor([1.7, 1.1]).double())
    prior = Message(randn(2, system.num_rx, system.num_columns), torch.tensor([0.4, 3]).double())
    results = []
    for operator in (system, system.with_pilots(system.pilots.clone().requires_grad_())):
        step = PilotStep(operator.spreading(), True)
        matched = step.matched(samples)
        results.append([step.to_unknowns(matched, prior), vars(step.to_samples(matched, prior))])
    torch.testing.assert_close(*results)


def test_the_angle_frame_is_tight(system):
    frame, channel = AngleFrame(system), randn(3, system.num_rx, system.num_columns)
    torch.testing.assert_close(frame.synthesize(frame.analyze(channel)), channel)
    assert frame.analyze(channel).abs().square().mean() == pytest.approx(
        channel.abs().square().mean()
    )


@pytest.mark.parametrize("sizes", [{"tx": 6}, {"tx": (4, 3), "num_taps": 12}, {"users": 3}])
def test_each_copy_of_the_angle_map_peaks_half_a_cell_further(sizes):
    operator = tb.FrontEnd(rx=(5, 4), calibration_error=0.2, **sizes).operator()
    frame, cell = AngleFrame(operator), torch.tensor([1, 3, 2, 1, 5][: len(operator.axes)])
    widths = torch.tensor([axis.beamwidth for axis in operator.axes])
    for copy, shift in enumerate(frame.lattice.shifts):
        place = cell.float()
        place[[dim - 2 for dim in frame.lattice.dims]] += torch.tensor(shift) / 2
        channel = operator.channel(
            operator.paths(torch.ones(1, 1) + 0j, (place * widths)[None, None])
        )
        size = frame.unfolded(frame.analyze(channel).abs())[0]
        assert size[copy, *cell] == size.max()


def test_the_amplitude_step_finds_a_wrong_amplitude(make_adc):
    operator = ula(32, 40, torch.complex128)
    adc = make_adc(operator)
    signal = 2**0.5 * randn(4, 32, 40)
    samples = adc(signal / 2**0.5 + randn(4, 32, 40, seed=1))
    one = torch.ones(4).double()
    posterior = Posterior.of(Sensing(operator, adc, True, 1), samples, one, 1.0)
    fit = AmplitudeFit(posterior, PowerPrior(one, 9.0), num_steps=6, variance_width=0.1)
    _, (log_gain, variance) = fit(Message(signal / 2, one / 1e3))
    assert ((log_gain - np.log(2)).abs() < 4 * variance.sqrt()).all()
    assert (variance.sqrt() < 0.06).all()


def test_the_network_knows_no_absolute_angle_and_filters_long_axes_alike(monkeypatch):
    net, context = network.PriorNetwork(), torch.ones(network.NUM_CONTEXT, 2)
    maps = torch.randn(network.NUM_MAPS, 2, 8, 6, 5, 4, generator=rng())
    sizes, lattice = {2: 6, 3: 5, 4: 4}, Lattice([2, 3, 4])
    cells = net(maps, context, 0, lattice, net.kernels(sizes)).cells
    monkeypatch.setattr(network, "_MATRIX_UP_TO", 1)
    moved = net(maps.roll((1, 2), (3, 5)), context, 0, lattice, net.kernels(sizes)).cells
    torch.testing.assert_close(moved, cells.roll((1, 2), (3, 5)), atol=1e-4, rtol=0)


def test_the_shipped_weights_are_small_and_the_default():
    assert (ROOT / "checkpoints/neural.safetensors").stat().st_size < 2**20
    state = torch.get_rng_state()
    built, fresh = tb.NeuralBMS(ula()), tb.NeuralBMS(ula(), pretrained=False)
    torch.testing.assert_close(built.state_dict(), tb.load_pretrained("neural", ula()).state_dict())
    assert torch.equal(torch.get_rng_state(), state)
    case = (*modelled(ula(), "mixed", 32, 10.0), 10.0)
    assert score(built, *case) < score(fresh, *case) - 0.5


@pytest.mark.parametrize(
    "front_end",
    [
        tb.FrontEnd(rx=24, tx=20),
        tb.FrontEnd(rx=(4, 6), tx=(4, 4), pilots="random", calibration_error=0.2),
        tb.FrontEnd(rx=24, tx=20, bits=3, pilots="dft"),
        tb.FrontEnd(rx=48, tx=1, pilot_length=1),
    ],
)
@pytest.mark.parametrize(("model", "lead"), [("sparse", -0.5), ("clustered", 0.3), ("white", -0.4)])
def test_it_matches_or_leads_the_best_other_estimator(front_end, model, lead):
    operator, adc = front_end.operator(), front_end.adc(15.0)
    count = 100 if operator.num_tx == 1 or model == "sparse" else 12  # few unknowns scatter more
    case = (*modelled(operator, model, count, 15.0, adc), 15.0)
    others = [
        tb.BGGAMP(operator.oversampled(2), 4, em=True, adc=adc),
        tb.BussgangLMMSE(operator, 4, adc=adc),
    ]
    if model != "white":  # where it is slow, and has no paths to find
        others.append(tb.GridlessBMS(operator, adc=adc))
    assert (
        score(tb.NeuralBMS(operator, adc=adc), *case) < min(score(e, *case) for e in others) - lead
    )


@torch.no_grad()
def test_no_forecast_stops_the_layers_far_above_the_snrs_that_it_knows():
    operator, adc = ula(), tb.IdealADC()
    case = (*modelled(operator, "specular", 16, 50.0, adc), 50.0)
    thorough = score(tb.NeuralBMS(operator, adc=adc, tolerance=1e-3), *case)
    assert score(tb.NeuralBMS(operator, adc=adc), *case) < thorough + 1


@torch.no_grad()
def test_it_needs_neither_the_scale_nor_the_snr():
    operator = ula(32, 40)
    _, channel, signs = draw(operator, 16, 10.0, num_paths=4)
    estimator = tb.NeuralBMS(operator)
    stated = score(estimator, channel, signs, 10.0)
    assert score(estimator, 10**0.5 * channel, signs, None) < stated + 0.5
    assert score(tb.NeuralBMS(operator, prior_variance=None), channel, signs, 10.0) < stated + 0.5
    for scale in (1e-3, 32.0):
        assert score(estimator, scale * channel, signs, 10 - 20 * np.log10(scale)) < stated + 0.5


@pytest.fixture(scope="module")
@torch.no_grad()
def forecast_errors_db():
    operator, snr_db = ula(32, 40), torch.linspace(0, 20, 100)
    channel, signs = modelled(operator, "mixed", 100, snr_db)
    estimate = tb.NeuralBMS(operator)(signs, snr_db)
    return 10 * (tb.nmse(estimate.channel, channel) / estimate.expected_nmse).log10()


def test_the_forecast_is_centred_on_the_error(forecast_errors_db):
    assert forecast_errors_db.median().abs() < 1
    assert forecast_errors_db.abs().median() < 1.5
    assert tb.GridlessBMS(ula())(draw(ula(), 1, 0.0)[2], 0.0).expected_nmse is None


@torch.no_grad()
@pytest.mark.parametrize("diffuse", [0.0, 1.0])
def test_a_sharp_path_is_reported_with_honest_errors(diffuse):
    operator = ula(32, 40)
    path = tb.random_paths(operator, 1, 100, generator=rng())
    path = path._replace(gain=1.5 * path.gain.sgn())
    rest = tb.random_channels(operator, 100, model="white", spread_db=0, generator=rng(1))
    signs = tb.observe(operator, operator.channel(path) + diffuse * rest, 15.0, generator=rng(2))
    estimate = tb.NeuralBMS(operator)(signs, 15.0)
    assert 1 <= estimate.num_paths.float().mean() < 1.3
    found, errors = (operator.directions(p)[:, :1] for p in (estimate.paths, estimate.std_errors))
    deviations = operator.wrap(found - operator.directions(path)) / errors
    assert deviations.std() == pytest.approx(1, abs=0.25)
    assert (
        (estimate.paths.gain[:, :1] - path.gain).abs() / estimate.std_errors.gain[:, :1]
    ).square().mean() == pytest.approx(1, abs=0.5)


@torch.no_grad()
def test_the_options_on_paths_are_used():
    operator = ula()
    noise = tb.observe(operator, torch.zeros(300, 16, 16) + 0j, 0.0, generator=rng())
    for rate in (0.02, 0.3):
        found = tb.NeuralBMS(operator, false_alarm_rate=rate)(noise, 0.0).num_paths
        assert (found > 0).sum() == pytest.approx(300 * rate, abs=3 * (300 * rate) ** 0.5)
    signs = draw(operator, 6, 15.0, num_paths=3)[2]
    assert tb.NeuralBMS(operator, 5)(signs, 15.0).num_paths.tolist() == [5] * 6
    assert tb.NeuralBMS(operator, max_paths=1)(signs, 15.0).num_paths.max() == 1


def test_a_call_keeps_no_graph_and_still_gives_the_gradient_of_the_weights(monkeypatch):
    operator = SYSTEMS["planar"]()
    channel, signs = modelled(operator, "clustered", 3, 5.0)
    estimator = tb.NeuralBMS(operator, num_layers=2, prior_variance=None)
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        called = estimator(signs, 5.0)
    assert len(saved) < 100
    monkeypatch.setattr(call, "recomputed", lambda module, run, inputs, weights: run(*inputs))
    last = estimator(signs, 5.0)
    found, expected = (
        torch.autograd.grad(
            tb.nmse_db(result.channel, channel) + result.expected_nmse.sum(),
            [*estimator.parameters()],
            materialize_grads=True,
        )
        for result in (called, last)
    )
    torch.testing.assert_close(found, expected)


def test_a_receiver_trains_its_pilots_and_its_estimator():
    operator = tb.MIMOOperator(tb.LearnablePilots(tb.zadoff_chu_pilots(8, 10)), 8)
    receiver, bits = Receiver(tb.NeuralBMS(operator)), torch.ones(4, 1, 16)
    llrs = receiver(
        tb.random_channels(operator, 4, generator=rng()), bits, 15.0, 15.0, generator=rng()
    )
    assert (llrs > 0).float().mean() > 0.9
    llrs.sigmoid().log().sum().backward()
    for weight in (operator.source.values, receiver.estimator.weights.log_kappa):
        assert weight.grad.isfinite().all()
        assert weight.grad.any()


@torch.no_grad()
def test_few_samples_keep_the_false_alarm_rate():
    operator = ula(8, 10)
    noise = tb.observe(operator, torch.zeros(1000, 8, 8) + 0j, 0.0, generator=rng())
    found = tb.NeuralBMS(operator, false_alarm_rate=0.1)(noise, 0.0).num_paths
    assert (found > 0).sum() == pytest.approx(100, abs=30)


def test_a_single_path_is_not_taken_for_a_part_of_a_rich_channel():
    operator = ula(32, 40)
    _, channel, signs = draw(operator, 200, 15.0, num_paths=1)
    ours, gridless = (
        tb.nmse(estimator(operator)(signs, 15.0).channel.detach(), channel).median()
        for estimator in (tb.NeuralBMS, tb.GridlessBMS)
    )
    assert 10 * (ours / gridless).log10() < 1.5


@torch.no_grad()
def test_a_few_saturated_samples_leave_the_amplitude_as_expected():
    operator = tb.FrontEnd(rx=64, tx=1, pilot_length=1).operator()
    channel = tb.random_channels(operator, 200, model="separable", spread_db=0, generator=rng())
    signs = tb.observe(operator, channel, 32.0, generator=rng(1))
    estimate = tb.NeuralBMS(operator)(signs, 32.0).channel
    best_factor = (estimate.conj() * channel).real.sum() / estimate.abs().square().sum()
    assert best_factor == pytest.approx(1, abs=0.15)
