"""What PyMC knows of a variable's law, as graphs: its logp, distribution function and mean."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.moments.means import mean
from pymc.exceptions import UndefinedMomentException
from pytensor.tensor.random.basic import MvNormalRV

from pymc_acss._base import Tensor
from pymc_acss._compat import dispatchers
from pymc_acss._graph.precision import gaussian_logp
from pymc_acss._graph.tape import Tape
from pymc_acss._variables.observed import Observed

# Called as `pm.logp` is: `function(rv, value, warn_rvs=False)`.
LawFunction: TypeAlias = Callable[..., Tensor]

# What PyMC or a tape raises for a function that it does not know for this law.
NOT_KNOWN = (NotImplementedError, UndefinedMomentException, TypeError, ValueError)


def pymcs_logp(variable: Observed, data: Mapping[Tensor, Tensor]) -> LawFunction:
    """`pm.logp`, also for a law that has several outputs, as when a parent is marginalised.

    `data` gives the values of every observed variable. Those of one law have one joint logp: the
    first gets it all, and the others a zero for each of its rows.
    """
    joined = [rv for rv in variable.rv.owner.outputs if rv in data]
    if len(joined) == 1:
        return lone_logp

    def logp(rv: Tensor, value: Tensor, warn_rvs: bool) -> Tensor:
        values = [data[one] for one in joined]
        terms = dispatchers()["logp"](rv.owner.op, values, *rv.owner.inputs, warn_rvs=warn_rvs)
        return terms[0] + sum(terms[1:]) if variable.rv is joined[0] else pt.zeros_like(terms[0])

    return logp


def lone_logp(rv: Tensor, value: Tensor, warn_rvs: bool) -> Tensor:
    """For the only named output of a law, whose logp may come in a tuple."""
    terms = pm.logp(rv, value, warn_rvs=warn_rvs)
    return terms[0] if isinstance(terms, tuple | list) else terms


def logp_of(variable: Observed, data: Mapping[Tensor, Tensor]) -> LawFunction:
    """PyMC's logp, or our own for a variable that is a single multivariate normal vector."""
    if not variable.is_a(MvNormalRV) or len(variable.rv_shape) > 1:
        return pymcs_logp(variable, data)

    def logp(rv: Tensor, value: Tensor, warn_rvs: bool) -> Tensor:
        centre, covariance = rv.owner.op.dist_params(rv.owner)
        return gaussian_logp(value, centre, covariance, variable.rv_shape[0])

    return logp


def law_function(kind: str) -> LawFunction:
    """The function for "mean", "logp", "logcdf" or "logccdf"."""
    ours: dict[str, LawFunction] = {"mean": _mean, "logp": lone_logp}
    return ours.get(kind) or getattr(pm, kind)


def _mean(rv: Tensor, value: Tensor, warn_rvs: bool) -> Tensor:
    return mean(rv)


def is_random(tape: Tape) -> bool:
    """Whether the tape's first output rests on a random draw."""
    return "draws" in tape.needs[tape.outputs[0]]


def gives_each_value(tape: Tape, variable: Observed) -> bool:
    """Whether the tape gives one number, which is not random, for each value of the variable."""
    size = variable.span.stop - variable.span.start
    return tape.shapes[tape.outputs[0]] == (size,) and not is_random(tape)
