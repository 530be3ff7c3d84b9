"""Rule 1: each kernel is reversible for p(x | θ̂), and each sampler makes exchangeable copies."""

import types

import numba
import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_acss import perturbed_mle, steps
from pymc_acss._anchors.estimate_target import EstimateTarget
from pymc_acss._anchors.penalties import loss_for
from pymc_acss._anchors.perturb import target_at
from pymc_acss._copies.samplers import draw_copies, numerics
from pymc_acss._model.reading import read_for_estimate
from pymc_acss.steps import _cells, _loops, _row_sweep, _warmup
from pymc_acss.steps._kernel import palindrome
from pymc_acss.steps._row_state import RowTerms
from tests.families import FAMILIES
from tests.helpers import first, poisson_model, run
from tests.small_laws import Enumerated, Positive, Spherical, kernel_of, law_of

FOUR_ERRORS = 2 * stats.norm.sf(4)  # a chi-squared test fails as rarely as a gap of 4 errors


def flows(step, chains):
    """Counts of moves between states, for chains that start in the enumerated law."""
    law, rng = law_of(Enumerated), np.random.default_rng(1)
    start = law.draw(chains, rng)
    with numerics():
        end = kernel_of(Enumerated, step, 1).advance(start, 1, rng)[0]
    counts = np.zeros((16, 16))
    np.add.at(counts, (law.index(start), law.index(end)), 1)
    assert np.trace(counts) < 0.95 * chains
    return counts


def balance_pvalue(counts):
    upper, lower = (c[np.triu_indices(16, 1)] for c in (counts, counts.T))
    seen = upper + lower > 0
    return stats.chi2.sf(((upper - lower)[seen] ** 2 / (upper + lower)[seen]).sum(), seen.sum())


def stationarity_pvalue(counts):
    ends, law = counts.sum(axis=0), law_of(Enumerated).law
    return (
        0.0
        if ends[law == 0].any()
        else stats.chisquare(ends[law > 0], ends.sum() * law[law > 0])[1]
    )


def rank_pvalue(kind, step, sampler, length, runs=250):
    """If X has the conditional law, its rank among the copies is exactly uniform."""
    law, kernel, rng = law_of(kind), kernel_of(kind, step, length), np.random.default_rng(2)
    ranks, moved = [], 0
    for seed, x in enumerate(law.draw(runs, rng)):
        with numerics():
            copies = draw_copies(kernel, sampler, x, 3, 3, seed, 1, lambda count: None)[0][:]
        values = law.statistic(np.vstack([x, copies])) + 1e-9 * rng.random(4)
        ranks.append((values[1:] < values[0]).sum())
        moved += (copies != x).any()
    assert moved > runs / 2
    return stats.chisquare(np.bincount(ranks, minlength=4))[1]


@pytest.fixture
def no_determinant(monkeypatch):
    factors = EstimateTarget.factors

    def without(self, x):
        smooth, volume, gradient = factors(self, x)
        return smooth, np.where(np.isfinite(volume), 0.0, volume), gradient

    monkeypatch.setattr(EstimateTarget, "factors", without)


@pytest.mark.parametrize(
    ("step", "chains"),
    [
        pytest.param(steps.RowSweep, 60_000, marks=pytest.mark.quick),
        (steps.SubsetResample, 60_000),
        pytest.param(pm.Metropolis, 4000, marks=pytest.mark.quick),
        (pm.BinaryGibbsMetropolis, 4000),
    ],
)
def test_detailed_balance_for_the_enumerated_law(step, chains):
    counts = flows(step, chains)
    assert balance_pvalue(counts) > FOUR_ERRORS
    assert stationarity_pvalue(counts) > FOUR_ERRORS


@pytest.fixture
def no_table(monkeypatch):
    monkeypatch.setattr(_row_sweep, "cells_for", lambda *_: None)


def sweep_with(monkeypatch, **constants):
    """The loop over a table, compiled afresh with other constants."""
    loop = types.FunctionType(_loops.sweep_cells.__code__, vars(_loops) | constants)
    fresh = numba.njit(loop)
    monkeypatch.setattr(_cells, "compiled", lambda _: fresh)
    monkeypatch.setattr(_warmup, "_MOST_WORK", 0)


