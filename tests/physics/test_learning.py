"""Front ends that follow their parameters, and gradients against the exact expected loss."""

import itertools
import warnings

import pytest
import scipy.special
import torch
from torch import nn

import torchbms as tb
from tests.receiver import slots
from tests.support import check_direction, draw, randn, rng, ula
from torchbms.receiver import Frame, JointReceiver

CHANNEL, PILOTS, SNR_DB = randn(1, 1), randn(1, 2, seed=1).sgn(), 8.0
STARTS = {
    "thresholds": 2 * randn(1, 2, seed=2),
    "edges": torch.tensor([-1.0, 0.8], dtype=torch.float64),
    "pilots": PILOTS,
    "constellation": 1j ** torch.arange(4.0).double(),
}
LEVELS = {"edges": [-1.0, 0.0, 1.0]}


def made(what, value):
    """A function that observes, the noiseless input by its definition, and the cells' edges."""
    adc, pilots, edges = tb.OneBitADC(), PILOTS, torch.zeros(1, 1, 1, 1)
    if what == "thresholds":
        adc, edges = tb.OneBitADC(thresholds=value), torch.view_as_real(value)[..., None]
    if what == "edges":
        adc, edges = tb.FewBitADC(value, levels=LEVELS[what]), value.view(1, 1, 1, -1)
    if what == "pilots":
        pilots = value
    if what != "constellation":
        operator = tb.MIMOOperator(pilots, 1)

        def observe(count, random):
            return tb.observe(
                operator, CHANNEL.expand(count, 1, 1), SNR_DB, adc=adc, generator=random
            )

        return observe, CHANNEL @ pilots, edges
    grid = torch.tensor([1, 0], dtype=torch.complex128).view(1, 2, 1)
    frame = Frame(
        grid,
        grid[0] == 0,
        fft_size=1,
        bits_per_symbol=2,
        constellation=value if value.requires_grad else nn.Parameter(value),
    )

    def observe(count, random):
        bits = torch.tensor([[0, 1]]).expand(count, 1, 2)
        return frame.observe(bits, CHANNEL.view(1, 1, 1, 1), SNR_DB, generator=random)

    sent = torch.stack([grid[0, 0, 0], value[1] / value.abs().square().mean().sqrt()])
    return observe, CHANNEL * sent, edges


def loss_of(samples):
    """Far from linear in the samples, so that the slope of their mean says little."""
    parts = torch.view_as_real(samples).flatten(-3)
    return (parts[..., 0] * parts[..., 2] + parts[..., 1] * parts[..., 3] + parts[..., 2]).square()


def exactly(what, value):
    """The expected loss, as a sum over all outcomes."""
    _, signal, edges = made(what, value)
    means = torch.view_as_real(10 ** (SNR_DB / 20) * signal)[..., None]
    below = torch.from_numpy(scipy.special.ndtr(((edges - means) * 2**0.5).numpy())).flatten(0, 2)
    cells = below.diff(prepend=torch.zeros(4, 1), append=torch.ones(4, 1))
    levels, total = torch.tensor(LEVELS.get(what, [-1.0, 1.0])), 0.0
    for outcome in map(list, itertools.product(range(len(levels)), repeat=4)):
        samples = torch.view_as_complex(levels[outcome].view(1, 2, 2))
        total += float(cells[range(4), outcome].prod() * loss_of(samples))
    return total


@pytest.mark.parametrize("what", STARTS)
def test_the_unbiased_gradient_is_that_of_the_expected_loss(what):
    value, random = nn.Parameter(STARTS[what].clone()), rng()
    observe = made(what, value)[0]
    loss = tb.expected_loss(lambda: loss_of(observe(100_000, random)), draws=3).mean()
    assert float(loss.detach()) == pytest.approx(exactly(what, STARTS[what]), rel=0.02)
    loss.backward()
    for seed in range(3):
        step = 1e-5 * torch.randn(value.shape, dtype=value.dtype, generator=rng(seed))
        slope = (exactly(what, STARTS[what] + step) - exactly(what, STARTS[what] - step)) / 2
        error = float((value.grad.conj() * step).real.sum()) - slope
        assert abs(error) < 0.03 * float(value.grad.norm() * step.norm())


@pytest.mark.parametrize("what", ["thresholds", "edges"])
def test_the_plain_gradient_is_exact_for_a_linear_loss(what):
    def mean_output(value):
        _, signal, edges = made(what, value)
        parts = torch.view_as_real(10 ** (SNR_DB / 20) * signal)[..., None]
        return torch.special.ndtr((parts - edges) * 2**0.5).sum() * (1 + (what == "thresholds"))

    value = nn.Parameter(STARTS[what].clone())
    adc = (
        tb.OneBitADC(thresholds=value)
        if what == "thresholds"
        else tb.FewBitADC(value, levels=LEVELS[what])
    )
    torch.view_as_real(adc(10 ** (SNR_DB / 20) * CHANNEL @ PILOTS)).sum().backward()
    torch.testing.assert_close(value.grad, torch.autograd.grad(mean_output(value), value)[0])


def adc_of(what, value):
    return (
        tb.OneBitADC(thresholds=value)
        if what == "thresholds"
        else tb.FewBitADC(value, levels=[-2, 0, 2])
    )


