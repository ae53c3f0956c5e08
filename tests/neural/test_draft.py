import pickle

import pytest
import torch

import torchbms as tb
from tests.support import draw, rng, ula
from torchbms.channels.standard import standard_channels
from torchbms.ep.adc_step import saturation
from torchbms.ep.messages import Message
from torchbms.neural import layer_schedule
from torchbms.neural.denoiser import MapNetwork
from torchbms.neural.network import FULL
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.sensing import Sensing

OPERATOR = tb.FrontEnd(rx=32, tx=32, pilot_length=80).operator()


@pytest.fixture
def full_passes(monkeypatch):
    """How many samples each pass of the whole network has seen."""
    counts, denoise = [], MapNetwork.__call__

    def spy(self, layer, rest):
        counts.append(len(rest.paths) * (self.network.size == FULL))
        return denoise(self, layer, rest)

    monkeypatch.setattr(MapNetwork, "__call__", spy)
    return counts


def observed(model, count=24, snr_db=10.0):
    if model == "paper":
        return draw(OPERATOR, count, snr_db, num_paths=4)[1:]
    channel = tb.random_channels(OPERATOR, count, model=model, generator=rng())
    return channel, tb.observe(OPERATOR, channel, snr_db, generator=rng(1))


@torch.no_grad()
@pytest.mark.parametrize(("model", "share"), [("paper", 0.3), ("separable", 0.9), ("rician", 0.8)])
def test_drafts_spare_the_network_and_lose_little(model, share, full_passes):
    channel, signs = observed(model)
    plain = tb.NeuralBMS(OPERATOR, draft=False, reject_interference=False)(signs, 10.0)
    before = sum(full_passes)
    assert before == plain.iterations.sum()
    drafted = tb.NeuralBMS(OPERATOR, reject_interference=False)(signs, 10.0)
    assert sum(full_passes) - before < share * before
    assert tb.nmse_db(drafted.channel, channel) < tb.nmse_db(plain.channel, channel) + 0.15


@torch.no_grad()
def test_rich_channels_that_hardly_clip_take_one_draft(full_passes):
    pytest.importorskip("sionna.phy", reason="the sionna extra is not installed")
    operator = tb.FrontEnd().operator()
    channel = tb.normalize(standard_channels("cdl-a", operator, 24, rng()), per_channel=True)
    estimate = tb.NeuralBMS(operator)(tb.observe(operator, channel, 10.0, generator=rng(1)), 10.0)
    assert estimate.iterations.sum() - sum(full_passes) == 24


def narrow_clusters(snr_db):
    """Under chirps that sweep a beam past them, they saturate a few slots."""
    operator = tb.FrontEnd(rx=16, tx=64).operator()
    paths = tb.random_paths(operator, 2, 24, rays=12, spread_deg=3.0, generator=rng())
    channel = tb.normalize(operator.channel(paths), per_channel=True)
    return operator, channel, tb.observe(operator, channel, snr_db, generator=rng(1))


@torch.no_grad()
def test_clipped_channels_take_one_draft_and_lose_little(full_passes):
    operator, channel, signs = narrow_clusters(14.0)
    drafted = tb.NeuralBMS(operator, reject_interference=False)(signs, 14.0)
    assert drafted.iterations.sum() - sum(full_passes) == len(signs)
    plain = tb.NeuralBMS(operator, draft=False)(signs, 14.0)
    assert tb.nmse_db(drafted.channel, channel) < tb.nmse_db(plain.channel, channel) + 0.2


@torch.no_grad()
def test_saturated_layers_swing_less_for_their_averaging(monkeypatch):
    operator, _, signs = narrow_clusters(30.0)

    def swing():
        *_, before, last = (x.channel for x in tb.NeuralBMS(operator).stages(signs, 30.0))
        return tb.nmse_db(*(tb.normalize(x, per_channel=True) for x in (before, last)))

    averaged = swing()
    monkeypatch.setattr(layer_schedule, "_FIRST_AVERAGED", 99)
    assert averaged < swing() - 3


@torch.no_grad()
def test_each_sample_takes_its_own_layers_whatever_the_batch():
    signs = torch.cat([observed(model, 3)[1] for model in ("paper", "clustered")])
    estimator = tb.NeuralBMS(OPERATOR)
    together = estimator(signs, 10.0)
    for index, own in enumerate(signs):
        alone = pickle.loads(pickle.dumps(estimator))(own, 10.0)
        assert alone.iterations == together.iterations[index]
        assert tb.nmse_db(alone.channel, together.channel[index]) < -50


@torch.no_grad()
@pytest.mark.parametrize("num_layers", [1, 2, 5])
def test_the_limit_counts_both_kinds_and_a_full_layer_is_last(num_layers, full_passes):
    estimator = tb.NeuralBMS(OPERATOR, num_layers=num_layers, tolerance=0)
    assert estimator(observed("paper", 2)[1], 10.0).iterations.tolist() == [num_layers] * 2
    assert full_passes[-1] == 2


def test_the_draft_is_in_no_checkpoint_but_the_choice_is(tmp_path):
    fresh, shipped = tb.NeuralBMS(OPERATOR, pretrained=False), tb.NeuralBMS(OPERATOR)
    assert (fresh.draft, shipped.draft, tb.load_pretrained("neural").draft) == (False, True, True)
    assert fresh.state_dict().keys() == shipped.state_dict().keys()
    assert len([*fresh.parameters()]) == len([*shipped.parameters()])
    for estimator in (fresh, shipped):
        tb.save_estimator(estimator, tmp_path / "a.safetensors")
        assert tb.load_pretrained(tmp_path / "a.safetensors").draft == estimator.draft


def test_gradients_pass_through_drafts(full_passes):
    operator = tb.FrontEnd(rx=64, tx=32, pilot_length=80, pilots="random").operator().double()
    _, channel, signs = draw(operator, 1, 10.0, num_paths=3)
    estimator, snr_db = tb.NeuralBMS(operator), torch.tensor(10.0).double().requires_grad_()

    def loss(snr_db):
        return tb.nmse(estimator(signs, snr_db).channel, channel).sum()

    (slope,) = torch.autograd.grad(loss(snr_db), snr_db)
    assert not any(full_passes)
    with torch.no_grad():
        difference = (loss(snr_db + 1e-5) - loss(snr_db - 1e-5)) / 2e-5
    torch.testing.assert_close(slope, difference, rtol=1e-3, atol=0)
    loss(10.0).backward()  # no weight has had a say
    assert not any(weight.grad.any() for weight in estimator.parameters())


@pytest.mark.parametrize("snr", [0.01, 1.0, 30.0])
def test_saturation_is_the_lost_information_on_the_amplitude(snr):
    operator, one = ula(32, 40, torch.complex128), torch.ones(1).double()
    signal = (2 * snr) ** 0.5 * torch.randn(1, 32, 40, dtype=torch.complex128, generator=rng())
    for adc in (tb.OneBitADC(), tb.IdealADC()):
        samples = adc(
            signal / 2**0.5 + torch.randn(1, 32, 40, dtype=signal.dtype, generator=rng(1))
        )
        posterior = Posterior.of(Sensing(operator, adc, True, 1), samples, one, 1.0)
        values = [posterior.likelihood(signal * (1 + step)).value for step in (-1e-4, 0, 1e-4)]
        along_signal = (2 * values[1] - values[0] - values[2]) / 1e-8
        evenly = posterior.likelihood(signal).curvature.mean() * signal.abs().square().sum()
        found = saturation(posterior, Message(signal, 0 * one))
        assert found == pytest.approx(1 - along_signal / evenly, abs=2e-3)
