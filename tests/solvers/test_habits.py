"""What other people's training loops do with a module."""

import copy
from unittest import mock

import pytest
import torch
from torch.func import functional_call, grad, jacrev, vmap
from torch.utils._python_dispatch import TorchDispatchMode

import torchbms as tb
from tests.receiver.slots import comb_frame, information, paths, send
from tests.solvers.kinds import differentiable, every_estimator
from tests.support import phases, rng
from torchbms import _batching
from torchbms.receiver import JointReceiver

OPERATOR = tb.MIMOOperator(phases(6, 12), 8)
CHANNEL = tb.random_channels(OPERATOR, 3, model="specular", generator=rng())
SIGNS = tb.observe(OPERATOR, CHANNEL, 12.0, generator=rng(1))
FRAME = comb_frame(symbols=4, tones=12, fft_size=16, bits=2)
SENT = send(FRAME, paths(FRAME, tb.ULA(8), 2), -3.0)


def error(estimate):
    return tb.nmse(estimate.channel, CHANNEL).mean()


MODULES = {
    "estimator": (lambda: tb.NeuralBMS(OPERATOR, num_layers=3), (SIGNS, 12.0), error),
    "receiver": (
        lambda: JointReceiver(FRAME, 8, num_rounds=4),
        (SENT.signs, -3.0),
        lambda found: information(found.llrs, SENT.bits).mean(),
    ),
}


def flat(tensors):
    return torch.cat([tensor.flatten() for tensor in tensors])


@pytest.mark.parametrize(
    "lent", [torch.Tensor.clone, torch.nn.Parameter], ids=["copy", "parameter"]
)
@pytest.mark.parametrize(("build", "inputs", "loss"), MODULES.values(), ids=MODULES)
def test_lent_weights_get_the_gradient_that_they_get_in_a_module(build, inputs, loss, lent):
    model, other = build(), build()
    with torch.no_grad():
        other.weights.network.head.bias += 0.2
    expected = flat(torch.autograd.grad(loss(other(*inputs)), [*other.parameters()]))
    weights = {name: lent(value) for name, value in other.named_parameters()}
    found = torch.autograd.grad(loss(functional_call(model, weights, inputs)), [*weights.values()])
    assert expected.any()
    torch.testing.assert_close(flat(found), expected)

    constants = {name: value.detach() for name, value in weights.items()}
    found = grad(lambda weights: loss(functional_call(model, weights, inputs)))(constants)
    assert (flat(found.values()) - expected).norm() < 1e-3 * expected.norm()


def test_a_step_of_meta_learning_has_a_second_derivative():
    model = tb.NeuralBMS(OPERATOR, num_layers=2, exact_gradients=False)
    bias = model.weights.network.head.bias
    (slope,) = torch.autograd.grad(error(model(SIGNS, 12.0)), bias, create_graph=True)
    (bend,) = torch.autograd.grad(slope.square().sum(), bias)
    assert bend.isfinite().all()
    assert bend.any()


@differentiable
def test_func_grad_and_jacrev_agree_with_autograd(build):
    model, snr_db = build(OPERATOR, 2).eval(), torch.tensor(12.0, dtype=torch.float64)

    def loss(snr_db):
        return error(model(SIGNS, snr_db))

    (expected,) = torch.autograd.grad(loss(snr_db.requires_grad_()), snr_db)
    for transform in (grad, jacrev):
        torch.testing.assert_close(transform(loss)(snr_db.detach()), expected)


@every_estimator
def test_vmap_is_refused_with_what_to_do(build):
    model = build(OPERATOR, 2)
    with pytest.raises(RuntimeError, match="takes any leading batch axes itself"):
        vmap(lambda signs: model(signs, 12.0).channel)(SIGNS)


@differentiable
def test_with_learned_pilots_every_parameter_gets_a_gradient(build):
    """DistributedDataParallel waits for each of them."""
    operator = OPERATOR.with_pilots(tb.LearnablePilots(OPERATOR.pilots))
    model = build(operator, 2)
    error(model(tb.observe(operator, CHANNEL, 12.0, generator=rng()), 12.0)).backward()
    assert not [name for name, value in model.named_parameters() if value.grad is None]


def test_so_does_every_parameter_of_a_receiver():
    receiver = JointReceiver(FRAME, 8, num_rounds=2)
    receiver(SENT.signs.clone().requires_grad_()).llrs.sum().backward()
    assert not [name for name, value in receiver.named_parameters() if value.grad is None]


def test_exact_gradients_of_the_weights_equal_finite_differences():
    model = tb.NeuralBMS(
        OPERATOR, num_layers=3, tolerance=0, fixed_depth=True, exact_gradients=True
    )
    slopes = torch.autograd.grad(error(model(SIGNS, 12.0)), [*model.parameters()])
    size, ends = flat(slopes).norm(), []
    for step in (1e-6, -1e-6):
        moved = copy.deepcopy(model).requires_grad_(False)
        for weight, slope in zip(moved.parameters(), slopes, strict=True):
            weight += step * slope / size
        ends.append(error(moved(SIGNS, 12.0)))
    assert float(ends[0] - ends[1]) / 2e-6 == pytest.approx(float(size), rel=0.01)


@every_estimator
def test_a_call_leaves_the_random_state_and_the_threads_alone(build):
    def state():
        return torch.get_rng_state().tolist(), torch.get_num_threads(), torch.is_grad_enabled()

    model, before = build(OPERATOR, 2), state()
    model(SIGNS, 12.0)
    assert state() == before


@pytest.mark.parametrize("pilots", ["zadoff-chu", "random"])
def test_an_accelerator_does_not_invert_fixed_pilots_per_sample(pilots):
    class Counter(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if "cholesky_ex" in str(function) and args[0].is_complex() and args[0].shape[-1] == 52:
                self.count += args[0].shape[:-2].numel()
            return function(*args, **kwargs or {})

    operator = tb.FrontEnd(rx=4, tx=4, num_taps=13, pilots=pilots).operator()
    channel = tb.random_channels(operator, 4, model="sparse", generator=rng())
    signs, model = tb.observe(operator, channel, 10.0, generator=rng()), tb.NeuralBMS(operator)
    with (
        torch.no_grad(),
        mock.patch("torch.compiler.is_compiling", return_value=True),
        Counter() as seen,
    ):
        model(signs, 10.0)
    assert seen.count == (pilots == "random")


@pytest.mark.parametrize(("free", "most"), [(2**36, 512), (14 * 2**24, 16), (0, 1)])
def test_chunks_on_an_accelerator_follow_its_free_memory(monkeypatch, free, most):
    monkeypatch.setattr(_batching, "free_on_device", lambda device: free)
    assert _batching.chunks(1000, 2**20, torch.empty(0, device="meta"))[0].stop == most
