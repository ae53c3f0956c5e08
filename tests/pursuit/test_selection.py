import functools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchbms as tb
from tests.support import SYSTEMS, dense_operator, randn, rng, ula
from torchbms.pursuit.bands import Bands
from torchbms.pursuit.coherence import TIE
from torchbms.pursuit.selection import BandMaxima, strongest
from torchbms.solvers.iterates import Support
from torchbms.solvers.sensing import Sensing


def bands_of(operator, eta=None):
    return Bands(Sensing(operator, tb.OneBitADC(), True, 1), eta)


def coherence_of(operator):
    atoms = dense_operator(operator)
    atoms = atoms / np.linalg.norm(atoms, axis=0)
    return np.abs(atoms.conj().T @ atoms)


@functools.cache
def system_of(name):
    operator = SYSTEMS[name]()
    return operator, coherence_of(operator)


def algorithm_1(z, x, coherence, eta, count):
    """The paper's box, with ties going to the lower index."""
    chosen, size = [], z.real**2 + z.imag**2
    for i in np.argsort(-size, kind="stable"):
        rivals = [j for j in np.flatnonzero((coherence[i] >= eta - 1e-9) & (x == x[i])) if j != i]
        if all(size[i] > size[j] or (size[i] == size[j] and i < j) for j in rivals):
            chosen.append(i)
        if len(chosen) == count:
            break
    return chosen


def select(bands, z, x, count):
    found = BandMaxima(bands, bands.eta, may_sync=True, exhaustive=True).cells(
        (z.real**2 + z.imag**2)[None], x, count
    )
    return found.cells[found.held].tolist()


@pytest.mark.parametrize("name", SYSTEMS)
@given(
    seed=st.integers(0, 10**6),
    eta=st.sampled_from([None, 0.1, 0.45, 0.8, 0.99]),
    count=st.integers(1, 8),
    ties=st.booleans(),
    values=st.lists(st.sampled_from([0, 1, 1, 2j]), max_size=4),
)
def test_selection_equals_a_literal_algorithm_1(name, seed, eta, count, ties, values):
    operator, coherence = system_of(name)
    bands = bands_of(operator, eta)
    z = operator.adjoint(randn(operator.num_rx, operator.length, seed=seed)).flatten()
    z = torch.complex(z.real.round(), z.imag.round()) if ties else z
    # The support sits on strong cells, where it matters.
    cells = z.abs().topk(6).indices[torch.randperm(6, generator=rng(seed))[: len(values)]]
    gains = torch.tensor(values, dtype=torch.complex128)
    x = Support(cells[None], gains[None], torch.ones(1, len(values), dtype=torch.float64))
    dense = x.add_to(torch.zeros_like(z)[None])[0].numpy()
    assert select(bands, z, x, count) == algorithm_1(
        z.numpy(), dense, coherence, float(bands.eta), count
    )


def test_the_default_eta_is_the_largest_that_leaves_no_cell_alone(system):
    coherence = coherence_of(system)
    np.fill_diagonal(coherence, 0)
    assert float(bands_of(system).eta) == pytest.approx(coherence.max(1).min())


def test_the_papers_band_is_four_neighbours_and_wraps():
    bands = bands_of(ula(64, 80))
    cells, coherence = bands.around(torch.tensor([[0]]), bands.widths)
    assert float(bands.eta) == pytest.approx(0.9003, abs=1e-4)
    assert set(cells[coherence >= bands.eta - TIE].tolist()) == {0, 1, 255, 256, 255 * 256}


def test_orthogonal_atoms_share_no_band():
    assert bands_of(ula(8, 10, grid=(8, 8))).widths == (1, 1)


def test_too_few_maxima_leave_slots_empty():
    operator = ula(2, 3, torch.complex128)
    z = operator.adjoint(
        operator.channel(tb.random_paths(operator, 1, generator=rng())) @ operator.pilots
    )
    nothing = Support(torch.zeros(1, 0).long(), torch.zeros(1, 0) + 0j, torch.zeros(1, 0))
    assert select(bands_of(operator), z.flatten(), nothing, 4) == [int(z.abs().argmax())]


@given(
    seed=st.integers(0, 10**6), count=st.integers(1, 70), total=st.sampled_from([70, 1024, 4096])
)
def test_strongest_equals_a_sort(seed, count, total):
    size = torch.rand(2, total, generator=rng(seed), dtype=torch.float64)
    assert torch.equal(strongest(size, count)[1], size.argsort(descending=True)[:, :count])


def members(operator):
    bands = bands_of(operator)
    cells, coherence = bands.around(torch.arange(math.prod(operator.grid))[None], bands.widths)
    inside = coherence[0] >= bands.eta - TIE
    return {(i, int(j)) for i, row in enumerate(cells[0]) for j in row[inside[i]]}


@pytest.mark.parametrize("error", [1e-7, 1e-4, 2e-2])
@pytest.mark.parametrize(
    ("pilots", "rx", "tx"),
    [
        (tb.zadoff_chu_pilots(8, 10), tb.ULA(8), tb.ULA(8)),
        (tb.dft_pilots(4, 4), tb.ULA(12), tb.ULA(4)),
        (tb.zadoff_chu_pilots(9, 12), tb.UPA(3, 3), tb.UPA(3, 3)),
    ],
)
def test_slightly_wrong_orthogonal_pilots_keep_their_bands(pilots, rx, tx, error):
    wrong = pilots.cdouble() + error * randn(*pilots.shape)
    exact, found = (members(tb.MIMOOperator(s, rx_array=rx, tx_array=tx)) for s in (pilots, wrong))
    assert found == exact


@pytest.mark.parametrize("make", [tb.zadoff_chu_pilots, tb.dft_pilots, tb.random_pilots])
def test_slightly_wrong_short_pilots_keep_nearly_all_of_their_bands(make):
    torch.manual_seed(0)
    pilots = make(16, 8)
    exact, found = (members(tb.MIMOOperator(pilots + e * randn(16, 8), 12)) for e in (0, 1e-4))
    assert len(exact ^ found) <= 0.05 * len(exact)
