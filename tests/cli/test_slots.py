"""simulate --slots, decode and link."""

import dataclasses
import importlib.util

import numpy as np
import pytest
import scipy.io
import torch

import torchbms as tb
from tests.receiver.slots import comb_frame, paths, send
from tests.support import SAMPLES, rng
from torchbms.cli import main
from torchbms.experiments import link, read_error_rates
from torchbms.experiments.error_rates import summarize
from torchbms.experiments.link_receivers import Joint, Linear
from torchbms.files.slot_capture import read_slots
from torchbms.receiver import JointReceiver, Uplink

needs_sionna = pytest.mark.skipif(
    importlib.util.find_spec("sionna") is None, reason="the sionna extra is not installed"
)
SMALL = "--rx 4x4 --users 2 --resource-blocks 2 --model sparse"
UNCODED = Uplink(rx=8, users=2, resource_blocks=1, bits_per_symbol=2, model="sparse")


def run(command):
    return main(command.split())


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("suffix", "load"), [("npz", np.load), ("mat", scipy.io.loadmat)])
@pytest.mark.parametrize(
    "flags",
    [
        "--bits-per-symbol 2 --cyclic-prefix 3 --carrier-offset 0.03",
        "--bits-per-symbol 2 --bits 3",
        "--bits-per-symbol 2 --bits 0 --users 1",
        pytest.param("--mcs 12", marks=needs_sionna),
    ],
)
def test_simulated_slots_decode_to_their_bits(flags, suffix, load, capsys):
    assert run(f"simulate --slots 2 {SMALL} {flags} --antenna-snr-db 10 --out a.{suffix}") == 0
    assert run(f"decode a.{suffix} --out b.{suffix} --response --quiet") == 0
    sent, found = load(f"a.{suffix}"), load(f"b.{suffix}")
    np.testing.assert_array_equal(found["bits"], sent["sent_bits"])
    assert found["response"].shape[-2:] == (14, 24)
    assert ("crc_passed" in found) == ("mcs" in flags)
    assert "note" not in capsys.readouterr().err


FRAME = comb_frame(bits=2, cyclic_prefix=2)
DESCRIBED = {"pilots": FRAME.pilots.numpy(), "data": FRAME.data.numpy()}
SIZES = "--fft-size 32 --cyclic-prefix 2 --bits-per-symbol 2 --quiet"
BITS, CHANNEL, SIGNS = send(FRAME, paths(FRAME, tb.ULA(16), 3), 6.0)
LAYOUTS = {
    "batch last": SIGNS.permute(1, 2, 0),
    "one long row": torch.cat(list(SIGNS), 1),
    "bits with an I/Q axis": (torch.view_as_real(SIGNS) > 0).to(torch.uint8),
}


@pytest.mark.parametrize("samples", LAYOUTS.values(), ids=LAYOUTS)
def test_a_capture_of_your_own_gives_the_llrs_of_the_library(samples):
    scipy.io.savemat("mine.mat", {"Y": samples.numpy()})
    scipy.io.savemat("frame.mat", DESCRIBED | {"fft_size": 32.0, "bits_per_symbol": 2.0})
    assert run("decode mine.mat --frame frame.mat --cyclic-prefix 2 --out a.npz") == 0
    with torch.no_grad():
        expected = JointReceiver(FRAME, 16)(SIGNS).llrs
    np.testing.assert_allclose(np.load("a.npz")["llrs"], expected, atol=1e-3)


@pytest.mark.parametrize("stated", ["", "--noise-power 1e-9", "--noise-power 1"])
def test_the_noise_of_an_unquantised_recording_is_fitted(stated, capsys):
    samples = 1e-3 * send(FRAME, CHANNEL, 6.0, tb.IdealADC()).signs
    np.savez("mine.npz", samples=samples, **DESCRIBED)
    assert run(f"decode mine.npz {SIZES} --bits 0 {stated} --out a.npz") == 0
    assert not capsys.readouterr().err
    assert np.load("a.npz")["noise_power"].mean() == pytest.approx(1e-6, rel=0.1)
    np.testing.assert_array_equal(np.load("a.npz")["bits"], BITS)


