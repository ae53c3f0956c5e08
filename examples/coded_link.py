"""A coded one-bit link on Sionna's CDL-D channels, with its 5G LDPC code."""

import argparse

import sionna.phy
import torch
from sionna.phy.channel.tr38901 import CDL, AntennaArray
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import torchbms as tb
from torchbms.receiver import ExactDetector, Receiver, from_sionna

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--antennas", type=int, default=64)
size = parser.parse_args().antennas

sionna.phy.config.device, sionna.phy.config.seed = "cpu", 0
generator = torch.Generator().manual_seed(0)
array = AntennaArray(1, size, "single", "V", "omni", carrier_frequency=28e9)
model = CDL("D", 30e-9, 28e9, ut_array=array, bs_array=array, direction="uplink")
coefficients, _ = model(batch_size=20, num_time_steps=1, sampling_frequency=1.0)
channel = from_sionna(coefficients)

encoder = LDPC5GEncoder(k=256, n=512)
decoder = LDPC5GDecoder(encoder)
message = torch.randint(2, (20, 1, 256), generator=generator).float()
codeword = encoder(message)

operator = tb.FrontEnd(rx=size, tx=size).operator()
receiver = Receiver(tb.GridlessBMS(operator), ExactDetector(bits_per_symbol=4))
llrs = receiver(channel, codeword, pilot_snr_db=10.0, data_snr_db=7.0, generator=generator)
print(f"Before: {((llrs > 0) != codeword).float().mean():.4f} bit error rate, uncoded")
print(f"After: {(decoder(llrs) != message).float().mean():.4f} bit error rate, decoded")
