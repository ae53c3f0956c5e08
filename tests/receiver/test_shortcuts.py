"""What makes the receiver quick loses nothing that the samples show."""

import math

import pytest
import torch
from torch.nn.functional import normalize

import torchbms as tb
from tests.support import randn, rng
from torchbms._linalg import entry_major, many_inverses
from torchbms.ep.adc_step import Readings
from torchbms.ep.messages import Message
from torchbms.ep.subspace_step import refitted_step, white_step
from torchbms.physics.probit import probit
from torchbms.priors.interference import Streams
from torchbms.receiver import JointReceiver, Uplink
from torchbms.receiver.joint.delay_window import Window
from torchbms.receiver.joint.scattering import Scattering

FRAME = Uplink(rx=16, users=1, bits_per_symbol=4, resource_blocks=12, model="sparse").frame()


def response_error_db(channel):
    """At the best scale, which signs hardly show."""
    bits = torch.randint(2, (len(channel), 1, FRAME.num_bits), generator=rng())
    signs = FRAME.observe(bits, channel, 0.0, generator=rng())
    found = JointReceiver(FRAME, 16)(signs, 0.0).response
    found, true = (normalize(x.flatten(1)) for x in (found, channel.expand_as(found)))
    return float(10 * (1 - torch.linalg.vecdot(found, true).abs() ** 2).mean().log10())


def two_paths(delay=0.01, turn=0.0):
    """`[2, M, 1, S, K]`. The second path has this share of a symbol, and this turn per symbol."""
    arrivals = 4 * tb.ULA(16).steering(torch.tensor([[[0.1], [0.6]], [[-0.5], [0.3]]]))
    phases = turn * torch.arange(14.0)[:, None] - 2 * math.pi * delay * torch.arange(144.0)
    first, second = arrivals[:, :, None, None, None].unbind(-1)
    return 0.9 * first + 0.45 * second * torch.exp(1j * phases)


@torch.no_grad()
@pytest.mark.filterwarnings("error::torchbms.MisfitWarning")
@pytest.mark.parametrize("other", [{"delay": 0.22}, {"delay": 0.4}, {"delay": -0.2}, {"turn": 0.1}])
def test_a_far_or_moving_path_is_found_and_fits(other, monkeypatch):
    quick = response_error_db(two_paths(**other))
    for module in ("scattering", "learned_prior"):
        monkeypatch.setattr(f"torchbms.receiver.joint.{module}.window_width", lambda count: count)
    monkeypatch.setattr(Scattering, "shows_motion", lambda _, known, *rest: known.order > 0)
    assert quick < min(response_error_db(two_paths(**other)) + 1.5, -20)  # without the path, -7


def test_the_shortcut_for_margins_of_zero_is_exact():
    others = torch.stack(probit(torch.tensor([0.0, 0.0, 1.0]).double()))
    torch.testing.assert_close(torch.stack(probit(torch.zeros(2).double())), others[:, :2])
    assert others[0, 2] == pytest.approx(math.log(0.8413447460685429))


@pytest.mark.parametrize("may_sync", [True, False])
def test_only_a_slight_change_of_the_noise_waits_for_the_next_step(may_sync):
    mean, noise = randn(2, 4, 8, 256, seed=1), torch.ones(2, 8).double()
    true = torch.tensor([1.04, 2.0]).view(2, 1, 1, 1)
    adc = tb.IdealADC()
    readings = Readings(adc, adc.read(mean / 2**0.5 + true.sqrt() * randn(2, 4, 8, 256, seed=2)))
    cavity = Message(mean, torch.zeros(2, 4, 8).double())
    found = refitted_step(readings, cavity, noise, False, may_sync)
    torch.testing.assert_close(found.noise.mean(1), true.flatten().double(), rtol=0.05, atol=0)
    counted = torch.stack([noise[0], found.noise[1]])
    torch.testing.assert_close(found.score, white_step(readings, cavity, counted).score)


def test_a_window_wraps_around_and_keeps_the_power_in_its_middle():
    spectrum = torch.zeros(2, 20).index_put(
        (torch.tensor([0, 1]), torch.tensor([0, 9])), torch.ones(2)
    )
    window = Window.around(spectrum + 0.05, 5)
    assert window.places.tolist() == [[18, 19, 0, 1, 2], [7, 8, 9, 10, 11]]
    torch.testing.assert_close(window.outside, torch.full((2,), 0.75 / 2))
    assert torch.equal(window.put(window.of(spectrum), torch.zeros(2, 20)), spectrum)


@pytest.mark.parametrize("size", [1, 2, 8])
def test_many_inverses_are_lapacks_also_far_above_the_noise(size):
    columns = randn(50, 16, size) * 10 ** (3 * torch.rand(50, 1, size, generator=rng()))
    variances = torch.rand(50, 1, size, generator=rng()).round() / 2
    matrices = columns.mH @ columns * variances + torch.eye(size)
    found = many_inverses(entry_major(matrices.cfloat(), 2))
    expected = torch.linalg.inv(matrices)
    torch.testing.assert_close(
        found.diagonal(0, 1, 2), expected.diagonal(0, 1, 2).cfloat(), rtol=1e-3, atol=0
    )
    assert tb.nmse_db(found.cdouble(), expected) < -80


@pytest.mark.parametrize("size", [4, 16, 64])
def test_the_bound_on_streams_hides_none_that_counts(size):
    skipped = 0
    for seed, level in enumerate(torch.linspace(0, 1.5, 16).tolist()):
        streams = randn(1, size, 2, seed=seed) @ randn(1, 2, 2000, seed=1) * (level / size) ** 0.5
        rows = randn(1, size, 2000, seed=2) + streams
        exact, quick = (Streams.of(rows @ rows.mH / 4000, 2000, least) for least in (0.0, 0.75))
        if not quick.signatures.any():
            skipped += 1
            assert exact.powers[0, 0] <= 0.75 * exact.floor
    assert 0 < skipped < 16
