"""For each kind of remedy, the edit to a call of `bmb.Model`, and the words for it.

An edit returns its words. If it leaves the call as it was, Bambi has no such model.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pymc_acss._adapters.bambi_advice import formulas
from pymc_acss._adapters.bambi_advice.call import Call, UnwritableError
from pymc_acss._adapters.bambi_advice.columns import group_mean
from pymc_acss._adapters.bambi_advice.families import to_first_law
from pymc_acss._adapters.bambi_advice.priors import (
    IN_RESPONSE_UNITS,
    WIDE,
    mend_default_priors,
    normal,
    response_values,
    set_prior,
)
from pymc_acss._adapters.remedies import Advice, Change, Form, LatentName, Remedy
from pymc_acss._compat import bambi_family, bambi_parameters

_SCALES = ("sigma", "b", "alpha", "kappa", "lam")
_TAIL_DEGREES = 4
_LEAST_SPLINE = 3  # coefficients, which make a cubic
_GROWTH = 1.5  # of a spline that is there already
_BASIS_SIDE = 12  # functions along each axis of a surface
_ROOM = 1.5  # of the box in which those lie, beside the data's
_IS_THERE = "The model has a term for that already, so look at plot() for what is left."


def _group_terms(model: Any) -> dict[str, tuple[str, Any]]:
    """Each group-specific term with its parameter, by the names of its variables in PyMC."""
    found = {}
    for name, parameter in bambi_parameters(model).items():
        for term in getattr(parameter, "group_specific_terms", {}).values():
            label = term.alias or term.name
            found[label] = found[f"{label}_offset"] = (name, term)
    return found


def latent_name(model: Any, name: str) -> LatentName:
    if name not in _group_terms(model):
        return LatentName(name, name)
    term = _group_terms(model)[name][1]
    return LatentName(term.alias or term.name, term.term.factor.name)


def _groups(call: Call, latent: str) -> str | None:
    """The text after the bar in the term of a latent variable."""
    if latent not in _group_terms(call.model):
        return None
    parts = [part.name for part in _group_terms(call.model)[latent][1].term.factor.components]
    return ":".join(formulas.quoted_name(p) if p in call.model.data else p for p in parts)


def _is_text(values: pd.Series | None) -> bool:
    if values is None or values.dtype.kind in "Mm" or isinstance(values.dtype, pd.PeriodDtype):
        return False
    return not pd.api.types.is_numeric_dtype(values)


def _term(call: Call, name: str, form: Form, df: int = 0) -> str:
    values = call.values(name)
    column = formulas.quoted_name(call.column(name))
    if _is_text(values):
        return column
    return {
        Form.LINE: column,
        Form.LEVELS: f"C({column})",
        Form.LOG: f"np.log({column})",
        Form.SQUARE: f"I(center({column}) ** 2)",
        Form.SPLINE: f"bs({column}, df={df})",
    }[form]


def _as_written(call: Call, name: str) -> list[str]:
    """The factors that the mean has of a column, or else the column."""
    found = formulas.factors_of(call.sides[call.parent], call.column(name))
    return [factor.text for factor in found] or [_term(call, name, Form.LINE)]


def _spline(call: Call, parameter: str, name: str, df: int) -> str:
    """Put a spline in a parameter's formula, with more freedom than the one that it has."""
    column = call.column(name)
    side = call.sides.get(parameter, "1")
    old = bambi_parameters(call.model).get(parameter)
    for factor in formulas.factors_of(side, column):
        if formulas.tokens(factor.text)[0] == "hsgp":
            return ""
        term = getattr(old, "terms", {}).get(formulas.term_names(factor.text)[-1])
        width = term.shape[1] if term is not None and factor.is_smooth and term.ndim > 1 else 0
        if width >= df:
            df = round(_GROWTH * width)
    values = call.values(name)
    if values is not None and df >= values.nunique():
        return ""
    term = _term(call, name, Form.SPLINE, df)
    call.sides[parameter] = formulas.with_curve(side, column, term)
    return term


def _add(call: Call, term: str, parameter: str = "") -> str:
    parameter = parameter or call.parent
    call.sides[parameter] = formulas.with_term(call.sides.get(parameter, "1"), term)
    return term