@needs_sionna
def test_a_pusch_is_described_in_yaml(tmp_path):
    assert run(f"simulate --slots 1 {SMALL} --users 1 --mcs 5 --out a.npz") == 0
    np.save("signs.npy", np.load("a.npz")["signs"])
    text = "carrier: {n_size_grid: 2, subcarrier_spacing: 120}\ntb:\n  mcs_index: 5\n"
    (tmp_path / "pusch.yaml").write_text(text, encoding="utf-16")
    assert run("decode signs.npy --pusch pusch.yaml --fft-size 32 --rx 4x4 --out b.npz") == 0
    np.testing.assert_array_equal(np.load("b.npz")["bits"], np.load("a.npz")["sent_bits"])


def test_samples_of_noise_draw_a_note(capsys):
    np.savez("mine.npz", signs=send(FRAME, CHANNEL, -100.0).signs, **DESCRIBED)
    assert run(f"decode mine.npz {SIZES} --out a.npz") == 0
    assert "no user shows above the noise" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("decode mine.npz", "--fft-size"),
        (f"decode mine.npz {SIZES} --cyclic-prefix 3", "no whole number of slots"),
        (f"decode mine.npz {SIZES} --rx 8", "has 16 antennas"),
        (f"decode mine.npz {SIZES} --noise-power 2", "unquantised"),
        (f"decode mine.npz {SIZES} --option decoder_rounds=2", "no option 'decoder_rounds'"),
        (f"decode {SAMPLES}/capture-v1.npz", "torchbms estimate"),
        (f"estimate {SAMPLES}/slots-v1.npz", "torchbms decode"),
        ("simulate --mcs 3", "--mcs needs --slots"),
        ("simulate --slots 1 --snr-db 3", "--antenna-snr-db"),
        ("simulate --slots 1 --num-taps 3", "does not apply to --slots"),
        ("simulate --slots 1 --mcs 3 --bits-per-symbol 2", "give one"),
        ("simulate --slots 1 --model paper", "model must be one of"),
        ("link --model sparse --speed-kmh 3", "3GPP"),
        ("link --bits-per-symbol 2 --receivers turbo", "give mcs"),
        ("link --bits-per-symbol 2 --receivers joint,taps=3", "no option 'taps'"),
        ("link --receivers best", "none of turbo"),
    ],
)
def test_bad_commands_name_the_cause(command, message, capsys, tmp_path):
    np.savez("mine.npz", signs=SIGNS, **DESCRIBED)
    assert run(f"{command} --out a.npz") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "a.npz").exists()


@pytest.mark.parametrize(
    ("name", "load"),
    [("v1.npz", np.load), pytest.param("v1.mat", scipy.io.loadmat, marks=needs_sionna)],
)
def test_version_1_slots_and_detections(name, load):
    assert run(f"decode {SAMPLES}/slots-{name} --out {name}") == 0
    stored, fresh = load(SAMPLES / f"detection-{name}"), load(name)
    for key in (key for key in stored if not key.startswith("__")):
        assert (fresh[key].shape, fresh[key].dtype) == (stored[key].shape, stored[key].dtype)
    np.testing.assert_array_equal(fresh["bits"], load(SAMPLES / f"slots-{name}")["sent_bits"])


def test_version_2_slots_have_two_polarisations():
    assert read_slots(SAMPLES / "slots-v2.npz").rx.sizes == (2, 6)
    assert run(f"decode {SAMPLES}/slots-v2.npz --out a.npz") == 0
    sent = np.load(SAMPLES / "slots-v2.npz")["sent_bits"]
    np.testing.assert_array_equal(np.load("a.npz")["bits"], sent)


