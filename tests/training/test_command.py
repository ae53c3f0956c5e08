"""`torchbms train` as people use it: flags, starts, resumes, signals and divergence."""

import os
import shutil
import signal
import subprocess
import sys
import time

import pytest
import safetensors.torch
import torch
import yaml

import torchbms as tb
from tests.support import SAMPLES, ula
from torchbms.cli import main
from torchbms.files.checkpoint import locate, pack
from torchbms.training import EstimatorModule

TINY = "--rx 8 --tx 8 --batch-size 2 --data.val_size 2 --data.val_snr_db 10"
TINY += " --trainer.enable_progress_bar false"
LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}


@pytest.fixture
def train(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def train(flags, status=0):
        result, printed = main(["train", *flags.split()]), capsys.readouterr()
        assert result == status, printed.err
        return printed

    return train


def config(folder):
    with open(f"{folder}/config.yaml") as file:
        return yaml.safe_load(file)


def same_weights(*paths):
    torch.testing.assert_close(*(tb.load_pretrained(p).state_dict() for p in paths), atol=0, rtol=0)


def test_values_are_typed_as_in_the_other_commands(train, tmp_path):
    flags = "--rx 4x2 --snr-db -10 30 --steps 2e0 --method Unrolled-BMSGraSP --pilots DFT"
    printed = train(f"Unrolled-BMSGraSP {TINY} {flags} --option num_layers=1 --name a")
    assert not printed.err
    (tmp_path / "b.yaml").write_text(
        "system: {rx: 4x2, pilots: Dft}\ndata:\n  snr_db: -10 30\ntrainer: {max_steps: 2e0}\n"
        "estimator: {method: UNROLLED-BMSGRASP, options: {num_layers: 1}}\n"
    )
    train(f"unrolled-bmsgrasp b.yaml {TINY.removeprefix('--rx 8')} --name b")
    saved = config("runs/a/version_0")
    assert (saved["system"]["rx"], saved["data"]["snr_db"]) == ([4, 2], [-10, 30])
    assert saved["estimator"]["options"]["scaled"]
    assert config("runs/b/version_0") == saved | {"name": "b"}
    assert "val/nmse_db@10dB" in (tmp_path / "runs/a/version_0/metrics.csv").read_text()


def test_help_fits_two_screens_and_the_rest_is_behind_a_flag(train, capsys):
    assert len(train("--help").out.splitlines()) <= 48
    with pytest.raises(SystemExit):
        main(["train", "--help-all"])
    assert "--trainer.precision" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("nueral", "neural"),
        ("--rx 8by8", "8x8"),
        ("--steps many", "max_steps"),
        ("--method gamp", "method"),
        ("--trainer.max_stepz 3", "max_stepz"),
        ("--option layers=2", "num_layers"),
        ("--snr-db 0 1e3", "snr_db"),
        ("--snr-db 1 2 3", "snr_db"),
        ("--bits 3", "input_power"),
        ("--input-power 3", "needs system.bits"),
        ("--data.rays 3", "cluster_share"),
        ("--batch-axis last", "--channels"),
        ("--method gridless --grid 32", "has its own"),
        ("--model white --num-paths 2", "do not apply"),
        ("site", "--channels"),
        ("--start gridless --method neural", "holds GridlessBMS"),
        ("--start unrolled-bmsgrahtp --option num_layers=5", "do not fit"),
        ("--resume nowhere", "does not exist"),
        ("--trainer.devices 0", "devices"),
    ],
)
def test_an_error_is_one_line_and_starts_no_run(train, tmp_path, flags, cause):
    named = not flags.startswith("--")
    line = f"{flags} {TINY} --steps 1" if named else f"{TINY} --steps 1 {flags}"
    (message,) = train(line, 2).err.splitlines()
    assert cause in message
    assert len(message) < 400
    assert not list(tmp_path.iterdir())


def test_a_saved_config_reproduces_its_run_and_the_seed_matters(train):
    train(f"unrolled-bmsgrahtp {TINY} --steps 2 --seed 5 --name a")
    train("runs/a/version_0/config.yaml --name b")
    train("runs/a/version_0/config.yaml --name c --seed_everything 6")
    same_weights("runs/a", "runs/b")
    assert (tb.load_pretrained("runs/a").kappa != tb.load_pretrained("runs/c").kappa).any()


def test_resume_needs_nothing_else_and_uses_or_refuses_each_override(train):
    train(f"{TINY} --steps 4 --name whole")
    train(f"{TINY} --steps 2 --name split")
    shutil.move("runs/split", "moved")
    assert "system.pilots" in train("--resume moved --steps 4 --pilots random", 2).err
    assert "estimator.options" in train("--resume moved --steps 4 --option kappa=2", 2).err
    train("--resume moved --steps 4")
    same_weights("runs/whole", "moved/version_1")
    train("moved/version_1/config.yaml --name again")
    same_weights("runs/whole", "again")

    shutil.copy("moved/version_0/checkpoints/last.ckpt", "alone.ckpt")
    train("--resume alone.ckpt --steps 4 --learning-rate 1e-9 --name slow")
    before, after = (tb.load_pretrained(path).kappa for path in ("alone.ckpt", "runs/slow"))
    torch.testing.assert_close(after, before)


def test_a_first_release_checkpoint_refuses_another_system(train):
    resume = f"--resume {SAMPLES}/run-v1.ckpt --steps 3"
    assert "name its recipe" in train(resume, 2).err
    assert "system cannot" in train(f"{SAMPLES}/recipe-v1.yaml {resume} --pilots dft", 2).err


