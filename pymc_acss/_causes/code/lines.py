"""For each kind of remedy, the new priors and the changed line of the observed variable."""

from collections.abc import Callable

import numpy as np

from pymc_acss._adapters.remedies import Change, Remedy, literal
from pymc_acss._causes.code.edit import Edit, as_keywords, dims_keyword, rough, shifted
from pymc_acss._causes.code.script import Text, applied, divided, joined
from pymc_acss._causes.evidence import Evidence
from pymc_acss._design.design import Design
from pymc_acss._variables.laws import Link, law_of

_SPREADS = ("sigma", "b", "alpha")
_BASIS_SIDE = 12  # functions of a surface along each of its axes
_THRESHOLD_SLOPE = 0.25  # for each sd of the column: small, so that the thresholds stay in order


def _log(text: Text) -> Text:
    return text.argument if text.function == "exp" and text.argument else applied("log", text)


def _column(edit: Edit) -> bool:
    (name,) = edit.remedy.columns
    if not edit.remedy.is_of_zeros:
        return edit.add(edit.term(name, edit.unit))
    psi = shifted(edit.arguments["psi"], edit.term(name, 1.0), Link.LOGIT)
    return edit.write(edit.name, edit.arguments | {"psi": psi})


def _product(edit: Edit) -> bool:
    first, second = sorted(edit.remedy.columns, key=edit.is_labelled)
    wish = f"{first}_{second}" if edit.remedy.names_columns else "product"
    if not edit.is_labelled(second):
        values = [edit.values(name) - edit.values(name).mean() for name in (first, second)]
        product = joined(edit.centred(first), "*", edit.centred(second))
        return edit.add(edit.slope(wish, product, values[0] * values[1], edit.unit))
    labelled = [name for name in (first, second) if edit.is_labelled(name)]
    index = ", ".join(edit.script.column(name).code for name in labelled)
    shape = tuple(len(np.unique(edit.values(name))) for name in labelled)
    scale = edit.unit / (1 if first in labelled else edit.values(first).std())
    arguments = f"{rough(scale)}, shape={shape}, n_zerosum_axes={len(shape)}"
    term = Text(f"{edit.script.prior(f'b_{wish}', 'ZeroSumNormal', arguments).code}[{index}]")
    return edit.add(term if first in labelled else joined(term, "*", edit.centred(first)))


def _groups(edit: Edit) -> bool:
    name, *sloped = edit.remedy.columns
    index = edit.script.column(name, as_codes=True)
    count = len(np.unique(edit.values(name)))
    term = edit.effects(name, count, edit.unit, index)
    for column in sloped:
        slopes = edit.effects(f"{name}_slope", count, edit.unit / edit.values(column).std(), index)
        term = joined(term, "+", joined(slopes, "*", edit.centred(column)))
    return edit.add(term)


def _slopes(edit: Edit) -> bool:
    (name,) = edit.remedy.columns
    count = edit.evidence.fit.effects[edit.remedy.latent].count
    slopes = edit.effects("slope", count, edit.unit / edit.values(name).std(), edit.index)
    return edit.add(joined(slopes, "*", edit.centred(name)))


def _group_mean(edit: Edit) -> bool:
    (name,) = edit.remedy.columns
    column = edit.script.column(name).code
    index = edit.index.code
    if index in edit.model.named_vars:
        index += ".eval()"
    code = f'pd.Series({column}).groupby({index}).transform("mean").to_numpy()'
    means = edit.script.assign(f"{column}_mean", code)
    return edit.add(edit.slope(means.code, means, edit.values(name), edit.unit))


def _mean(edit: Edit) -> Text:
    """The mean, or what stands for it, under a law for positive values."""
    assert edit.law is not None
    location = edit.arguments[edit.law.location]
    if edit.name.endswith("LogNormal"):
        return applied("exp", location)
    if edit.has_rate:
        return divided(edit.arguments.get("alpha", Text("1")), location)
    if edit.law.link is Link.IDENTITY and edit.name in ("Normal", "StudentT"):
        edit.script.comment("The coefficients are now on the log scale, so revise their priors.")
        return applied("exp", location)
    return location


