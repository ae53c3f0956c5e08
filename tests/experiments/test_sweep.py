import dataclasses
import json
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import torch

import torchbms as tb
from tests.support import draw, ula
from torchbms.cli import main
from torchbms.experiments import Study, read_scores, sweep

SMALL = tb.FrontEnd(rx=8, tx=8)
FLAGS = ["sweep", "--rx", "24", "--tx", "8", "--num-paths", "2", "--num-channels", "120", "--quiet"]
FLAGS += ["--values", "0", "20", "--methods", "gridless", "bmsgrasp", "bmsgrahtp"]


class Matched(torch.nn.Module):
    """A user's estimator, which returns a bare tensor."""

    calls = 0

    def __init__(self, operator, gain=0.05):
        super().__init__()
        self.operator, self.gain = operator, gain

    def forward(self, signs, snr_db):
        Matched.calls += 1
        return self.gain * signs @ self.operator.pilots.mH


def untimed(folder):
    return [
        str(dataclasses.replace(score, ms_per_channel=0))
        for score in read_scores(folder / "scores.csv")
    ]


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    assert main([*FLAGS, "--out", str(folder)]) == 0
    return folder


def test_a_sweep_writes_a_table_and_figures(plain):
    for name in ("nmse", "rate", "time"):
        assert (plain / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (plain / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    at_20 = {
        score.method: score for score in read_scores(plain / "scores.csv") if score.value == 20
    }
    assert at_20["GridlessBMS"].nmse_db_high < at_20["BMSGraSP"].nmse_db_low
    assert at_20["Cramér-Rao bound"].nmse_db < at_20["BMSGraSP"].nmse_db


def test_a_killed_sweep_resumes_to_the_same_scores(plain, tmp_path):
    process = subprocess.Popen([sys.executable, "-m", "torchbms", *FLAGS, "--out", tmp_path])
    while process.poll() is None and len(list(tmp_path.rglob("*.npy"))) < 4:
        time.sleep(0.01)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    damaged, *finished = sorted(tmp_path.rglob("*.npy"))
    damaged.write_bytes(damaged.read_bytes()[:150])
    written = [path.stat().st_mtime_ns for path in finished]
    assert main([*FLAGS, "--out", str(tmp_path)]) == 0
    assert untimed(tmp_path) == untimed(plain)
    assert written == [path.stat().st_mtime_ns for path in finished]


def test_two_ranks_give_the_same_scores(plain, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = "-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1"
    launcher += f" --master-port {port} -m torchbms"
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run(
        [sys.executable, *launcher.split(), *FLAGS, "--out", tmp_path],
        check=True,
        env=environment,
        timeout=300,
    )
    assert untimed(tmp_path) == untimed(plain)


def test_own_modules_see_the_same_samples_and_rerun_only_when_changed(tmp_path):
    study = Study(front_end=SMALL, values=[5], num_channels=10)

    def run(gain):
        Matched.calls = 0
        scores = sweep(
            {"built": Matched(SMALL.operator(), gain), "factory": Matched},
            study,
            tmp_path,
            progress=False,
        )
        return Matched.calls > 0, scores[0].nmse_db == scores[1].nmse_db

    assert [run(0.05), run(0.05), run(0.1)] == [(True, True), (False, True), (True, False)]


@pytest.mark.parametrize(
    ("axis", "values"), [("pilot_length", [8, 64]), ("num_paths", [12, 2]), ("grid", [8, 32])]
)
def test_each_axis_moves_the_error(tmp_path, axis, values):
    study = Study(axis=axis, values=values, front_end=SMALL, num_paths=2, num_channels=40)
    worse, better, *_ = sweep(["bmsgrasp"], study, tmp_path, progress=False)
    assert better.nmse_db < worse.nmse_db - 1


def test_a_users_file_and_checkpoint(tmp_path):
    np.save(tmp_path / "h.npy", draw(ula(8, 10), 7, 0.0)[1].numpy())
    tb.save_estimator(tb.UnrolledBMSGraSP(ula(), 4, num_layers=19), tmp_path / "mine.safetensors")
    study = Study(
        front_end=SMALL,
        values=[10],
        num_paths=2,
        num_channels=9,
        file=tb.ChannelFile(str(tmp_path / "h.npy")),
    )
    mine, classical, perfect = sweep(
        [str(tmp_path / "mine.safetensors"), "bmsgrasp"], study, tmp_path, progress=False
    )
    assert mine.nmse_db == pytest.approx(classical.nmse_db, abs=0.01)
    assert (perfect.method, perfect.channels) == ("Perfect CSI", 9)


@pytest.mark.parametrize(
    ("methods", "axis", "message"),
    [
        (["gamp"], "snr_db", "unknown method"),
        (["nowhere:thing"], "snr_db", "cannot load"),
        ({"a": tb.BMSGraSP(ula(8, 10), 2)}, "grid", "factory"),
        ({"a": tb.BMSGraSP(ula(8, 12), 2)}, "snr_db", "other pilots"),
    ],
)
def test_bad_methods_fail_before_any_work(tmp_path, methods, axis, message):
    with pytest.raises(ValueError, match=message):
        sweep(methods, Study(axis=axis, values=[16], front_end=SMALL), tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_table_records_its_setting_and_outlives_another(tmp_path):
    study = Study(front_end=SMALL, values=[0], num_channels=4)
    sweep(["lmmse"], study, tmp_path, progress=False)
    first = sweep(
        ["lmmse"], dataclasses.replace(study, values=[0.0, 5.0]), tmp_path, progress=False
    )
    assert len(list(tmp_path.glob("*.csv"))) == 1
    assert json.loads(first[0].setting).items() >= {"rx": 8, "bits": 1, "num_paths": 4}.items()
    with pytest.warns(UserWarning, match="another setting"):
        sweep(["lmmse"], dataclasses.replace(study, seed=1), tmp_path, progress=False)
    (kept,) = tmp_path.glob("scores-*.csv")
    assert [s.nmse_db for s in read_scores(kept)[:2]] == pytest.approx(
        [s.nmse_db for s in first[:2]], abs=1e-4
    )
    assert len(list(tmp_path.glob("nmse*.png"))) == 2


def test_learned_pilots_are_used_where_they_fit(tmp_path):
    pilots = tb.LearnablePilots(torch.ones(8, 10) + 0j)  # one beam, which lights few paths
    tb.save_estimator(tb.GridlessBMS(tb.MIMOOperator(pilots, 8)), tmp_path / "a.safetensors")
    methods = [str(tmp_path / "a.safetensors"), "gridless"]
    study = Study(front_end=SMALL, values=[15], num_channels=10)
    with pytest.warns(UserWarning, match="with its own learned pilots"):
        own, usual, *_ = sweep(methods, study, tmp_path / "a", progress=False)
    assert own.nmse_db > usual.nmse_db + 5
    longer = dataclasses.replace(study, front_end=tb.FrontEnd(rx=8, tx=8, pilot_length=12))
    with pytest.warns(UserWarning, match="without its learned 8x10 pilots"):
        own, usual, *_ = sweep(methods, longer, tmp_path / "b", progress=False)
    assert own.nmse_db == usual.nmse_db


def test_options_reach_the_methods_that_take_them(tmp_path):
    flags = "--rx 8 --tx 8 --snr-db 10 --num-channels 8 --quiet --option kappa=8 --methods"
    methods = "bmsgrahtp bmsgrahtp,kappa=1,eta=0.8 lmmse"
    assert main(f"sweep --out {tmp_path} {flags} {methods}".split()) == 0
    long, short, linear, *_ = read_scores(tmp_path / "scores.csv")
    assert (long.method, short.method) == ("BMSGraHTP, kappa=8", "BMSGraHTP, kappa=1, eta=0.8")
    assert (linear.method, linear.value) == ("Bussgang LMMSE", 10)
    assert short.nmse_db < long.nmse_db - 1


def test_no_figure_has_more_than_six_curves(tmp_path, monkeypatch):
    curves = {}
    monkeypatch.setattr(
        "torchbms.experiments.plots.save_figure",
        lambda figure, stem: curves.update({stem.name: len(figure.axes[0].lines)}),
    )
    methods = [f"bmsgrasp,max_iterations={count}" for count in range(1, 8)]
    study = Study(front_end=tb.FrontEnd(rx=4, tx=4), values=[0, 10], num_channels=2)
    sweep(methods, study, tmp_path, progress=False)
    assert [curves[name] for name in ("nmse", "nmse_2", "rate", "rate_2")] == [6, 3, 6, 3]


GAIN = torch.ones(())


def scored(methods, folder, **changes):
    study = Study(front_end=dataclasses.replace(SMALL, **changes), values=[15], num_channels=8)
    return [score.nmse_db for score in sweep(methods, study, folder, progress=False)]


def test_a_plain_function_is_scored_anew_when_its_globals_change(tmp_path, monkeypatch):
    linear = tb.BussgangLMMSE(SMALL.operator(), 4)
    methods = {
        "function": lambda signs, snr_db: GAIN * linear(signs, snr_db).channel,
        "factory": lambda operator: lambda y, snr: tb.BussgangLMMSE(operator, 4)(y, snr),
        "named": "lmmse",
    }
    first = scored(methods, tmp_path)
    assert first[0] == first[1] == first[2]
    monkeypatch.setitem(globals(), "GAIN", torch.zeros(()))
    assert scored(methods, tmp_path)[:2] == [0, first[1]]


@pytest.mark.parametrize("adc", [{"dither": 1.0}, {"bits": 3}, {"bits": 0}])
def test_an_estimator_that_was_told_no_adc_gets_that_of_the_study(adc, tmp_path):
    module = tb.BMSGraHTP(SMALL.operator(), 4)
    methods = {"a": module, "b": lambda operator: tb.BMSGraHTP(operator, 4), "c": "bmsgrahtp"}
    assert len({*scored(methods, tmp_path, **adc)[:3]}) == 1
    assert module.adc.blind_to_power


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"calibration_error": 0.1}, "another array or calibration"),
        ({"spacing": 0.4}, "another array or calibration"),
        ({"rx": (2, 4)}, "another array or calibration"),
        ({"dither": 0.5}, "another ADC"),
        ({"bits": 2}, "another ADC"),
    ],
)
def test_other_hardware_is_refused_or_named(changes, message, tmp_path):
    other = dataclasses.replace(SMALL, **changes)
    module = tb.BMSGraHTP(other.operator(), 4, adc=other.adc(15))
    with pytest.raises(ValueError, match=message):
        scored({"a": module}, tmp_path)
    plain = tb.BussgangLMMSE(SMALL.operator(), 4)
    with pytest.warns(UserWarning, match=f"BussgangLMMSE inside 'a' was built for {message}"):
        scored(
            {"a": lambda signs, snr_db: plain(tb.OneBitADC()(signs), snr_db)}, tmp_path, **changes
        )
