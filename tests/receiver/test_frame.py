import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchbms as tb
from tests.receiver.slots import comb_frame, noiseless
from tests.support import randn, rng
from torchbms.receiver import Frame


@given(st.integers(1, 9), st.integers(0, 4), st.lists(st.integers(0, 1), min_size=3, max_size=3))
def test_a_slot_is_the_sum_of_its_subcarriers(tones, guard, prefixes):
    frame = comb_frame(1, 3, tones, tones + guard, dtype=torch.cdouble, cyclic_prefix=prefixes)
    bits = torch.randint(2, (2, 1, frame.num_bits), generator=rng()).float()
    channel, offsets = randn(2, 3, 1, 3, tones), torch.tensor([[0.1], [-0.03]]).double()
    found = frame.observe(bits, channel, 100.0, adc=tb.IdealADC(), carrier_offset=offsets)
    np.testing.assert_allclose(found / 1e5, noiseless(frame, bits, channel, offsets), atol=1e-4)
    grid = randn(3, tones)
    torch.testing.assert_close(frame.to_grid(frame.to_samples(grid)[frame.windows]), grid)


PILOTS, DATA = comb_frame().pilots, comb_frame().data


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pilots": PILOTS[0]}, "users, symbols, subcarriers"),
        ({"pilots": PILOTS * torch.nan}, "NaN"),
        ({"data": DATA.T}, r"shape \[8, 24\]"),
        ({"data": DATA * 0.7}, "mask"),
        ({"data": DATA & False}, "no data"),
        ({"data": DATA | True}, "symbol 1, subcarrier 0 holds both"),
        ({"fft_size": 16}, "less than the 24 subcarriers"),
        ({"bits_per_symbol": 3}, "bits_per_symbol"),
        ({"cyclic_prefix": [1, 2]}, "each of the 8 symbols"),
        ({"cyclic_prefix": 33}, "cyclic_prefix"),
    ],
)
def test_a_bad_frame_is_refused_by_name(change, message):
    usual = {"pilots": PILOTS, "data": DATA, "fft_size": 32, "bits_per_symbol": 2}
    with pytest.raises(ValueError, match=message):
        Frame(**usual | change)


def test_pilots_given_as_a_parameter_survive_a_cast_and_stay_in_their_places():
    frame = Frame(torch.nn.Parameter(PILOTS.clone()), DATA, fft_size=32, bits_per_symbol=2)
    torch.testing.assert_close(frame.double().pilots, PILOTS.cdouble())
    with torch.no_grad():
        frame.pilot_values += 1
    assert torch.equal(frame.pilots != 0, PILOTS != 0)


@pytest.mark.parametrize(
    ("size", "guards", "dc_null"),
    [(32, (0, 0), False), (32, (3, 4), True), (33, (9, 0), False), (32, (0, 8), False)],
)
def test_a_sionna_grid_gives_the_samples_of_sionnas_modulator(size, guards, dc_null):
    phy = pytest.importorskip("sionna.phy", reason="the sionna extra is not installed")
    grid = phy.ofdm.ResourceGrid(
        5, size, 30e3, 2, 2, 3, guards, dc_null, "kronecker", [1, 3], device="cpu"
    )
    frame = Frame.from_sionna(grid, 4)
    bits = torch.randint(2, (2, 4, frame.num_bits), generator=rng()).float()
    symbols = phy.mapping.Mapper("qam", 4, device="cpu")(bits).unflatten(1, (2, 2))
    mapped = phy.ofdm.ResourceGridMapper(grid, device="cpu")(symbols)
    expected = phy.ofdm.OFDMModulator(3, device="cpu")(mapped).flatten(1, 2)
    torch.testing.assert_close(frame.to_samples(frame.grid(bits)), expected)
    with pytest.raises(ValueError, match="give cyclic_prefix"):
        Frame.from_sionna(grid, 4, fft_size=64)


def test_sionna_streams_with_masks_of_their_own_are_refused():
    phy = pytest.importorskip("sionna.phy", reason="the sionna extra is not installed")
    mask = np.zeros((2, 1, 3, 4), bool)
    mask[0, 0, 0] = mask[1, 0, 1] = True
    pattern = phy.ofdm.PilotPattern(mask, np.ones((2, 1, 4), np.complex64), device="cpu")
    grid = phy.ofdm.ResourceGrid(3, 4, 30e3, 2, pilot_pattern=pattern, device="cpu")
    with pytest.raises(ValueError, match="differs between streams"):
        Frame.from_sionna(grid, 2)
