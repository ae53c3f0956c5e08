"""Every estimator, for the tests that hold for all of them."""

from functools import partial

import pytest

import torchbms as tb

DIFFERENTIABLE = {
    "BMSGraSP": tb.BMSGraSP,
    "BMSGraSP-biased": partial(tb.BMSGraSP, debias=False),
    "BMSGraHTP": tb.BMSGraHTP,
    "UnrolledBMSGraSP": partial(tb.UnrolledBMSGraSP, num_layers=2),
    "UnrolledBMSGraHTP": partial(tb.UnrolledBMSGraHTP, num_layers=2),
    "GridlessBMS": lambda operator, num_paths, **options: tb.GridlessBMS(operator, **options),
    "GridlessBMS-gated": lambda operator, num_paths, **options: tb.GridlessBMS(
        operator, gates="learned", **options
    ),
    "NeuralBMS": lambda operator, num_paths, **options: tb.NeuralBMS(operator, **options),
    "BussgangLMMSE": tb.BussgangLMMSE,
}
ALL = DIFFERENTIABLE | {
    "GraSP": tb.GraSP,
    "GraHTP": tb.GraHTP,
    "GridlessBMS-counted": tb.GridlessBMS,
    "NeuralBMS-counted": tb.NeuralBMS,
    "BGGAMP": lambda operator, *args, **options: tb.BGGAMP(
        operator.with_grid((operator.rx.shape, operator.tx.shape)), *args, em=True, **options
    ),
    "FISTA": partial(tb.FISTA, gamma=25.0, max_iterations=200),
}
#: Without those that differ from another only in their last step, which prunes or refits.
DISTINCT = {name: ALL[name] for name in ALL if not name.endswith(("-counted", "-biased"))}
FIXED_DEPTH = {
    "NeuralBMS": partial(tb.NeuralBMS, fixed_depth=True, num_layers=2, max_paths=4),
    "UnrolledBMSGraSP": partial(tb.UnrolledBMSGraSP, num_paths=2, num_layers=1, scaled=True),
    "UnrolledBMSGraHTP": partial(tb.UnrolledBMSGraHTP, num_paths=2, num_layers=1),
    "GridlessBMS": partial(
        tb.GridlessBMS, gates="learned", fixed_depth=True, max_rounds=1, max_paths=4
    ),
}
every_estimator = pytest.mark.parametrize("build", ALL.values(), ids=ALL)
distinct = pytest.mark.parametrize("build", DISTINCT.values(), ids=DISTINCT)
differentiable = pytest.mark.parametrize("build", DIFFERENTIABLE.values(), ids=DIFFERENTIABLE)
fixed_depth = pytest.mark.parametrize("build", FIXED_DEPTH.values(), ids=FIXED_DEPTH)
