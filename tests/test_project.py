"""The promises: a stable API, stored files that keep opening, docs that run, and layers."""

import ast
import importlib
import os
import re
import runpy
import shutil
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import torch

import torchbms as tb
from benchmarks import figures
from tests.support import ROOT, SAMPLES
from tools import remeasure
from tools.walkthrough_pictures import run_page
from torchbms import receiver
from torchbms._moved import RENAMED
from torchbms.cli import main
from torchbms.experiments import Study, read_scores, sweep
from torchbms.files.capture import read_capture

API = runpy.run_path(str(ROOT / "tools/api_reference.py"))
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
KAPPAS = [1.88377, 1.88415]  # of the stored training run
# Each may import only from those before it.
LAYERS = """
_version _moved _memory _workers _text _tensors _checks _precision _batching _linalg physics
channels solvers pursuit gridless pieces baselines ep diagnostics priors contracts neural
diagnostics.hardware metrics receiver registry files methods training experiments cli __main__
__init__
"""


def test_public_signatures_are_pinned():
    """A released line may gain optional keywords; any other change breaks users."""
    current = [f"{module}.{API['signature'](name, item)}" for module, name, item in API["public"]()]
    assert current == (SAMPLES / "signatures.txt").read_text().splitlines()


def test_the_api_page_is_current():
    assert (ROOT / "docs/api.md").read_text(encoding="utf-8") == API["reference"]()


def test_imports_run_only_downwards():
    layers = LAYERS.split()

    def layer(module):
        return max(
            k for k, name in enumerate(layers) if f"{module}.".startswith(f"torchbms.{name}.")
        )

    for path in (ROOT / "torchbms").rglob("*.py"):
        own = layer(".".join(path.relative_to(ROOT).with_suffix("").parts))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchbms"):
                assert all(layer(f"{node.module}.{x.name}") <= own for x in node.names), path


def test_importing_loads_neither_lightning_nor_matplotlib():
    script = "import sys, torchbms; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "torch" in loaded
    assert not {"lightning", "matplotlib"} & set(loaded)


@pytest.mark.parametrize(("suffix", "load"), [("npz", np.load), ("mat", scipy.io.loadmat)])
def test_version_1_captures_and_results(tmp_path, suffix, load):
    capture = read_capture(SAMPLES / f"capture-v1.{suffix}")
    assert (capture.signs.shape, capture.operator.rx.shape, capture.snr_db.tolist()) == (
        (2, 6, 8),
        (2, 3),
        [15, 15],
    )
    stored = load(SAMPLES / f"result-v1.{suffix}")
    command = [
        "estimate",
        str(SAMPLES / f"capture-v1.{suffix}"),
        "--out",
        str(tmp_path / f"a.{suffix}"),
    ]
    for flags in ([], ["--method", "gridless"]):
        assert main([*command, *flags]) == 0
        fresh = load(tmp_path / f"a.{suffix}")
        for name in (name for name in stored if not name.startswith("__")):
            assert (fresh[name].shape, fresh[name].dtype) == (
                stored[name].shape,
                stored[name].dtype,
            )
    np.testing.assert_allclose(fresh["channel"], stored["channel"], atol=0.02)


def test_version_1_checkpoints_recipe_and_resume(tmp_path):
    for name in ("checkpoint-v1.safetensors", "run-v1.ckpt"):
        estimator = tb.load_pretrained(SAMPLES / name)
        assert estimator.kappa.tolist() == pytest.approx(KAPPAS, rel=1e-4)
    capture = read_capture(SAMPLES / "capture-v1.npz")
    gated = tb.load_pretrained(SAMPLES / "gates-v1.safetensors", capture.operator, adc=capture.adc)
    with torch.no_grad():
        assert float(
            tb.nmse_db(gated(capture.signs, 15.0).channel, capture.channel)
        ) == pytest.approx(-19.67, abs=0.1)
    flags = [
        "--config",
        SAMPLES / "recipe-v1.yaml",
        "--resume",
        SAMPLES / "run-v1.ckpt",
        "--out",
        tmp_path,
    ]
    assert main(["train", *map(str, flags), "--trainer.max_steps", "3"]) == 0
    assert tb.load_pretrained(tmp_path).kappa.tolist() == pytest.approx(KAPPAS, rel=0.05)


@pytest.mark.parametrize(("name", "nmse_db"), [("bmsgrahtp", -8.973), ("bmsgrasp", -9.6733)])
def test_the_first_shipped_checkpoints_give_what_they_gave(name, nmse_db):
    capture, path = (
        read_capture(SAMPLES / "capture-v1.npz"),
        SAMPLES / f"unrolled-{name}-v1.safetensors",
    )
    found = tb.load_pretrained(path, capture.operator, adc=capture.adc)(capture.signs, 15.0)
    assert float(tb.nmse_db(found.channel, capture.channel)) == pytest.approx(nmse_db, abs=1e-3)


