"""`stages`, `start=` and `repr`, for every estimator that iterates."""

import dataclasses

import pytest
import torch

import torchbms as tb
from tests.solvers.kinds import ALL
from tests.support import ADCS, SYSTEMS, all_pairs, draw, randn, rng, ula

ITERATIVE = {name: build for name, build in ALL.items() if name != "BussgangLMMSE"} | {
    "PlugAndPlay": lambda operator, _: tb.PlugAndPlay(operator, sparse_denoiser, max_iterations=8),
    "Unrolled": lambda operator, count: tb.Unrolled(
        operator, [tb.pieces.GraSPLayer(count), tb.pieces.GraHTPLayer(count)]
    ),
}
iterative = pytest.mark.parametrize("name", ITERATIVE)


def sparse_denoiser(noisy, noise_power):
    cells = torch.fft.fft2(noisy, norm="ortho")
    gain = (1 - 3 * noise_power[:, None, None] / cells.abs().square()).clamp(min=0)
    return torch.fft.ifft2(gain * cells, norm="ortho")


def drifting(operator, count, snr_db, beamwidths=0.03, radians=0.1, adc=None):
    """The second channels, and the samples of both frames."""
    random = rng(5)
    paths = tb.random_paths(operator, 2, count, generator=random)
    steps = torch.tensor([axis.beamwidth * axis.continuous for axis in operator.axes])
    directions = operator.directions(paths)
    directions = directions + beamwidths * steps * torch.randn(directions.shape, generator=random)
    gain = paths.gain * torch.exp(1j * radians * torch.randn(paths.gain.shape, generator=random))
    channels = [operator.channel(each) for each in (paths, operator.paths(gain, directions))]
    return channels[1], [
        tb.observe(operator, h, snr_db, adc=adc, generator=random) for h in channels
    ]


@iterative
@torch.no_grad()
def test_the_last_stage_is_the_estimate(name):
    operator = ula(8, 12)
    estimator, signs = ITERATIVE[name](operator, 2).eval(), draw(operator, (2, 3), 12.0)[2]
    stages, whole = list(estimator.stages(signs, 12.0)), estimator(signs, 12.0)
    assert all(stage.channel.shape == (2, 3, 8, 8) for stage in stages)
    if name.startswith("Neural"):  # its stages come before the blend
        assert tb.nmse_db(stages[-1].channel, whole.channel) < -12
        return
    torch.testing.assert_close(stages[-1].channel, whole.channel, atol=1e-4, rtol=1e-3)
    assert torch.equal(stages[-1].iterations, whole.iterations)
    assert name == "FISTA" or len(stages) == whole.iterations.max()


