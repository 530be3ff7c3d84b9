"""The order in which rows are visited, and local moves on the model's graph."""

import numpy as np
import pytest

from pymc_acss import steps
from pymc_acss._copies.samplers import numerics
from pymc_acss.steps import _cells, _loops, _row_sweep
from tests.small_laws import Enumerated, new_kernel
from tests.steps.measures import (
    FOUR_ERRORS,
    balance_pvalue,
    drift,
    family_target,
    flows,
    stationarity_pvalue,
)


def enumerated_flows(on_a_table):
    kernel = new_kernel(Enumerated, lambda model: steps.RowSweep(model=model), 1)
    assert (kernel.moves._cells is not None and kernel.moves.share == 1) == on_a_table
    return flows(kernel, 60_000)


def test_detailed_balance_holds_on_a_table():
    counts = enumerated_flows(on_a_table=True)
    assert balance_pvalue(counts) > FOUR_ERRORS
    assert stationarity_pvalue(counts) > FOUR_ERRORS


def test_detailed_balance_holds_on_the_graph(no_table):
    counts = enumerated_flows(on_a_table=False)
    assert balance_pvalue(counts) > FOUR_ERRORS
    assert stationarity_pvalue(counts) > FOUR_ERRORS


def test_a_table_swept_one_way_breaks_detailed_balance(monkeypatch):
    sweep = _cells.Cells._sweep

    def forwards(cells, places, steps, visits, rng):
        return sweep(cells, places, steps, cells._visits, rng)

    monkeypatch.setattr(_cells.Cells, "_sweep", forwards)
    assert balance_pvalue(enumerated_flows(on_a_table=True)) < FOUR_ERRORS


def test_a_fixed_row_order_breaks_detailed_balance(monkeypatch, no_table):
    sweep = _loops.compiled(_loops.sweep_rows)

    def in_order(state, proposal, gradient, allowance, visits, *rest):
        sweep(state, proposal, gradient, allowance, np.sort(visits), *rest)

    monkeypatch.setattr(_row_sweep, "compiled", lambda _: in_order)
    assert balance_pvalue(enumerated_flows(on_a_table=False)) < FOUR_ERRORS


def local_drift(name, with_hastings=True):
    """With no conditioning, local moves alone must keep the model's law."""
    rng = np.random.default_rng(4)
    target = family_target(name, 1e6, rng)
    with numerics():
        moves = _row_sweep.RowSweepMoves(target)
        local = moves._local

        def without_hastings(x, rng):
            new, ratio = local(x, rng)
            return new, np.where(np.isfinite(ratio), 0.0, ratio)

        moves._local = local if with_hastings else without_hastings
        moves._fresh_share = 0.0
        start = target.pilot.simulate(target.theta, 400, rng)
        end, _ = moves.run(start, 10, rng)
    assert (end != start)[start != 0].mean() > 0.3  # a value on an atom stays
    return drift(target, start, end)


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
    assert local_drift(name, with_hastings=False) > 4