def _in_another_law(edit: Edit, name: str) -> dict[str, Text]:
    """The arguments of the new law. It keeps those of the old that mean the same."""
    old = edit.arguments
    script = edit.script
    new = {key: old[key] for key in ("psi", "n") if key in old}
    if name.startswith(("ZeroInflated", "Hurdle")) and "psi" not in old:
        new = {"psi": script.prior("psi", "Beta", "2, 2"), **new}
    if name == "StudentT":
        return {"nu": script.prior("nu", "Gamma", "2, 0.1"), **old}
    if name == "SkewNormal":
        return old | {"alpha": script.prior("skew", "Normal", "0, 5")}
    if name == "BetaBinomial":
        kappa = script.prior("kappa", "HalfCauchy", "10")
        rest = joined(Text("1"), "-", old["p"])
        return new | {"alpha": joined(kappa, "*", old["p"]), "beta": joined(kappa, "*", rest)}
    if name.startswith("ZeroInflated") and name.removeprefix("ZeroInflated") == edit.name:
        return new | old
    mean = _mean(edit)
    if name.endswith("LogNormal"):
        return new | {"mu": _log(mean), "sigma": script.prior("sigma_log", "HalfNormal", "1")}
    alpha = script.prior("alpha", "HalfCauchy", "5")
    if name.endswith("NegativeBinomial"):
        return new | {"mu": mean, "alpha": alpha}
    return new | {"alpha": alpha, "beta": mean if name == "Weibull" else divided(alpha, mean)}


def _likelihood(edit: Edit) -> bool:
    if edit.law is None or not edit.remedy.laws:
        return False
    name = edit.remedy.laws[0]
    of_logs = name == "StudentT" and edit.name == "LogNormal"
    if of_logs and edit.law.bounds is not None:
        return False
    return edit.write(name, _in_another_law(edit, name), "np.log({})" if of_logs else "{}")


def _scale(edit: Edit) -> bool:
    if edit.law is None:
        return False
    remedy = edit.remedy
    name = remedy.laws[0] if remedy.laws else edit.name
    arguments = _in_another_law(edit, name) if remedy.laws else dict(edit.arguments)
    terms = [edit.term(column, 1.0) for column in remedy.columns]
    if remedy.latent:
        count = edit.evidence.fit.effects[remedy.latent].count
        terms.append(edit.effects("spread", count, 1.0, edit.index))
    term = terms[0] if terms else edit.script.prior("log_factor", "Normal", "0, 1")
    for other in terms[1:]:
        term = joined(term, "+", other)
    keys = [key for key in _SPREADS if key in arguments][:1]
    if keys == ["alpha"] and "beta" in arguments and name != "Weibull":
        keys.append("beta")  # together they leave the mean as it is
    for key in keys:
        arguments[key] = shifted(arguments[key], term, Link.LOG)
    return bool(keys) and edit.write(name, arguments)


def _thresholds(edit: Edit) -> bool:
    if edit.law is None:
        return False
    (name,) = edit.remedy.columns
    count = int(edit.evidence.fit.pool[:, edit.design.span].max())
    scale = rough(_THRESHOLD_SLOPE / edit.values(name).std())
    slopes = edit.script.prior("b_threshold", "ZeroSumNormal", f"{scale}, shape={count}")
    term = joined(slopes, "*", Text(f"{edit.centred(name).code}[:, None]"))
    cutpoints = joined(edit.arguments["cutpoints"], "+", term)
    return edit.write(edit.name, edit.arguments | {"cutpoints": cutpoints})


