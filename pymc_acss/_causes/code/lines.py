"""For each kind of remedy, the new priors and the changed line of the observed variable."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from pymc.distributions.censored import CensoredRV
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_acss._adapters.remedies import Change, Form, Remedy
from pymc_acss._base import Array
from pymc_acss._causes.code.script import PRODUCT, Script, Text, applied, divided, joined, literal
from pymc_acss._causes.evidence import Evidence
from pymc_acss._design.design import Design
from pymc_acss._graph.indexing import READING
from pymc_acss._graph.kinds import arguments_of
from pymc_acss._variables.laws import Link, bare, law_of

_RATES = ("lam", "beta")  # of a gamma or exponential law: they fall as the mean grows
_SPREADS = ("sigma", "b", "alpha")
_LEAST_BASIS = 20  # functions of a Gaussian process along one column
_BASIS_A_DF = 3
_BASIS_SIDE = 12  # and along each of two
_THRESHOLD_SLOPE = 0.25  # for each sd of the column: small, so that the thresholds stay in order


def _rough(value: float) -> str:
    return f"{float(f'{value:.1g}'):g}"


def _log(text: Text) -> Text:
    return text.argument if text.function == "exp" and text.argument else applied("log", text)


def _shifted(text: Text, term: Text, link: Link, sign: str = "+") -> Text:
    """A mean or a chance, with the term added on the link's scale."""
    if link is Link.IDENTITY:
        return joined(text, sign, term)
    if link is Link.LOG and text.function != "exp":
        return joined(text, "*" if sign == "+" else "/", applied("exp", term))
    inverse, forward = {
        Link.LOG: ("exp", "log"),
        Link.LOGIT: ("sigmoid", "logit"),
        Link.PROBIT: ("invprobit", "probit"),
    }[link]
    inner = text.argument if text.function == inverse and text.argument else applied(forward, text)
    return applied(inverse, joined(inner, sign, term))


