import numpy as np
import pytest
import torch

import torchbms as tb
from tests.support import dense_operator, phases, randn, rng, ula
from torchbms.physics.spreading import Spreading


def test_equals_the_dense_kronecker_product(system, device):
    matrix = dense_operator(system)
    x, y = randn(3, *system.grid), randn(3, system.num_rx, system.length, seed=1)
    system.to(device)
    forward, adjoint = system(x.to(device)).cpu(), system.adjoint(y.to(device)).cpu()
    np.testing.assert_allclose(forward.flatten(1), x.flatten(1).numpy() @ matrix.T, atol=1e-10)
    np.testing.assert_allclose(adjoint.flatten(1), y.flatten(1).numpy() @ matrix.conj(), atol=1e-10)
    torch.testing.assert_close((y.conj() * forward).sum(), (adjoint.conj() * x).sum())


def test_first_and_second_derivatives_in_input_and_pilots(system):
    def round_trip(x, pilots):
        operator = system.with_pilots(pilots)
        return operator.adjoint(operator(x))

    inputs = (randn(*system.grid).requires_grad_(), system.pilots.clone().requires_grad_())
    assert torch.autograd.gradcheck(round_trip, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(round_trip, inputs, fast_mode=True)


def test_a_path_on_a_cell_is_that_cell(system):
    arrivals, departures = system.grid_directions()
    row, column = system.grid[0] - 2, system.grid[1] // 3
    x = torch.zeros(system.grid, dtype=torch.complex128)
    x[row, column] = 2 - 1j
    paths = system.paths(x[row, column][None], torch.cat([arrivals[row], departures[column]])[None])
    torch.testing.assert_close(system.channel(paths), system.grid_channel(x))


def test_steering_sign_norm_and_element_order():
    sine = torch.tensor([[0.3]], dtype=torch.float64)
    np.testing.assert_allclose(
        tb.ULA(4).steering(sine)[:, 0], np.exp(-1j * np.pi * np.arange(4) * 0.3) / 2
    )
    panel = tb.UPA(2, 3).steering(torch.tensor([[0.5, -0.2]], dtype=torch.float64))
    assert complex(panel[1 * 3 + 2]) == pytest.approx(
        np.exp(-1j * np.pi * (0.5 - 2 * 0.2)) / 6**0.5
    )


@pytest.mark.parametrize("make", [tb.zadoff_chu_pilots, tb.dft_pilots])
@pytest.mark.parametrize("length", [12, 13])
def test_structured_pilots_are_orthogonal_with_unit_modulus(make, length):
    pilots = make(9, length, dtype=torch.complex128)
    np.testing.assert_allclose(pilots.abs(), 1)
    np.testing.assert_allclose(pilots @ pilots.mH, length * np.eye(9), atol=1e-12)


@pytest.mark.parametrize(
    ("make", "structure"), [(tb.zadoff_chu_pilots, "circulant"), (tb.dft_pilots, "dft")]
)
def test_large_structured_pilots_take_the_fft_until_they_change(make, structure):
    pilots, channel, samples = make(128, 161, dtype=torch.complex128), randn(3, 128), randn(3, 161)
    for expected in (structure, None):
        spreading = Spreading(pilots, 3)
        assert spreading.structure == expected
        torch.testing.assert_close(spreading.forward(channel), channel @ pilots)
        torch.testing.assert_close(spreading.adjoint(samples), samples @ pilots.mH)
        pilots[100, 7] *= 1j


def test_learnable_pilots_keep_the_power_constraint_and_the_operator_follows():
    operator = tb.MIMOOperator(tb.LearnablePilots(phases(4, 6)), 3)
    x = randn(*operator.grid)
    optimizer = torch.optim.SGD(operator.parameters(), 0.1)
    operator(x).abs().sum().backward()
    optimizer.step()
    assert not torch.allclose(operator.pilots, phases(4, 6))
    np.testing.assert_allclose(operator.pilots.detach().norm(dim=0), 2)
    np.testing.assert_allclose(
        operator(x).detach().flatten(), dense_operator(operator) @ x.flatten().numpy()
    )


def test_a_complex_parameter_learns_and_survives_a_cast():
    pilots = torch.nn.Parameter(phases(4, 6).to(torch.complex64))

    operator = tb.MIMOOperator(pilots, 3).to(torch.float64)
    operator(randn(*operator.grid)).abs().sum().backward()
    assert list(operator.parameters()) == [pilots]
    assert pilots.grad.imag.abs().sum() > 0
    torch.testing.assert_close(operator.pilots.detach(), phases(4, 6), atol=1e-6, rtol=0)


def test_empty_batch():
    operator = ula(4, 5)
    assert operator.adjoint(operator(torch.zeros(0, 16, 16, dtype=torch.complex64))).shape == (
        0,
        16,
        16,
    )


def test_simulated_channels_follow_the_paper():
    operator = ula(8, 10)
    paths = tb.random_paths(operator, 4, 4000, generator=rng(), max_aod_deg=20)
    assert float(operator.channel(paths).abs().square().sum((1, 2)).mean()) == pytest.approx(
        4, rel=0.05
    )
    assert float(paths.sin_aoa.asin().std()) == pytest.approx(np.pi / 12**0.5, rel=0.02)
    assert float(paths.sin_aod.abs().max()) == pytest.approx(np.sin(np.radians(20)), rel=0.01)
    received = tb.observe(
        operator, operator.channel(paths), 10.0, adc=tb.IdealADC(), generator=rng(1)
    )
    assert float(received.abs().square().mean()) == pytest.approx(1 + 10 * 4 / 8, rel=0.05)


def test_normalize_handles_path_loss():
    channel = (randn(3, 4, 5) * torch.tensor([1e-25, 1e-6, 1])[:, None, None]).to(torch.complex64)
    np.testing.assert_allclose(
        tb.normalize(channel, per_channel=True).flatten(1).norm(dim=1), 2, rtol=1e-5
    )
    assert float(tb.normalize(channel, mean_energy=3).norm() ** 2) == pytest.approx(9, rel=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tb.MIMOOperator(randn(4), 4), r"\[N, T\]"),
        (lambda: tb.MIMOOperator(randn(4, 5) * torch.nan, 4), "NaN"),
        (lambda: tb.MIMOOperator(randn(4, 5) * 0, 4), "all zero"),
        (lambda: tb.MIMOOperator(randn(4, 5), 4, (3, 8)), "at least 4"),
        (lambda: tb.MIMOOperator(randn(4, 5), 4, 16), "pair"),
        (lambda: tb.MIMOOperator(randn(4, 5), 4, (10**9, 8)), "limit"),
        (lambda: tb.MIMOOperator(randn(4, 5), 10**9), "limit"),
        (lambda: tb.MIMOOperator(randn(4, 5), 4, tx_array=tb.UPA(2, 3)), "6 antennas"),
        (
            lambda: tb.MIMOOperator(randn(4, 5), grid=(8, 8), rx_array=tb.UPA(2, 2)),
            "one size per axis",
        ),
        (lambda: tb.zadoff_chu_pilots(4, 10**12), "limit"),
        (lambda: tb.ULA(4, calibration=randn(3)), "one gain per antenna"),
        (lambda: tb.FrontEnd(bits=3, dither=1), "dither needs a one-bit"),
        (lambda: tb.FrontEnd(bits=3).adc(), "input_power"),
    ],
)
def test_bad_systems_are_refused_by_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