@pytest.mark.parametrize(
    ("kind", "limit"),
    [
        (tb.BMSGraSP, "max_iterations"),
        (tb.GridlessBMS, "max_rounds"),
        (tb.BGGAMP, "max_iterations"),
    ],
)
def test_a_stage_is_what_a_run_with_that_limit_gives(kind, limit):
    operator = ula()
    signs = draw(operator, 12, 15.0, num_paths=4)[2]
    for number, stage in zip((1, 2), kind(operator, 4).stages(signs, 15.0), strict=False):
        short = kind(operator, 4, **{limit: number})(signs, 15.0)
        torch.testing.assert_close(stage.channel, short.channel, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("kind", [tb.UnrolledBMSGraSP, tb.UnrolledBMSGraHTP])
def test_the_loss_of_a_stage_reaches_that_layer_alone(kind):
    operator = ula()
    (_, channel, signs), estimator = draw(operator, 8, 5.0), kind(operator, 2)
    for layer, stage in enumerate(estimator.stages(signs, 5.0)):
        loss = tb.nmse(stage.channel, channel).mean()
        (slope,) = torch.autograd.grad(loss, estimator.log_kappa, retain_graph=True)
        assert slope.nonzero().flatten().tolist() == [layer]


@iterative
@torch.no_grad()
def test_a_start_costs_little_whether_it_is_right_or_stale(name):
    operator = ula()
    estimator = ITERATIVE[name](operator, 2).eval()
    channel, (first, second) = drifting(operator, 32, 8.0)
    earlier, cold = estimator(first, 8.0), estimator(second, 8.0)
    warm = estimator(second, 8.0, start=earlier)
    stale = estimator(second, 8.0, start=estimator(first.roll(1, 0), 8.0))
    assert not torch.equal(warm.channel, cold.channel)
    assert tb.nmse_db(warm.channel, channel) < tb.nmse_db(cold.channel, channel) + 0.5
    assert tb.nmse_db(stale.channel, channel) < tb.nmse_db(cold.channel, channel) + 0.7
    stages = estimator.stages(second, 8.0, start=earlier)
    assert not torch.equal(next(stages).channel, next(estimator.stages(second, 8.0)).channel)


@pytest.mark.parametrize(
    ("system", "kind", "radians", "snr_db"), all_pairs(SYSTEMS, ADCS, [0.1, 3.0], [15.0, None])
)
def test_gridless_follows_paths_on_any_front_end(system, kind, radians, snr_db):
    operator = SYSTEMS[system]()
    adc, operator = ADCS[kind](operator), operator.float()
    channel, (first, second) = drifting(operator, 64, 15.0, radians=radians, adc=adc)
    estimator, scale = tb.GridlessBMS(operator, adc=adc), 1 if snr_db else 10**0.75
    cold = estimator(second, snr_db)
    warm = estimator(second, snr_db, start=estimator(first, snr_db))
    cold_db, warm_db = (
        tb.nmse(x.channel / scale, channel).log10().mean() * 10 for x in (cold, warm)
    )
    assert warm_db < cold_db + 1


def test_gridless_needs_one_round_after_a_start_and_finds_a_new_path():
    operator = ula(32, 40)
    (channel, (first, second)), estimator = drifting(operator, 32, 15.0), tb.GridlessBMS(operator)
    earlier = estimator(first, 15.0)
    assert estimator(second, 15.0, start=earlier).iterations.float().mean() < 1.2
    channel = channel + draw(operator, 32, 15.0, num_paths=1, seed=9)[1]
    signs = tb.observe(operator, channel, 15.0, generator=rng())
    warm, cold = estimator(signs, 15.0, start=earlier), estimator(signs, 15.0)
    assert tb.nmse_db(warm.channel, channel) < tb.nmse_db(cold.channel, channel) + 0.2


@iterative
@torch.no_grad()
def test_one_start_serves_a_batch_and_may_be_empty(name):
    operator = ula(8, 12)
    estimator, signs = ITERATIVE[name](operator, 2).eval(), draw(operator, (2, 2), 12.0)[2]
    start = tb.GridlessBMS(operator)(signs[0, 0], 12.0)
    whole = estimator(signs, 12.0, start=start).channel
    alone = estimator(signs[1, 0], 12.0, start=start).channel
    assert tb.nmse_db(whole[1, 0], alone) < -30
    assert estimator(signs[:0], 12.0, start=start).channel.shape == (0, 2, 8, 8)
    nothing = tb.GridlessBMS(operator, false_alarm_rate=1e-9)(tb.OneBitADC()(randn(8, 12)), 12.0)
    assert nothing.num_paths == 0
    found = estimator(signs, 12.0, start=nothing).channel
    assert tb.nmse_db(found, estimator(signs, 12.0).channel) < -15


def test_starts_that_cannot_serve_are_refused():
    operator = ula(8, 12)
    signs, estimator = draw(operator, 3, 12.0)[2], tb.GridlessBMS(operator)
    found, linear = estimator(signs, 12.0), tb.BussgangLMMSE(operator, 2)
    for start, message in (
        (found.channel, "must be an Estimate"),
        (estimator(signs[:2], 12.0), "does not match the batch"),
        (linear(signs, 12.0), "finds no paths"),
        (dataclasses.replace(found, channel=found.channel[:, :4]), "start.channel"),
        (dataclasses.replace(found, channel=found.channel * torch.nan), "start"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            estimator(signs, 12.0, start=start)
    with pytest.raises(ValueError, match="has no start"):
        linear(signs, 12.0, start=found)
    with pytest.raises(ValueError, match="has no stages"):
        linear.stages(signs, 12.0)


def test_repr_shows_the_settings():
    operator = ula(8, 12)
    unrolled = repr(tb.UnrolledBMSGraHTP(operator, 3, 2, kappa=0.5, eta=0.8))
    assert "num_paths=3, num_layers=2, kappa=[0.5, 0.5], eta=[0.8, 0.8]" in unrolled
    assert "num_paths=2, max_iterations=20, kappa=None, eta=0.7" in repr(
        tb.BMSGraHTP(operator, 2, eta=0.7)
    )
    assert "num_layers=18, kappa=[" in repr(tb.NeuralBMS(operator))
    assert "num_paths=2, kappa=2, eta=rule" in repr(tb.pieces.GraSPLayer(2, 2.0))
    assert "num_layers=3" in repr(tb.UnrolledBMSGraSP(operator, 2).to("meta"))