@pytest.mark.parametrize("table", [True, False])
def test_detailed_balance_holds_when_rows_go_by_stretches(table, monkeypatch, request):
    monkeypatch.setattr(_row_sweep, "_STRETCH", 2)
    sweep_with(monkeypatch, STRETCH=2) if table else request.getfixturevalue("no_table")
    counts = flows(lambda model: steps.RowSweep(model=model), 60_000)
    assert balance_pvalue(counts) > FOUR_ERRORS
    assert stationarity_pvalue(counts) > FOUR_ERRORS


def test_a_fixed_row_order_breaks_detailed_balance(monkeypatch, no_table):
    compiled = _row_sweep.compiled

    def in_order(loop):
        return lambda *args: compiled(loop)(*args[:5], 0 * args[5], *args[6:])

    monkeypatch.setattr(_row_sweep, "compiled", in_order)
    assert balance_pvalue(flows(lambda model: steps.RowSweep(model=model), 60_000)) < FOUR_ERRORS


def test_leaving_out_the_determinant_is_caught(no_determinant):
    assert stationarity_pvalue(flows(steps.RowSweep, 60_000)) < FOUR_ERRORS
    assert rank_pvalue(Spherical, steps.GaussianSweep, "hub-and-spoke", 6) < FOUR_ERRORS


@pytest.mark.parametrize("sampler", ["hub-and-spoke", "permuted-serial"])
@pytest.mark.parametrize(
    ("kind", "step"),
    [
        (Enumerated, steps.RowSweep),
        (Enumerated, steps.SubsetResample),
        (Enumerated, pm.Metropolis),
        (Positive, steps.RowSweep),
        (Spherical, steps.GaussianSweep),
        (Spherical, steps.CrankNicolson),
        (Positive, pm.NUTS),
    ],
)
def test_ranks_are_uniform(kind, step, sampler):
    length, runs = (1, 120) if step is pm.NUTS else (3, 200)
    assert rank_pvalue(kind, step, sampler, length, runs) > FOUR_ERRORS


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
    law, rng = law_of(kind), np.random.default_rng(3)
    start = law.draw(20_000, rng)
    with numerics():
        end = kernel_of(kind, step, 10).advance(start, 10, rng)[0]
    fresh = law.draw(20_000, rng)
    assert (end != start).mean() > 0.5
    assert stats.ks_2samp(law.statistic(end), law.statistic(fresh))[1] > FOUR_ERRORS
    assert stats.ks_2samp(end[:, 0], fresh[:, 0])[1] > FOUR_ERRORS


def local_drift(name, damage=lambda hastings: hastings):
    """With no conditioning, local moves alone must keep the model's law. The drift, in errors."""
    family, rng = FAMILIES[name], np.random.default_rng(4)
    objective = loss_for(read_for_estimate(family.model(family.draw(rng)), None).null_model, None)
    with numerics():
        target = target_at(objective, objective.pilot.theta, 1e6, None, 0)
        moves = _row_sweep.RowSweepMoves(target)
        local, moves._fresh = moves._local, 0.0
        moves._local = lambda x, rng: (lambda new, ratio: (new, damage(ratio)))(*local(x, rng))
        start = objective.pilot.simulate(target.theta, 400, rng)
        end = moves.run(start, 10, rng)[0]
        terms = [target.likelihood.logp(target.theta[None], x) for x in (start, end)]
    assert (end != start)[start != 0].mean() > 0.3  # a value on an atom stays
    changes = (terms[1] - terms[0], (target.residuals(end) - target.residuals(start)).sum(axis=1))
    return max(abs(stats.ttest_1samp(change, 0)[0]) for change in changes)


@pytest.mark.parametrize(
    "name",
    [
        "Beta regression",
        "Censored normal",
        "Dirichlet",
        "Hurdle gamma",
        "Multinomial",
        "MvNormal rows",
        "Negative binomial",
        "Two variables, one feeding the other",
        "Von Mises",
    ],
)
def test_local_moves_keep_each_kind_of_support(name, no_table):
    assert local_drift(name) < 4


