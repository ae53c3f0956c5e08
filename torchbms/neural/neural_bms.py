"""NeuralBMS: sharp paths, and a learned prior for the diffuse rest."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._batching import unflattened
from torchbms._precision import full_precision
from torchbms._tensors import energy
from torchbms.neural.evidence import Candidates
from torchbms.neural.judge import Judge
from torchbms.neural.layer_schedule import (
    LEAST_DRAFTED_ENTRIES,
    DraftLayers,
    FullLayers,
    LayerSchedule,
)
from torchbms.neural.layers import LayerState
from torchbms.neural.network import DRAFT, NUM_LAYERS
from torchbms.neural.paths_and_rest import LayerOptions
from torchbms.neural.progress import Progress
from torchbms.neural.rejection import Rejection
from torchbms.neural.reported_paths import SharpPaths
from torchbms.neural.verdict import SLOTS, Reviewer
from torchbms.neural.weights import LEAST_ETA, Weights
from torchbms.physics.adc import ADC
from torchbms.physics.operator import MIMOOperator
from torchbms.physics.simulation import USUAL_PATHS, normalize
from torchbms.physics.users import Users
from torchbms.priors.interference import InterferencePrior
from torchbms.priors.site import LEAST_CHANNELS, SitePrior
from torchbms.pursuit.bands import fixed_widths
from torchbms.solvers.base import Estimator, Solver
from torchbms.solvers.gradients import tied
from torchbms.solvers.posterior import Posterior
from torchbms.solvers.remarks import warn
from torchbms.solvers.sensing import Sensing
from torchbms.solvers.shipped import frozen, shipped_tensors, shipped_weights
from torchbms.solvers.solution import Estimate
from torchbms.solvers.start import Start

_FITTED_PATHS, _PATHS_PER_USER = 16, 4


class Stage(NamedTuple):
    """The estimate after one layer: the fields of its `LayerState`, in the units of H."""

    channel: Tensor
    expected_nmse: Tensor
    error_spread: Tensor
    error_map: Tensor
    converged: Tensor


class NeuralBMS(Estimator):
    """Layers of a likelihood step, band-maximum paths off the grid, and a learned diffuse prior.

    One set of weights serves any arrays, `Users`, pilots and ADC. `channel` is the whole estimate,
    `paths` holds only those that stand out from the diffuse rest, and `expected_nmse` forecasts
    the error. It gives a `MisfitWarning` if the samples contradict the operator or the ADC.
    Called with `snr_db=None`, it returns `sqrt(rho) H`.

    Args:
        operator: The arrays and pilots. It works on its own grid of two cells per antenna.
        num_paths: How many paths to report; `None` reports all that stand out.
        pretrained: Start from the shipped weights; `False` gives a fresh start for training.
        num_layers: Most layers. The first ten are trained, and later ones repeat the tenth at
            half its κ.
        tolerance: A sample stops once a layer changes it, or the next is forecast to, by less than
            about this share of its expected squared error.
        max_paths: Most paths to fit; by default 16, up to 32 on large arrays, or four per user
            up to 64.
        false_alarm_rate: Probability of reporting any path on noise alone.
        fixed_depth: On an accelerator, run every layer and read nothing back. On any device it
            leaves out the exact fits that gain on small arrays and on very sparse channels, and
            the search for interference.
        fit_steps: Gauss-Newton steps on the paths after each layer's proposals.
        site: Add the prior of one site, which `learn_site` or training on a file fills in. It
            ties the weights to the size of these arrays.
        reject_interference: Where a sample does not fit, try unknown streams beside the pilots.
            That takes at least four more pilots than unknown columns.
        exact_gradients: Where only the weights need a gradient, let it pass through the paths'
            directions too. Without that it is some 25% off at high SNR, but a call keeps no graph.
        draft: From 1,024 entries of H, start with layers of a small shipped network, which finish
            a channel of a few paths alone. By default on if `pretrained`. `site` and `fixed_depth`
            run none.
        prior_variance: |H|² is expected to be this times `num_paths`, or times 4, within some
            3 dB. The data overrule that wherever they can. `None` expects nothing.
    """

    needs_snr = False
    reject_interference, exact_gradients, draft = True, False, False
    _oversampling = 2

    def __init__(
        self,
        operator: MIMOOperator,
        num_paths: int | None = None,
        *,
        pretrained: bool = True,
        num_layers: int = 18,
        tolerance: float = 0.05,
        max_paths: int | None = None,
        false_alarm_rate: float = 0.1,
        fixed_depth: bool = False,
        fit_steps: int = 2,
        site: bool = False,
        reject_interference: bool = True,
        exact_gradients: bool = False,
        draft: bool | None = None,
        adc: ADC | None = None,
        prior_variance: float | None = 1.0,
    ) -> None:
        super().__init__(operator, adc, 1.0 if prior_variance is None else prior_variance)
        self.learn_prior, self.fixed_depth = prior_variance is None, fixed_depth
        self.num_paths = None if num_paths is None else self._checked_num_paths(num_paths)
        self.num_layers = _checks.count("num_layers", num_layers, 1000)
        self.tolerance = tolerance and _checks.positive("tolerance", tolerance)
        self.max_paths = (
            None if max_paths is None else _checks.count("max_paths", max_paths, _checks.MAX_PATHS)
        )
        self.false_alarm_rate = _checks.positive("false_alarm_rate", false_alarm_rate, below=1)
        self.fit_steps = _checks.count("fit_steps", fit_steps, 1000)
        self.site, self.reject_interference = site, reject_interference
        self.exact_gradients, self.draft = exact_gradients, pretrained if draft is None else draft
        self.weights = Weights(SitePrior(*operator.channel_shape) if site else None)
        if pretrained:
            self.weights.load_state_dict(shipped_weights("neural", "weights."), strict=not site)
        self.weights.to(operator.pilots.device, operator.pilots.real.dtype)
        self._add_shipped_parts()
        self._widths = fixed_widths(self._search_operator(), LEAST_ETA)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "progress" not in self._modules:  # a pickle may hold only the layers
            self._add_shipped_parts()

    def _add_shipped_parts(self) -> None:
        """Those that serve any weights, and so are in no checkpoint."""
        like = self.weights.log_kappa.device, self.weights.log_kappa.dtype
        self.judge = Judge(shipped_tensors("judge")).to(*like)
        self.progress = frozen(Progress(), "progress").to(*like)
        is_large = self.operator.num_rx * self.operator.num_columns >= LEAST_DRAFTED_ENTRIES
        drafts = self.draft and is_large and not self.site
        self.draft_weights = frozen(Weights(None, DRAFT), "draft").to(*like) if drafts else None

    @property
    def kappa(self) -> Tensor:
        """How far each layer moves its messages, `[num_layers]`. Each sample scales it."""
        return torch.stack([self.weights.kappa(layer) for layer in range(self.num_layers)])

    @property
    def eta(self) -> Tensor:
        """The band threshold of each layer, `[num_layers]`."""
        return torch.stack([self.weights.eta(layer) for layer in range(self.num_layers)])

    def settings(self) -> dict[str, Any]:
        variance = None if self.learn_prior else self.prior_variance
        settings = self._arguments(pretrained=False, prior_variance=variance)
        # The first release does not know these, so they are left out at their defaults.
        later = {"reject_interference": True, "exact_gradients": False, "draft": False}
        return {name: value for name, value in settings.items() if later.get(name, ()) != value}

    def learned(self) -> dict[str, Tensor]:
        return {"kappa": self.kappa, "eta": self.eta}

    def learn_site(self, channels: Tensor) -> None:
        """Take the site's prior from true channels `[K, M, N]` or `[K, M, N D]`, at any scale."""
        if self.weights.site is None:
            raise ValueError("this NeuralBMS has no prior of a site; build it with site=True")
        _checks.complex_matrices("channels", channels, *self.operator.channel_shape)
        channels = normalize(channels.reshape(-1, *channels.shape[-2:]), per_channel=True)
        _checks.count("the number of channels of a site", len(channels), least=LEAST_CHANNELS)
        self.weights.site.fit(channels)
        self.weights.site.calibrate(channels, self.operator)

    def with_hardware(self, operator: MIMOOperator, adc: ADC) -> "NeuralBMS":
        """The same weights, shared and not copied, for another front end."""
        twin = NeuralBMS(operator, adc=adc, **self.settings())
        twin.weights = self.weights
        return twin

    def stages(
        self, signs: Tensor, snr_db: float | Tensor | None = None, *, start: Estimate | None = None
    ) -> Iterator[Stage]:
        """The estimate after each trained layer that follows the draft. No sample stops early."""
        batch, (_, *first) = signs.shape[:-2], self._inputs(signs, snr_db, start)
        with full_precision(signs):
            schedule, posterior = scheduled(self, signs, snr_db)
            state = schedule.drafted(posterior, Start(*first) if first else None)
            state = state or schedule.full.init(posterior)
        for layer in range(schedule.numbers.start, min(self.num_layers, NUM_LAYERS)):
            with full_precision(signs):
                state = schedule.full.step(layer, posterior, state)
            yield unflattened(_stage(posterior, state), batch)

    def _search_operator(self) -> MIMOOperator:
        operator, weights = super()._search_operator(), self._modules.get("weights")
        site = None if weights is None else self.weights.site
        return operator if site is None else site.calibrated(operator)

    def _schedule(self, sensing: Sensing, known_snr: bool) -> LayerSchedule:
        expected = (self.num_paths or USUAL_PATHS) if known_snr and not self.learn_prior else None
        max_paths = self.max_paths or _usual_max_paths(self.operator)
        options = LayerOptions(
            self._widths,
            max_paths,
            self.false_alarm_rate,
            self.tolerance,
            self.num_layers,
            expected,
        )
        draft = None
        if self.draft and self.draft_weights and self.num_layers > 1 and not self.fixed_depth:
            quick = sensing.with_fit_steps((self.fit_steps + 1) // 2)
            draft = DraftLayers(self.draft_weights, quick, options, self.progress)
        return LayerSchedule(FullLayers(self.weights, sensing, options, self.progress), draft)

    def _extra_entries(self) -> int:
        """Some N×N matrices, for pilots that are not orthogonal."""
        return 6 * self.operator.num_columns**2

    def _reviewer(self, sensing: Sensing, known_snr: bool) -> Reviewer:
        schedule = self._schedule(sensing, known_snr)
        layers = schedule.full
        sharp = SharpPaths(layers.explain, self.false_alarm_rate, self.num_paths)
        candidates = Candidates(layers, sensing, thorough=not self.fixed_depth)
        rejection = None
        if self.reject_interference and not self.fixed_depth:
            interference = InterferencePrior(candidates.space, self.operator.num_chains)
            if interference.has_room:
                rejection = Rejection(layers, interference, self.tolerance)
        return Reviewer(schedule, sharp, candidates, self.judge, rejection)

    def _prepare(self, sensing: Sensing, known_snr: bool) -> Solver:
        return self._reviewer(sensing, known_snr).__call__

    def _network(self) -> Iterable[Tensor]:
        return self.weights.parameters()

    def _differentiable(self) -> Iterable[Tensor]:
        return self.parameters() if self.exact_gradients else self._hardware_parameters()

    def _check_fit(self, estimate: Estimate) -> None:
        if not self.weights.is_fresh and (remarks := estimate.remarks()):
            warn(remarks)

    def _check_scale(
        self, sensing: Sensing, signs: Tensor, amplitude: Tensor, estimate: Estimate
    ) -> None:
        """It copes with any scale."""


def scheduled(
    estimator: NeuralBMS, signs: Tensor, snr_db: float | Tensor | None
) -> tuple[LayerSchedule, Posterior]:
    """Its layers, and the samples as those take them."""
    sensing = estimator._sensing()
    amplitude = _checks.amplitude(0.0 if snr_db is None else snr_db, signs).flatten()
    signs = signs.reshape(-1, *signs.shape[-2:])
    if estimator.exact_gradients:
        amplitude = tied(amplitude, [*estimator.weights.parameters()])
    posterior = Posterior.of(sensing, signs, amplitude, estimator.prior_variance)
    return estimator._schedule(sensing, snr_db is not None), posterior


def _usual_max_paths(operator: MIMOOperator) -> int:
    """A larger channel resolves more paths, and fitting them is less of its cost."""
    by_size = min(math.isqrt(operator.num_rx * operator.num_columns) // 10, 2 * _FITTED_PATHS)
    by_users = _PATHS_PER_USER * operator.num_tx * isinstance(operator.tx, Users)
    return min(SLOTS, max(_FITTED_PATHS, by_size, by_users))


def _stage(posterior: Posterior, state: LayerState) -> Stage:
    expected_nmse = state.error / (state.error + energy(state.channel.detach()))
    scale = posterior.amplitude[:, None, None]
    error_map = state.error_map / scale**2
    return Stage(
        state.channel / scale, expected_nmse, state.error_spread, error_map, state.converged
    )
