import re

import numpy as np
import pytest
import scipy.io
import torch

import torchbms as tb
from tests.support import SHARED, needs_shared
from torchbms.cli import main
from torchbms.methods import METHODS


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        try:
            result = main(command.split())
        except SystemExit as stop:
            result = stop.code
        printed = capsys.readouterr()
        assert result == status, printed.err
        return printed.err if status else printed.out

    return run


def reported(text):
    return float(re.search(r"NMSE +(\S+) dB", text)[1])


@pytest.mark.draws
def test_demo(run, tmp_path):
    lines = run("demo").splitlines()
    neural, gridless, grasp, bound = map(reported, lines[2:6])
    assert bound - 1 < gridless < grasp - 5
    assert bound - 1 < neural < gridless + 0.5
    neural, gridless, grasp = map(reported, lines[7:10])
    assert neural + 1 < gridless < grasp
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


@needs_shared
@pytest.mark.parametrize(
    ("method", "expected", "within"), [("bmsgrasp", -10.15, 0.2), ("bmsgrahtp", -8.7, 0.3)]
)
def test_the_ray_traced_capture(run, method, expected, within):
    printed = run(
        f"estimate {SHARED}/data/nist_capture.mat --out out.npz --method {method} --num-paths 4"
    )
    assert reported(printed) == pytest.approx(expected, abs=within)


@needs_shared
def test_a_researchers_cdl_file(run):
    simulate = f"simulate --channels {SHARED}/data/H_16x64_MIMO_CDL_D_ULA_test.mat --out c.npz"
    assert "--batch-axis last" in run(simulate, 2)
    assert "51 channels of 16x64" in run(f"{simulate} --batch-axis last")
    assert reported(run("estimate c.npz --out out.npz")) < -12


@pytest.mark.parametrize("method", METHODS)
def test_every_method_writes_what_it_reports(run, method):
    run("simulate --out c.mat --rx 8 --tx 6 --num-paths 2 --num-channels 70")
    printed = run(f"estimate c.mat --out new/out.mat --method {method} --num-paths 2")
    estimate, truth = (scipy.io.loadmat(name)["channel"] for name in ("new/out.mat", "c.mat"))
    ratio = (
        np.linalg.norm(estimate - truth, axis=(1, 2)) ** 2 / np.linalg.norm(truth, axis=(1, 2)) ** 2
    )
    assert estimate.shape == (70, 8, 6)
    assert reported(printed) == pytest.approx(10 * np.log10(ratio.mean()), abs=0.01)


@pytest.mark.parametrize(
    "flags",
    [
        "--rx 4x4 --tx 2x8",
        "--bits 3",
        "--bits 0",
        "--edges -2 0 1",
        "--dither 1",
        "--spacing 0.3 --calibration-error 0.5",
        "--pilots dft",
    ],
)
def test_a_capture_carries_its_front_end(run, flags):
    run(f"simulate --out c.npz --rx 16 --tx 16 --num-paths 1 --num-channels 8 --snr-db 20 {flags}")
    assert reported(run("estimate c.npz --out out.npz --method gridless")) < -15


def test_the_default_keeps_the_flags_of_gridless(run):
    run("simulate --out c.npz --rx 16 --tx 16 --num-channels 4")
    flags = "--num-paths 3 --prior-variance 2 --false-alarm-rate 0.01 --grid 32 --double"
    assert "NeuralBMS" in run(f"estimate c.npz --out a.npz {flags}")
    run(f"estimate c.npz --out b.npz --method gridless {flags}")
    new, old = np.load("a.npz"), np.load("b.npz")
    assert set(new) == {*old, "expected_nmse", "nmse_interval", "misfit"}
    assert all(
        (new[name].shape, new[name].dtype) == (old[name].shape, old[name].dtype) for name in old
    )
    assert new["num_paths"].tolist() == [3] * 4


def test_users_and_models_reach_every_command(run):
    run("simulate --out c.npz --rx 32 --users 4 --pilot-length 16 --num-channels 6 --model sparse")
    assert reported(run("estimate c.npz --out a.npz")) < -8
    assert set(np.load("a.npz")["sin_aod"].flat) == {0, 1, 2, 3}
    np.save("y.npy", np.load("c.npz")["signs"])
    run("estimate y.npy --out b.npz --pilots zadoff-chu --users 4 --snr-db 10 --rx 32")
    np.testing.assert_allclose(np.load("b.npz")["channel"], np.load("a.npz")["channel"], atol=1e-4)
    flags = "--methods neural lmmse --values 10 --num-channels 4 --quiet"
    for source in ("--rx 16 --model Clustered --spread-db 1", "--channels c.npz", "--rx 16"):
        ours, linear = run(f"sweep --out s --users 4 {source} {flags}").splitlines()[1:3]
        assert float(ours.split()[-1]) < float(linear.split()[-1])


