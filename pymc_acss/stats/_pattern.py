"""Statistics of the residuals' pattern: along covariates, between groups, in time and space."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_acss._arguments import check_count
from pymc_acss._base import Array
from pymc_acss._design.frame import Column
from pymc_acss._linalg import orthonormal, standardised
from pymc_acss._variables.data import as_floats, refuse_values
from pymc_acss.stats._categories import is_nominal
from pymc_acss.stats._fit import Fit, Sample
from pymc_acss.stats._statistic import Statistic, built_in

_MANY_COLUMNS = 10


def observed_rows(name: str, values: Any, fit: Fit, n: int | None = None) -> Any:
    """A user's array with a row for each value, less the rows whose response is missing."""
    n = fit.likelihood.size if n is None else n
    if values.shape[0] == n:
        return values
    if fit.origin is not None and values.shape[0] > fit.origin[:, 0].max():
        return values[np.unique(fit.origin[:, 0])]
    raise ValueError(
        f"{name} has {values.shape[0]} rows, and the data have {n}. Give one row for each, "
        "without any that the model dropped, as Bambi's dropna=True does."
    )


def _refuse_name(argument: str, values: Any) -> None:
    if isinstance(values, str):
        raise ValueError(
            f"{argument} takes values, not a name. Pass the column: frame[{values!r}]."
        )


def _covariate(values: Any) -> Array:
    _refuse_name("covariate", values)
    values = np.atleast_1d(np.squeeze(as_floats("covariate", values)))
    if values.ndim != 1:
        raise ValueError(f"covariate must have one column, not shape {values.shape}.")
    refuse_values("covariate", values, ~np.isfinite(values), "and must be finite. Fill it in.")
    return values


def _looking_along(
    kind: str, function: Any, given: Any, values: Array | None, levels: Any = None
) -> Statistic:
    name = getattr(given, "name", None)
    column = None if values is None else Column(str(name or "the given column"), values, levels)
    return Statistic(function, f"{kind}({name})" if name else kind, _kind=kind, _column=column)


def smooth_basis(values: Array, degree: int) -> Array:
    """Orthonormal polynomials in the ranks, without the constant."""
    ranks = scipy.stats.rankdata(values) / len(values) - 0.5
    powers = ranks[:, None] ** np.arange(1, degree + 1)
    return orthonormal(powers - powers.mean(axis=0)) if np.ptp(ranks) else powers[:, :0]


def _along(sample: Sample, covariate: Array | None) -> Array:
    return (
        sample.fitted if covariate is None else observed_rows("covariate", covariate, sample._fit)
    )


def _in_fitted_order(sample: Sample, values: Array) -> Array:
    """For data sets with fitted values of their own. Ties fall in a fixed random order."""
    if "order" not in sample._memo:
        shuffle = np.random.default_rng(0).permutation(values.shape[1])
        sample._memo["order"] = shuffle[np.argsort(sample.fitted[:, shuffle], 1, kind="stable")]
    return np.take_along_axis(values, sample._memo["order"], axis=1)


def _explained_by_fitted(sample: Sample, values: Array, degree: int) -> Array:
    n = values.shape[1]
    basis = sample._fit.once(("ranks", n, degree), lambda: smooth_basis(np.arange(n), degree))
    return np.square(_in_fitted_order(sample, values) @ basis).sum(axis=1)


def _weights(fit: Fit) -> Array | float:
    return fit.sd[:, None] if fit.discrete.all() and not is_nominal(fit) else 1.0


def _fitted_span(fit: Fit) -> Array:
    """The directions of the residuals that the model's own columns fit."""
    if "span" not in fit.memo:
        columns = fit.covariates / fit.covariates.std(axis=0)
        fit.memo["span"] = orthonormal(
            _weights(fit) * np.column_stack([np.ones(len(fit.sd)), columns])
        )
    return fit.memo["span"]


def trend(covariate: Any = None) -> Statistic:
    """A smooth trend in the residuals, along a covariate or the fitted values.

    It is the sum of squares that a cubic in the covariate's ranks explains. Along the fitted values
    of a model with ten columns or more, it leaves out what those columns explain.
    """
    values = None if covariate is None else _covariate(covariate)

    key = object()

    def basis(sample: Sample) -> Array:
        cubic = smooth_basis(_along(sample, values), 3)
        if values is not None or sample._fit.covariates.shape[1] < _MANY_COLUMNS:
            return cubic
        # Group effects fit much of any curve, and leave only their noise to be seen there.
        known = _fitted_span(sample._fit)
        vectors, sizes, _ = np.linalg.svd(cubic - known @ (known.T @ cubic), full_matrices=False)
        return vectors[:, sizes > 0.1]

    def evaluate(sample: Sample) -> Array:
        if values is None and sample.fitted.ndim > 1:
            return _explained_by_fitted(sample, sample._scores, 3)
        return np.square(sample._scores @ sample._fit.once(key, lambda: basis(sample))).sum(axis=1)

    return _looking_along("trend", evaluate, covariate, values)


def spread(covariate: Any = None) -> Statistic:
    """A change in the size of the residuals, along a covariate or the fitted values."""
    values = None if covariate is None else _covariate(covariate)

    key = object()

    def evaluate(sample: Sample) -> Array:
        sizes = sample._sizes
        if values is None and sample.fitted.ndim > 1:
            explained = _explained_by_fitted(sample, sizes, 2)
        else:
            basis = sample._fit.once(key, lambda: smooth_basis(_along(sample, values), 2))
            explained = np.square(sizes @ basis).sum(axis=1)
        return explained / np.maximum(np.vecdot(sizes, sizes) / sizes.shape[1], 1e-100)

    return _looking_along("spread", evaluate, covariate, values)


