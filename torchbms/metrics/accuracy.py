"""The error of a channel estimate, and the Cramér-Rao bound on it."""

import math

import torch
from torch import Tensor

from torchbms import _checks
from torchbms._batching import chunks, take
from torchbms._precision import full_precision
from torchbms._tensors import as_real, energy
from torchbms.gridless.chart import Chart, path_factors
from torchbms.physics.adc import ADC, ROOT2, OneBitADC
from torchbms.physics.operator import AnyPaths, MIMOOperator
from torchbms.solvers.iterates import Rays


def nmse(estimate: Tensor, channel: Tensor) -> Tensor:
    """`|estimate - channel|² / |channel|²` of each matrix in `[..., M, N]`, as `[...]`.

    It sums over two axes, so a wideband estimate comes as its matrix `[..., M, N D]`. The channel
    may then have that shape too, or be `[..., M, N, D]`.
    """
    _checks.complex_matrices("channel", channel, None, None)
    _checks.complex_matrices("estimate", estimate, None, None)
    if estimate.shape[-2:] != channel.shape[-2:] and estimate.shape == channel.flatten(-2).shape:
        channel = channel.flatten(-2)
    _checks.complex_matrices("estimate", estimate, *channel.shape[-2:])
    return energy(estimate - channel) / energy(channel)


def nmse_db(estimate: Tensor, channel: Tensor) -> Tensor:
    """10 log10 of the mean of `nmse` over the batch."""
    return 10 * nmse(estimate, channel).mean().log10()


def cramer_rao_bound(
    operator: MIMOOperator, paths: AnyPaths, snr_db: float | Tensor, *, adc: ADC | None = None
) -> Tensor:
    """The least `nmse` of an unbiased estimator that knows only the number of paths, `[...]`.

    It is `trace(F⁻¹ JᵀJ) / |H|²`, with F the Fisher matrix of all gains and angles and J the
    Jacobian of H. Paths with zero gain are ignored, and coinciding paths count once.
    It has gradients in the pilots and the ADC, so the mean of its log is a loss for a front end.

    Args:
        operator: The arrays and pilots.
        paths: The true paths, `[..., L]`.
        snr_db: A number or `[...]`.
        adc: One bit by default.
    """
    if operator.rx.further_axes or operator.tx.further_axes:
        ends = {"rx_array": operator.rx.coherent(), "tx_array": operator.tx.coherent()}
        operator = operator.replaced(operator.source, grid=None, **ends)
    gain, directions = paths.gain, operator.directions(paths)
    num_paths = _checks.count("the number of paths", gain.shape[-1], _checks.MAX_PATHS)
    adc = adc or OneBitADC()
    adc.check_shape(*operator.sample_shape)
    # Close paths make F ill-conditioned, so the bound is always computed in float64.
    gains = gain.to(torch.complex128).reshape(-1, num_paths)
    rays = Rays(gains, directions.double().reshape(*gains.shape, directions.shape[-1]), gains != 0)
    amplitude = ROOT2 * _checks.amplitude(snr_db, gains.view(*gain.shape, 1)).flatten()
    pieces = chunks(len(gains), 64 * operator.num_samples, gains)
    with full_precision(gain):
        bounds = [_bound(operator, adc, *take((rays, amplitude), piece)) for piece in pieces]
    return torch.cat([amplitude[:0], *bounds]).view(gain.shape[:-1]).to(gain.dtype.to_real())


def _bound(operator: MIMOOperator, adc: ADC, rays: Rays, amplitude: Tensor) -> Tensor:
    chart = Chart(operator, amplitude, rays.used.shape[1])
    of_signal = chart.tangents(rays, operator.measurement(rays.gains), amplitude)
    of_channel = chart.tangents(rays, None, torch.ones_like(amplitude))
    factors = (path_factors(tangents, rays) for tangents in (of_signal, of_channel))
    signal, channel = ((rx * rays.gains[:, None]) @ tx.mT for rx, tx in factors)
    fisher = of_signal.gram(adc.fisher(as_real(signal)))
    metric = of_channel.gram(torch.ones_like(as_real(channel)))
    # What moves the signal by nothing moves H by nothing, so a slight ridge removes it.
    ridge = 1e-11 * fisher.diagonal(0, 1, 2) + math.sqrt(torch.finfo(torch.float64).tiny)
    solved = torch.linalg.solve_ex(fisher + torch.diag_embed(ridge), metric).result
    return solved.diagonal(0, 1, 2).sum(1) / energy(channel)
