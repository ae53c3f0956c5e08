"""Read a user's channels: a stack of matrices or of taps, or gains and angles per path."""

import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from torchbms import _checks
from torchbms._batching import chunks, take
from torchbms._tensors import energy, on_host
from torchbms.files import matrices
from torchbms.files.axes import BatchAxis, Reading, Sizes
from torchbms.files.containers import Container, open_container
from torchbms.files.delays import Delays, all_delays, find_bandwidth, from_coefficients, with_delays
from torchbms.files.iq import complex_values, is_complex
from torchbms.files.rays import AngleUnit, find_gains, read_paths
from torchbms.files.responses import Domain, as_taps
from torchbms.files.variable_names import CHANNEL, is_matrix
from torchbms.files.variables import FileError, Variable
from torchbms.physics.operator import AnyPaths, MIMOOperator
from torchbms.physics.simulation import normalize

Scaling = Literal["each", "mean", "none"]
Size = tuple[int | None, int | None]
_FAINT = 1e-4  # of a mean |H|², which is 4 in our scale


@dataclass(frozen=True)
class ChannelFile:
    """A file of channels and how to read it. Blocked links are skipped, with a warning.

    Args:
        path: A .npz, .npy, .pt, .mat, HDF5 or CSV file; or NIST's qdOutput.json, or a folder of
            them.
        key: Name of the matrices, if the file holds several arrays.
        batch_axis: Where the channels are counted, if the shapes leave it open. Given for a single
            matrix, it makes that a stack of channels from one transmit antenna.
        angle_unit: Unit of per-path arrays that are named just `aoa` and `aod`.
        normalize: Scale `each` channel, or the `mean`, to the paper's |H|² of 4; or `none`.
        iq_axis: The axis of a real array that tells I from Q, if several have length 2.
        carrier_hz: Turns the delays of a qdOutput.json into phases; by default the scenario's
            own frequency, or 60 GHz.
        domain: What the last axis of wideband channels counts: "taps", the default;
            "subcarriers" in the order of an FFT; or "centered" ones, from the lowest upwards.
        bandwidth: The sampling rate in Hz, which turns the delays of paths into taps; by default
            the file's `bandwidth`.
        axes: A letter for each axis, where no usual layout fits: `k` for channels, `m` and `n` for
            receive and transmit antennas, `d` for taps, subcarriers or paths, `s` for symbols.
    """

    path: str
    _: KW_ONLY
    key: str | None = None
    batch_axis: BatchAxis | None = None
    angle_unit: AngleUnit | None = None
    normalize: Scaling = "each"
    iq_axis: int | None = None
    carrier_hz: float | None = None
    domain: Domain | None = None
    bandwidth: float | None = None
    axes: str | None = None

    @on_host()
    def read(
        self, size: Size = (None, None), num_taps: int = 1, rolloff: float = 0.0
    ) -> Tensor | AnyPaths:
        """Matrices `[K, M, N]`, taps `[K, M, N, D]` or paths `[K, L]`, not yet scaled.

        A known `size` settles the layout. The `rolloff` shapes coefficients that come per path.
        """
        if self.domain not in (None, *get_args(Domain)):
            raise ValueError(
                f"domain must be one of {', '.join(get_args(Domain))}, got {self.domain!r}"
            )
        if num_taps == 1 and (self.domain or self.bandwidth):
            raise ValueError("--domain and --bandwidth describe wideband channels; give --num-taps")
        if self.axes is not None and self.batch_axis is not None:
            raise ValueError("--axes and --batch-axis both place the channels; give one")
        carrier_hz = self.carrier_hz and _checks.positive("carrier_hz", self.carrier_hz)
        file = open_container(self.path, carrier_hz)
        variable = file.find(*CHANNEL, key=self.key, flag="--channel-key", fits=_may_be_channels)
        gain = find_gains(file) if variable is None else None
        if gain is None:
            sizes = dict(zip("mn", size, strict=True))
            return self._stack(file, variable or _only_stack(file), sizes, (num_taps, rolloff))
        if self.domain or self.axes:
            raise FileError(f"{file.path} holds paths, to which --domain and --axes do not apply")
        paths, seconds = read_paths(file, gain, self._axis(file), self.angle_unit, num_taps > 1)
        if seconds is None:
            return paths
        return with_delays(file, paths, seconds, find_bandwidth(file, self.bandwidth), num_taps)

    def matrices(
        self, operator: MIMOOperator, *, stored: Tensor | AnyPaths | None = None
    ) -> Tensor:
        """An operator's scaled channels `[K, M, N]` or `[K, M, N D]`; `stored` saves a read."""
        size = (operator.num_rx, operator.num_tx)
        stored = self.read(size, operator.num_taps, operator.rolloff) if stored is None else stored
        if not isinstance(stored, Tensor):
            stored = operator.taps(_steered(operator, stored))
        if stored.shape[1:3] != size:
            raise FileError(
                f"{self.path} holds {stored.shape[1]}x{stored.shape[2]} channels, "
                f"but the arrays are {size[0]}x{size[1]}; give --rx and --tx to match"
            )
        stored = stored.flatten(2)
        reached = stored.flatten(1).any(1)
        if not reached.any():
            raise FileError(f"{self.path}: every channel is all zero; check the export")
        if not reached.all():
            blocked = f"{int((~reached).sum())} of {len(stored)}"
            warnings.warn(
                f"skipped {blocked} channels in {self.path}, which are all zero", stacklevel=2
            )
            stored = stored[reached]
        if self.normalize != "none":
            return normalize(stored, per_channel=self.normalize == "each")
        if (mean := float(energy(stored).mean())) < _FAINT:
            warnings.warn(
                f"the channels in {self.path} have a mean |H|^2 of {mean:.1g}, so they hold path "
                "loss; the SNR must make up for it, or --normalize each removes it",
                stacklevel=2,
            )
        return stored

    def _axis(self, file: Container) -> BatchAxis | None:
        ours = file.find(["capture_version", "result_version"]) is not None
        return self.batch_axis or ("first" if ours else None)

    def _stack(
        self, file: Container, variable: Variable, size: Sizes, band: tuple[int, float]
    ) -> Tensor:
        """From the variable through the meaning of its axes to matrices or taps."""
        values, num_taps = complex_values(variable, self.iq_axis, padded=True), band[0]
        reading, delays = self._reading(file, variable, values, size, num_taps)
        if self.bandwidth is not None and delays is None:
            raise FileError(f"{file.path} holds no paths, so --bandwidth does not apply")
        stack = _first_symbol(variable, values, reading)
        if delays is None and num_taps > 1:
            stack = _unblocked(variable, stack, by_subcarrier=self.domain not in (None, "taps"))
            return as_taps(variable, stack, self.domain or "taps", num_taps)
        if delays is None:
            return _unblocked(variable, stack)[..., 0]
        stack = stack.nan_to_num()  # padding
        if num_taps == 1:
            return stack.sum(3)
        seconds = np.broadcast_to(delays.seconds().reshape(delays.beside(reading)), reading.shape)
        bandwidth = find_bandwidth(file, self.bandwidth)
        return from_coefficients(
            file, stack, reading.arranged(seconds, "kmnd", np.float64), bandwidth, band
        )

    def _reading(
        self, file: Container, variable: Variable, values: np.ndarray, size: Sizes, num_taps: int
    ) -> tuple[Reading, Delays | None]:
        """With the delays, if its `d` counts paths."""
        shape, axis = values.shape, self._axis(file)
        given = [matrices.stated(variable, shape, self.axes)] if self.axes else []
        if num_taps == 1:
            plain = (
                given[0]
                if given
                else matrices.narrowband(variable, shape, axis, size, file.from_matlab)
            )
            if plain is not None and plain.sizes("d") == (1,):
                return plain, None
        for delays in [] if self.domain else all_delays(file):
            options = given or matrices.wideband(shape, axis, size, paths=True)
            options = [reading for reading in options if delays.beside(reading)]
            if options and not delays.count_taps(find_bandwidth(file, self.bandwidth)):
                return matrices.likeliest(variable, options, 0, file.from_matlab), delays
        if variable.name == "a" and len(shape) > 5 and num_taps > 1 and not (self.domain or given):
            raise variable.error(
                "has the name and shape of Sionna's paths, which need their tau beside them; for "
                f"taps give --domain taps. The file holds {file.listing()}"
            )
        options = given or matrices.wideband(shape, axis, size, paths=False)
        if num_taps == 1 or not options:
            advice = "for taps or subcarriers give --num-taps, and for other axes --axes"
            if num_taps > 1:
                advice = "omit --num-taps for narrowband ones, give --rx and --tx, or give --axes"
            form = "[K, M, N]" if num_taps == 1 else "[K, M, N, taps]"
            raise variable.error(f"has shape {list(variable.shape)}, and not {form}; {advice}")
        reading = matrices.likeliest(variable, options, num_taps, file.from_matlab)
        if self.domain not in (None, "taps"):
            reading = matrices.along_subcarriers(variable, values, reading, options)
        return reading, None


