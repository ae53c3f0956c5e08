"""Signals at the awkward moments of a run, data workers, and recipes that would never end."""

import os
import signal
import subprocess
import sys
import time
from unittest import mock

import pytest
import torch
from torch.utils.data import DataLoader

import torchbms as tb
from tests.training.test_command import TINY, same_weights
from torchbms.channels.standard import seeded_sionna
from torchbms.cli import main
from torchbms.training import EstimatorModule

FLAGS = f"{TINY} --option num_layers=1 --trainer.val_check_interval 2"


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def train(flags):
    return main(["train", *flags.split()])


@pytest.mark.parametrize(("phase", "step"), [("fit", 2), ("validate", 5)])
def test_sigterm_during_a_validation_loses_no_step(phase, step, capsys, tmp_path):
    def signalling(self, *arguments):
        if (self.trainer.state.fn, self.trainer.global_step) == (phase, step):
            os.kill(os.getpid(), signal.SIGTERM)
        return usual(self, *arguments)

    usual = EstimatorModule.validation_step
    with mock.patch.object(EstimatorModule, "validation_step", signalling):
        assert train(f"{FLAGS} --steps 5 --export e.safetensors") == 143
    assert f"SIGTERM at step {step}. To go on" in capsys.readouterr().err
    assert torch.load("runs/run/version_0/checkpoints/last.ckpt")["global_step"] == step
    assert train("--resume runs/run") == train(f"{FLAGS} --steps 5 --name whole") == 0
    assert (tmp_path / "e.safetensors").exists()
    same_weights("runs/run", "runs/whole")


@pytest.mark.skipif(not hasattr(signal, "sigwaitinfo"), reason="the sender of a signal is unknown")
def test_sigterm_to_the_whole_group_of_workers_loses_no_step(tmp_path):
    flags = f"{TINY} --option num_layers=1 --data.num_workers 2 --checkpoint_every 4"
    flags += " --trainer.accumulate_grad_batches 2 --export e.safetensors"
    process = subprocess.Popen(
        [sys.executable, "-m", "torchbms", "train", *flags.split(), "--steps", "9999"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    checkpoint = tmp_path / "runs/run/version_0/checkpoints/last.ckpt"
    while process.poll() is None and not checkpoint.exists():
        time.sleep(0.01)
    time.sleep(0.1)
    os.killpg(process.pid, signal.SIGTERM)
    message = process.communicate(timeout=120)[1]
    assert process.returncode == 143
    assert f"at step {torch.load(checkpoint)['global_step']}." in message
    assert "Traceback" not in message
    assert not (tmp_path / "e.safetensors").exists()


class _AsksForCuda(torch.utils.data.Dataset):
    def __len__(self):
        return 1

    def __getitem__(self, index):
        with seeded_sionna("a test", torch.Generator()):
            return torch.cuda.is_available()


def test_sionna_sees_no_cuda_in_a_data_worker(monkeypatch):
    pytest.importorskip("sionna.phy", reason="the sionna extra is not installed")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    loader = DataLoader(_AsksForCuda(), None, num_workers=1, multiprocessing_context="fork")
    with mock.patch.object(torch.accelerator, "is_available", return_value=False):
        assert list(loader) == [False]
    assert _AsksForCuda()[0]


LAUGHS = "a0: &a0 [1, 1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(28))


@pytest.mark.parametrize(
    "text",
    [LAUGHS, "a: &a [*a]", "a: " + "[" * 5000 + "]" * 5000, "a: 1\n" + "#" * 2**19],
    ids=["aliases", "a cycle", "depth", "length"],
)
def test_a_recipe_past_the_limits_is_refused(text, tmp_path, capsys):
    (tmp_path / "r.yaml").write_text(text)
    assert train("r.yaml") == 2
    assert "the limit of" in capsys.readouterr().err


def test_a_recipe_may_use_aliases(tmp_path):
    (tmp_path / "r.yaml").write_text("system: {rx: &size 6, tx: *size}\ndata: {val_size: 2}")
    assert (
        train("r.yaml --steps 1 --batch-size 2 --option num_layers=1 --export e.safetensors") == 0
    )
    assert tb.load_pretrained("e.safetensors").operator.num_tx == 6
