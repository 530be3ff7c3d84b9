"""The arguments of a call of `bmb.Model`, as a model shows them and as code."""

import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_acss._adapters.bambi_advice import formulas
from pymc_acss._adapters.bambi_advice.columns import Made, made_earlier, usable
from pymc_acss._adapters.remedies import literal
from pymc_acss._compat import ORDERED_THROUGH_BAMBI, bambi_family, bambi_namespace, bambi_parameters

_DEFAULTS = {"dropna": False, "auto_scale": True, "noncentered": True, "center_predictors": True}
_LONGEST_LINE = 88


class UnwritableError(Exception):
    """The model holds something, such as a function, that code cannot spell. It says what."""


class Code(str):
    """Text that is written as it stands, and not in quotes."""


def _call(function: str, *arguments: Any, **named: Any) -> Code:
    written = [*map(source, arguments), *(f"{name}={source(v)}" for name, v in named.items())]
    return Code(f"{function}({', '.join(written)})")


def _prior(prior: Any) -> Code:
    if prior.dist is not None:
        raise UnwritableError("a prior of your own class")
    options = dict(prior.args)
    if getattr(prior, "noncentered", None) is not None:
        options["noncentered"] = prior.noncentered
    return _call("bmb.Prior", prior.name, **options)


def _number(value: numbers.Real) -> str:
    return repr(value).replace("inf", "np.inf").replace("nan", "np.nan")


def _by_name(value: Any) -> str:
    """Code for one of the few objects that have a name wherever the call is run."""
    if value is None:
        return "None"
    if isinstance(value, type(pm.distributions.transforms.ordered)):
        return ORDERED_THROUGH_BAMBI
    if value is np:
        return "np"
    name = getattr(value, "__name__", "")
    if getattr(np, name, None) is value:
        return f"np.{name}"
    raise UnwritableError("an object of your own")


