"""Every estimator and receiver gives on a device what it gives on the CPU, gradients included.

`test_devices.py` runs this file.
"""

import copy
import itertools

import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_leaves, tree_map_only

import torchbms as tb
from tests.own_parts import Beams, DeadZone, FewModes, Refine, Ring
from tests.physics import test_front_ends, test_near_field
from tests.pretend_device import DEVICE, Pretending
from tests.receiver import slots, test_allocations
from tests.solvers.kinds import ALL, DIFFERENTIABLE
from tests.support import randn, rng
from torchbms.receiver import ExactDetector, JointReceiver, LinearDetector, Receiver

pytestmark = pytest.mark.usefixtures("few_steps")

FRONT_ENDS = {
    "line": tb.FrontEnd(rx=8, tx=4, pilot_length=12),
    "beams": tb.FrontEnd(rx=8, tx=2, pilot_length=6, beams=6),
    "wideband": tb.FrontEnd(rx=(2, 2), tx=2, num_taps=3, pilots="random", bits=2, polarizations=2),
}


# Further steps repeat the same operations, each of which is slow on this device.
BRIEF = {"Gridless": {"fit_steps": 4, "max_rounds": 2}, "Neural": {"num_layers": 3}}
BRIEF |= {"Unrolled": {"fit_steps": 4}}


def brief(name, operator, **options):
    limits = next((each for start, each in BRIEF.items() if name.startswith(start)), {})
    return ALL[name](operator, 2, **limits | options)


def agree(module, *inputs, result=None, call=None):
    """In float64. With `result`, the name of a field, also in the gradients of its energy."""

    def outcome(device):
        moved = copy.deepcopy(module).double().to(device)
        given = tree_map_only(torch.Tensor, lambda x: x.to(device), inputs)
        with torch.set_grad_enabled(result is not None):
            found = moved(*given) if call is None else call(moved, *given)
        values = [x for x in tree_leaves(found) if x is not None]
        assert {x.device for x in values} == {torch.device(device)}
        if result is not None:
            getattr(found, result, found).abs().square().sum().backward()
            slopes = [x.grad for x in moved.parameters() if x.grad is not None]
            assert any(slope.any() for slope in slopes)
            values += slopes
        return [x.detach().cpu() for x in values]

    with Pretending():
        found = outcome(DEVICE)
    torch.testing.assert_close(outcome("cpu"), found, atol=1e-5, rtol=1e-4)


@torch.no_grad()
def num_reads(module, signs, *others):
    """How often a call waits for the device."""
    with Pretending():
        moved, signs, before = copy.deepcopy(module).to(DEVICE), signs.to(DEVICE), Pretending.reads
        moved(signs, *others)
    return Pretending.reads - before


def captures(operator, adc=None, count=2, **options):
    channel = operator.channel(tb.random_paths(operator, 2, count, generator=rng(3))).detach()
    return tb.observe(operator, channel, 12.0, adc=adc, generator=rng(), **options).detach()


@pytest.mark.parametrize("name", ["GridlessBMS", "NeuralBMS"])
def test_a_ring_with_phase_shifters_and_mixed_adcs(name):
    capture = test_front_ends.all_three()
    operator = capture.operator.with_combiner(tb.PhaseShifters(capture.operator.combiner))
    agree(brief(name, operator, adc=capture.adc), capture.signs, 12.0, result="channel")


@pytest.mark.parametrize("name", ["line", "near panels"])
def test_near_sources_and_panels(name):
    array = test_near_field.ARRAYS[name]()
    operator = tb.MIMOOperator(tb.LearnablePilots(randn(2, 8)), rx_array=array)
    agree(brief("GridlessBMS", operator), captures(operator), 12.0, result="channel")
    agree(tb.NeuralBMS(operator, num_layers=2), captures(operator), 12.0)


def test_a_constellation_of_ones_own():
    frame = slots.comb_frame(1, 4, 8, 8, 3, constellation=1j ** (torch.arange(8) / 2))
    sent = slots.send(frame, slots.paths(frame, tb.ULA(4), 1), 5.0)
    agree(JointReceiver(frame, 4, num_rounds=3), sent.signs)


@pytest.fixture
def pretending():
    with Pretending():
        yield


