"""JointReceiver: from the samples of a slot to the LLRs of its bits."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._tensors import free_to_read
from torchbms.neural.neural_bms import NeuralBMS
from torchbms.neural.weights import Weights
from torchbms.physics.adc import ADC, ROOT2
from torchbms.physics.arrays import ULA
from torchbms.physics.frame import Frame
from torchbms.physics.geometry import Array
from torchbms.priors.constellation import Constellation
from torchbms.priors.plug_and_play import PlugAndPlay
from torchbms.priors.prior import Prior
from torchbms.priors.user_prior import AnyDenoiser, UserPrior
from torchbms.receiver.joint.learned_prior import NetworkPrior, Segment
from torchbms.receiver.joint.round_schedule import CERTAIN, Decoder, RoundSchedule
from torchbms.receiver.joint.rounds import FIRST_LEARNED, Rounds
from torchbms.receiver.joint.sampling import Sampler
from torchbms.receiver.joint.tracking import Tracker
from torchbms.solvers.base import Estimator
from torchbms.solvers.call import BatchedSolver, Job
from torchbms.solvers.gatherable import gatherable
from torchbms.solvers.shipped import shipped_weights

AnyPrior = NeuralBMS | PlugAndPlay | AnyDenoiser

PLAIN_OPTIONS = ("num_rounds", "tolerance", "fixed_depth", "reject_interference")
_ENTRIES_PER_SAMPLE = 20  # of working memory


@gatherable
@dataclass(frozen=True, kw_only=True)
class Detection:
    """The result of a `JointReceiver`, with the leading axes `...` of its input.

    Attributes:
        llrs: `log P(1) / P(0)` of each bit, `[..., U, n * bits_per_symbol]`, symbol by symbol and
            from the lowest subcarrier up. They allow for the error of the response.
        response: H, complex `[..., M, U, S, K]`, carrier offsets and phase noise included. Without
            an `antenna_snr_db` it is `sqrt(rho) H`.
        sinr_db: After equalisation, `[..., U]`: the one SINR that has the user's mean capacity.
        carrier_offset: In subcarrier spacings, mean Doppler shift included: `[..., U]`.
        rounds: How many each slot used, `[...]`.
        converged: False where the last round still changed a slot by the tolerance, `[...]`.
        num_interferers: How many unknown streams were found and rejected, `[...]`. One that
            arrives over several paths, and correlated noise, count as several.
        interference: Their power at one antenna over that of the noise, `[...]`.
    """

    llrs: Tensor
    response: Tensor
    sinr_db: Tensor
    carrier_offset: Tensor
    rounds: Tensor
    converged: Tensor
    num_interferers: Tensor
    interference: Tensor


class JointReceiver(BatchedSolver):
    """Estimates a slot's channel and detects its data together, through the ADC's likelihood.

    It needs no number of taps or paths, no speed and no SNR. It works in the frame's precision,
    and its LLRs have gradients in the samples, the pilots and the weights of the prior.

    Args:
        frame: Where the pilots and the data lie.
        rx_array: A `ULA` or `UPA`, or the size of a half-wavelength ULA.
        adc: One bit by default. Thresholds per sample include the cyclic prefixes.
        prior: A `NeuralBMS` of any size, whose weights it shares; by default the shipped ones. Or
            a `PlugAndPlay`, or what that takes, for one user's response on M antennas and K
            subcarriers, `[B, M, K]`. It counts as far as the samples bear it out, from round 4 on.
        num_rounds: Most rounds of estimation and detection. The first uses the pilots alone.
        tolerance: A slot stops once a round moves `log(1 + SINR)` by less, summed over users.
        fixed_depth: On an accelerator, run every round and read nothing back.
        reject_interference: Detect a slot again if unknown streams show, with their covariance.
            That takes four rounds or more, and no `fixed_depth` on any device.
    """

    def __init__(
        self,
        frame: Frame,
        rx_array: Array | int,
        adc: ADC | None = None,
        *,
        prior: AnyPrior | None = None,
        num_rounds: int = 10,
        tolerance: float = 0.04,
        fixed_depth: bool = False,
        reject_interference: bool = True,
    ) -> None:
        if not isinstance(frame, Frame):
            raise TypeError(f"frame must be a Frame, got {type(frame).__name__}")
        rx = rx_array if isinstance(rx_array, Array) else ULA(_checks.count("rx_array", rx_array))
        pilots = frame.pilots.detach()
        super().__init__(adc, (rx.size, frame.length), pilots)
        self.frame = frame
        self.num_rounds = _checks.count("num_rounds", num_rounds, 1000)
        self.tolerance = tolerance and _checks.positive("tolerance", tolerance)
        self.fixed_depth, self.reject_interference = fixed_depth, reject_interference
        self.segment = Segment(rx, frame.num_subcarriers, pilots)
        self.weights = _weights_of(prior, (rx.size, frame.num_subcarriers), pilots.real)
        if isinstance(self.weights, UserPrior) and num_rounds <= FIRST_LEARNED:
            raise ValueError(f"the prior first runs in round {FIRST_LEARNED + 1}; raise num_rounds")

    @property
    def rx_array(self) -> Array:
        """The receive array."""
        return self.segment.rx

    def forward(
        self,
        signs: Tensor,
        antenna_snr_db: float | Tensor | None = None,
        *,
        channel: Tensor | None = None,
        prior_llrs: Tensor | None = None,
        decoder: Decoder | None = None,
        decoder_rounds: int | None = None,
    ) -> Detection:
        """Detect slots.

        Args:
            signs: Complex `[..., M, S * (fft_size + cyclic_prefix)]`, from the start of a slot.
            antenna_snr_db: One user's SNR at one antenna on one subcarrier, if known: a number
                or `[...]`. It is Sionna's `1 / no`. The samples overrule it where they can.
            channel: A known H, `[..., M, U, S or 1, K or 1]`, in the units of `response`.
            prior_llrs: What is known of the bits beforehand, in the shape of `llrs`, which then
                include it.
            decoder: Takes LLRs `[B, U, n]` of some of the slots, and returns their posterior under
                the code, with ±inf for blocks that it is certain of. `llrs` then hold those bits
                as ±1000, and the others as the next input for the decoder.
            decoder_rounds: Most calls of the decoder per slot; 3 by default.
        """
        if decoder is None and decoder_rounds is not None:
            raise ValueError("decoder_rounds needs a decoder")
        times = _checks.count("decoder_rounds", 3 if decoder_rounds is None else decoder_rounds)
        options = {"decoder": decoder and partial(_decoded, decoder), "times": times}
        return self._eager(self._detect)(signs, antenna_snr_db, channel, prior_llrs, options)

    def _detect(
        self,
        signs: Tensor,
        antenna_snr_db: float | Tensor | None,
        channel: Tensor | None,
        prior_llrs: Tensor | None,
        options: dict[str, Any],
    ) -> Detection:
        frame, pilots, num_rx = self.frame, self.frame.pilots, self.rx_array.size
        frame.check_samples(signs, num_rx)
        batch, amplitude = signs.shape[:-2], None
        if antenna_snr_db is not None:
            amplitude = _checks.amplitude(antenna_snr_db, signs, "antenna_snr_db")
            amplitude = amplitude.flatten().to(pilots.real.dtype)
        if channel is None:
            frame.check_pilots()
        else:
            frame.check_channel(channel, num_rx)
            channel = _per_slot("channel", channel.to(pilots), batch, 4)
        if prior_llrs is not None:
            _check_llrs("prior_llrs", prior_llrs, (frame.num_users, frame.num_bits))
            prior_llrs = prior_llrs.to(pilots.real).clamp(-CERTAIN, CERTAIN)
            prior_llrs = _per_slot("prior_llrs", prior_llrs, batch, 2)
        network = self.weights.parameters() if channel is None else ()
        return self._call(signs, amplitude, channel, prior_llrs, network=network, **options)

    def _like(self) -> Tensor:
        return self.frame.pilots

    def _differentiable(self) -> Iterable[Tensor]:
        return (*self.frame.parameters(), *self.rx_array.parameters(), *self.adc.parameters())

    def _may_hide_weights(self) -> bool:
        """A user's function may hold weights that no module lists."""
        return super()._may_hide_weights() or isinstance(self.weights, UserPrior)

    def _job(self, may_sync: bool, *flags: bool) -> Job:
        like = self._like()
        slot_bytes = (
            _ENTRIES_PER_SAMPLE * self.rx_array.size * self.frame.length * like.element_size()
        )
        if like.is_cpu:
            _checks.enough_memory("one slot", 2 * slot_bytes, "use fewer antennas or symbols")
        symbols = Constellation(self.frame)
        own = self.weights
        prior = own if isinstance(own, Prior) else NetworkPrior(own, self.segment, may_sync)
        tracker = Tracker(symbols, self.rx_array, prior, may_sync)
        rounds = Rounds(tracker, Sampler(symbols, self.adc), self.num_rounds, self.tolerance)
        reject = self.reject_interference and not self.fixed_depth and self.rx_array.size > 1
        schedule = RoundSchedule(rounds, reject, may_sync)
        return Job(partial(self._solve, schedule), slot_bytes)

    def _solve(
        self,
        schedule: RoundSchedule,
        signs: Tensor,
        amplitude: Tensor | None,
        channel: Tensor | None,
        prior_llrs: Tensor | None,
        decoder: Decoder | None = None,
        times: int = 0,
    ) -> Detection:
        rounds = schedule.rounds
        signs = signs.to(rounds.symbols.pilots.dtype)
        scale = ROOT2 if amplitude is None else ROOT2 * amplitude.view(-1, 1, 1, 1, 1)
        if channel is not None:
            channel = (channel * scale).expand(-1, -1, -1, -1, self.frame.num_subcarriers)
            channel = channel.permute(0, 4, 3, 1, 2).contiguous()
        given = rounds.sampler.given(signs, None if amplitude is None else amplitude**2, channel)
        bits = schedule.detect(given, prior_llrs)
        converged = bits.state.converged
        if decoder is not None:
            bits = schedule.decode(given, bits, decoder, times)

        state = bits.state
        seen, phases, streams = state.decided.seen, state.decided.phases, state.whitener.ratios
        response = rounds.response(given, state.tracked).table().values
        response = response * (rounds.carriers.factors(phases)[:, :, :, None] / scale)
        return Detection(
            llrs=schedule.llrs(bits),
            response=response.permute(0, 3, 4, 2, 1),
            sinr_db=10 * (rounds.symbols.capacity(seen).expm1() + 1e-10).log10(),
            carrier_offset=rounds.carriers.offsets(phases),
            rounds=state.iterations,
            converged=converged,
            num_interferers=(streams > 0).sum(1),
            interference=streams.sum(1) * state.sampled.noise().detach() / signs.shape[1],
        )