class _Edit:
    """The law of one observed variable, as text that a remedy changes."""

    def __init__(self, evidence: Evidence, design: Design, remedy: Remedy) -> None:
        self.evidence = evidence
        self.design = design
        self.remedy = remedy
        self.model = evidence.adapter.model
        self.script = Script(self.model.named_vars, design.placing)
        own = self.model.named_vars.get(design.variable.name)
        is_censored = own is not None and own.owner and isinstance(own.owner.op, CensoredRV)
        self.rv = own if is_censored else design.variable.rv
        self.law = law_of(self.rv)
        self.name = self.law.name if self.law else ""

    @cached_property
    def arguments(self) -> dict[str, Text]:
        assert self.law is not None
        of = literal(self.design.variable.name)
        return {
            key: self.script.tensor(value, key, f"what {of} has for {key} now")
            for key, value in self.law.arguments.items()
        }

    @cached_property
    def unit(self) -> float:
        """The size of a large change in the predictor."""
        is_identity = self.law is not None and self.law.link is Link.IDENTITY
        return float(self.evidence.x[self.design.span].std()) if is_identity else 1.0

    def values(self, name: str) -> Array:
        design = self.design
        known = [*design.placing, *design.dates, *design.groups, *filter(None, [design.time])]
        column = next((column for column in known if column.name == name), None)
        column = column or self.evidence.column_named(design, name)
        return np.arange(self.design.size) if column is None else column.filled

    def moved(self, term: Text) -> dict[str, Text]:
        """The arguments, with the term in the predictor."""
        assert self.law is not None
        key = self.law.location
        link = self.law.link
        if key == "eta" or self.name.endswith("LogNormal"):
            link = Link.IDENTITY
        if key == "alpha":
            link = Link.LOG  # a beta law's log odds are log(alpha / beta)
        is_rate = key in _RATES and self.name != "Weibull"
        text = _shifted(self.arguments[key], term, link, "-" if is_rate else "+")
        return self.arguments | {key: text}

    def add(self, term: Text) -> bool:
        if self.law is None:
            of = literal(self.design.variable.name)
            name = self.script.assign("term", term.code).code
            self.script.comment(f"Add {name} to the predictor of {of}.")
            return True
        return self.write(self.name, self.moved(term))

    def write(self, name: str, arguments: dict[str, Text], observed: str = "{}") -> bool:
        assert self.law is not None
        variable = self.design.variable
        listed = _listed(arguments)
        if self.law.bounds is not None:
            lower, upper = (
                self.script.tensor(bound, end, f"the {end} bound").code
                for end, bound in zip(("lower", "upper"), self.law.bounds, strict=True)
            )
            listed = f"pm.{name}.dist({listed}), lower={lower}, upper={upper}"
            name = self.law.wrapper
        values = bare(self.model.rvs_to_values.get(self.rv, self.rv), through_names=True)
        is_container = isinstance(values, SharedVariable) and values.name in self.model.named_vars
        given = self.script.variable(values.name if is_container else variable.name).code
        if not (is_container or given == variable.name):
            given = self.script.stand_in("y", f"the values of {literal(variable.name)}").code
        listed += f", observed={observed.format(given)}{_dims(variable.dims)}"
        self.script.lines.append(f"pm.{name}({literal(variable.name)}, {listed})")
        return True

    @cached_property
    def index(self) -> Text:
        """Each row's member of the remedy's latent variable."""
        latent = self.model.named_vars[self.remedy.latent]
        meaning = f"each row's place in {literal(self.remedy.latent)}"
        for variable in ancestors([self.rv]):
            whole, *indices = arguments_of(variable, *READING) or [None]
            if len(indices) == 1 and indices[0].ndim == 1 and latent in ancestors([whole]):
                return self.script.tensor(indices[0], "index", meaning)
        return self.script.stand_in("index", meaning)

    def effects(self, wish: str, count: int, scale: float, index: Text) -> Text:
        """An effect for each group, not centred."""
        tau = self.script.prior(f"tau_{wish}", "HalfNormal", _rough(scale))
        z = self.script.prior(f"z_{wish}", "Normal", f"shape={count}")
        return Text(f"{tau.code} * {z.code}[{index.code}]", PRODUCT)

    def process(self, wish: str, names: tuple[str, ...], basis: int, unit: float) -> Text:
        """A smooth function of one column or two."""
        columns = ", ".join(self.script.column(name).code for name in names)
        reach = max(np.ptp(self.values(name)) for name in names)
        size = self.script.prior(f"size_{wish}", "HalfNormal", _rough(unit)).code
        length = self.script.prior(f"length_{wish}", "InverseGamma", f"3, {_rough(reach / 2)}").code
        kernel = f"{size}**2 * pm.gp.cov.Matern52({len(names)}, ls={length})"
        gp = self.script.assign(
            "gp", f"pm.gp.HSGP({[basis] * len(names)}, c=1.5, cov_func={kernel})"
        )
        name = self.script.fresh(f"f_{wish}")
        self.script.lines.append(
            f'{name} = {gp.code}.prior("{name}", np.column_stack([{columns}]))'
        )
        return Text(name)

    def slope(self, wish: str, text: Text, values: Array, unit: float) -> Text:
        scale = _rough(unit / (values.std() or 1))
        return joined(self.script.prior(f"b_{wish}", "Normal", f"0, {scale}"), "*", text)

    def centred(self, name: str) -> Text:
        column = self.script.column(name).code
        return Text(f"({column} - {column}.mean())")

    def term(self, name: str, unit: float) -> Text:
        """Along one column, in the remedy's form."""
        form = self.remedy.form
        values = self.values(name)
        wish = name if self.remedy.names_columns else "x"
        if form is Form.SPLINE:
            return self.process(
                wish, (name,), max(_LEAST_BASIS, _BASIS_A_DF * self.remedy.df), unit
            )
        if form is Form.LEVELS or self.is_labelled(name):
            index = self.script.column(name, as_codes=True).code
            arguments = f"{_rough(unit)}, shape={len(np.unique(values))}"
            return Text(
                f"{self.script.prior(f'b_{wish}', 'ZeroSumNormal', arguments).code}[{index}]"
            )
        if form is Form.LOG:
            logs = Text(f"np.log({self.script.column(name).code})")
            return self.slope(f"log_{wish}", logs, np.log(values), unit)
        if form is Form.LINE:
            return self.slope(wish, self.centred(name), values, unit)
        squares = joined(self.centred(name), "**", Text("2"))
        bend = self.slope(f"{wish}_squared", squares, (values - values.mean()) ** 2, unit)
        if self.remedy.change is Change.CURVE:
            return bend
        return joined(self.slope(wish, self.centred(name), values, unit), "+", bend)

    def is_labelled(self, name: str) -> bool:
        columns = self.design.placing
        return any(column.name == name and column.levels is not None for column in columns)


