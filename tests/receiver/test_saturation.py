"""Near users, whose few paths saturate the array, and noise of which nothing is known."""

import pytest
import torch

import torchbms as tb
from tests.receiver.slots import comb_frame, information, paths, send
from tests.support import randn, rng
from torchbms.ep.adc_step import Readings
from torchbms.ep.messages import Message
from torchbms.ep.subspace_step import Subspace, subspace_step
from torchbms.receiver import JointReceiver
from torchbms.solvers.remarks import MisfitWarning


@pytest.fixture(autouse=True)
def _no_grad():
    with torch.no_grad():
        yield


def line_of_sight(users, count=2):
    sines = torch.linspace(-0.7, 0.6, count * users).view(count, 1, users)
    across = torch.exp(1j * torch.pi * sines * torch.arange(32)[:, None])
    return (across * randn(count, 1, users).sgn().cfloat())[..., None, None]


def test_without_an_adc_the_step_in_a_subspace_is_the_dense_gaussian_one(monkeypatch):
    monkeypatch.setattr("torchbms.ep.subspace_step._KAPPA", 1.0)
    monkeypatch.setattr("torchbms.ep.subspace_step._FIRST_STEPS", 1)
    samples, adc, root = randn(1, 2, 5, 3), tb.IdealADC(), randn(1, 2, 2, 2, seed=1)
    subspace = Subspace(randn(1, 5, 2, seed=2), root @ root.mH + torch.eye(2))
    cavity = Message(randn(1, 2, 5, 3, seed=3), 0.5 * torch.ones(1, 2, 5).double())
    observed = Readings(adc, adc.read(samples))
    found = subspace_step(observed, cavity, subspace, torch.ones(1, 5).double(), None)
    directions = subspace.directions
    total = directions @ subspace.covariance @ directions.mH + 1.5 * torch.eye(5)
    score = torch.linalg.solve(total, 2**0.5 * samples - cavity.mean)
    torch.testing.assert_close(found.score, score)
    seen = 1.5 * torch.linalg.inv(directions.mH @ directions).expand(1, 2, 2, 2)
    torch.testing.assert_close(found.seen, seen, rtol=0.01, atol=0.001)


@pytest.mark.parametrize(("users", "bits"), [(1, 2), (2, 4)])
@pytest.mark.parametrize("snr_db", [10.0, 20.0, 30.0])
def test_users_in_line_of_sight_keep_their_bits(users, bits, snr_db):
    frame = comb_frame(users, 8, 48, 64, bits)
    sent, receiver = send(frame, line_of_sight(users), snr_db), JointReceiver(frame, 32)
    for found in (receiver(sent.signs), receiver(sent.signs, snr_db, channel=sent.channel)):
        assert information(found.llrs, sent.bits).mean() > 0.95


def test_a_saturated_slot_does_not_depend_on_its_batch():
    frame = comb_frame(1, dtype=torch.cdouble)
    signs = torch.cat([send(frame, line_of_sight(1, 1), snr).signs for snr in (25.0, -5.0, 20.0)])
    receiver = JointReceiver(frame, 32)
    alone = torch.stack([receiver(slot).llrs for slot in signs])
    torch.testing.assert_close(receiver(signs).llrs, alone)


def test_a_round_that_goes_wrong_is_taken_back(monkeypatch):
    frame = comb_frame(2, 14, 48, 64)
    sent = send(frame, paths(frame, tb.ULA(16), 2), 3.0)
    early = JointReceiver(frame, 16, num_rounds=3)(sent.signs).llrs
    monkeypatch.setattr(
        "torchbms.receiver.joint.learned_prior.NetworkPrior.correction",
        lambda _, noisy, estimate: 1j * estimate.mean.roll(3, 1),
    )
    late = JointReceiver(frame, 16, num_rounds=6, reject_interference=False)(sent.signs).llrs
    assert information(late, sent.bits).mean() > information(early, sent.bits).mean() - 0.02


@pytest.mark.parametrize("scale", [1e-7, 1e-2, 1.0, 1e5])
def test_the_noise_of_each_chain_is_found_at_any_scale(scale):
    frame, levels = comb_frame(2, 14, 48, 64), torch.logspace(-0.5, 1, 16)
    channel = paths(frame, tb.ULA(16), 2)
    sent = send(frame, channel, 60.0, tb.IdealADC())
    samples = sent.signs / 300 + levels.sqrt()[:, None] * randn(*sent.signs.shape, seed=7).cfloat()
    found = JointReceiver(frame, 16, tb.IdealADC())(scale * samples)
    torch.testing.assert_close(found.noise_power / scale**2, levels.expand(2, -1), rtol=0.3, atol=0)
    assert information(found.llrs, sent.bits).mean() > 0.99
    assert (found.response / scale * 0.3 - channel).abs().square().mean() < 0.01