def test_pickled_estimators_of_the_first_release():
    signs, stored = torch.load(SAMPLES / "modules-v1.pt", weights_only=False)
    for estimator, estimate in stored:
        # A float32 fit stops within its tolerance, and where exactly is not promised.
        assert tb.nmse_db(estimator(signs, 15.0).channel, estimate.channel) < -60


def test_public_functions_stay_importable_from_their_first_modules():
    from torchbms.receiver.sionna import from_sionna

    from torchbms.physics.simulation import random_paths

    assert (random_paths, from_sionna) == (tb.random_paths, receiver.from_sionna)
    for old, new in RENAMED.items():
        assert importlib.import_module(f"torchbms.{old}").__name__.endswith(f".{new}")
    assert importlib.import_module("torchbms.diagnosis.hardware").HardwareCheck is tb.HardwareCheck


def test_every_module_of_the_third_release_has_its_classes_and_public_functions():
    for line in (SAMPLES / "modules-v3.txt").read_text().splitlines():
        module, *names = line.split()
        assert set(names) <= set(dir(importlib.import_module(module))), module


@torch.no_grad()
def test_pickles_of_the_third_release():
    check, stored = torch.load(SAMPLES / "modules-v3.pt", weights_only=False)
    assert check.masked.nonzero().tolist() == [[2]]
    for module, inputs, then in stored:
        now = module(*inputs)
        if isinstance(then, tb.Estimate):
            assert tb.nmse_db(now.channel, then.channel) < -25
        else:
            assert ((now.llrs > 0) == (then.llrs > 0)).float().mean() > 0.98


def test_file_names_say_their_job_without_their_folder():
    names = [path.name for path in (ROOT / "torchbms").rglob("[!_]*.py")]
    assert len(names) == len(set(names))


@pytest.mark.parametrize("version", [1, 2])
def test_stored_sweeps(tmp_path, version):
    stored = read_scores(SAMPLES / f"scores-v{version}.csv")
    assert bool(stored[0].setting) == (version == 2)
    study = Study(front_end=tb.FrontEnd(rx=8, tx=8), values=[0, 10], num_channels=5)
    fresh = sweep(["bmsgrasp"], study, tmp_path, progress=False)
    assert [score.method for score in stored] == [score.method for score in fresh]
    np.testing.assert_allclose(
        *([(s.nmse_db, s.rate) for s in table] for table in (stored, fresh)), atol=0.05
    )


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if re.search("```python|\n\\$ torchbms", p.read_text(encoding="utf-8"))],
    ids=lambda page: page.name,
)
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if re.search("sionna|--mcs", page.read_text(encoding="utf-8")):
        pytest.importorskip("sionna.phy", reason="the sionna extra is not installed")
    run_page(page)


@pytest.mark.draws
def test_the_figures_are_drawn_from_their_tables(tmp_path):
    for table in (ROOT / "docs/figures").glob("*.csv"):
        shutil.copy(table, tmp_path)
    figures.draw(tmp_path)
    assert {path.stem for path in tmp_path.glob("*.png")} == set(figures.FIGURES)


def test_links_in_the_docs_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.parametrize(
    "command",
    [
        "classical --antennas 16",
        "train_unrolled --antennas 12 --steps 30",
        "as_a_layer --antennas 16 --steps 30 --test-channels 200",
        "own_estimator --antennas 12 --steps 25 --test-channels 100",
        "own_prior --antennas 8 --steps 30",
        "coded_link --antennas 16",
        "ofdm_link --antennas 32 --slots 1",
    ],
)
def test_examples_run_and_improve(command, tmp_path, monkeypatch, capsys):
    name, *flags = command.split()
    if name.endswith("_link"):
        pytest.importorskip("sionna.phy", reason="the sionna extra is not installed")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, *flags])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    before, after = map(
        float,
        re.findall(r"^(?:Before|After|GraSP|GridlessBMS): (\S+)", capsys.readouterr().out, re.M),
    )
    assert after < before


