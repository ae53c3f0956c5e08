"""5G NR slots from Sionna's modulator and channel, through one-bit ADCs, to decoded bits."""

import argparse

import sionna.phy
import torch
from sionna.phy import channel as channels
from sionna.phy import nr

import torchbms as tb
from torchbms.receiver import PUSCHReceiver

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--antennas", type=int, default=64)
parser.add_argument("--slots", type=int, default=4)
options = parser.parse_args()
USERS, SNR_DB, CARRIER_HZ = 4, 0.0, 28e9

sionna.phy.config.device, sionna.phy.config.seed = "cpu", 0
configs = [nr.PUSCHConfig() for _ in range(USERS)]
for user, config in enumerate(configs):
    config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 120, 8
    config.dmrs.dmrs_port_set, config.n_rnti, config.tb.mcs_index = [user], user + 1, 14
transmitter = nr.PUSCHTransmitter(configs, output_domain="time")
grid = transmitter.resource_grid

# Users at 30 km/h in a street canyon. The channel's filter starts six samples early.
handset, station = (
    channels.tr38901.AntennaArray(1, count, "single", "V", "omni", CARRIER_HZ)
    for count in (1, options.antennas)
)
model = channels.tr38901.UMi(
    CARRIER_HZ, "low", handset, station, "uplink", enable_pathloss=False, enable_shadow_fading=False
)
channel = channels.TimeChannel(
    model, grid.bandwidth, grid.num_time_samples, 1e-6, normalize_channel=True
)
noise, speed = 10 ** (-SNR_DB / 10), 30 / 3.6

ours = PUSCHReceiver(
    transmitter, options.antennas, fft_size=grid.fft_size, cyclic_prefix=grid.cyclic_prefix_length
)
stock = nr.PUSCHReceiver(transmitter, input_domain="time", l_min=channel.l_min)
# Sionna's receiver expects a linear front end, so it gets the Bussgang model of the ADC.
adc = tb.OneBitADC()
_, gain, distortion = adc.bussgang(torch.tensor([[USERS + noise]]))

errors = torch.zeros(2)
for _ in range(options.slots):
    model.set_topology(
        *channels.gen_single_sector_topology(
            1, USERS, "umi", indoor_probability=0.0, min_ut_velocity=speed, max_ut_velocity=speed
        )
    )
    sent, bits = transmitter(1)
    signs = adc(channel(sent, noise))
    linear = stock(signs / gain, (noise + distortion / gain**2).squeeze())
    joint, passed = ours(signs[:, 0])
    errors += torch.stack([(found != bits).any(-1).sum() for found in (linear, joint)])

before, after = errors / (options.slots * USERS)
print(f"Before: {before:.2f} of the blocks are lost with Sionna's receiver")
print(f"After: {after:.2f} with PUSCHReceiver")
