"""An estimator, a precoder and a detector, chained into a differentiable link."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms._precision import full_precision
from torchbms.metrics.modes import eigenmodes
from torchbms.physics.qam import modulate
from torchbms.physics.simulation import observe, receive
from torchbms.physics.users import Users
from torchbms.receiver.detectors import Detector, ExactDetector
from torchbms.solvers.base import Estimator


@dataclass(frozen=True)
class Beams:
    """What the two ends agree on after the pilots.

    Attributes:
        precoder: F, complex `[..., N, streams]`, with total power 1.
        channel: The estimated channel through it, `[..., M, streams]`.
    """

    precoder: Tensor
    channel: Tensor


class Receiver(nn.Module):
    """Sends pilots, estimates, precodes on the estimate's strongest modes, and detects data.

    The data samples are `Q(sqrt(rho) H F s + n)`, where rho is the total transmit power. The
    true channel only carries the signals. With real samples, call `estimator`, `beams` and
    `detector` in turn.

    Args:
        estimator: Any estimator; its operator and ADC are used for the pilots.
        detector: By default the exact one for QPSK.
        num_streams: Streams, sent with equal power. `Users` cannot precode, and send one each.
    """

    def __init__(
        self, estimator: Estimator, detector: Detector | None = None, *, num_streams: int = 1
    ) -> None:
        super().__init__()
        self.estimator, self.detector = estimator, detector or ExactDetector(adc=estimator.adc)
        operator = estimator.operator
        if operator.num_taps > 1:
            raise ValueError("Receiver is narrowband; for OFDM, use a Frame and a JointReceiver")
        if operator.combiner is not None:
            raise ValueError("Receiver detects data at every antenna, so it takes no combiner")
        if isinstance(operator.tx, Users) and num_streams != operator.num_tx:
            raise ValueError(
                f"each of the Users sends one stream; give num_streams={operator.num_tx}"
            )
        self.num_streams = _checks.count(
            "num_streams", num_streams, min(operator.num_rx, operator.num_tx)
        )
        self.detector.check_streams(self.num_streams)

    def forward(
        self,
        channel: Tensor,
        bits: Tensor,
        pilot_snr_db: float | Tensor,
        data_snr_db: float | Tensor,
        *,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """LLRs for bits `[..., streams, n * bits_per_symbol]` sent over channels `[..., M, N]`."""
        estimator = self.estimator
        signs = observe(
            estimator.operator, channel, pilot_snr_db, adc=estimator.adc, generator=generator
        )
        beams = self.beams(estimator(signs, pilot_snr_db).channel)
        return self.send(channel, beams, bits, data_snr_db, generator=generator)

    def beams(self, estimate: Tensor) -> Beams:
        """Precode on the strongest singular vectors; the true channel gives perfect CSI."""
        _checks.complex_matrices("estimate", estimate, None, None)
        with full_precision(estimate):
            if isinstance(self.estimator.operator.tx, Users):
                vectors = torch.diag_embed(torch.ones_like(estimate[..., 0, :]))
            else:
                vectors = eigenmodes(estimate)[1][..., : self.num_streams].to(estimate.dtype)
            precoder = vectors * self.num_streams**-0.5
            return Beams(precoder, estimate @ precoder)

    def send(
        self,
        channel: Tensor,
        beams: Beams,
        bits: Tensor,
        snr_db: float | Tensor,
        *,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """The data phase alone: LLRs in the shape of `bits`."""
        if bits.ndim < 2 or bits.shape[-2] != self.num_streams:
            raise ValueError(
                f"bits must have shape [..., {self.num_streams}, n], got {list(bits.shape)}"
            )
        dtype, detector = beams.precoder.dtype, self.detector
        with full_precision(channel):
            signal = (
                channel.to(dtype)
                @ beams.precoder
                @ modulate(bits, detector.bits_per_symbol, dtype=dtype)
            )
        return detector(receive(signal, snr_db, detector.adc, generator), beams.channel, snr_db)
