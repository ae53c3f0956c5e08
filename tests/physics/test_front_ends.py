"""Combiners, arrays by their positions, and mixed ADCs."""

import copy
import functools
import math

import lightning
import numpy as np
import pytest
import torch
from torch import nn

import torchbms as tb
from tests.receiver import slots
from tests.solvers.kinds import ALL
from tests.support import SAMPLES, phases, randn, rng
from torchbms.cli import main
from torchbms.ep.linear_step import linear_step
from torchbms.ep.messages import Message
from torchbms.experiments import Study, sweep
from torchbms.files.capture import Capture, read_capture, write_capture
from torchbms.files.slot_capture import SlotCapture, read_slots, write_slots
from torchbms.receiver import JointReceiver, Receiver
from torchbms.training import ChannelDataModule, EstimatorModule


def ring(size):
    angles = torch.arange(size) * (2 * math.pi / size)
    return torch.stack([angles.cos(), angles.sin()], 1) * size / (4 * math.pi)


def hybrid(beams=24, **options):
    pilots = tb.zadoff_chu_pilots(4, 24, num_taps=options.get("num_taps", 1))
    combiner = tb.random_beams(16, beams, generator=rng())
    return tb.MIMOOperator(pilots, 16, combiner=combiner, **options)


def mixed(size=8):
    dithered = tb.OneBitADC(thresholds=torch.tensor([0.5 - 1j]))
    special = [tb.UniformADC(3, input_power=4.0), tb.OneBitADC(), tb.IdealADC(), dithered]
    return tb.MixedADC(special + [tb.OneBitADC() for _ in range(size - 4)])


def scored(estimator, snr_db=12.0, count=12):
    operator = estimator.operator
    channel = operator.channel(tb.random_paths(operator, 2, count, generator=rng(1)))
    signs = tb.observe(operator, channel, snr_db, adc=estimator.adc, generator=rng(2))
    with torch.no_grad():
        return float(tb.nmse_db(estimator(signs, snr_db).channel, channel))


@pytest.mark.parametrize("beams", [3, 5, 9])
def test_a_combiner_is_its_dense_matrix(beams):
    combiner, pilots, channel = randn(5, beams), phases(3, 4), randn(2, 5, 3, seed=1)
    operator = tb.MIMOOperator(pilots, 5, combiner=combiner)
    samples = tb.observe(operator, channel, 0.0, adc=tb.IdealADC(), noise=0 * randn(beams, 4))
    torch.testing.assert_close(samples, combiner.mH @ channel @ pilots)
    tb.check_contract(operator.measurement())

    dense = torch.kron(combiner.mH.contiguous(), pilots.mT.contiguous())
    covariance = torch.linalg.inv(torch.eye(15) / 0.7 + dense.mH @ dense / 0.2)
    step, level = linear_step(operator, True), torch.ones(2).double()
    found, nmse = step.lmmse(step.matched(Message(samples, 0.2 * level)), 0.7 * level)
    torch.testing.assert_close(
        found.flatten(1), samples.flatten(1) @ (covariance @ dense.mH).mT / 0.2
    )
    torch.testing.assert_close(nmse, level * covariance.diagonal().real.mean() / 0.7)


@pytest.mark.parametrize("beams", [2, 6])
def test_the_linear_step_has_the_gradient_of_a_combiner(beams):
    def filtered(combiner, values, ratio):
        operator = tb.MIMOOperator(tb.dft_pilots(2, 2, dtype=values.dtype), 4, combiner=combiner)
        return tuple(linear_step(operator, True)._filtered(values, ratio))

    inputs = randn(4, beams), randn(1, 4, 2, seed=1), torch.tensor([3.0]).double()
    assert torch.autograd.gradcheck(filtered, [x.requires_grad_() for x in inputs])


