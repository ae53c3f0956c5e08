"""Where signs hide the amplitude, the estimate keeps to the prior unless the samples object."""

import pytest
import torch
from torch.utils._pytree import tree_leaves

import torchbms as tb
from tests.support import randn, rng
from torchbms.neural.neural_bms import scheduled
from torchbms.neural.shortfall import Diffuse

pytestmark = pytest.mark.filterwarnings("ignore::torchbms.MisfitWarning")


def rician(operator, rest, count=12):
    """One path, and white power of this share of it, at |H|² = 4."""
    path = operator.channel(tb.random_paths(operator, 1, count, generator=rng()))
    white = tb.normalize(randn(*path.shape).cfloat(), per_channel=True)
    return tb.normalize(tb.normalize(path, per_channel=True) + rest**0.5 * white, per_channel=True)


@torch.no_grad()
@pytest.mark.parametrize(
    ("measure", "rest", "snr_db", "share", "tolerance"),
    [
        (Diffuse.of, 0.0, 10.0, 0.0, 0.15),
        (Diffuse.of, 0.3, 60.0, 1.0, 0.15),
        (Diffuse.in_noise, 0.0, 15.0, 0.0, 0.3),
        (Diffuse.in_noise, 0.03, 60.0, 1.0, 0.3),
    ],
)
def test_the_row_space_tells_diffuse_power_from_noise(measure, rest, snr_db, share, tolerance):
    estimator = tb.NeuralBMS(operator := tb.FrontEnd(rx=32, tx=32).operator())
    signs = tb.observe(operator, rician(operator, rest), snr_db, generator=rng())
    schedule, posterior = scheduled(estimator, signs, snr_db)
    space = estimator._reviewer(posterior.sensing, True).candidates.space
    found = measure(posterior, schedule(posterior), space)
    assert abs(found.share.mean() - share) < tolerance
    assert ((found.share - share).square() * found.share_precision).mean() < 2


@torch.no_grad()
def test_clusters_that_the_layers_resolve_overrule_an_snr_that_is_far_too_high():
    operator = tb.FrontEnd().operator()
    channel = tb.random_channels(operator, 8, model="separable", spread_db=0, generator=rng())
    signs = tb.observe(operator, channel, 21.0, generator=rng())
    assert tb.nmse(tb.NeuralBMS(operator)(signs, 51.0).channel * 10**1.5, channel).max() < 0.25


@torch.no_grad()
def test_a_weak_channel_of_a_few_paths_is_not_raised_by_chance():
    operator = tb.FrontEnd(rx=32, tx=16).operator()
    paths = operator.channel(tb.random_paths(operator, 2, 150, generator=rng()))
    channel = 0.55 * tb.normalize(paths, per_channel=True)
    signs = tb.observe(operator, channel, 21.0, generator=rng())
    assert tb.nmse(tb.NeuralBMS(operator)(signs, 21.0).channel, channel).max() < 0.15


@torch.no_grad()
@pytest.mark.parametrize("snr_db", [40.0, 60.0])
@pytest.mark.parametrize("length", [16, 20])
def test_a_rician_channel_keeps_its_amplitude_far_above_the_noise(length, snr_db):
    operator = tb.FrontEnd(rx=32, tx=16, pilot_length=length).operator()
    channel = rician(operator, 0.15, 24)
    signs = tb.observe(operator, channel, snr_db, generator=rng())
    found, linear = (kind(operator, 4)(signs, snr_db) for kind in (tb.NeuralBMS, tb.BussgangLMMSE))
    assert tb.nmse_db(found.channel, channel) < tb.nmse_db(linear.channel, channel)
    assert (tb.nmse(found.channel, channel) < found.nmse_interval[:, 1]).float().mean() > 0.75


@torch.no_grad()
def test_a_sample_that_diverges_gives_no_channel_and_says_so(monkeypatch):
    def spoiled(posterior, state, *_):
        return state.scaled(torch.tensor([1, torch.nan]))

    operator = tb.FrontEnd(rx=8, tx=4, min_range=5.0).operator()
    signs = tb.observe(operator, rician(operator, 0.0, 2), 5.0, generator=rng())
    expected = tb.NeuralBMS(operator)(signs, 5.0)
    monkeypatch.setattr("torchbms.neural.verdict.restored", spoiled)
    found = tb.NeuralBMS(operator)(signs, 5.0)
    torch.testing.assert_close(found.channel, expected.channel * torch.tensor([[[1]], [[0]]]))
    assert (found.expected_nmse[1], found.converged[1], found.num_paths[1]) == (1, False, 0)
    assert not any(x.isnan().any() for x in tree_leaves(found) if x is not None)


@torch.no_grad()
@pytest.mark.parametrize(
    ("adc", "most_db"),
    [
        (tb.MixedADC([tb.IdealADC()] * 2 + [tb.OneBitADC()] * 30), -27),
        (tb.FrontEnd(rx=32, tx=16, bits=4).adc(50.0), -35),
    ],
    ids=["mixed", "4 bits"],
)
def test_fine_samples_bring_the_layers_to_their_amplitude_far_above_the_noise(adc, most_db):
    estimator = tb.NeuralBMS(operator := tb.FrontEnd(rx=32, tx=16).operator(), adc=adc)
    channel = operator.channel(tb.random_paths(operator, 3, 24, generator=rng()))
    signs = tb.observe(operator, channel, 50.0, adc=adc, generator=rng())
    schedule, posterior = scheduled(estimator, signs, 50.0)
    errors = tb.nmse(schedule(posterior).channel / posterior.amplitude[:, None, None], channel)
    assert 10 * errors.log10().mean() < most_db
