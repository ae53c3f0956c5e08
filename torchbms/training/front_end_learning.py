"""For a front end that learns: the bound as its loss, and its parameters after a checkpoint."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torchbms._batching import map_tensors
from torchbms.files.checkpoint import read_description
from torchbms.metrics.accuracy import cramer_rao_bound
from torchbms.physics.adc import ADC, OneBitADC
from torchbms.physics.combiner import PhaseShifters
from torchbms.physics.few_bit import FewBitADC
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.pilots import LearnablePilots
from torchbms.solvers.held_hardware import Operator, with_parts
from torchbms.solvers.solution import Estimate


def log_bound(operator: Operator, adc: ADC, found: Any, snr_db: Tensor) -> Tensor:
    """The mean log of the Cramér-Rao bound, over the estimates that hold a path."""
    has_slots = isinstance(found, Estimate) and found.paths.gain.shape[1]
    if not has_slots or not isinstance(operator, MIMOOperator):
        raise ValueError("gradient='bound' needs an estimator that finds paths; use 'unbiased'")
    rows, most = found.num_paths > 0, max(1, int(found.num_paths.max()))
    paths = map_tensors(lambda field: field.detach()[:, :most], found.paths)
    # Any path keeps the others' bounds finite, and every parameter in the graph.
    paths = paths._replace(gain=paths.gain + ~rows[:, None])
    bounds = cramer_rao_bound(operator, paths, snr_db, adc=adc)
    return (bounds.log() * rows).sum() / rows.sum().clamp(min=1)


@contextlib.contextmanager
def frozen(parameters: Sequence[Tensor]) -> Iterator[None]:
    """They take no part in what is computed meanwhile."""
    for parameter in parameters:
        parameter.requires_grad_(False)
    try:
        yield
    finally:
        for parameter in parameters:
            parameter.requires_grad_(True)


def learning_again(estimator: Any, path: Path, state: Mapping[str, Tensor]) -> Any:
    """A loaded estimator, with the parameters that its front end had in this Lightning state."""
    description, pairs = read_description(path), list[tuple[nn.Module, nn.Module]]()
    old: Any = getattr(estimator, "operator", None)
    operator = old
    if description.get("learned_pilots"):
        values = state.get("estimator.operator.source.values")
        is_bare = values is not None and values.is_complex()
        pilots = old.pilots.clone()
        operator = old.with_pilots(nn.Parameter(pilots) if is_bare else LearnablePilots(pilots))
    if description.get("learned_combiner"):
        kind = PhaseShifters if "estimator.operator.beams.phases" in state else nn.Parameter
        operator = operator.with_combiner(kind(old.combiner.clone()))
    if operator is not old:
        pairs.append((old, operator))
    if description.get("learned_adc"):
        if (edges := state.get("estimator.adc.learning_edges")) is not None:
            adc: ADC = FewBitADC(nn.Parameter(edges.sort().values), levels=estimator.adc.levels)
        else:
            adc = OneBitADC(thresholds=nn.Parameter(state["estimator.adc.thresholds"].clone()))
        pairs.append((estimator.adc, adc))
    return with_parts(estimator, pairs) if pairs else estimator
