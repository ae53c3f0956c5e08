"""decode on recordings as they come from a radio."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import torchbms as tb
from tests.receiver.test_slot_search import FRAME, recorded
from tests.support import SAMPLES, randn
from torchbms.cli import main
from torchbms.files import stream
from torchbms.files.slot_capture import read_slots
from torchbms.files.variables import Variable

RAW, BITS, STARTS = recorded(FRAME, [500, 0, 9000], offset=0.31, snr_db=12.0)
CODES = (torch.view_as_real(RAW) * 200).round().numpy().astype("<i2")


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sizes = {"fft_size": 64, "cyclic_prefix": 8, "bits_per_symbol": 2}
    np.savez("frame.npz", pilots=FRAME.pilots.numpy(), data=FRAME.data.numpy(), **sizes)


def decode(name, flags=""):
    return main(f"decode {name} --frame frame.npz --out o.npz --quiet {flags}".split())


def check_result():
    found = np.load("o.npz")
    assert (found["bits"] != BITS.numpy()).mean() < 0.002
    assert (abs(found["start"] + 2 - STARTS.numpy()) <= 3).all()
    np.testing.assert_allclose(found["carrier_offset"], 0.31, atol=0.005)


def as_sigmf(name):
    fields = {"core:datatype": "ci16_le", "core:num_channels": 8, "core:version": "1.2.0"}
    with open(name, "w") as file:
        json.dump({"global": fields}, file)
    CODES.swapaxes(0, 1).tofile(name.replace("meta", "data"))


def as_hdf5(name):
    with h5py.File(name, "w") as file:
        file["samples"] = CODES


WRITERS = {
    "a.npy": lambda name: np.save(name, RAW.numpy()),
    "columns.npy": lambda name: np.save(name, RAW.numpy().T),
    "a.npz": lambda name: np.savez(name, other=np.ones(3), samples=CODES),
    "a.h5": as_hdf5,
    "a.sigmf-meta": as_sigmf,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_long_recording_is_never_loaded_whole(name, monkeypatch, capsys):
    def watched(variable, padded=False):
        assert max(variable.shape, default=0) < RAW.shape[1]
        return load(variable, padded)

    WRITERS[name](name)
    load = Variable.load
    monkeypatch.setattr(Variable, "load", watched)
    monkeypatch.setattr(stream, "_LOADED_WHOLE", 0)
    assert decode(name, "--bits 0") == 0
    check_result()
    assert not capsys.readouterr().err


@pytest.mark.parametrize("bits", [1, 3])
@pytest.mark.draws
def test_quantize_and_plot(bits, tmp_path, capsys):
    scipy.io.savemat("a.mat", {"rx": RAW.numpy() * 1e-6})
    assert decode("a.mat", f"--bits 0 --quantize {bits} --plot") == 0
    check_result()
    assert (tmp_path / "o.png").stat().st_size > 10**4
    assert not capsys.readouterr().err


@pytest.mark.parametrize("lazily", [False, True])
@pytest.mark.parametrize("form", ["levels", "codes"])
def test_several_bits_need_no_input_power(form, lazily, monkeypatch):
    adc = tb.UniformADC(3, input_power=21.3)
    levels = torch.view_as_real(adc(RAW)).numpy()
    codes = np.searchsorted(adc.edges, levels).astype(np.uint8)
    np.save("a.npy", levels if form == "levels" else codes)
    monkeypatch.setattr(stream, "_LOADED_WHOLE", 0 if lazily else 2**30)
    assert decode("a.npy", "--bits 3") == 0
    check_result()


def test_a_length_of_whole_slots_does_not_hide_their_starts():
    np.save("a.npy", torch.cat([RAW, randn(8, -RAW.shape[1] % FRAME.length).cfloat()], 1).numpy())
    assert decode("a.npy", "--bits 0") == 0
    check_result()


def test_a_segment_of_slots_with_too_few_pilots_to_find_is_cut_from_its_start(capsys):
    pilots = np.eye(100, 1)[None] + 0j
    np.savez("frame.npz", pilots=pilots, data=pilots[0] == 0, fft_size=1, bits_per_symbol=2)
    as_sigmf("a.sigmf-meta")
    CODES[:, :350].swapaxes(0, 1).tofile("a.sigmf-data")
    assert decode("a.sigmf-meta", "--bits 0") == 0
    assert np.load("o.npz")["start"].tolist() == [0, 100, 200]
    assert "back to back" in capsys.readouterr().err


def test_noise_holds_no_slot(capsys, tmp_path):
    np.save("a.npy", randn(8, 9999).numpy())
    assert decode("a.npy", "--bits 0") == 2
    assert "no slot was found" in capsys.readouterr().err
    assert not (tmp_path / "o.npz").exists()


@pytest.mark.parametrize("flags", ["--bits 0", "--bits 0 --quantize 2"])
def test_faults_of_the_chains_are_put_right(flags, capsys):
    samples = 1j * RAW.conj() + 2 * randn(8, 1).cfloat()
    samples[3] = 1
    np.save("a.npy", samples.numpy())
    assert decode("a.npy", flags) == 0
    check_result()
    notes = capsys.readouterr().err
    assert all(text in notes for text in ("swapped them back", "stuck at one value: 3", "DC off"))
    assert decode("a.npy", f"{flags} --no-checks") == 2


def test_misframed_slots_draw_one_note(capsys):
    slots = torch.stack([RAW[:, start + 150 :][:, : FRAME.length] for start in STARTS])
    np.save("a.npy", slots.numpy())
    assert decode("a.npy", "--bits 0") == 0
    assert capsys.readouterr().err.count("cannot be trusted") == 1


def test_version_2_detections():
    assert main(f"decode {SAMPLES}/slots-v1.npz --out o.npz".split()) == 0
    stored, fresh = np.load(SAMPLES / "detection-v2.npz"), np.load("o.npz")
    assert stored["detection_version"] == 2
    for key in stored:
        assert (fresh[key].shape, fresh[key].dtype) == (stored[key].shape, stored[key].dtype)


def test_read_slots_refuses_a_recording_that_is_no_whole_number_of_slots():
    np.save("a.npy", tb.OneBitADC()(RAW).numpy())
    with pytest.raises(ValueError, match="no whole number of slots"):
        read_slots(Path("a.npy"), frame_path=Path("frame.npz"))


def test_sent_bits_that_fit_no_slots_are_refused_unless_the_slots_were_searched(capsys):
    signs, wrong = tb.OneBitADC()(RAW), BITS.flatten()[1:].numpy()
    cut = torch.stack([signs[:, start : start + FRAME.length] for start in STARTS])
    np.savez("cut.npz", signs=cut.numpy(), sent_bits=wrong)
    assert decode("cut.npz") == 2
    assert "is not [3, users, bits]" in capsys.readouterr().err
    np.savez("raw.npz", signs=signs.numpy(), sent_bits=wrong)
    assert decode("raw.npz") == 0
    assert f"No BER: the file has {wrong.size} sent bits" in capsys.readouterr().out
