"""What PyMC knows of a variable's law, as graphs: its logp, distribution function and mean."""

from collections.abc import Callable
from typing import TypeAlias

import pymc as pm
from pymc.distributions.moments.means import mean
from pymc.exceptions import UndefinedMomentException
from pytensor.tensor.random.basic import MvNormalRV

from pymc_acss._base import Tensor
from pymc_acss._graph.precision import gaussian_logp
from pymc_acss._graph.tape import Tape
from pymc_acss._variables.observed import Observed

# Called as `pm.logp` is: `function(rv, value, warn_rvs=False)`.
LawFunction: TypeAlias = Callable[..., Tensor]

# What PyMC or a tape raises for a function that it does not know for this law.
NOT_KNOWN = (NotImplementedError, UndefinedMomentException, TypeError, ValueError)


def logp_of(variable: Observed) -> LawFunction:
    """`pm.logp`, or our own for a variable that is a single multivariate normal vector."""
    if not variable.is_a(MvNormalRV) or len(variable.rv_shape) > 1:
        return pm.logp

    def logp(rv: Tensor, value: Tensor, warn_rvs: bool) -> Tensor:
        centre, covariance = rv.owner.op.dist_params(rv.owner)
        return gaussian_logp(value, centre, covariance, variable.rv_shape[0])

    return logp


def law_function(kind: str) -> LawFunction:
    """The function for "mean", "logp", "logcdf" or "logccdf"."""
    return _mean if kind == "mean" else getattr(pm, kind)


def _mean(rv: Tensor, value: Tensor, warn_rvs: bool) -> Tensor:
    return mean(rv)


def is_random(tape: Tape) -> bool:
    """Whether the tape's first output rests on a random draw."""
    return "draws" in tape.needs[tape.outputs[0]]


def gives_each_value(tape: Tape, variable: Observed) -> bool:
    """Whether the tape gives one number, which is not random, for each value of the variable."""
    size = variable.span.stop - variable.span.start
    return tape.shapes[tape.outputs[0]] == (size,) and not is_random(tape)
