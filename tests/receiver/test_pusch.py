"""Slots of Sionna's own transmitter, modulator and channel."""

import pytest
import torch

import torchbms as tb
from tests.receiver.slots import paths
from tests.support import randn, rng
from torchbms.experiments.sionna_receiver import WienerInterpolator, covariances
from torchbms.receiver import PUSCHReceiver, Uplink
from torchbms.receiver.nr.pusch_settings import pusch_transmitter

phy = pytest.importorskip("sionna.phy", reason="the sionna extra is not installed")
ARRAY = tb.ULA(16)


def sender(ports, dmrs=None, blocks=4, mcs=10, **more):
    users = [
        {
            "n_rnti": user + 1,
            "carrier": {"n_size_grid": blocks},
            "dmrs": (dmrs or {}) | {"dmrs_port_set": own},
            "tb": {"mcs_index": mcs},
        }
        | more
        for user, own in enumerate(ports)
    ]
    return pusch_transmitter(users)


def slots(transmitter, receiver, snr_db, count=2):
    """Bits, the channel from each antenna port, and the samples."""
    frame = receiver.detector.frame
    shape = (count, transmitter._num_tx, transmitter._tb_size)
    bits = torch.randint(2, shape, generator=rng()).float()
    grids = transmitter(bits).flatten(1, 2)
    ports = type("Ports", (), vars(frame) | {"num_users": grids.shape[1]})
    channel = paths(ports, ARRAY, count)
    signal = 10 ** (snr_db / 20) * frame.to_samples((channel * grids[:, None]).sum(2))
    return bits, channel, tb.OneBitADC()(signal + randn(*signal.shape).cfloat())


CONFIGURATIONS = {
    "data between the pilots": (
        [[0], [1]],
        {"num_cdm_groups_without_data": 1, "additional_position": 3},
        {},
    ),
    "type 2": ([[0], [1], [4]], {"config_type": 2, "num_cdm_groups_without_data": 3}, {}),
    "two symbols": ([[0], [4], [5]], {"length": 2, "additional_position": 1}, {}),
    "a short slot": ([[0], [2]], {}, {"mapping_type": "B", "symbol_allocation": [3, 5]}),
    "two layers": ([[0, 1], [2, 3]], {}, {"num_antenna_ports": 2, "num_layers": 2}),
    "a codebook": (
        [[0, 1]],
        {},
        {"num_antenna_ports": 4, "num_layers": 2, "precoding": "codebook", "tpmi": 14},
    ),
}


@pytest.mark.parametrize(("ports", "dmrs", "more"), CONFIGURATIONS.values(), ids=CONFIGURATIONS)
def test_any_dmrs_and_several_layers_decode(ports, dmrs, more):
    transmitter = sender(ports, dmrs, **more)
    receiver = PUSCHReceiver(transmitter, ARRAY, fft_size=64, cyclic_prefix=4)
    bits, _, signs = slots(transmitter, receiver, 4.0)
    found, passed = receiver(signs)
    assert torch.equal(found, bits)
    assert passed.shape == bits.shape[:2]
    assert passed.all()


def test_blocks_of_several_codewords_decode_as_in_sionna():
    transmitter = sender([[0], [1]], blocks=23, mcs=20)
    encoder, receiver = transmitter._tb_encoder, PUSCHReceiver(transmitter, 2, fft_size=512)
    assert encoder.num_cbs > 1
    bits = torch.randint(2, (1, 2, encoder.k), generator=rng()).float()
    coded = 2 * encoder(bits) - 1
    mean = torch.tensor([4.5, 1.0])[:, None]
    llrs = mean * coded + (2 * mean).sqrt() * torch.randn(coded.shape, generator=rng(1))
    found, passed = receiver.decode(llrs)
    assert passed.tolist() == phy.nr.TBDecoder(encoder)(llrs)[1].tolist() == [[True, False]]
    assert torch.equal(found[:, 0], bits[:, 0])
    soft = receiver.blocks(llrs)
    assert torch.equal(soft[:, 0], coded[:, 0] * torch.inf)
    assert (soft[:, 1] * coded[:, 1]).mean() > (llrs[:, 1] * coded[:, 1]).mean()


