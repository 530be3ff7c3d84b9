"""Conditional independence of X and Y given Z, from a model of X given Z alone."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_acss._adapters import adapt
from pymc_acss._anchors.anchor import Anchor
from pymc_acss._anchors.fitted import fit_of
from pymc_acss._anchors.penalties import PenaltyOption
from pymc_acss._base import Array, Seed, warn
from pymc_acss._copies.copies import copies_of
from pymc_acss._copies.options import explains_unknown_options, options_in
from pymc_acss._copies.routes import anchor_for
from pymc_acss._design.reading import designs_of
from pymc_acss._linalg import orthonormal, without
from pymc_acss._report.assemble import result_of
from pymc_acss._report.result import AcssResult
from pymc_acss._residuals.batch import Batch
from pymc_acss._residuals.fit import Fit
from pymc_acss._variables.data import as_floats, position, refuse_values
from pymc_acss.stats._statistic import Statistic, from_function, name_of, of_batches
from pymc_acss.steps._pymc import StepOption

# Half-periods over the ranks of Y: a trend, a U, and two wavier shapes. More would dilute these.
_FREQUENCIES = np.arange(1, 5)
# Up to this many distinct values, Y is like a set of levels, and its residuals get no waves.
_FEW_VALUES = 10
# The standard deviation of |z| for a normal z, so that sizes and values weigh alike.
_SD_OF_SIZE = 0.6


@explains_unknown_options
def conditional_independence(
    model: Any,
    data: Any,
    y: Any,
    T: Callable[[Any, Array], Any] | None = None,
    *,
    idata: Any = None,
    redraw: Any = None,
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
) -> AcssResult:
    """Test whether X is independent of Y given Z. Nothing is assumed of Y.

    Parameters
    ----------
    model : pymc.Model, bambi.Model or None
        A model of X given Z, with Z as its covariates.
    data : array-like, mapping or None
        X, as for `test`.
    y : array-like
        A row for each row of X, and one or more columns of numbers or labels.
    T : callable, optional
        A function `T(x, y)`, which gets `y` as a NumPy array. The default sees monotone and
        non-monotone dependence of Y on the value and on the spread of X.
    idata : ArviZ container, path, Dataset or mapping, optional
        The posterior of the model of X, as for `test`.
    redraw, adjust, copies, alternative, vectorized, sampler, step, steps, noise, sigma, penalty
        As for `test`.
    cores, progressbar, random_seed
        As for `test`.

    Returns
    -------
    AcssResult

    Examples
    --------
    Y depends on X beyond what Z explains.

    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_acss as pm_acss
    >>> rng = np.random.default_rng(0)
    >>> z = rng.normal(size=100)
    >>> x = rng.normal(z)
    >>> y = rng.normal(2 * x)
    >>> with pm.Model() as model:
    ...     x_given_z = pm.Normal("x", pm.Normal("slope") * z, 1, observed=x)
    >>> pm_acss.conditional_independence(
    ...     model, None, y, copies=99, progressbar=False, random_seed=1
    ... ).pvalue
    0.01
    """
    options = options_in(locals())
    if T is not None and not callable(T):
        raise TypeError(f"T must be a function T(x, y) or None, not {T!r}.")
    anchor = anchor_for(model, data, idata, redraw, options)
    anchor = replace(anchor, null=f"independent of y given the covariates, and {anchor.null}")

    rows = _row_count(anchor)
    _warn_of_another_order(y, model, data)
    fit = fit_of(anchor, options.seed)
    held = designs_of(fit).whole.observed_rows("y", _as_array(y), rows)
    if T is None:
        statistic = _dependence(held)
    else:
        statistic = from_function(lambda x: T(x, held.copy()), vectorized, name_of(T))

    drawn = copies_of(anchor, options, [statistic], fit)
    return result_of(drawn, statistic, drawn.evaluated([statistic]), alternative)


def _row_count(anchor: Anchor) -> int:
    variables = anchor.model_data.null_model.variables
    counts = {variable.shape[0] if variable.shape else 1 for variable in variables}
    if len(counts) > 1:
        raise ValueError("y cannot match variables that differ in their number of rows.")
    return counts.pop()


def _as_array(y: Any) -> Array:
    """A copy, with NaN where a value is masked."""
    if np.ma.is_masked(y):
        return np.where(y.mask, np.nan, y.data)
    return np.atleast_1d(np.array(y))


def _warn_of_another_order(y: Any, model: Any, data: Any) -> None:
    """Rows are paired by position, where a user of pandas may expect them paired by label."""
    tables = list(data.values()) if isinstance(data, Mapping) else [data]
    frame = adapt(model).frame
    if frame is not None:
        tables.append(frame.columns)
    if any(_is_reordered(y, table) for table in tables):
        warn(
            "y has the index of the data in another order, and rows are paired by "
            "position. To pair them by label, pass y.loc[data.index]."
        )


def _is_reordered(first: Any, second: Any) -> bool:
    if not all(isinstance(one, pd.Series | pd.DataFrame) for one in (first, second)):
        return False
    same_labels = len(first) == len(second) and set(first.index) == set(second.index)
    return same_labels and not first.index.equals(second.index)


def _dependence(y: Array) -> Statistic:
    """Squared covariances of functions of Y with the residuals of X, and with their sizes."""
    missing = pd.isna(y)
    if missing.any():
        raise ValueError(f"y is missing at {position(np.argwhere(missing)[0])}. Drop that row.")

    def evaluate(batch: Batch) -> Array:
        features = _features(y, batch.fit)
        total = np.zeros(len(batch.x))
        for term in _terms_of_x(batch):
            for variable in batch.fit.likelihood.variables:
                by_row = term[:, variable.span].reshape(len(term), len(y), -1)
                total += np.square(by_row.mT @ features).sum(axis=(1, 2))
        return total / len(y)

    return of_batches(evaluate, "dependence")


def _terms_of_x(batch: Batch) -> list[Array]:
    """What Y may depend on, each of shape (data sets, values)."""
    if designs_of(batch.fit).whole.is_binary:  # a residual's size says no more than its value
        return [batch.x - batch.fitted]
    sizes = np.abs(batch.scores)
    return [batch.scores, (sizes - sizes.mean(axis=1, keepdims=True)) / _SD_OF_SIZE]


def _features(y: Array, fit: Fit) -> Array:
    """Functions of Y, less what the model's own covariates explain, of shape (rows, features)."""
    matrix = designs_of(fit).whole.matrix
    covariates = matrix if len(matrix) == len(y) else np.zeros((len(y), 0))
    known = orthonormal(np.column_stack([np.ones(len(y)), covariates / covariates.std(axis=0)]))
    features = []
    for column in y.reshape(len(y), -1).T:
        if any(isinstance(value, str) for value in column):
            features.append(pd.get_dummies(column).to_numpy(dtype=float))
            continue
        values = as_floats("y", column)
        refuse_values("y", values, np.isinf(values), "which is not finite. Drop that row.")
        features.append(_waves(values))
        if covariates.size and len(np.unique(values)) > _FEW_VALUES:
            features.append(_waves(without(known, values)))
    return without(known, np.hstack(features))


def _waves(values: Array) -> Array:
    """Cosines of the ranks, with less weight on the faster ones."""
    ranks = (scipy.stats.rankdata(values) - 0.5) / len(values)
    frequencies = _FREQUENCIES[: len(np.unique(values)) - 1]
    return np.cos(np.pi * ranks[:, None] * frequencies) / np.sqrt(frequencies)