def source(value: Any) -> str:
    """Code for a value, in `bmb` and `np`."""
    import bambi as bmb

    if isinstance(value, Code):
        return value
    if isinstance(value, str):
        return literal(value)
    if isinstance(value, bmb.Prior):
        return _prior(value)
    if isinstance(value, dict):
        return "{" + ", ".join(f"{source(k)}: {source(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(source, value))}]"
    if isinstance(value, np.generic | np.ndarray):
        return f"np.array({source(value.tolist())})" if value.ndim else source(value.item())
    return _number(value) if isinstance(value, numbers.Real) else _by_name(value)


def _is_users(prior: Any) -> bool:
    """Bambi marks the priors that it chose itself. A fixed number is always the user's."""
    return prior is not None and not getattr(prior, "auto_scale", False)


def _priors_of(parameter: Any, with_defaults: bool) -> Any:
    """A dict of them by term if the parameter has a formula, else its own prior or None."""
    if not hasattr(parameter, "terms"):
        return parameter.prior if with_defaults or _is_users(parameter.prior) else None
    terms = parameter.terms.items()
    found = {name: t.prior for name, t in terms if not getattr(t, "automatic_priors", False)}
    return {n: p for n, p in found.items() if p is not None and (with_defaults or _is_users(p))}


def priors_of(model: Any, with_defaults: bool = False) -> dict[str, Any]:
    """By the name of the family's parameter."""
    parameters = bambi_parameters(model).items()
    return {name: _priors_of(parameter, with_defaults) for name, parameter in parameters}


@dataclass
class Call:
    """A call that may be edited.

    Attributes
    ----------
    sides
        The right side of each parameter's formula.
    priors
        For each parameter, as `priors_of` gives them. Those with no place in the call are dropped.
    made
        Columns that the call adds to `data`, by name.
    """

    model: Any
    response: str
    family: Any
    sides: dict[str, str]
    links: dict[str, str]
    priors: dict[str, Any]
    options: dict[str, Any]
    made: dict[str, Made] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Any) -> "Call":
        (response, side), *others = map(formulas.sides, model.formula.get_all_formulas())
        sides = {model.family.likelihood.parent: side, **dict(others)}
        links = {name: link.name for name, link in model.family.link.items()}
        options = {name: getattr(model, name) for name in _DEFAULTS}
        call = cls(model, response, model.family, sides, links, priors_of(model), options)
        call.made = {made.name: made for made in made_earlier(call.columns, model.data)}
        return call

    @property
    def parent(self) -> str:
        return self.family.likelihood.parent

    @property
    def columns(self) -> list[str]:
        """The names in the formulas."""
        texts = [self.response, *self.sides.values()]
        return sorted(frozenset().union(*map(formulas.columns_in, texts)))

    @property
    def essence(self) -> tuple[Any, ...]:
        """Two calls build one model if they share this, but for the numbers in their priors."""
        terms = {name: formulas.term_set(side) for name, side in self.sides.items()}
        by_term = [priors for priors in self.priors.values() if isinstance(priors, dict)]
        laws = {(k, getattr(v, "name", "")) for one in by_term for k, v in one.items() if "|" in k}
        given = {k for k, v in self.priors.items() if v is not None and not isinstance(v, dict)}
        return self.response, self.family.name, self.links, terms, laws, given

    def column(self, name: str) -> str:
        """The name under which the formulas have one of the user's columns, or will."""
        made = None if name in self.columns else usable(name, self.model.data)
        if made is None:
            return name
        self.made[made.name] = made
        return made.name

    def values(self, name: str) -> pd.Series | None:
        return self.model.data.get(name)

    def _family(self) -> dict[str, Any]:
        import bambi as bmb

        for name, link in self.family.link.items():
            if link.name not in bmb.families.link.LINKS:
                raise UnwritableError(f"a link of your own for {name}")
        built_in = bambi_family(self.family.name)
        if type(built_in) is not type(self.family):
            return {"family": self._own_family()}
        written = {} if built_in.name == "gaussian" else {"family": built_in.name}
        changed = [name for name, link in self.links.items() if built_in.link[name].name != link]
        if changed:
            written["link"] = self.links[self.parent] if changed == [self.parent] else self.links
        return written

    def _own_family(self) -> Code:
        import bambi as bmb

        law = self.family.likelihood
        if type(self.family) is not bmb.Family or law.dist is not None:
            raise UnwritableError("a family of your own")
        likelihood = _call("bmb.Likelihood", law.name, params=law.params, parent=law.parent)
        return _call("bmb.Family", self.family.name, likelihood, self.links)

    def _priors(self) -> dict[str, Any]:
        written: dict[str, Any] = {}
        for name in self.family.likelihood.params:
            prior = self.priors.get(name)
            if name in self.sides:
                terms = formulas.term_names(self.sides[name])
                by_term = prior if isinstance(prior, dict) else {}
                prior = {term: by_term[term] for term in terms if term in by_term} or None
            if prior is not None:
                written |= prior if name == self.parent else {name: prior}
        return written

    def _data(self) -> Code:
        columns = self.columns
        made = [one for name, one in self.made.items() if name in columns]
        text = "data"
        if made:
            text += f".assign({', '.join(f'{one.name}={one.code}' for one in made)})"
        if self.options["dropna"] and len(self.sides) > 1:
            # Bambi drops rows for each formula apart.
            own = [name for name in columns if name in self.model.data or name in self.made]
            text += f".dropna(subset={source(own)})"
        return Code(text)

    def _categorical(self) -> list[str]:
        """Bambi takes text for categories unasked."""
        data = self.model.data.select_dtypes("category")
        kinds = {name: values.cat.categories.inferred_type for name, values in data.items()}
        found = [name for name, kind in kinds.items() if kind != "string"]
        is_of_categories = (
            self.family.name == "categorical" and self.family is not self.model.family
        )
        if is_of_categories and self.response.strip("`") in self.model.data:
            found.append(self.response.strip("`"))
        return list(dict.fromkeys(found))

    def _keywords(self, texts: list[str]) -> dict[str, Any]:
        """Those that differ from Bambi's defaults, for a call with these formulas."""
        mentioned = {token.split(".")[0] for text in texts for token in formulas.tokens(text)}
        namespace = {k: v for k, v in bambi_namespace(self.model).items() if k in mentioned}
        named = {
            **self._family(),
            "priors": self._priors(),
            "categorical": self._categorical(),
            "extra_namespace": namespace,
        }
        options = {name: value for name, value in self.options.items() if value != _DEFAULTS[name]}
        return {name: value for name, value in named.items() if value} | options

    def written(self) -> str:
        """The call as code. Raises UnwritableError if there can be none."""
        if self.model.potentials:
            raise UnwritableError("potentials")
        lefts = {name: self.response if name == self.parent else name for name in self.sides}
        texts = [f"{lefts[name]} ~ {side}" for name, side in self.sides.items()]
        formula = texts[0] if len(texts) == 1 else _call("bmb.Formula", *texts)
        keywords = [f"{name}={source(value)}" for name, value in self._keywords(texts).items()]
        arguments = [source(formula), self._data(), *keywords]
        line = f"bmb.Model({', '.join(arguments)})"
        if len(line) <= _LONGEST_LINE:
            return line
        return "bmb.Model(\n" + "".join(f"    {argument},\n" for argument in arguments) + ")"
