"""A sparse design gives what its dense form gives, and stays sparse."""

import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import scipy
from pytensor import sparse

import pymc_acss as pm_acss
from pymc_acss._model.reading import read_for_estimate
from tests.helpers import checked, first, run

RNG = np.random.default_rng(0)
DENSE = RNG.normal(size=(120, 3)) * (RNG.random((120, 3)) < 0.5)
Y = RNG.poisson(np.exp(DENSE @ [0.5, -0.3, 0.2]))
WAYS = {
    "dot": lambda X, b: sparse.dot(X.tocsr(), b),
    "structured": lambda X, b: sparse.structured_dot(X.tocsc(), b[:, None])[:, 0],
    "from the right": lambda X, b: sparse.dot(b, sparse.as_sparse_variable(X.tocsr()).T),
    "shared": lambda X, b: sparse.dot(pytensor.shared(X.tocsr(), name="X"), b),
}


def counts(product, design=DENSE):
    with pm.Model() as model:
        eta = product(scipy.sparse.coo_matrix(design), pm.Normal("b", shape=3))
        pm.Poisson("y", pm.math.exp(eta), observed=Y)
    return model


@pytest.mark.parametrize("way", WAYS)
def test_the_derivatives_are_those_of_the_formula(way):
    likelihood = read_for_estimate(counts(WAYS[way]), None).null_model.pilot.likelihood
    b = np.array([0.3, -0.1, 0.4])
    mean = np.exp(DENSE @ b)
    value, score, hessian = likelihood.expand(b[None], 1.0 * Y[None])
    assert np.allclose(value, scipy.stats.poisson.logpmf(Y, mean).sum())
    assert np.allclose(score, DENSE.T @ (Y - mean))
    assert np.allclose(hessian, -DENSE.T * mean @ DENSE)


@pytest.mark.parametrize("idata", [None, {"b": [[0.5, -0.3, 0.2]]}])
def test_both_routes_give_the_table_of_the_dense_form(idata):
    ours = checked(counts(WAYS["dot"]), idata=idata)
    dense = checked(counts(lambda X, b: X.toarray() @ b), idata=idata)
    pd.testing.assert_frame_equal(ours.table, dense.table)


def test_a_design_too_large_to_be_dense_is_tested():
    rows = 30_000
    columns = 10_000  # 2.4 GB if it were dense
    rng = np.random.default_rng(0)
    entries = (rng.normal(size=rows), (np.arange(rows), rng.integers(columns, size=rows)))
    design = scipy.sparse.csr_matrix(entries, shape=(rows, columns))
    b = rng.normal(size=columns)
    with pm.Model() as model:
        mean = sparse.dot(design, pm.Normal("b", shape=columns))
        pm.Normal("y", mean, observed=rng.normal(design @ b))
    tracemalloc.start()
    result = run(model, np.max, idata={"b": b[None]})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.tested
    assert peak < 8 * rows * columns / 4


def test_a_nan_in_a_sparse_design_is_named():
    design = DENSE.copy()
    design[7, 2] = np.nan
    with pytest.raises(ValueError, match=r"shape \(120, 3\).*nan at position \(7, 2\)"):
        run(counts(WAYS["dot"], design), first)


def test_a_sparse_matrix_that_moves_is_refused_with_a_form_that_does_not():
    model = counts(lambda X, b: sparse.dot(sparse.as_sparse_variable(X.tocsr()) * b[0], b))
    with pytest.raises(pm_acss.UnsupportedModelError, match="fixed matrix by a vector") as caught:
        run(model, first, idata={"b": [[0.5, -0.3, 0.2]]})
    assert "idata" not in str(caught.value)


def test_bambis_sparse_dot_gives_the_table_of_its_indexed_form(monkeypatch):
    import bambi

    rng = np.random.default_rng(1)
    x = rng.normal(size=120)
    g = np.arange(120) % 12
    level, slope = rng.normal(size=(2, 12))
    frame = pd.DataFrame({"y": rng.normal(level[g] + slope[g] * x), "x": x, "g": g})
    draw = {"Intercept": [0.0], "x": [0.0], "sigma": [1.0], "1|g_sigma": [1.0], "x|g_sigma": [1.0]}
    draw |= {"1|g_offset": [level], "x|g_offset": [slope]}
    tables = []
    for is_sparse in (False, True):
        monkeypatch.setattr(bambi.config, "SPARSE_DOT", is_sparse)
        tables.append(checked(bambi.Model("y ~ x + (x | g)", frame), idata=draw).table)
    assert any("x|g" in name for name in tables[0].index)
    pd.testing.assert_frame_equal(*tables)
