"""find_slots and check_slots."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchbms as tb
from tests.receiver.slots import comb_frame, information, paths, send
from tests.support import randn
from torchbms.receiver import Frame, JointReceiver, check_slots, find_slots
from torchbms.receiver.sync.pilot_match import PilotMatch

FRAME = comb_frame(2, 14, 48, 64, 2, cyclic_prefix=8)
ARRAY = tb.ULA(8)


def recorded(frame, gaps, offset=0.0, snr_db=5.0, array=ARRAY):
    """Unquantised slots, each behind a gap of noise; and their bits and starts."""
    offsets = torch.full((len(gaps), frame.num_users), offset)
    sent = send(frame, paths(frame, array, len(gaps)), snr_db, tb.IdealADC(), offsets)
    noise = [randn(array.size, gap, seed=k + 9).cfloat() for k, gap in enumerate([*gaps, 333])]
    parts = [part for pair in zip(noise, sent.signs, strict=False) for part in pair]
    starts = torch.tensor(gaps).cumsum(0) + frame.length * torch.arange(len(gaps))
    return torch.cat([*parts, noise[-1]], 1), sent.bits, starts


@pytest.mark.parametrize("offset", [0.0, 0.03, -0.27, 0.5, -0.5])
def test_slots_are_found_and_decode(offset):
    samples, bits, starts = recorded(FRAME, [0, 0, 7000, 31, 12345], offset)
    signs = tb.OneBitADC()(samples)
    found = find_slots(FRAME, signs)
    assert torch.equal(found.start, find_slots(FRAME, 1e6 * samples.numpy()).start)
    assert ((starts - 5 <= found.start) & (found.start <= starts)).all()
    assert (found.carrier_offset - offset).abs().max() < 0.04
    with torch.no_grad():
        llrs = JointReceiver(FRAME, 8)(found.cut(signs), carrier_offset=found.carrier_offset).llrs
    assert information(llrs, bits).mean() > 0.95


def test_a_flat_carrier_is_found_at_any_frequency():
    pilots = torch.nn.functional.pad(randn(2, 48, 1).sgn().cfloat(), (0, 0, 0, 200))
    frame = Frame(pilots, pilots[0] == 0, fft_size=1, bits_per_symbol=2)
    samples, _, starts = recorded(frame, [77, 0, 900], 0.37)
    found = find_slots(frame, samples)
    assert torch.equal(found.start, starts)
    assert (found.carrier_offset - 0.37).abs().max() < 0.002


@pytest.mark.parametrize("kind", ["noise", "one jammer", "a tone", "other pilots", "silence"])
def test_nothing_is_found_where_the_frame_was_not_sent(kind):
    noise, other = randn(8, 20000).cfloat(), comb_frame(2, 14, 48, 64, 2, (3,), cyclic_prefix=8)
    samples = {
        "noise": noise,
        "one jammer": noise + 30 * randn(8, 1) * randn(1, 20000, seed=1),
        "a tone": noise + 5 * randn(8, 1) * torch.exp(0.3j * torch.arange(20000)) + 2,
        "other pilots": recorded(other, [100] * 12, snr_db=20.0)[0],
        "silence": 0 * noise,
    }[kind]
    found = find_slots(FRAME, samples)
    assert found.cut(samples).shape == (0, 8, FRAME.length)


def test_it_reads_a_long_recording_in_blocks():
    class Watched:
        shape, longest = (8, 10**5), 0

        def __getitem__(self, index):
            self.longest = max(self.longest, index[1].stop - index[1].start)
            return samples[index]

    samples, watched = recorded(FRAME, [98000, 0])[0][:, : 10**5], Watched()
    assert len(find_slots(FRAME, watched).start) == 1  # the second is cut off
    assert watched.longest < 10**4


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (np.ones((8, 100), complex), "1008 or more"),
        (np.ones((8, 2000)), "complex"),
        (np.full((8, 2000), np.nan + 0j), "NaN"),
    ],
)
def test_a_bad_recording_is_refused(samples, message):
    with pytest.raises((ValueError, TypeError), match=message):
        find_slots(FRAME, samples)


CHANNEL = paths(FRAME, tb.ULA(16), 4)


@pytest.mark.parametrize("snr_db", [-10.0, 5.0, 30.0])
def test_clean_slots_draw_no_note(snr_db, make_adc):
    adc = make_adc(SimpleNamespace(num_rx=16, length=FRAME.length))
    assert check_slots(FRAME, send(FRAME, CHANNEL, snr_db, adc).signs, adc=adc).notes == []


@pytest.mark.parametrize("adc", [tb.OneBitADC(), tb.UniformADC(3, input_power=3.0)], ids=str)
def test_stuck_chains_are_masked_and_offsets_become_thresholds(adc):
    clean, offsets = send(FRAME, CHANNEL, -3.0, tb.IdealADC()), randn(16, 1, seed=3).cfloat()
    signs = adc(clean.signs + offsets)
    signs[:, 5] = signs[0, 5, 0]
    check = check_slots(FRAME, signs, adc=adc)
    assert check.masked.nonzero().tolist() == [[5]]
    assert len(check.notes) == 2
    with torch.no_grad():
        mended = JointReceiver(FRAME, 16, check.adc)(signs).llrs
        best = JointReceiver(FRAME, 16, adc)(adc(clean.signs)).llrs
    assert information(mended, clean.bits).mean() > information(best, clean.bits).mean() - 0.1


@pytest.mark.parametrize(
    ("change", "cause"),
    [(torch.conj_physical, "conjugated"), (lambda pilots: pilots.flip(2), "highest subcarrier")],
)
def test_pilots_the_wrong_way_round_are_named(change, cause):
    stated = Frame(
        change(FRAME.pilots), FRAME.data, fft_size=64, bits_per_symbol=2, cyclic_prefix=8
    )
    check = check_slots(stated, send(FRAME, CHANNEL, 0.0).signs)
    assert check.names_a_misfit
    assert cause in check.notes[0]


def test_swapped_parts_and_lost_samples_are_named():
    signs = send(FRAME, CHANNEL, 0.0).signs
    assert check_slots(FRAME, 1j * signs.conj()).swap_iq
    lost = torch.cat([signs[..., :400], signs[..., 420:], signs[..., :20]], 2)
    assert "lost samples" in check_slots(FRAME, lost).notes[0]


def test_a_slot_that_hardly_shows_gets_no_carrier_offset():
    pilots = randn(4, 14, 24).sgn().cfloat() * (randn(14, 24, seed=1).real > 0.8)
    frame = Frame(pilots, pilots[0] == 0, fft_size=32, bits_per_symbol=2, cyclic_prefix=2)
    match, noise = PilotMatch(frame), randn(200, 4, frame.length).cfloat()
    assert sum(match(slot).offset != 0 for slot in noise) <= 3