@pytest.mark.parametrize(
    "name",
    sorted(
        {p.stem for p in (ROOT / "benchmarks").glob("*.py")}
        - {"cases", "fault_kinds", "common", "misframing", "paper", "random_links"}
    ),
)
def test_help_starts_no_benchmark(name, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--help"])
    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    with pytest.raises(SystemExit) as stop:
        runpy.run_path(str(ROOT / "benchmarks" / f"{name}.py"), run_name="__main__")
    assert stop.value.code == 0
    assert capsys.readouterr().out.startswith("usage:")


@pytest.mark.parametrize(("suffix", "load"), [("npz", np.load), ("mat", scipy.io.loadmat)])
def test_version_2_captures_results_and_checkpoints(tmp_path, suffix, load):
    path, out = SAMPLES / f"capture-v2.{suffix}", tmp_path / f"a.{suffix}"
    checkpoint = SAMPLES / "checkpoint-v2.safetensors"
    for operator in (read_capture(path).operator, tb.load_pretrained(checkpoint).operator):
        assert (operator.num_taps, operator.rolloff, operator.symbol_length) == (4, 0.25, 16)
    assert (
        main(
            [
                "estimate",
                str(path),
                "--out",
                str(out),
                "--method",
                str(checkpoint),
                "--fft-size",
                "8",
            ]
        )
        == 0
    )
    stored, fresh = load(SAMPLES / f"result-v2.{suffix}"), load(out)
    for name in ("channel", "frequency_response", "frequencies", "result_version"):
        np.testing.assert_allclose(fresh[name], stored[name], atol=0.02)
    np.testing.assert_allclose(fresh["delay"][:, 0], stored["delay"][:, 0], atol=0.02)
    assert set(stored) <= set(fresh)


@pytest.mark.parametrize(("suffix", "load"), [("npz", np.load), ("mat", scipy.io.loadmat)])
def test_version_3_captures_results_and_checkpoints(tmp_path, suffix, load):
    path, out = SAMPLES / f"capture-v3.{suffix}", tmp_path / f"a.{suffix}"
    learned = tb.load_pretrained(SAMPLES / "checkpoint-v3.safetensors")
    assert float(learned.weights.site.strengths.sum()) == pytest.approx(8.42, abs=0.01)
    for operator in (read_capture(path).operator, learned.operator):
        assert (operator.rx.sizes, operator.tx.sizes) == ((2, 4), (2, 2))
    assert main(["estimate", str(path), "--out", str(out), "--method", "gridless"]) == 0
    stored, fresh = load(SAMPLES / f"result-v3.{suffix}"), load(out)
    for name in ("channel", "result_version"):
        np.testing.assert_allclose(fresh[name], stored[name], atol=0.02)
    np.testing.assert_allclose(fresh["sin_aoa"][:, 0], stored["sin_aoa"][:, 0], atol=0.02)


@torch.no_grad()
def test_a_site_of_the_second_release_is_as_good_as_it_was():
    stored = {name: torch.tensor(v) for name, v in np.load(SAMPLES / "site-v1.npz").items()}
    found = tb.load_pretrained(SAMPLES / "site-v1.safetensors")(stored["signs"], 0.0).channel
    now, then = (tb.nmse_db(each, stored["channel"]) for each in (found, stored["estimate"]))
    assert now < then + 0.1


def test_the_api_page_has_every_name_that_the_manual_uses():
    public = [*API["public"]()]
    classes = [base for *_, item in public for base in getattr(item, "__mro__", ())]
    ours = {name for c in classes if c.__module__.startswith("torchbms") for name in vars(c)}
    listed = {name.rpartition(".")[2] for _, name, _ in public}
    listed |= {*re.findall(r"^- `(\w+)`", API["reference"](), re.M)}
    for page in (page for page in PAGES if page.name not in ("api.md", "architecture.md")):
        parts = re.findall(r"```python(.*?)```|`([^`\n]+)`", page.read_text("utf-8"), re.S)
        code = " ".join(map("".join, parts))
        imported = " ".join(re.findall(r"from torchbms\S* import ([\w, ]+)", code))
        used = {*re.findall(r"\w+", imported), *re.findall(r"\btb\.(?!pieces|mcs_)(\w+)", code)}
        assert (used | ours & {*re.findall(r"\.([a-z]\w+)", code)}) - listed == set(), page.name


def test_one_command_covers_the_manuals_benchmarks_and_figures():
    commands = [command.split() for command in (*remeasure.TIMED, *remeasure.OTHERS)]
    text = " ".join(page.read_text("utf-8") for page in PAGES)
    pattern = r"python benchmarks/(?!figures)(\S+\.py)((?: [a-z][a-z0-9]*)*)"
    for script, parts in re.findall(pattern, text):
        known = {word for words in commands if words[0] == script for word in words}
        assert {script, *parts.split()} <= known
    made = {*remeasure.PICTURES.values()}
    made |= {
        x for name, (table, _) in figures.FIGURES.items() for x in (f"{name}.png", f"{table}.csv")
    }
    shown = {path.name for path in (ROOT / "docs/figures").glob("[!w]*.[pc][ns][gv]")}
    assert shown <= made


def test_that_command_resumes_and_renews_a_figure(tmp_path, monkeypatch, capsys):
    sweep = (
        "torchbms sweep --rx 4 --tx 2 --values 0 --num-channels 2 --methods lmmse --out runs/grid"
    )
    monkeypatch.setattr(remeasure, "TIMED", [sweep])
    monkeypatch.setattr(remeasure, "OTHERS", ["no_such_script.py"])
    assert not remeasure.remeasure(tmp_path / "work", tmp_path, tmp_path, "")
    assert not (tmp_path / "grid.png").exists()
    assert remeasure.remeasure(tmp_path / "work", tmp_path, tmp_path, "sweep")
    assert (tmp_path / "grid.png").exists()
    assert capsys.readouterr().out.count("done: ") == 1
