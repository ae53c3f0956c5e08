"""The call and the result that all estimators share."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree

from torchbms import _checks
from torchbms._batching import map_tensors, take
from torchbms._precision import full_precision
from torchbms._tensors import free_to_read, needs_gradient, on_device, power, untracked
from torchbms.diagnostics.goodness_of_fit import before_rejection, complaint, finding
from torchbms.physics.adc import ADC, OneBitADC
from torchbms.physics.operator import AnyPaths, MIMOOperator, Paths, WidebandPaths
from torchbms.physics.taps import frequency_response
from torchbms.pursuit.selection import strongest
from torchbms.solvers.execution import remembered, solve_in_chunks
from torchbms.solvers.gatherable import gatherable
from torchbms.solvers.gradients import check_transforms
from torchbms.solvers.posterior import Posterior, Sensing
from torchbms.solvers.scale_check import check_gains, check_samples


@gatherable
@dataclass(frozen=True, kw_only=True)
class Estimate:
    """The result of every estimator, with the leading axes `...` of its input.

    Attributes:
        channel: Complex `[..., M, N]`; with D taps `[..., M, N D]`.
        paths: The paths found, strongest first, padded with zeros.
        num_paths: How many were found, `[...]`; learned gates add faint ones after these.
        iterations: Iterations, layers or rounds that each sample used, `[...]`.
        converged: False where a sample cycled, diverged or hit its limit, `[...]`.
        std_errors: Standard errors in the layout of `paths`, for paths off the grid; else `None`.
        expected_nmse: The estimator's own forecast of each sample's `nmse`, `[...]`; or `None`.
        taps: A view of a wideband `channel` as `[..., M, N, D]`; else `None`.
        nmse_interval: The ends of a 90% interval for each sample's `nmse`, `[..., 2]`; or `None`.
        expected_user_nmse: The forecast for each of separate `Users`, `[..., U]`; or `None`.
        misfit: How much worse the samples fit than the stated model allows, `[...]`. It is 1 where
            they fit, and `None` for an estimator without a test of fit.
        leftovers: The seven parts of that test, in standard deviations of a clean capture.
        num_interferers: How many unknown streams were found and rejected, `[...]`; or `None`.
            Correlated noise counts as several. `misfit` is from before that, `leftovers` after.
        interference: Their power at one antenna over that of the noise, `[...]`; or `None`.
    """

    channel: Tensor
    paths: AnyPaths
    num_paths: Tensor
    iterations: Tensor
    converged: Tensor
    std_errors: AnyPaths | None = None
    expected_nmse: Tensor | None = None
    taps: Tensor | None = None
    nmse_interval: Tensor | None = None
    expected_user_nmse: Tensor | None = None
    misfit: Tensor | None = None
    leftovers: Tensor | None = None
    num_interferers: Tensor | None = None
    interference: Tensor | None = None

    def remarks(self) -> list[str]:
        """What the test of fit says of all its samples together; nothing if they fit."""
        if self.leftovers is None:
            return []
        found, leftovers = None, self.leftovers
        if not (self.misfit is None or self.num_interferers is None or self.interference is None):
            found = finding(self.misfit, self.num_interferers, self.interference)
            if found is None:
                leftovers = before_rejection(leftovers, self.num_interferers)
        return [text for text in (found, complaint(leftovers)) if text]

    def frequency_response(self, frequencies: Tensor | Sequence[float]) -> Tensor:
        """`[..., M, N, F]` at frequencies over the sampling rate: `k / F` for subcarrier k of F."""
        taps = self.channel[..., None] if self.taps is None else self.taps
        return frequency_response(taps, frequencies)


_pytree._register_namedtuple(Paths, serialized_type_name="torchbms.Paths")
_pytree._register_namedtuple(WidebandPaths, serialized_type_name="torchbms.WidebandPaths")


Solver = Callable[[Posterior], Estimate]


class Estimator(nn.Module):
    """Base of the estimators: `estimator(signs, snr_db)` returns an `Estimate`.

    `signs` is complex `[..., M, T]` and `snr_db` a number or `[...]`. The work is done in the
    operator's precision, also under autocast or TF32. It warns if the data contradict
    `prior_variance`.

    Its hooks are internal: an estimator of your own is any module with this call.
    Every estimator here takes these keyword options:

    Args:
        adc: The ADC that produced the samples; `OneBitADC()` by default.
        prior_variance: Variance of a path's complex gain; 1 in the paper.
    """

    #: Runs a set number of steps and reads nothing back from an accelerator.
    fixed_depth = False
    #: Most Newton steps in one fit.
    fit_steps = 60
    #: False if it also takes `snr_db=None`.
    needs_snr = True
    _uses_angles = True
    #: Cells per antenna of a search grid of its own; `None` uses the operator's.
    _oversampling: int | None = None

    def __init__(self, operator: MIMOOperator, adc: ADC | None, prior_variance: float) -> None:
        super().__init__()
        if not isinstance(operator, MIMOOperator):
            raise TypeError(f"operator must be a MIMOOperator, got {type(operator).__name__}")
        if not isinstance(adc, ADC | None):
            raise TypeError(f"adc must be an ADC such as OneBitADC(), got {adc!r}")
        self.operator, self.adc = operator, on_device(adc or OneBitADC(), operator.pilots.device)
        self.adc.check_shape(operator.num_rx, operator.length)
        self.prior_variance = _checks.positive("prior_variance", prior_variance)
        for end in (operator.rx, operator.tx) if self._uses_angles else ():
            end.check_steering()

    def forward(self, signs: Tensor, snr_db: float | Tensor | None = None) -> Estimate:
        if torch.compiler.is_dynamo_compiling() and not torch.compiler.is_exporting():
            # Its loops depend on the data, and Inductor generates no code for complex tensors.
            return torch.compiler.disable(self._estimate)(signs, snr_db)
        return self._estimate(signs, snr_db)

    def settings(self) -> dict[str, Any]:
        """Constructor arguments, other than the operator and the ADC, that rebuild this."""
        raise NotImplementedError(f"{type(self).__name__} has no weights to save")

    def learned(self) -> dict[str, Tensor]:
        """The learnable step sizes and band thresholds by name, one value per layer."""
        return {}

    def classical(self) -> "Estimator | None":
        """The fixed-parameter estimator that a learnable one is measured against."""
        return None

    def _prepare(self, sensing: Sensing, known_snr: bool) -> Solver:
        """Do the work that all samples share, and return what solves a chunk of them."""
        raise NotImplementedError

    def _differentiable(self) -> Iterator[Tensor]:
        """The parameters that the result is a smooth function of."""
        return self.parameters()

    def _may_hide_weights(self) -> bool:
        """A `DataParallel` replica does not list its parameters."""
        return getattr(self, "_is_replica", False)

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

    def _estimate(self, signs: Tensor, snr_db: float | Tensor | None) -> Estimate:
        check_transforms(self)
        operator, pilots = self.operator, self.operator.pilots
        _checks.complex_matrices("signs", signs, operator.num_rx, operator.length)
        _checks.same_device(signs, pilots, "estimator")
        if snr_db is None and self.needs_snr:
            raise ValueError(
                f"{type(self).__name__} needs snr_db; NeuralBMS and GridlessBMS work without"
            )
        batch = signs.shape[:-2]
        amplitude = _checks.amplitude(0.0 if snr_db is None else snr_db, signs)
        record = needs_gradient(signs, amplitude, *self._differentiable(), *self.buffers())
        record |= torch.is_grad_enabled() and self._may_hide_weights()
        flat = (signs.reshape(-1, *signs.shape[-2:]), amplitude.flatten())
        with full_precision(signs), contextlib.nullcontext() if record else untracked():
            estimate = self._run(*flat, known_snr=snr_db is not None)
        if free_to_read(signs) or not self.fixed_depth:
            self._check_fit(estimate)
        estimate = map_tensors(lambda field: field.reshape((*batch, *field.shape[1:])), estimate)
        return (
            replace(estimate, taps=operator.taps(estimate.channel))
            if operator.num_taps > 1
            else estimate
        )

    def _prepared(self, may_sync: bool, known_snr: bool) -> tuple[Sensing, Solver]:
        sensing = self._sensing(may_sync)
        return sensing, self._prepare(sensing, known_snr)

    def _run(self, signs: Tensor, amplitude: Tensor, known_snr: bool) -> Estimate:
        if len(signs) == 0:  # solve a stand-in, to get the shapes
            stand_in = self.adc(signs.new_zeros(1, *signs.shape[1:]))
            return take(self._run(stand_in, amplitude.new_ones(1), known_snr), slice(0))
        extra_bytes = self._extra_entries() * self.operator.pilots.element_size()
        if signs.is_cpu:
            _checks.enough_memory(
                f"{type(self).__name__} on these arrays and pilots",
                extra_bytes,
                "use another estimator",
            )
        may_sync = free_to_read(signs) or not self.fixed_depth
        sensing, solve = remembered(self, self.operator.pilots, self._prepared, may_sync, known_snr)
        estimate = solve_in_chunks(
            sensing, solve, signs, amplitude, self.prior_variance, extra_bytes
        )
        if may_sync and known_snr:
            with untracked():
                self._check_scale(sensing, signs, amplitude, estimate)
        return estimate


class Baseline(Estimator):
    """An estimator that fits no paths, and is tuned for `num_paths` of the prior's size."""

    num_paths: int

    def _check_scale(
        self, sensing: Sensing, signs: Tensor, amplitude: Tensor, estimate: Estimate
    ) -> None:
        check_samples(sensing, signs, amplitude, self.prior_variance, self.num_paths)


