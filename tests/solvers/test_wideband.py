import pytest
import torch

import torchbms as tb
from tests.solvers.kinds import differentiable, every_estimator
from tests.support import check_direction, draw, phases, randn, rng
from torchbms.receiver import Receiver

FRONT_ENDS = {
    "chirps": tb.FrontEnd(rx=8, tx=4, num_taps=8),
    "ofdm": tb.FrontEnd(
        rx=(2, 4), tx=4, num_taps=8, rolloff=0.3, pilots="ofdm", symbol_length=32, guard=2, bits=2
    ),
    "users": tb.FrontEnd(rx=8, users=2, num_taps=8, pilots="random", pilot_length=40, dither=0.5),
}


@every_estimator
@pytest.mark.parametrize("name", FRONT_ENDS)
@torch.no_grad()
def test_every_estimator_gives_taps_and_delays(build, name, request):
    operator, adc = FRONT_ENDS[name].operator(), FRONT_ENDS[name].adc(5.0)
    if "gated" in request.node.name and name == "users":
        with pytest.raises(ValueError, match="Users"):
            build(operator, 2, adc=adc)
        return
    _, channel, signs = draw(operator, (2, 3), 5.0, adc=adc)
    estimate = build(operator, 2 * (1 + (name == "users")), adc=adc).eval()(signs, 5.0)
    assert (estimate.channel - channel).norm() < 0.9 * channel.norm()
    assert estimate.taps.shape == (2, 3, 8, operator.num_tx, 8)
    assert estimate.paths.delay.shape == estimate.paths.gain.shape
    torch.testing.assert_close(
        estimate.frequency_response(torch.fft.fftfreq(8)), torch.fft.fft(estimate.taps)
    )


@pytest.mark.parametrize("build", [tb.GridlessBMS, tb.NeuralBMS])
@pytest.mark.parametrize("rolloff", [0.0, 0.5])
@torch.no_grad()
def test_delays_are_found_off_the_grid_with_honest_errors_at_the_bound(build, rolloff):
    operator = tb.FrontEnd(rx=8, tx=4, num_taps=8, rolloff=rolloff, pilot_length=67).operator()
    paths = tb.random_paths(operator, 1, 150, generator=rng())
    paths = paths._replace(gain=2 * paths.gain.sgn())
    channel = operator.channel(paths)
    estimate = build(operator)(tb.observe(operator, channel, 0.0, generator=rng(1)), 0.0)
    deviations = (estimate.paths.delay[:, 0] - paths.delay[:, 0]) / estimate.std_errors.delay[:, 0]
    assert deviations.square().mean().sqrt() == pytest.approx(1, abs=0.2)
    bound = 10 * tb.cramer_rao_bound(operator, paths, 0.0).mean().log10()
    assert bound - 0.7 < tb.nmse_db(estimate.channel, channel) < bound + 1.5


@differentiable
def test_gradients_with_taps_match_finite_differences(build):
    def operator(pilots):
        return tb.MIMOOperator(pilots, 6, num_taps=4, rolloff=0.2)

    pilots, probe = phases(2, 24), randn(2, 6, 8)
    signs = draw(operator(pilots), 2, 8.0, seed=3)[2]

    def loss(signs, pilots):
        estimator = build(operator(pilots), 2).eval().requires_grad_(False)
        return (estimator(signs, 8.0).channel * probe).real.sum()

    check_direction(lambda value: loss(value, pilots), signs, step=1e-5, rel=2e-3)
    check_direction(lambda value: loss(signs, value), pilots, step=1e-5, rel=2e-3)


@torch.no_grad()
def test_a_line_of_sight_that_saturates_a_few_slots_keeps_its_amplitude():
    operator = tb.FrontEnd(rx=16, tx=16, num_taps=4, pilot_length=128).operator()
    paths = tb.random_paths(operator, 1, 24, generator=rng())
    channel = operator.channel(paths._replace(gain=2 * paths.gain.sgn(), sin_aod=0 * paths.sin_aod))
    found = tb.NeuralBMS(operator)(tb.observe(operator, channel, 10.0, generator=rng(1)), 10.0)
    assert found.channel.flatten(1).norm(dim=1).median() == pytest.approx(2, rel=0.2)


def test_the_narrowband_link_refuses_taps():
    with pytest.raises(ValueError, match="JointReceiver"):
        Receiver(tb.GridlessBMS(FRONT_ENDS["chirps"].operator()))


@torch.no_grad()
def test_a_clipped_line_of_sight_climbs_to_the_expected_amplitude():
    operator = tb.FrontEnd(rx=16, tx=16, num_taps=32, pilot_length=512).operator()
    arrivals, departures = torch.tensor([[[0.11], [-0.38]], [[0.5], [-0.125]]])
    delays = torch.full_like(arrivals, 2.0)
    channel = operator.channel(tb.WidebandPaths(delays + 0j, arrivals, departures, delays))
    estimate = tb.NeuralBMS(operator)(tb.observe(operator, channel, 16.0, generator=rng()), 16.0)
    assert estimate.channel.norm() > 0.83 * channel.norm()


@torch.no_grad()
def test_the_harmonics_of_a_clipped_line_of_sight_are_no_paths():
    operator = tb.FrontEnd(rx=16, tx=16, num_taps=32, pilot_length=512).operator()
    sines = torch.tensor([[0.11], [-0.14], [0.26], [0.39], [-0.61], [0.86]])
    delays = torch.full_like(sines, 2.0)
    channel = operator.channel(tb.WidebandPaths(delays + 0j, sines, -sines, delays))
    signs = tb.observe(operator, channel, 16.0, generator=rng())
    paths = tb.NeuralBMS(operator)(signs, 16.0).paths
    assert paths.gain[(paths.sin_aoa - sines).abs() > 0.1].abs().max() < 0.05


@torch.no_grad()
def test_the_forecast_owns_up_to_a_phase_that_clipping_hides():
    # At broadside every antenna and every strong slot sees one phase, up to quarter turns.
    operator = tb.FrontEnd(rx=16, tx=16, num_taps=32, pilot_length=512).operator()
    sines = torch.tensor([[0.0], [0.0], [0.31], [0.31]])
    gains = 2 * torch.exp(1j * torch.tensor([[0.4], [1.2], [0.4], [1.2]]))
    channel = operator.channel(tb.WidebandPaths(gains, sines, sines, torch.full_like(sines, 2.0)))
    estimate = tb.NeuralBMS(operator)(tb.observe(operator, channel, 16.0, generator=rng()), 16.0)
    assert tb.nmse(estimate.channel, channel)[:2].min() > 0.05
    assert estimate.expected_nmse[:2].min() > 0.03
    assert estimate.expected_nmse[:2].min() > 3 * estimate.expected_nmse[2:].max()
