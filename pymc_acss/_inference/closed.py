"""Closed testing: family-wise error control from tests of every intersection."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pymc_acss._anchors.penalties import PenaltyOption
from pymc_acss._arguments import check_between
from pymc_acss._base import Concern, Seed, warn
from pymc_acss._copies.diagnostics import why_untested
from pymc_acss._copies.options import explains_unknown_options, options_in
from pymc_acss._copies.samplers import progress
from pymc_acss._inference.departures import departure
from pymc_acss._inference.point_nulls import PointNulls
from pymc_acss._report.tabled import Tabled
from pymc_acss.steps._pymc import StepOption

# This many have 1,023 intersections, and each one more doubles that.
MAX_HYPOTHESES = 10


@dataclass(frozen=True, eq=False, repr=False)
class ClosedTest(Tabled):
    """The result of `closed_test`.

    Attributes
    ----------
    table : DataFrame
        A row for each hypothesis: its `value`, its own `pvalue`, `adjusted_pvalue` and whether it
        is `rejected`. An adjusted p-value above `alpha` is a lower bound, because the tests that
        could only raise it are skipped.
    alpha : float
        The family-wise level.
    tests : int
        The number of intersections that were tested.
    """

    table: pd.DataFrame
    alpha: float
    tests: int
    _untested: int = 0
    _notes: tuple[str, ...] = ()

    def _parts(self) -> tuple[str, pd.DataFrame, list[str]]:
        rejected = self.table["rejected"].sum()
        count = len(self.table)
        headline = (
            f"Closed test: {rejected} of {count} rejected at family-wise level {self.alpha:g}"
        )
        if self._untested:
            headline += f"; {self._untested} of the intersections not tested, and so retained"
        tested = f"{self.tests} of {2**count - 1} intersections tested"
        return headline, self.table, [tested, *(f"Note: {note}" for note in self._notes)]


@explains_unknown_options
def closed_test(
    model: Any,
    data: Any,
    hypotheses: Mapping[str, float],
    *,
    alpha: float = 0.05,
    adjust: bool | None = None,
    copies: int = 999,
    alternative: str = "greater",
    vectorized: bool = False,
    sampler: str = "auto",
    step: StepOption = None,
    steps: int | None = None,
    noise: float | None = None,
    sigma: float | None = None,
    penalty: PenaltyOption = "auto",
    cores: int | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> ClosedTest:
    """Test several parameters' values, with a chance of about `alpha` of any false rejection.

    A hypothesis is rejected if every intersection that holds it is. Each intersection is an aCSS
    test with the score statistic for a canonical link, and else with the likelihood ratio.

    Parameters
    ----------
    model : pymc.Model, bambi.Model or None
        The model with all of the parameters free.
    data : array-like, mapping or None
        As for `test`.
    hypotheses : mapping of str to float
        At most 10 values on the user's scale, as in `{"beta[1]": 0.0}`.
    alpha : float
        The family-wise level.
    alternative : {"greater"}
        It cannot be changed, since each hypothesis is two-sided.
    adjust, copies, vectorized, sampler, step, steps, noise, sigma, penalty
        As for `test`.
    cores, progressbar, random_seed
        As for `test`.

    Returns
    -------
    ClosedTest

    Examples
    --------
    The first group's mean is 0, and the second's is not.

    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_acss as pm_acss
    >>> values = np.linspace(-1.5, 1.5, 20)[:, None] + [0, 2]
    >>> with pm.Model() as model:
    ...     y = pm.Normal("y", pm.Normal("mu", shape=2), 1, observed=values)
    >>> result = pm_acss.closed_test(
    ...     model, None, {"mu[0]": 0, "mu[1]": 0}, copies=99, progressbar=False, random_seed=1
    ... )
    >>> result.table["rejected"].to_dict()
    {'mu[0]': False, 'mu[1]': True}
    """
    options = options_in(locals())
    check_between("alpha", alpha, 0, 1)
    _check_hypotheses(hypotheses)
    if alternative != "greater":
        raise ValueError("alternative does not apply: each hypothesis is two-sided. Leave it out.")
    options.require_level(alpha, "alpha")

    nulls = PointNulls(model, data, list(hypotheses), options)
    values = {one.index: one.unconstrained(hypotheses[one.label]) for one in nulls.elements}
    if len(values) < len(hypotheses):
        raise ValueError("hypotheses names one element twice. Give each a single value.")
    return _test_intersections(nulls, values, hypotheses, alpha, progressbar)


def _check_hypotheses(hypotheses: Any) -> None:
    if not isinstance(hypotheses, Mapping) or not hypotheses:
        raise TypeError('hypotheses must map parameters to values, as in {"beta[1]": 0.0}.')
    if len(hypotheses) > MAX_HYPOTHESES:
        raise ValueError(
            f"hypotheses holds {len(hypotheses)}, and the limit is {MAX_HYPOTHESES}, since each "
            "one doubles the number of tests. Split them into families, and divide alpha among "
            "those."
        )


def _intersections(count: int) -> Iterator[list[int]]:
    """Each hypothesis alone, for its own p-value; then the rest, from the largest down."""
    for size in (1, *range(count, 1, -1)):
        for members in combinations(range(count), size):
            yield list(members)


def _test_intersections(
    nulls: PointNulls,
    values: dict[int, float],
    hypotheses: Mapping[str, float],
    alpha: float,
    progressbar: bool,
) -> ClosedTest:
    """`values` holds the same as `hypotheses`, but unconstrained and by index in θ."""
    indices = list(values)
    count = len(indices)
    own = np.zeros(count)
    adjusted = np.zeros(count)
    tests = 0
    untested = 0
    concerns: list[Concern] = []
    with progress(progressbar, "Testing intersections", 2**count - 1) as advance:
        for members in _intersections(count):
            advance(1)
            all_retained = (adjusted[members] > alpha).all()
            if all_retained:
                continue
            fixed = [indices[member] for member in members]
            drawn = nulls.copies_under({index: values[index] for index in fixed})
            pvalue = drawn.pvalue(departure(nulls.objective, fixed, signed=False), "greater")
            adjusted[members] = np.maximum(adjusted[members], pvalue)
            if len(members) == 1:
                own[members] = pvalue
            tests += 1
            if why_untested(drawn.estimate, drawn.diagnostics) is not None:
                untested += 1
            concerns += drawn.concerns

    last_of_each_kind = {concern.kind: concern.text for concern in concerns if not concern.is_note}
    for text in last_of_each_kind.values():
        warn(f"In some intersection: {text}")
    columns = {
        "value": list(hypotheses.values()),
        "pvalue": own,
        "adjusted_pvalue": adjusted,
        "rejected": adjusted <= alpha,
    }
    notes = tuple(dict.fromkeys(concern.text for concern in concerns if concern.is_note))
    return ClosedTest(pd.DataFrame(columns, index=list(hypotheses)), alpha, tests, untested, notes)
