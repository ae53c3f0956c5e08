"""What the joint receiver gets through, against itself told the channel and against enumeration."""

import pytest
import torch

import torchbms as tb
from tests.receiver.slots import comb_frame, information, paths, send
from tests.support import randn, rng
from torchbms.receiver import ExactDetector, Frame, JointReceiver
from torchbms.receiver.joint import learned_prior

ARRAY = tb.ULA(16)


@pytest.fixture(autouse=True)
def _no_grad():
    with torch.no_grad():
        yield


def loss(frame, array, channel, snr_db, adc=None, offsets=None):
    """The information that it loses against knowing the channel, and its result."""
    receiver = JointReceiver(frame, array, adc)
    sent, steady = (send(frame, channel, snr_db, adc, each) for each in (offsets, None))
    found, told = receiver(sent.signs), receiver(steady.signs, snr_db, channel=channel)
    best, own = (information(each.llrs, sent.bits).mean() for each in (told, found))
    assert best > 0.55
    return float(best - own), found


@pytest.mark.parametrize("users", [3, 4])
def test_users_that_take_turns_with_their_pilots_find_no_false_offset(users):
    pilots = torch.eye(users, 12)[..., None] * randn(users, 1, 48).sgn().cfloat()
    frame = Frame(pilots, (pilots == 0).all(0), fft_size=64, bits_per_symbol=4)
    taps = randn(6, 32, users, 1, 3).cfloat() / 3**0.5
    lost, found = loss(frame, tb.ULA(32), torch.fft.fft(taps, 64)[..., torch.arange(-24, 24)], 10.0)
    assert lost < 0.02
    assert found.carrier_offset.abs().max() < 0.005


def test_soft_symbols_close_most_of_the_gap_to_a_known_channel():
    frame = comb_frame(4, 14, 48, 64)
    bits, channel, signs = send(frame, paths(frame, ARRAY, 4), 2.0)
    first, joint = (JointReceiver(frame, ARRAY, num_rounds=n)(signs, 2.0) for n in (1, 10))
    told = JointReceiver(frame, ARRAY)(signs, 2.0, channel=channel)
    low, own, best = (information(each.llrs, bits).mean() for each in (first, joint, told))
    assert best - own < (best - low) / 2
    errors = [tb.nmse_db(each.response.flatten(2), channel.flatten(2)) for each in (first, joint)]
    assert errors[1] < errors[0] - 4
    torch.testing.assert_close(told.response, channel)
    assert joint.converged.all()
    assert not first.converged.any()


@pytest.mark.parametrize(("bits", "snr_db"), [(2, -6.0), (4, 0.0), (6, 3.0), (6, 10.0)])
def test_no_rescaling_improves_the_llrs(bits, snr_db):
    frame, array = comb_frame(2, 14, 48, 64, bits), tb.ULA(32)
    sent = send(frame, paths(frame, array, 6), snr_db)
    llrs = JointReceiver(frame, array)(sent.signs).llrs
    scores = [
        information(llrs * scale, sent.bits).mean() for scale in (1, 0.5, 0.7, 0.85, 1.2, 1.5)
    ]
    assert max(scores) - scores[0] < 0.01


def test_the_sinr_is_that_of_the_matched_filter():
    frame, adc = comb_frame(1), tb.IdealADC()
    channel = randn(2, 16, 1, 1, 1).sgn().cfloat()
    found = JointReceiver(frame, ARRAY, adc)(
        send(frame, channel, -3.0, adc).signs, -3.0, channel=channel
    )
    assert found.sinr_db.flatten().tolist() == pytest.approx([12.04 - 3] * 2, abs=0.5)


@pytest.mark.parametrize(
    "array", [tb.UPA(4, 4), tb.ULA(16, spacing=0.4, calibration=1 + randn(16) / 3)], ids=str
)
def test_any_array_and_adc(array, make_adc):
    frame = comb_frame(2, 14, 48, 64, cyclic_prefix=4)
    adc = make_adc(tb.MIMOOperator(torch.ones(1, frame.length) + 0j, 16))
    assert loss(frame, array, paths(frame, array, 2), 1.0, adc)[0] < 0.035


def test_256_qam_far_above_the_noise_is_free_of_errors():
    frame, adc = comb_frame(2, 14, 48, 64, 8), tb.IdealADC()
    bits, channel, signs = send(frame, paths(frame, ARRAY, 2), 35.0, adc)
    found = JointReceiver(frame, ARRAY, adc)(signs, 35.0)
    assert torch.equal(found.llrs > 0, bits > 0)
    assert tb.nmse_db(found.response.flatten(2), channel.flatten(2)) < -42


