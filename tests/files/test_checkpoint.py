import json

import pytest
import safetensors.torch
import torch

import torchbms as tb
from tests.support import SYSTEMS, draw, rng, ula
from torchbms.files.checkpoint import PRETRAINED, locate, pack


@pytest.mark.parametrize(
    "build",
    [
        lambda operator, adc: tb.UnrolledBMSGraSP(operator, 2, 2, eta=0.7, shared=True, adc=adc),
        lambda operator, adc: tb.UnrolledBMSGraHTP(
            operator, 3, damping=9.0, prior_variance=2.0, adc=adc
        ),
        lambda operator, adc: tb.GridlessBMS(
            operator, gates="learned", prior_variance=None, adc=adc
        ),
    ],
)
def test_a_checkpoint_rebuilds_the_same_estimator(tmp_path, build, make_adc):
    operator = SYSTEMS["spaced-calibrated"]()
    estimator = build(operator, make_adc(operator)).eval().requires_grad_(False)
    for parameter in estimator.parameters():
        parameter += torch.randn(parameter.shape, generator=rng()) / 3
    tb.save_estimator(estimator, tmp_path / "a.safetensors")
    loaded = tb.load_pretrained(tmp_path / "a.safetensors").requires_grad_(False)
    signs = draw(operator, 3, 10.0, adc=estimator.adc)[2]
    assert not loaded.training
    assert torch.equal(loaded(signs, 10.0).channel, estimator(signs, 10.0).channel)


@pytest.mark.parametrize("name", PRETRAINED)
def test_shipped_weights_work_on_their_own_system_and_on_another(name):
    assert tb.load_pretrained(name).operator.grid == (
        (128, 128) if name == "neural" else (256, 256)
    )
    operator = ula(32, 40, grid=(96, 96))
    _, channel, signs = draw(operator, 24, 12.0, num_paths=3)
    with torch.no_grad():
        found = tb.load_pretrained(name, operator, num_paths=3)(signs, 12.0).channel
    assert (
        tb.nmse_db(found, channel)
        < tb.nmse_db(tb.BMSGraSP(operator, 3)(signs, 12.0).channel, channel) + 0.5
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-9], "truncated"),
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), "checksum"),
        (lambda data: data.replace(b'num_paths\\": 4', b'num_paths\\": 5'), "checksum"),
        (lambda data: safetensors.torch.save({"a": torch.ones(1)}), "not a torchbms checkpoint"),
    ],
)
def test_a_damaged_checkpoint_is_refused(tmp_path, spoil, message):
    (tmp_path / "a.safetensors").write_bytes(spoil(locate("unrolled-bmsgrasp").read_bytes()))
    with pytest.raises(ValueError, match=message):
        tb.load_pretrained(tmp_path / "a.safetensors")


def test_a_newer_format_and_an_unknown_name_are_refused(tmp_path):
    tensors, text = pack(tb.GridlessBMS(ula()))
    safetensors.torch.save_file(
        tensors, tmp_path / "a", {"torchbms": json.dumps(json.loads(text) | {"version": 6})}
    )
    with pytest.raises(ValueError, match=r"version 6.*upgrade"):
        tb.load_pretrained(tmp_path / "a")
    with pytest.raises(ValueError, match="unrolled-bmsgrahtp"):
        tb.load_pretrained("unrolled")


@pytest.mark.parametrize("name", PRETRAINED)
@torch.no_grad()
def test_each_shipped_checkpoint_beats_its_untrained_start(name):
    operator = ula(64, 80)
    trained, snr_db = tb.load_pretrained(name, operator), torch.linspace(-10, 0, 128)
    untrained = type(trained)(operator, **trained.settings()).eval()
    _, channel, signs = draw(operator, 128, snr_db, num_paths=4)
    better, worse = (tb.nmse_db(e(signs, snr_db).channel, channel) for e in (trained, untrained))
    assert better < worse - (0.05 if name == "gridless" else 0.3)
