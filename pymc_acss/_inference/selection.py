"""Choosing the first of several models that fits."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_acss._anchors.fitted import fit_of
from pymc_acss._anchors.penalties import PenaltyOption
from pymc_acss._arguments import check_between
from pymc_acss._base import Seed, warn
from pymc_acss._copies.copies import copies_of
from pymc_acss._copies.options import explains_unknown_options, options_in
from pymc_acss._copies.routes import estimate_anchor
from pymc_acss._copies.samplers import numerics
from pymc_acss._inference.check import explained
from pymc_acss._inference.ranking import rank
from pymc_acss._inference.same_data import read_on_same_data
from pymc_acss._model.as_fitted import as_fitted
from pymc_acss._report.check import CheckResult
from pymc_acss._report.tabled import Tabled
from pymc_acss._variables.context import read_context
from pymc_acss.stats._battery import Choice
from pymc_acss.steps._pymc import StepOption


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Tabled):
    """The result of `select`.

    Attributes
    ----------
    selected : hashable or None
        The name, or the position in the list, of the first model that was tested and not rejected.
        None if there is none.
    model : pymc.Model, bambi.Model or None
        That model.
    table : DataFrame
        A row for each model: its `pvalue`; `adjusted_pvalue`, the largest so far in the order;
        whether it is `rejected`; whether it had an estimate, `is_ssosp`; whether it was `tested`;
        and the statistic with the smallest p-value, `worst`.
    checks : dict of CheckResult
        The result of `check` for each model.
    """

    selected: Any
    model: Any
    table: pd.DataFrame
    checks: dict[Any, CheckResult]

    def _headline(self) -> str:
        untested = [str(key) for key, check in self.checks.items() if not check.tested]
        if self.model is not None:
            headline = f"Selected: {self.selected}"
        elif untested:
            headline = "No model is selected"
        else:
            headline = "Every model is rejected"
        if untested:
            headline += f" (not tested, and so passed over: {', '.join(untested)})"
        return headline

    def _parts(self) -> tuple[str, pd.DataFrame, list[str]]:
        warnings = []
        advice = []
        notes = []
        for key, check in self.checks.items():
            warnings += [f"Warning, {key}: {text}" for text in check.warnings]
            advice += [f"{key}: {finding.advice}" for finding in check._findings]
            notes += [f"Note, {key}: {text}" for text in check._notes]
        return self._headline(), self.table, warnings + advice + notes


@explains_unknown_options
def select(
    models: Mapping[Any, Any] | Sequence[Any],
    data: Any = None,
    *,
    alpha: float = 0.05,
    statistics: Any = None,
    exclude: str | Iterable[str] = (),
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
) -> Selection:
    """Check each model, and pick the first that was tested and not rejected.

    If one of the models is true, the chance of passing over it is about `alpha` at most.

    Parameters
    ----------
    models : list or mapping
        Models of the same data, simplest first. A mapping gives them names.
    data : array-like or mapping, optional
        As for `test`.
    alpha : float
        The level of each check.
    statistics, exclude
        As for `check`.
    adjust, copies, alternative, vectorized, sampler, step, steps, noise, sigma, penalty
        As for `test`.
    cores, progressbar, random_seed
        As for `test`.

    Returns
    -------
    Selection

    Examples
    --------
    These counts vary far more than a Poisson law allows.

    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_acss as pm_acss
    >>> counts = np.random.default_rng(0).geometric(0.1, size=50)
    >>> with pm.Model() as poisson:
    ...     y = pm.Poisson("y", pm.Exponential("rate", 1), observed=counts)
    >>> with pm.Model() as geometric:
    ...     y = pm.Geometric("y", pm.Beta("p", 1, 1), observed=counts)
    >>> models = {"Poisson": poisson, "geometric": geometric}
    >>> pm_acss.select(models, copies=99, progressbar=False, random_seed=1).selected
    'geometric'
    """
    options = options_in(locals())
    check_between("alpha", alpha, 0, 1)
    if not isinstance(models, Mapping | list | tuple) or not models:
        raise TypeError("models must be a list or a mapping that holds at least one model.")
    options.require_level(alpha, "alpha")
    named = dict(models) if isinstance(models, Mapping) else dict(enumerate(models))
    choice = Choice.read(statistics, exclude, vectorized)

    adapters = [as_fitted(model, data) for model in named.values()]
    each_read = read_on_same_data(adapters, data)
    anchors = [estimate_anchor(read, options.falling_back()) for read in each_read]
    pairs = zip(anchors, adapters, strict=True)
    fits = [
        fit_of(anchor, options.seed, read_context(adapter, not choice.given))
        for anchor, adapter in pairs
    ]
    with numerics():
        batteries = choice.batteries(fits)
    checks = {}
    for place, key in enumerate(named):
        drawn = copies_of(anchors[place], options, choice.given, fits[place], keep=False)
        checks[key] = explained(rank(drawn, batteries[place], alternative), adapters[place], choice)
    for key, check in checks.items():
        for text in check.warnings:
            warn(f"Model {key!r}: {text}")

    table = _table(checks, alpha)
    for key, retained in zip(named, table["tested"] & ~table["rejected"], strict=True):
        if retained:
            return Selection(key, named[key], table, checks)
    return Selection(None, None, table, checks)


def _table(checks: dict[Any, CheckResult], alpha: float) -> pd.DataFrame:
    """A model is rejected only if every tested model before it is, which keeps the level."""
    results = list(checks.values())
    tested = np.array([check.tested for check in results])
    table = pd.DataFrame({"pvalue": [check.pvalue for check in results]}, index=list(checks))
    table["adjusted_pvalue"] = table["pvalue"].where(tested).cummax().fillna(1.0)
    table["rejected"] = table["adjusted_pvalue"] <= alpha
    table["is_ssosp"] = [check.estimate.is_ssosp for check in results]
    table["worst"] = [check._worst for check in results]
    table["tested"] = tested
    return table
