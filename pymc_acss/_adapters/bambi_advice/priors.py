"""Priors for new terms, where Bambi's default would not do."""

from typing import Any

import numpy as np

from pymc_acss._adapters.bambi_advice import formulas
from pymc_acss._adapters.bambi_advice.call import Call
from pymc_acss._compat import bambi_parameters

SCALED_BY_BAMBI = ("gaussian", "t")  # only these get default priors in the response's units
IN_RESPONSE_UNITS = (*SCALED_BY_BAMBI, "laplace", "asymmetriclaplace", "skewnormal")
WIDE = 2.5  # in sds, as in Bambi's own default priors


def normal(mu: float, sigma: float) -> Any:
    import bambi as bmb

    return bmb.Prior("Normal", mu=float(f"{mu:.3g}"), sigma=float(f"{sigma:.2g}"))


def response_values(call: Call) -> np.ndarray:
    parent = bambi_parameters(call.model)[call.model.family.likelihood.parent]
    values = np.asarray(parent.design.response)
    return values.reshape(len(values), -1)[:, 0].astype(float)


def set_prior(call: Call, parameter: str, term: str, prior: Any) -> None:
    if not isinstance(call.priors.get(parameter), dict):
        call.priors[parameter] = {}
    call.priors[parameter].setdefault(formulas.term_names(term)[-1], prior)


def mend_default_priors(call: Call) -> None:
    """Give new terms a prior where Bambi's default would fail, or would ignore the units."""
    old_side = formulas.sides(call.model.formula.main)[1]
    known = set(formulas.term_names(old_side))
    is_unscaled = call.family.name in IN_RESPONSE_UNITS[len(SCALED_BY_BAMBI) :]
    # Bambi raises if it scales the prior of several numeric columns for these families.
    cannot_scale = call.family.name in ("bernoulli", "binomial")
    priors = call.priors.setdefault(call.parent, {})
    for name in formulas.term_names(call.sides[call.parent]):
        is_spline = any(part.startswith(("bs(", "poly(")) for part in name.split(":"))
        if name in known or not is_spline or "|" in name:
            continue
        if is_unscaled or cannot_scale:
            priors[name] = normal(0, 2 * WIDE * (response_values(call).std() if is_unscaled else 1))
