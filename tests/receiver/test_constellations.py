"""BPSK, and constellations of a user's own."""

import math

import numpy as np
import pytest
import scipy.io
import torch

import torchbms as tb
from tests.receiver.slots import comb_frame, information, paths, send
from tests.support import SAMPLES, randn, rng
from torchbms.cli import main
from torchbms.files.slot_capture import read_slots
from torchbms.receiver import ExactDetector, Frame, JointReceiver, modulate


def ring(count, radius=1.0, turn=0.0):
    return radius * torch.exp(2j * math.pi * (torch.arange(count) + turn) / count)


def unit(points):
    return points / points.abs().square().mean().sqrt()


# The bits, the points, and in how many rotations they look the same.
KINDS = {
    "bpsk": (1, None, 2),
    "8psk": (3, ring(8), 8),
    "apsk": (4, unit(torch.cat([ring(4, 1, 0.5), ring(12, 2.7, 0.5)])), 4),
    "pam": (2, unit(torch.tensor([-3.0, -1, 3, 1])), 2),
    "on-off": (1, unit(torch.tensor([0.0, 1])), 1),
}


@pytest.fixture(autouse=True)
def _no_grad():
    with torch.no_grad():
        yield


def test_labels():
    assert modulate(torch.tensor([0, 1, 1]), 1).tolist() == [1, -1, -1]
    bits = torch.tensor([0, 0, 1, 1, 1, 0])
    assert torch.equal(modulate(bits, 3, constellation=ring(8)), ring(8)[[1, 6]])


@pytest.mark.parametrize(("bits", "points", "symmetry"), KINDS.values(), ids=KINDS)
def test_llrs_without_an_adc_are_those_of_the_definition(bits, points, symmetry):
    frame = comb_frame(1, 40, 48, 48, bits, constellation=points)
    assert frame.symmetry == symmetry
    sent = send(frame, channel := torch.ones(1, 1, 1, 40, 48) + 0j, 6.0, tb.IdealADC())
    found = JointReceiver(frame, 1, tb.IdealADC())(sent.signs, 6.0, channel=channel).llrs
    seen = frame.to_grid(sent.signs[0, 0].view(40, 48))[frame.data]
    points = torch.tensor([1.0, -1]) if points is None else points
    odds = (-(seen[:, None] - 10**0.3 * points).abs().square()).double().exp()
    labels = torch.tensor([[int(c) for c in f"{k:0{bits}b}"] for k in range(2**bits)]).double()
    exact = ((odds @ labels) / (odds @ (1 - labels))).log().flatten()
    # The receiver measures the noise, and raises it wherever the symbols show more.
    assert (found.flatten() - exact).norm() < 0.05 * exact.norm()


@pytest.mark.parametrize(("bits", "points", "_"), KINDS.values(), ids=KINDS)
def test_blind_with_carrier_offsets_it_comes_near_a_known_channel(bits, points, _):
    frame = comb_frame(2, 14, 48, 64, bits, rows=(1, 11), constellation=points)
    channel, receiver = paths(frame, tb.ULA(32), 3), JointReceiver(frame, 32)
    snr_db, offsets = 3.0 * bits - 12, torch.tensor([0.03, -0.02]).expand(3, 2)
    sent, steady = (send(frame, channel, snr_db, offsets=each) for each in (offsets, None))
    told = information(receiver(steady.signs, snr_db, channel=channel).llrs, sent.bits).mean()
    assert information(receiver(sent.signs).llrs, sent.bits).mean() > told - 0.04 > 0.45


def test_qam_given_by_its_points_equals_the_built_in_one():
    labels = torch.tensor([[int(c) for c in f"{k:04b}"] for k in range(16)])
    frames = [comb_frame(constellation=c) for c in (None, modulate(labels.flatten(), 4))]
    sent = send(frames[0], channel := paths(frames[0], tb.ULA(8), 2), 3.0)
    known = {"channel": channel, "prior_llrs": randn(2, 2, frames[0].num_bits).real}
    llrs = [JointReceiver(frame, 8)(sent.signs, 3.0, **known).llrs for frame in frames]
    torch.testing.assert_close(*llrs, atol=0.01, rtol=0.01)


def test_the_narrowband_detectors_take_bpsk():
    channel, bits = randn(16, 3), torch.randint(2, (3, 50), generator=rng())
    signs = tb.OneBitADC()(2 * channel @ modulate(bits, 1).to(channel) + randn(16, 50, seed=1))
    assert ((ExactDetector(1)(signs, channel, 6.0) > 0) != bits).sum() == 0


@pytest.mark.parametrize(
    ("bits", "points", "message"),
    [
        (2, ring(8), r"has shape \[4\], got \[8\]"),
        (3, 2 * ring(8), "mean power of 4"),
        (2, ring(4)[[0, 1, 2, 1]], "points 1 and 3"),
        (1, torch.tensor([1, math.nan]), "NaN"),
        (1, torch.nn.Parameter(torch.tensor([1.0, -1.0])), "must be complex"),
        (3, None, "other constellations by their points"),
    ],
)
def test_bad_points_are_refused(bits, points, message):
    with pytest.raises(TypeError if "complex" in message else ValueError, match=message):
        comb_frame(bits=bits, constellation=points)


@pytest.mark.parametrize("name", KINDS)
def test_decode_reads_the_points_as_matlab_saves_them(name, tmp_path):
    bits, points, _ = KINDS[name]
    frame = comb_frame(bits=bits, constellation=points)
    sent = send(frame, paths(frame, tb.ULA(32), 1), 6.0, tb.IdealADC())
    described = {"bits_per_symbol": 1} if points is None else {"constellation": points.numpy()}
    arrays = {"samples": sent.signs[0], "pilots": frame.pilots, "data": frame.data}
    scipy.io.savemat(tmp_path / "c.mat", {k: v.numpy() for k, v in arrays.items()} | described)
    flags = f"--out {tmp_path}/a.npz --fft-size 32 --bits 0 --noise-power 1"
    assert main(f"decode {tmp_path}/c.mat {flags}".split()) == 0
    np.testing.assert_array_equal(np.load(tmp_path / "a.npz")["bits"], sent.bits)


def test_version_3_slots_hold_their_constellation():
    capture = read_slots(SAMPLES / "slots-v3.npz")
    assert isinstance(capture.frame, Frame)
    torch.testing.assert_close(capture.frame.constellation, ring(8))
    found = JointReceiver(capture.frame, capture.rx)(capture.signs).llrs > 0
    assert (found.flatten(1) != capture.sent_bits).float().mean() < 0.01
