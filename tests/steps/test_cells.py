"""Sweeps over a table of the rows."""

import numpy as np
import pymc as pm
import pytest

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
        cells._basis[:] = 0  # the steps keep the lengths that conditioning gave them
        start = target.pilot.simulate(target.theta, 1000, rng)
        end, _ = cells.run(start, 10, rng)
    assert (end != start).mean() > 0.3
    return drift(target, start, end)


@pytest.mark.parametrize("name", ["Weibull", "Beta regression", "Negative binomial", "Ordinal"])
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
