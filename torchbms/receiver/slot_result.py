"""What the joint receiver returns for each slot."""

from dataclasses import dataclass

from torch import Tensor

from torchbms._tensors import energy, power
from torchbms.ep.messages import along
from torchbms.physics.adc import ROOT2
from torchbms.receiver.joint.lanes import Lanes
from torchbms.receiver.joint.rounds import Rounds, RoundState
from torchbms.receiver.joint.sampling import Given
from torchbms.receiver.joint.slot_fit import slot_misfit
from torchbms.solvers.gatherable import gatherable

_FAILED_SHARE, _CLEAR_MISFIT = 1 / 3, 2.0
_SIZE_HIDDEN = 20.0  # where an ADC raises the noise by this factor, a stated SNR counts for half


@gatherable
@dataclass(frozen=True, kw_only=True)
class Detection:
    """The result of a `JointReceiver`, with the leading axes `...` of its input.

    Attributes:
        llrs: `log P(1) / P(0)` of each bit, `[..., U, n * bits_per_symbol]`, symbol by symbol and
            from the lowest subcarrier up. They allow for the error of the response. Shorter rows
            are padded with zeros.
        response: H, complex `[..., M, U, S, K]`, carrier offsets and phase noise included. Without
            an `antenna_snr_db` it is `sqrt(rho) H`. It is zero outside a user's own band.
        sinr_db: After equalisation, `[..., U]`: the one SINR that has the user's mean capacity.
        carrier_offset: In subcarrier spacings, mean Doppler shift included: `[..., U]`.
        rounds: How many each slot used, `[...]`.
        converged: False where the last round still changed a slot by the tolerance, `[...]`.
        num_interferers: How many unknown streams were found and rejected, `[...]`. One that
            arrives over several paths, and correlated noise, count as several.
        interference: Their power at one antenna over that of the noise, `[...]`.
        misfit: The test of fit, `[...]`: 1 where a slot passes, and else the factor by which it
            fails. Its LLRs cannot be trusted then.
        noise_power: As fitted at each chain, `[..., M]`, in the units of the samples. Signs have
            none, so there it is relative, unless the channel is known.
        symbols: The equalised data before any decision, complex `[..., U, n]`.
    """

    llrs: Tensor
    response: Tensor
    sinr_db: Tensor
    carrier_offset: Tensor
    rounds: Tensor
    converged: Tensor
    num_interferers: Tensor
    interference: Tensor
    misfit: Tensor | None = None
    noise_power: Tensor | None = None
    symbols: Tensor | None = None

    def remark(self) -> str | None:
        """What to say if more of the slots fail the test of fit than chance explains."""
        if self.misfit is None or not (failed := int((self.misfit > 1).sum())):
            return None
        if failed < _FAILED_SHARE * self.misfit.numel() and self.misfit.max() < _CLEAR_MISFIT:
            return None
        return (
            f"{failed} of {self.misfit.numel()} slots do not fit the frame, so their LLRs cannot "
            "be trusted; check the start, the pilots, the prefixes and the constellation"
        )


def detection(rounds: Rounds, given: Given, state: RoundState, llrs: Tensor) -> Detection:
    """From the last state, in the caller's units."""
    lanes, noise = rounds.lanes, state.sampled.noise
    whole = rounds.response(given, state.tracked).by_antenna()
    responses = [whole[:, :, place.lanes, :, place.band] for place in lanes.places]
    groups = [*zip(rounds.symbols.parts, state.decided, strict=True)]
    factors = [part.carriers.factors(own.phases) for part, own in groups]
    offsets = lanes.by_user([part.carriers.offsets(own.phases) for part, own in groups])
    if given.offset is not None:
        middles = rounds.sampler.carrier(given.offset).mean(3).sgn()
        factors = [own * middles[:, None] for own in factors]
        offsets = offsets + given.offset[:, None]
    scale = unit = given.unit
    if rounds.sampler.adc.blind_to_power and state.tracked is not None:
        scale = unit = noise.mean(1).rsqrt()
        if given.amplitude is not None:
            levels = lanes.by_user(
                [energy(own).mean(1) / own[0, 0, 0].numel() for own in responses]
            )
            stated = given.amplitude * (levels.mean(1) / 2 + 1e-30).rsqrt()
            scale = unit * (stated / unit) ** (
                1 / (1 + (_SIZE_HIDDEN / state.sampled.hidden()) ** 2)
            )
    scale = scale / (ROOT2 * (1 if given.amplitude is None else given.amplitude))
    pairs = zip(responses, factors, strict=True)
    responses = [own * (factor * along(scale, factor)).mT[..., None] for own, factor in pairs]
    symbols = [
        own.seen.mean.permute(0, 3, 2, 1).flatten(2).index_select(2, part.frame.data_places)
        for part, own in groups
    ]
    return Detection(
        llrs=llrs,
        response=_on_the_carrier(lanes, responses),
        sinr_db=10 * (rounds.symbols.capacity(state.decided).expm1() + 1e-10).log10(),
        carrier_offset=offsets,
        rounds=state.iterations,
        converged=state.converged,
        num_interferers=(state.interferers.ratios > 0).sum(1),
        interference=power(state.interferers.columns()).sum((1, 2)) / noise.sum(1).detach(),
        misfit=slot_misfit(rounds.symbols, state).clone(),
        noise_power=noise * unit[:, None] ** 2,
        symbols=lanes.by_user(symbols),
    )


def _on_the_carrier(lanes: Lanes, parts: list[Tensor]) -> Tensor:
    """Each group's response `[B, M, U, S, K]` among all users and subcarriers."""
    if lanes.is_uniform:
        return parts[0]
    frame, first = lanes.frame, parts[0]
    whole = first.new_zeros(*first.shape[:2], *frame.pilot_places.shape)
    for group, part in zip(lanes.groups, parts, strict=True):
        for row, user in enumerate(group.users):
            whole[:, :, user, :, group.band] = part[:, :, row]
    return whole