def test_the_device_refuses_mixed_tensors(pretending):
    here, there = torch.ones(3), torch.ones(3, device=DEVICE)
    assert (there + here[0] + here.to(DEVICE)).tolist() == [3, 3, 3]
    for mixed in (lambda: here * there, lambda: here[there.long()], lambda: there @ here):
        with pytest.raises(RuntimeError, match="on the device and on the CPU"):
            mixed()
    with pytest.raises(RuntimeError, match="CPU generator"):
        torch.randn(3, device=DEVICE, generator=rng())


@pytest.mark.parametrize(
    ("name", "kind"),
    [*((name, "line") for name in ALL), *((n, "wideband") for n in ("BMSGraSP", "NeuralBMS"))],
)
def test_estimators(name, kind):
    front_end = FRONT_ENDS[kind]
    operator, adc = front_end.operator(), front_end.adc(12.0)
    agree(brief(name, operator, adc=adc).eval(), captures(operator, adc), 12.0)


@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_gradients_of_estimators(name):
    operator = FRONT_ENDS["line"].operator(learn_pilots=True)
    agree(brief(name, operator), captures(operator), 12.0, result="channel")


@pytest.mark.parametrize("name", ["BMSGraHTP", "GridlessBMS", "NeuralBMS", "BGGAMP"])
def test_stages_from_a_start(name):
    def from_start(estimator, signs):
        stages = estimator.stages(signs, 12.0, start=estimator(signs.flip(0), 12.0))
        return [stage.channel for stage in itertools.islice(stages, 2)]

    operator = FRONT_ENDS["line"].operator()
    agree(brief(name, operator).eval(), captures(operator), call=from_start)


@pytest.mark.parametrize("what", ["thresholds", "edges"])
def test_own_layers_behind_an_adc_that_learns(what):
    operator, adc = (
        FRONT_ENDS["line"].operator(),
        tb.FewBitADC(nn.Parameter(torch.tensor([-1.0, 1]))),
    )
    if what == "thresholds":
        adc = tb.OneBitADC(thresholds=nn.Parameter(randn(8)))

    def loss(stack, channel):
        def error():
            signs = tb.observe(stack.operator, channel, 12.0, adc=stack.adc, generator=random)
            return tb.nmse(stack(signs, 12.0).channel, channel)

        random = rng()
        return tb.expected_loss(error, 2)

    stack = tb.Unrolled(operator, [tb.pieces.GraSPLayer(2), Refine()], adc=adc)
    agree(stack, randn(2, 8, 4) / 3, result="itself", call=loss)


def test_gradients_in_the_weights_alone():
    operator = FRONT_ENDS["line"].operator()
    agree(brief("NeuralBMS", operator), captures(operator), None, result="channel")


def test_drafts_a_site_and_interference():
    operator = tb.FrontEnd(rx=32, tx=32, pilot_length=48).operator()
    noise = randn(1, 32, 48) + 2 * randn(1, 32, 1, seed=1) * randn(1, 1, 48, seed=2)
    signs = captures(operator, count=1, noise=noise)
    with torch.no_grad(), pytest.warns(tb.MisfitWarning, match="rejected"):
        agree(tb.NeuralBMS(operator, num_layers=4), signs, 12.0)

    def learned(estimator, channels, signs):
        estimator.learn_site(channels)
        return estimator(signs, 12.0)

    operator = FRONT_ENDS["line"].operator()
    channels = tb.random_channels(operator, 40, generator=rng())
    agree(brief("NeuralBMS", operator, site=True), channels, captures(operator), call=learned)


def test_parts_of_a_users_own():
    operator = tb.MIMOOperator(tb.LearnablePilots(randn(4, 12)), rx_array=Ring(8))
    adc = DeadZone(torch.linspace(0.5, 1.5, 8))
    signs = captures(operator, adc)
    agree(brief("GridlessBMS", operator, adc=adc), signs, 12.0, result="channel")
    agree(tb.NeuralBMS(operator, adc=adc, num_layers=2), signs, 12.0)
    for measurement in (operator, Beams(randn(10, 8), randn(4, 12))):
        estimator = tb.PlugAndPlay(measurement, FewModes(), adc=adc, max_iterations=3)
        agree(estimator, signs, 12.0, result="channel")
    agree(
        tb.PlugAndPlay(operator, torch.eye(32).cfloat() / 8, adc=adc, max_iterations=3), signs, 12.0
    )