def test_the_decoder_in_the_loop_saves_blocks():
    transmitter = sender([[user] for user in range(6)], {"length": 2}, mcs=14)
    after, within = (
        PUSCHReceiver(transmitter, ARRAY, fft_size=64, decoder_rounds=n) for n in (0, 3)
    )
    bits, _, signs = slots(transmitter, after, 6.0, count=3)
    (_, few), (found, more) = after(signs), within(signs)
    assert more.sum() > few.sum()
    assert torch.equal(more, (found == bits).all(2))


def test_slots_through_sionnas_modulator_and_time_channel():
    phy.config.device, phy.config.seed = "cpu", 3
    config = phy.nr.PUSCHConfig()
    config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 120, 12
    transmitter = phy.nr.PUSCHTransmitter(config, output_domain="time")
    grid, models = transmitter.resource_grid, phy.channel.tr38901
    user, station = (models.AntennaArray(1, n, "single", "V", "omni", 28e9) for n in (1, 16))
    model = models.CDL("C", 30e-9, 28e9, user, station, "uplink", min_speed=8.0)
    channel = phy.channel.TimeChannel(
        model, grid.bandwidth, grid.num_time_samples, 1e-6, normalize_channel=True
    )
    sent, bits = transmitter(2)
    signs = tb.OneBitADC()(channel(sent, 1.0))
    prefix = grid.cyclic_prefix_length
    receiver = PUSCHReceiver(transmitter, ARRAY, fft_size=grid.fft_size, cyclic_prefix=prefix)
    assert signs.shape[-1] > grid.num_time_samples
    found, passed = receiver(signs, 0.0)
    assert torch.equal(found[:, 0], bits)
    assert passed.all()


def test_no_block_of_noise_passes_its_crc():
    transmitter = sender([[0], [1]])
    receiver = PUSCHReceiver(transmitter, ARRAY, fft_size=64)
    bits, channel, signs = slots(transmitter, receiver, -100.0)
    for known in (None, 0 * channel):
        found, passed = receiver(signs, channel=known)
        assert found.shape == bits.shape
        assert not passed.any()
    assert receiver(signs[:0])[0].shape == (0, *bits.shape[1:])


def test_only_the_crc_passes_a_block():
    transmitter = sender([[0], [1]])
    encoder, receiver = transmitter._tb_encoder, PUSCHReceiver(transmitter, 2, fft_size=64)
    llrs = 1e4 * (2 * encoder(torch.zeros(1, 2, encoder.k)) - 1)
    llrs[0, 1] = llrs[0, 1].roll(5)
    assert receiver.decode(llrs)[1].tolist() == [[True, False]]
    assert not receiver.decode(1e-9 * llrs)[1].any()


def test_what_is_not_supported_is_refused_by_name():
    transmitter = sender([[0]])
    with pytest.raises(TypeError, match="from_sionna"):
        PUSCHReceiver(transmitter.resource_grid, ARRAY, fft_size=64)
    transmitter._pusch_configs[0]._transform_precoding = True  # newer Sionna refuses it too
    with pytest.raises(ValueError, match="transform precoding"):
        PUSCHReceiver(transmitter, ARRAY, fft_size=64)
    with pytest.raises(ValueError, match=r"no setting 'dmrs\.lenght'"):
        sender([[0]], {"lenght": 2})


@pytest.mark.skipif(not hasattr(phy.nr, "PUSCHLMMSEChannelEstimator"), reason="Sionna is too old")
def test_the_baselines_interpolation_is_as_good_as_sionnas_lmmse():
    uplink = Uplink(rx=2, users=4, resource_blocks=2, speed_kmh=30.0, spread_db=0.0)
    transmitter, drawn = uplink.transmitter(), uplink.draw(12, rng())
    grid = (drawn.channel * transmitter(drawn.bits).transpose(1, 2)).sum(2)[:, None]
    received, both = grid + randn(*grid.shape).cfloat(), covariances(uplink)
    kind = type("Wiener", (WienerInterpolator, phy.ofdm.BaseChannelInterpolator), {})
    shared = (transmitter.resource_grid, 1, 0, 2)
    ours = phy.nr.PUSCHLSChannelEstimator(
        *shared, interpolator=kind(transmitter.pilot_pattern, *both)
    )
    theirs = phy.nr.PUSCHLMMSEChannelEstimator(*shared, *both, order="f-t")
    errors = [
        (each(received, torch.tensor(1.0))[0][:, 0, :, :, 0] - drawn.channel).abs().square().mean()
        for each in (ours, theirs)
    ]
    assert errors[0] <= errors[1] * 1.01
    assert errors[1] < 0.5
