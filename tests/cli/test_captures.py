"""`estimate` on recordings from real hardware."""

import io
import re
import sys

import numpy as np
import pytest
import torch

import torchbms as tb
from tests.support import draw, randn, ula
from torchbms import _checks
from torchbms.cli import main

OPERATOR = ula()
CHANNEL, ANALOG = (x.numpy() for x in draw(OPERATOR, 6, 10.0, adc=tb.IdealADC())[1:])
S, SIGNS = OPERATOR.pilots.numpy(), np.sign(ANALOG.real) + 1j * np.sign(ANALOG.imag)


@pytest.fixture
def estimate(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def estimate(flags="", file="c.npz", **arrays):
        np.savez("c.npz", **{"Y": SIGNS, "S": S, "snr_db": 10.0} | arrays)
        status, printed = (
            main(f"estimate {file} --out e.npz --quiet {flags}".split()),
            capsys.readouterr(),
        )
        assert status == 0, printed.err
        return np.load("e.npz")["channel"], printed.err.splitlines(), printed.out

    return estimate


def error_db(found, truth=CHANNEL):
    return float(tb.nmse_db(torch.tensor(found), torch.tensor(truth)))


@pytest.mark.draws
def test_the_report_needs_no_truth(estimate, tmp_path):
    _, notes, printed = estimate("--plot --plot-capture 2")
    figures = dict(re.findall(r"^(.*): (-?[\d.]+)", printed, re.M))
    energy = np.linalg.norm(CHANNEL) ** 2 / 6
    assert not notes
    assert float(figures["Paths found"]) == pytest.approx(2, abs=0.5)
    assert figures["Empty estimates"] == "0"
    assert float(figures["Implied |H|^2"]) == pytest.approx(energy, rel=0.2)
    assert float(figures["Implied SNR per antenna"]) == pytest.approx(
        10 * np.log10(10 * energy / 16), abs=1
    )
    assert float(figures["Expected NMSE"]) == pytest.approx(
        10 * np.log10(np.load(tmp_path / "e.npz")["expected_nmse"].mean()), abs=0.06
    )
    assert (tmp_path / "e.png").read_bytes().startswith(b"\x89PNG")
    noise = tb.OneBitADC()(randn(6, 16, 20)).numpy()
    assert (
        "Empty estimates: 6 of 6"
        in estimate("--method gridless --false-alarm-rate 1e-3", Y=noise)[2]
    )


@pytest.mark.parametrize(
    "flags", ["--rx 4x4 --tx 2x8", "--users 16", "--method lmmse --num-paths 2"]
)
@pytest.mark.draws
def test_the_plot_serves_every_kind_of_array_and_method(estimate, tmp_path, flags):
    estimate(f"{flags} --plot a.svg")
    assert "Receive antenna" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize(
    ("arrays", "flag"),
    [({"Y": 1j * SIGNS.conj()}, "--swap-iq"), ({"S": S.conj()}, "--conjugate-pilots")],
)
def test_the_flag_that_a_note_names_undoes_the_fault(estimate, arrays, flag):
    (note,) = estimate(**arrays)[1]
    assert flag in note
    found, notes, _ = estimate(flag, **arrays)
    assert not notes
    np.testing.assert_array_equal(found, estimate()[0])


def test_transposed_pilots_and_a_chain_of_zeros(estimate):
    np.testing.assert_array_equal(estimate("--transpose-pilots", S=S.T)[0], estimate()[0])
    silent = SIGNS * (np.arange(16) != 3)[:, None]
    found, (note,), _ = estimate(Y=silent)
    assert "stuck" in note
    assert np.load("e.npz")["masked"].nonzero()[0].tolist() == [3]
    unchecked, notes, _ = estimate("--no-checks", Y=silent)
    assert not notes
    assert error_db(found) < error_db(unchecked) - 1


@pytest.mark.parametrize("scale", [1e-3, 3e3])
def test_an_unquantised_recording_at_any_scale(estimate, scale):
    expected, notes, _ = estimate("--bits 0", Y=ANALOG)
    assert not notes
    found, (note,), _ = estimate("--bits 0", Y=scale * ANALOG)
    assert "--noise-power" in note
    assert error_db(found, expected) < -22
    for flags, arrays in ((f"--noise-power {scale**2}", {}), ("", {"noise_var": scale**2})):
        found, notes, _ = estimate(f"--bits 0 {flags}", Y=scale * ANALOG, **arrays)
        assert not notes
        np.testing.assert_allclose(found, expected, atol=2e-3)


def test_a_recording_can_be_tried_with_fewer_bits(estimate):
    one, three = (
        estimate(f"--bits 0 --quantize {bits}", Y=50 * (ANALOG + 2))[0] for bits in (1, 3)
    )
    assert error_db(three) < error_db(one) - 1
    assert error_db(one) < error_db(estimate()[0]) + 1


@pytest.mark.parametrize("segments", [1, 6])
@pytest.mark.parametrize("datatype", ["cf32_le", "ci16_le"])
def test_a_sigmf_recording(estimate, segments, datatype):
    sigmf = pytest.importorskip("sigmf", reason="the sigmf extra is not installed")
    stream = np.ascontiguousarray(ANALOG.transpose(0, 2, 1)).view("<f4")
    (stream if datatype == "cf32_le" else (1000 * stream).round().astype("<i2")).tofile(
        "r.sigmf-data"
    )
    fields = {"core:datatype": datatype, "core:num_channels": 16, "core:sample_rate": 1e9}
    recording = sigmf.SigMFFile(data_file="r.sigmf-data", global_info=fields)
    for index in range(segments):
        recording.add_capture(20 * index)
    recording.tofile("r.sigmf-meta")
    expected = estimate("--bits 0", Y=ANALOG)[0]
    for pilots in ("c.npz", "zadoff-chu --tx 16 --pilot-length 20"):
        assert (
            error_db(estimate(f"--pilots {pilots} --snr-db 10", "r.sigmf-meta")[0], expected) < -22
        )


def test_a_calibration_file(estimate):
    gains = (1 + randn(16, 1) / 2).cfloat().numpy()
    signs = tb.observe(
        OPERATOR, torch.tensor(gains * CHANNEL), 10.0, generator=torch.Generator().manual_seed(0)
    )
    np.savez("g.npz", cal_mag_db=20 * np.log10(abs(gains)), cal_phase_deg=np.angle(gains, deg=True))
    found = estimate("--calibration g.npz", Y=signs.numpy())[0]
    np.testing.assert_allclose(found, estimate(Y=signs.numpy(), rx_calibration=gains)[0], atol=1e-3)
    assert (
        error_db(found, gains * CHANNEL)
        < error_db(estimate(Y=signs.numpy())[0], gains * CHANNEL) - 2
    )


def test_work_that_does_not_fit_in_memory_is_refused_in_one_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = "--rx 2 --tx 2 --pilot-length 4096 --num-channels 1"
    assert main(["simulate", "--out", "c.npz", *flags.split()]) == 0
    monkeypatch.setattr(_checks, "free_bytes", lambda: 2**29)
    for command in (
        "simulate --num-channels 200000",
        "estimate c.npz --method lmmse --num-paths 1",
    ):
        assert main([*command.split(), "--out", "d.npz"]) == 2
        assert re.fullmatch(r"torchbms: error: .* GiB of memory.*\n", capsys.readouterr().err)


@pytest.mark.parametrize(
    "flags", ["--rx 4096 --tx 2", "--rx 64x64 --tx 2", "--rx 2 --tx 4096 --pilot-length 4"]
)
def test_the_largest_arrays_can_be_simulated(tmp_path, flags):
    assert main(f"simulate --out {tmp_path}/c.npz --num-channels 1 {flags}".split()) == 0
    assert np.load(tmp_path / "c.npz")["channel"].size == 8192


def test_output_survives_an_ascii_console(tmp_path, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    flags = "--rx 4 --tx 4 --methods lmmse --values 0 --num-channels 2 --quiet"
    assert main(f"sweep --out {tmp_path} {flags}".split()) == 0
    assert b"Cram?r-Rao" in console.buffer.getvalue()


def test_several_cores_give_what_one_gives_and_keep_the_thread_count(estimate):
    alone = estimate("--method gridless")[0]
    torch.set_num_threads(3)
    try:
        np.testing.assert_allclose(estimate("--method gridless")[0], alone, atol=1e-4)
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(1)