@pytest.mark.parametrize("name", ["neural", "gridless", "unrolled-bmsgrahtp", "unrolled-bmsgrasp"])
def test_any_recipe_starts_from_a_checkpoint(train, name):
    train(f"{name} {TINY} --start {name} --steps 1 --learning-rate 1e-9")
    found, start = (tb.load_pretrained(path, ula(8, 10)) for path in ("runs", name))
    torch.testing.assert_close(found.state_dict(), start.state_dict())


def test_a_start_brings_its_method_and_its_learned_pilots(train):
    train(f"{TINY} --method gridless --estimator.learn_pilots true --steps 1 --name a")
    flags = f"{TINY} --start runs/a --steps 1 --learning-rate 1e-9"
    assert "pilots of" in train(f"{flags} --name b").err
    train(f"{flags} --estimator.learn_pilots true --name c")
    torch.testing.assert_close(*(tb.load_pretrained(f"runs/{n}").state_dict() for n in "ac"))


def test_the_module_loads_from_its_path_alone(train):
    train(
        f"{TINY} --steps 1 --learning-rate 0.2 --model.loss log-mean --estimator.learn_pilots true"
    )
    path = "runs/run/version_0/checkpoints/last.ckpt"
    module = EstimatorModule.load_from_checkpoint(path)
    assert (module.learning_rate, module.loss) == (0.2, "log-mean")
    assert len(list(module.estimator.operator.parameters())) == 1
    torch.testing.assert_close(module.state_dict(), torch.load(path)["state_dict"])
    first = EstimatorModule.load_from_checkpoint(SAMPLES / "run-v1.ckpt")
    assert first.estimator.kappa.tolist() == pytest.approx([1.88377, 1.88415], rel=1e-4)


def test_a_run_without_a_logger_still_ends_with_metrics(train, tmp_path):
    train(f"{TINY} --steps 1 --trainer.logger false")
    assert "val/nmse_db" in (tmp_path / "runs/run/metrics.csv").read_text()


@pytest.mark.parametrize("fault", ["loss", "weights"])
def test_divergence_keeps_the_last_checkpoint_and_the_earlier_export(
    train, tmp_path, monkeypatch, fault
):
    shutil.copy(locate("gridless"), "good.safetensors")
    step = EstimatorModule.training_step

    def spoiled(module, batch, index):
        loss = step(module, batch, index)
        if index == 2 and fault == "weights":
            module.estimator.log_kappa.register_hook(lambda gradient: gradient * torch.nan)
        return loss * torch.nan if index == 2 and fault == "loss" else loss

    monkeypatch.setattr(EstimatorModule, "training_step", spoiled)
    (line,) = train(
        f"{TINY} --steps 5 --checkpoint_every 1 --export good.safetensors", 2
    ).err.splitlines()
    assert all(part in line for part in (fault, "NaN", "--resume runs/run/version_0"))
    assert (tmp_path / "good.safetensors").read_bytes() == locate("gridless").read_bytes()
    assert torch.load("runs/run/version_0/checkpoints/last.ckpt")["global_step"] == 2
    assert tb.load_pretrained("runs").kappa.isfinite().all()


@pytest.mark.parametrize("value", [torch.nan, 1e3])  # the second is the log of an infinite κ
def test_weights_that_are_not_finite_are_neither_saved_nor_loaded(tmp_path, value):
    estimator = tb.UnrolledBMSGraHTP(ula(), 2)
    estimator.log_kappa.data[1] = value
    with pytest.raises(ValueError, match="NaN or infinite"):
        tb.save_estimator(estimator, tmp_path / "a.safetensors")
    tensors, text = pack(estimator)
    safetensors.torch.save_file(tensors, tmp_path / "a.safetensors", {"torchbms": text})
    with pytest.raises(ValueError, match="NaN or infinite"):
        tb.load_pretrained(tmp_path / "a.safetensors")


def test_ctrl_c_saves_a_checkpoint_that_resumes_exactly(train, tmp_path):
    """`test_signals.py` has SIGTERM."""
    flags = f"{TINY} --trainer.accumulate_grad_batches 2 --checkpoint_every 3 --option num_layers=1"
    command = [sys.executable, "-m", "torchbms", "train", *flags.split(), "--steps", "9999"]
    process = subprocess.Popen(
        [*command, "--export", "e.safetensors"], stderr=subprocess.PIPE, text=True
    )
    checkpoint = tmp_path / "runs/run/version_0/checkpoints/last.ckpt"
    while process.poll() is None and not checkpoint.exists():
        time.sleep(0.01)
    process.send_signal(signal.SIGINT)
    assert "--resume runs/run/version_0" in process.communicate(timeout=120)[1]
    assert process.returncode == 130
    assert not (tmp_path / "e.safetensors").exists()
    steps = torch.load(checkpoint)["global_step"] + 2
    train(f"--resume runs/run --steps {steps}")
    train(f"{flags} --steps {steps} --name whole")
    same_weights("runs/run", "runs/whole")


def test_neural_trains_on_two_ranks(tmp_path):
    flags = f"neural {TINY} --steps 2 --batch-size 1 --trainer.devices 2 --trainer.strategy ddp"
    command = [
        sys.executable,
        "-m",
        "torchbms",
        "train",
        *flags.split(),
        "--data.vary_hardware",
        "false",
    ]
    subprocess.run(command, check=True, cwd=tmp_path, env=os.environ | LOOPBACK, timeout=300)
    (run,) = (tmp_path / "runs/neural").iterdir()
    assert torch.load(run / "checkpoints/last.ckpt")["ChannelDataModule"]["batches"] == 4
    assert (tb.load_pretrained(run).kappa != tb.NeuralBMS(ula(), pretrained=False).kappa).any()
