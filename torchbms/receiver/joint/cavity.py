"""What the users' symbols and responses say about the input of the ADCs."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbms._linalg import hermitian, inverse
from torchbms._tensors import as_real, power, probes, untracked
from torchbms.ep.messages import Message, along
from torchbms.ep.subspace_step import Subspace
from torchbms.physics.frame import Frame
from torchbms.receiver.joint.deciding import Deciders
from torchbms.receiver.joint.equalizer import Equalized
from torchbms.receiver.joint.passband import Passband
from torchbms.receiver.joint.response import Response
from torchbms.receiver.joint.sampling import Sampled
from torchbms.receiver.joint.scattering import EXTRA_UNKNOWNS
from torchbms.receiver.joint.whitening import Interferers, Whitener

MOST_RANK, _LEAST_RANK = 8, 4
# Of a pseudo-sample that the fit may follow: at each chain, and along each direction.
_MOST_SHARE, _SHARES = 0.9, (0.003, 0.98)
_POWER_STEPS, _RIDGE = 3, 1e-3
_BUSY = 2.0  # times the noise, above which a bin of the guard bands holds a neighbour
# The ADC's step sees only as far as the cavity reaches, and must see a symbol's neighbour. This is
# a variance over their squared distance. It counts where no FFT spreads a symbol over many samples.
_REACH = 0.4


class Fit(NamedTuple):
    """A response, and the symbols `[B, K, S, U]` that it carries, their leakage included."""

    response: Response
    sent: Tensor

    def residual(self, sampled: Sampled) -> Tensor:
        """What it leaves of the pseudo-samples, `[B, S, M, K]`."""
        return sampled.band - self.response.apply(self.sent)


class _Left(NamedTuple):
    """What a fit leaves of all bins, the subcarriers first.

    Attributes:
        scores: That times the precision of their noise, `[B, S, M, F]`.
        inside: How far each bin holds filtered noise and no neighbour, `[B, 1, 1, F]`.
        busy: How many bins of the guard bands neighbours have taken, `[B, 1, 1]`.
    """

    scores: Tensor
    inside: Tensor
    busy: Tensor


def rank_for(frame: Frame, num_chains: int) -> int:
    """How many directions to hold apart. On a flat carrier each user has only one."""
    users = frame.num_users
    wanted = users if frame.num_subcarriers == 1 else max(_LEAST_RANK, 2 * users)
    return min(wanted, MOST_RANK, num_chains)


class Cavities:
    """For one frame. The error along the `rank` strongest directions is held apart.

    An `error` is the variance of an entry of the response `[B, U]`, unless that is known.
    """

    def __init__(
        self, symbols: Deciders, num_chains: int, rank: int, passband: Passband | None
    ) -> None:
        self.passband = passband
        self.frame, self.load, self.rank = symbols.frame, symbols.load, rank
        self.lanes = lanes = symbols.lanes
        size, like = self.frame.fft_size, symbols.parts[0].pilots
        powers = [(power(part.pilots) + part.data)[None] for part in symbols.parts]
        self.variance = lanes.joined(powers)[0] / (2 * size)
        # The other users' errors add to the reach.
        gaps = [(part.data * (part.gap / lanes.count) ** 2)[None] for part in symbols.parts]
        self.reach = lanes.joined(gaps)[0] * (_REACH / (size * lanes.num_subcarriers))
        self.start = probes((num_chains, MOST_RANK), like)[:1, :, :rank]

    def unknown(
        self, sampled: Sampled, response: Response, error: Tensor | None
    ) -> tuple[Message, Subspace]:
        """Zero, with the covariance of any symbols through this response."""
        own = sampled.whitener
        own = own._replace(basis=self._strongest(own, response, Interferers.none(own)))
        rest = response.filtered(own.rest).table().values / own.scale[:, None, None, :, None]
        white = (power(rest) * self.variance[:, :, None]).sum((1, 4))
        if error is not None:
            white = white + (error @ self.load.mT)[..., None]
        if self.passband and sampled.filtered:
            white = white + sampled.filtered.noise[:, None] * self.passband.share
        inside = _covariance(own, response, self.variance)
        floor = 1e-4 * inside.diagonal(0, 2, 3).real.sum(2, True) + _SHARES[0]
        inside = inside + torch.diag_embed(floor.expand(inside.shape[:3]))
        mean = sampled.band.new_zeros(*white.shape, self.frame.fft_size)
        return Message(mean, white), Subspace(own.basis / own.scale[..., None], inside)

    def extrinsic(
        self,
        sampled: Sampled,
        interferers: Interferers,
        equalized: Equalized,
        fits: tuple[Fit, Fit],
        error: Tensor | None,
    ) -> tuple[Message, Subspace, Sampled]:
        """The posterior of the ADCs' input, without what each sample has added to it.

        `fits` are that of the equaliser, and that with the response which has since been refitted.
        The last result has any filtered noise fitted anew.
        """
        own, banded, size = sampled.own, sampled.whitener, self.frame.fft_size
        whitener, tones = banded.plus(interferers), self.lanes.num_subcarriers
        scores, inside, busy = self._left(sampled, whitener, fits[1])
        # Interferers and filtered noise stay in the mean, as the ADC sees them as signal.
        mean = torch.cat([sampled.band, sampled.guard], 3) - own.covariance(scores)
        unknowns, subspace = equalized.unknowns, Subspace.none(mean)
        if not interferers.is_idle:
            columns = interferers.columns()[:, None]
            unknowns = unknowns + tones * (columns.conj() * whitener.apply(columns)).real.sum(
                (2, 3)
            )

        outside = unknowns
        if self.rank:
            wide = own._replace(basis=self._strongest(own, fits[1].response, interferers))
            directions, count = wide.basis / own.scale[..., None], inside.sum(3, keepdim=True)
            subspace, there = self._along(
                directions, sampled, whitener, equalized, fits[0].response, count
            )
            # Any other residual than the equaliser's would come back amplified.
            then = whitener.apply(fits[0].residual(sampled))
            mean = mean - subspace.times(torch.cat([then, scores[..., tones:]], 3))
            covariance = subspace.covariance / along(sampled.repeats, subspace.covariance)
            reach = _covariance(wide, fits[1].response, self.reach)
            subspace = subspace._replace(covariance=covariance + reach)
            outside = (unknowns - there).clamp(min=0)

        # The other unknowns fall on the antennas by their signal over their noise.
        weights, tiny = banded.by_chain(), torch.finfo(inside.dtype).tiny
        portion = banded.scale**2 * fits[1].response.chain_power() + tiny
        portion = (portion / portion.sum(1, keepdim=True))[:, None]
        share = portion * outside[..., None] / size
        of_response = 0.0 if error is None else weights * (error @ self.load.mT)[..., None]
        share = share + (1 - share - busy / size) * of_response
        if self.passband and sampled.filtered:
            kept, spare = (weights / own.by_chain()).clamp(max=1), 1 - self.rank / mean.shape[2]
            share = share * kept + (1 - kept) * inside.sum(3) * (spare / size)
            taken = portion * unknowns[..., None] + of_response * (size / EXTRA_UNKNOWNS)
            noise = self.passband.fitted(sampled.filtered.noise, banded, scores, inside, taken)
            sampled = sampled._replace(filtered=sampled.filtered._replace(noise=noise))
        repeats = along(sampled.repeats, share)
        share = ((share + busy / size) * repeats).clamp(1e-9, _MOST_SHARE)
        white = share / (1 - share) / own.by_chain()
        mean = mean - white[..., None] * scores
        return Message(self.lanes.from_bins(mean), white / repeats), subspace, sampled

    def _left(self, sampled: Sampled, whitener: Whitener, fit: Fit) -> _Left:
        residual, guard = fit.residual(sampled), sampled.guard
        score, beside = whitener.apply(residual), sampled.own.apply(guard)
        if self.passband:
            beside = torch.where(self.passband.passed, sampled.whitener.apply(guard), beside)
        quiet = _quiet(residual, score, guard, beside)
        passed = quiet * (self.passband.passed if self.passband else 0)
        inside = pad(passed, (self.lanes.num_subcarriers, 0), value=1)
        return _Left(torch.cat([score, beside * quiet], 3), inside, (1 - quiet).sum(3))

    def _along(
        self,
        directions: Tensor,
        sampled: Sampled,
        whitener: Whitener,
        equalized: Equalized,
        response: Response,
        num_inside: Tensor,
    ) -> tuple[Subspace, Tensor]:
        """The cavity's error along the directions, and how many unknowns lie there `[B, S]`."""
        wide, tones, size = directions[:, None], self.lanes.num_subcarriers, self.frame.fft_size
        precision, banded = (wide.mH @ each.apply(wide) for each in (sampled.own, sampled.whitener))
        weighted = whitener.apply(wide)
        carried = weighted.mH[:, None] @ response.table().values
        of_users = _summed(carried @ equalized.covariance, carried)
        fitted = (of_users + tones * (banded - wide.mH @ weighted)) / size
        noise = inverse(precision)
        unknowns = size * (inverse(banded) * fitted.mT).real.sum((2, 3))
        if sampled.filtered:
            fitted = fitted + (precision - banded) * (num_inside / size)
            fitted = fitted * along(sampled.repeats, fitted)
        fitted = (_SHARES[1] - _SHARES[0]) * fitted + _SHARES[0] * precision
        covariance = hermitian(inverse(precision - fitted) @ fitted @ noise)
        return Subspace(directions, covariance), unknowns

    @untracked()
    def _strongest(self, own: Whitener, response: Response, interferers: Interferers) -> Tensor:
        """An orthonormal basis `[B, M, rank]` for the scaled chains. All users count alike.

        It has no gradient, as that of its weakest directions has no bound.
        """
        count, size = own.scale.shape
        if self.rank == size:
            return torch.eye(size, device=own.basis.device).to(own.basis).expand(count, -1, -1)
        users = response.by_user() * own.scale[..., None, None]
        users = users * (power(users).sum((1, 3), keepdim=True) + 1e-30).rsqrt()
        streams = own.scaled(interferers.signatures)
        weights = interferers.ratios.clamp(max=1) / (power(streams).sum(1) + 1e-30)
        columns = torch.cat([users.flatten(2), streams * weights.sqrt()[:, None]], 2)
        basis = self.start
        for _ in range(_POWER_STEPS):
            basis = torch.linalg.qr(columns @ (columns.mH @ basis) + _RIDGE * basis).Q
        return basis


def _covariance(whitener: Whitener, response: Response, variance: Tensor) -> Tensor:
    """`[B, S, R, R]` in the whitener's basis, of symbols with this variance `[K, S, U]`."""
    inside = response.filtered(whitener.coordinates).table().values
    return _summed(inside * variance[:, :, None], inside)


def _summed(left: Tensor, right: Tensor) -> Tensor:
    """`left rightᴴ`, summed over the subcarriers of `[B, K, S, R, U]`."""
    return torch.einsum("bksiu,bksju->bsij", left, right.conj())


def _quiet(residual: Tensor, score: Tensor, guard: Tensor, beside: Tensor) -> Tensor:
    """The share of each bin of the guard bands that is noise, `[B, 1, 1, F - K]`."""
    level = (guard.conj() * beside).real.mean((1, 2), True) / 2
    usual = along((as_real(residual) * as_real(score)).mean((1, 2, 3, 4)), level).clamp(min=1)
    return torch.where(level > _BUSY * usual, usual / level.maximum(usual), 1)
