"""A variable's law as its author wrote it: PyMC's class, and its arguments by their keywords.

PyMC keeps only an op and its own parameters, such as n and p for a negative binomial. This reads
the keywords back from the graph. It serves advice and the choice of statistics, and never a logp.
"""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pymc.distributions.censored import CensoredRV
from pymc.distributions.continuous import SkewNormalRV, WeibullBetaRV
from pymc.distributions.distribution import DiracDeltaRV
from pymc.distributions.mixture import MixtureRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random import basic as rvs

from pymc_acss._base import Array, Tensor
from pymc_acss._compat import HurdleRV
from pymc_acss._graph.kinds import arguments_of, is_a
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import evaluate
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.tensors import is_law


class Link(Enum):
    """The scale on which a further term of the predictor would add."""

    IDENTITY = "identity"
    LOG = "log"
    LOGIT = "log odds"
    PROBIT = "probit"


@dataclass(frozen=True, eq=False)
class Law:
    """A law that the tables here know.

    Attributes
    ----------
    name
        That of PyMC's class.
    location
        The keyword that the predictor sets.
    wrapper, bounds
        "Censored" or "Truncated" if one of those wraps it, with its lower and upper bound.
    """

    name: str
    arguments: dict[str, Tensor]
    location: str
    link: Link
    wrapper: str = ""
    bounds: tuple[Tensor, Tensor] | None = None

    @property
    def has_two_parts(self) -> bool:
        """Whether zeros have a chance of their own."""
        return "psi" in self.arguments


# Each op's class, the keywords of its parameters in order, its location, and its usual link.
_PLAIN: dict[type, tuple[str, tuple[str, ...], str, Link]] = {
    rvs.NormalRV: ("Normal", ("mu", "sigma"), "mu", Link.IDENTITY),
    rvs.StudentTRV: ("StudentT", ("nu", "mu", "sigma"), "mu", Link.IDENTITY),
    rvs.LaplaceRV: ("Laplace", ("mu", "b"), "mu", Link.IDENTITY),
    SkewNormalRV: ("SkewNormal", ("mu", "sigma", "alpha"), "mu", Link.IDENTITY),
    rvs.LogNormalRV: ("LogNormal", ("mu", "sigma"), "mu", Link.LOG),
    rvs.GammaRV: ("Gamma", ("alpha", "scale"), "scale", Link.LOG),
    rvs.ExponentialRV: ("Exponential", ("scale",), "scale", Link.LOG),
    WeibullBetaRV: ("Weibull", ("alpha", "beta"), "beta", Link.LOG),
    rvs.PoissonRV: ("Poisson", ("mu",), "mu", Link.LOG),
    rvs.NegBinomialRV: ("NegativeBinomial", ("n", "p"), "p", Link.LOG),
    rvs.BinomialRV: ("Binomial", ("n", "p"), "p", Link.LOGIT),
    rvs.BernoulliRV: ("Bernoulli", ("p",), "p", Link.LOGIT),
    rvs.BetaRV: ("Beta", ("alpha", "beta"), "alpha", Link.LOGIT),
    rvs.BetaBinomialRV: ("BetaBinomial", ("n", "alpha", "beta"), "alpha", Link.LOGIT),
}


def bare(value: Tensor, through_names: bool = False) -> Tensor:
    """Without the axes that broadcasting put before it, and any casts."""
    while value.owner is not None and (through_names or not value.name):
        op = value.owner.op
        is_padding = isinstance(op, DimShuffle) and _only_pads(op.new_order, value.owner.inputs[0])
        if not (is_padding or isinstance(op, ViewOp) or is_a(op, ps.Cast)):
            break
        value = value.owner.inputs[0]
    return value


def _only_pads(order: Any, before: Tensor) -> bool:
    return list(order) == ["x"] * (len(order) - before.ndim) + list(range(before.ndim))


def operands(value: Tensor, *kinds: type) -> list[Tensor]:
    """The inputs of the op that made it, if that is of such a kind and it has no name."""
    value = bare(value)
    return [] if value.name else [bare(one) for one in arguments_of(value, *kinds)]


def _negative_binomial(law: Law) -> Law:
    """PyMC 5 computes p as alpha / (mu + alpha), and PyMC 6 as a sigmoid of their logs."""
    alpha, p = law.arguments.values()
    means = [mu for total in operands(p, ps.TrueDiv)[1:] for mu in operands(total, ps.Add)]
    for logit in operands(p, ps.Sigmoid):
        means = [mu for log in operands(logit, ps.Sub) for mu in operands(log, ps.Log)]
    others = [mu for mu in means if not equal_computations([mu], [alpha])]
    mu = others[0] if len(others) == 1 and len(means) == 2 else alpha * (1 - p) / p
    return replace(law, arguments={"mu": mu, "alpha": alpha}, location="mu")


