import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchbms as tb
from tests.support import phases, pulse, randn, rng, stacked_pilots
from torchbms.physics.taps import raised_cosine
from torchbms.pursuit import coherence
from torchbms.pursuit.bands import Bands
from torchbms.solvers.sensing import Sensing


@given(
    num_tx=st.integers(1, 3),
    num_taps=st.integers(2, 9),
    spare=st.integers(0, 40),
    symbols=st.integers(1, 3),
)
def test_the_convolution_equals_the_stacked_pilots(num_tx, num_taps, spare, symbols):
    period = num_taps + spare
    operator = tb.MIMOOperator(
        phases(num_tx, symbols * period), 2, num_taps=num_taps, symbol_length=period
    )
    spreading, matrix = operator.spreading(), torch.tensor(stacked_pilots(operator))
    channel, samples = randn(3, 2, len(matrix)), randn(3, 2, operator.length)
    gram = matrix @ matrix.mH
    error = (gram / operator.length - torch.eye(len(gram))).norm() / len(gram) ** 0.5
    energies = operator.grid_factors()[1].norm(dim=0) ** 2
    for found, expected in (
        (spreading.forward(channel), channel @ matrix),
        (spreading.adjoint(samples), samples @ matrix.mH),
        (spreading.matrix(), matrix),
        (spreading.gram(), gram),
        (spreading.orthogonality_error(), error),
        (spreading.beam_energy(operator.columns, operator.column_grid), energies),
    ):
        torch.testing.assert_close(found, expected)
    assert spreading.adjoint(spreading.forward(channel[:0])).shape == channel[:0].shape


@pytest.mark.parametrize("rolloff", [0.0, 0.25, 1.0])
@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 2e-5), (torch.float64, 1e-12)])
def test_the_pulse_and_its_derivatives_equal_high_precision_also_at_the_poles(
    rolloff, dtype, error
):
    def exact(t):
        return mpmath.sincpi(t) * mpmath.cospi(rolloff * t) / (1 - (2 * rolloff * t) ** 2)

    times = torch.tensor([0, 1e-5, -0.01, 0.158, 0.16, 0.5, -1, 2, 2.001, -7.3], dtype=dtype)
    with mpmath.workdps(60):
        places = [mpmath.mpf(time) + mpmath.mpf(10) ** -20 for time in times.tolist()]
        for order, found in enumerate(raised_cosine(rolloff, times, 3)):
            expected = [float(mpmath.diff(exact, place, order)) for place in places]
            np.testing.assert_allclose(found, expected, atol=error)


def test_observed_taps_follow_the_convolution_in_either_shape():
    operator = tb.MIMOOperator(phases(3, 20), 4, num_taps=6, rolloff=0.3)
    paths = tb.random_paths(operator, 2, 5, generator=rng())
    rx, tx = (
        np.exp(-1j * np.pi * np.arange(n) * s.numpy()[..., None]) / n**0.5
        for n, s in ((4, paths.sin_aoa), (3, paths.sin_aod))
    )
    shapes = pulse(np.arange(6) - paths.delay.numpy()[..., None], 0.3)
    taps = np.einsum("kl,klm,kln,kld->kmnd", paths.gain, rx, tx.conj(), shapes)
    channel = operator.channel(paths)
    np.testing.assert_allclose(operator.taps(channel), taps)
    signal = sum(taps[..., d] @ np.roll(operator.pilots, d, 1) for d in range(6))
    for given_as in (channel, torch.tensor(taps)):
        found = tb.observe(operator, given_as, 20.0, adc=tb.IdealADC(), noise=0 * randn(4, 20))
        np.testing.assert_allclose(found, 10 * signal)
        np.testing.assert_allclose(tb.nmse(0.9 * channel, given_as), np.full(5, 0.01))
    response = operator.frequency_response(channel, [k / 16 for k in (0, 3, -5)])
    np.testing.assert_allclose(response, np.fft.fft(taps, 16)[..., [0, 3, -5]])


@pytest.mark.parametrize(
    "front_end",
    [
        tb.FrontEnd(rx=2, tx=5, num_taps=3),
        tb.FrontEnd(rx=2, tx=5, num_taps=3, pilots="ofdm"),
        tb.FrontEnd(rx=2, tx=7, num_taps=4, pilots="ofdm", symbol_length=13),
    ],
)
def test_named_pilots_are_orthogonal_at_every_delay(front_end):
    matrix = stacked_pilots(front_end.operator())
    np.testing.assert_allclose(
        matrix @ matrix.conj().T / matrix.shape[1], np.eye(len(matrix)), atol=1e-5
    )


@pytest.mark.parametrize("size", [16, 17])
def test_guard_subcarriers_are_empty_and_the_power_stays(size):
    pilots = tb.ofdm_pilots(4, 2 * size, num_taps=5, symbol_length=size, guard=3)
    spectrum = np.fft.fftshift(abs(np.fft.fft(pilots.view(4, 2, size))), -1)
    np.testing.assert_allclose(spectrum[..., [0, 1, 2, -3, -2, -1]], 0, atol=1e-5)
    np.testing.assert_allclose(spectrum[..., 3:-3], size / (size - 6) ** 0.5, rtol=1e-5)


@pytest.mark.parametrize("pilots", ["zadoff-chu", "random"])
def test_bands_from_the_closest_beams_equal_those_from_all(pilots, monkeypatch):
    operator = tb.FrontEnd(rx=2, tx=8, num_taps=6, pilots=pilots, pilot_length=200).operator()

    def members():
        bands = Bands(Sensing(operator, tb.OneBitADC(), True, 1), 0.4)
        cells, values = bands.around(torch.arange(operator.grid[1])[None], bands.widths)
        return torch.where(values >= 0.4, cells, -1).sort().values

    expected = members()
    monkeypatch.setattr(coherence, "_MOST_PAIRS", 1)
    monkeypatch.setattr(coherence, "_MOST_NEIGHBOURS", 40)
    assert torch.equal(members(), expected)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tb.MIMOOperator(phases(2, 6), 2, num_taps=7), "more than the 6 pilots"),
        (lambda: tb.MIMOOperator(phases(2, 6), 2, num_taps=0), "at least 1"),
        (lambda: tb.MIMOOperator(phases(2, 6), 2, rolloff=0.2), "give num_taps"),
        (lambda: tb.MIMOOperator(phases(2, 6), 2, num_taps=2, rolloff=1.2), "from 0 to 1"),
        (lambda: tb.MIMOOperator(phases(2, 6), 2, num_taps=2, symbol_length=4), "whole number"),
        (lambda: tb.MIMOOperator(phases(2, 6), 2, (2, 2, 2), num_taps=3), "at least 3"),
        (lambda: tb.ofdm_pilots(9, 32, num_taps=4), "at least 64 samples"),
        (lambda: tb.ofdm_pilots(1, 32, guard=16), "guard"),
        (lambda: tb.FrontEnd(guard=2), "need 'ofdm'"),
        (lambda: tb.FrontEnd(num_taps=2, pilots="dft"), "single tones"),
        (lambda: WIDE.channel(tb.Paths(*tb.random_paths(WIDE, 1)[:3])), "WidebandPaths"),
        (lambda: WIDE.frequency_response(randn(2, 6), [15e3]), "divide Hz"),
    ],
)
def test_bad_settings_are_refused_by_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


WIDE = tb.MIMOOperator(phases(2, 6), 2, num_taps=3)
