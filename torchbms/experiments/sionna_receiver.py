"""Sionna's own PUSCH receiver behind a coarse ADC: the baseline that a user has without ours."""

import functools
import math
from typing import Any

import torch
from torch import Tensor, nn

from torchbms._tensors import power
from torchbms.channels.standard import seeded_sionna
from torchbms.physics.adc import ADC
from torchbms.physics.simulation import seeded
from torchbms.receiver.uplink import Uplink

_COVARIANCE_SLOTS = 50


class Stock(nn.Module):
    """Sionna's `PUSCHReceiver`, on samples that are scaled by the Bussgang model.

    The interpolation "lin" is its default. "lmmse" is told the covariances of the channel model,
    and demaps without the max-log shortcut.
    """

    def __init__(self, uplink: Uplink, adc: ADC, *, interpolation: str = "lmmse") -> None:
        super().__init__()
        if interpolation not in ("lin", "lmmse"):
            raise ValueError(f"interpolation must be lin or lmmse, got {interpolation!r}")
        self.frame, self.adc, self.interpolation = uplink.frame(), adc, interpolation
        sender = uplink.transmitter()
        with seeded_sionna("its receiver", torch.Generator()) as (phy, _):
            parts = {} if interpolation == "lin" else _best_parts(phy, uplink)
            receiver = phy.nr.PUSCHReceiver(
                sender, tb_decoder=lambda llrs: (llrs, None), device="cpu", **parts
            )
        self.receive = receiver.__call__  # not a part of this module: it stays on the CPU

    def forward(self, signs: Tensor, antenna_snr_db: float) -> Tensor:
        frame, snr = self.frame, 10 ** (antenna_snr_db / 10)
        load = frame.num_users * frame.num_subcarriers / frame.fft_size
        _, gain, distortion = self.adc.bussgang(signs.real.new_full((1, 1), 1 + snr * load))
        grid = frame.to_grid(signs[..., frame.windows]) / (gain * math.sqrt(snr))
        noise = (1 + distortion / gain**2) / snr
        return self.receive(grid[:, None].cpu(), noise.squeeze().cpu())


class WienerInterpolator:
    """LMMSE interpolation over subcarriers and symbols, for a Sionna channel estimator.

    Sionna's own solves for its filter anew on every antenna, which takes half a minute for a slot
    of 64. This one takes the noise to be the same on all of them, and solves once.
    """

    def __init__(self, pattern: Any, over_symbols: Tensor, over_tones: Tensor) -> None:
        super().__init__()
        self.pattern, self.over_symbols, self.over_tones = pattern, over_symbols, over_tones

    def __call__(self, estimates: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        """From the pilots, `[..., U, 1, pilots]`, to the whole grid, `[..., U, 1, S, K]`."""
        noise, results = errors.expand(estimates.shape).flatten(0, -4)[0], []
        for user, (mask, pilots) in enumerate(
            zip(self.pattern.mask, self.pattern.pilots, strict=True)
        ):
            sent = pilots[0] != 0
            symbols, tones = mask[0].nonzero()[sent].unbind(1)
            cross = self.over_symbols[:, None, symbols] * self.over_tones[:, tones]
            among = cross[symbols, tones] + torch.diag(noise[user, 0, sent])
            wiener = torch.linalg.solve(among, cross.flatten(0, 1), left=False).view_as(cross)
            whole = self.over_symbols.diagonal()[:, None] * self.over_tones.diagonal()
            error = (whole - torch.linalg.vecdot(cross, wiener)).real.clamp(min=0)
            mean = torch.einsum("...p,skp->...sk", estimates[..., user, :, sent], wiener)
            results.append((mean, error.expand(mean.shape)))
        means, variances = zip(*results, strict=True)
        return torch.stack(means, -4), torch.stack(variances, -4)


@functools.lru_cache(maxsize=2)
def covariances(uplink: Uplink) -> tuple[Tensor, Tensor]:
    """Of the channel model over symbols and over subcarriers, from slots of their own."""
    channel = uplink.draw(_COVARIANCE_SLOTS, seeded(0, "covariance")).channel
    channel = channel.expand(-1, -1, -1, uplink.frame().num_symbols, -1)
    by_symbol, by_tone = (channel.movedim(dim, 0).flatten(1) for dim in (3, 4))
    over_symbols = by_symbol @ by_symbol.mH * (len(by_symbol) / power(by_tone).sum())
    return over_symbols, by_tone @ by_tone.mH / by_tone.shape[1]


def _best_parts(phy: Any, uplink: Uplink) -> dict[str, Any]:
    sender = uplink.transmitter()
    grid, bits = sender.resource_grid, sender._num_bits_per_symbol
    # Sionna checks the class of an interpolator, and is imported only once it is needed.
    kind = type("Wiener", (WienerInterpolator, phy.ofdm.BaseChannelInterpolator), {})
    estimator = phy.nr.PUSCHLSChannelEstimator(
        grid,
        sender._dmrs_length,
        sender._dmrs_additional_position,
        sender._num_cdm_groups_without_data,
        interpolator=kind(sender.pilot_pattern, *covariances(uplink)),
        device="cpu",
    )
    streams = phy.mimo.StreamManagement(torch.ones(1, uplink.users, dtype=torch.bool).numpy(), 1)
    detector = phy.ofdm.LinearDetector(
        "lmmse", "bit", "app", grid, streams, "qam", bits, device="cpu"
    )
    return {"channel_estimator": estimator, "mimo_detector": detector}
