import itertools

import numpy as np
import pytest
import torch
from scipy.special import log_ndtr, logsumexp
from torch.nn.functional import binary_cross_entropy_with_logits

import torchbms as tb
from tests.support import check_direction, draw, phases, randn, rng, ula
from torchbms.receiver import ExactDetector, LinearDetector, Receiver, modulate


def random_bits(*shape):
    return torch.randint(2, shape, generator=rng()).double()


def log_probability(adc, samples, mean):
    """Of each real sample, written out for each kind of ADC."""
    if isinstance(adc, tb.IdealADC):
        return -((samples - mean) ** 2)
    if isinstance(adc, tb.OneBitADC):
        threshold = 0 if adc.thresholds is None else adc.thresholds.numpy()
        return log_ndtr(2**0.5 * samples * (mean - threshold))
    edges, cell = np.r_[-np.inf, adc.edges, np.inf], np.searchsorted(adc.edges, samples)
    return np.log(
        np.exp(log_ndtr(2**0.5 * (edges[cell + 1] - mean)))
        - np.exp(log_ndtr(2**0.5 * (edges[cell] - mean)))
    )


@pytest.mark.parametrize(("streams", "order"), [(3, 2), (2, 4)])
@pytest.mark.parametrize(
    "adc",
    [
        tb.OneBitADC(),
        tb.OneBitADC(thresholds=randn(5)),
        tb.UniformADC(2, input_power=2),
        tb.IdealADC(),
    ],
)
def test_llrs_equal_brute_force(adc, streams, order, device):
    channel, samples = randn(5, streams) / 4, adc(randn(5, 3, seed=1))
    labels = np.array(list(itertools.product((0, 1), repeat=streams * order)))
    means = 10**0.1 * channel @ modulate(torch.tensor(labels), order, dtype=torch.complex128).T
    scores = np.array(
        [
            log_probability(
                adc, torch.view_as_real(samples).numpy(), torch.view_as_real(mean)[:, None].numpy()
            ).sum((0, 2))
            for mean in means.T
        ]
    )
    expected = np.array(
        [logsumexp(scores[bit == 1], 0) - logsumexp(scores[bit == 0], 0) for bit in labels.T]
    )
    expected = expected.reshape(streams, order, 3).transpose(0, 2, 1).reshape(streams, -1)
    detector = ExactDetector(order, adc=adc).to(device)
    np.testing.assert_allclose(
        detector(samples.to(device), channel.to(device), 2.0).cpu(), expected, atol=1e-7
    )
    detector.cpu()


def test_the_linear_detector_is_exact_for_orthogonal_streams_without_quantisation():
    channel, samples = torch.linalg.qr(randn(6, 2)).Q, randn(6, 9, seed=1)
    exact, linear = (
        kind(4, adc=tb.IdealADC())(samples, channel, 6.0)
        for kind in (ExactDetector, LinearDetector)
    )
    torch.testing.assert_close(linear, exact)


def test_the_linear_detector_is_calibrated_for_many_one_bit_streams():
    channel, bits = randn(64, 8) / 8, random_bits(8, 4000)
    samples = tb.OneBitADC()(
        2 * channel @ modulate(bits, 2, dtype=torch.complex128) + randn(64, 2000, seed=1)
    )
    llrs = LinearDetector()(samples, channel, 6.02)
    assert float(((llrs > 0) != bits).double().mean()) == pytest.approx(
        float(torch.sigmoid(-llrs.abs()).mean()), rel=0.1
    )


@pytest.mark.parametrize("kind", [ExactDetector, LinearDetector])
def test_llrs_are_differentiable_in_the_channel(kind):
    samples = tb.OneBitADC()(randn(5, 3))
    assert torch.autograd.gradcheck(
        lambda g: kind(4)(samples, g, 3.0), randn(5, 2, seed=1).requires_grad_(), fast_mode=True
    )


def test_too_many_combinations_are_refused():
    with pytest.raises(ValueError, match=r"2\^16.*LinearDetector"):
        Receiver(tb.GridlessBMS(ula()), ExactDetector(4), num_streams=4)


@pytest.mark.parametrize("name", ["operator.source.values", "log_kappa", "log_eta_exponent"])
@pytest.mark.parametrize("adc", [tb.IdealADC(), tb.OneBitADC()])
def test_a_bit_loss_reaches_pilots_kappa_and_eta(name, adc):
    operator = tb.MIMOOperator(tb.LearnablePilots(phases(6, 9)), 8)
    receiver = Receiver(tb.UnrolledBMSGraHTP(operator, 2, 1, adc=adc))
    channel, bits, name = draw(operator, 12, 0.0)[1], random_bits(12, 1, 32), f"estimator.{name}"

    def loss(value):
        llrs = torch.func.functional_call(
            receiver, {name: value}, (channel, bits, 8.0, 10.0), {"generator": rng()}
        )
        return binary_cross_entropy_with_logits(llrs, bits)

    parameter = receiver.get_parameter(name)
    (gradient,) = torch.autograd.grad(loss(parameter), parameter)
    assert gradient.isfinite().all()
    assert gradient.any()
    if isinstance(adc, tb.IdealADC):  # a quantiser's surrogate has no finite difference
        check_direction(loss, parameter, step=1e-5, rel=2e-3)


@pytest.mark.parametrize("kind", [ExactDetector, LinearDetector])
@pytest.mark.parametrize("rank", [0, 1])
def test_gradients_survive_a_zero_or_rank_deficient_estimate(kind, rank):
    receiver, bits = Receiver(tb.GridlessBMS(ula(8, 10)), kind(), num_streams=3), random_bits(3, 16)
    estimate = (randn(8, rank) @ randn(rank, 8, seed=1)).to(torch.complex64).requires_grad_()
    beams = receiver.beams(estimate)
    llrs = receiver.send(randn(8, 8), beams, bits, 10.0, generator=rng())
    (gradient,) = torch.autograd.grad(
        binary_cross_entropy_with_logits(llrs, bits.float()), estimate
    )
    assert float(beams.precoder.detach().norm()) == pytest.approx(1)
    assert 0 < gradient.norm() < 1e3


def test_the_link_carries_bits(device):
    operator = ula().to(device)
    channel = tb.normalize(draw(operator, 10, 0.0)[1], per_channel=True)
    bits = random_bits(10, 1, 200).to(device)
    llrs = Receiver(tb.GridlessBMS(operator))(channel, bits, 10.0, 10.0, generator=rng())
    assert torch.equal(llrs > 0, bits == 1)