def _listed(arguments: dict[str, Text]) -> str:
    return ", ".join(f"{key}={text.code}" for key, text in arguments.items())


def _dims(dims: tuple[str | None, ...]) -> str:
    names = [literal(dim) for dim in dims if isinstance(dim, str)]
    if not names or len(names) < len(dims):
        return ""
    return f", dims={names[0]}" if len(names) == 1 else f", dims=({', '.join(names)})"


def _column(edit: _Edit) -> bool:
    (name,) = edit.remedy.columns
    if not edit.remedy.is_of_zeros:
        return edit.add(edit.term(name, edit.unit))
    psi = _shifted(edit.arguments["psi"], edit.term(name, 1.0), Link.LOGIT)
    return edit.write(edit.name, edit.arguments | {"psi": psi})


def _product(edit: _Edit) -> bool:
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
    arguments = f"{_rough(scale)}, shape={shape}, n_zerosum_axes={len(shape)}"
    term = Text(f"{edit.script.prior(f'b_{wish}', 'ZeroSumNormal', arguments).code}[{index}]")
    return edit.add(term if first in labelled else joined(term, "*", edit.centred(first)))


def _groups(edit: _Edit) -> bool:
    name, *sloped = edit.remedy.columns
    index = edit.script.column(name, as_codes=True)
    count = len(np.unique(edit.values(name)))
    term = edit.effects(name, count, edit.unit, index)
    for column in sloped:
        slopes = edit.effects(f"{name}_slope", count, edit.unit / edit.values(column).std(), index)
        term = joined(term, "+", joined(slopes, "*", edit.centred(column)))
    return edit.add(term)


def _slopes(edit: _Edit) -> bool:
    (name,) = edit.remedy.columns
    count = edit.evidence.fit.effects[edit.remedy.latent].count
    slopes = edit.effects("slope", count, edit.unit / edit.values(name).std(), edit.index)
    return edit.add(joined(slopes, "*", edit.centred(name)))


def _group_mean(edit: _Edit) -> bool:
    (name,) = edit.remedy.columns
    column = edit.script.column(name).code
    index = edit.index.code
    if index in edit.model.named_vars:
        index += ".eval()"
    code = f'pd.Series({column}).groupby({index}).transform("mean").to_numpy()'
    means = edit.script.assign(f"{column}_mean", code)
    return edit.add(edit.slope(means.code, means, edit.values(name), edit.unit))


def _mean(edit: _Edit) -> Text:
    """The mean, or what stands for it, under a law for positive values."""
    assert edit.law is not None
    location = edit.arguments[edit.law.location]
    if edit.name.endswith("LogNormal"):
        return applied("exp", location)
    if edit.law.location in _RATES and edit.name != "Weibull":
        return divided(edit.arguments.get("alpha", Text("1")), location)
    if edit.law.link is Link.IDENTITY and edit.name in ("Normal", "StudentT"):
        edit.script.comment("The coefficients are now on the log scale, so revise their priors.")
        return applied("exp", location)
    return location


