"""JointReceiver: from the samples of a slot to the LLRs of its bits."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchbms import _checks
from torchbms._batching import branch
from torchbms._tensors import free_to_read
from torchbms.neural.neural_bms import NeuralBMS
from torchbms.neural.weights import Weights
from torchbms.physics.adc import ADC
from torchbms.physics.arrays import ULA
from torchbms.physics.few_bit import IdealADC
from torchbms.physics.frame import Frame
from torchbms.physics.geometry import Array
from torchbms.priors.plug_and_play import PlugAndPlay
from torchbms.priors.prior import Prior
from torchbms.priors.user_prior import AnyDenoiser, UserPrior
from torchbms.receiver.joint.cavity import Cavities, rank_for
from torchbms.receiver.joint.deciding import Deciders
from torchbms.receiver.joint.group_tracking import Trackers
from torchbms.receiver.joint.lanes import Lanes
from torchbms.receiver.joint.learned_prior import Segment, WindowedPrior
from torchbms.receiver.joint.passband import Passband
from torchbms.receiver.joint.round_schedule import CERTAIN, Bits, Decoder, RoundSchedule
from torchbms.receiver.joint.rounds import FIRST_LEARNED, Rounds
from torchbms.receiver.joint.sampling import Given, Sampler
from torchbms.receiver.joint.tracking import Tracker
from torchbms.receiver.slot_result import Detection as Detection
from torchbms.receiver.slot_result import detection
from torchbms.solvers.base import Estimator
from torchbms.solvers.call import BatchedSolver, Job
from torchbms.solvers.remarks import warn
from torchbms.solvers.shipped import shipped_weights

AnyPrior = NeuralBMS | PlugAndPlay | AnyDenoiser

PLAIN_OPTIONS = ("num_rounds", "tolerance", "fixed_depth", "reject_interference")
_ENTRIES_PER_SAMPLE = 20  # of working memory


class _Slots(NamedTuple):
    given: Given
    prior_llrs: Tensor | None
    bits: Bits


class JointReceiver(BatchedSolver):
    """Estimates a slot's channel and detects its data together, through the ADC's likelihood.

    It needs no number of taps or paths, no speed and no SNR. It works in the frame's precision,
    and its LLRs have gradients in the samples, the pilots and the weights of the prior. Slots that
    contradict the frame draw a `MisfitWarning`.

    Args:
        frame: Where the pilots and the data lie.
        rx_array: An `Array`, or the size of a half-wavelength ULA.
        adc: One bit by default. Thresholds per sample include the cyclic prefixes.
        prior: A `NeuralBMS` of any size, whose weights it shares; by default the shipped ones. Or
            a `PlugAndPlay`, or what that takes, for one user's response on M antennas and K
            subcarriers, `[B, M, K]`. It counts as far as the samples bear it out, from round 4 on.
        num_rounds: Most rounds of estimation and detection. The first uses the pilots alone.
        tolerance: A slot stops once a round moves `log(1 + SINR)` by less, summed over users,
            or once the next round is expected to.
        fixed_depth: On an accelerator, run every round and read nothing back.
        reject_interference: Detect a slot again if unknown streams show, with their covariance.
            That takes four rounds or more, and no `fixed_depth` on any device.
        passband: How many bins of the FFT the analogue filter passes, around DC. The samples
            of an ADC that is faster than that then tell more. The noise is that of one such bin.
    """

    passband: int | None = None  # for pickles without one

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
        passband: int | None = None,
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
        self.passband = frame.checked_passband(passband)
        widths = _widths(frame)
        self.segment = Segment(rx, widths[0], pilots)
        self.more_segments = nn.ModuleList(Segment(rx, width, pilots) for width in widths[1:])
        self.weights = _weights_of(prior, (rx.size, widths[0]), pilots.real)
        if isinstance(self.weights, UserPrior) and isinstance(own := self.weights.denoiser, Prior):
            for width in widths[1:]:
                own.check_shape(rx.size, width)
        if isinstance(self.weights, UserPrior) and num_rounds <= FIRST_LEARNED:
            raise ValueError(f"the prior first runs in round {FIRST_LEARNED + 1}; raise num_rounds")

    def with_frame(self, frame: Frame) -> Self:
        """A twin that shares all else, for the same bands with other pilots or timing."""
        twin = copy.copy(self)
        vars(twin).pop("_memo", None)
        twin._modules = self._modules | {"frame": frame}
        return twin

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
        carrier_offset: float | Tensor | None = None,
    ) -> Detection:
        """Detect slots.

        Args:
            signs: Complex `[..., M, S * (fft_size + cyclic_prefix)]`, from the start of a slot.
                A channel's tail of less than one symbol is cut off.
            antenna_snr_db: One user's SNR at one antenna on one subcarrier, if known: a number
                or `[...]`. It is Sionna's `1 / no`. It is only a start, as the noise is fitted.
            channel: A known H, `[..., M, U, S or 1, K or 1]`, in the units of `response`.
            prior_llrs: What is known of the bits beforehand, in the shape of `llrs`, which then
                include it.
            decoder: Takes LLRs `[B, U, n]` of some of the slots, and returns their posterior under
                the code, with ±inf for blocks that it is certain of. `llrs` then hold those bits
                as ±1000, and the others as the next input for the decoder.
            decoder_rounds: Most calls of the decoder per slot; 3 by default.
            carrier_offset: One that all users share, in subcarrier spacings, as `find_slots` gives
                it: a number or `[...]`. Each user's own offset is sought around it.
        """
        if decoder is None and decoder_rounds is not None:
            raise ValueError("decoder_rounds needs a decoder")
        times = _checks.count("decoder_rounds", 3 if decoder_rounds is None else decoder_rounds)
        options = {"decoder": decoder and partial(_decoded, decoder), "times": times}
        known = antenna_snr_db, channel, carrier_offset, prior_llrs
        return self._eager(self._detect)(signs, *known, options)

    def _detect(
        self,
        signs: Tensor,
        antenna_snr_db: float | Tensor | None,
        channel: Tensor | None,
        offset: float | Tensor | None,
        prior_llrs: Tensor | None,
        options: dict[str, Any],
    ) -> Detection:
        frame, pilots, num_rx = self.frame, self.frame.pilots, self.rx_array.size
        signs = frame.whole_slots(signs, num_rx)
        batch, amplitude = signs.shape[:-2], None
        if antenna_snr_db is not None:
            amplitude = _checks.amplitude(antenna_snr_db, signs, "antenna_snr_db")
            amplitude = amplitude.flatten().to(pilots.real.dtype)
        if channel is None:
            frame.check_pilots()
        else:
            frame.check_channel(channel, num_rx)
            channel = _checks.per_sample("channel", channel.to(pilots), batch, 4)
        if offset is not None:
            offset = torch.as_tensor(offset, device=pilots.device)
            if free_to_read(offset):
                _checks.finite("carrier_offset", offset)
            offset = _checks.per_sample("carrier_offset", offset.to(pilots.real), batch, 0)
        if prior_llrs is not None:
            _check_llrs("prior_llrs", prior_llrs, (frame.num_users, frame.num_bits))
            prior_llrs = prior_llrs.to(pilots.real).clamp(-CERTAIN, CERTAIN)
            prior_llrs = _checks.per_sample("prior_llrs", prior_llrs, batch, 2)
        network = self.weights.parameters() if channel is None else ()
        return self._call(signs, amplitude, channel, offset, prior_llrs, network=network, **options)

    def _like(self) -> Tensor:
        return self.frame.pilots

    def _differentiable(self) -> Iterable[Tensor]:
        return (*self.frame.parameters(), *self.rx_array.parameters(), *self.adc.parameters())

    def _runs_own_code(self) -> bool:
        return isinstance(self.weights, UserPrior)

    def _job(self, may_sync: bool, *flags: bool) -> Job:
        like = self._like()
        frame, size = self.frame, self.rx_array.size
        rank = rank_for(frame, size)
        matrices = frame.length + frame.num_symbols * size  # of the step in a subspace
        entries = _ENTRIES_PER_SAMPLE * size * frame.length + 4 * rank**2 * matrices
        entries += size * frame.pilot_places.numel() * (not frame.is_uniform)  # of the response
        slot_bytes = entries * like.element_size()
        if like.is_cpu:
            _checks.enough_memory("one slot", 2 * slot_bytes, "use fewer antennas or symbols")
        symbols, segments = (
            Deciders(Lanes(frame)),
            [self.segment, *getattr(self, "more_segments", ())],
        )
        own = self.weights
        priors = {
            width: own if isinstance(own, Prior) else WindowedPrior(own, segment, width, may_sync)
            for width, segment in zip(_widths(frame), segments, strict=True)
        }
        parts = [
            Tracker(part, self.rx_array, priors[part.frame.num_subcarriers], may_sync)
            for part in symbols.parts
        ]
        tracker = Trackers(symbols, parts)
        passband = Passband.of(symbols.lanes, self.passband, self.adc)
        sampler = Sampler(symbols, self.adc, size, passband, may_sync)
        reject = self.reject_interference and not self.fixed_depth and size > 1

        def schedule(rank: int) -> RoundSchedule:
            cavities = Cavities(symbols, size, rank, passband)
            rounds = Rounds(tracker, sampler, cavities, self.num_rounds, self.tolerance)
            may_leave = not rank and not isinstance(self.adc, IdealADC)
            return RoundSchedule(rounds, reject, may_sync, may_leave)

        schedules = schedule(0), schedule(rank)
        return Job(partial(self._solve, *schedules), slot_bytes, _warn_of_misfit)

    def _solve(
        self,
        white: RoundSchedule,
        in_subspace: RoundSchedule,
        signs: Tensor,
        amplitude: Tensor | None,
        channel: Tensor | None,
        offset: Tensor | None,
        prior_llrs: Tensor | None,
        decoder: Decoder | None = None,
        times: int = 0,
    ) -> Detection:
        signs = signs.to(white.rounds.symbols.parts[0].pilots.dtype)
        if len(signs) == 1 and free_to_read(signs):
            white, in_subspace = (each._replace(is_alone=True) for each in (white, in_subspace))
        given = white.rounds.sampler.given(signs, amplitude, channel, offset)
        finished = partial(self._finished, decoder=decoder, times=times)

        def again(slots: _Slots) -> Detection:
            bits, _ = in_subspace.detect(slots.given, slots.prior_llrs)
            return finished(in_subspace, slots._replace(bits=bits))

        bits, saturated = white.detect(given, prior_llrs)
        slots = _Slots(given, prior_llrs, bits)
        if not white.may_leave:
            return finished(white, slots)
        return branch(saturated, again, partial(finished, white), slots, may_sync=white.may_sync)

    def _finished(
        self, schedule: RoundSchedule, slots: _Slots, decoder: Decoder | None, times: int
    ) -> Detection:
        bits = schedule.without_interference(slots.given, slots.bits)
        converged = bits.state.converged
        if decoder is not None:
            bits = schedule.decode(slots.given, bits, decoder, times)
        llrs, state = schedule.llrs(slots.given, bits), replace(bits.state, converged=converged)
        return detection(schedule.rounds, slots.given, state, llrs)


def check_options(names: Iterable[str], *others: str) -> None:
    """Require that options from a command or a recipe are plain ones of a receiver, or `others`."""
    known = (*PLAIN_OPTIONS, *others)
    for name in names:
        if name not in known:
            raise ValueError(f"this receiver has no option '{name}'; it takes {', '.join(known)}")


def _widths(frame: Frame) -> list[int]:
    """The different numbers of subcarriers that its users have."""
    return [*dict.fromkeys(group.frame.num_subcarriers for group in frame.groups())]


def _warn_of_misfit(*inputs_and_result: Any) -> None:
    if remark := inputs_and_result[-1].remark():
        warn([remark], "check_slots may name the cause")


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