OPERATOR = ula(6, 8, torch.complex128)
ADC_STARTS = {"thresholds": randn(6, 8, seed=4), "edges": STARTS["edges"]}


@pytest.mark.parametrize("what", [*ADC_STARTS, "pilots"])
def test_the_gradient_of_the_bound(what):
    paths = draw(OPERATOR, 3, 0.0)[0]

    def loss(value):
        operator = OPERATOR.with_pilots(value) if what == "pilots" else OPERATOR
        adc = None if what == "pilots" else adc_of(what, value)
        return tb.cramer_rao_bound(operator, paths, 15.0, adc=adc).log().mean()

    check_direction(loss, ADC_STARTS.get(what, OPERATOR.pilots))


@pytest.mark.parametrize("what", ADC_STARTS)
@pytest.mark.parametrize("kind", [tb.BMSGraHTP, tb.GridlessBMS, tb.BussgangLMMSE])
def test_an_estimate_of_given_samples_has_gradients_in_the_adc(what, kind):
    _, channel, samples = draw(OPERATOR, 3, 12.0, adc=adc_of(what, ADC_STARTS[what]))

    def loss(value):
        found = kind(OPERATOR, 2, adc=adc_of(what, value))(samples, 12.0)
        return tb.nmse(found.channel, channel).sum()

    check_direction(loss, ADC_STARTS[what], rel=2e-3)


@pytest.mark.parametrize("what", ["thresholds", "per chain", "edges"])
@torch.no_grad()
def test_an_adc_follows_its_parameter(what):
    start = ADC_STARTS.get(what, randn(6))
    what, value = "edges" if what == "edges" else "thresholds", nn.Parameter(start.clone())
    estimator = tb.GridlessBMS(OPERATOR, adc=adc_of(what, value))
    samples = draw(OPERATOR, 3, 12.0, adc=estimator.adc)[2]
    estimator(samples, 12.0)
    value.mul_(-1.5)  # edges cross
    fixed = adc_of(what, value.sort().values if what == "edges" else value.clone())
    samples = draw(OPERATOR, 3, 12.0, adc=estimator.adc)[2]
    assert torch.equal(samples, draw(OPERATOR, 3, 12.0, adc=fixed)[2])
    expected = tb.GridlessBMS(OPERATOR, adc=fixed)(samples, 12.0).channel
    torch.testing.assert_close(estimator(samples, 12.0).channel, expected)
    torch.testing.assert_close(estimator.adc.arrays(), fixed.arrays())
    assert [*estimator.float().parameters()] == [value]
    assert value.dtype in (torch.float32, torch.complex64)


def test_edges_that_meet_stay_apart():
    edges = nn.Parameter(torch.tensor([-1.0, 0.0, 1.0]))
    adc = tb.FewBitADC(edges)
    edges.data[:] = 0.25
    assert tb.FewBitADC(adc.edges).edges == pytest.approx([0.25] * 3, abs=1e-5)


def test_a_receiver_follows_its_constellation_and_thresholds():
    points = nn.Parameter((1j ** (torch.arange(8) / 2)).cfloat())
    frame = slots.comb_frame(1, 4, 8, 8, 3, constellation=points)
    thresholds = nn.Parameter(randn(4, frame.length).cfloat() / 2)
    adc, bits = tb.OneBitADC(thresholds=thresholds), torch.randint(2, (2, 1, 72), generator=rng())
    with torch.no_grad():
        points[::2] *= 3
    torch.testing.assert_close(frame.points().abs()[:2], torch.tensor([3, 1]) / 5**0.5)
    signs = frame.observe(bits, slots.paths(frame, tb.ULA(4), 2), -3.0, adc=adc, generator=rng())
    llrs = JointReceiver(frame, 4, adc, num_rounds=3)(signs).llrs
    nn.functional.binary_cross_entropy_with_logits(llrs, bits.float()).backward()
    assert all(0 < x.grad.norm() < torch.inf for x in (points, thresholds))


def test_the_plain_gradient_warns_only_where_it_misleads():
    channel = draw(OPERATOR, 8, 0.0)[1]
    adc = tb.OneBitADC(thresholds=nn.Parameter(randn(6)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tb.observe(OPERATOR, channel, -5.0, adc=adc)
        tb.expected_loss(lambda: tb.observe(OPERATOR, channel, 25.0, adc=adc).real.mean((1, 2)))
        with torch.no_grad():
            tb.observe(OPERATOR, channel, 25.0, adc=adc)
        with pytest.raises(UserWarning, match="plain gradient"):
            tb.observe(OPERATOR, channel, 25.0, adc=adc)


def test_losses_that_cannot_serve_are_refused():
    channel = draw(OPERATOR, 8, 0.0)[1]
    for loss, message in (
        (lambda: channel.real.sum(), "drew no samples"),
        (
            lambda: tb.observe(OPERATOR, channel, 5.0, generator=rng()).real.sum(),
            "same noise twice",
        ),
        (lambda: tb.observe(OPERATOR, channel, 5.0).real[0, 0, :3], "one loss per channel"),
    ):
        with pytest.raises(ValueError, match=message):
            tb.expected_loss(loss)
    with pytest.raises(ValueError, match="levels only label"):
        tb.FewBitADC([0.0], levels=nn.Parameter(torch.tensor([-1.0, 1.0])))