def test_wrong_decisions_at_the_edge_of_the_band_do_not_stay():
    frame, adc = comb_frame(4, 14, 48, 64, 8), tb.IdealADC()
    bits, _, signs = send(frame, paths(frame, ARRAY, 2), 35.0, adc)
    first, last = (JointReceiver(frame, ARRAY, adc, num_rounds=n)(signs).llrs for n in (1, 10))
    assert ((last > 0) != bits).sum() < ((first > 0) != bits).sum() / 4


def test_pilots_scattered_among_the_data():
    places = torch.rand(10, 48, generator=rng()) < 0.12
    pilots = randn(3, 10, 48).sgn().cfloat() * places
    frame = Frame(pilots, ~places, fft_size=64, bits_per_symbol=4)
    assert loss(frame, ARRAY, paths(frame, ARRAY, 3), 2.0)[0] < 0.05


@pytest.mark.parametrize("delay", [-2.0, 5.0])
def test_a_window_that_opens_early_or_a_little_late_costs_nothing(delay):
    frame = comb_frame(2, 14, 48, 64)
    on_time, moved = (
        loss(frame, ARRAY, paths(frame, ARRAY, 4, delay=d), 0.0)[0] for d in (0, delay)
    )
    assert moved < on_time + 0.005


@pytest.mark.parametrize("rows", [(2,), (2, 3), (2, 11)], ids=str)
def test_each_users_carrier_offset_is_followed(rows):
    frame = comb_frame(3, 14, 48, 64, rows=rows, cyclic_prefix=5)
    offsets = torch.tensor([[0.09, -0.04, 0.0], [-0.07, 0.01, 0.055]])
    lost, found = loss(frame, ARRAY, paths(frame, ARRAY, 2), 3.0, offsets=offsets)
    torch.testing.assert_close(found.carrier_offset, offsets, atol=2e-3, rtol=0)
    assert lost < 0.045


def test_paths_that_move_apart_are_followed():
    frame = comb_frame(2, 14, 48, 64, rows=(6,))
    channel = paths(frame, ARRAY, 4, doppler=0.3)
    lost, found = loss(frame, ARRAY, channel, 0.0)
    best_steady = tb.nmse_db(
        channel.mean(3, keepdim=True).expand_as(channel).flatten(2), channel.flatten(2)
    )
    assert tb.nmse_db(found.response.flatten(2), channel.flatten(2)) < best_steady - 3
    assert lost < 0.04


def test_a_wide_band_in_segments_loses_nothing(monkeypatch):
    frame = comb_frame(2, 8, 100, 128)
    channel = paths(frame, ARRAY, 2)
    whole = loss(frame, ARRAY, channel, 0.0)[0]
    monkeypatch.setattr(learned_prior, "_MOST_SUBCARRIERS", 40)
    assert JointReceiver(frame, ARRAY).segment.length == 34
    assert loss(frame, ARRAY, channel, 0.0)[0] < whole + 0.005


@pytest.mark.parametrize("snr_db", [-4.0, 20.0])
def test_a_flat_carrier_comes_close_to_enumeration_with_the_true_channel(snr_db):
    pilots = torch.nn.functional.pad(tb.dft_pilots(4, 20)[1:], (0, 200))[..., None]
    frame = Frame(pilots, pilots[0] == 0, fft_size=1, bits_per_symbol=2)
    bits, channel, signs = send(frame, randn(12, 24, 3, 1, 1).cfloat(), snr_db)
    exact = ExactDetector()(signs[..., 20:], channel[..., 0, 0], snr_db)
    found = JointReceiver(frame, 24)(signs).llrs
    assert information(found, bits).mean() > information(exact, bits).mean() - 0.03


def test_one_antenna_in_a_deep_fade_stays_stable():
    frame, adc = comb_frame(1, 14, 48, 64, 2), tb.UniformADC(3, input_power=9.0)
    channel = (1 + torch.exp(-0.2j * torch.arange(48))).expand(3, 1, 1, 1, 48) / 2**0.5
    sent = send(frame, channel, 10.0, adc)
    few, many = (
        JointReceiver(frame, 1, adc, num_rounds=n, tolerance=0)(sent.signs) for n in (3, 12)
    )
    assert information(many.llrs, sent.bits).min() > information(few.llrs, sent.bits).min() - 0.03


def test_a_silent_user_is_reported_as_silent_and_harms_no_other():
    frame = comb_frame(3, 14, 48, 64)
    channel = paths(frame, ARRAY, 3) * torch.tensor([1.0, 0, 1])[:, None, None]
    sent = send(frame, channel, 0.0)
    found = JointReceiver(frame, ARRAY)(sent.signs)
    told = JointReceiver(frame, ARRAY)(sent.signs, 0.0, channel=channel)
    own, best = (information(each.llrs, sent.bits) for each in (found, told))
    assert (own > best - 0.06).all()
    assert (found.sinr_db[:, 1] < -5).all()


