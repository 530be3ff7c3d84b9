"""Sweeps over a table of the rows."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_acss as pm_acss
from pymc_acss._copies.samplers import numerics
from pymc_acss.steps import _cells
from pymc_acss.steps._row_sweep import RowSweepMoves
from tests.helpers import first, run
from tests.steps.measures import drift, family_target


def table_drift(name, damage=lambda cells: None):
    """With no conditioning, sweeps over a table must keep the model's law."""
    rng = np.random.default_rng(4)
    target = family_target(name, 0.02, rng)
    with numerics():
        cells = RowSweepMoves(target)._cells
        damage(cells)
        # The steps keep the lengths that conditioning gave them.
        cells._basis.data[:] = 0
        cells._metric[:] = 0
        start = target.pilot.simulate(target.theta, 1000, rng)
        end, _ = cells.run(start, 10, rng)
    assert (end != start).mean() > 0.3
    return drift(target, start, end)


@pytest.mark.parametrize(
    "name", ["Weibull", "Beta regression", "Negative binomial", "Ordinal", "Censored normal"]
)
def test_sweeps_over_a_table_keep_the_models_law(name):
    assert table_drift(name) < 4


def test_steps_over_a_table_need_their_hastings_ratio():
    def lopsided(cells):
        cells._reach[..., 1] = np.linspace(0, 8, cells._reach.shape[1])

    assert table_drift("Weibull", lopsided) > 4


@pytest.mark.parametrize("far", [100, 300])
def test_copies_keep_a_narrow_mode_far_from_the_rest(far):
    with pm.Model() as model:
        means = [pm.Normal("mu"), far]
        scales = [pm.HalfNormal("sigma"), 1]
        pm.NormalMixture("y", [0.98, 0.02], means, scales, observed=np.zeros(50))
    rng = np.random.default_rng(0)
    draw = {"mu": [0.0], "sigma": [1.0]}
    counts = []
    for seed in range(15):
        y = rng.normal(far * (rng.random(50) < 0.02))
        copies = run(model, first, y, idata=draw, copies=19, random_seed=seed).copies
        counts.append((copies > far / 2).sum(axis=1).mean())
    assert abs(np.mean(counts) - 1) < 3 * np.std(counts) / np.sqrt(15)


def test_a_sweep_needs_no_pinned_score(monkeypatch):
    loops = []
    compiled = _cells.compiled
    monkeypatch.setattr(_cells, "compiled", lambda loop: loops.append(loop) or compiled(loop))
    with pm.Model() as model:
        pm.Poisson("y", 3, observed=np.full(30, 9))
    copies = run(model, first, sampler="hub-and-spoke").copies
    assert loops  # so a table was made
    assert abs(copies.mean() - 3) < 4 * np.sqrt(3 / copies.size)


def censored(lower, upper):
    return lambda mean, y: pm.Censored("y", pm.Normal.dist(mean, 1), lower, upper, observed=y)


def hurdle(mean, y):
    pm.HurdleLogNormal("y", 0.7, mean, 1, observed=y)


@pytest.mark.parametrize(
    ("law", "chances"),
    [
        (censored(None, 0.5), {0.5: stats.norm.sf(0.5)}),
        (censored(-0.3, 1.5), {-0.3: stats.norm.cdf(-0.3), 1.5: stats.norm.sf(1.5)}),
        (censored(None, -0.8), {-0.8: stats.norm.sf(-0.8)}),
        (hurdle, {0: 0.3}),
    ],
)
def test_a_table_gives_each_atom_its_chance(law, chances, monkeypatch):
    """With a loose pin, copies soon forget data that lie all on one atom."""
    monkeypatch.delattr(RowSweepMoves, "_run_on_the_graph")
    y = np.full(40, float(next(iter(chances))))
    y[:3] = 1 if law is hurdle else min(chances) + (0.1 if len(chances) > 1 else -1)
    with pm.Model() as model:
        law(pm.Normal("mean"), y)
    with pytest.warns(pm_acss.AcssWarning):
        options = {"noise": 1e6, "steps": 100, "copies": 499, "sampler": "hub-and-spoke"}
        copies = run(model, first, idata={"mean": [0.0]}, **options).copies
    for atom, chance in chances.items():
        error = np.sqrt(chance * (1 - chance) / copies.size)
        assert abs(np.mean(copies == atom) - chance) < 4 * error


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_slopes_that_move_together_are_merged_and_give_the_same_score(unit):
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(6, 20, 2)) @ rng.normal(size=(6, 2, 5))
    slopes[..., 0] = unit * rng.normal(size=(6, 20))
    entries = np.concatenate([rng.normal(size=(6, 20, 1)), slopes], axis=2)
    basis = rng.normal(size=(6, 5, 4))
    basis[:, 0] /= unit
    merged, own_basis = _cells._with_fewest_slopes(entries, basis)
    assert merged.shape == (6, 20, 4)
    np.testing.assert_allclose(merged[..., 1:] @ own_basis, slopes @ basis, atol=1e-10)
