"""Three small networks that weigh the evidence. They are trained on clean captures.

The first blends the estimates, the second forecasts the blend's error, and the third says how
large the leftovers of a clean capture may be. They read only physical quantities, so the one
shipped judge serves any weights of the layers.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torchbms._batching import map_tensors
from torchbms.diagnostics.goodness_of_fit import FitJudge
from torchbms.diagnostics.leftovers import NUM_CONDITIONS
from torchbms.neural.evidence import ALIASED, BLIND, NUM_FACTS, Evidence
from torchbms.solvers.remarks import TESTS
from torchbms.solvers.shipped import inputs_of

_NUM_INPUTS = NUM_FACTS + 20
#: Inputs, hidden units and outputs.
SIZES = {
    "blend": (_NUM_INPUTS, 96, 8),
    "forecast": (_NUM_INPUTS + 10, 64, 3),
    "envelope": (NUM_CONDITIONS, 48, 2 * len(TESTS)),
}
_MOST_ENTRIES, _TINY = 4096, 1e-12
# A few entries cannot show that they are white, so the mix of least mean error would fall behind
# LMMSE where they are. So on this many, three outputs move: to the white estimate, to fewer
# guesses of what the pilots hide, and to a smaller scale. On more entries they move less.
_FEW_ENTRIES, _FOR_WHITE, _AGAINST_GUESSES, _SMALLER = 16, 0.5, 2.0, 0.08
_AMPLITUDE_VARIANCE = 0.1  # of its log, where only the prior gives it


class Blend(NamedTuple):
    """The result is `Σ weights (estimates - dropped hidden)`.

    Attributes:
        weights: `[B, 3]`, in float64.
        dropped: The share of what the pilots do not light that is taken out of each, `[B, 3]`.
        amplitude: The factor that brings the layers' estimate to the likeliest amplitude, `[B]`.
        log_error: That of the mean NMSE to expect, by which training weighs each error, `[B]`.
    """

    weights: Tensor
    dropped: Tensor
    amplitude: Tensor
    log_error: Tensor

    def faded(self, share: Tensor) -> "Blend":
        """Only this share `[B]` of it; the rest is the layers' estimate at its `amplitude`."""
        alone = pad(self.amplitude[:, None], (0, 2))
        weights = alone.lerp(self.weights, share[:, None].double())
        return self._replace(weights=weights, dropped=self.dropped * share[:, None])

    def gram(self, evidence: Evidence) -> Tensor:
        """That of the estimates, once `dropped` is out."""
        kept = 1 - self.dropped
        return evidence.gram - (1 - kept[:, :, None] * kept[:, None]) * evidence.hidden_gram

    def size(self, evidence: Evidence) -> Tensor:
        """|H|² of the result over the expected one, `[B]`."""
        return (self.weights[:, :, None] * self.gram(evidence) * self.weights[:, None]).sum((1, 2))


