"""Each form of the table of counts, against SciPy's Poisson law."""

import numpy as np
import pytest
from scipy import stats

from pymc_acss import perturbed_mle
from pymc_acss._copies.samplers import numerics
from pymc_acss._likelihood.counts import count_table, whole_law, with_lookup
from pymc_acss.steps._row_terms import RowTerms
from tests.helpers import poisson_model

Y = np.random.default_rng(0).poisson(3, 20)
# Two data sets of usual counts, and one each with a count far above them and below them.
X = np.array([Y, Y + 1, np.append(Y[1:], 500), np.append(Y[1:], -1)], dtype=float)


@pytest.fixture(scope="module")
def estimate():
    return perturbed_mle(poisson_model(Y), random_seed=1)


def test_counts_are_looked_up_inside_the_table_and_evaluated_beyond_it(estimate):
    terms = RowTerms(estimate._target, "RowSweep")
    evaluated = []

    def evaluate(x):
        evaluated.append(x)
        return terms.evaluate(x)

    with numerics():
        lookup = with_lookup(evaluate, estimate._target.pool)
        evaluated.clear()
        logp, slopes = lookup(X)
    np.testing.assert_array_equal(np.vstack(evaluated), X[2:])
    np.testing.assert_allclose(logp, stats.poisson.logpmf(X, estimate.point["rate"]))
    np.testing.assert_allclose(slopes[0, :3], X[:3] - estimate.point["rate"])


def test_the_whole_law_holds_all_but_a_trace_or_is_not_made(estimate):
    terms = RowTerms(estimate._target, "RowSweep")
    law = stats.poisson(estimate.point["rate"])
    with numerics():
        grid, table = whole_law(terms.evaluate, estimate._target.pool, most_cells=1000)
        assert whole_law(terms.evaluate, estimate._target.pool, most_cells=10) is None
    counts = grid.low[:, None] + np.arange(table.shape[1])
    np.testing.assert_allclose(table[..., 0], law.logpmf(counts))
    assert (law.cdf(counts[:, 0] - 1) + law.sf(counts[:, -1]) < 1e-10).all()


def test_the_distribution_function_and_moments_are_the_laws(estimate):
    target = estimate._target
    law = stats.poisson(estimate.point["rate"])
    with numerics():
        table = count_table(target.pilot, target.whole_theta, target.pool)
    cdf, step = table.steps(X)
    np.testing.assert_allclose(cdf, law.cdf(X), atol=1e-9)
    np.testing.assert_allclose(step, law.pmf(X), atol=1e-9)
    np.testing.assert_allclose(table.mean, law.mean(), rtol=1e-6)
    np.testing.assert_allclose(table.variance, law.var(), rtol=1e-6)