def make_estimate(
    operator: MIMOOperator,
    gains: Tensor,
    directions: Tensor,
    *,
    channel: Tensor | None = None,
    errors: Tensor | None = None,
    num_slots: int | None = None,
    **fields: Tensor,
) -> Estimate:
    """Sort and pad paths into an `Estimate`; its channel is their sum unless one is given.

    `errors` `[B, K, 1 + D]` holds the standard errors of each gain and direction. The other
    `fields` are passed on.
    """
    if channel is None:
        channel = operator.channel(operator.paths(gains, directions))
    order = power(gains.detach()).argsort(dim=1, descending=True, stable=True)[:, :num_slots]
    used = gains.gather(1, order) != 0

    def arranged(field: Tensor) -> Tensor:
        kept = field.gather(1, order[..., None].expand(-1, -1, field.shape[2])) * used[..., None]
        return nn.functional.pad(kept, (0, 0, 0, (num_slots or order.shape[1]) - order.shape[1]))

    errors = None if errors is None else arranged(errors)
    return Estimate(
        channel=channel,
        paths=operator.paths(
            arranged(gains[..., None])[..., 0], arranged(operator.wrap(directions))
        ),
        num_paths=used.sum(1),
        std_errors=None if errors is None else operator.paths(errors[..., 0], errors[..., 1:]),
        **fields,
    )


def dense_estimate(
    sensing: Sensing, x: Tensor, num_slots: int, iterations: Tensor, converged: Tensor
) -> Estimate:
    """The `Estimate` of a dense x `[B, cells]`, with its strongest cells as the paths."""
    operator = sensing.operator
    _, cells = strongest(power(x), num_slots)
    return make_estimate(
        operator,
        x.gather(1, cells),
        sensing.directions(cells),
        iterations=iterations,
        converged=converged,
        channel=operator.grid_channel(x.unflatten(1, operator.grid)),
    )