def test_decode_says_that_it_rejected_interference(capsys):
    flags = "--rx 32 --users 1 --bits-per-symbol 2 --resource-blocks 2 --model sparse"
    assert run(f"simulate --slots 2 {flags} --interferer-db 5 --antenna-snr-db 0 --out s.npz") == 0
    assert run("decode s.npz --out a.npz") == 0
    assert "Rejected interference" in capsys.readouterr().out
    assert np.load("a.npz")["num_interferers"].all()


def test_version_1_link_tables():
    stored = read_error_rates(SAMPLES / "errors-v1.csv")
    fresh = link(["joint"], UNCODED, [-3], "a", max_blocks=8, progress=False)
    assert (stored[0].receiver, stored[0].blocks) == (fresh[0].receiver, fresh[0].blocks)
    assert stored[0].ber == pytest.approx(fresh[0].ber, rel=0.2)


class Counted(torch.nn.Module):
    calls = 0

    def __init__(self, uplink, adc):
        super().__init__()
        self.receiver = Joint(uplink, adc, num_rounds=1)

    def forward(self, signs, antenna_snr_db):
        Counted.calls += 1
        return self.receiver(signs, antenna_snr_db)


def untimed(rates):
    return [dataclasses.replace(rate, ms_per_slot=0) for rate in rates]


@pytest.mark.filterwarnings("error::torchbms.MisfitWarning")  # two slots fail by chance
def test_a_link_study_stops_at_enough_errors_and_resumes(tmp_path):
    def study(out, blocks, uplink=UNCODED):
        Counted.calls, limits = 0, {"max_blocks": blocks, "max_errors": 10}
        return link({"mine": Counted}, uplink, [-10, 30], out, progress=False, **limits)

    single = UNCODED.changed(users=1, bits=0)
    study("a", 4, single)
    low, high = resumed = study("a", 16, single)
    assert (low.blocks, low.block_errors, high.blocks, high.block_errors) == (10, 10, 16, 0)
    assert Counted.calls == (10 - 4 + 16 - 4) / 2
    assert untimed(resumed) == untimed(study("b", 16, single))
    with pytest.warns(UserWarning, match="another setting"):
        study("a", 4)
    assert Counted.calls == 2
    assert len(list((tmp_path / "a").glob("errors*.csv"))) == 2


@needs_sionna
@pytest.mark.draws
def test_link_ranks_the_receivers(tmp_path):
    names = "turbo joint told linear sionna sionna,interpolation=lin"
    flags = "--rx 16 --resource-blocks 3 --model sparse --antenna-snr-db 0 --max-blocks 16"
    assert run(f"link --receivers {names} {flags} --out a --quiet") == 0
    turbo, joint, told, linear, best, usual = (r.ber for r in read_error_rates("a/errors.csv"))
    assert max(turbo, told) <= joint < linear < usual
    assert joint < best < usual
    assert (tmp_path / "a" / "bler.png").exists()


@pytest.mark.parametrize("together", [False, True])
def test_the_interval_covers_the_rate_also_where_a_slots_blocks_fail_together(together):
    random, hits = np.random.default_rng(0), 0
    for _ in range(400):
        wrong = 4 * random.binomial(1, 0.1, 100) if together else random.binomial(4, 0.1, 100)
        rate = summarize("", 0, np.stack(np.broadcast_arrays(4, wrong, 4, wrong, 1), 1), "")
        hits += rate.bler_low <= 0.1 <= rate.bler_high
    assert 0.92 < hits / 400 < 0.99


@torch.no_grad()
def test_the_linear_receiver_does_not_blame_the_frame_for_its_own_error(recwarn):
    uplink = Uplink(rx=16, users=2, bits_per_symbol=2, resource_blocks=4, model="clustered")
    signs = uplink.observe(uplink.draw(4, rng()), 10.0, rng(1))
    receiver, misfits = Linear(uplink, tb.OneBitADC(), num_taps=2), []
    receiver.detector.register_forward_hook(lambda *call: misfits.append(call[-1].remark()))
    receiver(signs, 10.0)
    assert misfits[0] is not None
    assert not any("do not fit the frame" in str(each.message) for each in recwarn)
