"""What the commands say where they cannot use or keep something."""

import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.io

from torchbms._workers import progress_bar
from torchbms.cli import main

UPLINK = "--rx 8 --users 2 --bits-per-symbol 2 --resource-blocks 2 --model sparse"
FRAME = ("pilots", "data", "fft_size", "bits_per_symbol")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(command, status=0):
        capsys.readouterr()
        assert main(command.split()) == status
        return "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    return run


@pytest.fixture
def slots(run):
    run(f"simulate --slots 4 --out s.npz {UPLINK} --antenna-snr-db 5")
    return dict(np.load("s.npz"))


def table(run, header, rows):
    Path("a.csv").write_text("\n".join([header, *rows]))
    said = run("simulate --channels a.csv --out c.npz --rx 8 --tx 4")
    return np.load("c.npz")["channel"], said


PATHS = [f"{i // 3},{-80 - 4 * (i % 3)},{7 * i},{3 * i - 40},{40 - 2 * i}" for i in range(12)]
COLUMNS = "gain_db,phase_deg,aoa_deg,aod_deg"


@pytest.mark.parametrize("name", ["Receiver", "RX point", "Position", "link_num", "UE nr"])
def test_links_have_many_names(name, run):
    found, said = table(run, f"{name},{COLUMNS}", PATHS)
    np.testing.assert_array_equal(found, table(run, f"link,{COLUMNS}", PATHS)[0])
    assert "note" not in said


def test_a_column_that_may_count_links_is_named(run):
    assert "the column 'messung' tells links apart" in table(run, f"Messung,{COLUMNS}", PATHS)[1]
    assert "note" not in table(run, f"cluster,{COLUMNS}", PATHS)[1]


def test_a_row_at_0_db_is_a_path_or_is_named(run):
    def rows(level):
        return ["1,-15,10,-30,30", f"1,{level},0,0,0", "2,-12,70,-25,-40", f"2,{level},0,0,0"]

    (found, said), (expected, _) = (table(run, f"link,{COLUMNS}", rows(x)) for x in (0, -0.001))
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert "note" not in said
    assert "took 1 rows" in table(run, f"link,{COLUMNS}", [*PATHS, "3,0,0,0,0"])[1]


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0), (2, 1, 0), (1, 0, 2), (0, 2, 1)])
def test_sent_bits_may_have_their_axes_in_any_order(order, run, slots):
    last = {
        "signs": slots["signs"].transpose(1, 2, 0),
        "sent_bits": slots["sent_bits"].transpose(order),
    }
    scipy.io.savemat("c.mat", {name: slots[name] for name in FRAME} | last)
    said = run("decode c.mat --batch-axis last --out b.npz")
    assert f"BER: {(np.load('b.npz')['bits'] != slots['sent_bits']).mean():.2e}" in said


def annotated(slots, *marks, first=0):
    """The command that decodes the slots as one recording; `marks` count in slots."""
    length = slots["signs"].shape[2]
    np.concatenate([*slots["signs"]], 1).T.astype("<c8").tofile("r.sigmf-data")
    np.savez("frame.npz", **{name: slots[name] for name in FRAME})
    keys = ("core:sample_start", "core:sample_count", "core:label")
    meta = {
        "global": {"core:datatype": "cf32_le", "core:num_channels": 8},
        "captures": [{keys[0]: first}],
        "annotations": [
            dict(zip(keys, (a * length, n * length, "slots"), strict=True)) for a, n in marks
        ],
    }
    Path("r.sigmf-meta").write_text(json.dumps(meta))
    return "decode r.sigmf-meta --frame frame.npz --out b.npz"


@pytest.mark.parametrize(
    ("marks", "count", "note"),
    [
        ([(0, 4)], 4, None),
        ([(1, 3)], 3, "took the 1 annotated"),
        ([(0, 1), (1, 3)], 4, None),
        ([(0, 4), (1, 1)], 4, None),
        ([(0, 1), (2, 0.5), (3.5, 1)], 1, "left out 2 annotated"),
    ],
)
def test_annotated_slots_are_decoded_or_named(marks, count, note, run, slots):
    said = run(annotated(slots, *marks))
    assert len(np.load("b.npz")["bits"]) == count
    assert note in said if note else "note" not in said


@pytest.mark.parametrize("where", [{"first": -5}, {"first": 1.5}, {"first": None}])
def test_a_start_that_is_no_sample_is_refused(where, run, slots):
    assert "core:sample_start must be a whole" in run(annotated(slots, **where), 2)
    assert "core:sample_start must be a whole" in run(annotated(slots, (-1, 1)), 2)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("pilots", 1.0, "'pilots' must have a value for each"),
        ("data", True, "'data' must have a value for each"),
        ("pusch_json", np.frombuffer(b"[" * 500 + b"]" * 500, np.uint8), "limit of 32 levels"),
        ("pusch_json", np.frombuffer(b"[" * 10**5, np.uint8), "limit of 32 levels"),
    ],
    ids=range(4),
)
def test_a_frame_that_is_none_is_refused(name, value, message, run, slots):
    np.savez("b.npz", **slots | {name: value})
    assert message in run("decode b.npz --out o.npz", 2)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (
            f"simulate --out a.npz --slots 1 --bits 3 --antenna-snr-db 1e9 {UPLINK}",
            "within ±100 dB",
        ),
        ("simulate --out a.npz --bits 3 --snr-db 1e9", "within ±100 dB"),
        ("link --out a --rx 4096 --fft-size 32768", "one slot would take 14 GiB"),
        (f"train gridless --{'model.' * 1000}a 1", "limit of 32 levels"),
    ],
    ids=range(4),
)
def test_sizes_are_refused_before_any_work(command, message, run):
    assert message in run(command, 2)


def test_a_recipe_is_refused_before_lightning_is_imported(tmp_path):
    (tmp_path / "a.yaml").write_text("a: " + "[" * 1000 + "]" * 1000)
    code = "import sys, torchbms.cli as c; print(c.main(sys.argv[1:]), 'lightning' in sys.modules)"
    command = [sys.executable, "-c", code, "train", tmp_path / "a.yaml"]
    assert subprocess.check_output(command, text=True).split() == ["2", "False"]


def test_a_table_whose_rows_would_be_dropped_is_kept(run):
    command = f"link --out a {UPLINK} --max-blocks 2 --antenna-snr-db 0 --receivers "
    assert "note" not in run(command + "told") + run(command + "told joint")
    before = Path("a/errors.csv").read_text()
    assert "is kept as errors-" in run(command + "joint")
    assert [path.read_text() for path in Path("a").glob("errors-*.csv")] == [before]


def test_a_full_disk_names_the_file(run):
    with mock.patch.object(os, "fsync", side_effect=OSError(28, "No space left on device")):
        assert "No space left on device: 'a.npz'" in run("simulate --out a.npz --rx 2 --tx 2", 2)
    assert not os.listdir()


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_shows_only_on_a_terminal(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    progress_bar(3, "slot").close()
    assert ("slot" in capsys.readouterr().err) == is_terminal


def test_sionnas_receiver_stays_on_the_cpu_whatever_its_default_device(run):
    config = pytest.importorskip("sionna.phy").config
    with mock.patch.object(type(config), "available_devices", ["cpu", "cpu:0"]):
        before, config.device = config.device, "cpu:0"
        try:
            flags = "--rx 4 --users 1 --mcs 6 --resource-blocks 2 --model sparse --max-blocks 2"
            run(f"link --out a {flags} --antenna-snr-db 4 --receivers sionna")
            assert config.device == "cpu:0"
        finally:
            config.device = before