def _gamma(law: Law) -> Law:
    alpha, scale = law.arguments.values()
    rate = (operands(scale, ps.Reciprocal) or [1 / scale])[0]
    ratio = operands(rate, ps.TrueDiv)
    signs = [sigma for part in operands(alpha, ps.Mul) for sigma in operands(part, ps.Sign)]
    if ratio and signs:
        return replace(law, arguments={"mu": ratio[0], "sigma": signs[0]}, location="mu")
    return replace(law, arguments={"alpha": alpha, "beta": rate}, location="beta")


def _exponential(law: Law) -> Law:
    ratio = operands(law.arguments["scale"], ps.Reciprocal)
    return replace(law, arguments={"lam": ratio[0]}, location="lam") if ratio else law


def _with_link(law: Law) -> Law:
    """With the link that the location shows, where that is not the law's usual one."""
    location = bare(law.arguments[law.location], through_names=True)
    if law.link is Link.IDENTITY and arguments_of(location, ps.Exp):
        return replace(law, link=Link.LOG)
    parts = [bare(part) for part in arguments_of(location, ps.Mul, ps.Add)]
    parts += [bare(inner) for part in parts for inner in arguments_of(part, ps.Mul, ps.Add)]
    if law.link is Link.LOGIT and any(arguments_of(part, ps.Erf, ps.Erfc) for part in parts):
        return replace(law, link=Link.PROBIT)
    is_sum = bool(arguments_of(location, ps.Add))
    is_mean = law.location == "mu" and law.name != "LogNormal"
    return replace(law, link=Link.IDENTITY) if is_sum and is_mean else law


def _plain(op: Any, parameters: list[Tensor]) -> Law | None:
    known = next((entry for kind, entry in _PLAIN.items() if type(op) is kind), None)
    if known is None or len(parameters) != len(known[1]):
        return None
    name, keywords, location, link = known
    law = Law(name, dict(zip(keywords, map(bare, parameters), strict=True)), location, link)
    readers = {"NegativeBinomial": _negative_binomial, "Gamma": _gamma, "Exponential": _exponential}
    return _with_link(readers[name](law) if name in readers else law)


def _of_two_parts(rv: Tensor) -> Law | None:
    _, weights, zero, *others = rv.owner.inputs
    at = bare(zero.owner.inputs[-1]) if isinstance(zero.owner.op, DiracDeltaRV) else None
    if len(others) != 1 or not isinstance(at, Constant) or at.data.any():
        return None
    is_hurdle = isinstance(rv.owner.op, HurdleRV)
    law = law_of(others[0])
    is_of_counts = others[0].dtype.startswith("int")
    if law is None or not (is_of_counts or (is_hurdle and law.name in ("Gamma", "LogNormal"))):
        return None
    if is_hurdle and is_of_counts:  # PyMC truncates these itself
        law = replace(law, wrapper="", bounds=None)
    if law.wrapper:
        return None
    stacked = operands(weights, MakeVector, Join)
    psi = stacked[-1] if stacked else weights[..., 1]
    psi = bare((operands(psi, DimShuffle) or [psi])[0])
    name = ("Hurdle" if is_hurdle else "ZeroInflated") + law.name
    return replace(law, name=name, arguments={"psi": psi, **law.arguments})


def _ordered(rv: Tensor) -> Law | None:
    """As `pm.OrderedLogistic` builds it: from the sigmoid of the cutpoints less the predictor."""
    chances = rv.owner.inputs[-1]
    if not operands(chances, ps.Sub):
        return None
    for variable in ancestors([chances]):
        for logit in arguments_of(variable, ps.Sigmoid):
            parts = operands(logit, ps.Sub)
            if parts:
                eta = bare((operands(parts[1], DimShuffle) or parts[1:])[0])
                return Law(
                    "OrderedLogistic", {"eta": eta, "cutpoints": parts[0]}, "eta", Link.LOGIT
                )
    return None


def _wrapped(law: Law, wrapper: str, lower: Tensor, upper: Tensor) -> Law | None:
    return None if law.wrapper else replace(law, wrapper=wrapper, bounds=(bare(lower), bare(upper)))


def law_of(rv: Tensor) -> Law | None:
    """None for a law that the tables here lack."""
    op = rv.owner.op
    if isinstance(op, CensoredRV):
        inner, lower, upper = rv.owner.inputs
        law = law_of(inner)
        return None if law is None else _wrapped(law, "Censored", lower, upper)
    if isinstance(op, TruncatedRV):
        law = _plain(op.base_rv_op, rv.owner.inputs[2:-2])
        return None if law is None else _wrapped(law, "Truncated", *rv.owner.inputs[-2:])
    if isinstance(op, MixtureRV | HurdleRV):
        return _of_two_parts(rv)
    if isinstance(op, rvs.CategoricalRV):
        return _ordered(rv)
    return _plain(op, rv.owner.inputs[2:])


def for_each_value(
    argument: Tensor, variable: Observed, frozen: dict[Tensor, Tensor]
) -> Array | None:
    """An argument such as a number of trials, for each observed value. None if it is random."""
    if any(map(is_law, ancestors([argument]))):
        return None
    values = np.broadcast_to(evaluate(substitute([argument], frozen))[0], variable.rv_shape)
    return (values if variable.kept is None else values[variable.kept]).ravel().astype(float)
