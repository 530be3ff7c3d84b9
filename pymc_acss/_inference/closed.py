"""Closed testing: family-wise error control from tests of every intersection."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pymc_acss._anchors.penalties import loss_for
from pymc_acss._arguments import check_between
from pymc_acss._base import warn
from pymc_acss._copies.diagnostics import why_untested
from pymc_acss._copies.options import read_options
from pymc_acss._copies.routes import acss_copies
from pymc_acss._copies.samplers import numerics, progress
from pymc_acss._inference.departures import departure
from pymc_acss._inference.elements import find_element, read_for_elements
from pymc_acss._report.tabled import Tabled

MAX_HYPOTHESES = 10


@dataclass(frozen=True, eq=False, repr=False)
class ClosedTest(Tabled):
    """The result of `closed_test`.

    Attributes:
        table: A row for each hypothesis: its `value`, its own `pvalue`, `adjusted_pvalue` and
            whether it is `rejected`. An adjusted p-value above `alpha` is a lower bound, because
            the tests that could only raise it are skipped.
        alpha: The family-wise level.
        tests: The number of intersections that were tested.
    """

    table: pd.DataFrame
    alpha: float
    tests: int
    _untested: int = 0

    def _parts(self) -> tuple[str, pd.DataFrame, list[str]]:
        rejected, count = self.table["rejected"].sum(), len(self.table)
        headline = (
            f"Closed test: {rejected} of {count} rejected at family-wise level {self.alpha:g}"
        )
        if self._untested:
            headline += f"; {self._untested} of the intersections not tested, and so retained"
        return headline, self.table, [f"{self.tests} of {2**count - 1} intersections tested"]


def closed_test(
    model: Any, data: Any, hypotheses: Mapping[str, float], *, alpha: float = 0.05, **options: Any
) -> ClosedTest:
    """Test several parameters' values, with a chance of about `alpha` of any false rejection.

    A hypothesis is rejected if every intersection that holds it is. Each intersection is an aCSS
    test with the score statistic for a canonical link, and else with the likelihood ratio.

    Args:
        model: The model with all of the parameters free.
        data: The data, as for `test`.
        hypotheses: At most 10 values on the user's scale, as in `{"beta[1]": 0.0}`.
        alpha: The family-wise level.
        **options: The keyword options of `test`.
    """
    settings = read_options(**options)
    check_between("alpha", alpha, 0, 1)
    if not isinstance(hypotheses, Mapping) or not hypotheses:
        raise TypeError('hypotheses must map parameters to values, as in {"beta[1]": 0.0}.')
    if (count := len(hypotheses)) > MAX_HYPOTHESES:
        raise ValueError(
            f"hypotheses holds {count}, and the limit is {MAX_HYPOTHESES}, since each one doubles "
            "the number of tests. Split them into families, and divide alpha among those."
        )
    if settings.alternative != "greater":
        raise ValueError("alternative does not apply: each hypothesis is two-sided. Leave it out.")
    settings.require_level(alpha, "alpha")
    model_data, quiet = (
        read_for_elements(hypotheses, model, data),
        replace(settings.falling_back(), progressbar=False),
    )
    concerns: dict[str, str] = {}
    with numerics():
        objective = loss_for(model_data.null_model, settings.penalty)
    elements = [find_element(model_data.null_model, objective, label) for label in hypotheses]
    nulls = [(e.index, e.unconstrained(hypotheses[e.label])) for e in elements]
    if len(dict(nulls)) < count:
        raise ValueError("hypotheses names one element twice. Give each a single value.")
    own, adjusted, tests, untested = np.zeros(count), np.zeros(count), 0, 0
    with progress(settings.progressbar, "Testing intersections", 2**count - 1) as advance:
        for size in (1, *range(count, 1, -1)):
            for members in map(list, combinations(range(count), size)):
                advance(1)
                if (adjusted[members] > alpha).all():
                    continue
                fixed = dict(nulls[i] for i in members)
                copies = acss_copies(model_data, quiet, objective=objective.fixing(fixed))
                pvalue = copies.pvalue(departure(objective, list(fixed), False), "greater")
                adjusted[members], tests = np.maximum(adjusted[members], pvalue), tests + 1
                untested += why_untested(copies.estimate, copies.diagnostics) is not None
                if size == 1:
                    own[members] = pvalue
                concerns |= {concern.kind: concern.text for concern in copies.concerns}
    for message in concerns.values():
        warn(f"In some intersection: {message}")
    columns = {"value": list(hypotheses.values()), "pvalue": own, "adjusted_pvalue": adjusted}
    table = pd.DataFrame({**columns, "rejected": adjusted <= alpha}, index=list(hypotheses))
    return ClosedTest(table, alpha, tests, untested)
