"""Counts pass between the rows of a group whose total is fixed."""

import numpy as np
import pytest
from scipy import stats

from pymc_acss.steps import _transfer
from tests.anchors.models import litters
from tests.helpers import first, run


def split_pvalue():
    """Given a group's total, Poisson counts are multinomial."""
    y = np.array([2, 0, 0, 1, 0, 0, 1, 1, 0, 0, 0, 3])
    result = run(litters(y, 5), first, copies=3000, noise=0.001)
    assert (result.copies.reshape(-1, 4, 3).sum(axis=2) == [2, 1, 2, 3]).all()
    seen = np.bincount(result.copies[:, -1], minlength=4)
    return stats.chisquare(seen, 3000 * stats.binom.pmf(range(4), 3, 1 / 3)).pvalue


def test_counts_move_within_a_group_whose_total_is_fixed():
    assert split_pvalue() > 2 * stats.norm.sf(4)


@pytest.mark.filterwarnings("ignore::pymc_acss.AcssWarning")
def test_transfers_that_ignore_the_density_are_caught(monkeypatch):
    compiled = _transfer.compiled

    def careless(loop):
        def call(state, proposal, gradient, allowance, *rest):
            compiled(loop)(state, proposal, gradient, allowance + 5, *rest)

        return call

    monkeypatch.setattr(_transfer, "compiled", careless)
    assert split_pvalue() < 2 * stats.norm.sf(4)
