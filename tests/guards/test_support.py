"""Data that the model cannot produce."""

import numpy as np
import pymc as pm
import pytest

from tests.helpers import first, poisson_model, run

COUNTS = np.random.default_rng(0).poisson(100, 30)
MODEL = poisson_model(COUNTS)


def test_the_place_counts_the_missing_rows():
    with pytest.raises(ValueError, match="-1 at position 7"):
        run(MODEL, np.max, [None, *COUNTS[1:7], -1, *COUNTS[8:]])


def test_a_row_off_the_simplex_is_refused():
    rows = np.random.default_rng(0).dirichlet(np.ones(3), 10)
    with pm.Model() as model:
        pm.Dirichlet("y", pm.HalfNormal("a", shape=3), observed=rows)
    with pytest.raises(ValueError, match=r"position \(0, 0\), outside the support"):
        run(model, first, 0.9 * rows)
