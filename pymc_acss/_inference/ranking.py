"""A battery of statistics, ranked on one set of copies."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_acss._base import Array
from pymc_acss._causes.evidence import Evidence, Tested
from pymc_acss._copies.combine import combine
from pymc_acss._copies.copies import Copies, Evaluated
from pymc_acss._copies.diagnostics import why_untested
from pymc_acss._copies.pvalues import effect
from pymc_acss._design.design import in_words
from pymc_acss._design.reading import designs_of
from pymc_acss._panels.recorder import Recorder
from pymc_acss._residuals.residuals import mean_square
from pymc_acss._variables.observed import Observed
from pymc_acss.stats._battery import weights_of
from pymc_acss.stats._statistic import Statistic, of_batches


@dataclass(frozen=True, eq=False)
class Ranking:
    """The arrays have an entry for each statistic. One that is fixed has NaN for its p-values."""

    copies: Copies
    battery: list[Statistic]
    evaluated: Evaluated
    pvalues: Array
    adjusted_pvalues: Array
    evidence: Evidence  # for the search for causes
    recorder: Recorder  # for the plots

    @property
    def pvalue(self) -> float:
        """For all the statistics together. Each adjusted p-value already allows for the others."""
        return float(self.adjusted_pvalues[~self.evaluated.fixed].min(initial=1.0))

    def table(self) -> pd.DataFrame:
        raw, values, fixed = self.evaluated
        columns = {
            "statistic": raw[:, 0],
            "effect": [effect(row[0], row[1:]) for row in values],
            "pvalue": self.pvalues,
            "adjusted_pvalue": self.adjusted_pvalues,
            "fixed": fixed,
        }
        table = pd.DataFrame(columns, index=[one.name for one in self.battery])
        if self.copies.anchor.adjusts:
            table["adjusted_statistic"] = values[:, 0]
        variables = [one._about.variable if one._about else "" for one in self.battery]
        if any(variables):
            every_variable = ", ".join(self.copies.model_data.names)
            table["variable"] = [variable or every_variable for variable in variables]
            table["where"] = list(map(self._where, self.battery))
        return table

    def _where(self, statistic: Statistic) -> str:
        where = statistic._about.where if statistic._about else None
        return in_words(where(self.evidence.data)[0]) if where else ""


def _mean_square(variable: Observed) -> Statistic:
    """It is not tested. On the copies, it shows whether the model fits this variable's spread."""
    return of_batches(
        lambda batch: np.nan_to_num(mean_square(batch.normal[:, variable.span])), "the mean square"
    )


def rank(copies: Copies, battery: list[Statistic], alternative: str) -> Ranking:
    """Evaluate the battery in one pass over the copies, and rank the data among them.

    Statistics that conditioning has fixed are dropped. If no test could be run, p is 1.
    """
    fit = copies.fit
    variables = fit.likelihood.variables
    recorder = Recorder(designs_of(fit).whole)
    everything = copies.evaluated([*battery, *map(_mean_square, variables)], recorder)
    evaluated = Evaluated(*(part[: len(battery)] for part in everything))
    by_rule = [bool(one._about and one._about.may_be_constant) for one in battery]
    evaluated = evaluated._replace(fixed=evaluated.fixed & ~np.array(by_rule))
    squares = everything.values[len(battery) :, 1:]

    free = ~evaluated.fixed
    pvalues = np.full(len(battery), np.nan)
    adjusted = pvalues.copy()
    if why_untested(copies.estimate, copies.diagnostics):
        pvalues[free] = adjusted[free] = 1.0  # or random residuals would decide p
    elif free.any():
        weights = weights_of(battery)[free]
        pvalues[free], adjusted[free] = combine(evaluated.values[free], alternative, weights)

    tested = [
        Tested(battery[i], evaluated.raw[i], evaluated.values[i], pvalues[i], adjusted[i])
        for i in np.flatnonzero(free)
    ]
    evidence = Evidence(fit, tested, dict(zip(fit.model_data.names, squares, strict=True)))
    return Ranking(copies, battery, evaluated, pvalues, adjusted, evidence, recorder)