@pytest.mark.parametrize("name", ["Beta regression", "Dirichlet"])
def test_local_moves_need_their_hastings_ratio(name, no_table):
    assert local_drift(name, lambda ratio: np.where(np.isfinite(ratio), 0.0, ratio)) > 4


def test_blocks_form_a_palindrome():
    for total in range(1, 40):
        for block in range(1, 12):
            lengths = palindrome(total, block)
            assert sum(lengths) == total
            assert lengths == lengths[::-1]


def test_counts_are_looked_up_inside_the_table_and_evaluated_beyond_it():
    y = np.random.default_rng(0).poisson(3, 20)
    estimate = perturbed_mle(poisson_model(y), random_seed=1)
    x = np.array([y, y + 1, np.append(y[1:], 500), np.append(y[1:], -1)], dtype=float)
    with numerics():
        (terms := RowTerms(estimate._target, "RowSweep")).tabulate(estimate._target)
        logp, slopes = terms(x)
    np.testing.assert_allclose(logp, stats.poisson.logpmf(x, estimate.point["rate"]))
    np.testing.assert_allclose(slopes[0, :3], x[:3] - estimate.point["rate"])


def table_drift(name, damage=lambda cells: None):
    """With no conditioning, sweeps over a table must keep the model's law. The drift, in errors."""
    family, rng = FAMILIES[name], np.random.default_rng(4)
    objective = loss_for(read_for_estimate(family.model(family.draw(rng)), None).null_model, None)
    with numerics():
        target = target_at(objective, objective.pilot.theta, 0.02, None, 0)
        damage(cells := _row_sweep.RowSweepMoves(target)._cells)
        cells._basis[:] = 0  # the steps keep the lengths that conditioning gave them
        start = objective.pilot.simulate(target.theta, 1000, rng)
        end = cells.run(start, 10, rng)[0]
        terms = [target.likelihood.logp(target.theta[None], x) for x in (start, end)]
    assert (end != start).mean() > 0.3
    changes = (terms[1] - terms[0], (target.residuals(end) - target.residuals(start)).sum(axis=1))
    return max(abs(stats.ttest_1samp(change, 0)[0]) for change in changes)


@pytest.mark.parametrize("name", ["Weibull", "Beta regression", "Negative binomial", "Ordinal"])
def test_sweeps_over_a_table_keep_the_models_law(name):
    assert table_drift(name) < 4


def test_steps_over_a_table_need_their_hastings_ratio():
    def lopsided(cells):
        cells._reach[..., 1] = np.linspace(0, 8, cells._reach.shape[1])

    assert table_drift("Weibull", lopsided) > 4


@pytest.mark.parametrize("far", [100, 300])
def test_copies_keep_a_narrow_mode_far_from_the_rest(far):
    rng, counts = np.random.default_rng(0), []
    with pm.Model() as model:
        means, scales = [pm.Normal("mu"), far], [pm.HalfNormal("sigma"), 1]
        pm.NormalMixture("y", [0.98, 0.02], means, scales, observed=np.zeros(50))
    for seed in range(15):
        y, draw = rng.normal(far * (rng.random(50) < 0.02)), {"mu": [0.0], "sigma": [1.0]}
        copies = run(model, first, y, idata=draw, copies=19, random_seed=seed).copies
        counts.append((copies > far / 2).sum(axis=1).mean())
    assert abs(np.mean(counts) - 1) < 3 * np.std(counts) / np.sqrt(15)


def test_a_first_sweep_needs_no_pinned_score(monkeypatch):
    monkeypatch.setattr(_warmup, "_sizes_seen", set())
    with pm.Model() as model:
        pm.Poisson("y", 3, observed=np.full(30, 9))
    copies = run(model, first, sampler="hub-and-spoke").copies
    assert abs(copies.mean() - 3) < 4 * np.sqrt(3 / copies.size)
