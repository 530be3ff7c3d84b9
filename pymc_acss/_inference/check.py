"""A battery of statistics on one set of copies, with one p-value for all."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_acss._adapters import adapt
from pymc_acss._anchors.anchor import Anchor
from pymc_acss._base import Array, Concern, UnsupportedModelError, quoted, warn
from pymc_acss._causes.evidence import Evidence, Tested, in_words
from pymc_acss._causes.explain import explain
from pymc_acss._copies import pvalues
from pymc_acss._copies.copies import Copies, Ranked, copies_of, fit_of
from pymc_acss._copies.diagnostics import why_untested
from pymc_acss._copies.options import Options, read_options
from pymc_acss._copies.routes import anchor_for
from pymc_acss._copies.samplers import numerics
from pymc_acss._design.frame import Frame, frame_for
from pymc_acss._report.assemble import chains_of
from pymc_acss._report.check import LEVEL, CheckResult, looks_for
from pymc_acss._report.views import Recorder, views_of
from pymc_acss._variables.observed import Observed
from pymc_acss.stats._catalogue import BY_NAME, as_statistic, suited_to
from pymc_acss.stats._categories import free_of_codes, is_nominal
from pymc_acss.stats._covariates import (
    Covariates,
    of_other_columns,
    of_own_columns,
    read_covariates,
)
from pymc_acss.stats._effects import of_latents
from pymc_acss.stats._fit import Fit, Sample
from pymc_acss.stats._parts import of_parts
from pymc_acss.stats._statistic import Statistic

# Each further family shares this part of the rows' total weight, so that the rows keep their power.
_SHARES = {"covariates": 0.22, "effects": 0.55}
_LIGHT = {"interaction": 0.6, "column_spread": 0.4}
_OWN_NAMES = (
    *_LIGHT,
    *("correlated_columns", "neighbours", "group_size", "group_covariates"),
    *("group_variances", "random_slope", "omitted_spread", "zigzag"),
)


def named_statistics(statistics: Any, vectorized: bool) -> list[Statistic] | None:
    if statistics is None:
        return None
    if isinstance(statistics, Mapping):
        found = [replace(as_statistic(T, vectorized), name=str(k)) for k, T in statistics.items()]
    else:
        alone = isinstance(statistics, str | Statistic) or not np.iterable(statistics)
        found = [as_statistic(T, vectorized) for T in ([statistics] if alone else statistics)]
    if not found:
        raise ValueError(
            "statistics is empty. Pass at least one, or None for a choice by the model."
        )
    names = [one.name for one in found]
    return [
        replace(one, name=f"{one.name} {names[: i + 1].count(one.name)}")
        if names.count(one.name) > 1
        else one
        for i, one in enumerate(found)
    ]


def excluded_names(exclude: str | Iterable[str], chosen: list[Statistic] | None) -> frozenset[str]:
    names = list(exclude) if np.iterable(exclude) and not isinstance(exclude, str) else [exclude]
    known = [*BY_NAME, *_OWN_NAMES]
    if unknown := [name for name in names if not isinstance(name, str) or name not in known]:
        raise ValueError(f"exclude holds {quoted(unknown)}. Use names among {quoted(known)}.")
    if names and chosen is not None:
        raise ValueError("exclude trims the default statistics. Pass it or statistics, not both.")
    return frozenset(map(str, names))


def combine(values: Array, alternative: str, weights: Array | None = None) -> tuple[Array, Array]:
    """Each statistic's p-value, and the same adjusted by the smallest p-value of each data set.

    Column 0 of `values` is the data. Many data sets share the least possible p-value, so ties go
    to the larger standardised value, which treats the data and the copies alike. With
    `weights`, each p-value counts as divided by its own.
    """
    ps = np.array([pvalues.all_pvalues(row, alternative) for row in values])
    finite = np.ma.masked_invalid(values)
    centre, spread = (np.asarray(f(axis=1, keepdims=True)) for f in (finite.mean, finite.std))
    sizes = (values - centre) / np.maximum(spread, 1e-300)
    sizes = {"greater": sizes, "less": -sizes, "two-sided": np.abs(sizes)}[alternative].round(9)
    keys = ps
    if weights is not None and np.ptp(weights):
        # A lead over all other data sets counts too, or a light statistic could never decide.
        lead = np.nan_to_num(sizes - np.sort(sizes, axis=1)[:, -2, None]).clip(0, 50)
        keys = ps * np.exp(-lead) / weights[:, None]
    least = keys.min(axis=0)
    largest = np.where(keys == least, sizes, -np.inf).max(axis=0)
    own_p, own_size = keys[:, :1], sizes[:, :1]
    as_extreme = (least < own_p) | ((least == own_p) & (largest >= own_size))
    return ps[:, 0], np.maximum(as_extreme.mean(axis=1), ps[:, 0])


def _weights(statistics: list[Statistic]) -> Array:
    families = np.array([one._family for one in statistics])
    weights = np.array([_LIGHT.get(one._kind, 1.0) for one in statistics])
    total = max(weights[families == "rows"].sum(), 6)
    for family in set(families) - {"rows"}:
        weights[families == family] = min(_SHARES[family] * total / (families == family).sum(), 1.0)
    return weights


def _battery(
    fit: Fit, covariates: Covariates, given: list[Statistic] | None, excluded: frozenset[str]
) -> list[Statistic]:
    rows = [] if given else suited_to(fit) + of_own_columns(fit, covariates.own)
    others = of_other_columns(fit, covariates)
    if is_nominal(fit):
        rows, others = ([free_of_codes(one) for one in part] for part in (rows, others))
    if not given and (fit.pilot.at_draw or len(fit.likelihood.variables) > 1):
        rows += of_parts(fit) + of_latents(fit)
    return (given or []) + [one for one in rows + others if one._kind not in excluded]


def _mean_square(variable: Observed) -> Statistic:
    def evaluate(sample: Sample) -> Array:
        residuals = sample.residuals[:, variable.span]
        return np.nan_to_num(np.vecdot(residuals, residuals) / residuals.shape[1])

    return Statistic(evaluate, "the mean square")


def _table(
    ranked: Ranked, statistics: list[Statistic], copies: Copies, alternative: str
) -> pd.DataFrame:
    given, values, fixed = ranked
    raw, adjusted = np.full((2, len(values)), np.nan)
    if not fixed.all():
        weights = _weights(statistics)[~fixed]
        raw[~fixed], adjusted[~fixed] = combine(values[~fixed], alternative, weights)
    if why_untested(copies.estimate, copies.diagnostics):  # or random residuals would decide p
        raw[~fixed] = adjusted[~fixed] = 1.0
    columns: dict[str, Any] = {
        "statistic": given[:, 0],
        "effect": [pvalues.effect(row[0], row[1:]) for row in values],
        "pvalue": raw,
        "adjusted_pvalue": adjusted,
        "fixed": fixed,
        **({"adjusted_statistic": values[:, 0]} if copies.anchor.adjusts else {}),
    }
    return pd.DataFrame(columns, index=[one.name for one in statistics])


def check_copies(
    copies: Copies,
    statistics: list[Statistic],
    alternative: str,
    covariates: Covariates | None = None,
) -> CheckResult:
    recorder, anchor, count = Recorder(copies.fit), copies.anchor, len(statistics)
    squares = [_mean_square(variable) for variable in copies.fit.likelihood.variables]
    everything = copies.ranked(statistics + squares, recorder)
    given, values, fixed = ranked = Ranked(*(part[:count] for part in everything))
    table, covariates = (
        _table(ranked, statistics, copies, alternative),
        covariates or Covariates([]),
    )
    pvalue = float(table["adjusted_pvalue"].to_numpy()[~fixed].min(initial=1.0))
    concerns = list(copies.concerns_at(pvalue))
    if fixed.all():
        concerns.append(
            Concern(
                "fixed statistic",
                "Conditioning on the estimate has fixed every statistic, so nothing was tested. "
                "Choose statistics that the model's parameters do not fit.",
            )
        )
    tested = [
        Tested(statistics[i], given[i], values[i], *table[["pvalue", "adjusted_pvalue"]].iloc[i])
        for i in np.flatnonzero(~fixed)
    ]
    evidence = Evidence(
        copies.fit, copies.model_data.x, tested, covariates, everything.values[count:, 1:]
    )
    with numerics():
        findings = explain(evidence, anchor.conflict, pvalue) if pvalue <= LEVEL else ()
        views = views_of(recorder, evidence, findings)
        if any(one._variable for one in statistics):
            rows = ", ".join(copies.model_data.names)
            table["variable"] = [one._variable or rows for one in statistics]
            table["where"] = [
                in_words(s._where(evidence.sample)[0]) if s._where else "" for s in statistics
            ]
    leading = int(table["pvalue"].fillna(2).argmin())
    chains = chains_of(copies, statistics[leading], given[leading], None)
    return CheckResult(
        pvalue,
        table,
        pd.DataFrame(given[:, 1:].T, columns=table.index),
        copies.estimate,
        replace(copies.diagnostics, _chains=chains),
        anchor.null,
        tuple(concern.text for concern in concerns),
        adjusted_null_distributions=pd.DataFrame(values[:, 1:].T, columns=table.index)
        if anchor.adjusts
        else None,
        _method=anchor.method,
        _conflict=anchor.conflict,
        _findings=findings,
        _views=views,
        _looked_for=tuple(dict.fromkeys(looks_for(one.statistic) for one in tested)),
        _left_out=tuple(covariates.left_out.items()),
    )


def check_anchor(
    anchor: Anchor,
    statistics: list[Statistic] | None,
    excluded: frozenset[str],
    options: Options,
    frame: Frame | None = None,
) -> CheckResult:
    if statistics is None and not anchor.pilot.likelihood.has_logp:
        raise UnsupportedModelError(
            f"{quoted(anchor.model_data.names)} has no logp, so check cannot choose statistics for "
            "it. Pass your own as `statistics`."
        )
    fit = fit_of(anchor, options.seed)
    with numerics(anchor.model_data.names):
        covariates = read_covariates(fit, anchor.model_data, frame)
        battery = _battery(fit, covariates, statistics, excluded)
    if not battery:
        raise ValueError("exclude leaves no statistic that suits the model. Pass statistics.")
    copies = copies_of(anchor, options, statistics or (), fit, keep=False)
    return check_copies(copies, battery, options.alternative, covariates)


def check(
    model: Any,
    data: Any = None,
    statistics: Any = None,
    *,
    exclude: str | Iterable[str] = (),
    idata: Any = None,
    redraw: Any = None,
    covariates: Any = None,
    **options: Any,
) -> CheckResult:
    """Test the fit with several statistics at once, and say what is wrong.

    Args:
        model: The model, as for `test`.
        data: The data, as for `test`.
        statistics: A list of statistics as for `test`, or a mapping from names to them. None
            picks built-in ones from the form of the model.
        exclude: Names to leave out of that choice, such as "autocorrelation" where the order of
            the rows means nothing.
        idata: The model's posterior, as for `test`.
        redraw: As for `test`, but with `idata`, None redraws the latent variables that stand for a
            population, such as group effects. Each then gets statistics of its own.
        covariates: A pandas or polars data frame, or a mapping of columns, with a row for each
            observation. Its columns name the model's own covariates, and the others are tested
            as omitted ones. Those that were made from the response are left out.
        **options: The keyword options of `test`.
    """
    settings = read_options(**options)
    chosen = named_statistics(statistics, settings.vectorized)
    excluded = excluded_names(exclude, chosen)
    model = adapt(model)
    frame = frame_for(model, covariates)
    result = check_anchor(
        anchor_for(model, data, idata, redraw, settings.falling_back(), "default"),
        chosen,
        excluded,
        settings,
        frame,
    )
    for message in result.warnings:
        warn(message)
    return result