def _on_log_link(call: Call, parameter: str, name: str, remedy: Remedy) -> None:
    """Bambi does not scale the priors of a further formula, so its columns are scaled instead."""
    values = call.values(name)
    has_a_term = bool(formulas.factors_of(call.sides.get(parameter, "1"), call.column(name)))
    if has_a_term and (remedy.form is Form.LEVELS or _is_text(values)):
        return
    if remedy.form is Form.SPLINE or has_a_term:
        term = _spline(call, parameter, name, max(remedy.df, _LEAST_SPLINE))
        if term:
            set_prior(call, parameter, term, normal(0, WIDE))
        return
    term = _term(call, name, remedy.form)
    is_dummy = values is not None and values.isin([0, 1]).all()
    if not (remedy.form is Form.LEVELS or _is_text(values) or is_dummy):
        term = f"scale({term})"
    _add(call, term, parameter)


def _column(call: Call, remedy: Remedy) -> str:
    (name,) = remedy.columns
    if remedy.is_of_zeros:
        if "psi" not in call.family.likelihood.params:
            return remedy.words
        _on_log_link(call, "psi", name, remedy)
        return f"Add the formula psi ~ {call.sides.get('psi', name)}."
    if remedy.form is Form.SPLINE:
        term = _spline(call, call.parent, name, remedy.df)
        return f"Try {term}." if term else "Give its curve more freedom."
    terms = [_term(call, name, remedy.form)]
    if remedy.form is Form.SQUARE and remedy.change is Change.COLUMN:
        terms.insert(0, _term(call, name, Form.LINE))
    return f"Add {_add(call, ' + '.join(terms))} to the formula."


def _product(call: Call, remedy: Remedy) -> str:
    first, second = (_as_written(call, name) for name in remedy.columns)
    present = formulas.term_set(call.sides[call.parent])
    terms = [f"{one}:{other}" for one in first for other in second]
    new = [
        term for term in terms if not formulas.term_set(term) <= present | formulas.term_set("1")
    ]
    return f"Add {_add(call, new[0])} to the formula." if new else "Give their product a curve."


def _new_groups(call: Call, remedy: Remedy) -> str:
    groups = formulas.quoted_name(call.column(remedy.columns[0]))
    slope = _lines_in(call, remedy.columns[1])[0] if remedy.columns[1:] else "1"
    return f"Add {_add(call, f'({slope} | {groups})')} to the formula."


def _lines_in(call: Call, name: str) -> list[str]:
    """The factors of a column that may have a slope for each group. A spline gives its column."""
    written = _as_written(call, name)
    narrow = [text for text in written if formulas.tokens(text)[0] not in ("bs", "poly", "hsgp")]
    return narrow or [_term(call, name, Form.LINE)]


def _slopes(call: Call, remedy: Remedy) -> str:
    groups = _groups(call, remedy.latent)
    side = call.sides[call.parent]
    for slope in _lines_in(call, remedy.columns[0]) if groups else ():
        changed, term = formulas.with_slope(side, slope, str(groups))
        if formulas.term_set(changed) != formulas.term_set(side):
            call.sides[call.parent] = changed
            return f"Try {term}."
    return "Give each group a curve of its own."


def _group_mean(call: Call, remedy: Remedy) -> str:
    groups = latent_name(call.model, remedy.latent).groups
    values = call.values(remedy.columns[0])
    if groups not in call.model.data or values is None or _is_text(values):
        return "Add that to the formula."
    made = group_mean(remedy.columns[0], groups, call.model.data)
    call.made[made.name] = made
    _add(call, made.name)
    return "Add that to the formula."


def _likelihood(call: Call, remedy: Remedy) -> str:
    return to_first_law(call, remedy) or f"Bambi has no family for this. In PyMC: {remedy.words}"


def _scale(call: Call, remedy: Remedy) -> str:
    words = to_first_law(call, remedy)
    parameter = next((name for name in _SCALES if name in call.family.likelihood.params), None)
    if parameter is None or parameter == call.parent:
        return "This family has no parameter for the spread."
    groups = _groups(call, remedy.latent)
    if not (remedy.columns or groups):
        call.priors[parameter] = None
        return words or f"Give {parameter} a wide prior, such as Bambi's default."
    is_new = parameter not in call.sides
    if is_new and call.priors.pop(parameter, None) is not None:
        words += f" The formula takes the place of the prior of {parameter}."
    for name in remedy.columns:
        _on_log_link(call, parameter, name, remedy)
    if groups:
        _add(call, f"(1 | {groups})", parameter)
    if is_new:
        has_units = call.family.name in IN_RESPONSE_UNITS and parameter in ("sigma", "b")
        level = np.log(response_values(call).std()) if has_units else 0.0
        set_prior(call, parameter, "1", normal(level, WIDE))
    return f"Use the formula {parameter} ~ {call.sides.get(parameter, '1')}. {words}".strip()


