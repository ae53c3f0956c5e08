"""Captures that hold unknown streams beside the pilots."""

import pytest
import torch

import torchbms as tb
from tests.support import randn, rng
from torchbms.priors.interference import Streams
from torchbms.solvers.remarks import finding

OPERATOR = tb.FrontEnd(rx=32, tx=8, pilot_length=48).operator()
CHANNEL = tb.random_channels(OPERATOR, 8, model="sparse", generator=rng())
SNR_DB = 15.0


def samples(added, adc=None):
    signal = 10 ** (SNR_DB / 20) * CHANNEL @ OPERATOR.pilots + added
    return (adc or tb.OneBitADC())((signal + randn(*signal.shape, seed=1)).cfloat())


def streams(count, level):
    waves = OPERATOR.rx.steering(2 * torch.rand(8, count, 1, generator=rng(2)) - 1)
    return (32 * level / count) ** 0.5 * waves @ randn(8, count, 48, seed=3).cfloat()


def correlated_noise():
    distance = (torch.arange(32)[:, None] - torch.arange(32)).abs()
    return 2 * torch.linalg.cholesky(0.95**distance).cdouble() @ randn(8, 32, 48, seed=3)


@torch.no_grad()
@pytest.mark.filterwarnings("ignore::torchbms.MisfitWarning")
@pytest.mark.parametrize(
    ("added", "adc", "gain_db"),
    [
        (streams(1, 1), None, 5),
        (streams(1, 10), None, 7),
        (streams(3, 3), None, 5),
        (streams(1, 100), tb.IdealADC(), 15),
        (correlated_noise(), None, 2),
    ],
    ids=["weak", "strong", "three", "unquantised", "correlated noise"],
)
def test_interference_is_rejected(added, adc, gain_db):
    rejected, ignored = (
        tb.NeuralBMS(OPERATOR, adc=adc, reject_interference=reject)(samples(added, adc), SNR_DB)
        for reject in (True, False)
    )
    assert tb.nmse_db(rejected.channel, CHANNEL) < tb.nmse_db(ignored.channel, CHANNEL) - gain_db
    assert (rejected.num_interferers > 0).sum() >= 7
    assert not ignored.num_interferers.any()


@torch.no_grad()
def test_it_says_what_it_found():
    with pytest.warns(tb.MisfitWarning, match="rejected"):
        found = tb.NeuralBMS(OPERATOR)(samples(streams(2, 2)), SNR_DB)
    assert found.num_interferers.median() == 2
    assert 10 * found.interference.median().log10() == pytest.approx(3, abs=2)


@torch.no_grad()
def test_clean_captures_are_left_alone():
    rejected, ignored = (
        tb.NeuralBMS(OPERATOR, reject_interference=reject)(samples(0), SNR_DB)
        for reject in (True, False)
    )
    assert torch.equal(rejected.channel, ignored.channel)
    assert not rejected.remarks()


@pytest.mark.parametrize("count", [0, 1, 3])
def test_streams_are_counted_and_measured(count):
    signatures = torch.linalg.qr(randn(200, 24, count)).Q
    rows = 3 * signatures @ randn(200, count, 100, seed=1) + randn(200, 24, 100, seed=2)
    found = Streams.of(2 * rows @ rows.mH / 100, 100)
    assert (found.number() == count).float().mean() > 0.9
    assert found.floor.mean() == pytest.approx(2, rel=0.03)
    assert found.powers.sum(1).mean() == pytest.approx(18 * count, rel=0.1, abs=0.01)


@pytest.mark.parametrize(("count", "is_said"), [([1], True), ([0], False), ([1, 0, 0], False)])
def test_a_faint_stream_is_named_in_a_lone_capture_but_may_be_chance_among_several(count, is_said):
    ones = torch.ones(len(count))
    assert bool(finding(ones, torch.tensor(count), ones)) == is_said