@torch.no_grad()
@pytest.mark.parametrize("beams", [16, 64])
def test_a_combiner_does_as_well_as_the_pilots_of_the_transposed_problem(beams):
    combiner = tb.random_beams(32, beams, generator=rng())
    operator = tb.MIMOOperator(torch.eye(8) * 32**0.5, 32, combiner=combiner)
    transposed = tb.MIMOOperator(combiner * 32**0.5, 8)
    channel = tb.random_channels(operator, 24, model="sparse", generator=rng(1))
    signs = tb.observe(operator, channel, 8.0, generator=rng(2))
    ours = tb.NeuralBMS(operator)(signs, 8.0).channel
    theirs = tb.NeuralBMS(transposed)(signs.mH.resolve_conj(), 8.0).channel.mH
    assert tb.nmse_db(ours, channel) < tb.nmse_db(theirs, channel) + 0.3 < -5


@torch.no_grad()
def test_beams_that_are_aimed_at_a_sector_do_not_mislead_the_layers():
    plain = tb.FrontEnd(rx=32, tx=8).operator()
    operator = plain.with_combiner(plain.rx.steering(torch.arange(-6, 7)[:, None] / 16))
    paths = tb.random_paths(operator, 2, 24, generator=rng())
    channel = operator.channel(paths._replace(sin_aoa=paths.sin_aoa / 3))
    signs = tb.observe(operator, channel, 8.0, generator=rng())
    ours, sparse = (kind(operator)(signs, 8.0) for kind in (tb.NeuralBMS, tb.GridlessBMS))
    assert tb.nmse_db(ours.channel, channel) < min(tb.nmse_db(sparse.channel, channel) + 1, -3)
    assert ours.misfit.max() == 1


OTHERS = {
    "beams": lambda: (hybrid(), None),
    "beams and taps": lambda: (hybrid(num_taps=4), None),
    "ring": lambda: (tb.MIMOOperator(hybrid().pilots, rx_array=tb.PositionArray(ring(16))), None),
    "mixed": lambda: (hybrid().with_combiner(None), mixed(16)),
}


@functools.cache
def usual_score(name, num_taps):
    return scored(ALL[name](hybrid(num_taps=num_taps).with_combiner(None), 2).eval(), count=6)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("kind", OTHERS)
def test_every_estimator_serves_them(name, kind):
    operator, adc = OTHERS[kind]()
    ours = scored(ALL[name](operator, 2, adc=adc).eval(), count=6)
    assert ours < usual_score(name, operator.num_taps) / 3


def test_the_bound_behind_a_combiner_is_that_of_the_transposed_problem():
    combiner, paths = randn(6, 9), tb.Paths(randn(2), *torch.tensor([[0.1, -0.5], [0.3, 0.7]]))
    operator = tb.MIMOOperator(torch.eye(4).cdouble(), 6, combiner=combiner)
    turned = tb.Paths(paths.gain.conj(), paths.sin_aod, paths.sin_aoa)
    expected = tb.cramer_rao_bound(tb.MIMOOperator(combiner, 4), turned, 10.0)
    torch.testing.assert_close(tb.cramer_rao_bound(operator, paths, 10.0), expected)


@pytest.mark.parametrize("kind", [tb.GridlessBMS, tb.NeuralBMS, tb.UnrolledBMSGraHTP])
def test_phase_shifters_learn_and_keep_their_connections(kind):
    start = tb.random_beams(8, 6, panels=2, generator=rng())
    operator = tb.MIMOOperator(phases(2, 8).cfloat(), 8, combiner=tb.PhaseShifters(start))
    channel = operator.channel(tb.random_paths(operator, 2, 4, generator=rng()))
    found = kind(operator, 2)(tb.observe(operator, channel, 5.0, generator=rng()).detach(), 5.0)
    tb.nmse(found.channel, channel).sum().backward()
    torch.optim.Adam(operator.parameters(), 0.3).step()
    assert ((operator.combiner - start).abs() > 0.1).sum() == 24
    torch.testing.assert_close(operator.combiner.abs(), torch.block_diag(*torch.ones(2, 4, 3) / 2))


