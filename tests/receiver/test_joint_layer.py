"""The joint receiver as a layer: gradients, batches, devices and PyTorch's settings."""

import copy
import pickle

import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.flop_counter import FlopCounterMode

import torchbms as tb
from tests.receiver.slots import comb_frame, information, paths, send
from tests.solvers.test_settings import SETTINGS
from tests.support import ADCS, check_direction, ula
from torchbms.receiver import Detection, Frame, JointReceiver

ARRAY = tb.ULA(8)
FRAME = comb_frame(2, 6, 12, 16, rows=(1, 4), cyclic_prefix=2)
EXACT = copy.deepcopy(FRAME).double()
CHANNEL = paths(FRAME, ARRAY, 4)
BITS, _, SIGNS = send(FRAME, CHANNEL, 4.0)
FIXED = {"num_rounds": 5, "tolerance": 0}


def cross_entropy(llrs):
    return binary_cross_entropy_with_logits(llrs, BITS[: len(llrs)].to(llrs))


@pytest.mark.parametrize("known", [False, True])
def test_gradients_in_the_samples_match_finite_differences(known):
    adc = tb.IdealADC()
    receiver, channel = JointReceiver(EXACT, ARRAY, adc, **FIXED), CHANNEL[:1] if known else None
    samples = send(EXACT, CHANNEL, 0.0, adc).signs[:1]
    check_direction(
        lambda y: cross_entropy(receiver(y, 0.0, channel=channel).llrs), samples, rel=1e-3
    )


def test_gradients_in_the_pilots_match_finite_differences():
    def loss(change):
        pilots = EXACT.pilots * (1 + change)
        frame = Frame(pilots, EXACT.data, fft_size=16, bits_per_symbol=4, cyclic_prefix=2)
        return cross_entropy(JointReceiver(frame, ARRAY, **FIXED)(SIGNS[:1].cdouble()).llrs)

    check_direction(loss, 0 * EXACT.pilots, rel=1e-3)


def test_gradients_in_the_weights_match_finite_differences():
    receiver = JointReceiver(EXACT, ARRAY, **FIXED)
    weight = receiver.weights.network.head.weight
    (gradient,) = torch.autograd.grad(cross_entropy(receiver(SIGNS[:2]).llrs), weight)
    losses = []
    with torch.no_grad():
        for step in (1e-5, -2e-5):
            weight += step * gradient / gradient.norm()
            losses.append(cross_entropy(receiver(SIGNS[:2]).llrs))
    assert float((losses[0] - losses[1]) / 2e-5) == pytest.approx(float(gradient.norm()), rel=1e-3)


def test_gradients_reach_a_transmitter_through_one_bit_samples():
    pilots = torch.nn.Parameter(FRAME.pilots.clone())
    frame = Frame(pilots, FRAME.data, fft_size=16, bits_per_symbol=4)
    gain = torch.ones(2, 1, 1, requires_grad=True)
    signs = frame.observe(BITS, CHANNEL * gain * torch.tensor([1, 0])[:, None, None], 4.0)
    cross_entropy(JointReceiver(frame, ARRAY)(signs).llrs).backward()
    assert gain.grad.isfinite().all()
    assert gain.grad[0] != 0
    assert torch.equal(pilots.grad != 0, FRAME.pilots != 0)
    assert pilots.grad.isfinite().all()


def test_a_backward_pass_does_not_warn_again():
    with pytest.warns(tb.MisfitWarning) as caught:
        JointReceiver(FRAME, ARRAY)(SIGNS[:2].flip(-1)).llrs.sum().backward()
    assert len(caught) == 1


@torch.no_grad()
def test_batching_changes_no_slot():
    levels = (
        torch.tensor([1, 1, 0.2, 6])[:, None, None, None, None]
        ** torch.tensor([1, 0])[:, None, None]
    )
    channel = torch.cat([paths(FRAME, ARRAY, 1, doppler=0.5), CHANNEL[1:]]) * levels
    signs, receiver = send(EXACT, channel, 4.0).signs, JointReceiver(EXACT, ARRAY)
    whole = receiver(signs.unflatten(0, (2, 2)))
    assert len(whole.rounds.unique()) > 1
    for index, slot in enumerate(signs):
        for joined, alone in zip(whole, receiver(slot), strict=True):
            torch.testing.assert_close(joined.flatten(0, 1)[index], alone, atol=1e-5, rtol=1e-5)
    assert receiver(signs[:0]).llrs.shape == (0, 2, FRAME.num_bits)


