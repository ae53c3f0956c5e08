"""The shipped weights fit the code, and one command trains them all again."""

import importlib
import shutil

import pytest
import safetensors.torch
import torch

import torchbms as tb
from tests.support import ROOT, randn, rng
from tools.shipped_parts import PARTS, observed, shipped_from, stale, stamp
from torchbms.neural import evidence, layers
from torchbms.solvers.shipped import inputs_of, shipped_path, shipped_tensors


@pytest.mark.parametrize("name", PARTS)
def test_the_networks_get_the_inputs_that_their_files_name(name):
    assert "inputs" not in stale(name)


@pytest.mark.parametrize("name", PARTS)
def test_no_weights_are_stale(name):
    assert stale(name) == {}


def test_every_file_is_a_part():
    assert {path.stem for path in (ROOT / "checkpoints").glob("*.safetensors")} == {*PARTS}


@pytest.fixture
def fresh(tmp_path):
    """The shipped weights, with the judge stamped as if it had just been fitted."""
    with shipped_from(shutil.copytree(ROOT / "checkpoints", tmp_path / "weights")):
        stamp("judge", observed("judge"))
        assert stale("judge") == {}
        yield


@pytest.mark.parametrize("with_their_names", [True, False])
def test_two_swapped_inputs_are_noticed(with_their_names, fresh, monkeypatch):
    def swapped(network, features):
        names, values = [*features], [*features.values()]
        for order in ([names, values] if with_their_names else [values]) * (network == "facts"):
            order[12], order[13] = order[13], order[12]
        return inputs_of(network, dict(zip(names, values, strict=True)))

    monkeypatch.setattr(evidence, "inputs_of", swapped)
    assert {*stale("judge")} == {"outputs", *["inputs"] * with_their_names}


def test_a_change_of_the_layers_is_noticed(fresh, monkeypatch):
    monkeypatch.setattr(layers.Weights, "kappa", lambda weights, layer: torch.tensor(0.5))
    assert {*stale("judge")} == {"outputs"}


def test_other_weights_of_an_earlier_part_are_noticed(fresh):
    tensors = shipped_tensors("progress")
    tensors["layers.4.bias"] += 1e-6
    safetensors.torch.save_file(tensors, shipped_path("progress"))
    assert {*stale("judge")} == {"fitted_on"}


@pytest.fixture
def tool(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tools")
    return importlib.import_module


@pytest.mark.filterwarnings("ignore:the default pilots repeat")
def test_the_whole_chain_runs_and_resumes(tool, tmp_path, monkeypatch, capsys):
    retrain, out = tool("retrain"), tmp_path / "out"

    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setitem(retrain._FITS, "progress", interrupted)
        with pytest.raises(KeyboardInterrupt):
            retrain.retrain(tmp_path, out, quick=True)
    assert not out.exists()
    (tmp_path / "gridless/done").unlink()  # as if it had stopped after its last checkpoint
    capsys.readouterr()
    retrain.retrain(tmp_path, out, quick=True)
    lines = capsys.readouterr().out.splitlines()
    trained = [line.partition(":")[0] for line in lines if line.endswith(": training")]
    assert trained == ["gridless", "progress", "judge"]
    before = {name: tool("shipped_parts").digest(shipped_tensors(name)) for name in PARTS}
    with shipped_from(out):
        assert tb.load_pretrained("neural").draft
        for name in PARTS:
            assert stale(name) == {}
            assert tool("shipped_parts").digest(shipped_tensors(name)) != before[name]


@pytest.mark.filterwarnings("ignore:the default pilots repeat")
def test_the_draft_resumes_exactly(tool, tmp_path, monkeypatch):
    draft = tool("fit_draft")
    monkeypatch.setattr(draft, "PHASES", [draft.Phase(2, 8e-3, 2, 0.35)])
    monkeypatch.setattr(draft, "_SAVE_EVERY", 1)
    whole, loss, calls = draft.fit(tmp_path / "whole", False), draft.loss, []

    def second_fails(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return loss(*arguments)

    monkeypatch.setattr(draft, "loss", second_fails)
    with pytest.raises(KeyboardInterrupt):
        draft.fit(tmp_path / "halves", False)
    torch.testing.assert_close(draft.fit(tmp_path / "halves", False), whole, atol=0, rtol=0)
    assert len(calls) == 3


def test_the_drafts_loss_serves_a_combiner(tool):
    draft = tool("fit_draft")
    seed = next(seed for seed in range(1000) if draft.random_front_end(seed).beams)
    operator = draft.random_front_end(seed).operator()
    channel = tb.random_channels(operator, 2, generator=rng())
    batch = draft.VariedBatch(channel, randn(2, *operator.sample_shape).cfloat(), 10.0, 10.0, seed)
    phase = draft.PHASES[-1]._replace(sparse_share=0)
    assert draft.loss(draft.Weights(None, draft.DRAFT), batch, phase).isfinite()
