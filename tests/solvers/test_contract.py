"""What every estimator promises."""

import copy
import pickle

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchbms as tb
from tests.solvers.kinds import DIFFERENTIABLE, differentiable, every_estimator, fixed_depth
from tests.support import ADCS, SYSTEMS, check_direction, draw, phases, randn, ula
from torchbms import _batching


@every_estimator
def test_a_batch_equals_its_samples_run_alone(build, device, monkeypatch):
    operator = ula(8, 10, torch.complex128).to(device)
    snr_db = torch.tensor([[-5.0, 5, 15], [25, 10, 0]], device=device)
    signs = draw(operator, (2, 3), snr_db)[2]
    estimator = build(operator, 2).eval()
    together = estimator(signs, snr_db)
    assert together.channel.shape == (2, 3, 8, 8)
    assert (
        together.iterations.shape == together.converged.shape == together.num_paths.shape == (2, 3)
    )
    for index in [(0, 0), (0, 2), (1, 0), (1, 1)]:
        alone = estimator(signs[index], float(snr_db[index]))
        torch.testing.assert_close(alone.channel, together.channel[index], atol=1e-6, rtol=0)
        torch.testing.assert_close(alone.paths.gain, together.paths.gain[index], atol=1e-6, rtol=0)
        assert alone.iterations == together.iterations[index]
    monkeypatch.setattr(_batching, "_CPU_CHUNK_BYTES", 2**14)
    torch.testing.assert_close(
        estimator(signs, snr_db).channel, together.channel, atol=1e-6, rtol=0
    )
    assert estimator(signs[:0], 0.0).channel.shape == (0, 3, 8, 8)


@every_estimator
@pytest.mark.filterwarnings("ignore::torchbms.MisfitWarning")  # one call has other pilots
def test_modules_behave(build, device):
    estimator = build(ula(8, 10), 2).eval().to(device)
    signs = draw(estimator.operator, 3, 10.0)[2]
    with torch.inference_mode():
        expected = estimator(signs, 10.0).channel.clone()
    with torch.autocast(device.type, torch.bfloat16):
        assert torch.equal(estimator(signs, 10.0).channel, expected)
    other = build(tb.MIMOOperator(phases(8, 10).to(torch.complex64), 8), 2).eval().to(device)
    other(signs, 10.0)
    other.load_state_dict(estimator.state_dict())
    for twin in (copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator)), other):
        assert torch.equal(twin(signs, 10.0).channel, expected)
    for doubled in (copy.deepcopy(estimator).double(), copy.deepcopy(estimator).to(torch.float64)):
        channel = doubled(signs, 10.0).channel
        assert channel.dtype == torch.complex128
        assert tb.nmse(channel, expected.cdouble()).median() < 1e-3
    assert not any(tensor.is_complex() for tensor in estimator.state_dict().values())


@every_estimator
@pytest.mark.filterwarnings("ignore::torchbms.MisfitWarning")
def test_output_is_finite_at_extreme_snr_and_on_constant_samples(build):
    operator, snr_db = ula(8, 10), torch.tensor([-30.0, -30, 0, 45, 60, 60, 60])
    signs = draw(operator, 7, snr_db)[2]
    signs[0] = signs[-1] = 1 + 1j
    assert build(operator, 2).eval()(signs, snr_db).channel.isfinite().all()


@every_estimator
@pytest.mark.parametrize(
    ("name", "kind"),
    list(
        zip(
            SYSTEMS,
            [*ADCS, "three-bit", "dithered", "one-bit", "three-bit", "one-bit"],
            strict=True,
        )
    ),
)
def test_every_array_and_adc_kind_gives_a_useful_estimate(build, name, kind):
    operator = SYSTEMS[name]()
    adc = ADCS[kind](operator)
    _, channel, signs = draw(operator, 6, 15.0, adc=adc)
    estimate = build(operator, 2, adc=adc).eval()(signs, 15.0)
    assert (estimate.channel - channel).norm() < 0.9 * channel.norm()


@pytest.mark.parametrize(
    ("name", "training"),
    [
        *((name, True) for name in DIFFERENTIABLE),
        *((name, False) for name in DIFFERENTIABLE if "Unrolled" in name),  # only they have modes
    ],
)
def test_gradients_to_signs_snr_and_pilots_match_finite_differences(name, training):
    build = DIFFERENTIABLE[name]
    pilots, snr_db = phases(6, 9), torch.tensor([12.0, 16.0], dtype=torch.float64)
    signs, probe = draw(tb.MIMOOperator(pilots, 8), 2, snr_db, seed=3)[2], randn(2, 8, 6)

    def loss(signs, snr_db, pilots):
        estimator = build(tb.MIMOOperator(pilots, 8), 2).train(training).requires_grad_(False)
        return (estimator(signs, snr_db).channel * probe).real.sum()

    check_direction(lambda value: loss(value, snr_db, pilots), signs, step=1e-5, rel=2e-3)
    check_direction(lambda value: loss(signs, value, pilots), snr_db, step=1e-4, rel=2e-3)
    check_direction(lambda value: loss(signs, snr_db, value), pilots, step=1e-5, rel=2e-3)


