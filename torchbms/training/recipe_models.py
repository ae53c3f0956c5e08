"""The estimator or receiver that a recipe describes."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any, Literal

from torch import Tensor

from torchbms import _checks
from torchbms.files.checkpoint import learned_parts, load_pretrained
from torchbms.physics.combiner import PhaseShifters
from torchbms.physics.front_end import FrontEnd
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.pilots import LearnablePilots
from torchbms.receiver.joint.rounds import FIRST_LEARNED
from torchbms.receiver.joint_receiver import JointReceiver, check_options
from torchbms.receiver.uplink import Uplink
from torchbms.registry import TRAINABLE
from torchbms.solvers.base import Estimator

_DEFAULT_OPTIONS: dict[str, dict[str, Any]] = {
    "unrolled-bmsgrasp": {"num_paths": 4},
    "unrolled-bmsgrahtp": {"num_paths": 4},
    "gridless": {"gates": "learned"},
}


@dataclass(frozen=True)
class EstimatorRecipe:
    """The estimator to train.

    Args:
        method: Its kind.
        options: Arguments of its constructor, such as num_paths, num_layers, kappa and eta.
        learn_pilots: Train the pilots too.
        learn_combiner: Train the phase shifters of `system.beams` too.
        start: A checkpoint to take the weights from, and the options that are not given.
    """

    method: Literal["neural", "unrolled-bmsgrasp", "unrolled-bmsgrahtp", "gridless"] = (
        "unrolled-bmsgrahtp"
    )
    options: dict[str, int | float | bool | str | None] = field(default_factory=dict)
    learn_pilots: bool = False
    start: str | None = None
    learn_combiner: bool = False


@dataclass(frozen=True)
class ReceiverRecipe:
    """The joint receiver to train.

    Args:
        method: The kind of its prior.
        options: Arguments of its constructor, such as num_rounds.
        start: A checkpoint of NeuralBMS to take the prior's weights from.
    """

    method: Literal["neural"] = "neural"
    options: dict[str, int | float | bool] = field(default_factory=dict)
    start: str = "neural"


def build_receiver(
    system: Uplink, recipe: ReceiverRecipe, snr_db: tuple[float, float]
) -> JointReceiver:
    """Ready to train. A few-bit ADC is set for the middle of the SNRs."""
    check_options(recipe.options)
    options: dict[str, Any] = {"prior": load_pretrained(recipe.start)} | recipe.options
    options["passband"] = system.passband
    if options.get("num_rounds", math.inf) <= FIRST_LEARNED:
        raise ValueError(f"the prior first runs in round {FIRST_LEARNED + 1}; raise num_rounds")
    return JointReceiver(system.frame(), system.array(), system.adc(sum(snr_db) / 2), **options)


def method_of(checkpoint: str) -> str:
    """The name of a checkpoint's kind."""
    found = type(load_pretrained(checkpoint))
    return next(name for name, kind in TRAINABLE.items() if kind is found)


def build_estimator(system: FrontEnd, recipe: EstimatorRecipe) -> Estimator:
    """Ready to train."""
    kind = TRAINABLE[recipe.method]
    operator = system.operator(
        learn_pilots=recipe.learn_pilots, learn_combiner=recipe.learn_combiner
    )
    _checks.options(kind, recipe.options)
    options: dict[str, Any] = _DEFAULT_OPTIONS.get(recipe.method, {}) | recipe.options
    if recipe.start is None:
        return kind(operator, adc=system.adc(), **options)

    start = load_pretrained(recipe.start)
    if type(start) is not kind:
        raise ValueError(
            f"{recipe.start} holds {type(start).__name__}, but the method is {recipe.method}"
        )
    if "kappa" in recipe.options:
        raise ValueError(
            "estimator.options.kappa and estimator.start both set the first κ; give one"
        )
    operator = _with_parts_of(recipe.start, operator, recipe)
    options = start.settings() | recipe.options
    estimator = kind(operator, adc=system.adc(), **options)
    # An option may add or drop a whole part, such as a site's prior; the rest must fit.
    wanted = estimator.state_dict()
    stored = {
        k: v
        for k, v in start.state_dict().items()
        if k in wanted and not k.startswith(("operator.", "adc."))
    }
    misfits = [name for name, value in stored.items() if value.shape != wanted[name].shape]
    if misfits:
        raise ValueError(
            f"the weights {misfits[0]} in {recipe.start} do not fit this recipe's options or arrays"
        )
    estimator.load_state_dict(stored, strict=False)
    return estimator


def _with_parts_of(start: str, operator: MIMOOperator, recipe: EstimatorRecipe) -> MIMOOperator:
    """With the pilots and the combiner that the start has learned, where they go on learning."""
    pilots, combiner, _ = learned_parts(start)

    def goes_on(learned: Tensor, own: Tensor | None, learns: bool, otherwise: str) -> bool:
        if not (fits := learns and own is not None and learned.shape == own.shape):
            warnings.warn(f"the learned {otherwise}", stacklevel=3)
        return fits

    needs = "that takes estimator.learn_pilots and pilots of their shape"
    note = f"pilots of {start} are not used; {needs}"
    if pilots is not None and goes_on(pilots, operator.pilots, recipe.learn_pilots, note):
        operator = operator.with_pilots(LearnablePilots(pilots))
    needs = "that takes estimator.learn_combiner and as many antennas and beams"
    note = f"combiner of {start} is not used; {needs}"
    if combiner is not None and goes_on(combiner, operator.combiner, recipe.learn_combiner, note):
        operator = operator.with_combiner(PhaseShifters(combiner))
    return operator
