"""Conditional independence of X and Y given Z, from a model of X given Z alone."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_acss._adapters import adapt
from pymc_acss._base import Array, warn
from pymc_acss._copies.copies import copies_of, fit_of
from pymc_acss._copies.options import read_options
from pymc_acss._copies.routes import anchor_for
from pymc_acss._linalg import orthonormal
from pymc_acss._report.assemble import result_of
from pymc_acss._report.result import AcssResult
from pymc_acss._variables.data import as_floats, position, refuse_values
from pymc_acss.stats._catalogue import is_binary
from pymc_acss.stats._fit import Fit, Sample
from pymc_acss.stats._pattern import observed_rows
from pymc_acss.stats._statistic import Statistic, from_function, name_of

_FREQUENCIES = np.arange(1, 5)


def _waves(values: Array) -> Array:
    """Cosines of the ranks, with less weight on the faster ones."""
    ranks = (scipy.stats.rankdata(values) - 0.5) / len(values)
    waves = np.cos(np.pi * ranks[:, None] * _FREQUENCIES[: len(np.unique(values)) - 1])
    return waves / np.sqrt(_FREQUENCIES[: waves.shape[1]])


def _features(y: Array, fit: Fit) -> Array:
    """Functions of Y, less what the model's own covariates explain of them."""
    covariates = fit.covariates if len(fit.covariates) == len(y) else np.zeros((len(y), 0))
    known = orthonormal(np.column_stack([np.ones(len(y)), covariates / covariates.std(axis=0)]))
    features = []
    for column in y.reshape(len(y), -1).T:
        if any(isinstance(value, str) for value in column):
            features.append(pd.get_dummies(column).to_numpy(dtype=float))
            continue
        values = as_floats("y", column)
        refuse_values("y", values, np.isinf(values), "which is not finite. Drop that row.")
        features.append(_waves(values))
        if covariates.size and len(np.unique(values)) > 10:
            features.append(_waves(values - known @ (known.T @ values)))
    stacked = np.hstack(features)
    return stacked - known @ (known.T @ stacked)


def _dependence(y: Array) -> Statistic:
    """Squared covariances of functions of Y with the residuals of X, and with their sizes."""

    def evaluate(sample: Sample) -> Array:
        fit, total = sample._fit, np.zeros(len(sample._x))
        features, binary = _features(y, fit), is_binary(fit.pilot)
        scores = sample._x - sample.fitted if binary else sample._scores
        terms = [scores]
        if not binary:
            terms.append((np.abs(scores) - np.abs(scores).mean(axis=1, keepdims=True)) / 0.6)
        for term in terms:
            for variable in fit.likelihood.variables:
                by_row = term[:, variable.span].reshape(len(term), len(y), -1)
                total += np.square(by_row.mT @ features).sum(axis=(1, 2))
        return total / len(y)

    return Statistic(evaluate, "dependence")


def _warn_of_another_order(y: Any, model: Any, data: Any) -> None:
    """Rows are paired by position, where a user of pandas may expect them paired by label."""
    frames = list(data.values()) if isinstance(data, Mapping) else [data]
    own = adapt(model).frame
    for frame in frames if own is None else [*frames, own.columns]:
        if all(isinstance(one, pd.Series | pd.DataFrame) for one in (y, frame)):
            ours, theirs = y.index, frame.index
            if len(ours) == len(theirs) and set(ours) == set(theirs) and not ours.equals(theirs):
                warn(
                    "y has the index of the data in another order, and rows are paired by "
                    "position. To pair them by label, pass y.loc[data.index]."
                )
                return


def conditional_independence(
    model: Any,
    data: Any,
    y: Any,
    T: Callable[[Any, Array], Any] | None = None,
    *,
    idata: Any = None,
    redraw: Any = None,
    **options: Any,
) -> AcssResult:
    """Test whether X is independent of Y given Z. Nothing is assumed of Y.

    Args:
        model: A model of X given Z, with Z as its covariates.
        data: X, as for `test`.
        y: An array-like with a row for each row of X, and one or more columns of numbers or labels.
        T: A function `T(x, y)`, which gets `y` as a NumPy array. The default sees monotone and
            non-monotone dependence of Y on the value and on the spread of X.
        idata: The posterior of the model of X, as for `test`.
        redraw: As for `test`.
        **options: The keyword options of `test`.
    """
    settings = read_options(**options)
    if T is not None and not callable(T):
        raise TypeError(f"T must be a function T(x, y) or None, not {T!r}.")
    anchor = anchor_for(model, data, idata, redraw, settings)
    model_data = anchor.model_data
    rows = {(variable.shape or (1,))[0] for variable in model_data.null_model.variables}
    if len(rows) > 1:
        raise ValueError("y cannot match variables that differ in their number of rows.")
    _warn_of_another_order(y, model, data)
    held = np.where(y.mask, np.nan, y.data) if np.ma.is_masked(y) else np.atleast_1d(np.array(y))
    held = observed_rows("y", held, fit_of(anchor, 0), rows.pop())
    if T is None and (missing := pd.isna(held)).any():
        raise ValueError(f"y is missing at {position(np.argwhere(missing)[0])}. Drop that row.")
    statistic = (
        _dependence(held)
        if T is None
        else from_function(lambda x: T(x, held.copy()), settings.vectorized, name_of(T))
    )
    anchor = replace(anchor, null=f"independent of y given the covariates, and {anchor.null}")
    return result_of(copies_of(anchor, settings, [statistic]), statistic, settings.alternative)