@torch.no_grad()
def test_the_fixed_depth_form_gives_the_same(monkeypatch):
    channel = (
        CHANNEL
        * torch.tensor([1, 1, 1, 6])[:, None, None, None, None]
        ** torch.tensor([1, 0])[:, None, None]
    )
    signs, receiver = send(EXACT, channel, 4.0).signs, JointReceiver(EXACT, ARRAY, fixed_depth=True)
    expected = receiver(signs, decoder=lambda llrs: 1.5 * llrs, decoder_rounds=1)
    monkeypatch.setattr("torchbms.solvers.call.free_to_read", lambda _: False)
    found = receiver(signs, decoder=lambda llrs: 1.5 * llrs, decoder_rounds=1)
    torch.testing.assert_close(list(found), list(expected), atol=1e-5, rtol=1e-5)


# One ADC of each class. Later rounds add the network, which is the same for all.
@pytest.mark.parametrize(("kind", "rounds"), [("dithered", 2), ("three-bit", 2), ("ideal", 4)])
def test_the_fixed_depth_form_reads_nothing_back(kind, rounds, few_steps):
    adc = ADCS[kind](tb.MIMOOperator(torch.ones(1, FRAME.length) + 0j, 8))
    receiver = JointReceiver(copy.deepcopy(FRAME), ARRAY, adc, num_rounds=rounds, fixed_depth=True)
    with torch.no_grad():
        found = receiver.to("meta")(SIGNS.to("meta"), 4.0)
    assert found.llrs.is_meta
    assert found.response.shape == CHANNEL.shape


@torch.no_grad()
def test_it_runs_on_the_device(device):
    found = JointReceiver(copy.deepcopy(FRAME), ARRAY).to(device)(SIGNS.to(device), 4.0)
    assert information(found.llrs.cpu(), BITS).mean() > 0.6


@torch.no_grad()
def test_no_setting_of_pytorch_changes_the_llrs():
    def llrs():
        frame = Frame(FRAME.pilots, FRAME.data, fft_size=16, bits_per_symbol=4, cyclic_prefix=2)
        return JointReceiver(frame, tb.ULA(8))(SIGNS, 4.0).llrs

    expected = llrs()
    more = {"counter": lambda: FlopCounterMode(display=False), "inference": torch.inference_mode}
    for name, setting in (SETTINGS | more).items():
        with setting():
            found = llrs()
        torch.testing.assert_close(
            found, expected, atol=1e-3, rtol=1e-3, msg=f"{name}: {{}}".format
        )


@torch.no_grad()
def test_copies_casts_and_a_compiled_model_agree():
    receiver = JointReceiver(copy.deepcopy(FRAME), ARRAY)
    expected = receiver(SIGNS, 4.0).llrs
    torch.compiler.reset()
    for other in (
        pickle.loads(pickle.dumps(receiver)),
        torch.compile(receiver, backend="aot_eager"),
    ):
        assert torch.equal(other(SIGNS, 4.0).llrs, expected)
    double = receiver.double()(SIGNS, 4.0).llrs
    assert double.dtype == torch.float64
    assert float(information(double, BITS).mean()) == pytest.approx(
        float(information(expected, BITS).mean()), abs=1e-3
    )


@torch.no_grad()  # each switch of autograd makes the export compile its whole graph again
def test_the_fixed_depth_form_exports(few_steps):
    receiver = JointReceiver(FRAME, ARRAY, num_rounds=1, fixed_depth=True)
    program = torch.export.export(receiver, (SIGNS.flip(0), torch.zeros(4)))
    assert not any("rand" in str(node.target) for node in program.graph.nodes)
    found = program.module()(SIGNS, torch.full((4,), 4.0))
    assert isinstance(found, Detection)
    torch.testing.assert_close(found.llrs, receiver(SIGNS, 4.0).llrs, atol=1e-2, rtol=1e-3)


@torch.no_grad()
def test_it_follows_the_weights_of_its_prior():
    prior = tb.NeuralBMS(ula())
    receiver = JointReceiver(FRAME, ARRAY, prior=prior)
    before = receiver(SIGNS).llrs
    assert torch.equal(before, JointReceiver(FRAME, ARRAY)(SIGNS).llrs)
    prior.weights.network.head.bias += 3
    assert not torch.equal(before, receiver(SIGNS).llrs)
    with pytest.raises(ValueError, match="move one"):
        JointReceiver(EXACT, ARRAY, prior=prior)
    with pytest.raises(ValueError, match="site"):
        JointReceiver(FRAME, ARRAY, prior=tb.NeuralBMS(ula(), site=True))
