"""The test of fit for slots: what the last round shows that no slot of this frame should."""

from itertools import repeat

import torch
from torch import Tensor

from torchbms._tensors import as_real, untracked
from torchbms.priors.constellation import Constellation, Decided, excess
from torchbms.receiver.joint.deciding import Deciders
from torchbms.receiver.joint.rounds import RoundState
from torchbms.receiver.joint.tracking import Tracked

# Limits that about one clean slot in 300 passes: on the squared misses of the data and the pilots,
# and of the worst OFDM symbol, and on the share of a response outside its best half of the delays.
_MOST_MISS, _MOST_IN_ONE_SYMBOL, _MOST_SPREAD = 1.5, 2.6, 0.067
_MARGIN = 3.0  # standard deviations
_SATURATION = 100.0  # where an ADC raises the noise by this factor, misses may be twice as large
_LEAST_TONES, _LEAST_CAPACITY = 12, 0.2


@untracked()
def slot_misfit(symbols: Deciders, state: RoundState) -> Tensor:
    """The worst test of each slot over its limit, and at least 1: `[B]`."""
    allowance = (1 + state.sampled.hidden() / _SATURATION).view(-1, 1, 1, 1)
    groups = zip(symbols.parts, state.decided, state.tracked or repeat(None), strict=False)
    tests = [test for group in groups for test in _tests(*group, allowance)]
    return torch.stack(tests).amax(0).clamp(min=1)


def _tests(
    symbols: Constellation, decided: Decided, tracked: Tracked | None, allowance: Tensor
) -> list[Tensor]:
    misses, used = decided.misses / allowance, symbols.data | symbols.pilot_places
    tests = [
        excess(misses, places, (1, 2), _MARGIN).flatten(1).amax(1) / _MOST_MISS
        for places in (symbols.data, symbols.pilot_places)
    ]
    if symbols.frame.num_subcarriers >= _LEAST_TONES:
        worst = excess(misses, used, (1,), _MARGIN).amax(2).flatten(1)
        tests.append(worst.sort(1).values[:, (worst.shape[1] - 1) // 2] / _MOST_IN_ONE_SYMBOL)
        if tracked is not None:
            heard = symbols.capacity(decided.seen) > _LEAST_CAPACITY
            spread = _spread(tracked.scatterers.terms[:, :, :, 0])
            tests.append((spread * heard).amax(1) / _MOST_SPREAD)
    return tests


def _spread(response: Tensor) -> Tensor:
    """Of `[B, K, M, U]`. Wrong pilots turn each subcarrier at random, and QAM may not show it."""
    tones = response.shape[1]
    by_delay = torch.fft.ifft(response.permute(0, 2, 3, 1), 2 * tones)
    profile = as_real(by_delay).square().sum(1).sum(3)
    runs = torch.cat([profile, profile], 2).unfold(2, tones, 1).sum(3)
    return 1 - runs.amax(2) / (profile.sum(2) + 1e-30)