def check_options(names: Iterable[str], *others: str) -> None:
    """Require that options from a command or a recipe are plain ones of a receiver, or `others`."""
    known = (*PLAIN_OPTIONS, *others)
    for name in names:
        if name not in known:
            raise ValueError(f"this receiver has no option '{name}'; it takes {', '.join(known)}")


def _weights_of(
    prior: AnyPrior | None, shape: tuple[int, int], like: Tensor
) -> Weights | UserPrior:
    if prior is None:
        weights = Weights(None)
        weights.load_state_dict(shipped_weights("neural", "weights."))
        return weights.to(like)
    if isinstance(prior, PlugAndPlay):
        return UserPrior(prior.prior.denoiser, shape, prior.prior.stated_energy)
    if not isinstance(prior, Estimator):
        return UserPrior(prior, shape)
    if not isinstance(prior, NeuralBMS):
        raise TypeError(f"prior must be a NeuralBMS or a PlugAndPlay, got {type(prior).__name__}")
    if prior.site:
        raise ValueError("the prior of a site is not supported here; it is tied to its own pilots")
    kappa = prior.weights.log_kappa
    if (kappa.device, kappa.dtype) != (like.device, like.dtype):
        raise ValueError(
            f"the prior is {kappa.dtype} on {kappa.device}, but the frame {like.dtype} on "
            f"{like.device}; move one with .to()"
        )
    return prior.weights


def _decoded(decoder: Decoder, llrs: Tensor) -> Tensor:
    decoded = decoder(llrs)
    _check_llrs("the decoder's result", decoded, llrs.shape)
    return decoded.to(llrs)


def _check_llrs(name: str, llrs: Tensor, shape: tuple[int, ...]) -> None:
    if not isinstance(llrs, Tensor) or not llrs.is_floating_point():
        raise TypeError(f"{name} must be a real tensor of LLRs, log P(1) / P(0)")
    if llrs.shape[-len(shape) :] != shape:
        sizes = ", ".join(map(str, shape))
        raise ValueError(f"{name} must have shape [..., {sizes}], got {list(llrs.shape)}")
    if free_to_read(llrs) and llrs.isnan().any():
        raise ValueError(f"{name} holds NaN")


def _per_slot(name: str, values: Tensor, batch: torch.Size, own_axes: int) -> Tensor:
    own = values.shape[-own_axes:]
    try:
        return values.expand(*batch, *own).reshape(batch.numel(), *own)
    except RuntimeError:
        raise ValueError(
            f"{name} of shape {list(values.shape)} does not match the batch shape {list(batch)}"
        ) from None
