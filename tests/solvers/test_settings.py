"""No setting of PyTorch, and no rounding of the pilots, changes what an estimator finds."""

import contextlib
import functools
import math
import threading
import warnings
from unittest import mock

import pytest
import torch
from torch.nn.parallel import scatter_gather
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree
from torch.utils.flop_counter import FlopCounterMode

import torchbms as tb
from tests.solvers.kinds import ALL, DISTINCT, distinct, every_estimator, fixed_depth
from tests.support import ADCS, SYSTEMS, draw, randn, ula
from torchbms._precision import full_precision
from torchbms.cli import main
from torchbms.experiments import Study, sweep
from torchbms.receiver import LinearDetector, Receiver
from torchbms.training import ChannelDataModule

MATMUL = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)


@pytest.fixture(autouse=True)
def _default_precision():
    yield
    torch.set_float32_matmul_precision("highest")
    for backend in (torch.backends, *MATMUL):
        backend.fp32_precision = "none"


def ten_bits(tensor):
    if tensor.dtype == torch.complex64:
        return torch.complex(ten_bits(tensor.real), ten_bits(tensor.imag))
    if tensor.dtype != torch.float32:
        return tensor
    mantissa, exponent = torch.frexp(tensor.detach())
    return tensor + (torch.ldexp((mantissa * 2048).round() / 2048, exponent) - tensor.detach())


class SimulatedTF32(TorchFunctionMode):
    def __enter__(self):
        torch.set_float32_matmul_precision("high")
        return super().__enter__()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        product = getattr(function, "__name__", "") in ("matmul", "__matmul__", "bmm", "linear")
        if product and MATMUL[0].fp32_precision == "tf32":
            args = (*map(ten_bits, args[:2]), *args[2:])
        return function(*args, **kwargs or {})


@contextlib.contextmanager
def changed(setter, value, usual):
    setter(value)
    try:
        yield
    finally:
        setter(usual)


SETTINGS = {
    "tf32": SimulatedTF32,
    "bfloat16 products": lambda: changed(torch.set_float32_matmul_precision, "medium", "highest"),
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "half autocast": lambda: torch.autocast("cpu", torch.float16),
    "deterministic": lambda: changed(torch.use_deterministic_algorithms, True, False),
    "float64 default": lambda: changed(torch.set_default_dtype, torch.float64, torch.float32),
    "bfloat16 default": lambda: changed(torch.set_default_dtype, torch.bfloat16, torch.float32),
    "meta default": lambda: torch.device("meta"),  # a reset of the global one breaks PyTorch 2.9
}
EXACT = tb.zadoff_chu_pilots(16, 20, dtype=torch.complex128)
PILOTS = {
    "float32": EXACT.cfloat(),
    "float64": EXACT,
    "float64 from float32": EXACT.cfloat().cdouble(),
    "four decimals": torch.view_as_complex(torch.view_as_real(EXACT).round(decimals=4)),
    "perturbed": (EXACT + 1e-3 * randn(16, 20)).cfloat(),
}
_, CHANNEL, SIGNS = draw(ula(16, 20), 24, 15.0)


def score(name, pilots):
    with torch.no_grad():
        estimate = ALL[name](tb.MIMOOperator(pilots, 16), 2).eval()(SIGNS, 15.0)
    assert estimate.channel.dtype == pilots.dtype
    return float(tb.nmse_db(estimate.channel, CHANNEL))


@functools.cache
def usual_score(name):
    return score(name, PILOTS["float32"])


@pytest.mark.parametrize("name", DISTINCT)
@pytest.mark.parametrize("change", [*SETTINGS, *list(PILOTS)[1:]])
def test_every_estimator_keeps_its_nmse(name, change):
    expected = usual_score(name)
    with SETTINGS.get(change, contextlib.nullcontext)():
        found = score(name, PILOTS.get(change, PILOTS["float32"]))
    assert found == pytest.approx(expected, abs=1e-4 if change in SETTINGS else 0.2)


