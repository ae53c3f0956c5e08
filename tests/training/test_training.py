import csv
import itertools
import os
import subprocess
import sys

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import torchbms as tb
from tests.support import ROOT, draw, ula
from torchbms.cli import main
from torchbms.receiver import Receiver
from torchbms.training import ChannelDataModule, EstimatorModule, ReceiverModule
from torchbms.training.optimizer import RotatedAdam

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

SMALL = """
--system.rx 8 --system.tx 8 --data.batch_size 4 --data.val_size 4 --data.val_snr_db [0,10]
--trainer.enable_progress_bar false --trainer.accelerator cpu --trainer.val_check_interval 2
"""


def trainer(**options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return lightning.Trainer(**quiet | {"accelerator": "cpu", "num_sanity_val_steps": 0} | options)


def data(operator, **options):
    return ChannelDataModule(
        operator,
        **{"num_paths": 2, "batch_size": 4, "val_size": 4, "val_snr_db": [0, 10]} | options,
    )


def train(tmp_path, recipe, flags):
    return main(
        [
            "train",
            "--config",
            str(ROOT / "training" / f"{recipe}.yaml"),
            "--out",
            str(tmp_path),
            *SMALL.split(),
            *flags.split(),
        ]
    )


@pytest.mark.parametrize("recipe", ["unrolled-bmsgrahtp", "unrolled-bmsgrasp", "gridless"])
def test_a_recipe_trains_logs_and_exports(tmp_path, recipe):
    assert train(tmp_path, recipe, f"--trainer.max_steps 2 --export {tmp_path}/w.safetensors") == 0
    run = tmp_path / recipe / "version_0"
    with (run / "metrics.csv").open() as file:
        columns = set(next(csv.reader(file)))
    assert {
        "val/nmse_db@10dB",
        "val/classical_nmse_db@0dB",
        "kappa/layer2",
        "eta/layer1",
    } <= columns
    loaded = [
        tb.load_pretrained(path)
        for path in (tmp_path / "w.safetensors", run, run / "checkpoints/last.ckpt")
    ]
    for estimator in loaded:
        assert (estimator.learned()["kappa"] != 1).any()
        torch.testing.assert_close(estimator.state_dict(), loaded[0].state_dict())


@pytest.mark.parametrize(
    "flags",
    ["", "--data.num_workers 2 --trainer.accumulate_grad_batches 1 --estimator.learn_pilots true"],
)
def test_four_steps_equal_two_and_two(tmp_path, flags):
    for steps in ("4 --name whole", "2 --name split", f"4 --name split --resume {tmp_path}/split"):
        assert train(tmp_path, "unrolled-bmsgrahtp", f"{flags} --trainer.max_steps {steps}") == 0
    whole, half, resumed = (
        tb.load_pretrained(tmp_path / run).state_dict()
        for run in ("whole", "split/version_0", "split/version_1")
    )
    torch.testing.assert_close(resumed, whole, atol=0, rtol=0)
    assert not torch.equal(half["log_kappa"], whole["log_kappa"])


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("model: {lerning_rate: 1}", "lerning_rate"),
        ("estimator: {options: {num_layer: 2}}", "num_layer"),
        ("version: 2", "upgrade"),
    ],
)
def test_a_misspelt_key_is_named(tmp_path, capsys, line, named):
    (tmp_path / "a.yaml").write_text(f"{line}\ntrainer: {{max_steps: 1}}\n")
    try:
        status = main(["train", "--config", str(tmp_path / "a.yaml"), "--out", str(tmp_path)])
    except SystemExit as stop:
        status = stop.code
    assert status == 2
    assert named in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_recipe_saved_on_windows(tmp_path, encoding):
    text = "# ±20°\r\nname: windows\r\nmodel: {learning_rate: 1e-2}\r\ntrainer: {max_steps: 1}\r\n"
    (tmp_path / "a.yaml").write_bytes(text.encode(encoding))
    assert (
        main(
            ["train", "--config", str(tmp_path / "a.yaml"), "--out", str(tmp_path), *SMALL.split()]
        )
        == 0
    )
    assert tb.load_pretrained(tmp_path / "windows").operator.num_rx == 8


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "64-true"])
def test_test_then_fit_from_eval_mode(precision):
    module = EstimatorModule(tb.UnrolledBMSGraHTP(ula(8, 10), 2, 1).eval())
    runner, channels = trainer(max_steps=2, precision=precision), data(module.estimator.operator)
    first, again = (runner.test(module, channels, verbose=False)[0] for _ in range(2))
    assert first == again
    runner.fit(module, channels)
    assert module.estimator.log_kappa.isfinite().all()
    assert module.estimator.log_kappa.all()


def test_a_classical_estimator_validates_and_predicts_but_cannot_fit():
    module = EstimatorModule(tb.BMSGraSP(ula(8, 10), 2))
    channels = data(module.estimator.operator)
    scores = trainer().test(module, channels, verbose=False)[0]
    predicted = trainer().predict(module, channels)[1]["channel"]
    assert scores["test/nmse_db@10dB"] == pytest.approx(
        float(tb.nmse_db(predicted, list(channels.test_dataloader())[1].channel)), abs=1e-4
    )
    with pytest.raises(ValueError, match="nothing to train"):
        trainer(max_steps=1).fit(module, channels)


