"""A user's own estimator, loss and data: trained, saved, resumed and swept."""

import copy
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchbms as tb
from tests.own_parts import Beams
from tests.solvers.test_stages import sparse_denoiser
from tests.support import SAMPLES, draw, randn, rng, ula
from tests.training.test_training import data, trainer
from torchbms.experiments import Study, sweep
from torchbms.receiver import Receiver
from torchbms.training import ChannelDataModule, EstimatorModule, ReceiverModule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
CHANNELS = draw(ula(8, 10), 40, 0.0, num_paths=4)[1]


class Scaled(nn.Module):
    """It has an operator and no ADC, and returns a tensor."""

    def __init__(self, operator):
        super().__init__()
        self.operator, self.linear = operator, tb.BussgangLMMSE(operator.with_grid((8, 8)), 4)
        self.gain = nn.Parameter(torch.tensor(0.3 + 0j))

    def forward(self, signs, snr_db=None):
        return self.gain * self.linear(signs, snr_db).channel


class Shrink(nn.Module):
    def __init__(self):
        super().__init__()
        self.level = nn.Parameter(torch.tensor(0.2))

    def forward(self, noisy, noise_power, side=None):
        found = sparse_denoiser(noisy, self.level * noise_power)
        return found if side is None else found * side["mask"]


BUILDERS = {
    "module": Scaled,
    "denoiser": lambda operator: tb.PlugAndPlay(operator, Shrink(), max_iterations=2),
    "layers": lambda operator: tb.Unrolled(operator, [tb.pieces.GraHTPLayer(2) for _ in "ab"]),
}
own_estimators = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


def same_weights(a, b):
    return all(x.equal(y) for x, y in zip(a.parameters(), b.parameters(), strict=True))


@own_estimators
def test_training_saving_and_resuming(build, tmp_path):
    operator, other = ula(8, 10), tb.FrontEnd(rx=8, tx=8, pilots="random").operator()
    pilots, signs = other.pilots.clone(), draw(operator, 3, 10.0)[2]
    whole, half, path = build(operator), build(operator), tmp_path / "half.ckpt"
    trainer(max_steps=4).fit(EstimatorModule(whole), data(operator))
    (first := trainer(max_steps=2)).fit(EstimatorModule(half), data(operator))
    first.save_checkpoint(path)
    assert not same_weights(half, whole)

    trainer(max_steps=4).fit(
        EstimatorModule(resumed := build(other)), data(operator), ckpt_path=path
    )
    assert same_weights(resumed, whole)
    tb.save_estimator(half, tmp_path / "half.safetensors")
    like, expected = build(other), half.eval()(signs, 10.0)
    for loaded in (
        tb.load_pretrained(tmp_path / "half.safetensors", like=like),
        tb.load_pretrained(path, like=build),
        EstimatorModule.load_from_checkpoint(path, like=like).eval(),
    ):
        torch.testing.assert_close(
            loaded(signs, 10.0).channel if build is not Scaled else loaded(signs, 10.0),
            getattr(expected, "channel", expected),
        )
    assert same_weights(like, build(other))
    assert torch.equal(other.pilots, pilots)
    assert tb.load_pretrained(path, other, like=build).operator.pilots.equal(pilots)


def test_a_state_dict_spares_the_pilots_of_other_estimators():
    operator, other = ula(8, 10), tb.FrontEnd(rx=8, tx=8, pilots="random").operator()
    mine, baseline = BUILDERS["denoiser"](operator), tb.BMSGraSP(operator, 2)
    mine.load_state_dict(BUILDERS["denoiser"](other).state_dict())
    assert mine.operator.pilots.equal(other.pilots)
    assert baseline.operator.pilots.equal(ula(8, 10).pilots)


def test_a_measurement_of_ones_own_is_saved_with_the_weights(tmp_path):
    mine, like = (tb.PlugAndPlay(Beams(randn(6, 4, seed=k), randn(4, 8)), Shrink()) for k in (1, 2))
    tb.save_estimator(mine, tmp_path / "a")
    loaded = tb.load_pretrained(tmp_path / "a", like=like)
    torch.testing.assert_close(loaded.state_dict(), mine.state_dict())
    assert not like.operator.combiner.equal(mine.operator.combiner)


def test_loading_names_what_is_missing_or_wrong():
    path, operator = SAMPLES / "checkpoint-v5.safetensors", ula(8, 10)
    loaded = tb.load_pretrained(path, like=BUILDERS["layers"])
    assert [layer.kappa.item() for layer in loaded.layers] == pytest.approx([0.5, 2.0])
    for like, message in (
        (None, "like="),
        (Scaled, "gives a Scaled"),
        (tb.Unrolled(operator, [tb.pieces.GraHTPLayer(2)]), "differs .* in 'layers.1"),
        (BUILDERS["layers"](ula(4, 10)), "other sizes"),
    ):
        with pytest.raises(ValueError, match=message):
            tb.load_pretrained(path, like=like)
    with pytest.raises(ValueError, match="leave out like="):
        tb.load_pretrained("gridless", like=Scaled)