class Judge(FitJudge):
    """Adds the networks that blend and forecast."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """That of an older pickle has no weights for the last facts."""
        super().__setstate__(state)
        for name in ("blend", "forecast"):
            weight = self.get_buffer(f"{name}_w0")
            lacking = SIZES[name][0] - weight.shape[1]
            facts, others = weight.tensor_split([NUM_FACTS - lacking], 1)
            setattr(self, f"{name}_w0", torch.cat([pad(facts, (0, lacking)), others], 1))

    def blend(self, evidence: Evidence, num_entries: int = _MOST_ENTRIES) -> Blend:
        """The mix for channels of this size. Training gives none, so it undoes no rule on size."""
        outputs = self._network("blend", _inputs(evidence)).double()
        logits, (pull, matching, scale, dropped, error) = outputs[:, :3], outputs[:, 3:].unbind(1)
        first, second, third = logits.unbind(1)
        caution = min(1, _FEW_ENTRIES / num_entries)
        second, dropped = second + caution * _FOR_WHITE, dropped + caution * _AGAINST_GUESSES
        scale = scale - caution * _SMALLER
        shares = torch.stack([first + 3, second, torch.where(evidence.searched, third, -60)], 1)
        shares = shares.softmax(1)

        # A fitted amplitude is less sure than it claims, so it is drawn towards the expected one.
        held = ((evidence.pull + _TINY).log() + 3 * pull + 1.8).sigmoid()
        amplitude = (-evidence.distance * held).exp()
        sizes = evidence.gram.diagonal(0, 1, 2) + _TINY
        matched = (amplitude * (sizes[:, 0] / sizes[:, 2]).sqrt()).clamp(max=1e4)
        # Signs show the white prior no amplitude at all, so it follows the layers down.
        lowered = (evidence.distance.clamp(max=0) * (1 - held) * evidence.facts[:, BLIND]).exp()
        factors = torch.stack([amplitude, lowered, matched ** matching.sigmoid()], 1)
        # The smaller the error, the less there is to gain from another scale. So also on channels
        # larger than any in training, whose many samples fix it better.
        open_amplitude = held * (evidence.distance.tanh() ** 2 + _AMPLITUDE_VARIANCE * held)
        spread = (evidence.nmse.amin(1) + open_amplitude).clamp(max=1).sqrt()
        spread = spread * min(1, _MOST_ENTRIES / num_entries) ** 0.5
        overall = (3 * torch.tanh(scale / 3) * spread).exp()
        kept = ((3 - dropped).sigmoid() * ~evidence.is_lost)[:, None].expand(-1, 3)
        log_error = 2 * error + evidence.nmse.amin(1).log()
        return Blend(shares * factors * overall[:, None], 1 - kept, amplitude, log_error)

    def forecast(self, evidence: Evidence, blend: Blend) -> Tensor:
        """The logs of the likeliest NMSE and of the ends of its 90% interval, `[B, 3]`."""
        # Like that of the layers, it must not bend the estimate to suit itself.
        claims = evidence.claims
        evidence, blend = map_tensors(Tensor.detach, (evidence, blend))
        own = evidence.gram.diagonal(0, 1, 2).sqrt() * blend.weights
        shares, size = own / (own.sum(1, keepdim=True) + _TINY), blend.size(evidence)
        others = {"dropped": blend.dropped[:, 0], "gain": blend.amplitude.log(), "size": _log(size)}
        known = [
            shares,
            inputs_of("blend", others),
            claims,
            evidence.distance[:, None].abs().sqrt(),
        ]
        inputs = torch.cat([part.to(evidence.facts) for part in (_inputs(evidence), *known)], 1)
        centre, below, above = self._network("forecast", inputs).unbind(1)
        white = shares[:, 1].to(centre)
        claimed = (4 * claims[:, 0] - 4).exp() + (evidence.facts[:, ALIASED] / 2) ** 2
        centre = centre + claimed.clamp(max=1).log().lerp(evidence.nmse[:, 1].log(), white)
        return torch.stack([centre, centre - softplus(below), centre + softplus(above)], 1)


def _inputs(evidence: Evidence) -> Tensor:
    """The facts, and how the estimates differ in size, in direction and in what they guess."""
    gram, searched = evidence.gram, evidence.searched
    sizes, hidden = gram.diagonal(0, 1, 2) + _TINY, evidence.hidden_gram.diagonal(0, 1, 2)
    own, white = evidence.nmse.unbind(1)

    def apart(name: str, a: int, b: int) -> dict[str, Tensor]:
        angle = (1 - gram[:, a, b] ** 2 / (sizes[:, a] * sizes[:, b])).clamp(min=1e-10)
        length = (sizes[:, a] + sizes[:, b] - 2 * gram[:, a, b]).clamp(min=1e-10)
        ratios = {"angle": angle, "angle_over_error": angle / own, "distance": length / white}
        return {f"{name}_{kind}": _log(ratio) for kind, ratio in ratios.items()}

    of_sparse = apart("layers_sparse", 0, 2) | apart("white_sparse", 1, 2)
    of_sparse |= {"sparse_size": _log(sizes[:, 2]), "sparse_hidden": hidden[:, 2] / sizes[:, 2]}
    plain = {"size": sizes[:, 0], "white_size": sizes[:, 1], "nmse": own, "white_nmse": white}
    values = {
        **apart("layers_white", 0, 1),
        **{name: _log(value) for name, value in plain.items()},
        "hidden": hidden[:, 0] / sizes[:, 0],
        "near_distance": evidence.distance.tanh(),
        "far_distance": evidence.distance.clamp(-6, 6) / 2,
        "white_excess": (sizes[:, 1] / (1.01 - white)).log().asinh(),
        **{name: value * searched for name, value in of_sparse.items()},
        "searched": searched,
    }
    return torch.cat([evidence.facts, inputs_of("estimates", values).to(own)], 1)


def _log(ratio: Tensor) -> Tensor:
    return ratio.clamp(1e-9, 1e7).log() / 4
