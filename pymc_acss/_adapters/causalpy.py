"""CausalPy: an experiment fits its model to some rows of a table, and then predicts the others."""

import re
import sys
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import scipy

from pymc_acss._adapters.adapter import LibraryFrame, attribute
from pymc_acss._adapters.holder import HolderAdapter
from pymc_acss._adapters.remedies import Advice, Change, Form, Remedy
from pymc_acss._base import Array, UnsupportedModelError
from pymc_acss._compat import arviz_groups, is_arviz_container, untreated_rows

# The attributes that name a column with a part in the design, which the formula need not use.
_ROLES = (
    "time_variable_name",
    "time_fe_variable",
    "unit_variable_name",
    "unit_fe_variable",
    "group_variable_name",
    "running_variable_name",
)
_QUOTED_OR_BARE_NAME = re.compile(r"""Q\(\s*(["'])(.*?)\1\s*\)|([^\W\d]\w*)""")


def _is_a(given: Any, design: str) -> bool:
    """Whether it is of this class of CausalPy's, which is never imported here."""
    kind = getattr(sys.modules.get("causalpy"), design, None)
    return kind is not None and isinstance(given, kind)


class CausalPyAdapter(HolderAdapter):
    @classmethod
    def accepts(cls, given: Any) -> bool:
        module = sys.modules.get("causalpy.experiments.base")
        return module is not None and isinstance(given, module.BaseExperiment)

    @cached_property
    def model(self) -> pm.Model:
        reason = _why_untestable(self.given)
        if reason:
            raise UnsupportedModelError(
                f"This {type(self.given).__name__} cannot be tested: {reason}"
            )
        return self.held.model

    @cached_property
    def frame(self) -> LibraryFrame | None:
        """None if the rows that were fitted are not found, as when the table has changed since."""
        data = self.given.data
        response, predictors = self._named_columns
        fitted = self._fitted_response()
        if fitted is None:
            return None
        is_complete = data[response + predictors].notna().all(axis=1).to_numpy()
        candidates = (np.flatnonzero(mask & is_complete) for mask in _row_choices(self.given))
        matching = (rows for rows in candidates if _match(data[response].iloc[rows], fitted))
        kept = next(matching, None)
        if kept is None:
            return None
        roles = [attribute(self.given, role) for role in _ROLES]
        dates = data.select_dtypes(["datetime", "datetimetz"]).columns
        wanted = {*response, *predictors, *roles, *dates}
        columns = data[[name for name in data.columns if name in wanted]]
        if isinstance(data.index, pd.DatetimeIndex):  # CausalPy has named it "obs_ind"
            columns = columns.rename_axis(index=None)
        return LibraryFrame(columns, frozenset(map(str, response)), kept)

    @cached_property
    def _named_columns(self) -> tuple[list[Any], list[Any]]:
        """Those of the response, and those of the predictors."""
        if _is_a(self.given, "SyntheticControl"):
            return list(self.given.treated_units), list(self.given.control_units)
        left, _, right = (attribute(self.given, "formula") or "").partition("~")
        return _columns_in(left, self.given.data), _columns_in(right, self.given.data)

    def _fitted_response(self) -> Array | None:
        """A row for each of the table's that was fitted. The model now holds a dummy."""
        name = self.model.observed_RVs[0].name
        groups = arviz_groups(self.posterior) if is_arviz_container(self.posterior) else {}
        stored = groups.get("observed_data", {}).get(name)
        return None if stored is None else stored.values.reshape(len(stored), -1)

    def advise(self, remedy: Remedy) -> Advice | None:
        has_formula = attribute(self.given, "formula") is not None
        are_columns = all(name in self.given.data.columns for name in remedy.columns)
        term = _term(remedy, self.given.data) if has_formula and are_columns else None
        return None if term is None else Advice(f"Add {term} to the formula.")


def _why_untestable(experiment: Any) -> str | None:
    """The end of a refusal, with a remedy where there is one."""
    model = experiment.model
    if not isinstance(model, pm.Model):
        return (
            f"it was fitted with {type(model).__name__}, which is no PyMC model. Fit it with one "
            "from causalpy.pymc_models."
        )
    if not model.observed_RVs:
        return (
            f"{type(model).__name__} keeps no observed variable in its own PyMC model. Fit it "
            "with causalpy.pymc_models.LinearRegression."
        )
    if _is_a(experiment, "InstrumentalVariable"):
        return (
            "the treatment is both a response and a fixed predictor, so the model cannot simulate "
            "data. Check the regressions of the treatment and of the outcome on the instruments, "
            "each as a model of its own."
        )
    if _is_a(experiment, "SyntheticDifferenceInDifferences"):
        return (
            "its likelihood is a device for choosing weights, which uses the same values twice, "
            "and is no law of the data. Check a SyntheticControl on these data."
        )
    if attribute(experiment, "fe_method") == "demeaned":
        return (
            "demeaning makes each unit's rows sum to zero, and the model takes them for "
            'independent. Fit it with fe_method="dummies".'
        )
    return None


def _columns_in(formula: str, data: pd.DataFrame) -> list[Any]:
    names = {quoted or bare for _, quoted, bare in _QUOTED_OR_BARE_NAME.findall(formula)}
    return [name for name in data.columns if name in names]


def _row_choices(experiment: Any) -> Iterator[Array]:
    """Masks of the rows that one design or another fits. The stored response shows which it was."""
    data = experiment.data
    yield np.ones(len(data), dtype=bool)
    start = attribute(experiment, "treatment_time")
    if start is not None:
        yield np.asarray(data.index < start)
    untreated = untreated_rows(experiment)
    if untreated is not None:
        yield untreated
    for name in ("treatment_threshold", "kink_point"):
        centre = attribute(experiment, name)
        if centre is not None:
            running = data[experiment.running_variable_name].to_numpy()
            reach = experiment.bandwidth
            distance = np.abs(running - centre)
            yield (distance <= reach) & (distance >= (attribute(experiment, "donut_hole") or 0))
            yield (centre - reach <= running) & (running <= centre + reach)  # rounds otherwise


def _match(response: pd.DataFrame, fitted: Array) -> bool:
    """Whether these are the fitted rows. A formula may transform a column, or combine several."""
    if len(response) != len(fitted):
        return False
    if response.shape != fitted.shape:
        return True
    theirs = scipy.stats.rankdata(fitted, axis=0)
    return any(np.array_equal(response.rank(ascending=up), theirs) for up in (True, False))


def _term(remedy: Remedy, data: pd.DataFrame) -> str | None:
    """The change as a term of a Patsy formula, if it is one."""
    names = [name if name.isidentifier() else f"Q({name!r})" for name in remedy.columns]
    if remedy.change is Change.PRODUCT:
        return ":".join(names)
    if len(names) != 1 or remedy.change not in (Change.COLUMN, Change.CURVE, Change.GROUPS):
        return None
    (name,) = names
    if remedy.change is Change.GROUPS or remedy.form is Form.LEVELS:
        return f"C({name})"
    if remedy.change is Change.COLUMN and remedy.form is Form.LINE:
        return name
    if pd.api.types.is_datetime64_any_dtype(data[remedy.columns[0]]):
        name = f"elapsed({name})"
    if remedy.form is Form.LOG:
        return f"np.log({name})"
    if remedy.form is Form.SPLINE:
        # Unlike bs, it goes on past the fitted rows, where the experiment predicts.
        return f"cr({name}, df={remedy.df}, constraints='center')"
    square = f"I({name} ** 2)"
    return square if remedy.change is Change.CURVE else f"{name} + {square}"
