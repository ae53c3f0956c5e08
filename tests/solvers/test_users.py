"""Separate single-antenna users in place of a transmit array."""

import numpy as np
import pytest
import torch

import torchbms as tb
from tests.solvers.kinds import ALL
from tests.support import dense_dictionary, draw, phases, randn, rng
from torchbms.receiver import LinearDetector, Receiver

UPLINK = tb.FrontEnd(rx=32, users=4, pilot_length=16)


def test_the_operator_has_one_column_of_cells_per_user():
    operator = tb.MIMOOperator(phases(3, 5), 4, tx_array=tb.Users(3))
    x, y = randn(16, 3), randn(4, 5)
    dense = np.kron(dense_dictionary(operator.rx, (16,)), operator.pilots.numpy().T)
    np.testing.assert_allclose(operator(x).flatten(), dense @ x.flatten().numpy())
    np.testing.assert_allclose(operator.adjoint(y).flatten(), dense.conj().T @ y.flatten().numpy())
    with pytest.raises(ValueError, match="one cell per user"):
        operator.with_grid((16, 12))


@pytest.mark.parametrize("name", ALL)
def test_every_estimator_serves_users_or_refuses_by_name(name):
    operator = UPLINK.operator()
    _, channel, signs = draw(operator, 8, 20.0, num_paths=1)
    if name == "GridlessBMS-gated":
        with pytest.raises(ValueError, match=r"GridlessBMS.*Users"):
            ALL[name](operator, 4)
    else:
        estimator = ALL[name](operator, 4, prior_variance=0.25).eval()
        assert tb.nmse_db(estimator(signs, 20.0).channel, channel) < -3


@pytest.mark.parametrize("pilots", ["dft", "random"])
@torch.no_grad()
def test_neural_finds_each_users_path_at_unequal_powers(pilots):
    operator = tb.FrontEnd(rx=32, users=4, pilot_length=16, pilots=pilots).operator()
    paths = tb.random_paths(operator, 1, 200, generator=rng())
    paths = paths._replace(gain=paths.gain.sgn() * torch.tensor([1.6, 1.0, 0.6, 0.3]))
    signs = tb.observe(operator, operator.channel(paths), 15.0, generator=rng())

    def shares_found(estimate):
        gaps = operator.wrap(
            operator.directions(estimate.paths)[:, None] - operator.directions(paths)[:, :, None]
        )
        there = (gaps.abs() < 0.02).all(-1) & (estimate.paths.gain[:, None] != 0)
        return there.any(-1).float().mean(0)

    estimate = tb.NeuralBMS(operator)(signs, 15.0)
    neural, exact = shares_found(estimate), shares_found(tb.GridlessBMS(operator)(signs, 15.0))
    assert neural[:3].tolist() == [1, 1, 1]
    # The weakest user is at the limit of detection, so no estimator finds it every time.
    assert 0.8 < exact[3] - 0.05 < neural[3]
    assert not estimate.std_errors.sin_aod.any()


def test_users_send_one_stream_each_without_precoding():
    operator = UPLINK.operator()
    with pytest.raises(ValueError, match="num_streams=4"):
        Receiver(tb.NeuralBMS(operator))
    receiver = Receiver(tb.NeuralBMS(operator), LinearDetector(), num_streams=4)
    channel = tb.random_channels(operator, 4, model="white", generator=rng())
    bits = torch.randint(2, (4, 4, 64), generator=rng()).float()
    assert torch.equal(receiver.beams(channel).precoder[0], torch.eye(4) / 2 + 0j)
    assert (
        (receiver(channel, bits, 20.0, 25.0, generator=rng()) > 0) != bits
    ).float().mean() < 0.05