def test_the_checks_of_the_hardware_see_beams():
    operator = hybrid()
    channel = tb.random_channels(operator, 12, model="sparse", generator=rng())
    signs = tb.observe(operator, channel, 12.0, generator=rng())
    assert not tb.check_hardware(operator, signs, 12.0).notes
    signs[:, 20] = 1 + 1j
    assert tb.check_hardware(operator, signs, 12.0).masked.nonzero().tolist() == [[20]]
    late = tb.observe(operator, channel, 20.0, generator=rng()).roll(9, 2)
    with pytest.warns(tb.MisfitWarning), torch.no_grad():
        tb.NeuralBMS(operator)(late, 20.0)


@pytest.mark.parametrize(
    ("positions", "uniform"),
    [
        (torch.tensor([[m / 2, 3.0] for m in range(7)]), tb.ULA(7)),
        (torch.arange(7.0)[:, None] * torch.tensor([0.3, 0, 0.4]), tb.ULA(7)),
        (torch.tensor([[0, r / 2, c / 2] for r in range(3) for c in range(4)]), tb.UPA(3, 4)),
    ],
)
def test_positions_on_a_lattice_steer_as_a_uniform_array(positions, uniform):
    array = tb.PositionArray(positions)
    directions = randn(5, uniform.num_axes).real
    assert array.shape == uniform.shape
    torch.testing.assert_close(
        array.steering(directions), uniform.steering(directions), atol=1e-5, rtol=0
    )


@pytest.mark.parametrize("positions", [ring(12), randn(9, 3).real, torch.zeros(1, 2)])
def test_positions_keep_the_contract_at_either_end(positions):
    tb.check_contract(array := tb.PositionArray(positions))
    operator = tb.MIMOOperator(phases(array.size, 40).cfloat(), 8, tx_array=array)
    bound = tb.cramer_rao_bound(operator, tb.random_paths(operator, 2, 12, generator=rng(1)), 12.0)
    assert scored(tb.GridlessBMS(operator)) < 10 * bound.mean().log10() + 3


def test_a_mixed_adc_is_each_chains_own():
    adc, received = mixed(), 2 * randn(3, 8, 5)
    tb.check_contract(adc, shape=(8, 1))
    samples, rows = adc(received), received.split(1, 1)
    assert adc.counts == [1, 5, 1, 1]
    each = [own(row) for own, row in zip(adc.adcs, rows, strict=True)]
    torch.testing.assert_close(samples, torch.cat(each, 1))
    nats = [own.log_likelihood(y, x / 2) for own, y, x in zip(adc.adcs, each, rows, strict=True)]
    torch.testing.assert_close(adc.log_likelihood(samples, received / 2), torch.cat(nats, 1))


@pytest.mark.filterwarnings("ignore::torchbms.MisfitWarning")
@pytest.mark.parametrize("kind", [tb.GridlessBMS, tb.NeuralBMS])
def test_two_unquantised_chains_cure_the_loss_far_above_the_noise(kind):
    operator = tb.MIMOOperator(tb.zadoff_chu_pilots(8, 10), 40)
    adc = tb.MixedADC([tb.IdealADC()] * 2 + [tb.OneBitADC()] * 38)
    assert scored(kind(operator, adc=adc), 45.0) < scored(kind(operator), 45.0) - 8


@torch.no_grad()
def test_the_receiver_takes_a_ring_and_mixed_adcs(tmp_path):
    frame, array, adc = slots.comb_frame(), tb.PositionArray(ring(16)), mixed(16)
    gains = randn(2, 1, 2, 3).cfloat() * (16 / 3) ** 0.5
    channel = (array.steering(torch.tensor([[1, 0], [-0.6, 0.8], [0, -1]]))[:, None] * gains).sum(3)
    bits = torch.randint(2, (2, 2, frame.num_bits), generator=rng())
    errors = []
    for each in (tb.OneBitADC(), adc):
        signs = frame.observe(bits, channel[..., None, None], 4.0, adc=each, generator=rng())
        errors.append(((JointReceiver(frame, array, each)(signs).llrs > 0) != bits).float().mean())
    assert errors[1] < errors[0] < 0.1
    write_slots(tmp_path / "a.npz", SlotCapture(signs=signs, frame=frame, rx=array, adc=adc))
    assert torch.equal(read_slots(tmp_path / "a.npz").rx.positions, array.positions)
    assert main(f"decode {tmp_path}/a.npz --out {tmp_path}/b.npz --quiet".split()) == 0
    assert (np.load(tmp_path / "b.npz")["bits"] != bits.numpy()).mean() < errors[0]


