"""Each user's phase is followed from symbol to symbol."""

import pytest
import torch

import torchbms as tb
from tests.receiver.slots import comb_frame, information, paths, send
from tests.support import randn
from torchbms.priors.carrier import Carriers
from torchbms.receiver import JointReceiver

ADC = tb.UniformADC(3, input_power=7.0)


@pytest.mark.parametrize("walk", [False, True], ids=["white", "random walk"])
@torch.no_grad()
def test_jitter_costs_little_and_shows_in_the_response(walk):
    frame = comb_frame(2, 14, 48, 64, 6, rows=(1, 12))
    steady, phases = paths(frame, tb.ULA(32), 4), 0.2 * randn(4, 1, 2, 14, 1, seed=5).real.float()
    jittered = steady * torch.exp(1j * (0.5 * phases.cumsum(3) if walk else phases))
    receiver, scores = JointReceiver(frame, 32, ADC), []
    for channel in (steady, jittered):
        sent = send(frame, channel, 6.0, ADC)
        found = receiver(sent.signs, 6.0)
        scores.append(information(found.llrs, sent.bits).mean())
    assert scores[1] > scores[0] - 0.02 > 0.9
    assert information(0.7 * found.llrs, sent.bits).mean() < scores[1] + 0.005
    assert tb.nmse_db(found.response.flatten(2), jittered.flatten(2)) < -22


def test_a_step_is_the_gaussian_posterior_of_the_line_and_the_jitter():
    noise = Carriers(comb_frame(1, dtype=torch.complex128)).noise
    information = 300 + 100 * randn(8).abs()
    score, before = information * 0.2 * randn(8, seed=1).real, 0.01 * randn(10, seed=2).real
    after, error = (
        x[0, 0] for x in noise.followed(*(x[None, None] for x in (before, score, information)))
    )
    variance = 1 / (1 / error - information)
    design = torch.cat([noise.line, torch.eye(8)], 1)
    prior = torch.diag(torch.cat([torch.full((2,), 16.0), 1 / variance]))
    seen = score + information * before[2:]
    dense = torch.linalg.solve(design.mT * information @ design + prior, design.mT @ seen)
    assert 0.05 < variance[0].sqrt() < 0.25
    torch.testing.assert_close(after, dense + torch.cat([before[:2], torch.zeros(8)]))


def test_phases_that_scatter_by_chance_are_left_on_their_line():
    noise = Carriers(comb_frame(symbols=14, dtype=torch.complex128)).noise
    score = 20 * 2**0.5 * randn(100, 2, 14).real
    after, error = noise.followed(score.new_zeros(100, 2, 16), score, torch.full_like(score, 400))
    assert after[..., 2:].any(2).sum() == error.any(2).sum() <= 1
