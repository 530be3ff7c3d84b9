"""Rule 1: each kernel is reversible for p(x | θ̂), and each sampler makes exchangeable copies."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_acss import steps
from pymc_acss._anchors.estimate_target import EstimateTarget
from pymc_acss._copies.samplers import draw_copies, numerics
from pymc_acss.steps._kernel import palindrome
from tests.small_laws import Enumerated, Positive, Spherical, kernel_of, law_of, new_kernel
from tests.steps.measures import FOUR_ERRORS, balance_pvalue, flows, stationarity_pvalue


def rank_pvalue(kind, kernel, sampler, runs):
    """If X has the conditional law, its rank among the copies is exactly uniform."""
    law = law_of(kind)
    rng = np.random.default_rng(2)
    ranks = []
    moved = 0
    for seed, x in enumerate(law.draw(runs, rng)):
        with numerics():
            copies = draw_copies(kernel, sampler, x, 3, 3, seed, 1, lambda count: None)[0][:]
        values = law.statistic(np.vstack([x, copies])) + 1e-9 * rng.random(4)  # to break ties
        ranks.append((values[1:] < values[0]).sum())
        moved += (copies != x).any()
    assert moved > runs / 2
    return stats.chisquare(np.bincount(ranks, minlength=4)).pvalue


@pytest.mark.parametrize(
    ("step", "chains"),
    [
        (steps.RowSweep, 60_000),
        (steps.SubsetResample, 60_000),
        (pm.Metropolis, 4000),
        (pm.BinaryGibbsMetropolis, 4000),
    ],
)
def test_detailed_balance_for_the_enumerated_law(step, chains):
    counts = flows(kernel_of(Enumerated, step, 1), chains)
    assert balance_pvalue(counts) > FOUR_ERRORS
    assert stationarity_pvalue(counts) > FOUR_ERRORS


def test_leaving_out_the_determinant_is_caught(monkeypatch):
    factors = EstimateTarget.factors

    def without_determinant(self, x):
        smooth, volume, gradient = factors(self, x)
        return smooth, np.where(np.isfinite(volume), 0.0, volume), gradient

    monkeypatch.setattr(EstimateTarget, "factors", without_determinant)
    row_sweep = new_kernel(Enumerated, steps.RowSweep, 1)
    assert stationarity_pvalue(flows(row_sweep, 60_000)) < FOUR_ERRORS
    gaussian_sweep = new_kernel(Spherical, steps.GaussianSweep, 6)
    assert rank_pvalue(Spherical, gaussian_sweep, "hub-and-spoke", 250) < FOUR_ERRORS


@pytest.mark.parametrize("sampler", ["hub-and-spoke", "permuted-serial"])
@pytest.mark.parametrize(
    ("kind", "step", "length", "runs"),
    [
        (Enumerated, steps.RowSweep, 3, 200),
        (Enumerated, steps.SubsetResample, 3, 200),
        (Enumerated, pm.Metropolis, 3, 200),
        (Positive, steps.RowSweep, 3, 200),
        (Spherical, steps.GaussianSweep, 3, 200),
        (Spherical, steps.CrankNicolson, 3, 200),
        (Positive, pm.NUTS, 1, 120),
    ],
)
def test_ranks_are_uniform(kind, step, length, runs, sampler):
    assert rank_pvalue(kind, kernel_of(kind, step, length), sampler, runs) > FOUR_ERRORS


@pytest.mark.parametrize(
    ("kind", "step"),
    [
        (Positive, steps.RowSweep),
        (Spherical, steps.RowSweep),
        (Spherical, steps.SubsetResample),
        (Spherical, steps.GaussianSweep),
        (Spherical, steps.CrankNicolson),
    ],
)
def test_continuous_kernels_keep_the_closed_form_law(kind, step):
    law = law_of(kind)
    rng = np.random.default_rng(3)
    start = law.draw(20_000, rng)
    with numerics():
        end, _ = kernel_of(kind, step, 10).advance(start, 10, rng)
    fresh = law.draw(20_000, rng)
    assert (end != start).mean() > 0.5
    assert stats.ks_2samp(law.statistic(end), law.statistic(fresh)).pvalue > FOUR_ERRORS
    assert stats.ks_2samp(end[:, 0], fresh[:, 0]).pvalue > FOUR_ERRORS


def test_blocks_form_a_palindrome():
    for total in range(1, 40):
        for block in range(1, 12):
            lengths = palindrome(total, block)
            assert sum(lengths) == total
            assert lengths == lengths[::-1]
            assert min(lengths) > 0
