"""The contract of an ADC, and the one-bit ADC. Only an ADC knows the likelihood of a sample.

Users see complex values in noise units, where the noise is CN(0, 1). Solvers see the *signal*:
√2 times the noiseless input as real `[..., 2]`, so that each component has unit noise.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._batching import chunks
from torchbms._tensors import as_complex, as_real, as_tensor, free_to_read, needs_gradient, power
from torchbms.physics.holding import KeepsComplex
from torchbms.physics.part import Part
from torchbms.physics.probit import Likelihood, density, interval, probit

ROOT2 = math.sqrt(2)
LEVEL_TOLERANCE = 1e-3
# In standard deviations: the step of finite differences, and the range of an integral.
_STEP, _REACH, _NUM_NODES = 1e-2, 5.0, 256


class Bussgang(NamedTuple):
    """samples ≈ offset + gain * input + uncorrelated distortion of the given power."""

    offset: Tensor
    gain: Tensor
    distortion: Tensor


class ADC(Part):
    """Base of an ADC of your own. Calling one quantises complex `[..., R, T]`, for R chains.

    Write `quantize` and `log_probability`. Both take I and Q as real `[..., R, T, 2]` in noise
    units, where each has noise of variance 1/2. Hold your tensors as buffers, so that they follow
    the device. `check_contract` tests the result.

    The output is exact. The gradient is that of the mean output under the noise, so a sign
    becomes `erf`. That misleads where the ADC saturates; `expected_loss` has an unbiased one.
    """

    _defining = "quantize log_probability"
    _shortcuts = """_likelihood _moments fisher read samples check blind_to_power
        cross_log_likelihood output_covariance silent_likelihood"""

    def __init__(self) -> None:
        super().__init__()

    def quantize(self, parts: Tensor) -> Tensor:
        """The sample that each noisy input gives."""
        raise NotImplementedError(f"{type(self).__name__} must define quantize(parts)")

    def log_probability(self, samples: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        """Of each sample, for a Gaussian input of this mean and standard deviation; in float64."""
        name = type(self).__name__
        raise NotImplementedError(f"{name} must define log_probability(samples, mean, std)")

    @staticmethod
    def log_interval(lower: Tensor, upper: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        """log P(lower < input < upper), exact far into the tails. An edge may be infinite."""
        return interval(*((edge.clamp(-1e30, 1e30) - mean) / std for edge in (lower, upper))).value

    @property
    def blind_to_power(self) -> bool:
        """Whether a zero-mean input gives the same samples at any power."""
        return False

    def forward(self, received: Tensor) -> Tensor:
        _checks.complex_matrices("received", received, None, None)
        parts = as_real(received)
        samples = self.quantize(parts.detach())
        if needs_gradient(parts, *self.tensors()):
            smooth = self._moments(parts, parts.new_full((), 1 / ROOT2))[0]
            samples = samples.detach() + (smooth - smooth.detach())
        return as_complex(samples)

    def tensors(self) -> tuple[Tensor, ...]:
        """Its parameters and buffers, any of which may be learning."""
        return *self.parameters(), *self.buffers()

    def log_likelihood(self, samples: Tensor, noiseless: Tensor) -> Tensor:
        """log p(samples | noiseless input) for each entry of complex `[..., M, T]`."""
        return self.likelihood(ROOT2 * as_real(noiseless), self.read(samples)).value.sum(-1)

    def cross_log_likelihood(self, samples: Tensor, candidates: Tensor) -> Tensor:
        """log p `[..., T, C]` of each column of `[..., M, T]` under each of `[..., M, C]`."""
        columns = [self.log_likelihood(samples, c[..., None]) for c in candidates.unbind(-1)]
        return torch.stack([column.sum(-2) for column in columns], -1)

    def bussgang(self, input_power: Tensor) -> Bussgang:
        """Linearise for CN(0, input_power) inputs; the power broadcasts against `[M, T]`."""
        std = (input_power / 2).sqrt()[..., None]
        mean, slope, square = self._moments(std.new_zeros(*std.shape[:-1], 2), std)
        offset, gain = as_complex(mean), slope.mean(-1)
        return Bussgang(offset, gain, square.sum(-1) - power(offset) - gain**2 * input_power)

    def output_covariance(self, covariance: Tensor) -> Tensor:
        """Covariance `[..., 1 or M, T, T]` of a row of samples, given that of its input."""
        _, gain, distortion = self.bussgang(covariance.diagonal(0, -2, -1).real)
        return gain[..., None] * covariance * gain[..., None, :] + torch.diag_embed(distortion)

    def check_shape(self, num_chains: int, length: int) -> None:
        """Raise unless this ADC can quantise `[num_chains, length]` samples."""

    def in_windows(self, windows: Tensor) -> "ADC":
        """This ADC for samples `[..., S, M, F]`, cut from the times `windows` `[S, F]`."""
        return self

    def check(self, samples: Tensor) -> None:
        """Raise unless this ADC can have produced `samples`."""
        _checks.finite("signs", samples)

    def read(self, samples: Tensor) -> Tensor:
        """Samples `[..., M, T]` in the form that `likelihood` takes."""
        return as_real(samples).contiguous()

    def samples(self, readings: Tensor) -> Tensor:
        """The inverse of `read`."""
        return as_complex(readings)

    def likelihood(
        self, signal: Tensor, readings: Tensor, noise: Tensor | None = None
    ) -> Likelihood:
        """Log-likelihood of each reading and its derivatives in the signal `[..., M, T, 2]`.

        `noise` is a standard deviation to use in place of 1.
        """
        if noise is None:
            return self._likelihood(signal, readings, None)
        value, score, curvature = self._likelihood(signal, readings, noise)
        return Likelihood(value, score / noise, curvature / noise**2)

    def white_weights(self, curvature: Tensor) -> Tensor | None:
        """Weights `[B, R, 1]` for a step that gives all chains one noise; `None` if they are alike.

        Such a step would overshoot on a few chains whose `curvature` `[B, R, T, 2]` is far larger.
        """
        return None

    def silent_likelihood(self, zeros: Tensor, readings: Tensor) -> Likelihood:
        """`likelihood` of a signal of `zeros`, as at the start of every search."""
        return self.likelihood(zeros, readings)

    def fisher(self, signal: Tensor) -> Tensor:
        """Fisher information of one reading about each component of the signal."""

        def squared_score(samples: Tensor, _: Tensor) -> Tensor:
            return self.likelihood(signal, self.read(as_complex(samples))).score.square()

        return self._mean_of(squared_score, signal / ROOT2, signal.new_full((), 1 / ROOT2))

    def arrays(self) -> dict[str, Tensor]:
        """The variables that describe this ADC in a file."""
        return {}

    def _likelihood(self, signal: Tensor, readings: Tensor, noise: Tensor | None) -> Likelihood:
        """As `likelihood`, with derivatives in `signal / noise`; here by finite differences."""
        std = (signal.new_ones(()) if noise is None else noise).double() / ROOT2
        samples, mean, std = torch.broadcast_tensors(
            readings.double(), signal.double() / ROOT2, std
        )
        below, value, above = (
            self.log_probability(samples, mean + k * _STEP * std, std) for k in (-1, 0, 1)
        )
        score, bend = (above - below) / (2 * _STEP), (2 * value - above - below) / _STEP**2
        if free_to_read(bend):
            _checks.finite(f"{type(self).__name__}.log_probability (see ADC.log_interval)", bend)
        return Likelihood(*(term.to(signal.dtype) for term in (value, score, bend.clamp(min=0))))

    def _moments(self, centre: Tensor, std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Mean, slope of the mean, and mean square of the output for N(centre, std²) inputs."""
        mean = self._mean_of(lambda samples, _: samples, centre, std)
        slope = self._mean_of(lambda samples, noise: (samples - mean) * noise / std, centre, std)
        return mean, slope, self._mean_of(lambda samples, _: samples.square(), centre, std)

    def _mean_of(
        self, function: Callable[[Tensor, Tensor], Tensor], centre: Tensor, std: Tensor
    ) -> Tensor:
        """That of `function(samples, noise / std)` over the noise, by the trapezoidal rule."""
        nodes = torch.linspace(
            -_REACH, _REACH, _NUM_NODES, dtype=centre.dtype, device=centre.device
        )
        nodes, total = nodes.view(-1, *[1] * max(3, centre.ndim)), centre.new_zeros(())
        for piece in chunks(_NUM_NODES, 200 * centre.numel(), centre):
            inputs = (centre + std * nodes[piece]).detach()  # the weights carry the gradient
            noise = (inputs - centre) / std
            total = total + (function(self.quantize(inputs), noise) * density(noise)).sum(0)
        return total * (2 * _REACH / (_NUM_NODES - 1)) * std.detach() / std


