"""The sweeps are compiled once for all sizes, and do what their Python source says."""

import copy

import numpy as np
import pytest
from scipy import sparse

from pymc_acss._copies.samplers import numerics
from pymc_acss.steps import _cells, _loops, _row_sweep
from tests.helpers import design, regression, run
from tests.steps.measures import family_target

ROWS = 7
CHAINS = 3
SIZES = [(0, 0), (1, 1), (2, 4), (3, 9), (1, 70)]  # predictors, and entries of W g


@pytest.mark.parametrize("name", ["Weibull", "Negative binomial", "Censored normal", "Dirichlet"])
def test_compiled_moves_are_those_of_the_interpreter(name, monkeypatch):
    target = family_target(name, 0.5, np.random.default_rng(0))
    start = target.pool[:2]
    with numerics():
        moves = _row_sweep.RowSweepMoves(target)
        found, _ = moves.run(start, 4, np.random.default_rng(1))
        for module in (_cells, _row_sweep):
            monkeypatch.setattr(module, "compiled", lambda loop: loop)
        expected, _ = moves.run(start, 4, np.random.default_rng(1))
    assert (found != start).mean() > 0.2
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def random_rows(predictors, rng):
    shapes = [(CHAINS, ROWS), (CHAINS, ROWS), (predictors, CHAINS, ROWS)]
    return tuple(rng.normal(size=shape) for shape in shapes)


@pytest.mark.parametrize(("predictors", "d"), SIZES)
def test_each_row_is_decided_by_the_whole_density(predictors, d):
    rng = np.random.default_rng(d)
    state = random_rows(predictors, rng)
    proposal = random_rows(predictors, rng)
    proposal[2][:, 0, 2] = np.nan
    proposal[2][:, 1, 4] = np.inf
    basis = rng.normal(size=(ROWS, predictors, d)) / np.sqrt(1 + d)
    allowance = rng.exponential(size=(CHAINS, ROWS))

    def score(slopes):
        return np.einsum("kcn,nkd->cd", slopes, basis)

    def density(rows):
        return rows[1].sum(axis=1) - 0.5 * np.square(score(rows[2])).sum(axis=1)

    expected = copy.deepcopy(state)
    for row in range(ROWS):
        here = np.arange(ROWS) == row
        tried = [np.where(here, new, old) for new, old in zip(proposal, expected, strict=True)]
        take = density(expected) - density(tried) < allowance[:, row]
        for kept, new in zip(expected, tried, strict=True):
            kept[..., take, :] = new[..., take, :]

    gradient = score(state[2])
    counts = np.zeros(CHAINS)
    _loops.compiled(_loops.sweep_rows)(
        state,
        proposal,
        gradient,
        allowance,
        np.tile(np.arange(ROWS, dtype=np.uint32), (CHAINS, 1)),
        basis,
        np.arange(ROWS).reshape(ROWS, 1),
        counts,
    )
    assert 0 < counts.sum() < CHAINS * ROWS
    np.testing.assert_array_equal(state[0], expected[0])
    np.testing.assert_allclose(gradient, score(expected[2]), atol=1e-12)


@pytest.mark.parametrize(("predictors", "d"), SIZES)
def test_each_flip_on_a_table_is_decided_by_the_whole_density(predictors, d):
    rng = np.random.default_rng(d)
    table = rng.normal(size=(ROWS, 2, 1 + predictors))
    basis = rng.normal(size=(ROWS, predictors, d)) * (rng.random((ROWS, predictors, d)) < 0.3)
    visits = np.array([3, 0, 5, 3, 1, 6, 2, 4], dtype=np.uint32)
    allowance = rng.exponential(size=(len(visits), CHAINS))

    def totals(cells):
        read = table[np.arange(ROWS)[:, None], cells]
        score = np.einsum("nck,nkd->dc", read[..., 1:], basis, order="C")
        return read[..., 0].sum(axis=0) - 0.5 * np.square(score).sum(axis=0), score

    expected = rng.integers(2, size=(ROWS, CHAINS))
    places = expected.astype(float)
    gradient = totals(expected)[1]
    for row, allowed in zip(visits, allowance, strict=True):
        tried = expected ^ (np.arange(ROWS) == row)[:, None]
        expected = np.where(totals(expected)[0] - totals(tried)[0] < allowed, tried, expected)

    packed = sparse.csr_array(basis.reshape(ROWS * predictors, d))
    counts = np.zeros(CHAINS)
    _loops.compiled(_loops.sweep_cells)(
        places,
        gradient,
        visits,
        np.zeros(CHAINS, bool),
        np.zeros(allowance.shape),
        allowance,
        table,
        _cells._distribution_functions(table[..., 0]),
        np.ones((ROWS, 1, 2), np.float32),
        (packed.indptr.astype(np.uint32), packed.indices.astype(np.uint32), packed.data),
        basis @ basis.mT,
        2,
        False,
        counts,
    )
    assert 0 < counts.sum() < allowance.size
    np.testing.assert_array_equal(places, expected)
    np.testing.assert_allclose(gradient, totals(expected)[1], atol=1e-12)


@pytest.mark.parametrize("on_a_table", [True, False])
def test_a_new_size_compiles_nothing(on_a_table, request):
    if not on_a_table:
        request.getfixturevalue("no_table")
    loop = _loops.compiled(_loops.sweep_cells if on_a_table else _loops.sweep_rows)
    versions = []
    for rows, d in [(60, 1), (90, 6), (150, 11)]:
        y = np.random.default_rng(0).binomial(1, 0.5, rows)
        run(regression("logistic", design(rows, d), y), lambda y: y @ np.arange(len(y)))
        versions.append(len(loop.signatures))
    assert versions[0] == versions[-1] > 0
