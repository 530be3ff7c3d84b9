"""A change of family in a call of `bmb.Model`, and what of the old call it keeps."""

from typing import Any

import numpy as np

from pymc_acss._adapters.bambi_advice import formulas
from pymc_acss._adapters.bambi_advice.call import Call, priors_of
from pymc_acss._adapters.bambi_advice.priors import (
    IN_RESPONSE_UNITS,
    SCALED_BY_BAMBI,
    WIDE,
    normal,
    response_values,
    set_prior,
)
from pymc_acss._adapters.remedies import Remedy
from pymc_acss._compat import bambi_family

_FAMILIES = {
    "StudentT": "t",
    "LogNormal": "lognormal",
    "Gamma": "gamma",
    "Weibull": "weibull",
    "NegativeBinomial": "negativebinomial",
    "BetaBinomial": "beta_binomial",
    "ZeroInflatedPoisson": "zero_inflated_poisson",
    "ZeroInflatedBinomial": "zero_inflated_binomial",
    "ZeroInflatedNegativeBinomial": "zero_inflated_negativebinomial",
    "HurdleNegativeBinomial": "hurdle_negativebinomial",
    "HurdleGamma": "hurdle_gamma",
    "HurdleLogNormal": "hurdle_lognormal",
}
_OF_LOGS = ("lognormal", "hurdle_lognormal")  # their identity link is a log link of the median
_PRIORS_DROPPED = "Its coefficients are on the log scale, so the code drops your priors for them."


def _skew_normal(call: Call) -> str:
    import bambi as bmb

    likelihood = bmb.Likelihood("SkewNormal", params=["mu", "sigma", "alpha"], parent="mu")
    call.links = {"mu": call.links["mu"], "sigma": "log", "alpha": "identity"}
    call.family = bmb.Family("skewnormal", likelihood, call.links)
    # A family of one's own gets no priors in the data's units, so the present ones are kept.
    call.priors = priors_of(call.model, with_defaults=True) | {"alpha": normal(0, 2 * WIDE)}
    return "Try a bmb.Family with the likelihood SkewNormal."


def _scale_of(family: str, link: str) -> str:
    return "log" if family in _OF_LOGS else link


def _new_scale(call: Call, family: Any) -> str:
    """That of the predictor in the new family: the present one where it will do, or else logs."""
    old = call.family.name
    scale = _scale_of(old, call.links[call.parent])
    leaves_units = old in IN_RESPONSE_UNITS and family.name not in IN_RESPONSE_UNITS
    is_supported = scale in family.SUPPORTED_LINKS[family.likelihood.parent]
    return "log" if leaves_units or family.name in _OF_LOGS or not is_supported else scale


def _shared_parameters(old: Any, new: Any) -> set[str]:
    """Those besides the parent that mean the same in both families."""
    shared = (set(new.likelihood.params) & set(old.likelihood.params)) - {new.likelihood.parent}
    are_alike = {old.name, new.name} <= set(SCALED_BY_BAMBI) or "binomial" in old.name
    return shared if are_alike else shared & {"psi"}


def _set_family(call: Call, family: Any, scale: str) -> None:
    """The parent keeps its formula and its priors. Shared parameters keep their links too."""
    parent = family.likelihood.parent
    shared = _shared_parameters(call.family, family)
    sides = {name: side for name, side in call.sides.items() if name in shared}
    call.sides = {parent: call.sides[call.parent]} | sides
    call.priors = {parent: call.priors[call.parent]} | {name: call.priors[name] for name in shared}
    links = {name: link.name for name, link in family.link.items()}
    call.links = links | {name: call.links.get(name, links[name]) for name in shared}
    call.links[parent] = "identity" if family.name in _OF_LOGS else scale
    call.family = family


def _reset_priors_for_logs(call: Call) -> None:
    """Bambi's defaults, but for an intercept that lies beyond their reach."""
    call.priors[call.parent] = {}
    values = response_values(call)
    level = np.log(values[values > 0]).mean()
    if abs(level) > WIDE:
        set_prior(call, call.parent, "1", normal(level, WIDE))


def _to_family(call: Call, family: Any) -> str:
    """Terms keep their priors unless the scale of the predictor changes."""
    scale = _new_scale(call, family)
    keeps_meaning = scale == _scale_of(call.family.name, call.links[call.parent])
    had_priors = bool(call.priors[call.parent])
    had_formulas = [name for name in call.sides if name != call.parent]
    _set_family(call, family, scale)

    words = f'Try family="{family.name}"'
    if call.links[call.parent] != family.link[call.parent].name:
        words += f' with link="{scale}"'
    lost = [name for name in had_formulas if name not in call.sides]
    if lost:
        words += f", with no formula for {' or '.join(lost)}"
    if keeps_meaning:
        return f"{words}."
    _reset_priors_for_logs(call)
    return f"{words}. {_PRIORS_DROPPED}" if had_priors else f"{words}."


def _to_logs(call: Call, family: str) -> str:
    """A model for the log of a response that is one plain column."""
    if len(formulas.tokens(call.response)) > 1:
        return ""
    was_of_logs = call.family.name in _OF_LOGS
    words = "" if was_of_logs or not call.priors[call.parent] else f" {_PRIORS_DROPPED}"
    if not was_of_logs:
        call.sides = {"mu": call.sides[call.parent]}
        call.priors = {}
    call.response = f"np.log({call.response})"
    call.family = bambi_family(family)
    call.links = {name: link.name for name, link in call.family.link.items()}
    return f'Try {call.response} as the response, with family="{family}".{words}'


def to_first_law(call: Call, remedy: Remedy) -> str:
    """The first of the laws that Bambi has, and no words if it has none."""
    for law in remedy.laws:
        family = bambi_family(_FAMILIES.get(law, ""))
        words = ""
        if law == "StudentT" and call.family.name == "lognormal":
            words = _to_logs(call, "t")
        elif family is not None:
            words = _to_family(call, family)
        elif law == "LogNormal":
            words = _to_logs(call, "gaussian")
        elif law == "SkewNormal" and call.family.name == "gaussian":
            words = _skew_normal(call)
        if words:
            return words
    return ""
