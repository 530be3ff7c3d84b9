"""Findings that rest on one statistic: of latent variables, of columns, and of categories."""

from collections.abc import Iterator

import numpy as np
import scipy

from pymc_acss._causes.evidence import Evidence, Tested, in_words
from pymc_acss._causes.extensions import plain_model, shape_extensions
from pymc_acss._causes.search import search
from pymc_acss._causes.words import CAUTION, Finding, number
from pymc_acss._causes.working import Intervals
from pymc_acss.stats._categories import by_rarity
from pymc_acss.stats._covariates import pairs_of, products
from pymc_acss.stats._effects import Effects, effects_of, slopes_within
from pymc_acss.stats._pattern import beyond_the_model

Words = tuple[str, float, str]  # where, the size, and the advice
_SHAPES = ("outliers", "heavy_tails", "skewness")
_OF_CATEGORIES = {
    "trend": ("nonlinearity", "The fitted chances are off. Add squares, splines or interactions."),
    "curvature": ("nonlinearity", "The log odds are curved in {}. Add its square, or a spline."),
    "interaction": ("interaction", "The effects of {} interact. Add their product."),
    "omitted": (
        "omitted covariate",
        "The categories follow {}. Add it to the predictors. " + CAUTION,
    ),
    "groups": ("omitted groups", "The groups of {} differ. Add an effect for each. " + CAUTION),
    "outliers": ("outliers", "Row {} has a category that the model all but rules out. Check it."),
    "autocorrelation": (
        "autocorrelation",
        (
            "Each row's category depends on the one before. Add that as a covariate, or a "
            "latent state."
        ),
    ),
}


def _shape(evidence: Evidence, effects: Effects, name: str) -> Words:
    columns = effects(evidence.sample)[0]
    values = columns[np.mean(columns**4, axis=1).argmax()]
    start = plain_model(Intervals(values, values, np.zeros(len(values), dtype=bool)))
    found = search(
        start.extended(scale=np.ones((len(values), 1))), list(shape_extensions(evidence, name)), 1
    )
    cause = found[0].extension.cause if found else "outliers"
    if cause == "skewness":
        size = float(scipy.stats.skew(values))
        side = "right" if size > 0 else "left"
        return (
            "",
            size,
            (
                f"The values of {name} are skewed to the {side}, with a skewness of "
                f"{number(size)}. Try pm.SkewNormal for them, or another scale."
            ),
        )
    order = np.argsort(-np.abs(values - np.median(values)))
    far = order[: max(1, np.count_nonzero(~found[0].after.kept) if found else 1)]
    rest, labels = np.delete(values, far), [in_words(effects.labels[place]) for place in far]
    size = float((values[far[0]] - rest.mean()) / max(rest.std(), 1e-12))
    text = f"{name} at {labels[0]} lies {number(abs(size))} standard deviations from the rest"
    text += f", and it stands out at {', '.join(labels[1:])} too" if labels[1:] else ""
    text += ", and its tails are heavy" * (cause == "heavy tails")
    return labels[0], size, f"{text}. Check the data there, or try pm.StudentT for {name}."


def _along_members(evidence: Evidence, effects: Effects, kind: str, name: str) -> Words:
    members, own = effects.members, evidence.covariates.own
    sizes = np.maximum(members.sum(axis=0), 1)
    if kind == "group_variances":
        squares = np.square(evidence.sample._scores[0]) @ members / sizes
        place = int(((squares - squares.mean()) * np.sqrt(sizes)).argmax())
        size, label = (
            float(np.sqrt(squares[place] / np.median(squares[squares > 0]))),
            in_words(effects.labels[place]),
        )
        return (
            label,
            size,
            (
                f"The spread differs between the groups of {name}: in {label} it is "
                f"{number(size)} times the usual. Give each group a scale of its own."
            ),
        )
    if kind == "random_slope" and own:
        slopes = slopes_within(members, np.column_stack([column.values for column in own]))
        if slopes:
            column = own[max(slopes, key=lambda i: slopes[i](evidence.sample)[0])]
            centred = column.values - members @ (column.values @ members / sizes)
            gaps, squares = evidence.sample._x[0] - evidence.fitted, centred**2 @ members
            sums = (gaps * centred) @ members
            size = float(
                np.sqrt(max((sums**2 - gaps.var() * squares).sum() / (squares**2).sum(), 0))
            )
            return (
                column.name,
                size,
                (
                    f"The slope of {column.name} differs between the groups of {name}, with a "
                    f"standard deviation of about {number(size)}. Add a slope for each group."
                ),
            )
    along = (
        {"group size": np.log(sizes)}
        if kind == "group_size"
        else {c.name: c.values @ members / sizes for c in own}
    )
    values = effects(evidence.sample)[0]
    links = {
        k: max(np.corrcoef(v, values)[0, 1:], key=abs) for k, v in along.items() if v.std() > 1e-9
    }
    where = max(links, key=lambda k: abs(links[k]), default="")
    size, what = (
        float(links.get(where, np.nan)),
        where if kind == "group_size" else f"the group's mean of {where or 'a covariate'}",
    )
    return (
        where,
        size,
        (
            f"The values of {name} go with {what}, at a correlation of {number(size)}. Add "
            "that to the predictor."
        ),
    )


