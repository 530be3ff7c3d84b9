"""Forward copies with no posterior, where there are many rows for each parameter."""

import numpy as np
import pytest
from scipy import stats

from pymc_acss._anchors import forward
from pymc_acss._copies.options import read_options
from pymc_acss._copies.routes import anchor_for
from tests.helpers import checked, poisson_model

RUNS = 60


@pytest.mark.parametrize(
    ("rows", "options", "is_forward"),
    [
        (2000, {}, True),
        (1999, {}, False),
        (2000, {"sampler": "hub-and-spoke"}, False),
        (2000, {"adjust": False}, False),
        (2000, {"noise": 0.01}, False),
        (2000, {"statistics": np.max}, False),
        (2000, {"penalty": "prior"}, False),
    ],
)
def test_size_and_options_alone_choose_them_and_the_result_says_so(rows, options, is_forward):
    result = checked(poisson_model(np.random.default_rng(0).poisson(3, rows)), copies=19, **options)
    assert (result.diagnostics.step == "forward") == is_forward
    assert ("2,000 rows for each parameter" in " ".join(str(result).split())) == is_forward


def scores_of_the_data():
    """The p-value that true data's squared score, where the copies are drawn, follows χ²₁."""
    found = []
    model = poisson_model(np.ones(2000))
    for seed in range(RUNS):
        y = np.random.default_rng(seed).poisson(0.02, 2000)
        anchor = anchor_for(model, y, None, None, read_options(seed))
        rate = forward.forward_if_large(anchor, seed).estimate.point["rate"]
        found.append((y.sum() - 2000 * rate) ** 2 / (2000 * rate))
    return stats.kstest(found, stats.chi2(1).cdf).pvalue


def test_the_datas_score_has_the_law_of_a_copys():
    assert scores_of_the_data() > 2 * stats.norm.sf(3)


def test_at_the_estimate_itself_it_has_not(monkeypatch):
    monkeypatch.setattr(forward, "_from_the_likelihood", lambda pinned, x, rng: pinned.theta)
    assert scores_of_the_data() < 2 * stats.norm.sf(3)
