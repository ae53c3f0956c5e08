"""A saved block is reused only for the same method, and a label comes back as it was."""

import csv
import dataclasses
import functools
import threading
import types

import numpy as np
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg

import torchbms as tb
from torchbms.experiments import Study, read_scores, sweep
from torchbms.experiments.identity import identity
from torchbms.experiments.link_receivers import parse_receiver
from torchbms.experiments.plots import line_styles, new_figure
from torchbms.methods import METHODS, parse_method
from torchbms.receiver.uplink import Uplink

STUDY = Study(values=[10], front_end=tb.FrontEnd(rx=4, tx=4), num_channels=4)


@dataclasses.dataclass(slots=True)
class Slotted:
    gain: float


HOLDERS = {
    "list": lambda x: [1, [x]],
    "dict": lambda x: {"a": {"b": x}},
    "set": lambda x: {"a", x},
    "long array": lambda x: np.insert(np.zeros(5000), 2500, x),
    "long tensor": lambda x: torch.zeros(5000).index_fill(0, torch.tensor(2500), x),
    "tensor in a tuple": lambda x: (torch.tensor(1 + 1e-6 * x),),
    "numpy scalar": np.float32,
    "complex": complex,
    "namespace": lambda x: types.SimpleNamespace(gain=x),
    "slots": Slotted,
    "closure": lambda x: lambda: x,
    "default": lambda x: lambda gain=x: gain,
    "partial": lambda x: functools.partial(max, x),
    "function": lambda x: [torch.sin, torch.cos][x > 1],
    "lambda": lambda x: [lambda: 1, lambda: 2][x > 1],
    "class": lambda x: [torch.nn.ReLU, torch.nn.Tanh][x > 1],
    "modules in a list": lambda x: [torch.nn.Dropout(x / 4)],
    "generator": lambda x: torch.Generator().manual_seed(int(x)),
}


class Holder(torch.nn.Module):
    def __init__(self, option):
        super().__init__()
        self._option = option

    def forward(self, signs, snr_db):
        return signs[..., :4] * self._option[0]


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_an_option_of_any_type_counts(hold):
    first, same, other = (identity(Holder(hold(x))) for x in (1.0, 1.0, 2.0))
    assert first == same != other


@pytest.mark.parametrize("name", METHODS)
def test_a_method_that_is_built_again_finds_its_saved_parts(name):
    method, front_end = parse_method(name), STUDY.front_end
    given = front_end.operator(), front_end.adc(), None if method.finds_num_paths else 2
    assert identity(method.build(*given)) == identity(method.build(*given))


@pytest.mark.parametrize("name", ["joint", "told", "linear"])
def test_so_does_a_receiver(name):
    uplink = Uplink(rx=8, users=2, bits_per_symbol=2, resource_blocks=2, model="clustered")
    _, build = parse_receiver(name)
    assert identity(build(uplink, uplink.adc(0))) == identity(build(uplink, uplink.adc(0)))


def test_cycles_end_and_what_cannot_be_read_is_never_taken_for_the_same():
    cycle = []
    cycle.append(cycle)
    assert identity(cycle) != identity([])
    locks = threading.Lock(), threading.Lock()
    assert identity(locks[0]) != identity(locks[1])


def test_an_edited_list_is_scored_again(tmp_path):
    module = Holder([0.1])
    before = sweep({"mine": module}, STUDY, tmp_path, progress=False)[0].nmse_db
    module._option[0] = 3.0
    assert sweep({"mine": module}, STUDY, tmp_path, progress=False)[0].nmse_db > before + 10


@pytest.mark.draws
def test_labels_stay_text_in_the_table_and_the_figures(tmp_path):
    labels = ["=1+1", "-3 dB", "'@quoted", "'plain", r"$\bm{H}$-net", "$5 or $6", "_mine", "1e3"]
    sweep(dict.fromkeys(labels, "lmmse"), STUDY, tmp_path, progress=False)
    assert [score.method for score in read_scores(tmp_path / "scores.csv")][: len(labels)] == labels
    with open(tmp_path / "scores.csv", encoding="utf-8-sig", newline="") as file:
        assert not [row for row in csv.DictReader(file) if row["method"][0] in "=+-@"]

    figure, axes = new_figure("", "")
    for style in line_styles(labels).values():
        axes.plot([0, 1], **style)
    texts = axes.legend().get_texts()
    FigureCanvasAgg(figure).draw()
    shown = [text._preprocess_math(text.get_text()) for text in texts]
    assert [(text.strip("\u200b"), math) for text, math in shown] == [(x, False) for x in labels]
