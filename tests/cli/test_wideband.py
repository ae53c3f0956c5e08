"""`--num-taps` on every command, and wideband files."""

import numpy as np
import pytest
import scipy.io
import torch

import torchbms as tb
from tests.support import draw, rng
from torchbms.cli import main
from torchbms.experiments import read_scores
from torchbms.files.capture import read_capture

OPERATOR = tb.FrontEnd(rx=(2, 3), tx=4, num_taps=8, pilot_length=64).operator()
PATHS, CHANNEL, SIGNS = draw(OPERATOR, 5, 8.0)
TAPS = OPERATOR.taps(CHANNEL).numpy()
CAPTURE = {"Y": SIGNS.numpy(), "S": OPERATOR.pilots.numpy(), "snr_db": 8.0}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        assert main(command.split()) == status, capsys.readouterr().err
        return capsys.readouterr()

    return run


@pytest.mark.parametrize("matlab", [False, True])
@pytest.mark.draws
def test_estimate_writes_taps_paths_and_subcarriers(run, matlab, tmp_path):
    arrays = CAPTURE | {"H": TAPS, "num_taps": 101, "rolloff": 0.35}  # those of some other filter
    if matlab:
        scipy.io.savemat("c.mat", arrays | {k: np.moveaxis(arrays[k], 0, -1) for k in "YH"})
    else:
        np.savez("c.npz", **arrays)
    flags = "--num-taps 8 --rx 2x3 --fft-size 32 --subcarriers -3 0 5 --plot --quiet"
    printed = run(f"estimate c.{'mat' if matlab else 'npz'} --out e.npz {flags}")
    found = np.load("e.npz")
    errors = (abs(found["channel"] - TAPS) ** 2).sum((1, 2, 3)) / (abs(TAPS) ** 2).sum((1, 2, 3))
    assert not printed.err
    assert np.median(errors) < 0.1
    np.testing.assert_allclose(found["nmse"], errors, rtol=1e-3)
    np.testing.assert_allclose(
        found["frequency_response"], np.fft.fft(found["channel"], 32)[..., [-3, 0, 5]], atol=1e-5
    )
    assert found["delay"].shape == found["delay_std"].shape == found["gain"].shape
    assert found["result_version"] == 2
    assert (tmp_path / "e.png").exists()


def test_pilots_by_name_and_one_tap(run):
    pilots = "--pilots ofdm --symbol-length 16 --guard 1 --num-taps 4 --rolloff 0.2 --rx 8 --tx 5"
    run(f"simulate --out c.npz --num-channels 3 {pilots}")
    np.savez("bare.npz", **{name: np.load("c.npz")[name] for name in ("signs", "snr_db")})
    run("estimate c.npz --out a.npz")
    run(f"estimate bare.npz --out b.npz {pilots}")
    np.testing.assert_allclose(np.load("a.npz")["channel"], np.load("b.npz")["channel"], atol=1e-5)
    run("simulate --out c.npz --rx 8 --tx 4 --num-channels 3")
    run("estimate c.npz --out e.npz --num-taps 1")
    assert np.load("e.npz")["channel"].shape == (3, 8, 4, 1)
    assert np.load("e.npz")["result_version"] == np.load("c.npz")["capture_version"] == 1


@pytest.mark.parametrize("pilots", ["zadoff-chu", "random"])
@pytest.mark.parametrize("snr_db", [0.0, 25.0])
def test_a_wideband_capture_without_taps_draws_a_note_and_a_narrowband_one_none(pilots, snr_db):
    wide = tb.FrontEnd(rx=16, tx=4, num_taps=8, pilots=pilots, pilot_length=64).operator()
    narrow = tb.MIMOOperator(wide.pilots, 16)
    (note,) = tb.check_hardware(narrow, draw(wide, 3, snr_db, num_paths=4)[2], snr_db).notes
    assert "--num-taps" in note
    (note,) = tb.check_hardware(narrow, draw(narrow, 3, snr_db)[2].conj(), snr_db).notes
    assert "--swap-iq" in note
    for operator in (wide, narrow, tb.FrontEnd(rx=16, tx=2, pilot_length=32).operator()):
        assert not tb.check_hardware(operator, draw(operator, 8, snr_db)[2], snr_db).notes


RAYS = {"gain": PATHS.gain, "sin_aoa": PATHS.sin_aoa, "sin_aod": PATHS.sin_aod}
SECONDS = PATHS.delay.double() / 1e8 + 3e-7
EARLIEST = PATHS.delay.amin(1, keepdim=True)
TIMED = OPERATOR.channel(PATHS._replace(delay=PATHS.delay - EARLIEST + 7 / 4))