def test_public_helpers_give_the_same_values(make_adc, tmp_path):
    operator = SYSTEMS["spaced-calibrated"]().float()
    adc, bits = make_adc(operator), torch.ones(3, 1, 8)

    def run():
        paths, channel, signs = draw(operator, 3, 30.0, adc=adc)
        estimator = tb.load_pretrained("unrolled-bmsgrahtp", operator, adc=adc, num_paths=2)
        link = Receiver(tb.GridlessBMS(operator, gates="learned", adc=adc), LinearDetector())
        tb.save_estimator(link.estimator, tmp_path / "a.safetensors")
        data = ChannelDataModule(operator, val_size=2, batch_size=2)
        return [
            operator(operator.adjoint(signs)),
            operator.rx.steering(paths.sin_aoa),
            adc.log_likelihood(signs, -5 * signs),
            tb.cramer_rao_bound(operator, paths, 30.0, adc=adc),
            tb.achievable_rate(channel.roll(1, 0), tb.normalize(channel), 10.0),
            estimator.eta,
            estimator(signs, 30.0).channel,
            link(channel, bits, 10.0, 10.0, generator=torch.Generator().manual_seed(0)),
            *next(iter(data.val_dataloader())),
            *next(iter(data.train_dataloader().dataset)),
        ]

    expected = run()
    for name, setting in SETTINGS.items():
        with setting():
            found = run()
        torch.testing.assert_close(found, expected, rtol=0, atol=0, msg=f"{name}: {{}}".format)


@pytest.mark.parametrize("setting", ["float64 default", "meta default"])
def test_sweeps_give_the_same_scores(setting, tmp_path):
    front_end = tb.FrontEnd(rx=4, tx=4, pilots="random", dither=1.0, calibration_error=0.1)
    study = Study(front_end=front_end, values=[10], num_channels=3)
    expected = sweep(["gridless"], study, tmp_path / "a", progress=False)
    with SETTINGS[setting]():
        found = sweep(["gridless"], study, tmp_path / "b", progress=False)
    assert found[0].nmse_db == expected[0].nmse_db


def precision_state():
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:
        overall = None
    return overall, *(backend.fp32_precision for backend in (torch.backends, *MATMUL))


@pytest.mark.parametrize(
    "choose",
    [
        lambda: None,
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(MATMUL[0], "allow_tf32", True),
        lambda: setattr(MATMUL[0], "fp32_precision", "tf32"),
        lambda: setattr(torch.backends, "fp32_precision", "tf32"),
    ],
)
def test_the_users_precision_settings_are_put_back(choose):
    choose()
    before = precision_state()
    with pytest.raises(ValueError, match="one-bit"):
        tb.GridlessBMS(ula())(SIGNS / 2, 15.0)
    assert precision_state() == before
    if before[1] == "tf32":  # the backends still follow the common switch
        torch.backends.fp32_precision = "ieee"
        assert MATMUL[0].fp32_precision == "ieee"


def test_a_thread_that_finishes_does_not_give_another_tf32():
    torch.set_float32_matmul_precision("high")
    other = full_precision(SIGNS)
    thread = threading.Thread(target=other.__enter__)
    thread.start()
    thread.join()
    with full_precision(SIGNS):
        other.__exit__(None, None, None)
        assert MATMUL[0].fp32_precision == "ieee"
    assert MATMUL[0].fp32_precision == "tf32"


@every_estimator
def test_hardware_follows_the_operators_device(build):
    adc, array = ADCS["dithered"](ula(8, 10)), tb.ULA(8, calibration=1 + randn(8) / 4)
    operator = tb.MIMOOperator(tb.zadoff_chu_pilots(8, 10).to("meta"), rx_array=array)
    assert all(value.is_meta for value in build(operator, 2, adc=adc).state_dict().values())
    assert draw(operator, 2, 0.0, adc=adc)[2].is_meta
    assert adc.thresholds.is_cpu
    assert array.calibration.is_cpu


def test_a_front_end_follows_the_default_device():
    front_end = tb.FrontEnd(rx=4, tx=4, pilots="random", dither=1.0, calibration_error=0.1)
    with torch.device("meta"):
        built = tb.GridlessBMS(front_end.operator(), adc=front_end.adc(10.0))
    assert all(value.is_meta for value in built.state_dict().values())


def test_mps_is_refused_by_name(capsys, tmp_path):
    with pytest.raises(SystemExit):
        main(["demo", "--device", "mps"])
    assert main(["train", "--trainer.max_steps", "1", "--trainer.accelerator", "mps"]) == 2
    assert capsys.readouterr().err.count("Apple's MPS") == 2
    with pytest.raises(ValueError, match="MPS"):
        sweep(["lmmse"], Study(), tmp_path, device="mps")


class Model(torch.nn.Module):
    def __init__(self, estimator):
        super().__init__()
        self.estimator = estimator

    def forward(self, signs, snr_db):
        estimate = self.estimator(signs * 1, snr_db + 1)
        return estimate.channel.abs().sum(-1), estimate