def test_options_reach_the_estimator(run):
    run("simulate --out c.npz --rx 8 --tx 8 --num-channels 1e1")
    run("estimate c.npz --out a.npz --option num-layers=3 tolerance=0")
    assert np.load("a.npz")["iterations"].tolist() == [3] * 10


def test_evaluate_scores_a_checkpoint_on_its_own_pilots_or_on_those_asked_for(run):
    pilots = tb.LearnablePilots(torch.ones(8, 10) + 0j)  # one beam, which lights few paths
    tb.save_estimator(tb.GridlessBMS(tb.MIMOOperator(pilots, 12)), "a.safetensors")
    command = "evaluate a.safetensors --num-channels 10 --snr-db 15 --model sparse"
    own, usual = (run(f"{command} {flags}").splitlines() for flags in ("", "--pilots dft"))
    assert "12x8 antennas" in own[0]
    assert float(usual[2].split()[-1]) < float(own[2].split()[-1]) - 5


def test_flags_describe_a_bare_file(run):
    hardware = "--rx 4x4 --tx 8 --spacing 0.4 --bits 2 --input-power 5"
    run(f"simulate --out c.npz --num-channels 4 {hardware}")
    np.save("y.npy", np.load("c.npz")["signs"])
    run("estimate c.npz --out a.npz")
    run(f"estimate y.npy --out b.npz --pilots zadoff-chu --snr-db 10 {hardware}")
    np.testing.assert_allclose(np.load("a.npz")["sin_aoa"], np.load("b.npz")["sin_aoa"], atol=1e-5)


def test_without_an_snr_the_output_is_in_noise_units(run):
    run("simulate --out c.npz --rx 16 --tx 16 --num-channels 8")
    assert "best common scale" in run("estimate c.npz --out out.npz --snr-db unknown")
    result, truth = np.load("out.npz"), np.load("c.npz")["channel"]
    assert result["noise_units"]
    assert np.linalg.norm(result["channel"]) / np.linalg.norm(truth) == pytest.approx(
        10**0.5, rel=0.2
    )


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("estimate c.npz --out c.npz", "also an input"),
        ("estimate c.npz --out link.npz", "also an input"),
        ("estimate c.npz --out out.txt", ".npz or .mat"),
        ("estimate missing.npz --out out.npz", "does not exist"),
        ("estimate c.npz --out out.npz --method bmsgrasp", "--num-paths"),
        ("estimate c.npz --out out.npz --method fista --num-paths 2 --snr-db unknown", "--snr-db"),
        (
            "estimate c.npz --out out.npz --method grasp --num-paths 2 --false-alarm-rate 0.1",
            "no option",
        ),
        ("estimate c.npz --out out.npz --snr-db nan", "finite"),
        ("estimate c.npz --out out.npz --grid 100000", "limit"),
        ("estimate c.npz --out out.npz --device cuda:99", "not available"),
        ("estimate c.npz --out out.npz --bits 3", "--input-power"),
        ("simulate --out c.npz --channels c.npz", "also an input"),
        ("simulate --out out.npz --num-channels 1000000000", "limit"),
        ("simulate --out out.npz --rx 8by8", "8x8"),
        ("simulate --out out.npz --bits 2 --dither 1", "one-bit"),
        ("simulate --out out.npz --tx 4 --users 4", "give one"),
        ("simulate --out out.npz --model white --channels c.npz", "give one"),
        ("simulate --out out.npz --model white --num-paths 2", "does not apply"),
        ("simulate --out out.npz --spread-db 2", "needs a channel model"),
        ("sweep --out out --snr-db 5 --values 0", "not both"),
        ("sweep --out out --normalize none", "needs --channels"),
        ("sweep --out out --input-power 3", "needs --bits"),
        ("sweep --out out --grid 64 --methods neural", "none of these methods"),
        ("sweep --out out --option layers=2", "none of the methods"),
        ("estimate c.npz --out out.npz --option layers=2", "num_layers"),
        ("estimate c.npz --out out.npz --option num_layers", "KEY=VALUE"),
        ("evaluate nothing.safetensors", "neither a file"),
        ("sweep --out out --axis grid", "--values"),
    ],
)
def test_errors_are_one_line_and_lose_nothing(run, tmp_path, command, cause):
    run("simulate --out c.npz --rx 4 --tx 4 --num-channels 2")
    (tmp_path / "link.npz").symlink_to("c.npz")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    (line,) = run(command, 2).splitlines()
    assert cause in line
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