class OneBitADC(ADC, KeepsComplex):
    """`sign(Re(y - thresholds)) + j sign(Im(y - thresholds))`, with `sign(0) = 1`.

    Args:
        thresholds: Known complex thresholds in noise units, per antenna `[M]` or per sample
            `[M, T]`. Thresholds about as large as the input keep its amplitude identifiable. As
            a parameter, they learn.
    """

    thresholds: Tensor | None

    def __init__(self, *, thresholds: Tensor | None = None) -> None:
        super().__init__()
        if thresholds is None:
            self.register_buffer("thresholds", None)
            return
        thresholds = as_tensor(thresholds)
        if not thresholds.is_complex() or thresholds.ndim not in (1, 2):
            raise ValueError(
                "thresholds must be complex (I + jQ) with shape [M] or [M, T], "
                f"got {thresholds.dtype} {list(thresholds.shape)}"
            )
        _checks.finite("thresholds", thresholds)
        self.hold("thresholds", thresholds, thresholds.reshape(len(thresholds), -1), "thresholds")

    @property
    def _pairs(self) -> Tensor | None:
        """The current thresholds as real `[M, T or 1, 2]`."""
        held = self.thresholds
        return (
            as_real(held.reshape(len(held), -1)) if held is not None and held.is_complex() else held
        )

    @property
    def blind_to_power(self) -> bool:
        return self.thresholds is None

    def check_shape(self, num_chains: int, length: int) -> None:
        if self._pairs is not None:
            rows, columns, _ = self._pairs.shape
            if rows not in (1, num_chains) or columns not in (1, length):
                raise ValueError(
                    f"thresholds of shape [{rows}, {columns}] do not fit samples of shape "
                    f"[{num_chains}, {length}]"
                )

    def in_windows(self, windows: Tensor) -> "ADC":
        if self._pairs is None or self._pairs.shape[1] == 1:
            return self
        twin = copy.copy(self)
        twin._buffers = {"thresholds": self._pairs[:, windows].transpose(0, 1)}
        twin._parameters = {}
        return twin

    def check(self, samples: Tensor) -> None:
        low, high = as_real(samples.detach()).abs().aminmax()
        if not (high - 1).maximum(1 - low) <= LEVEL_TOLERANCE:
            super().check(samples)
            raise ValueError(
                f"signs must be one-bit samples ±1±1j, but their parts range in size from "
                f"{low:.4g} to {high:.4g}; quantise them with OneBitADC(), or pass their adc"
            )

    def cross_log_likelihood(self, samples: Tensor, candidates: Tensor) -> Tensor:
        if self._pairs is not None and self._pairs.shape[1] > 1:
            return super().cross_log_likelihood(samples, candidates)
        # A sign picks one of two values, so the sum over antennas is a matrix product.
        margin = self._centred(ROOT2 * as_real(candidates), ROOT2).transpose(-1, -2).flatten(-3, -2)
        signs = as_real(samples.mT).flatten(-2)
        return ((1 + signs) @ probit(margin).value + (1 - signs) @ probit(-margin).value) / 2

    def output_covariance(self, covariance: Tensor) -> Tensor:
        if self.thresholds is not None:
            return super().output_covariance(covariance)
        scale = covariance.diagonal(0, -2, -1).real.rsqrt()
        identity = torch.eye(covariance.shape[-1], dtype=scale.dtype, device=scale.device)
        # The arcsine law. The diagonal is set apart because asin has no derivative at 1.
        correlation = as_real(scale[..., None] * covariance * scale[..., None, :] * (1 - identity))
        inside = 1 - torch.finfo(scale.dtype).eps
        return 4 / math.pi * as_complex(correlation.clamp(-inside, inside).asin()) + 2 * identity

    def silent_likelihood(self, zeros: Tensor, readings: Tensor) -> Likelihood:
        if self.thresholds is not None or needs_gradient(readings):
            return super().silent_likelihood(zeros, readings)
        value, slope, curvature = probit(zeros.new_zeros(()))
        return Likelihood(value.expand_as(zeros), readings * slope, curvature.expand_as(zeros))

    def fisher(self, signal: Tensor) -> Tensor:
        margin = self._centred(signal, ROOT2)
        return probit(margin).score * probit(-margin).score

    def arrays(self) -> dict[str, Tensor]:
        return {} if self._pairs is None else {"thresholds": as_complex(self._pairs)}

    def _centred(self, values: Tensor, unit: float = 1.0) -> Tensor:
        pairs = self._pairs
        return values if pairs is None else values - unit * pairs.to(values)

    def quantize(self, parts: Tensor) -> Tensor:
        self.check_shape(*parts.shape[-3:-1])
        return self._centred(parts).detach().sign().add_(0.5).sign_()

    def log_probability(self, samples: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        return probit(samples * self._centred(mean) / std).value

    def _likelihood(self, signal: Tensor, readings: Tensor, noise: Tensor | None) -> Likelihood:
        margin = readings * self._centred(signal, ROOT2)
        value, mills, curvature = probit(margin if noise is None else margin / noise)
        return Likelihood(value, mills * readings, curvature)

    def _moments(self, centre: Tensor, std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        t = self._centred(centre) / std
        return torch.erf(t / ROOT2), 2 * density(t) / std, torch.ones_like(t)