def all_three():
    array, combiner = tb.PositionArray(ring(12)), tb.random_beams(12, 8, generator=rng())
    operator = tb.MIMOOperator(tb.zadoff_chu_pilots(2, 16), rx_array=array, combiner=combiner)
    channel = operator.channel(tb.random_paths(operator, 2, 3, generator=rng()))
    signs = tb.observe(operator, channel, 12.0, adc=mixed(), generator=rng())
    levels = torch.full((3,), 12.0)
    return Capture(signs=signs, operator=operator, adc=mixed(), channel=channel, snr_db=levels)


@torch.no_grad()
@pytest.mark.parametrize("name", ["a.npz", "a.mat", SAMPLES / "capture-v4.npz", "a.safetensors"])
def test_files_hold_them(name, tmp_path):
    capture, path = all_three(), tmp_path / name
    estimator = tb.GridlessBMS(capture.operator, gates="learned", adc=capture.adc)
    if path.suffix == ".safetensors":
        tb.save_estimator(estimator, path)
        stored = tb.load_pretrained(path)
    else:
        if isinstance(name, str):
            write_capture(path, capture)
        stored = read_capture(path)
        torch.testing.assert_close(stored.channel, capture.channel)
        assert main(f"estimate {path} --out {tmp_path}/o.npz --quiet --plot".split()) == 0
        expected = tb.NeuralBMS(capture.operator, adc=capture.adc)(capture.signs, 12.0).channel
        np.testing.assert_allclose(np.load(tmp_path / "o.npz")["channel"], expected, atol=1e-3)
    operator = stored.operator.float()
    again = tb.observe(operator, capture.channel, 12.0, adc=stored.adc, generator=rng())
    torch.testing.assert_close(again, capture.signs)


