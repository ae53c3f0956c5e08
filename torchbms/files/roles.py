"""Which variables of a capture are the samples, the pilots and the truth, and in which layout.

A name counts only where the shape fits its role, so that unrelated variables do no harm.
"""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchbms.files.adc_codes import is_one_bit
from torchbms.files.axes import MATRICES, STACKS, Reading, readings
from torchbms.files.containers import Container, Test
from torchbms.files.iq import complex_values, iq_axes, is_complex, stored_shape
from torchbms.files.variable_names import CHANNEL, PILOTS, SIGNS, is_matrix
from torchbms.files.variables import FileError, Variable


def find_samples(
    file: Container, key: str | None, lengths: set[int], known: Iterable[Variable], notes: list[str]
) -> Variable:
    """The samples; one of their axes should have one of the `lengths` of the possible pilots."""

    def plausible(variable: Variable) -> bool:
        return is_complex(variable) and math.prod(variable.shape) > 1

    def fits(variable: Variable) -> bool:
        return plausible(variable) and is_matrix(variable) and bool(lengths & {*variable.shape})

    tests: list[Test] = [fits, plausible]
    for test in tests:
        found = file.find(*SIGNS, key=key, flag="--signs-key", fits=test)
        if found is not None:
            return found
    named = [*known, *file.matches(name for tier in (*PILOTS, *CHANNEL) for name in tier)]
    candidates = [v for v in file.numeric() if v not in named and is_matrix(v) and is_complex(v)]
    if len(candidates) > 1:
        candidates = list(filter(_looks_one_bit, candidates))
    if len(candidates) == 1:
        notes.append(f"took '{candidates[0].name}' for the samples")
        return candidates[0]
    real = file.find(*SIGNS, flag="--signs-key", fits=is_matrix)  # its own error says more
    if real is None:
        raise FileError(
            f"{file.path}: cannot tell which variable holds the samples; "
            f"choose with --signs-key from {file.listing()}"
        )
    return real


def _looks_one_bit(variable: Variable) -> bool:
    try:
        values = complex_values(variable, (iq_axes(variable) or [0])[0])
    except FileError:
        return False
    return is_one_bit(torch.tensor(values, dtype=torch.complex64).reshape(1, 1, -1))


def pilot_lengths(file: Container, key: str | None) -> set[int]:
    """The sizes of all axes of what may be the pilots."""
    names = [key] if key else [name for tier in PILOTS for name in tier]
    return {size for variable in file.matches(names) for size in variable.shape}


def find_pilots(
    file: Container, key: str | None, samples: Variable, known: Iterable[Variable], notes: list[str]
) -> Variable:
    """The pilots; a recording's length says nothing about them."""

    def fits(variable: Variable) -> bool:
        shape = [size for size in variable.shape if size > 1]
        matrix = len(shape) <= 2 + bool(iq_axes(variable))
        return variable != samples and matrix and bool({*shape} & {*samples.shape})

    tests: list[Test] = [
        lambda v: fits(v) and is_matrix(v) and is_complex(v),
        lambda v: fits(v) and is_matrix(v),
        fits,
    ]
    for test in tests:
        found = file.find(*PILOTS, key=key, flag="--pilots-key", fits=test)
        if found is not None:
            return found
    others = [*known, samples, *file.matches(name for tier in CHANNEL for name in tier)]
    matrices = [v for v in file.numeric() if v not in others and is_matrix(v)]
    candidates = list(filter(tests[0], matrices)) or list(filter(fits, matrices))
    if len(candidates) == 1:
        notes.append(f"took '{candidates[0].name}' for the pilots")
        return candidates[0]
    # One pilot, or pilots that do not fit, for which a later error names the sizes.
    found = file.find(*PILOTS, flag="--pilots-key", fits=is_matrix) or file.find(
        *PILOTS, flag="--pilots-key"
    )
    if found is None and len(file.numeric()) == 1 and file.numeric() != [samples]:
        (found,) = file.numeric()
    if found is None:
        raise FileError(
            f"{file.path}: found no pilots among {file.listing()}; give --pilots-key NAME, "
            "--pilots FILE, or --pilots zadoff-chu --tx N"
        )
    return found


def load_pilots(variable: Variable, iq_axis: int | None) -> Tensor:
    """Complex `[N, T]`; they may be real, such as a Hadamard matrix."""
    values = complex_values(variable, iq_axis, allow_real=True)
    options = readings(values.shape, MATRICES, "km" + "n" * (values.size == 1), {"k": 1})
    if not options:
        raise variable.error(
            f"has shape {list(variable.shape)}, but pilots are one matrix [N, T]; save one"
        )
    return options[0].arranged(values, dtype=np.complex128)[0].clone()


def find_truth(
    file: Container,
    key: str | None,
    options: list[Reading],
    sizes: tuple[int | None, int, int],
    iq_axis: int | None,
    notes: list[str],
) -> tuple[Variable | None, list[tuple[Reading, Reading]]]:
    """The true channels if any fit, and the readings that the samples and they may have.

    `sizes` are the antennas behind a combiner, if there is one, the transmit antennas and the taps.
    """
    alone, (num_rx, num_tx, num_taps) = [(reading, reading) for reading in options], sizes

    def pairs(variable: Variable) -> list[tuple[Reading, Reading]]:
        shape, fitting = stored_shape(variable, iq_axis), []
        for own in options if is_complex(variable) else []:
            wanted = dict(zip("km", own.sizes("km"), strict=True))
            wanted["m"] = num_rx or wanted["m"]
            found = readings(shape, MATRICES, "kmn", wanted | {"n": num_tx * num_taps})
            if num_taps > 1:
                found += readings(shape, STACKS, "kmn", wanted | {"n": num_tx, "d": num_taps})
            fitting += [(own, theirs) for theirs in found]
        return [(a, b) for a, b in fitting if a.batch_axis == b.batch_axis] or fitting

    if key == "none":
        return None, alone
    truth = file.find(*CHANNEL, key=key, flag="--channel-key", fits=lambda v: bool(pairs(v)))
    if truth is not None and pairs(truth):
        return truth, pairs(truth)
    taps = f", {num_taps}" * (num_taps > 1)
    problem = f"is not one complex [M, {num_tx}{taps}] channel for each capture"
    if truth is not None:
        raise truth.error(f"of shape {list(truth.shape)} {problem}; --channel-key none ignores it")
    for variable in file.matches(name for tier in CHANNEL for name in tier):
        if is_matrix(variable) and (is_complex(variable) or num_tx in variable.shape):
            notes.append(
                f"'{variable.name}' of shape {list(variable.shape)} {problem}, so it is not used"
                + "; if it has taps, give --num-taps" * (len(variable.shape) > 3 and num_taps == 1)
            )
    return None, alone