@pytest.mark.parametrize("bits", [3, 6])
def test_an_adc_that_is_set_for_a_wrong_noise_loses_nothing(bits):
    frame = comb_frame(2, 14, 48, 64)
    right, wrong = (tb.UniformADC(bits, input_power=level) for level in (4.0, 4000.0))
    sent = send(frame, paths(frame, tb.ULA(16), 2), 3.0, right)
    best = JointReceiver(frame, 16, right)(sent.signs).llrs
    found = JointReceiver(frame, 16, wrong)(sent.signs * 1000**0.5).llrs
    assert information(found, sent.bits).mean() > information(best, sent.bits).mean() - 0.01


def test_neighbours_in_the_guard_bands_do_no_harm():
    frame, adc = comb_frame(2, 14, 24, 64), tb.IdealADC()
    channel, bins = paths(frame, tb.ULA(16), 2), 5 * randn(2, 1, 14, 64, seed=3)
    bins[..., :12] = bins[..., -12:] = 0
    others = (torch.fft.ifft(bins, norm="ortho") * randn(2, 16, 1, 1, seed=4)).flatten(2)
    alone, beside = (send(frame, channel, 0.0, adc, others=each) for each in (0, others))
    scores = [
        information(JointReceiver(frame, 16, adc)(each.signs).llrs, each.bits).mean()
        for each in (alone, beside)
    ]
    assert scores[1] > scores[0] - 0.01


def test_a_stated_carrier_offset_is_removed_and_reported():
    frame = comb_frame(2, 14, 48, 64, cyclic_prefix=5)
    channel, offsets = paths(frame, tb.ULA(16), 2), torch.tensor([[0.41, 0.39], [-0.3, -0.3]])
    steady, sent = (send(frame, channel, 3.0, offsets=each) for each in (None, offsets))
    receiver = JointReceiver(frame, 16)
    found = receiver(sent.signs, carrier_offset=torch.tensor([0.4, -0.3]))
    torch.testing.assert_close(found.carrier_offset, offsets, atol=0.003, rtol=0)
    best = information(receiver(steady.signs).llrs, sent.bits).mean()
    assert information(found.llrs, sent.bits).mean() > best - 0.02
    told = receiver(sent.signs[1], 3.0, channel=channel[1], carrier_offset=-0.3)
    assert information(told.llrs, sent.bits[1]).mean() > best - 0.02


@pytest.mark.parametrize("fault", ["start", "pilots", "swapped", "constellation"])
def test_slots_that_contradict_their_frame_fail_the_test_of_fit(fault):
    frame = comb_frame(2, 14, 48, 64, cyclic_prefix=5)
    signs = send(frame, paths(frame, tb.ULA(32), 3), 3.0).signs
    assert (JointReceiver(frame, 32)(signs).misfit == 1).all()
    signs = {"start": signs.roll(300, 2), "swapped": 1j * signs.conj()}.get(fault, signs)
    rows, bits = ((2,) if fault == "pilots" else (1,)), 2 if fault == "constellation" else 4
    stated = comb_frame(2, 14, 48, 64, bits, rows, cyclic_prefix=5)
    with pytest.warns(MisfitWarning, match="do not fit the frame") as caught:
        found = JointReceiver(stated, 32)(signs)
    assert len(caught) == 1
    assert found.misfit.median() > 1


@pytest.mark.filterwarnings("ignore::torchbms.MisfitWarning")
def test_hard_clipping_does_not_pass_for_a_carrier_offset():
    frame, array, random = comb_frame(), tb.ULA(32), rng(3)
    sines = torch.rand(30, 1, 1, 1, generator=random) + torch.tensor([-1.0, -0.4]).view(2, 1, 1)
    channel = 32**0.5 * array.steering(sines).transpose(1, 2)[..., None]
    bits = torch.randint(2, (30, 2, frame.num_bits), generator=random)
    found = JointReceiver(frame, array)(frame.observe(bits, channel, 30.0, generator=random))
    assert found.carrier_offset.abs().max() < 0.02