SOURCES = {
    "tensor": lambda: CHANNELS,
    "path": lambda: np.savez("mine.npz", channel=CHANNELS.numpy()) or "mine.npz",
    "dataset": lambda: TensorDataset(CHANNELS),
    "list": lambda: [*CHANNELS],
    "function": lambda: lambda count: CHANNELS[torch.randint(40, (count,))],
    "seeded": lambda: (
        lambda count, generator: CHANNELS[torch.randint(40, (count,), generator=generator)]
    ),
}


@pytest.mark.parametrize("source", SOURCES)
def test_channels_in_any_form(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def rows(loader):
        channel = torch.cat([batch.channel for batch, _ in zip(loader, range(4), strict=False)])
        overlap = (
            tb.normalize(channel, per_channel=True).flatten(1)
            @ tb.normalize(CHANNELS, per_channel=True).flatten(1).mH
        ).abs()
        assert (overlap.amax(1) > 3.999).all()
        return overlap.argmax(1).tolist()

    first, again = (
        ChannelDataModule(ula(8, 10), channels=SOURCES[source](), batch_size=8) for _ in "ab"
    )
    trained = rows(first.train_dataloader())
    assert trained == rows(again.train_dataloader())
    assert trained[:8] != trained[8:16]
    if source not in ("function", "seeded"):
        held = [{*rows(loader)} for loader in (first.val_dataloader(), first.test_dataloader())]
        assert sorted([*trained, *held[0], *held[1]]) == [*range(40)]


def test_channels_that_cannot_serve_are_refused():
    for channels, message in (
        (CHANNELS[:, :4], "channels of the tensor"),
        (CHANNELS * (torch.arange(40) > 0)[:, None, None], "all zero"),
        (CHANNELS[:2], "at least 3"),
        (DataLoader(CHANNELS), "goes to Trainer.fit"),
        (TensorDataset(CHANNELS, CHANNELS), "dicts of 'channel' and 'side'"),
        (lambda count: CHANNELS[:1], "asked for 16"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            next(iter(ChannelDataModule(ula(8, 10), channels=channels).train_dataloader()))


@pytest.mark.parametrize("dataset", [CHANNELS, TensorDataset(CHANNELS)], ids=["tensor", "dataset"])
def test_a_plain_loader_trains_a_module_that_knows_no_operator(dataset):
    class Bare(nn.Module):
        def __init__(self):
            super().__init__()
            self.matrix = nn.Parameter(torch.zeros(10, 8, dtype=torch.complex64))

        def forward(self, signs, snr_db):
            return signs @ self.matrix

    loader, runner = DataLoader(dataset, batch_size=20), trainer(max_epochs=20)
    module = EstimatorModule(Bare(), learning_rate=0.005, snr_db=(0, 10), operator=ula(8, 10))
    runner.fit(module, loader)
    (scores,) = runner.test(module, loader, verbose=False)
    assert scores["test/nmse_db@10dB"] < scores["test/nmse_db@5dB"] < -2
    with pytest.raises(ValueError, match="have their own"):
        trainer(max_steps=1).fit(module, data(ula(8, 10)))
    with pytest.raises(ValueError, match="has no operator"):
        trainer(max_steps=1).fit(EstimatorModule(Bare()), loader)
    trainer(max_steps=1).fit(module := EstimatorModule(Bare()), data(ula(8, 10)))
    assert module.estimator.matrix.any()


def test_a_receiver_trains_on_a_plain_loader():
    estimator = tb.UnrolledBMSGraHTP(ula(8, 10), 2, 1)
    module = ReceiverModule(Receiver(estimator), data_snr_db=5, snr_db=10)
    trainer(max_steps=2).fit(module, DataLoader(CHANNELS, batch_size=8))
    assert estimator.log_kappa.any()


@pytest.mark.parametrize("kind", ["module", "layers", "neural"])
def test_a_loss_of_ones_own_sees_the_stages_that_count(kind, tmp_path):
    seen, operator = [], ula(8, 10)

    def loss(found, true):
        seen.append(found)
        return (found - true).abs()

    estimator = BUILDERS.get(kind, lambda x: tb.NeuralBMS(x, num_layers=3))(operator)
    before, runner = copy.deepcopy(estimator), trainer(max_steps=1)
    runner.fit(EstimatorModule(estimator, loss=loss), data(operator))
    assert len(seen) == {"module": 1, "layers": 2, "neural": 3}[kind]
    assert not same_weights(before, estimator)
    runner.save_checkpoint(tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match="pass it as loss="):
        EstimatorModule.load_from_checkpoint(tmp_path / "a.ckpt", like=BUILDERS.get(kind))


def test_side_information_follows_its_sample_and_reaches_training():
    operator, masks = ula(8, 10), torch.rand(2, 3, 8, 1, generator=rng()) < 0.7
    signs = draw(operator, (2, 3), 10.0)[2]
    estimator = tb.PlugAndPlay(operator, Shrink())
    with torch.inference_mode():
        found = estimator(signs, 10.0, side={"mask": masks.clone()})
    assert len(found.iterations.unique()) > 1
    assert torch.equal(found.channel.abs().sum(-1, keepdim=True) > 0, masks)
    with pytest.raises(ValueError, match=r"begin \[2, 3\]"):
        estimator(signs, 10.0, side={"mask": masks[0]})
    items = [{"channel": h, "side": {"mask": torch.zeros(8, 1)}} for h in CHANNELS]
    module = EstimatorModule(BUILDERS["denoiser"](operator))
    for given in (DataLoader(items, batch_size=8), ChannelDataModule(operator, channels=items)):
        assert trainer().test(module, given, verbose=False)[0]["test/nmse_db"] == pytest.approx(0)


def test_a_denoiser_may_use_autograd_in_inference_mode():
    def gradient_step(noisy, noise_power):
        with torch.enable_grad():
            x = noisy.detach().requires_grad_()
            potential = (noise_power * torch.fft.fft2(x, norm="ortho").abs().sum((1, 2))).sum()
            return noisy - torch.autograd.grad(potential, x)[0]

    estimator, signs = tb.PlugAndPlay(ula(8, 10), gradient_step), draw(ula(8, 10), 3, 10.0)[2]
    expected = estimator(signs, 10.0).channel
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            torch.testing.assert_close(estimator(signs.clone(), 10.0).channel, expected)


def learning(what, kind=tb.GridlessBMS):
    adcs = {
        "thresholds": lambda: tb.OneBitADC(thresholds=nn.Parameter(0.3 * randn(16, 8).cfloat())),
        "edges": lambda: tb.FewBitADC(nn.Parameter(torch.tensor([-0.5, 0.0, 0.5]))),
    }
    operator = tb.FrontEnd(rx=16, tx=4, pilot_length=8).operator(learn_pilots=what == "pilots")
    return kind(operator, 2, adc=adcs.get(what, tb.OneBitADC)())


@pytest.mark.parametrize(
    ("what", "kind"),
    [("thresholds", tb.GridlessBMS), ("edges", tb.GridlessBMS), ("edges", tb.BussgangLMMSE)],
)
def test_an_adc_learns_far_above_the_noise(what, kind):
    estimator, runner = learning(what, kind), trainer(max_steps=30)
    source = data(estimator.operator, snr_db=(25, 25), val_snr_db=[25], batch_size=16, val_size=200)
    module = EstimatorModule(estimator, learning_rate=0.2, decay_steps=30)
    before = runner.test(module, source, verbose=False)[0]["test/nmse_db"]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*plain gradient")
        runner.fit(module, source)
    assert runner.test(module, source, verbose=False)[0]["test/nmse_db"] < before - 1


@pytest.mark.parametrize("what", ["thresholds", "edges", "pilots"])
def test_a_learned_front_end_is_saved_and_swept(what, tmp_path):
    estimator, runner = learning(what), trainer(max_steps=2)
    runner.fit(EstimatorModule(estimator, learning_rate=0.3), data(estimator.operator))
    runner.save_checkpoint(path := tmp_path / "a.ckpt")
    assert same_weights(EstimatorModule.load_from_checkpoint(path).estimator, estimator)
    study = Study(front_end=tb.FrontEnd(rx=16, tx=4, pilot_length=8), values=[10], num_channels=8)
    with pytest.warns(UserWarning, match="scored with its own learned"):
        scores = sweep({"a": estimator, "b": str(path)}, study, tmp_path, progress=False)
    assert scores[0].nmse_db == pytest.approx(scores[1].nmse_db, abs=0.01)


def test_gradient_settings_are_used_or_refused():
    operator = ula(8, 10)
    for estimator, options, message in (
        (Scaled(operator), {"gradient": "unbiased"}, "that learn"),
        (Scaled(operator), {"gradient": "score"}, "must be one of"),
        (Scaled(operator), {"gradient": "plain", "draws": 2}, "does not apply"),
        (Scaled(operator), {"stage_weight": 1}, "needs stages"),
        (Scaled(operator), {"operator": ula(8, 10)}, "of its own"),
        (learning("edges", tb.BussgangLMMSE), {"gradient": "bound"}, "finds paths"),
    ):
        with pytest.raises(ValueError, match=message):
            trainer(max_steps=1).fit(
                EstimatorModule(estimator, **options), data(estimator.operator)
            )