def _mixture(edit: Edit) -> bool:
    if edit.law is None:
        return False
    weights = edit.script.prior("weights", "Dirichlet", "np.full(2, 2.0)")
    second = edit.moved(edit.script.prior("gap", "HalfNormal", rough(2 * edit.unit)))
    if "sigma" in second:
        ratio = edit.script.prior("ratio", "LogNormal", "0, 0.5")
        second["sigma"] = joined(second["sigma"], "*", ratio)
    parts = ", ".join(
        f"pm.{edit.name}.dist({as_keywords(one)})" for one in (edit.arguments, second)
    )
    return edit.write("Mixture", {"w": weights, "comp_dists": Text(f"[{parts}]")})


def _dependence(edit: Edit) -> bool:
    shape = [edit.design.size]
    index = []
    if edit.remedy.columns:
        time, *groups = edit.remedy.columns
        code = f"np.unique({edit.script.column(time).code}, return_inverse=True)[1]"
        index = [edit.script.column(name, as_codes=True).code for name in groups]
        index.append(edit.script.assign("step", code).code)
        shape = [len(np.unique(edit.values(name))) for name in (*groups, time)]
    rho = edit.script.prior("rho", "Uniform", "-1, 1").code
    tau = edit.script.prior("tau_step", "HalfNormal", rough(edit.unit)).code
    first = f"pm.Normal.dist(0, {rough(edit.unit)})"
    arguments = f"{rho}[None], sigma={tau}, init_dist={first}, ar_order=1, shape={tuple(shape)}"
    series = edit.script.prior("series", "AR", arguments)
    return edit.add(Text(f"{series.code}[{', '.join(index)}]") if index else series)


def _field(edit: Edit) -> bool:
    return edit.add(edit.process("place", edit.remedy.columns, _BASIS_SIDE, edit.unit))


def _effects_law(edit: Edit) -> bool:
    name = edit.remedy.latent
    law = law_of(edit.model.named_vars[name]) if edit.remedy.laws else None
    if law is None or law.name != "Normal":
        return False
    script = edit.script
    of = literal(name)
    old = {k: script.tensor(v, k, f"what {of} has for {k} now") for k, v in law.arguments.items()}
    new = {"nu": Text("4"), **old}
    if edit.remedy.laws[0] == "SkewNormal":
        new = old | {"alpha": script.prior("skew", "Normal", "0, 5")}
    shape = next(v.initial.shape for v in edit.evidence.fit.null_model.latents if v.name == name)
    size = dims_keyword(tuple(edit.model.named_vars_to_dims.get(name, ()))) or f", shape={shape}"
    target = f"{name} = " if script.variable(name).code == name else ""
    script.lines.append(f"{target}pm.{edit.remedy.laws[0]}({of}, {as_keywords(new)}{size})")
    return True


# Each returns whether it has written the change.
_OF_ANY_SHAPE: dict[Change, Callable[[Edit], bool]] = {
    Change.LAW: _likelihood,
    Change.MIXTURE: _mixture,
    Change.EFFECTS_LAW: _effects_law,
}
_OF_A_VECTOR: dict[Change, Callable[[Edit], bool]] = {
    Change.COLUMN: _column,
    Change.CURVE: _column,
    Change.PRODUCT: _product,
    Change.GROUPS: _groups,
    Change.SLOPES: _slopes,
    Change.GROUP_MEAN: _group_mean,
    Change.SCALE: _scale,
    Change.THRESHOLDS: _thresholds,
    Change.DEPENDENCE: _dependence,
    Change.FIELD: _field,
}


def changed_lines(evidence: Evidence, design: Design, remedy: Remedy) -> str:
    """They are empty where the remedy is no one change to the model."""
    change = _OF_ANY_SHAPE.get(remedy.change)
    if len(design.variable.shape) == 1:
        change = change or _OF_A_VECTOR.get(remedy.change)
    if change is None:
        return ""
    edit = Edit(evidence, design, remedy)
    return "\n".join(edit.script.lines) if change(edit) else ""