def test_a_file_is_split_and_dealt_without_repeats(tmp_path):
    operator = ula(8, 10)
    np.save(tmp_path / "h.npy", draw(operator, 30, 0.0)[1].numpy())
    channels = data(operator, file=tb.ChannelFile(str(tmp_path / "h.npy")))
    loaders = (
        itertools.islice(channels.train_dataloader(), 6),
        channels.val_dataloader(),
        channels.test_dataloader(),
    )
    seen = [{complex(h[0, 0]) for batch in loader for h in batch.channel} for loader in loaders]
    assert [len(part) for part in seen] == [24, 3, 3]
    assert len(set.union(*seen)) == 30


def test_two_ranks_with_two_workers_see_no_channel_twice(tmp_path):
    environment = os.environ | {
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo",
        "OMP_NUM_THREADS": "1",
    }
    subprocess.run(
        [sys.executable, ROOT / "tests/training/two_ranks.py", tmp_path],
        check=True,
        env=environment,
        timeout=300,
    )
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert len(set(first["seen"] + second["seen"])) == 2 * 6 * 4
    assert torch.equal(first["kappa"], second["kappa"])
    assert first["kappa"].all()
    module = EstimatorModule(tb.UnrolledBMSGraHTP(ula(8, 10), 2, 1))
    alone = trainer().validate(module, data(ula(8, 10), val_size=5), verbose=False)[0]
    assert first["classical"] == pytest.approx(alone["val/classical_nmse_db"], abs=1e-4)


def test_end_to_end_training_lowers_the_held_out_ber(tmp_path):
    operator = tb.MIMOOperator(tb.LearnablePilots(tb.zadoff_chu_pilots(16, 20)), 16)
    module = ReceiverModule(
        Receiver(tb.UnrolledBMSGraHTP(operator, 2, 1)), data_snr_db=12, learning_rate=0.1
    )
    channels = data(
        operator, snr_db=(0, 0), val_snr_db=[0], val_size=300, batch_size=16, max_aod_deg=20
    )
    runner = trainer(
        max_steps=40,
        enable_checkpointing=True,
        callbacks=ModelCheckpoint(tmp_path, every_n_train_steps=40),
    )
    before = runner.test(module, channels, verbose=False)[0]["test/ber"]
    runner.fit(module, channels)
    assert runner.test(module, channels, verbose=False)[0]["test/ber"] < 0.7 * before
    torch.testing.assert_close(tb.load_pretrained(tmp_path).operator.pilots, operator.pilots)


def test_the_neural_recipe_learns_on_varied_hardware_and_resumes_exactly(tmp_path):
    flags = "--data.batch_size 1 --trainer.max_steps"
    for steps in (
        "8 --name whole",
        "4 --name split",
        f"8 --name split --resume {tmp_path}/split",
    ):
        assert train(tmp_path, "neural", f"{flags} {steps} --trainer.val_check_interval 8") == 0
    whole, resumed = (tb.load_pretrained(tmp_path / run) for run in ("whole", "split/version_1"))
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
    fresh = tb.NeuralBMS(whole.operator, pretrained=False)
    assert (whole.kappa != fresh.kappa).any()
    assert (whole.eta != fresh.eta).any()


def test_neural_training_lowers_the_error():
    operator = ula(12, 15)
    module = EstimatorModule(
        tb.NeuralBMS(operator, pretrained=False, num_layers=2), learning_rate=0.1
    )
    source = ChannelDataModule(
        operator, model="clustered", snr_db=(5, 15), val_snr_db=[10], val_size=64
    )
    before = trainer().test(module, source, verbose=False)[0]["test/nmse_db"]
    trainer(max_steps=40, limit_val_batches=0).fit(module, source)
    assert trainer().test(module, source, verbose=False)[0]["test/nmse_db"] < before - 0.3


def test_rotated_adam_fits_correlated_inputs_sooner_than_adam():
    errors = []
    for kind in (RotatedAdam, torch.optim.Adam):
        generator = torch.Generator().manual_seed(0)
        rotation = torch.linalg.qr(torch.randn(8, 8, generator=generator)).Q
        mixing, target = rotation * torch.logspace(0, -2, 8), torch.randn(4, 8, generator=generator)
        weight = torch.zeros(4, 8, requires_grad=True)
        optimizer = kind([weight], 0.03)
        for _ in range(400):
            optimizer.zero_grad()
            inputs = mixing @ torch.randn(8, 4, generator=generator)
            ((weight - target) @ inputs).abs().sum().backward()
            optimizer.step()
        errors.append((weight - target).norm())
    assert errors[0] < errors[1] / 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"vary_hardware": True}, "needs a channel model"),
        ({"model": "white", "rays": 2}, "do not apply"),
    ],
)
def test_settings_that_do_not_apply_to_a_model_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        ChannelDataModule(ula(), **options)
