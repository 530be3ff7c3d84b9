"""The line of one observed variable, and the terms that may be added to it."""

from functools import cached_property

import numpy as np
from pymc.distributions.censored import CensoredRV
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_acss._adapters.remedies import Change, Form, Remedy, literal
from pymc_acss._base import Array
from pymc_acss._causes.code.script import PRODUCT, Script, Text, applied, joined
from pymc_acss._causes.evidence import Evidence
from pymc_acss._design.design import Design
from pymc_acss._graph.indexing import READING
from pymc_acss._graph.kinds import arguments_of
from pymc_acss._variables.laws import Link, bare, law_of

_RATES = ("lam", "beta")  # of a gamma or exponential law: they fall as the mean grows
_LEAST_BASIS = 20  # functions of a Gaussian process along one column
_BASIS_A_DF = 3


def rough(value: float) -> str:
    return f"{float(f'{value:.1g}'):g}"


def shifted(text: Text, term: Text, link: Link, sign: str = "+") -> Text:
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


class Edit:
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

    @property
    def has_rate(self) -> bool:
        """Whether a rate sets the law's location. A Weibull law's `beta` is a scale."""
        return self.law is not None and self.law.location in _RATES and self.name != "Weibull"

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
        text = shifted(self.arguments[key], term, link, "-" if self.has_rate else "+")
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
        listed = as_keywords(arguments)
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
        listed += f", observed={observed.format(given)}{dims_keyword(variable.dims)}"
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
        tau = self.script.prior(f"tau_{wish}", "HalfNormal", rough(scale))
        z = self.script.prior(f"z_{wish}", "Normal", f"shape={count}")
        return Text(f"{tau.code} * {z.code}[{index.code}]", PRODUCT)

    def process(self, wish: str, names: tuple[str, ...], basis: int, unit: float) -> Text:
        """A smooth function of one column or two."""
        columns = ", ".join(self.script.column(name).code for name in names)
        reach = max(np.ptp(self.values(name)) for name in names)
        size = self.script.prior(f"size_{wish}", "HalfNormal", rough(unit)).code
        length = self.script.prior(f"length_{wish}", "InverseGamma", f"3, {rough(reach / 2)}").code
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
        scale = rough(unit / (values.std() or 1))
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
            arguments = f"{rough(unit)}, shape={len(np.unique(values))}"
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


def as_keywords(arguments: dict[str, Text]) -> str:
    return ", ".join(f"{key}={text.code}" for key, text in arguments.items())


def dims_keyword(dims: tuple[str | None, ...]) -> str:
    names = [literal(dim) for dim in dims if isinstance(dim, str)]
    if not names or len(names) < len(dims):
        return ""
    return f", dims={names[0]}" if len(names) == 1 else f", dims=({', '.join(names)})"
