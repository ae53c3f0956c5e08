"""The 5G uplink as the standard places it, against a transmitter that is written from its text."""

import json
import warnings

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import torchbms as tb
from tests.receiver import handset
from tests.receiver.slots import paths
from tests.support import SHARED, needs_shared, rng
from torchbms.cli import main
from torchbms.receiver import PUSCHReceiver, PUSCHSchedule, find_slots
from torchbms.receiver.nr.low_papr import low_papr_sequence

phy = pytest.importorskip("sionna.phy", reason="the sionna extra is not installed")
CARRIER = {"subcarrier_spacing": 120, "n_size_grid": 8, "n_cell_id": 77, "slot_number": 3}


def user(first=0, size=8, port=0, mcs=10, **more):
    placed = {"n_rnti": 11 + first + port, "n_start_bwp": first, "n_size_bwp": size}
    return (
        placed
        | {"carrier": CARRIER, "dmrs": {"dmrs_port_set": [port]}, "tb": {"mcs_index": mcs}}
        | more
    )


@st.composite
def schedules(draw):
    """Users on blocks, symbols and ports of their own, who overlap or not."""

    def one_of(*values):
        return draw(st.sampled_from(values))

    spacing, blocks, users = one_of(15, 30, 60, 120), one_of(9, 10, 16), []
    carrier = {"subcarrier_spacing": spacing, "n_size_grid": blocks, "n_start_grid": one_of(0, 5)}
    carrier |= {"n_cell_id": draw(st.integers(0, 1007))}
    carrier |= {"slot_number": one_of(0, 3, 2 * spacing // 3 - 1)}
    for port in draw(st.permutations(range(4)))[: one_of(1, 2, 3, 4)]:
        is_spread = draw(st.booleans())
        size = one_of(6, 8, 9) if is_spread else draw(st.integers(2, blocks))
        first, count = one_of((0, 14), (0, 14), (0, 10), (4, 7), (7, 7))
        mcs = one_of(1, 5, 12, 18) if is_spread else one_of(4, 9, 12, 18)
        own = {"n_rnti": draw(st.integers(1, 65535)), "carrier": carrier, "tb": {"mcs_index": mcs}}
        own |= {"n_start_bwp": draw(st.integers(0, blocks - size)), "n_size_bwp": size}
        own |= {"symbol_allocation": [first, count], "mapping_type": "B" if first else "A"}
        own["dmrs"] = {"dmrs_port_set": [port], "additional_position": one_of(0, 1, 2)}
        if is_spread:
            own |= {"transform_precoding": True, "pi2bpsk": mcs == 1}
        elif draw(st.booleans()):
            own["ptrs"] = {"time_density": one_of(1, 2, 4), "frequency_density": one_of(2, 4)}
            own["ptrs"]["offset"] = one_of(0, 1, 2, 3)
        users.append(own)
    return users, one_of(3.75e9, 27.99996e9), draw(st.integers(0, 99))


def on_air(users, count, carrier_hz, antennas=32, snr_db=12.0, size=256, seed=0, **ends):
    sent = [handset.waveform(each, count, size, carrier_hz, k) for k, each in enumerate(users)]
    blocks, waves, starts = zip(*sent, strict=True)
    return blocks, handset.recorded(np.stack(waves), antennas, snr_db, seed=seed, **ends), starts[0]


def check_blocks(found, blocks):
    for number, sent in enumerate(blocks):
        assert torch.equal(found[:, number, : sent.shape[1]].float(), sent), number
        assert not found[:, number, sent.shape[1] :].any()


@settings(max_examples=6, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
@given(schedules())
def test_every_block_of_a_drawn_schedule_comes_back(drawn):
    users, carrier_hz, seed = drawn
    blocks, samples, starts = on_air(users, 2, carrier_hz, seed=seed, lead=300 + seed, tail=100)
    schedule, signs = (
        PUSCHSchedule(users, fft_size=256, carrier_hz=carrier_hz),
        tb.OneBitADC()(samples),
    )
    found = find_slots(schedule, signs)
    assert found.slot.tolist() == [0, 1]
    assert (found.start - 300 - seed - torch.tensor(starts) + 3).abs().max() <= 6
    known = {"slot": found.slot, "carrier_offset": found.carrier_offset}
    bits, passed = PUSCHReceiver(schedule, 32)(found.cut(signs), **known)
    assert passed.all()
    check_blocks(bits, blocks)


@pytest.mark.parametrize(
    "more",
    [
        {"ptrs": {"time_density": 2, "frequency_density": 4, "offset": 1}},
        {
            "ptrs": {"time_density": 4, "frequency_density": 2, "offset": 3},
            "dmrs": {
                "dmrs_port_set": [5],
                "config_type": 2,
                "num_cdm_groups_without_data": 3,
                "length": 2,
            },
        },
        {
            "ptrs": {"time_density": 2, "frequency_density": 2, "offset": 0},
            "mapping_type": "B",
            "symbol_allocation": [3, 9],
            "dmrs": {"dmrs_port_set": [1], "additional_position": 1},
        },
        {"transform_precoding": True, "pi2bpsk": True, "tb": {"mcs_index": 0}},
        {"transform_precoding": True, "dmrs": {"dmrs_port_set": [7], "length": 2}},
        {
            "dmrs": {
                "dmrs_port_set": [1],
                "num_cdm_groups_without_data": 1,
                "n_id": [5, 9],
                "n_scid": 1,
            }
        },
    ],
)
def test_our_slot_is_that_of_the_standard_sample_by_sample(more):
    own = user(2, 6, **more)
    blocks, wave, starts = handset.waveform(own, 2, 128, 27.99996e9)
    schedule = PUSCHSchedule([own], fft_size=128, carrier_hz=27.99996e9)
    frame = schedule.frame(1)
    samples = frame.to_samples(frame.grid(schedule.encode(blocks[1:, None])))
    np.testing.assert_allclose(samples[0, 0], wave[starts[1] :], atol=1e-4)


@pytest.mark.parametrize("length", [6, 12, 18, 24, 30, 36, 600])
def test_the_sequences_for_transform_precoding_have_a_low_peak(length):
    sequences = np.stack([low_papr_sequence(length, group) for group in range(30)])
    powers = abs(np.fft.ifft(sequences, 4096)) ** 2
    assert (powers.max(1) / powers.mean(1)).max() < (2.4 if length < 30 else 5)
    assert len(np.unique(sequences.round(3), axis=0)) == 30


@needs_shared
@pytest.mark.parametrize("name", ["nr_scheduled", "nr_spread"])
def test_another_program_sends_the_same_samples(name):
    file = np.load(SHARED / "data" / f"{name}.npz")
    users, waves = json.loads(str(file["settings"])), file["waveforms"]
    schedule = PUSCHSchedule(users, fft_size=512, carrier_hz=float(file["carrier_hz"]))
    rows = [torch.tensor(file[f"bits_{k}"][1]).float() for k in range(4)]
    bits, frame = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True), schedule.frame(1)
    ours = frame.to_samples(frame.grid(schedule.encode(bits[None])))[0].numpy()
    theirs = waves[:, frame.length : 2 * frame.length]
    overlap = abs((ours.conj() * theirs).sum(1)) ** 2
    assert (overlap / (abs(ours) ** 2).sum(1) / (abs(theirs) ** 2).sum(1) > 0.999).all()


def decode(samples, users, flags, tmp_path):
    np.savez(tmp_path / "in.npz", signs=tb.OneBitADC()(samples).numpy())
    (tmp_path / "p.yaml").write_text(json.dumps(users, sort_keys=True))
    line = f"decode {tmp_path}/in.npz --out {tmp_path}/o.npz --quiet --pusch {tmp_path}/p.yaml"
    assert main(f"{line} --fft-size 128 {flags}".split()) == 0
    return {name: torch.tensor(value) for name, value in np.load(tmp_path / "o.npz").items()}


def test_decode_counts_on_across_empty_slots_and_the_end_of_a_frame(tmp_path, capsys):
    users = [user(1, 6, carrier=CARRIER | {"slot_number": 78})]
    blocks, wave, starts = handset.waveform(users[0], 5, 128, 28e9)
    wave[starts[1] : starts[3]] = 0
    samples = handset.recorded(wave[None], 16, 5.0, lead=2500, tail=50)
    found = decode(samples, users, "--carrier-hz 28e9", tmp_path)
    assert found["slot_number"].tolist() == [78, 1, 2]
    check_blocks(found["bits"], [blocks[[0, 3, 4]]])
    assert not capsys.readouterr().err


@pytest.mark.parametrize("numbers", [(3, 4, 5), (3, 3, 3)])
@pytest.mark.parametrize("in_rows", [True, False])
def test_slots_that_were_cut_may_count_on_or_share_a_number(numbers, in_rows, tmp_path):
    sent = [handset.slot_grid(user(), number, rng(k)) for k, number in enumerate(numbers)]
    frame = PUSCHSchedule([user()], fft_size=128, cyclic_prefix=9).frame()
    waves = frame.to_samples(torch.tensor(np.stack([grid for _, grid in sent])))
    samples = handset.recorded(waves.flatten()[None].numpy(), 16, 5.0)
    samples = samples.unflatten(1, (3, -1)).transpose(0, 1) if in_rows else samples
    found = decode(samples, [user()], "--cyclic-prefix 9", tmp_path)
    assert tuple(found["slot_number"].tolist()) == numbers
    check_blocks(found["bits"], [torch.stack([bits for bits, _ in sent])])


def test_the_receiver_takes_a_whole_slot_or_only_its_symbols():
    users = [user(mapping_type="B", symbol_allocation=[7, 7])]
    schedule = PUSCHSchedule(users, fft_size=128, cyclic_prefix=9)
    frame, receiver = schedule.frame(), PUSCHReceiver(schedule, 16, adc=tb.IdealADC())
    bits = torch.randint(2, (2, 1, *schedule.block_sizes), generator=rng()).float()
    channel = paths(frame, tb.ULA(16), 2)
    samples = frame.observe(schedule.encode(bits), channel, 3.0, adc=tb.IdealADC(), generator=rng())
    samples[..., : 7 * 137] *= 30  # other traffic
    for given_samples, known in ((samples, channel), (samples[..., 7 * 137 :], None)):
        assert torch.equal(receiver(given_samples, 3.0, channel=known)[0], bits)


def test_blocks_decode_with_the_base_graph_of_the_standard_and_with_sionnas():
    receiver = PUSCHReceiver([user(mcs=9, size=4)], 2, fft_size=128)
    (shared,) = receiver.blocks.shared
    bits = torch.randint(2, (1, 1, shared.coding.block_size), generator=rng()).float()
    assert [each.encoder.ldpc_encoder._bg for each in shared.decoders] == ["bg1", "bg2"]
    for decoder in shared.decoders:
        found, passed = receiver.decode(8 * (2 * decoder.encoder(bits) - 1))
        assert torch.equal(found, bits)
        assert passed.all()


def test_repeated_transmissions_combine():
    schedule = PUSCHSchedule([user(mcs=16)], fft_size=128)
    receiver, frames = PUSCHReceiver(schedule, 16), [schedule.frame(slot) for slot in range(2)]
    bits = torch.randint(2, (1, 1, *schedule.block_sizes), generator=rng()).float()
    sent = (schedule.encode(bits), paths(frames[0], tb.ULA(16), 1), -2.0)
    signs = torch.cat([frame.observe(*sent, generator=rng(k)) for k, frame in enumerate(frames)])
    with torch.no_grad():
        llrs = receiver.detect(signs, slot=[0, 1]).llrs
    assert not receiver.decode(llrs)[1].any()
    assert torch.equal(receiver.decode(llrs.sum(0, keepdim=True))[0], bits)


@pytest.mark.parametrize(
    ("users", "message"),
    [
        ([user(frequency_hopping="intraSlot")], "hopping is not supported"),
        ([user(dmrs={"group_hopping": True})], "hopping is not supported"),
        ([user(uci={"harq_ack": 2})], "UCI"),
        ([user(tb={"rv": 2})], "redundancy version"),
        ([user(mcs=0)], "code rates under 1/5"),
        ([user(pi2bpsk=True)], "needs transform_precoding"),
        ([user(size=7, transform_precoding=True)], "no prime factor above 5"),
        ([user(transform_precoding=True, dmrs={"config_type": 2})], "config_type 1"),
        ([user(transform_precoding=True, ptrs=True)], "PT-RS is not supported"),
        ([user(ptrs={"time_density": 3})], "ptrs.time_density"),
        ([user(ptrs={"power": 1})], "no setting 'ptrs.power'"),
        ([user(4, 5)], "reach up to block 9"),
        ([user(), user(port=1, carrier=CARRIER | {"slot_number": 4})], "carrier.slot_number"),
        ([user(), user()], "the same pilots"),
    ],
)
def test_what_cannot_be_received_is_refused_by_name(users, message):
    with pytest.raises(ValueError, match=message):
        PUSCHSchedule(users, fft_size=128)


def test_timing_that_contradicts_the_standard_is_refused():
    with pytest.raises(ValueError, match="multiple of 128"):
        PUSCHSchedule([user()], fft_size=100, carrier_hz=28e9)
    with pytest.raises(ValueError, match="leave out the cyclic prefix"):
        PUSCHSchedule([user()], fft_size=128, cyclic_prefix=5, carrier_hz=28e9)


def test_a_transmitter_keeps_sionnas_placement():
    config = handset.config_of(user(2, 4, mapping_type="B", symbol_allocation=[3, 8]))
    transmitter = phy.nr.PUSCHTransmitter(config, device="cpu")
    with pytest.warns(UserWarning, match="ignores n_start_bwp"):
        frame = PUSCHReceiver(transmitter, 4, fft_size=64).detector.frame
    theirs = tb.receiver.Frame.from_sionna(
        transmitter.resource_grid, 4, fft_size=64, cyclic_prefix=0
    )
    torch.testing.assert_close((frame.pilots, frame.data), (theirs.pilots, theirs.data))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert PUSCHReceiver([config], 4, fft_size=128).detector.frame.num_subcarriers == 96
    assert config.n_start_bwp == 2