def _only_stack(file: Container) -> Variable:
    plausible = list(filter(_may_be_channels, file.numeric()))
    stacks = list(filter(is_matrix, plausible or file.numeric())) or plausible
    if len(stacks) != 1:
        raise FileError(
            f"{file.path}: cannot tell which variable holds the channels, nor find gains and "
            f"angles of paths; choose with --channel-key from {file.listing()}"
        )
    return stacks[0]


def _first_symbol(variable: Variable, values: np.ndarray, reading: Reading) -> Tensor:
    """`[K, M, N, D]`. The later symbols are nearly the same channel, and so no new samples."""
    if (count := reading.sizes("s")[0]) > 1:
        by_symbol = np.moveaxis(values.reshape(reading.shape), reading.form.index("s"), 0)
        if not np.array_equal(by_symbol[0], by_symbol[-1], equal_nan=True):
            text = f"changes over its {count} symbols or time steps; took the first"
            warnings.warn(str(variable.error(text)), stacklevel=2)
    return reading.arranged(values, "kmnd")


def _unblocked(variable: Variable, channels: Tensor, by_subcarrier: bool = False) -> Tensor:
    """With zeros for the blocked links, which are all NaN. So may whole subcarriers be."""
    blocked = channels.isnan().flatten(1).all(1)
    missing = ~channels[~blocked].isfinite()
    if (missing & ~(missing.flatten(0, 2).all(0) & by_subcarrier)).any():
        raise variable.error("holds NaN or infinite values; remove or replace them")
    channels[blocked] = 0
    return channels


def _may_be_channels(variable: Variable) -> bool:
    return is_complex(variable) and max(variable.shape, default=1) > 1


def _steered(operator: MIMOOperator, paths: AnyPaths) -> Tensor:
    (count, num_paths), size = paths.gain.shape, operator.channel_shape
    _checks.fits_in_memory("the channels", (count, *size), 8)
    if max(operator.rx.polarizations, operator.tx.polarizations) > 1:
        raise ValueError("a file of paths has no polarisations; give matrices, or use one")
    # A line array sees only the second sine of a direction.
    aoa, aod = (
        sines[..., 1] if sines.ndim == 3 and end.num_sines == 1 else sines
        for sines, end in ((paths.sin_aoa, operator.rx), (paths.sin_aod, operator.tx))
    )
    paths = paths._replace(sin_aoa=aoa, sin_aod=aod)
    pieces = chunks(count, 16 * num_paths * sum(size), paths.gain)
    return torch.cat([operator.channel(take(paths, piece)).to(torch.complex64) for piece in pieces])
