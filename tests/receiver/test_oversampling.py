"""ADCs that sample faster than their analogue filter is wide."""

import math

import numpy as np
import pytest
import torch

import torchbms as tb
from tests.receiver.slots import comb_frame, information, noiseless, paths
from tests.support import randn, rng
from torchbms.cli import main
from torchbms.experiments import link
from torchbms.receiver import JointReceiver, Uplink
from torchbms.receiver.joint.whitening import Whitener

pytestmark = pytest.mark.filterwarnings("error::torchbms.MisfitWarning")
BAND = 64
SMALL = "--rx 16 --users 2 --resource-blocks 4 --model sparse --bits-per-symbol 2"


def behind_a_filter(factor, snr_db, antennas=12, count=4):
    """The frame, the bits, the channel, and the ADC's input by the definition."""
    frame = comb_frame(3, tones=48, fft_size=factor * BAND)
    channel = paths(comb_frame(3, tones=48, fft_size=BAND), tb.ULA(antennas), count)
    bits = torch.randint(2, (count, 3, frame.num_bits), generator=rng(0)).float()
    bins = torch.zeros(count, antennas, 8, frame.fft_size, dtype=torch.complex128)
    bins[..., torch.arange(BAND) - BAND // 2] = randn(count, antennas, 8, BAND, seed=1)
    noise = torch.fft.ifft(bins, norm="ortho") + randn(*bins.shape, seed=2) * 0.1 / factor**0.5
    received = 10 ** (snr_db / 20) * noiseless(frame, bits, channel) + noise.flatten(2)
    return frame, bits, channel, received.cfloat()


@torch.no_grad()
def kept(factor, snr_db=3.0, adc=None, count=4, **options):
    frame, bits, _, received = behind_a_filter(factor, snr_db, count=count)
    adc = adc or tb.OneBitADC()
    found = JointReceiver(frame, 12, adc, **options)(adc(received), snr_db)
    return float(information(found.llrs, bits).mean()), found


@pytest.mark.parametrize(("snr_db", "count"), [(-3.0, 12), (6.0, 2)])
def test_each_doubling_of_the_rate_keeps_more_bits(snr_db, count):
    scores = [kept(factor, snr_db, count=count, passband=BAND)[0] for factor in (1, 2, 4, 8)]
    assert scores[1] > scores[0] + 0.04
    assert scores[2] > scores[1]
    assert scores[3] > scores[2] - 0.003


@pytest.mark.parametrize("bits", [0, 1, 3])
def test_a_filter_that_is_not_stated_does_no_harm(bits):
    def score(factor):
        adc = tb.UniformADC(3, input_power=5.5 / factor) if bits == 3 else None
        return kept(factor, adc=adc if bits else tb.IdealADC())[0]

    assert score(4) > score(1) - 0.01


def test_the_noise_is_that_of_a_subcarrier():
    noise = kept(4, adc=tb.IdealADC(), passband=BAND)[1].noise_power
    assert float(noise.mean()) == pytest.approx(1, rel=0.1)


def test_a_saturated_slot_keeps_its_bits_behind_a_filter():
    assert kept(2, 25.0, passband=BAND)[0] > kept(1, 25.0)[0] - 0.005


def test_slots_behind_a_filter_do_not_depend_on_their_batch_and_have_gradients():
    frame, _, _, received = behind_a_filter(2, 0.0, antennas=4, count=2)
    receiver = JointReceiver(frame, 4, tb.IdealADC(), passband=BAND, num_rounds=3)
    llrs = receiver(received.requires_grad_()).llrs
    torch.testing.assert_close(llrs[1], receiver(received[1]).llrs, atol=2e-2, rtol=1e-2)
    (gradient,) = torch.autograd.grad(llrs[0].square().sum(), received)
    assert gradient[0].abs().min() > 0
    assert not gradient[1].any()


@pytest.mark.parametrize("rank", [0, 2])
def test_a_whitener_agrees_with_dense_matrices(rank):
    scale, outside = 0.5 + torch.rand(2, 1, 5, generator=rng(0), dtype=torch.float64)
    root, noise = randn(1, 5, rank, rank), 0.7 / scale**2
    whitener = Whitener.of(scale, outside, randn(1, 5, rank, seed=1), root @ root.mH)
    identity = torch.eye(5, dtype=torch.complex128).expand(1, 5, 5, 5)
    dense = whitener.apply(identity).inverse()
    torch.testing.assert_close(whitener.covariance(identity), dense)
    both = whitener.plus_white(noise).apply(identity).inverse()
    torch.testing.assert_close(both, dense + torch.diag_embed(noise))


def test_the_simulated_noise_has_the_spectrum_of_the_filter():
    frame = comb_frame(1, fft_size=128)
    silent = torch.zeros(64, 1, 1, 1, dtype=torch.complex64)
    options = {"adc": tb.IdealADC(), "generator": rng(0), "passband": 32}
    noise = frame.observe(torch.zeros(1, frame.num_bits), silent, 0.0, **options)
    spectrum = torch.fft.fft(noise, norm="ortho").abs().square().mean(0)
    inside = torch.fft.fftfreq(frame.length).abs() < 1 / 8
    assert float(spectrum[inside].mean()) == pytest.approx(1, rel=0.03)
    assert float(spectrum[~inside].median()) == pytest.approx(0.01 / 4, rel=0.05)


@pytest.mark.parametrize(("passband", "cause"), [(23, "at least 24"), (33, "limit of 32")])
def test_a_passband_holds_the_subcarriers_and_fits_the_fft(passband, cause):
    with pytest.raises(ValueError, match=f"passband.*{cause}"):
        JointReceiver(comb_frame(), 4, passband=passband)


@pytest.mark.parametrize("bits", [1, 3])
def test_a_file_keeps_its_passband_and_decodes_cleanly(bits, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = f"{SMALL} --bits {bits} --oversampling 4 --cyclic-prefix 4 --antenna-snr-db 6"
    assert main(f"simulate --slots 2 {flags} --out a.npz".split()) == 0
    sent = np.load("a.npz")
    assert (sent["passband"], sent["fft_size"], sent["cyclic_prefix"][0]) == (64, 256, 16)
    for more, name in (("", "b"), ("--passband 64", "c"), ("--passband 128", "d")):
        assert main(f"decode a.npz --out {name}.npz --quiet {more}".split()) == 0
    assert not capsys.readouterr().err
    stored, same, other = (np.load(f"{name}.npz") for name in "bcd")
    assert (stored["bits"] != sent["sent_bits"]).mean() < 1e-3
    assert np.array_equal(stored["sinr_db"], same["sinr_db"])
    assert not np.array_equal(stored["sinr_db"], other["sinr_db"])


@pytest.mark.parametrize("bits", [1, 2])
def test_in_a_link_only_the_joint_receiver_uses_the_further_samples(bits, tmp_path):
    slow = Uplink(rx=8, users=2, resource_blocks=2, bits_per_symbol=4, model="sparse", bits=bits)
    (joint, linear), (fast_joint, fast_linear) = (
        link(["joint", "linear"], uplink, [4.0], tmp_path / name, max_blocks=8, progress=False)
        for name, uplink in (("slow", slow), ("fast", slow.changed(oversampling=4)))
    )
    assert fast_joint.ber < joint.ber
    assert abs(math.log(fast_linear.ber / linear.ber)) < 0.2