def _of_effects(evidence: Evidence, tested: Tested) -> Finding:
    name, kind = tested.statistic._variable, tested.statistic._kind
    effects, size = effects_of(evidence.fit)[name], float(tested.raw[0])
    if kind in _SHAPES:
        words = _shape(evidence, effects, name)
    elif kind == "light_tails":
        words = (
            "",
            -size,
            (
                f"The values of {name} have light tails or two humps, with an excess kurtosis "
                f"of {number(-size)}. Look for a factor that splits them, or try a pm.Mixture."
            ),
        )
    elif kind == "autocorrelation":
        step = (
            "Try a smoother process or a higher order."
            if effects.is_series
            else "Try pm.AR or a pm.GaussianRandomWalk for them, or add what they are sorted by."
        )
        words = (
            "",
            size,
            (
                f"The values of {name} follow each other more closely than the model allows, "
                f"at a correlation of {number(size)}. {step}"
            ),
        )
    elif kind == "zigzag":
        words = (
            "",
            -size,
            (
                f"The values of {name} go up and down by turns, at a correlation of "
                f"{number(-size)}, so they take up noise of the rows. Try a wider law for the "
                "rows, or add an effect for each."
            ),
        )
    elif kind == "neighbours":
        words = (
            "",
            size,
            (
                f"Neighbours' values of {name} are more alike than the model allows, at a "
                f"correlation of {number(size)}. Try pm.CAR or pm.ICAR, or add a spatial trend."
            ),
        )
    else:
        words = _along_members(evidence, effects, kind, name)
    if kind == "group_variances":
        return Finding(
            "unequal variance",
            evidence.fit.likelihood.variables[0].name,
            words[0],
            words[1],
            tested.pvalue,
            words[2],
        )
    return Finding("group effects", name, words[0], words[1], tested.pvalue, words[2])


def _of_columns(evidence: Evidence, tested: Tested) -> Finding:
    variable = next(
        v for v in evidence.fit.likelihood.variables if v.name == tested.statistic._variable
    )
    matrix, axis = variable.shape, int(variable.shape[0] >= variable.shape[1])
    scores = evidence.sample._scores[0][variable.span].reshape(matrix)
    links = np.nan_to_num(np.triu(np.corrcoef(scores, rowvar=not axis), 1))
    pair = np.unravel_index(np.abs(links).argmax(), links.shape)
    labels = evidence.fit.null_model.coords.get(
        (variable.dims or (None, None))[axis], range(matrix[axis])
    )
    where, size = " and ".join(in_words(labels[i]) for i in pair), float(links[pair])
    text = (
        f"The residuals of {where} are correlated, at {number(size)}. Add a latent factor, or "
        "try pm.MvNormal with pm.LKJCholeskyCov."
    )
    return Finding("correlated columns", variable.name, where, size, tested.pvalue, text)


def _of_categories(evidence: Evidence, tested: Tested) -> Finding:
    fit, statistic, own = evidence.fit, tested.statistic, evidence.covariates.own
    variable, (cause, text) = fit.likelihood.variables[0], _OF_CATEGORIES[statistic._kind]
    where, terms = statistic._column.name if statistic._column else "", {}
    if statistic._kind == "curvature":
        terms = {c.name: products([(c, c)]) for c in own}
    elif statistic._kind == "interaction":
        terms = {f"{a.name} × {b.name}": products([(a, b)]) for a, b in pairs_of(own)}
    elif cause == "outliers":
        where = evidence.label(variable, int(by_rarity(evidence.sample)._scores.argmax()))
    if terms:
        statistic.function(evidence.sample)
        scores = np.vstack([part._scores for part in evidence.sample._memo["each"]])
        where = max(
            terms, key=lambda k: np.square(scores @ beyond_the_model(fit, terms[k])[0]).sum()
        )
    size = (tested.values[0] - tested.values[1:].mean()) / tested.values[1:].std()
    return Finding(
        cause, variable.name, where, float(size), tested.pvalue, text.format(where or "a covariate")
    )


def by_statistic(evidence: Evidence, nominal: bool) -> Iterator[tuple[float, Tested, Finding]]:
    """With the gain that each one's statistic vouches for. A latent variable gets one finding."""
    seen = set()
    for tested in sorted(evidence.tested, key=lambda tested: -tested.surprise):
        statistic = tested.statistic
        within = statistic._kind in ("group_variances", "random_slope")
        key = statistic._variable, statistic._family == "effects", within
        if (tested.pvalue > 0.02 and tested.adjusted_pvalue > 0.05) or (
            key in seen and not nominal
        ):
            continue
        if statistic._family == "effects":
            finding = _of_effects(evidence, tested)
        elif statistic._kind == "correlated_columns":
            finding = _of_columns(evidence, tested)
        elif nominal and statistic._kind in _OF_CATEGORIES:
            sharper = evidence.best("curvature", "interaction")
            if statistic._kind == "trend" and sharper and sharper.surprise > 0.3 * tested.surprise:
                continue
            finding = _of_categories(evidence, tested)
        else:
            continue
        seen.add(key)
        yield tested.surprise - 2 - 2 * (statistic._kind == "trend"), tested, finding