def test_a_user_20_db_above_the_others_does_not_capture_them():
    frame, array = comb_frame(3, 14, 48, 64), tb.ULA(32)
    sent = send(frame, paths(frame, array, 4) * torch.tensor([10.0, 1, 1])[:, None, None], -3.0)
    own = information(JointReceiver(frame, array)(sent.signs).llrs, sent.bits)
    assert own[:, 0].min() > 0.97
    assert own[:, 1:].min() > 0.1


@pytest.mark.parametrize("snr_db", [None, -60.0, 0.0, 40.0])
def test_noise_gives_llrs_near_zero(snr_db):
    frame = comb_frame(2, 14, 48, 64)
    sent = send(frame, paths(frame, ARRAY, 3), -100.0)
    found = JointReceiver(frame, ARRAY)(sent.signs, snr_db)
    assert all(field.isfinite().all() for field in found)
    assert information(found.llrs, sent.bits).mean() > -0.03


@pytest.mark.parametrize("adc", [tb.OneBitADC(), tb.IdealADC()], ids=str)
def test_a_receiver_that_is_switched_off_gives_finite_output(adc):
    frame = comb_frame()
    found = JointReceiver(frame, ARRAY, adc)(adc(torch.zeros(16, frame.length) + 0j))
    assert all(field.isfinite().all() for field in found)


def test_prior_llrs_help_the_other_bits_and_stay_in_the_result():
    frame = comb_frame(4, 14, 48, 64)
    bits, _, signs = send(frame, paths(frame, ARRAY, 2), 3.0)
    prior = (2 * bits - 1) * torch.tensor([torch.inf, 8, 8, 0])[:, None].nan_to_num(posinf=1e9)
    receiver = JointReceiver(frame, ARRAY)
    plain, helped = receiver(signs).llrs, receiver(signs, prior_llrs=prior).llrs
    assert (information(helped, bits) > information(plain, bits) + 0.02).all()
    assert torch.equal(helped[:, 0], 1000 * (2 * bits[:, 0] - 1))
    torch.testing.assert_close(receiver(signs, prior_llrs=0 * bits[0]).llrs, plain)


def test_a_repetition_code_in_the_loop_beats_the_same_code_after_it():
    frame = comb_frame(6, 14, 48, 64, 4)
    half = torch.randint(2, (2, 6, frame.num_bits // 2), generator=rng()).float()
    bits = torch.cat([half, half.flip(2)], 2)
    signs = frame.observe(bits, paths(frame, ARRAY, 2), 6.0, generator=rng())

    def decoder(llrs):
        return llrs + llrs.flip(2)

    receiver = JointReceiver(frame, ARRAY)
    after, within = receiver(signs).llrs, receiver(signs, decoder=decoder).llrs
    assert (
        information(decoder(within), bits).mean() > information(decoder(after), bits).mean() + 0.01
    )


FRAME = comb_frame(cyclic_prefix=2)
SIGNS = tb.OneBitADC()(randn(2, 16, FRAME.length).cfloat())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"signs": SIGNS[..., :-1]}, r"\[..., 16, 272\] for 8 symbols of 32 \+ 2"),
        ({"signs": SIGNS[..., :256]}, "a symbol 32 samples long"),
        ({"signs": SIGNS.unflatten(2, (8, -1))}, "one row"),
        ({"signs": SIGNS / 2}, "one-bit"),
        ({"signs": SIGNS.real}, "complex"),
        ({"antenna_snr_db": 1e3}, "antenna_snr_db"),
        ({"antenna_snr_db": torch.zeros(3)}, "antenna_snr_db of shape"),
        ({"channel": randn(2, 2, 16, 1, 24)}, "antennas, users"),
        ({"channel": randn(3, 16, 2, 1, 24)}, "batch shape"),
        ({"prior_llrs": torch.zeros(2, 2, 5)}, "prior_llrs must have shape"),
        ({"prior_llrs": torch.full((2, FRAME.num_bits), torch.nan)}, "NaN"),
        ({"decoder": lambda llrs: llrs[..., :9]}, "decoder's result"),
        ({"decoder_rounds": 2}, "needs a decoder"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        JointReceiver(FRAME, ARRAY)(**{"signs": SIGNS} | arguments)


@pytest.mark.parametrize(("second", "message"), [(0, "user 1 has no pilots"), (1j, "same pilots")])
def test_pilots_that_cannot_tell_users_apart_need_a_known_channel(second, message):
    pilots = FRAME.pilots[:1] * torch.tensor([1, second])[:, None, None]
    receiver = JointReceiver(Frame(pilots, FRAME.data, fft_size=34, bits_per_symbol=2), ARRAY)
    with pytest.raises(ValueError, match=message):
        receiver(SIGNS)
    assert receiver(SIGNS, channel=randn(16, 2, 1, 1)).llrs.isfinite().all()