def curved_columns(covariates: Array) -> Array:
    """The columns that take more than two values, standardised."""
    inside = (covariates > covariates.min(axis=0)) & (covariates < covariates.max(axis=0))
    return standardised(covariates[:, inside.any(axis=0)])


def beyond_the_model(fit: Fit, columns: Array) -> tuple[Array, Array]:
    """What these columns add to the model's own, each at unit length; and which add anything."""
    known, new = _fitted_span(fit), np.asfortranarray(_weights(fit) * columns)
    before = np.linalg.norm(new, axis=0)
    new -= known @ (known.T @ new)
    norms = np.linalg.norm(new, axis=0)
    useful = norms > 1e-6 * before
    return np.asfortranarray(new[:, useful] / norms[useful]), useful


@built_in
def curvature(sample: Sample) -> Array:
    """The largest score statistic for the square of one of the model's own covariates."""
    fit = sample._fit
    basis = fit.once(
        "squares", lambda: beyond_the_model(fit, curved_columns(fit.covariates) ** 2)[0]
    )
    return np.square(sample._scores @ basis).max(axis=1, initial=0.0)


def members_of(codes: Array) -> Any:
    return scipy.sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def group_means(members: Any, columns: Array) -> Array:
    """A row for each group, of zeros if it is empty."""
    return members.T @ columns / np.maximum(members.sum(axis=0), 1)[:, None]


def groups(labels: Any) -> Statistic:
    """Differences between groups: the between-group sum of squares of the residuals."""
    _refuse_name("labels", labels)
    codes, levels = pd.factorize(np.ravel(np.asarray(labels, dtype=object)))
    key = object()
    if (codes < 0).any():
        raise ValueError(f"labels is missing at position {codes.argmin()}. Label every row.")

    def evaluate(sample: Sample) -> Array:
        fit = sample._fit
        members = fit.once(key, lambda: members_of(observed_rows("labels", codes, fit)))
        centred = sample._scores - sample._scores.mean(axis=1, keepdims=True)
        return (np.square(centred @ members) / np.maximum(members.sum(axis=0), 1)).sum(axis=1)

    return _looking_along("groups", evaluate, labels, codes, tuple(levels))


def _standardised(sample: Sample) -> Array:
    centred = sample._scores - sample._scores.mean(axis=1, keepdims=True)
    centred /= np.maximum(np.sqrt(np.vecdot(centred, centred)), 1e-100)[:, None]
    return centred


def autocorrelation(lag: int = 1) -> Statistic:
    """The absolute autocorrelation of the residuals at one lag, in the order of the rows."""
    check_count("lag", lag)

    def evaluate(sample: Sample) -> Array:
        unit, step = _standardised(sample), lag
        if sample._fit.pilot.has_short_rows:
            step *= sample._fit.likelihood.size // sum(sample._fit.likelihood.counts)
        return np.abs(np.vecdot(unit[:, step:], unit[:, :-step]))

    return Statistic(
        evaluate,
        "autocorrelation" if lag == 1 else f"autocorrelation({lag})",
        _kind="autocorrelation",
    )


def morans_i(weights: Any) -> Statistic:
    """Moran's I of the residuals, for a square matrix of weights, dense or sparse."""
    matrix = scipy.sparse.csr_array(
        weights if scipy.sparse.issparse(weights) else np.atleast_2d(weights)
    )
    if matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix.sum()) or matrix.sum() <= 0:
        raise ValueError("weights must be a square matrix of finite numbers with a positive sum.")

    def evaluate(sample: Sample) -> Array:
        kept = observed_rows(
            "weights", observed_rows("weights", matrix, sample._fit).T, sample._fit
        )
        unit = _standardised(sample)
        return ((unit @ kept) * unit).sum(axis=1) * unit.shape[1] / kept.sum()

    return Statistic(evaluate, "morans_i", _kind="morans_i")


def calibration(bins: int = 10) -> Statistic:
    """For binary data: the Hosmer-Lemeshow statistic, over bins of the fitted probability."""
    check_count("bins", bins)

    def evaluate(sample: Sample) -> Array:
        p = sample.fitted
        if not sample._fit.once("binary", lambda: np.isin(sample._fit.pool, (0, 1)).all()):
            raise ValueError("The statistic calibration needs binary data. Use trend instead.")
        if p.ndim > 1:
            members = members_of(np.arange(p.shape[1]) * bins // p.shape[1])
            gaps, variance = (
                _in_fitted_order(sample, v) @ members for v in (sample._x - p, p * (1 - p))
            )
            return (np.square(gaps) / np.maximum(variance, 1e-12)).sum(axis=1)
        members = sample._fit.once(
            ("bins", bins),
            lambda: members_of(((scipy.stats.rankdata(p, "min") - 1) * bins // len(p)).astype(int)),
        )
        variance = np.maximum((p * (1 - p)) @ members, 1e-12)
        return (np.square((sample._x - p) @ members) / variance).sum(axis=1)

    return Statistic(evaluate, "calibration", _kind="calibration")
