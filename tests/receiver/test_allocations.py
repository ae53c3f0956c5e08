"""Frames whose users have their own elements, constellations and waveforms."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.nn.functional import softplus

import torchbms as tb
from tests.receiver.slots import comb_frame, paths, send
from tests.support import SAMPLES, randn, rng
from torchbms.cli import main
from torchbms.ep.messages import Message
from torchbms.experiments import link
from torchbms.files.slot_capture import SlotCapture, read_slots, write_slots
from torchbms.receiver import Frame, Grant, JointReceiver, Uplink, modulate
from torchbms.receiver.joint.deciding import Decider
from torchbms.receiver.joint.lanes import Lanes
from torchbms.training import JointReceiverModule, SlotDataModule


def allocated(bands, bits, tones=96, fft_size=128, dtype=torch.complex64, **more):
    """A band is a range of subcarriers, and which of two combs has its pilots."""
    pilots = torch.zeros(len(bands), 14, tones, dtype=dtype)
    data = torch.zeros(pilots.shape, dtype=torch.bool)
    for user, (first, stop, comb) in enumerate(bands):
        own = slice(first + comb, stop, 2)
        pilots[user, 2, own] = 2**0.5 * randn(tones, seed=user).sgn()[own]
        data[user, :, first:stop] = torch.arange(14)[:, None] != 2
    return Frame(pilots, data, fft_size=fft_size, bits_per_symbol=bits, **more)


def mixed(**more):
    points = [None, None, 1j ** (torch.arange(8) / 2), None]
    return allocated(
        [(0, 24, 0), (12, 36, 1), (30, 42, 0), (60, 72, 0)],
        [2, 4, 3, 1],
        constellation=points,
        transform_precoding=[False, True, False, True],
        rotation=randn(4, 14, 1).sgn(),
        **more,
    )


def sent_over(frame, antennas, snr_db, count=2, levels_db=0.0):
    channel = paths(frame, tb.ULA(antennas), count) * 10 ** (
        torch.tensor(levels_db).view(-1, 1, 1) / 20
    )
    bits = (
        torch.randint(2, (count, frame.num_users, frame.num_bits), generator=rng())
        * frame.bit_mask()
    )
    return bits, channel, frame.observe(bits, channel, snr_db, generator=rng())


def per_bit(frame, llrs, bits):
    """The information of each user."""
    nats = (softplus(llrs * (1 - 2 * bits)) * frame.bit_mask()).sum(2).mean(0)
    return 1 - nats / torch.tensor(frame.bit_counts) / math.log(2)


def test_the_grid_follows_its_definition():
    frame, turns = mixed(), randn(4, 14, 1).sgn().cfloat()
    assert frame.bit_counts == (13 * 24 * 2, 13 * 24 * 4, 13 * 12 * 3, 13 * 12)
    bits = sent_over(frame, 1, 0.0, 1)[0][0]
    grid, rows = frame.grid(bits), torch.arange(14) != 2
    plain = modulate(bits[0, :624], 2).view(13, 24) * turns[0, rows]
    spread = np.fft.fft(modulate(bits[1], 4).view(13, 24) * turns[1, rows], norm="ortho")
    torch.testing.assert_close(grid[0, rows, :24], plain)
    np.testing.assert_allclose(grid[1, rows, 12:36], spread, atol=1e-5)
    torch.testing.assert_close(grid * ~frame.data, frame.pilots)


def test_users_on_other_bands_share_a_lane():
    lanes = Lanes(mixed())
    assert (lanes.count, lanes.num_subcarriers, lanes.rivals) == (2, 54, [[1], [0, 2], [1], []])
    windows = randn(3, 128)
    torch.testing.assert_close(lanes.from_bins(lanes.to_bins(windows)), windows)
    torch.testing.assert_close(lanes.to_bins(windows)[:, 42:54], mixed().to_grid(windows)[:, 60:72])


def test_despreading_is_the_dense_lmmse():
    frame = allocated([(0, 6, 0)], 2, 6, 8, torch.complex128, transform_precoding=True)
    noisy = Message(randn(1, 6, 14, 1), 0.1 + randn(1, 6, 14, 1, seed=1).abs() ** 2)
    prior = Message(randn(1, 6, 14, 1, seed=2), torch.full((1, 6, 14, 1), 0.3).double())
    found = Decider(frame.groups()[0]).as_points(noisy, prior)
    dft = torch.fft.fft(torch.eye(6).cdouble(), norm="ortho")
    (y, noise), (mean, variance) = ((x[0, :, 5, 0] for x in each) for each in (noisy, prior))
    covariance = torch.linalg.inv(dft.mH @ (dft / noise[:, None]) + torch.diag(1 / variance))
    posterior = covariance @ dft.mH @ (y / noise + mean / variance)
    precision = 1 / covariance.diagonal().real - 1 / variance
    expected = (posterior / covariance.diagonal() - dft.mH @ mean / variance) / precision
    torch.testing.assert_close([x[0, :, 5, 0] for x in found], [expected, 1 / precision])


@torch.no_grad()
@pytest.mark.parametrize("told", [False, True])
def test_unlike_users_are_detected_together(told):
    frame = mixed()
    bits, channel, signs = sent_over(frame, 16, 10.0)
    found = JointReceiver(frame, 16)(signs, 10.0, channel=channel if told else None)
    assert per_bit(frame, found.llrs, bits).min() > 0.93
    assert not (found.llrs * ~frame.bit_mask()).any()
    in_band = frame.data.any(1)[:, None]
    assert not (found.response * ~in_band).any()
    assert (
        tb.nmse_db(
            found.response.flatten(2), (channel * in_band).expand_as(found.response).flatten(2)
        )
        < -12
    )
    assert found.misfit.max() == 1


@torch.no_grad()
def test_a_strong_neighbour_on_other_blocks_does_little_harm():
    frame = allocated([(0, 48, 0), (48, 96, 0)], 4)
    bits, _, signs = sent_over(frame, 32, 10.0, levels_db=[0.0, 10.0])
    together = per_bit(frame, JointReceiver(frame, 32)(signs).llrs, bits)[0]
    alone = JointReceiver(Frame(**frame.arguments([0])), 32)(signs).llrs
    assert together > 0.95 > per_bit(frame, alone, bits[:, :1])[0]


@torch.no_grad()
def test_a_mask_per_user_changes_nothing_where_all_are_equal():
    frame = comb_frame()
    signs, each = send(frame, paths(frame, tb.ULA(8), 2), 3.0).signs, frame.arguments()
    apart = Frame(**each | {"data": frame.data.expand(2, -1, -1)})
    assert Frame(**each).is_uniform
    assert not apart.is_uniform
    expected = JointReceiver(frame, 8)(signs).llrs
    torch.testing.assert_close(JointReceiver(apart, 8)(signs).llrs, expected, atol=0.02, rtol=0.01)


def test_gradients_reach_pilots_and_points():
    arguments = mixed().arguments()
    pilots, points = map(torch.nn.Parameter, (arguments["pilots"], arguments["constellation"][2]))
    frame = Frame(**arguments | {"pilots": pilots, "constellation": [None, None, points, None]})
    bits, _, signs = sent_over(frame, 4, 0.0)
    per_bit(frame, JointReceiver(frame, 4, num_rounds=4)(signs).llrs, bits).sum().backward()
    assert all(0 < slope.norm() < torch.inf for slope in (*pilots.grad, points.grad))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bits_per_symbol": [2, 4]}, "one for each of the 4 users"),
        ({"rotation": torch.full((14, 1), 0.3)}, "phasors"),
        ({"rotation": torch.ones(5)}, "does not fit"),
        ({"data": mixed().data * (torch.arange(4) != 1)[:, None, None]}, "user 1 has no data"),
        ({"data": mixed().data * (torch.arange(96) != 20)}, "user 1 has pilots or gaps"),
        ({"data": mixed().data | (torch.arange(96) == 0)}, "both a pilot and data"),
    ],
)
def test_bad_allocations_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        Frame(**mixed().arguments() | change)


@pytest.mark.parametrize("name", ["a.npz", "a.mat", str(SAMPLES / "slots-v4.npz")])
def test_files_hold_any_frame(name, tmp_path):
    frame, path = mixed(), tmp_path / name
    bits, _, signs = sent_over(frame, 8, 10.0, 1)
    if not Path(name).is_absolute():
        write_slots(path, SlotCapture(signs=signs, frame=frame, rx=tb.ULA(8), adc=tb.OneBitADC()))
    torch.testing.assert_close(read_slots(path).frame.grid(bits), frame.grid(bits))
    assert main(f"decode {path} --out {tmp_path}/o.npz --quiet --plot".split()) == 0
    assert (np.load(tmp_path / "o.npz")["bits"] != bits.numpy()).mean() < 0.02


GRANTS = (
    Grant(num_blocks=2, bits_per_symbol=4, level_db=6),
    Grant(first_block=1, first_symbol=4, transform_precoding=True),
)
UPLINK = Uplink(rx=8, bits_per_symbol=2, resource_blocks=3, model="clustered", grants=GRANTS)


def test_an_uplink_with_grants_links_and_trains(tmp_path):
    joint, separate = link(
        ["joint", "separate"], UPLINK, [8], tmp_path, max_blocks=8, progress=False
    )
    assert joint.ber < separate.ber < 0.2
    module = JointReceiverModule(JointReceiver(UPLINK.frame(), 8))
    batch = next(iter(SlotDataModule(UPLINK, snr_db=(8, 8)).train_dataloader()))
    assert module._scores(batch)["cross_entropy"].max() < 0.2


def test_grants_come_from_a_file(tmp_path, monkeypatch, capsys):
    pytest.importorskip("sionna.phy", reason="the sionna extra is not installed")
    monkeypatch.chdir(tmp_path)
    Path("g.yaml").write_text("- {num_blocks: 2, mcs: 5}\n- {first_block: 1, first_symbol: 7}\n")
    flags = "--slots 2 --rx 16 --resource-blocks 4 --model clustered --antenna-snr-db 8 --ptrs"
    for timing in ("", "--carrier-hz 28e9"):
        assert main(f"simulate --out a.npz --grants g.yaml {flags} {timing}".split()) == 0
        assert main(["decode", "a.npz", "--out", "b.npz", "--quiet"]) == 0
        np.testing.assert_array_equal(np.load("b.npz")["bits"], np.load("a.npz")["sent_bits"])
    assert not capsys.readouterr().err
    Path("g.yaml").write_text("- {blocks: 2}\n")
    assert main(f"simulate --out a.npz --grants g.yaml {flags}".split()) == 2
    assert "a grant has no 'blocks'" in capsys.readouterr().err


def test_the_phase_noise_of_an_uplink_has_its_stated_steps():
    uplink = Uplink(rx=1, users=8, bits_per_symbol=2, resource_blocks=1, model="sparse")
    channel = uplink.changed(phase_noise_deg=5.0).draw(8, rng()).channel[:, 0, :, :, 0]
    steps = (channel[..., 1:] * channel[..., :-1].conj()).angle().rad2deg()
    assert float(steps.std()) == pytest.approx(5, rel=0.1)
