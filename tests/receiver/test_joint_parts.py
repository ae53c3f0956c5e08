"""The pieces of the joint receiver against dense matrices and enumeration."""

import math

import pytest
import torch

import torchbms as tb
from tests.receiver.slots import comb_frame
from tests.support import randn
from torchbms.ep.messages import Message
from torchbms.physics.qam import all_symbols
from torchbms.priors.constellation import Constellation
from torchbms.receiver.joint import scattering
from torchbms.receiver.joint.equalizer import Equalizer
from torchbms.receiver.joint.response import Expansion, time_basis
from torchbms.receiver.joint.soft_pilots import SoftPilots
from torchbms.receiver.joint.whitening import Interferers, Whitener

ONE = torch.ones((), dtype=torch.float64)


def test_the_time_basis_is_orthonormal():
    basis = time_basis(14, 4, ONE)
    torch.testing.assert_close(basis.T @ basis / 14, torch.eye(4).double())


def drawn_noise(symbols, antennas, rank):
    """A whitener, and the dense precision of each symbol."""
    scale, outside = 0.5 + randn(1, antennas, seed=6).abs(), 0.5 + randn(1, symbols, seed=7).abs()
    basis, root = torch.linalg.qr(randn(1, antennas, rank)).Q, randn(1, symbols, rank, rank, seed=8)
    inside = root @ root.mH / 9
    dense = outside[0, :, None, None] * (torch.eye(antennas) - basis @ basis.mH)
    dense = dense + basis @ inside[0] @ basis.mH
    return Whitener(scale, basis, outside, inside), scale.T * dense * scale


def test_streams_add_their_covariance_to_the_noise():
    (whitener, dense), streams = (
        drawn_noise(3, 6, 2),
        Interferers(randn(1, 6, 2, seed=1), 3 * ONE.expand(1, 2)),
    )
    expected = torch.linalg.inv(
        torch.linalg.inv(dense) + 3 * streams.signatures @ streams.signatures.mH
    )
    identity = torch.eye(6).to(dense).expand(1, 3, 6, 6)
    torch.testing.assert_close(whitener.plus(streams).apply(identity)[0], expected)


@pytest.mark.parametrize("rank", [0, 2, 5])
@pytest.mark.parametrize("tabulated", [False, True])
def test_the_equaliser_is_the_dense_lmmse(rank, tabulated):
    response = Expansion(randn(1, 3, 5, 2, 2), time_basis(4, 2, ONE))
    (whitener, precisions), samples = drawn_noise(4, 5, rank), randn(1, 4, 5, 3, seed=1)
    extrinsic = Message(randn(1, 3, 4, 2, seed=2), 0.1 + randn(1, 3, 4, 2, seed=3).abs())
    equalizer = Equalizer(response.table() if tabulated else response, samples, whitener)
    mean, covariance, _ = equalizer.to_samples(extrinsic)
    cavity = equalizer.to_unknowns(extrinsic)

    k, s = 2, 1
    h = response.terms[0, k, :, 0] + response.terms[0, k, :, 1] * response.basis[s, 1]
    weighted, prior = h.mH @ precisions[s], 1 / extrinsic.variance[0, k, s]
    dense = torch.linalg.inv(weighted @ h + prior.diag())
    expected = dense @ (weighted @ samples[0, s, :, k] + prior * extrinsic.mean[0, k, s])
    torch.testing.assert_close((mean[0, k, s], covariance[0, k, s]), (expected, dense))
    precision = 1 / dense.diagonal().real
    torch.testing.assert_close(1 / cavity.variance[0, k, s], precision - prior)
    torch.testing.assert_close(
        (cavity.mean / cavity.variance)[0, k, s],
        precision * expected - prior * extrinsic.mean[0, k, s],
    )


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_llrs_are_sums_over_the_whole_constellation(bits):
    frame = comb_frame(2, 3, 4, 4, bits, dtype=torch.cdouble)
    symbols, prior = Constellation(frame), 3 * randn(1, 2, frame.num_bits).real
    seen = Message(randn(1, 4, 3, 2, seed=1), 0.02 + randn(1, 4, 3, 2, seed=2).abs() / 9)
    mean, variance = (field.permute(0, 3, 2, 1)[:, :, frame.data, None] for field in seen)
    labels = torch.arange(2**bits)[:, None] >> torch.arange(bits - 1, -1, -1) & 1
    logits = -(mean - all_symbols(1, bits, mean)[:, 0]).abs().square() / (2 * variance)
    logits = logits + prior.unflatten(2, (-1, bits)) @ labels.T.double()
    expected = [
        logits[..., one].logsumexp(-1) - logits[..., ~one].logsumexp(-1) for one in labels.T == 1
    ]
    found = symbols.llrs(seen, symbols.log_prior(prior))
    torch.testing.assert_close(found, torch.stack(expected, -1).flatten(2))


@pytest.mark.parametrize(
    "array", [tb.ULA(4), tb.UPA(2, 2, calibration=1 + randn(4, seed=5) / 3)], ids=str
)
@pytest.mark.parametrize("streams", [0, 2])
def test_the_gaussian_prior_gives_the_dense_lmmse_response(array, streams, monkeypatch):
    monkeypatch.setattr(scattering, "_MOST_STEPS", 60)
    monkeypatch.setattr(scattering, "_TOLERANCE", 1e-14)
    tones, users, prior = 5, 2, scattering.Scattering(array, 5, ONE, may_sync=True)
    known = prior.start(torch.tensor([[0.7, 2.0]]).double())
    symbols, samples = randn(1, tones, 3, users), randn(1, 3, 4, tones, seed=1) / 4
    response, used = Expansion(known.terms, time_basis(3, 1, ONE)), torch.ones(3, tones) > 0
    whitener, precisions = drawn_noise(3, 4, streams)
    data = SoftPilots.of(response, samples, symbols, used, whitener)
    found = prior.fitted(known, data, learn=False)

    angles = array.steering(array.grid_directions(prior.rx.grid, ONE))
    turns = torch.outer(torch.arange(tones), torch.arange(prior.tones.size)).double()
    ramps = torch.exp(-2j * math.pi * turns / prior.tones.size) / math.sqrt(tones)
    over_tones = ramps * known.delays[0, 0] @ ramps.mH
    one_user = torch.kron(over_tones.contiguous(), angles @ angles.mH)
    covariance = torch.kron(one_user, known.level[0, 0].diag())
    mixing = torch.block_diag(*(torch.kron(torch.eye(4), x) for x in symbols[0]))
    observed = samples[0].permute(2, 1, 0).flatten()
    across = torch.einsum("smn,st->msnt", torch.linalg.inv(precisions), torch.eye(3).to(precisions))
    noise = torch.block_diag(*[across.reshape(12, 12)] * tones)
    weights = torch.linalg.solve(mixing @ covariance @ mixing.mH + noise, observed)
    torch.testing.assert_close(
        found.terms.flatten(), covariance @ mixing.mH @ weights, atol=1e-6, rtol=0
    )