@differentiable
def test_gradients_are_finite_from_minus_30_to_60_db(build):
    operator = tb.MIMOOperator(tb.LearnablePilots(tb.zadoff_chu_pilots(8, 10)), 8)
    snr_db = torch.linspace(-30, 60, 19, requires_grad=True)
    _, channel, signs = draw(operator, 19, snr_db)
    estimator = build(operator, 2)
    with torch.inference_mode():  # as in a validation pass before training
        estimator(signs, snr_db)
    estimate = estimator(signs.requires_grad_(), snr_db)
    loss = tb.nmse(estimate.channel, channel).log().mean()
    if estimate.expected_nmse is not None:  # the forecast has weights of its own
        loss = loss + estimate.expected_nmse.mean()
    # The forecast reads the map of errors without a gradient; the map has a loss of its own.
    weights = [value for name, value in estimator.named_parameters() if ".errors." not in name]
    for gradient in torch.autograd.grad(loss, [signs, snr_db, *weights]):
        assert gradient.isfinite().all()
        assert gradient.any()


class HostTraffic(TorchDispatchMode):
    """Records uploads, and the solvers that wait for the device on CUDA."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        uploads = any(isinstance(a, torch.Tensor) and a.is_cpu and a.ndim for a in args)
        if uploads or name in ("cholesky_solve", "cholesky_inverse", "_linalg_check_errors"):
            self.seen.add(name)
        return function(*args, **kwargs or {})


@fixed_depth
@pytest.mark.parametrize(
    ("kind", "taps", "training"),
    [("dithered", 1, True), ("three-bit", 1, False), ("one-bit", 2, True)],
)
def test_fixed_depth_reads_nothing_back_and_uploads_nothing(
    build, training, kind, taps, monkeypatch
):
    pilots = tb.LearnablePilots(tb.zadoff_chu_pilots(8 // taps, 10, num_taps=taps))
    operator = tb.MIMOOperator(pilots, 8, num_taps=taps, rolloff=(taps - 1) / 4)
    estimator = build(operator, fit_steps=1, adc=ADCS[kind](operator)).train(training).to("meta")
    for owner, name in [(torch, "tensor"), (torch, "as_tensor"), (torch.Tensor, "new_tensor")]:
        monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail("an upload"))
    signs = torch.empty(3, 8, 10, dtype=torch.complex64, device="meta", requires_grad=True)
    with HostTraffic() as traffic:  # reading a meta tensor raises
        channel = estimator(signs, torch.empty(3, device="meta")).channel
        (gradient,) = torch.autograd.grad(channel.abs().sum(), signs)
    assert (channel.shape, gradient.shape, gradient.device.type) == ((3, 8, 8), (3, 8, 10), "meta")
    assert not traffic.seen


@fixed_depth
def test_the_accelerator_path_gives_the_cpu_result(build, monkeypatch):
    operator = ula(8, 10, torch.complex128)
    estimator, signs = build(operator).eval(), draw(operator, 5, 12.0)[2]
    expected = estimator(signs, 12.0).channel
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    torch.testing.assert_close(estimator(signs, 12.0).channel, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("change", "snr_db", "message"),
    [
        (lambda signs: signs.numpy(), 0.0, "torch.Tensor"),
        (lambda signs: signs.real, 0.0, "complex"),
        (lambda signs: signs.mT, 0.0, r"\[\.\.\., 8, 10\]"),
        (lambda signs: signs * 0.7071, 0.0, "one-bit"),
        (lambda signs: signs * torch.nan, 0.0, "NaN"),
        (lambda signs: signs.to("meta"), 0.0, "on meta"),
        (lambda signs: signs, None, "needs snr_db"),
        (lambda signs: signs, float("nan"), "finite"),
        (lambda signs: signs, torch.tensor(1000.0), "linear"),
        (lambda signs: signs, torch.zeros(4), "batch shape"),
        (lambda signs: signs, "10", "real number"),
    ],
)
def test_bad_input_is_refused_by_cause(change, snr_db, message):
    operator = ula(8, 10)
    with pytest.raises((TypeError, ValueError), match=message):
        tb.BMSGraSP(operator, 2)(change(draw(operator, 3, 0.0)[2]), snr_db)


@pytest.mark.parametrize(
    "options",
    [
        {"num_paths": 0},
        {"num_paths": 2.5},
        {"num_paths": 10**6},
        {"eta": 1.0},
        {"kappa": 0},
        {"prior_variance": -1},
        {"adc": 3},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        tb.BMSGraHTP(ula(8, 10), **{"num_paths": 2} | options)