@distinct
def test_a_compiled_model_equals_the_eager_one(build):
    torch.compiler.reset()
    model, signs = Model(build(ula(8, 10), 2)), draw(ula(8, 10), 3, 10.0)[2]
    results = []
    for run in (model, torch.compile(model, backend="aot_eager")):
        snr_db = torch.full((3,), 9.0, requires_grad=True)
        size, estimate = run(signs, snr_db)
        gradient = torch.autograd.grad(size.sum(), snr_db) if size.requires_grad else ()
        results.append([size, estimate.paths, gradient])
    torch.testing.assert_close(*results)


@distinct
@torch.no_grad()
def test_counting_flops_changes_no_estimate(build):
    estimator, signs = build(ula(8, 10), 2), draw(ula(8, 10), 3, 10.0)[2]
    with FlopCounterMode(display=False):
        counted = estimator(signs, 10.0).channel
    torch.testing.assert_close(counted, estimator(signs, 10.0).channel, atol=1e-4, rtol=1e-3)


def test_the_operator_compiles_as_one_graph():
    operator = ula()
    compiled = torch.compile(
        lambda y: operator(operator.adjoint(y)), fullgraph=True, backend="eager"
    )
    torch.testing.assert_close(compiled(SIGNS), operator(operator.adjoint(SIGNS)))


@fixed_depth
def test_fixed_depth_estimators_export(build, tmp_path):
    operator = ula(8, 10)
    options = {"num_layers": 1} if "num_layers" in build.keywords else {}  # tracing is slow
    estimator = build(operator, fit_steps=1, **options).eval()
    example, signs = (draw(operator, 3, 10.0, seed=seed)[2] for seed in (0, 1))
    program = torch.export.export(estimator, (example, torch.zeros(3)))
    if build.func is tb.UnrolledBMSGraHTP:  # a file takes as long again, and all give an `Estimate`
        torch.export.save(program, tmp_path / "a.pt2")
        program = torch.export.load(tmp_path / "a.pt2")
    snr_db = torch.full((3,), 10.0)
    found, expected = program.module()(signs, snr_db), estimator(signs, snr_db)
    assert isinstance(found, tb.Estimate)
    torch.testing.assert_close(found.channel, expected.channel, atol=1e-4, rtol=0)


@every_estimator
def test_an_estimate_is_a_pytree_that_data_parallel_can_gather(build):
    estimator = build(ula(16, 20, torch.complex128), 2).eval()
    halves = [estimator(half, 15.0) for half in SIGNS[:4].chunk(2)]
    with mock.patch.object(scatter_gather.Gather, "apply", lambda _, dim, *t: torch.cat(t, dim)):
        joined = scatter_gather.gather(halves, 0)
    found, expected = map(_pytree.tree_flatten, (joined, estimator(SIGNS[:4], 15.0)))
    assert found[1] == expected[1]
    torch.testing.assert_close(found[0], expected[0], atol=1e-5, rtol=0)


def test_a_data_parallel_replica_passes_gradients_to_the_original():
    estimator = tb.UnrolledBMSGraHTP(ula(), 2, num_layers=1)
    replica = estimator._replicate_for_data_parallel()
    for name, parameter in estimator.named_parameters():
        setattr(replica, name, parameter * 1)
    tb.nmse_db(replica(SIGNS, 15.0).channel, CHANNEL).backward()
    assert estimator.log_kappa.grad.any()


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize(("bits", "scales"), [(1, [16, 1e-2]), (3, [16, 1e-2]), (0, [300])])
def test_channels_of_another_scale_are_coped_with_or_draw_a_warning(name, bits, scales):
    front_end = tb.FrontEnd(rx=32, tx=16, pilot_length=32, bits=bits)
    operator, adc = front_end.operator(), front_end.adc(8.0, 2)
    _, channel, signs = draw(operator, 12, 8.0, adc=adc)
    estimator = ALL[name](operator, 2, adc=adc).eval()
    with warnings.catch_warnings(action="error"):
        right = tb.nmse_db(estimator(signs, 8.0).channel, channel)
    for scale in scales:
        with warnings.catch_warnings(action="always", record=True) as seen:
            found = estimator(signs, 8 - 20 * math.log10(scale)).channel
        wrong = tb.nmse_db(found, scale * channel)
        assert wrong < right + 1 or "prior_variance" in str(seen[0].message), scale
