"""The base of the estimators."""

import inspect
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from torchbms import _checks, _text
from torchbms._tensors import untracked
from torchbms.physics.adc import ADC
from torchbms.physics.measurement import Measurement
from torchbms.physics.operator import MIMOOperator
from torchbms.solvers.call import BatchedSolver, Job
from torchbms.solvers.held_hardware import unshare
from torchbms.solvers.posterior import FIT_STEPS, Posterior
from torchbms.solvers.scale_check import check_gains, check_samples
from torchbms.solvers.sensing import Sensing
from torchbms.solvers.solution import Estimate
from torchbms.solvers.start import Start

#: Takes a `Posterior` and any `Start`. One that iterates also has `stages`, with the same call.
Solver = Callable[..., Estimate]


class Estimator(BatchedSolver):
    """Base of the estimators: `estimator(signs, snr_db)` returns an `Estimate`.

    `signs` is complex `[..., M, T]` and `snr_db` a number or `[...]`. The work is done in the
    operator's precision, also under autocast or TF32. It warns if the data contradict
    `prior_variance`.

    Its hooks are internal. An estimator of your own is an `Unrolled` stack of layers, or any
    module with this call.

    Every estimator here takes these keyword options:

    Args:
        adc: The ADC that produced the samples; `OneBitADC()` by default.
        prior_variance: Variance of a path's complex gain; 1 in the paper.
    """

    #: Most Newton steps in one fit.
    fit_steps = FIT_STEPS
    #: False if it also takes `snr_db=None`.
    needs_snr = True
    _iterates = True
    #: The attributes that `repr` shows, where it has them.
    _shown = ("num_paths", "num_layers", "max_iterations", "max_rounds", "kappa", "eta")
    _takes: tuple[type, ...] = (MIMOOperator,)
    #: Cells per antenna of a search grid of its own; `None` uses the operator's.
    _oversampling: int | None = None

    def __init__(self, operator: MIMOOperator, adc: ADC | None, prior_variance: float) -> None:
        if not issubclass(type(operator), self._takes):
            advice = "; PlugAndPlay takes a Measurement" * isinstance(operator, Measurement)
            raise TypeError(
                f"operator must be a MIMOOperator, got {type(operator).__name__}{advice}"
            )
        super().__init__(adc, operator.sample_shape, operator.like)
        self.operator = operator
        self.prior_variance = _checks.positive("prior_variance", prior_variance)

    def forward(
        self, signs: Tensor, snr_db: float | Tensor | None = None, *, start: Estimate | None = None
    ) -> Estimate:
        """`start` is an earlier `Estimate` to begin at, such as that of the last frame.

        It is only a first guess: the result is fitted to these samples alone.
        """
        return self._eager(self._estimate)(signs, snr_db, start)

    def stages(
        self, signs: Tensor, snr_db: float | Tensor | None = None, *, start: Estimate | None = None
    ) -> Iterator[Any]:
        """The `Estimate` after each layer or iteration. A sample that has stopped keeps its own."""
        return self._stages(signs, snr_db, start)

    def extra_repr(self) -> str:
        with untracked():
            values = vars(self) | ({} if self._like().is_meta else self.learned())
        shown = (name for name in self._shown if name in values)
        return ", ".join(f"{name}={_text.brief(values[name])}" for name in shown)

    def settings(self) -> dict[str, Any]:
        """Constructor arguments, other than the operator and the ADC, that rebuild this."""
        raise NotImplementedError(f"{type(self).__name__} has no weights to save")

    def learned(self) -> dict[str, Tensor]:
        """The learnable step sizes and band thresholds by name, one value per layer."""
        return {}

    def classical(self) -> "Estimator | None":
        """The fixed-parameter estimator that a learnable one is measured against."""
        return None

    def _arguments(self, **others: Any) -> dict[str, Any]:
        """For `settings`: the constructor's arguments that are attributes, and `others`."""
        ours = next(kind for kind in type(self).__mro__ if kind.__module__.startswith("torchbms."))
        names = inspect.signature(ours).parameters
        return {name: vars(self)[name] for name in names if name in vars(self)} | others

    def _prepare(self, sensing: Sensing, known_snr: bool) -> Solver:
        """Do the work that all samples share, and return what solves a chunk of them."""
        raise NotImplementedError

    def _network(self) -> Iterable[Tensor]:
        """The weights whose gradients alone need no graph of the call."""
        return ()

    def _check_scale(
        self, sensing: Sensing, signs: Tensor, amplitude: Tensor, estimate: Estimate
    ) -> None:
        """Warn if the data contradict `prior_variance`."""
        gains = estimate.paths.gain
        if check_gains(sensing, gains, amplitude, self.prior_variance):
            check_samples(sensing, signs, amplitude, self.prior_variance, gains.shape[1])

    def _check_fit(self, estimate: Estimate) -> None:
        """Warn if the samples contradict the operator or the ADC."""

    def _extra_entries(self) -> int:
        """Complex numbers that one sample needs beyond its signals and its grid."""
        return 0

    def _sensing(self, may_sync: bool = True) -> Sensing:
        return Sensing(self._search_operator(), self.adc, may_sync, self.fit_steps)

    def _search_operator(self) -> MIMOOperator:
        factor = self._oversampling
        return self.operator if factor is None else self.operator.oversampled(factor)

    def _checked_num_paths(self, num_paths: int) -> int:
        limit = min(_checks.MAX_PATHS, math.prod(self._search_operator().grid))
        return _checks.count("num_paths", num_paths, limit)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if self._runs_own_code():  # the others have `load_pretrained` to spare a shared operator
            unshare(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)

    def _hardware_parameters(self) -> Iterable[Tensor]:
        return (*self.operator.parameters(), *self.adc.parameters())

    def _like(self) -> Tensor:
        return self.operator.like

    def _inputs(
        self, signs: Tensor, snr_db: float | Tensor | None, start: Estimate | None
    ) -> tuple[Tensor, ...]:
        """The amplitude and the fields of any `Start`, checked, and with one leading axis."""
        _checks.complex_matrices("signs", signs, *self.operator.sample_shape)
        if snr_db is None and self.needs_snr:
            raise ValueError(
                f"{type(self).__name__} needs snr_db; NeuralBMS and GridlessBMS work without"
            )
        amplitude = _checks.amplitude(0.0 if snr_db is None else snr_db, signs).flatten()
        if self._may_sync(signs):
            _checks.finite("snr_db", amplitude)
        if start is None:
            return (amplitude,)
        self._require_iterations("start")
        return amplitude, *Start.of(start, self.operator, signs.shape[:-2])

    def _require_iterations(self, feature: str) -> None:
        if not self._iterates:
            raise ValueError(f"{type(self).__name__} does not iterate, so it has no {feature}")

    def _estimate(
        self,
        signs: Tensor,
        snr_db: float | Tensor | None,
        start: Estimate | None,
        *more: Tensor,
        **options: Any,
    ) -> Estimate:
        inputs, flags = (*self._inputs(signs, snr_db, start), *more), (snr_db is not None,)
        found = self._call(signs, *inputs, flags=flags, network=self._network(), **options)
        if self._may_sync(signs):
            self._check_fit(found)
        return self._with_taps(found)

    def _stages(
        self,
        signs: Tensor,
        snr_db: float | Tensor | None,
        start: Estimate | None,
        *more: Tensor,
        **options: Any,
    ) -> Iterator[Estimate]:
        self._require_iterations("stages")
        inputs, flags = (*self._inputs(signs, snr_db, start), *more), (snr_db is not None,)
        return map(self._with_taps, self._each_stage(signs, *inputs, flags=flags, **options))

    def _with_taps(self, found: Estimate) -> Estimate:
        if getattr(self.operator, "num_taps", 1) > 1:
            return replace(found, taps=self.operator.taps(found.channel))
        return found

    def _job(self, may_sync: bool, *flags: bool) -> Job:
        (known_snr,), like = flags, self._like()
        extra_bytes = self._extra_entries() * like.element_size()
        if like.is_cpu:
            name = f"{type(self).__name__} on these arrays and pilots"
            _checks.enough_memory(name, extra_bytes, "use another estimator")
        sensing = self._sensing(may_sync)
        solve, operator = self._prepare(sensing, known_snr), sensing.operator
        entries = max(math.prod(operator.grid) // 2, 4 * operator.num_samples)

        def run(solver: Any, signs: Tensor, amplitude: Tensor, *start: Tensor) -> Any:
            posterior = Posterior.of(sensing, signs, amplitude, self.prior_variance)
            return solver(posterior, Start(*start)) if start else solver(posterior)

        def check(signs: Tensor, amplitude: Tensor, *rest: Any) -> None:
            self._check_scale(sensing, signs, amplitude, rest[-1])

        return Job(
            partial(run, solve),
            entries * like.element_size() + extra_bytes,
            check if known_snr else None,
            partial(run, getattr(solve, "stages", None)),
        )


class Baseline(Estimator):
    """An estimator that fits no paths, and is tuned for `num_paths` of the prior's size."""

    num_paths: int

    def _check_scale(
        self, sensing: Sensing, signs: Tensor, amplitude: Tensor, estimate: Estimate
    ) -> None:
        check_samples(sensing, signs, amplitude, self.prior_variance, self.num_paths)