def test_commands_take_them_from_files_and_flags(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    capture = all_three()
    operator, combiner = capture.operator, capture.operator.combiner.numpy()
    signs = tb.observe(operator, capture.channel, 12.0, generator=rng())
    np.savez("a.npz", Y=signs, S=operator.pilots, H=capture.channel, combiner=combiner, snr_db=12)
    np.save("ring.npy", ring(12))
    assert (
        main(
            [
                "estimate",
                "a.npz",
                "--out",
                "o.npz",
                "--combiner",
                "a.npz",
                "--positions",
                "ring.npy",
            ]
        )
        == 0
    )
    assert np.median(np.load("o.npz")["nmse"]) < 0.2
    assert "note" not in capsys.readouterr().err
    assert main(["estimate", "a.npz", "--out", "o.npz"]) == 0
    assert "'combiner' is not used" in capsys.readouterr().err

    sizes = "--rx 8 --tx 4 --beams 6"
    assert main(f"simulate --out b.npz {sizes} --num-channels 2".split()) == 0
    assert read_capture("b.npz").operator.combiner.shape == (8, 6)
    flags = "--system.beams 6 --estimator.learn_combiner true --steps 2 --learning-rate 0.1"
    flags += " --rx 8 --tx 4 --batch-size 2 --data.val_size 2 --data.val_snr_db 10"
    assert main(f"train {flags} --export w.safetensors".split()) == 0
    learned = tb.load_pretrained("w.safetensors").operator.combiner
    assert (learned - read_capture("b.npz").operator.combiner).abs().max() > 1e-3
    torch.testing.assert_close(learned.abs(), torch.full((8, 6), 8**-0.5))
    assert main(["evaluate", "w.safetensors", "--num-channels", "2", "--snr-db", "10"]) == 0
    assert "6 beams" in capsys.readouterr().out
    chosen = "--methods w.safetensors --num-channels 2 --values 10"
    assert main(f"sweep --out s {sizes} {chosen}".split()) == 0
    assert "its own learned combiner" in capsys.readouterr().err


@pytest.mark.parametrize("kind", [tb.PhaseShifters, nn.Parameter])
def test_a_module_that_is_loaded_again_goes_on_learning_its_combiner(kind, tmp_path):
    operator = hybrid().with_combiner(kind(hybrid().combiner.clone()))
    trainer = lightning.Trainer(max_steps=1, accelerator="cpu", barebones=True, limit_val_batches=0)
    module = EstimatorModule(tb.UnrolledBMSGraHTP(operator, 2, 1))
    trainer.fit(module, ChannelDataModule(operator, batch_size=2))
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    again = EstimatorModule.load_from_checkpoint(tmp_path / "a.ckpt")
    torch.testing.assert_close(dict(again.named_parameters()), dict(module.named_parameters()))


def test_a_sweep_refuses_another_combiner(tmp_path):
    front_end = tb.FrontEnd(rx=8, tx=4, beams=8)
    other = tb.GridlessBMS(front_end.operator().with_combiner(None))
    with pytest.raises(ValueError, match="another combiner"):
        sweep({"other": other}, Study(values=[10], front_end=front_end, num_channels=2), tmp_path)


def test_a_copy_follows_its_own_combiner():
    operator = hybrid().with_combiner(nn.Parameter(hybrid().combiner.clone()))
    twin = copy.deepcopy(operator).double()
    assert twin.combiner.dtype == torch.complex128
    torch.testing.assert_close(twin.with_grid((32, 8)).combiner.cfloat(), operator.combiner)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hybrid().with_combiner(randn(24, 16)), "one row per antenna"),
        (lambda: hybrid().with_combiner(torch.zeros(16, 4)), "all zero"),
        (lambda: tb.random_beams(16, 6, panels=4), "cannot share"),
        (lambda: Receiver(tb.GridlessBMS(hybrid())), "no combiner"),
        (lambda: tb.PositionArray(torch.zeros(8, 4)), r"\[M, 2\] or \[M, 3\]"),
        (lambda: tb.MIMOOperator(phases(1, 4), rx_array=tb.PositionArray(ring(512))), "grid"),
        (lambda: tb.GridlessBMS(hybrid(), adc=mixed(16)), "16 ADCs for 24 chains"),
    ],
)
def test_bad_front_ends_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_hardware_that_hears_nothing_is_refused():
    first, second = torch.eye(2).cfloat()
    with pytest.raises(ValueError, match="zero for every transmit antenna that has pilots"):
        tb.MIMOOperator(second[:, None], 2, tx_array=tb.ULA(2, calibration=first))
    with pytest.raises(ValueError, match="zero for every receive antenna"):
        tb.MIMOOperator(
            first[None], rx_array=tb.ULA(2, calibration=first), combiner=second[:, None]
        )


@torch.no_grad()
@pytest.mark.parametrize("learns", [False, True])
def test_pilots_that_light_a_sector_do_better_than_no_estimate(learns):
    pilots = tb.dft_pilots(16, 8)
    operator = tb.MIMOOperator(tb.LearnablePilots(pilots) if learns else pilots, 32)
    channel = tb.random_channels(operator, 16, model="sparse", generator=rng())
    signs = tb.observe(operator, channel, 5.0, generator=rng())
    with torch.set_grad_enabled(learns):
        assert tb.nmse_db(tb.NeuralBMS(operator)(signs, 5.0).channel, channel) < -0.5


@pytest.mark.filterwarnings("ignore::torchbms.MisfitWarning")
@pytest.mark.parametrize("absent", [0, -1])
@pytest.mark.parametrize("end", ["rx_array", "tx_array"])
def test_gains_of_zero_thin_an_array(end, absent):
    gains = torch.ones(16).cfloat()
    gains[[absent, 3, 4, 9]] = 0
    arrays = {"rx_array": tb.ULA(16), end: tb.ULA(16, calibration=gains)}
    assert scored(tb.NeuralBMS(tb.MIMOOperator(tb.zadoff_chu_pilots(16, 20), **arrays))) < -8