def test_the_hardware_check():
    operator = tb.FrontEnd(rx=8, tx=4, pilot_length=16).operator()
    turn = torch.exp(0.7j * torch.pi * torch.arange(16) / 16)
    signs = captures(operator.with_pilots(operator.pilots * turn), count=8)
    signs[:, 2] = 1 + 1j
    here = tb.check_hardware(operator, signs, 12.0)
    with Pretending():
        there = tb.check_hardware(copy.deepcopy(operator).to(DEVICE), signs.to(DEVICE), 12.0)
    assert there.notes == here.notes
    assert len(here.notes) == 2


@pytest.mark.parametrize("detector", [ExactDetector, LinearDetector])
def test_the_precoded_link(detector):
    operator = FRONT_ENDS["line"].operator(learn_pilots=True)
    receiver = Receiver(tb.UnrolledBMSGraHTP(operator, 2, 1), detector(), num_streams=2)
    channel, bits = randn(2, 8, 4) / 3, torch.randint(2, (2, 2, 8), generator=rng())

    def sent(receiver, channel, bits):
        return receiver(channel, bits, 10.0, 10.0, generator=rng())

    agree(receiver, channel, bits, result="llrs", call=sent)


@pytest.mark.parametrize(
    "case", ["blind", "told", "decoder", "interferer", "own prior", "fixed", "saturated", "filter"]
)
def test_the_joint_receiver(case):
    frame = slots.comb_frame()
    channel = slots.paths(frame, tb.ULA(16), 2)
    others = 2 * (case == "interferer") * randn(2, 16, 1) * randn(2, 1, frame.length, seed=5)
    signs = slots.send(frame, channel, 25.0 if case == "saturated" else -3.0, others=others).signs
    options = {"own prior": {"prior": FewModes()}, "fixed": {"fixed_depth": True}}.get(case, {})
    options["passband"] = 28 if case == "filter" else None
    receiver = JointReceiver(frame, 16, num_rounds=5, **options)

    def detected(receiver, signs, channel):
        more = {"told": {"channel": channel}, "decoder": {"decoder": lambda llrs: 1.5 * llrs}}
        more["saturated"] = {"carrier_offset": 0.001}
        found = receiver(signs, -3.0, **more.get(case, {}))
        assert found.num_interferers.any() == (case == "interferer")
        return found

    result = "llrs" if case in ("blind", "own prior", "saturated") else None
    agree(receiver, signs, channel, result=result, call=detected)


def test_users_with_elements_of_their_own():
    frame = test_allocations.mixed()
    signs = test_allocations.sent_over(frame, 4, 0.0, 1)[2]
    agree(JointReceiver(frame, 4, num_rounds=4), signs, result="llrs")
    assert num_reads(JointReceiver(frame, 4, num_rounds=2, fixed_depth=True), signs) == 0


def test_the_pusch_receiver():
    """Sionna's decoder stays on the CPU."""
    pytest.importorskip("sionna")
    from torchbms.receiver import PUSCHReceiver, Uplink

    uplink = Uplink(rx=8, users=1, mcs=5, resource_blocks=1, model="sparse")
    signs = uplink.observe(uplink.draw(1, rng()), 5.0, rng())
    options = {"fft_size": uplink.frame().fft_size, "num_rounds": 4, "decoder_rounds": 1}
    receiver = PUSCHReceiver(uplink.transmitter(), 8, **options)
    bits, passed = receiver(signs, 5.0)
    with Pretending():
        there = receiver.to(DEVICE)(signs.to(DEVICE), 5.0)
    assert passed.all()
    assert [x.device for x in there] == [DEVICE] * 2
    assert torch.equal(there[0].cpu(), bits)


def test_a_fixed_depth_reads_nothing_back():
    operator, frame = FRONT_ENDS["line"].operator(), slots.comb_frame()
    slot = slots.send(frame, slots.paths(frame, tb.ULA(8), 1), 0.0).signs
    for module, signs in (
        (tb.NeuralBMS(operator, fixed_depth=True, num_layers=2), captures(operator)),
        (
            tb.GridlessBMS(operator, 2, fixed_depth=True, max_rounds=1, fit_steps=2),
            captures(operator),
        ),
        (tb.UnrolledBMSGraSP(operator, 2, 1, fit_steps=2).eval(), captures(operator)),
        (JointReceiver(frame, 8, fixed_depth=True, num_rounds=4), slot),
    ):
        assert num_reads(module, signs, 5.0) == 0
    assert num_reads(tb.BMSGraSP(operator, 2), captures(operator), 5.0) > 0