@pytest.mark.parametrize(
    ("arrays", "flags", "expected"),
    [
        ({"H": TAPS}, "", CHANNEL),
        ({"H": np.moveaxis(TAPS, 0, -1)}, "", CHANNEL),
        ({"H": np.stack([TAPS.real, TAPS.imag], -1)}, "", CHANNEL),
        ({"H": TAPS[0]}, "--tx 4", CHANNEL[:1]),
        ({"H": np.pad(TAPS, [(0, 0)] * 3 + [(0, 5)])}, "", CHANNEL),
        ({"H": np.fft.fft(TAPS, 20)}, "--domain subcarriers", CHANNEL),
        ({"H": np.fft.fftshift(np.fft.fft(TAPS, 21), -1)}, "--domain centered", CHANNEL),
        (RAYS | {"delay": SECONDS}, "--tx 4 --bandwidth 1e8", TIMED),
        (RAYS | {"delay_ns": 1e9 * SECONDS, "bandwidth": 1e8}, "--tx 4", TIMED),
    ],
)
def test_taps_subcarriers_and_paths_read_the_same(run, arrays, flags, expected):
    np.savez("h.npz", **arrays)
    flags += " --num-taps 8 --rx 2x3 --normalize none"
    assert not run(f"simulate --channels h.npz --out c.npz {flags}").err
    torch.testing.assert_close(read_capture("c.npz").channel, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("arrays", "flags", "message"),
    [
        ({"H": TAPS}, "", "give --num-taps"),
        ({"H": TAPS[..., 0]}, "--num-taps 8", "omit --num-taps"),
        ({"H": np.fft.fft(TAPS, 32)}, "--num-taps 8", "give --domain"),
        ({"H": TAPS}, "--num-taps 8 --bandwidth 1e8", "does not apply"),
        ({"H": TAPS[..., 0]}, "--domain taps", "give --num-taps"),
        (RAYS, "--num-taps 8", "no delays"),
        (RAYS | {"delay": SECONDS}, "--num-taps 8", "give --bandwidth"),
        (RAYS | {"delay": SECONDS}, "--num-taps 8 --bandwidth 400", "in Hz"),
        (RAYS | {"delay": 1e9 * SECONDS}, "--num-taps 8 --bandwidth 1e8", "delay_ns"),
    ],
)
def test_files_that_would_be_misread_are_refused_by_cause(run, arrays, flags, message):
    np.savez("h.npz", **arrays)
    assert message in run(f"simulate --channels h.npz --out c.npz {flags}", status=2).err


def test_late_paths_are_left_out_with_a_note(run):
    np.savez("h.npz", **RAYS, delay=SECONDS)
    flags = "--num-taps 8 --rx 2x3 --tx 4 --bandwidth 1e10"
    assert "too late" in run(f"simulate --channels h.npz --out c.npz {flags}").err


def test_a_sweep_over_the_taps(run):
    flags = "--rx 8 --tx 4 --pilot-length 64 --num-paths 2 --num-channels 12 --snr-db 5 --quiet"
    run(f"sweep --out s --methods gridless lmmse --axis num-taps --values 1 4 12 {flags}")
    scores = {(score.method, score.value): score for score in read_scores("s/scores.csv")}
    assert scores["Bussgang LMMSE", 12].nmse_db > scores["Bussgang LMMSE", 1].nmse_db + 3
    assert scores["GridlessBMS", 12].nmse_db < scores["Bussgang LMMSE", 12].nmse_db - 5
    assert 0 < scores["GridlessBMS", 12].rate < scores["Perfect CSI", 12].rate
    assert scores["Cramér-Rao bound", 12].nmse_db < -10


def test_training_evaluation_and_the_demo(run):
    channels = tb.random_channels(OPERATOR, 30, model="clustered", generator=rng())
    np.savez("h.npz", H=OPERATOR.taps(channels))
    short = "--num-taps 8 --steps 2 --batch-size 2 --data.val_size 2 --data.val_snr_db 10"
    run(f"train site --channels h.npz --rx 2x3 --export site.safetensors {short}")
    run(f"train unrolled-bmsgrahtp --rx 4 --tx 2 --rolloff 0.5 --export u.safetensors {short}")
    operator = tb.load_pretrained("u.safetensors").operator
    assert (operator.num_taps, operator.rolloff, operator.grid) == (8, 0.5, (16, 128))
    assert (
        "6x4 antennas, 8 taps" in run("evaluate site.safetensors --channels h.npz --snr-db 10").out
    )
    assert "16x16 antennas, 3 taps" in run("demo --num-taps 3 --snr-db 0").out