def _in_another_law(edit: _Edit, name: str) -> dict[str, Text]:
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


def _likelihood(edit: _Edit) -> bool:
    if edit.law is None or not edit.remedy.laws:
        return False
    name = edit.remedy.laws[0]
    of_logs = name == "StudentT" and edit.name == "LogNormal"
    if of_logs and edit.law.bounds is not None:
        return False
    return edit.write(name, _in_another_law(edit, name), "np.log({})" if of_logs else "{}")


def _scale(edit: _Edit) -> bool:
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
        arguments[key] = _shifted(arguments[key], term, Link.LOG)
    return bool(keys) and edit.write(name, arguments)


def _thresholds(edit: _Edit) -> bool:
    if edit.law is None:
        return False
    (name,) = edit.remedy.columns
    count = int(edit.evidence.fit.pool[:, edit.design.span].max())
    scale = _rough(_THRESHOLD_SLOPE / edit.values(name).std())
    slopes = edit.script.prior("b_threshold", "ZeroSumNormal", f"{scale}, shape={count}")
    term = joined(slopes, "*", Text(f"{edit.centred(name).code}[:, None]"))
    cutpoints = joined(edit.arguments["cutpoints"], "+", term)
    return edit.write(edit.name, edit.arguments | {"cutpoints": cutpoints})


def _mixture(edit: _Edit) -> bool:
    if edit.law is None:
        return False
    weights = edit.script.prior("weights", "Dirichlet", "np.full(2, 2.0)")
    second = edit.moved(edit.script.prior("gap", "HalfNormal", _rough(2 * edit.unit)))
    if "sigma" in second:
        ratio = edit.script.prior("ratio", "LogNormal", "0, 0.5")
        second["sigma"] = joined(second["sigma"], "*", ratio)
    parts = ", ".join(f"pm.{edit.name}.dist({_listed(one)})" for one in (edit.arguments, second))
    return edit.write("Mixture", {"w": weights, "comp_dists": Text(f"[{parts}]")})


def _dependence(edit: _Edit) -> bool:
    shape = [edit.design.size]
    index = []
    if edit.remedy.columns:
        time, *groups = edit.remedy.columns
        code = f"np.unique({edit.script.column(time).code}, return_inverse=True)[1]"
        index = [edit.script.column(name, as_codes=True).code for name in groups]
        index.append(edit.script.assign("step", code).code)
        shape = [len(np.unique(edit.values(name))) for name in (*groups, time)]
    rho = edit.script.prior("rho", "Uniform", "-1, 1").code
    tau = edit.script.prior("tau_step", "HalfNormal", _rough(edit.unit)).code
    first = f"pm.Normal.dist(0, {_rough(edit.unit)})"
    arguments = f"{rho}[None], sigma={tau}, init_dist={first}, ar_order=1, shape={tuple(shape)}"
    series = edit.script.prior("series", "AR", arguments)
    return edit.add(Text(f"{series.code}[{', '.join(index)}]") if index else series)


def _field(edit: _Edit) -> bool:
    return edit.add(edit.process("place", edit.remedy.columns, _BASIS_SIDE, edit.unit))


def _effects_law(edit: _Edit) -> bool:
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
    size = _dims(tuple(edit.model.named_vars_to_dims.get(name, ()))) or f", shape={shape}"
    target = f"{name} = " if script.variable(name).code == name else ""
    script.lines.append(f"{target}pm.{edit.remedy.laws[0]}({of}, {_listed(new)}{size})")
    return True


# Each returns whether it has written the change.
_OF_ANY_SHAPE: dict[Change, Callable[[_Edit], bool]] = {
    Change.LAW: _likelihood,
    Change.MIXTURE: _mixture,
    Change.EFFECTS_LAW: _effects_law,
}
_OF_A_VECTOR: dict[Change, Callable[[_Edit], bool]] = {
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
    edit = _Edit(evidence, design, remedy)
    return "\n".join(edit.script.lines) if change(edit) else ""
