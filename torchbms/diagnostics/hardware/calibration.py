"""Blind calibration: each chain's gain and phase, from captures of channels that differ.

The angle maps propose an end and its phases, the layers refit both phases and gains, and captures
that the fit has not seen decide.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms._tensors import as_real, phasor, power
from torchbms.diagnostics.hardware.alignment import clearly_positive
from torchbms.diagnostics.hardware.refit import OVERSTEP, Seen, nats, refitted
from torchbms.diagnostics.hardware.trial import Trials
from torchbms.ep.amplitude import sample_slopes
from torchbms.neural.layers import LayerState
from torchbms.physics.adc import ADC
from torchbms.physics.impaired import AmplifiedADC
from torchbms.physics.operator import MIMOOperator
from torchbms.priors.autofocus import (
    HELD_OUT,
    LEAST_CAPTURES,
    TRAINING,
    Channels,
    End,
    proposed,
    refocused,
)

_NUM_STEPS, _LONGEST_STEP = 4, 0.4
_CONFIDENCE, _LEAST_NATS = 0.995, 1.0  # per capture


class Gains(NamedTuple):
    """Factors on the stated calibration of some ends of an operator."""

    operator: MIMOOperator
    adc: ADC
    factors: dict[End, Tensor]

    def calibrated(self) -> MIMOOperator:
        """The operator with them."""
        return self.operator.with_gains(**self.factors)

    def hardware(self) -> tuple[MIMOOperator, ADC]:
        """The learned prior takes only phases, so the sizes go to the pilots and to the ADC."""
        operator = self.operator.with_gains(**{end: g.sgn() for end, g in self.factors.items()})
        if "tx" in self.factors:
            operator = operator.with_pilots(operator.pilots * self.factors["tx"].abs()[:, None])
        if "rx" in self.factors:
            return operator, AmplifiedADC(self.adc, self.factors["rx"].abs())
        return operator, self.adc

    def improved(self, seen: Seen) -> tuple["Gains", LayerState]:
        """After a step of Fisher scoring."""
        state, steps = seen.state, {}
        if "rx" in self.factors:
            by_size = sample_slopes(seen.terms, state.cavity)[0].sum(3)
            by_phase = (state.cavity.mean.conj() * seen.terms.score).imag
            parts = (x.sum((0, 2)) / (x.square().sum((0, 2)) + 1) for x in (by_size, by_phase))
            steps["rx"] = OVERSTEP * torch.complex(*parts)
            turn = phasor(steps["rx"].imag)[:, None]
            state = replace(
                state,
                cavity=state.cavity._replace(mean=state.cavity.mean * turn),
                extrinsic=state.extrinsic._replace(mean=state.extrinsic.mean * turn),
            )
        if "tx" in self.factors:
            steps["tx"] = seen.pilot_step(seen.posterior.sensing.pilots).conj()
        factors = {end: _moved(gains, steps[end]) for end, gains in self.factors.items()}
        return self._replace(factors=factors), state

    def note(self, count: int) -> str:
        """What was found in so many captures, and what it leaves open."""
        sides = {"rx": "receive", "tx": "transmit"}
        found = ", and ".join(
            f"the {sides[end]} chains differ by {20 * gains.abs().log10().std():.1f} dB and "
            f"{gains.angle().square().mean().sqrt().rad2deg():.0f} degrees RMS"
            for end, gains in self.factors.items()
        )
        return (
            f"calibrated from {count} captures: {found}. A common phase and a phase ramp stay "
            "open, so the channels are right, but their angles are only relative; "
            "--calibration reads the gains back from the result"
        )


def blind_gains(operator: MIMOOperator, adc: ADC, trials: Trials) -> Gains | None:
    """The gains that captures show, if they predict other captures better than the stated ones."""
    if len(trials.signs) < LEAST_CAPTURES:
        return None
    channels = Channels.of(*trials.in_white_noise(operator, adc), operator)
    if not (first := proposed(channels)):
        return None
    gains = refitted(Gains(operator, adc, first), trials.rows(TRAINING), _NUM_STEPS)
    lead = nats(*gains.hardware(), trials.rows(HELD_OUT)) - nats(
        operator, adc, trials.rows(HELD_OUT)
    )
    if lead.mean() < _LEAST_NATS or not clearly_positive(lead.asinh(), _CONFIDENCE):
        return None
    factors = {end: gains.factors[end].abs() * g for end, g in refocused(channels, first).items()}
    return refitted(gains._replace(factors=factors), trials, _NUM_STEPS)


def _moved(gains: Tensor, step: Tensor) -> Tensor:
    step = as_real(step - step.mean()).clamp(-_LONGEST_STEP, _LONGEST_STEP)
    gains = gains * torch.view_as_complex(step).exp()
    return gains * power(gains).mean().rsqrt()