def _thresholds(call: Call, remedy: Remedy) -> str:
    call.sides = {"p": formulas.with_intercept(call.sides[call.parent])}
    call.family = bambi_family("categorical")
    call.links = {"p": "softmax"}
    call.priors = {}
    return 'Bambi has no effect for each threshold, so try family="categorical".'


def _effects_law(call: Call, remedy: Remedy) -> str:
    import bambi as bmb

    parameter, term = _group_terms(call.model).get(remedy.latent, ("", None))
    if term is None or term.prior.name != "Normal" or "StudentT" not in remedy.laws:
        return f"In PyMC: {remedy.words}"
    prior = bmb.Prior("StudentT", nu=_TAIL_DEGREES, **term.prior.args)
    call.priors[parameter][term.term.name] = prior
    call.options["noncentered"] = False
    return f"Check the data there, or give {term.name} a StudentT prior."


def _field(call: Call, remedy: Remedy) -> str:
    import bambi as bmb

    columns = ", ".join(_term(call, name, Form.LINE) for name in remedy.columns)
    factors = formulas.factors(call.sides[call.parent])
    if any(formulas.tokens(one.text)[0] == "hsgp" and len(one.columns) > 1 for one in factors):
        return "Give the surface more basis functions, or a rougher covariance."
    term = _add(call, f"hsgp({columns}, m={_BASIS_SIDE}, c={_ROOM}, scale=True)")
    size = response_values(call).std() if call.family.name in IN_RESPONSE_UNITS else 1.0
    # With scale=True, lengths are shares of the greatest distance between two rows.
    priors = {
        "sigma": bmb.Prior("HalfNormal", sigma=float(f"{size:.2g}")),
        "ell": bmb.Prior("InverseGamma", alpha=3, beta=0.5),
    }
    set_prior(call, call.parent, term, priors)
    return f"Add {term} to the formula."


def _only_in_pymc(what: str) -> Callable[[Call, Remedy], str]:
    return lambda call, remedy: f"Bambi has no {what}. In PyMC: {remedy.words}"


_EDITS: dict[Change, Callable[[Call, Remedy], str]] = {
    Change.LAW: _likelihood,
    Change.COLUMN: _column,
    Change.CURVE: _column,
    Change.PRODUCT: _product,
    Change.GROUPS: _new_groups,
    Change.SLOPES: _slopes,
    Change.SCALE: _scale,
    Change.THRESHOLDS: _thresholds,
    Change.MIXTURE: _only_in_pymc("mixtures"),
    Change.DEPENDENCE: _only_in_pymc("correlated errors"),
    Change.FIELD: _field,
    Change.EFFECTS_LAW: _effects_law,
    Change.GROUP_MEAN: _group_mean,
    Change.OTHER: lambda call, remedy: remedy.words,
}


def advice_for(model: Any, remedy: Remedy) -> Advice:
    if not remedy.names_columns:
        return Advice(remedy.words)
    call = Call.of(model)
    before = Call.of(model)
    words = _EDITS[remedy.change](call, remedy)
    if call.essence == before.essence:
        is_there = call.sides != before.sides
        return Advice(_IS_THERE if is_there else words)
    mend_default_priors(call)
    words += _allow_for_new_columns(call, remedy, before)
    try:
        return Advice(words, call.written())
    except UnwritableError as error:
        return Advice(f"{words} There is no code, since the model has {error}.")


def _allow_for_new_columns(call: Call, remedy: Remedy, before: Call) -> str:
    """Returns a sentence on each that the model's data lack, or have gaps in."""
    notes = ""
    for name in sorted(set(remedy.columns) - set(before.columns)):
        values = call.values(name)
        if values is None and name not in map(str, call.model.data.columns):
            notes += f" The model's data lack {name}, so add it to them first."
        elif values is not None and values.isna().any():
            call.options["dropna"] = True
            notes += f" The code drops the rows where {name} is missing."
    return notes
