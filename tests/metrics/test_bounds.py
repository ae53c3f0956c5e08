import math

import numpy as np
import pytest
import torch

import torchbms as tb
from tests.support import SHARED, check_direction, draw, needs_shared, randn, ula


@needs_shared
def test_bound_and_rates_equal_the_peers():
    peer = {
        name: torch.tensor(value)
        for name, value in np.load(SHARED / "data/peer_values.npz").items()
    }
    operator = ula(64, 80, torch.complex128)
    paths = tb.Paths(peer["gain"], peer["sin_aoa"], peer["sin_aod"])
    channel, snr_db = operator.channel(paths), peer["snr_db"]
    np.testing.assert_allclose(tb.cramer_rao_bound(operator, paths, snr_db), peer["crb"], rtol=1e-6)
    for estimate, name in ((channel, "rate_perfect"), (peer["estimate"], "rate_estimate")):
        np.testing.assert_allclose(
            tb.achievable_rate(estimate, channel, snr_db), peer[name], atol=1e-4
        )


@pytest.mark.parametrize(("size", "axes"), [(8, 2), ((2, 4), 4)])
def test_the_unquantised_bound_has_a_closed_form(size, axes):
    operator = tb.FrontEnd(rx=size, tx=size).operator().double()
    paths, channel, _ = draw(operator, 5, 0.0, num_paths=2)
    # Each real parameter costs 1 / (2 rho T).
    expected = 2 * (2 + axes) / (2 * 10 * operator.length) / channel.abs().square().sum((1, 2))
    np.testing.assert_allclose(
        tb.cramer_rao_bound(operator, paths, 10.0, adc=tb.IdealADC()), expected, rtol=1e-4
    )


def test_more_bits_lower_the_bound():
    operator = ula(8, 10)
    paths = draw(operator, 5, 0.0)[0]
    adcs = [
        tb.OneBitADC(),
        *(tb.UniformADC(bits, input_power=8) for bits in (1, 2, 4)),
        tb.IdealADC(),
    ]
    bounds = torch.stack([tb.cramer_rao_bound(operator, paths, 10.0, adc=adc) for adc in adcs])
    torch.testing.assert_close(bounds[0], bounds[1])
    assert (bounds[1:].diff(dim=0) < 0).all()


def test_coinciding_and_empty_paths_count_once():
    operator = ula(8, 10)
    gain = torch.tensor([0.5 + 0.5j, 0.5 - 0.5j, 0], requires_grad=True)
    split = tb.cramer_rao_bound(
        operator, tb.Paths(gain, torch.full((3,), 0.2), torch.full((3,), -0.4)), 10.0
    )
    whole = tb.cramer_rao_bound(
        operator, tb.Paths(torch.tensor([1 + 0j]), torch.tensor([0.2]), torch.tensor([-0.4])), 10.0
    )
    assert whole <= split < 2 * whole
    assert torch.autograd.grad(split, gain)[0].isfinite().all()


def test_the_bound_is_differentiable():
    operator = ula(8, 10, torch.complex128)
    paths = draw(operator, 2, 0.0)[0]
    for name, value in paths._asdict().items():
        check_direction(
            lambda v, n=name: tb.cramer_rao_bound(operator, paths._replace(**{n: v}), 10.0).sum(),
            value,
        )


def test_without_distortion_the_rate_is_the_water_filling_capacity():
    channel = torch.diag(torch.tensor([2, 1, 0.1], dtype=torch.complex128))
    level = (10 + 1 / 4 + 1) / 2
    rate = tb.achievable_rate(channel, channel, 10.0, distortion=0, overhead=0.25)
    assert float(rate) == pytest.approx(0.75 * math.log2(4 * level * level))


def test_the_rate_is_differentiable_at_any_rank():
    channel = randn(2, 4, 5)
    check_direction(
        lambda e: tb.achievable_rate(e, channel, 10.0).sum(), channel + randn(2, 4, 5, seed=1) / 3
    )
    for estimate in (0 * channel, channel[..., :1] @ channel[:, :1]):
        rate = tb.achievable_rate(estimate.requires_grad_(), channel, 10.0)
        assert torch.autograd.grad(rate.sum(), estimate)[0].isfinite().all()
    assert not tb.achievable_rate(0 * channel, channel, 10.0).any()


def test_nmse_db_is_the_log_of_the_mean_ratio():
    channel = randn(2, 3, 4)
    assert float(
        tb.nmse_db(channel * torch.tensor([1.1, 0.7])[:, None, None], channel)
    ) == pytest.approx(10 * math.log10(0.05))
