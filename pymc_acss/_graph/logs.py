"""Forms of logarithms, and of one minus a chance, that neither overflow nor cancel.

Each function takes the arguments of an op. It returns a stable form of the op's result, or None
where it knows of none.
"""

from functools import reduce

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Constant
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Sum

from pymc_acss._base import Tensor
from pymc_acss._graph.kinds import arguments_of


def _operand(variable: Tensor | None, *kinds: type) -> Tensor | None:
    """The x of a variable that is f(x), for an op f of one of these types."""
    arguments = [] if variable is None else arguments_of(variable, *kinds)
    return arguments[0] if arguments else None


def _is_one(variable: Tensor) -> bool:
    inner = _operand(variable, DimShuffle, ps.Cast)
    if inner is not None:
        return _is_one(inner)
    return isinstance(variable, Constant) and variable.data.size == 1 and variable.data.item() == 1


def _shift(largest: Tensor) -> Tensor:
    """What to take from exponents before they are summed. The result does not depend on it."""
    return disconnected_grad(pt.switch(pt.isinf(largest), 0.0, largest))


def _log_of_sum_along_axes(x: Tensor) -> Tensor | None:
    terms = x.owner.inputs[0]
    powers = _operand(terms, ps.Exp)
    if powers is None or x.dtype != terms.dtype:
        return None
    axis = x.owner.op.axis
    shift = _shift(pt.max(powers, axis, keepdims=True))
    return pt.log(pt.exp(powers - shift).sum(axis)) + shift.sum(axis)


def _log_of_sum(terms: list[Tensor]) -> Tensor | None:
    if all(arguments_of(term, ps.Exp) for term in terms):
        powers = [term.owner.inputs[0] for term in terms]
        shift = _shift(reduce(pt.maximum, powers))
        return pt.log(sum(pt.exp(power - shift) for power in powers)) + shift
    if len(terms) == 2 and _is_one(terms[0]):
        return stable_log1p(terms[1])
    if len(terms) == 2 and _is_one(terms[1]):
        return stable_log1p(terms[0])
    return None


def stable_log(x: Tensor) -> Tensor | None:
    if arguments_of(x, ps.Exp):
        return x.owner.inputs[0]
    if arguments_of(x, ps.Sigmoid):
        return -pt.softplus(-x.owner.inputs[0])
    if arguments_of(x, Sum):
        return _log_of_sum_along_axes(x)
    terms = arguments_of(x, ps.Add)
    return _log_of_sum(terms) if terms else None


def stable_log1p(x: Tensor) -> Tensor | None:
    power = _operand(x, ps.Exp)
    if power is not None:
        return pt.softplus(power)
    logit = _operand(_operand(x, ps.Neg), ps.Sigmoid)
    return None if logit is None else -pt.softplus(logit)


def stable_difference(left: Tensor, right: Tensor) -> Tensor | None:
    logit = _operand(right, ps.Sigmoid)
    if logit is None or not _is_one(left):
        return None
    return pt.sigmoid(-logit)
