"""The findings of a check that rejects, the most likely first."""

from dataclasses import replace

import numpy as np

from pymc_acss._anchors.anchor import Conflict
from pymc_acss._causes.evidence import Evidence
from pymc_acss._causes.extensions import Rows
from pymc_acss._causes.levels import by_statistic
from pymc_acss._causes.patterns import grid_step, sorted_share
from pymc_acss._causes.search import search
from pymc_acss._causes.words import Finding, finding_of, this_model
from pymc_acss.stats._categories import is_nominal
from pymc_acss.stats._distribution import anderson_darling
from pymc_acss.stats._effects import effects_of

_MOST = 3
_OF_SHAPE = ("outliers", "heavy tails", "skewness", "underdispersion")
_OF_PATTERNS = {
    "nonlinearity": ("trend", "curvature", "calibration"),
    "autocorrelation": ("autocorrelation",),
}
Scored = list[tuple[float, Finding]]


def _rounding(evidence: Evidence, index: int) -> tuple[Rows, Scored]:
    """The rows, spread over their steps if they were rounded; and a finding, if that mattered."""
    variable, x = evidence.fit.likelihood.variables[index], evidence.x.copy()
    if variable.discrete or not (step := grid_step(x[variable.span])):
        return Rows(evidence, index, evidence.sample), []
    x[variable.span] += step * (np.random.default_rng(0).random(len(x[variable.span])) - 0.5)
    spread = evidence.sample_of(x)
    rows, tested = (
        Rows(evidence, index, spread),
        evidence.best("ks", "anderson_darling", "cramer_von_mises", variable=variable.name),
    )
    before, after = (anderson_darling.function(s)[0] for s in (evidence.sample, spread))
    share = np.unique(evidence.x[variable.span], return_counts=True)[1].max() / rows.size
    # Steps this high would raise the distance of `ks` past chance on their own.
    gain = (
        0.5
        * rows.size
        * share**2
        * min(1.0, (step / np.std(x[variable.span] - evidence.fitted[variable.span]) / share) ** 2)
    )
    if tested is None or gain < 0.1 or before < after - 0.3:
        return rows, []
    text = (
        f"The values are rounded to steps of {step:g}, and {this_model(variable)} is continuous. "
        "That is often harmless. To allow for it, use a pm.CustomDist whose logp is the mass of "
        "each step, or add uniform noise of one step to the data."
    )
    explained = tested.surprise if tested.adjusted_pvalue <= 0.05 else 0.0
    return rows, [
        (
            min(explained, 12 * gain),
            Finding("rounding", variable.name, "", step, tested.pvalue, text),
        )
    ]


def _of_rows(evidence: Evidence, index: int) -> Scored:
    rows, scored = _rounding(evidence, index)
    variable, extensions = rows.variable, rows.extensions()
    in_order = evidence.best("autocorrelation", variable=variable.name)
    share = sorted_share(evidence.x[variable.span], evidence.fit.pool[:20, variable.span])
    if share and in_order:
        extensions = [e for e in extensions if e.cause != "autocorrelation"]
    if any(
        e.members is not None
        and 1.5 * e.count > rows.size
        and evidence.best("outliers", "skewness", "heavy_tails", "light_tails", variable=name)
        for name, e in effects_of(evidence.fit).items()
    ):
        # With one latent value a row, the two levels cannot be told apart.
        extensions = [e for e in extensions if e.cause not in _OF_SHAPE]
    found = search(rows.model(), extensions, _MOST)
    gains = np.minimum.accumulate([one.net * rows.size / len(rows.x) for one in found] or [0])
    scored += [(gain, finding_of(rows, one)) for gain, one in zip(gains, found, strict=False)]
    if share and in_order and (in_order.adjusted_pvalue <= 0.05 or not found):
        text = (
            "The rows seem to be sorted by the response, overall or within groups, and that alone "
            "fails the test of autocorrelation. If the order means nothing, pass "
            'exclude="autocorrelation".'
        )
        # It comes after a fault of the model that is beyond doubt.
        scored.append(
            (
                min(in_order.surprise, 12.0),
                Finding("row order", variable.name, "", share, in_order.pvalue, text),
            )
        )
    return scored


def _unexplained(evidence: Evidence, conflict: Conflict | None, pvalue: float) -> Finding:
    names = ", ".join(variable.name for variable in evidence.fit.likelihood.variables)
    if conflict is not None and conflict.explains:
        text = (
            f"The prior of {conflict.parameter} conflicts with the data. Move or widen it, or "
            "tighten it if it is very wide, and sample again."
        )
        return Finding("unexplained", names, conflict.parameter, np.nan, pvalue, text)
    top = max(evidence.tested, key=lambda tested: tested.surprise)
    if evidence.best("light_tails"):
        text = (
            "The residuals have light tails or two humps. Look for a factor that splits them, "
            "or try a pm.Mixture."
        )
    else:
        text = (
            "No single change that was tried explains the misfit, which shows most in "
            f"{top.statistic.name}. Look at plot(), or pass other columns as `covariates`."
        )
    return Finding("unexplained", top.statistic._variable or names, "", np.nan, top.pvalue, text)


def _is_side_effect(evidence: Evidence, finding: Finding, rival: float) -> bool:
    if not rival or finding.cause not in _OF_PATTERNS or finding.where:
        return False
    own = evidence.best(*_OF_PATTERNS[finding.cause], variable=finding.variable)
    return own is None or own.surprise < rival


def explain(evidence: Evidence, conflict: Conflict | None, pvalue: float) -> tuple[Finding, ...]:
    variables, nominal = evidence.fit.likelihood.variables, is_nominal(evidence.fit)
    scored: Scored = []
    if (
        not nominal
        and evidence.fit.likelihood.has_logp
        and any(t.statistic._kind for t in evidence.tested)
    ):
        for index in (i for i, v in enumerate(variables) if v.span.stop - v.span.start >= 5):
            scored += _of_rows(evidence, index)
    if light := evidence.best("light_tails"):  # no cause has its name, and it may outweigh others
        scored.append((light.surprise - 3, _unexplained(evidence, None, pvalue)))
    others = list(by_statistic(evidence, nominal))
    # A missing slope or factor bends the residuals too, and makes neighbours alike.
    rival = max(
        (
            t.surprise
            for _, t, _ in others
            if t.statistic._kind in ("random_slope", "correlated_columns")
        ),
        default=0.0,
    )
    scored = [(gain, f) for gain, f in scored if not _is_side_effect(evidence, f, rival)]
    top = max([one[0] for one in scored] + [one[0] for one in others], default=0.0)
    scored += [
        (gain, finding)
        for gain, tested, finding in others
        if gain == top or (tested.adjusted_pvalue <= 0.05 and gain > 0.3 * top)
    ]
    scored.sort(key=lambda pair: -pair[0])
    kept = [
        f for i, (gain, f) in enumerate(scored) if not i or (gain > 3 and f.cause != "unexplained")
    ]
    if conflict is not None and conflict.explains and top < 5:
        kept = []
    if len(variables) > 1:
        kept = [replace(f, advice=f"In {f.variable}: {f.advice}") for f in kept]
    return tuple(kept[:_MOST]) or (_unexplained(evidence, conflict, pvalue),)
