import gc
import importlib.util
from pathlib import Path

import pytest
import torch
import torch.fx._lazy_graph_module
import torch.fx.config
from hypothesis import settings
from matplotlib.figure import Figure

from tests.support import ADCS, SHARED, SYSTEMS

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)  # the tests are small, and run in parallel
# PyTorch's modules and traced graphs are a large heap, which the usual thresholds scan too often.
gc.set_threshold(100_000, 20, 20)
torch.fx.config.do_not_emit_stack_traces = True  # they take much of the time of an export
torch.fx._lazy_graph_module._use_lazy_graph_module_flag = True  # as does compiling every pass

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.fixture(autouse=True)
def _empty_pictures(request, monkeypatch):
    """Rendering takes longer than a small sweep, so only tests that are marked `draws` do it."""

    def save(figure, file, **_):
        if not hasattr(file, "write"):
            Path(file).touch()

    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr(Figure, "savefig", save)


@pytest.fixture
def few_steps(monkeypatch):
    """For tests that trace or emulate each operation: further steps only repeat the same ones."""
    limits = {
        "ep.subspace_step._FIRST_STEPS": 2,
        "neural.sparse_estimate._FIT_STEPS": 4,
        "neural.sparse_estimate._MAX_ROUNDS": 2,
        "neural.white_estimate._NUM_STEPS": 2,
        "physics.measurement._MOST_STEPS": 3,
        "receiver.joint.scattering._MOST_STEPS": 2,
        "receiver.joint.tracking._PILOT_STEPS": 1,
    }
    for name, limit in limits.items():
        monkeypatch.setattr(f"torchbms.{name}", limit)


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=needs_cuda)])
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=SYSTEMS)
def system(request):
    return SYSTEMS[request.param]()


@pytest.fixture(params=ADCS)
def make_adc(request):
    return ADCS[request.param]


@pytest.fixture(scope="session")
def reference():
    if not SHARED.is_dir():
        pytest.skip("the reference folder is absent")
    spec = importlib.util.spec_from_file_location("reference", SHARED / "reference.py")
    module = importlib.util.module_from_spec(spec)
    exec(compile((SHARED / "reference.py").read_text(), spec.origin, "exec"), vars(module))
    return module
