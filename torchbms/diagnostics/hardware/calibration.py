"""Blind calibration: each chain's gain and phase, from captures of channels that differ.

The angle maps propose an end and its phases, the layers refit both phases and gains, and captures
that the fit has not seen decide.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchbms._tensors import as_real, phasor, power
from torchbms.diagnostics.acceptance import is_earned
from torchbms.diagnostics.hardware.impairment import Correction
from torchbms.diagnostics.hardware.refit import OVERSTEP, Seen, nats, refitted
from torchbms.diagnostics.hardware.trial import Captures
from torchbms.ep.amplitude import sample_slopes
from torchbms.neural.layers import LayerState
from torchbms.physics.impaired import AmplifiedADC
from torchbms.priors import autofocus
from torchbms.priors.autofocus import HELD_OUT, TRAINING, Channels, End

_NUM_STEPS, _LONGEST_STEP = 4, 0.4
_RIDGE = 0.2  # keeps the directions that the pilots barely light from drowning the others

#: Factors on the stated calibration of some ends.
Gains = dict[End, Tensor]


def blind_gains(captures: Captures) -> Iterator[Correction]:
    """They are tested on half of the captures, and then fitted again to all."""
    if len(captures.signs) < autofocus.LEAST_CAPTURES or captures.operator.combiner is not None:
        return
    channels = _in_white_noise(captures)
    if not (first := autofocus.proposed(channels)):
        return
    gains = refitted(first, partial(_described, captures.rows(TRAINING)), _improved, _NUM_STEPS)
    held_out = captures.rows(HELD_OUT)
    if not is_earned(nats(_described(held_out, gains)) - nats(held_out)):
        return
    gains = {end: gains[end].abs() * g for end, g in autofocus.refocused(channels, first).items()}
    gains = refitted(gains, partial(_described, captures), _improved, _NUM_STEPS)
    operator, sides = captures.operator.with_gains(**gains), {"rx": "receive", "tx": "transmit"}
    sizes = ", and ".join(
        f"the {sides[end]} chains differ by {20 * values.abs().log10().std():.1f} dB and "
        f"{values.angle().square().mean().sqrt().rad2deg():.0f} degrees RMS"
        for end, values in gains.items()
    )
    whole = {end: getattr(operator, end).element_gains(operator.pilots)[:, 0] for end in gains}
    yield Correction(
        f"calibrated from {len(captures.signs)} captures: {sizes}. That predicts other captures "
        "better. A common phase and a phase ramp stay open, so the angles are only relative; "
        "--calibration reads the gains back from the result",
        operator,
        unknowns=None,
        found={f"{end}_calibration": values for end, values in whole.items()},
    )


def _in_white_noise(captures: Captures) -> Channels:
    """Linear estimates."""
    samples, spreading = captures.linear, captures.operator.spreading()
    sent = spreading.column_energy()
    channels, noise = spreading.adjoint(samples.mean) / sent, 2 * samples.variance / sent
    if not spreading.is_orthogonal(1e-3):
        gram = spreading.gram() / sent
        filtered = torch.linalg.inv(gram + _RIDGE * torch.eye(len(gram)).to(gram))
        channels = channels @ filtered
        noise = noise * (filtered @ gram @ filtered).diagonal().real.mean()
    return Channels.of(channels, noise, captures.operator)


def _described(captures: Captures, gains: Gains) -> Captures:
    """The learned prior takes only phases, so the sizes go to the pilots and to the ADC."""
    operator = captures.operator.with_gains(**{end: g.sgn() for end, g in gains.items()})
    if "tx" in gains:
        operator = operator.with_pilots(operator.pilots * gains["tx"].abs()[:, None])
    adc = AmplifiedADC(captures.adc, gains["rx"].abs()) if "rx" in gains else captures.adc
    return replace(captures, operator=operator, adc=adc)


def _improved(gains: Gains, seen: Seen) -> tuple[Gains, LayerState]:
    """After a step of Fisher scoring."""
    state, steps = seen.state, {}
    if "rx" in gains:
        by_size = sample_slopes(seen.terms, state.cavity)[0].sum(3)
        by_phase = (state.cavity.mean.conj() * seen.terms.score).imag
        parts = (x.sum((0, 2)) / (x.square().sum((0, 2)) + 1) for x in (by_size, by_phase))
        steps["rx"] = OVERSTEP * torch.complex(*parts)
        turn = phasor(steps["rx"].imag)[:, None]
        cavity, extrinsic = (
            m._replace(mean=m.mean * turn) for m in (state.cavity, state.extrinsic)
        )
        state = replace(state, cavity=cavity, extrinsic=extrinsic)
    if "tx" in gains:
        steps["tx"] = seen.pilot_step(seen.posterior.sensing.pilots, len(gains["tx"])).conj()
    return {end: _moved(values, steps[end]) for end, values in gains.items()}, state


def _moved(gains: Tensor, step: Tensor) -> Tensor:
    step = as_real(step - step.mean()).clamp(-_LONGEST_STEP, _LONGEST_STEP)
    gains = gains * torch.view_as_complex(step).exp()
    return gains * power(gains).mean().rsqrt()
