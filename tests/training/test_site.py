import re

import numpy as np
import pytest
import torch

import torchbms as tb
from tests.support import randn, rng, ula
from torchbms._tensors import phasor
from torchbms.cli import main
from torchbms.priors.site import _rician_gain

OPERATOR = tb.FrontEnd(rx=8, tx=16).operator()


def site(count, seed):
    """The same 24 rays with new gains."""
    rays = tb.random_paths(OPERATOR, 3, rays=8, spread_deg=4, generator=rng(1))
    gains = torch.randn(count, 24, dtype=torch.complex64, generator=rng(seed))
    sines = (field.expand(count, -1) for field in rays[1:])
    return tb.normalize(OPERATOR.channel(tb.Paths(gains, *sines)))


@torch.no_grad()
def gain_over_generic(estimator, channel):
    signs = tb.observe(OPERATOR, channel, 0.0, generator=rng())
    generic, own = (
        tb.nmse_db(e(signs, 0.0).channel, channel) for e in (tb.NeuralBMS(OPERATOR), estimator)
    )
    return generic - own


@pytest.mark.parametrize("shared", [True, False])
def test_the_prior_helps_at_its_site_and_harms_nowhere(shared):
    estimator, elsewhere = (
        tb.NeuralBMS(OPERATOR, site=True),
        tb.random_channels(OPERATOR, 130, generator=rng(2)),
    )
    estimator.learn_site(site(30, 3) * 1e-25 if shared else elsewhere[100:])
    assert gain_over_generic(estimator, site(100, 4)) > (1 if shared else -0.2)
    assert gain_over_generic(estimator, elsewhere[:100]) > -0.2


def test_one_command_learns_a_site_and_reports_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("h.npz", H=site(30, 3).numpy())
    flags = "--channels h.npz --batch-axis first"
    assert (
        main(f"train site {flags} --steps 8 --data.val_snr_db 0 --export s.safetensors".split())
        == 0
    )
    before, after = map(float, re.findall(r"training +(\S+)", capsys.readouterr().out))
    assert after < before - 1
    assert gain_over_generic(tb.load_pretrained("s.safetensors"), site(100, 4)) > 1
    assert main(f"evaluate s.safetensors {flags} --snr-db 0".split()) == 0
    assert "30 channels: 8x16" in capsys.readouterr().out
    with pytest.raises(ValueError, match="needs 8x16 antennas"):
        tb.load_pretrained("s.safetensors", ula())


def test_learning_a_site_names_what_is_missing():
    with pytest.raises(ValueError, match="site=True"):
        tb.NeuralBMS(OPERATOR).learn_site(site(9, 0))
    with pytest.raises(ValueError, match="at least 4"):
        tb.NeuralBMS(OPERATOR, site=True).learn_site(site(2, 0))


@pytest.mark.parametrize(("steady", "snr"), [(0.0, 3.0), (0.9, 0.5), (0.9, 20.0)])
def test_the_rician_gain_is_the_posterior_mean(steady, snr):
    turns = phasor(2 * torch.pi * torch.rand(400_000, generator=rng(1)))
    prior = (steady * snr) ** 0.5 * turns + ((1 - steady) * snr) ** 0.5 * randn(400_000)
    for seen in (0.7, snr**0.5):
        weights = (-(prior - seen).abs().square()).softmax(0)
        gain = _rician_gain(*torch.tensor([seen**2, snr, steady, 0.0]))
        assert float(gain) * seen == pytest.approx(float((weights * prior.real).sum()), rel=0.03)


def test_only_a_line_of_sight_counts_as_steady():
    path = OPERATOR.channel(tb.random_paths(OPERATOR, 1, generator=rng(2)))
    turns = phasor(2 * torch.pi * torch.rand(30, 1, 1, generator=rng(1)))
    for channels, least, most in (
        (3 * tb.normalize(path) * turns + site(30, 3), 0.85, 0.95),
        (site(30, 3), 0, 0.75),
    ):
        estimator = tb.NeuralBMS(OPERATOR, site=True)
        estimator.learn_site(channels)
        assert least <= estimator.weights.site.steady <= most


@torch.no_grad()
@pytest.mark.filterwarnings("ignore::torchbms.MisfitWarning")
@pytest.mark.parametrize("snr_db", [-5.0, 5.0])
def test_on_a_circle_it_is_near_the_best_estimate_of_a_gaussian_site(snr_db):
    """LMMSE is optimal here, and pays nothing to guard against channels from elsewhere."""
    places = 1.2 * phasor(2 * torch.pi * torch.arange(16) / 16)[:, None]
    waves = phasor(2 * torch.pi * (places * phasor(-torch.tensor([0.3, 0.5, 2.0, 4.1]))).real)
    known, unseen = tb.normalize(waves @ randn(260, 4, 1).cfloat()).split([60, 200])
    operator = tb.MIMOOperator(torch.ones(1, 1, dtype=torch.cfloat), 16)
    estimator = tb.NeuralBMS(operator, adc=tb.IdealADC(), site=True)
    estimator.learn_site(known)
    samples = tb.observe(operator, unseen, snr_db, adc=tb.IdealADC(), generator=rng())
    prior, snr = (known @ known.mH).mean(0), 10 ** (snr_db / 10)
    linear = snr**0.5 * prior @ torch.linalg.solve(snr * prior + torch.eye(16), samples)
    ours, theirs = (
        (each - unseen).norm().log10() * 20 for each in (estimator(samples, snr_db).channel, linear)
    )
    assert ours < theirs + 0.5


def test_a_site_teaches_the_calibration_too():
    gains = phasor(2 * torch.pi * torch.rand(8, generator=rng(5)))
    channels = tb.random_channels(
        OPERATOR.with_gains(rx=gains), 60, model="sparse", generator=rng()
    )
    estimator = tb.NeuralBMS(OPERATOR, site=True)
    estimator.learn_site(channels)
    left = torch.view_as_complex(estimator.weights.site.rx_gains) * gains.conj()
    assert torch.fft.fft(left, 512).abs().max() > 0.98 * 8


@pytest.mark.parametrize(("num_paths", "has_components"), [(3, True), (60, False)])
def test_components_are_kept_only_if_there_are_channels_enough(num_paths, has_components):
    operator, generator = tb.FrontEnd(rx=16, tx=32).operator(), torch.Generator().manual_seed(0)
    rx, tx = (
        end.steering(0.6 * torch.rand(num_paths, 1, generator=generator))
        for end in (operator.rx, operator.tx)
    )
    gains = torch.randn(16, 1, num_paths, dtype=torch.complex64, generator=generator)
    estimator = tb.NeuralBMS(operator, site=True)
    estimator.learn_site(rx * gains @ tx.mH)
    assert bool(estimator.weights.site.strengths.any()) == has_components
