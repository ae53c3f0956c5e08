"""PUSCHReceiver: the joint receiver behind Sionna's 5G NR uplink transmitter."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms._precision import full_precision
from torchbms._tensors import untracked
from torchbms.physics.adc import ADC
from torchbms.physics.frame import Frame
from torchbms.physics.geometry import Array
from torchbms.receiver.joint_receiver import Detection, JointReceiver
from torchbms.receiver.nr.transport import TransportBlocks


class PUSCHReceiver(nn.Module):
    """Takes the place of Sionna's `PUSCHReceiver`, for samples in time from any ADC.

    It serves any DMRS configuration, and several layers per user with or without a codebook.
    Sionna does the scrambling, the LDPC code and the CRC. `detector` is its `JointReceiver`, whose
    users are all layers of all users.

    Args:
        transmitter: A Sionna `PUSCHTransmitter`. It sets the precision and the device.
        rx_array: A `ULA` or `UPA`, or the size of a half-wavelength ULA.
        fft_size: Samples in a symbol without its prefix. Sionna's own modulator has as many as
            there are subcarriers.
        cyclic_prefix: Samples before each symbol: one number, or one per symbol.
        adc: One bit by default.
        decoder_rounds: Most times that the decoder feeds the detector; 0 decodes only at the end.
        num_bp_iterations: Most iterations of belief propagation each time.
        **options: Those of `JointReceiver`, such as `prior` and `num_rounds`.
    """

    def __init__(
        self,
        transmitter: Any,
        rx_array: Array | int,
        *,
        fft_size: int,
        cyclic_prefix: int | Sequence[int] = 0,
        adc: ADC | None = None,
        decoder_rounds: int = 3,
        num_bp_iterations: int = 20,
        **options: Any,
    ) -> None:
        super().__init__()
        frame = pusch_frame(transmitter, fft_size, cyclic_prefix)
        self.num_users, self.num_layers = transmitter._num_tx, transmitter._num_layers
        self.detector = JointReceiver(frame, rx_array, adc, **options)
        self.decoder_rounds = _checks.count("decoder_rounds", decoder_rounds, 100, least=0)
        iterations = _checks.count("num_bp_iterations", num_bp_iterations, 1000)
        self.blocks = TransportBlocks(transmitter._tb_encoder, iterations)

    def forward(
        self,
        signs: Tensor,
        antenna_snr_db: float | Tensor | None = None,
        *,
        channel: Tensor | None = None,
        carrier_offset: float | Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The bits `[..., U, n]` of each transport block, and its CRC status `[..., U]`.

        The arguments are those of `JointReceiver`. A known `channel` has one user per layer, with
        any precoder applied.
        """
        with untracked():
            found = self.detect(
                signs, antenna_snr_db, channel=channel, carrier_offset=carrier_offset
            )
            return self.decode(found.llrs)

    def detect(
        self,
        signs: Tensor,
        antenna_snr_db: float | Tensor | None = None,
        *,
        channel: Tensor | None = None,
        carrier_offset: float | Tensor | None = None,
    ) -> Detection:
        """The result of `detector`, with the decoder in its loop."""
        known: dict[str, Any] = {"channel": channel, "carrier_offset": carrier_offset}
        if self.decoder_rounds:
            known |= {"decoder": self._decoder, "decoder_rounds": self.decoder_rounds}
        return self.detector(signs, antenna_snr_db, **known)

    def decode(self, llrs: Tensor) -> tuple[Tensor, Tensor]:
        """The bits and the CRC status, from the LLRs of all layers."""
        batch, rows = llrs.shape[:-2], llrs.reshape(-1, *llrs.shape[-2:])
        stand_in = rows if len(rows) else rows.new_zeros(1, *rows.shape[1:])
        with full_precision(llrs):
            bits, passed = self.blocks.bits(self._codewords(stand_in))
        return (
            bits[: len(rows)].reshape(*batch, *bits.shape[1:]),
            passed[: len(rows)].reshape(*batch, self.num_users),
        )

    def _decoder(self, llrs: Tensor) -> Tensor:
        decoded = self.blocks(self._codewords(llrs))
        return to_layers(decoded, self.num_layers, self.detector.frame.bits_per_symbol)

    def _codewords(self, llrs: Tensor) -> Tensor:
        """The inverse of `to_layers`."""
        by_layer = llrs.unflatten(2, (-1, self.detector.frame.bits_per_symbol))
        return by_layer.unflatten(1, (self.num_users, self.num_layers)).transpose(2, 3).flatten(2)


def to_layers(codewords: Tensor, num_layers: int, bits_per_symbol: int) -> Tensor:
    """`[B, U, n]` to `[B, U layers, n / layers]`: a user's symbols go to its layers in turn."""
    by_symbol = codewords.unflatten(2, (-1, num_layers, bits_per_symbol))
    return by_symbol.transpose(2, 3).flatten(3).flatten(1, 2)


def pusch_frame(transmitter: Any, fft_size: int, cyclic_prefix: int | Sequence[int]) -> Frame:
    """The frame of a Sionna `PUSCHTransmitter`."""
    if not hasattr(transmitter, "_pusch_configs"):
        raise TypeError(
            f"transmitter must be a Sionna PUSCHTransmitter, got {type(transmitter).__name__}; "
            "for another resource grid use Frame.from_sionna and JointReceiver"
        )
    if any(config.transform_precoding for config in transmitter._pusch_configs):
        raise ValueError("transform precoding (DFT-s-OFDM) is not supported")
    with torch.device(transmitter.device):
        return Frame.from_sionna(
            transmitter.resource_grid,
            int(transmitter._num_bits_per_symbol),
            fft_size=fft_size,
            cyclic_prefix=cyclic_prefix,
        )
