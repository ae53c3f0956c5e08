"""Test a user's own part against its contract."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from torchbms._tensors import as_complex, as_real, on_host, power
from torchbms.ep.messages import Message
from torchbms.physics.adc import ADC, ROOT2
from torchbms.physics.geometry import Array
from torchbms.physics.measurement import Measurement
from torchbms.priors.user_prior import AnyDenoiser, UserPrior


def check_contract(
    part: Measurement | Array | ADC | AnyDenoiser, shape: tuple[int, int] | None = None
) -> None:
    """Raise a `ValueError` that says what is wrong, if a part of your own breaks its contract.

    A `Measurement` must be linear, with a true adjoint and LMMSE step. An `Array` must have smooth
    steering vectors of about unit norm that suit its aperture, and any derivative or FFT of its own
    must agree with them. An `ADC` must give samples as often as its likelihood says. A prior must
    be deterministic, and treat each channel of a batch on its own.

    Args:
        part: It is tested as a copy on the CPU.
        shape: For a prior, the `(M, C)` of a channel. For an ADC with settings per chain or time,
            the `(R, T)` of its samples.
    """
    if shape is not None and isinstance(part, Measurement | Array):
        raise TypeError(f"a {type(part).__name__} knows its own shape, so give none")
    part = copy.deepcopy(part).cpu() if isinstance(part, nn.Module) else part
    with on_host(), torch.no_grad(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        if isinstance(part, Measurement):
            _check_measurement(part)
        elif isinstance(part, Array):
            _check_array(part)
        elif isinstance(part, ADC):
            _check_adc(part, shape or (1, 1))
        elif shape is None:
            raise TypeError("to check a prior, give the shape (M, C) of its channels")
        else:
            _check_prior(UserPrior(part, shape), shape)


def _check_measurement(part: Measurement) -> None:
    x, y = (part.like.new_empty(3, *s).normal_() for s in (part.channel_shape, part.sample_shape))
    sent, back = _shaped("forward", part(x), y), _shaped("adjoint", part.adjoint(y), x)
    _agree(
        part((2 - 1j) * x[:1] + x[1:2]), (2 - 1j) * sent[:1] + sent[1:2], "forward is not linear"
    )
    left, right = (a.flatten(1).conj() @ b.flatten(1).mT for a, b in ((y, sent), (back, x)))
    _agree(left, right, "adjoint is not the adjoint of forward; is a conjugate missing?")
    ratio = x.real.new_tensor([0.1, 1, 10]) * power(x).sum() / power(sent).sum()
    solved = _shaped("lmmse", part.lmmse(x, ratio), x)
    _agree(solved + ratio[:, None, None] * part.adjoint(part(solved)), x, "lmmse does not solve")


def _check_array(part: Array) -> None:
    grid, step = part.oversampled(2), 1e-2 / max(part.shape)
    directions = part.grid_directions(grid, torch.empty(0, dtype=torch.float64))
    # Between the cells, and two batches that differ.
    places = torch.stack([directions, directions.flip(0)]) + 30 * step
    like = directions.new_empty(2, part.size, len(directions), dtype=torch.complex128)
    vectors = _shaped("steering", part.double().steering(places), like)
    _agree(part.steering(places[1]), vectors[1], "steering depends on the rest of its batch")
    if not 0.5 < (size := float(power(vectors).sum(1).mean())) < 2:
        raise ValueError(f"steering vectors must have about unit norm, but |a|² is {size:.3g}")

    slopes = part.steering_derivative(places)
    for axis, unit in enumerate(step * torch.eye(part.num_axes, dtype=torch.float64)):
        change = (part.steering(places + unit) - part.steering(places - unit)) / (2 * step)
        _agree(slopes[:, :, axis], change, "steering_derivative is not the derivative of steering")
    turns, axes = part.derivatives(places).first(places)[:, :, 1:], part.axes(grid)
    speeds = (power(turns).sum((0, 1, 3)) / power(vectors).sum()).sqrt()
    # On a uniform line it is 1.8.
    if any(speed * axis.beamwidth > 4 for speed, axis in zip(speeds, axes, strict=True)):
        raise ValueError("the beams are narrower than the aperture says, so a search would miss")
    if part.periodic:
        periods = places.new_tensor([axis.period if axis.periodic else 0 for axis in axes])
        _agree(part.steering(places + periods), vectors, "steering is not periodic")

    matrix, x, y = part.steering(directions), like[:, 0].normal_(), like[:, :, 0].clone().normal_()
    for conjugate, dense in ((False, matrix), (True, matrix.conj())):
        _agree(part.synthesize(x, grid, -1, conjugate), x @ dense.mT, "synthesize is not steering")
        _agree(part.analyze(y, grid, -1, conjugate), y @ dense.conj(), "analyze is not its adjoint")


def _check_adc(part: ADC, shape: tuple[int, int]) -> None:
    """Under the true likelihood, a score has a mean of 0 and gives the slope of any mean."""
    part.check_shape(*shape)
    count = max(2**12, 2**18 // (shape[0] * shape[1]))
    noise = torch.special.ndtri((torch.arange(count, dtype=torch.float64) + 0.5) / count)
    noise = noise.view(-1, 1, 1, 1).expand(-1, *shape, 2)
    for mean, std in ((0.0, 1.0), (0.7, 1.0), (-2.0, 3.0), (9.0, 20.0)):
        signal = noise.new_full((*shape, 2), mean)
        samples = part(as_complex(signal + std * noise) / ROOT2)
        score = std * part.likelihood(signal, part.read(samples), noise.new_tensor(std)).score
        parts = as_real(samples) - as_real(samples).mean(0)
        parts = parts / (parts.std(0) + 1e-12)
        if not torch.stack([score, parts * (score - noise)]).mean(1).abs().max() < 0.03:
            raise ValueError(
                "log_probability does not describe the samples of quantize, for inputs of mean "
                f"{mean / ROOT2:.2g} and standard deviation {std / ROOT2:.2g}"
            )
    for far in (-100, 100):  # solvers pass through such signals, and this raises unless finite
        part.likelihood(signal + far, part.read(samples[:: count // 16]))


def _check_prior(prior: UserPrior, shape: tuple[int, int]) -> None:
    tensors = (*prior.parameters(), *prior.buffers(), torch.empty(0))
    dtype = next(x.dtype for x in tensors if x.is_floating_point() or x.is_complex()).to_complex()
    channels = torch.randn(3, *shape, dtype=dtype)
    noisy = Message(channels, channels.real.new_tensor([0.01, 0.1, 0.4]))
    expected = Message(0 * channels, torch.full_like(noisy.variance, 0.5))
    whole = prior.denoise(noisy, expected).mean
    _agree(prior.denoise(noisy, expected).mean, whole, "the prior is random; call its eval()")
    alone = prior.denoise(*(Message(*(x[1:2] for x in each)) for each in (noisy, expected))).mean
    _agree(alone, whole[1:2], "the prior's result depends on the other channels of its batch")


def _shaped(name: str, result: Any, like: Tensor) -> Tensor:
    if not isinstance(result, Tensor) or (result.shape, result.dtype) != (like.shape, like.dtype):
        got = f"{result.dtype} {list(result.shape)}" if isinstance(result, Tensor) else repr(result)
        raise ValueError(f"{name} must return {like.dtype} {list(like.shape)} here, got {got}")
    return result


def _agree(found: Tensor, expected: Tensor, complaint: str) -> None:
    error = float((found - expected).norm() / (expected.norm() + 1e-30))
    if not error < 2e-3:
        raise ValueError(f"{complaint} (relative error {error:.2g})")
