"""PyTensor's scalar ops as NumPy functions, always in double precision."""

from collections.abc import Callable
from functools import reduce
from operator import le
from typing import Any

import numpy as np
import pytensor.scalar as ps
import scipy
from pymc.distributions.dist_math import I0e, I1e
from pytensor.graph.basic import Apply
from pytensor.scalar.basic import ScalarOp, float64

from pymc_acss._base import Array
from pymc_acss._compat import Differentiable
from pymc_acss._graph import special
from pymc_acss._graph.batches import widened
from pymc_acss._graph.kinds import is_a, rule_for

ArrayFunction = Callable[..., Array]


def _switch(condition: Array, yes: Array, no: Array) -> Array:
    # Most switches guard a parameter or the support, and take one side throughout.
    count = np.count_nonzero(condition)
    if count in (0, condition.size):
        taken = yes if count else no
        other = no if count else yes
        core = taken.shape[2:]
        if all(map(le, other.shape[2:], core)) and all(map(le, condition.shape[2:], core)):
            return taken  # it already has the shape of the result
    return np.where(condition, yes, no)


def _clip(x: Array, low: Array, high: Array) -> Array:
    """Unlike `np.clip`, PyTensor's gives `low` below it even where the bounds cross."""
    return np.where(x < low, low, np.minimum(x, high))


def _power(base: Array, exponent: Array) -> Array:
    if exponent.size == 1 and base.dtype.kind == "f":
        return base ** exponent.item()  # NumPy has fast paths for a plain number, such as 2
    return np.power(base, exponent)


def _variadic(function: ArrayFunction) -> ArrayFunction:
    def run(first: Array, *rest: Array) -> Array:
        return function(first, rest[0]) if len(rest) == 1 else reduce(function, rest, first)

    return run


_FUNCTIONS: dict[type, ArrayFunction] = {
    ps.Add: _variadic(np.add),
    ps.Clip: _clip,
    ps.GammaLn: special.gammaln,
    ps.Identity: lambda x: x,
    ps.Log1mexp: special.log1mexp,
    ps.Mul: _variadic(np.multiply),
    ps.PolyGamma: special.polygamma,
    ps.Pow: _power,
    ps.Psi: special.digamma,
    ps.Reciprocal: lambda x: 1.0 / x,
    ps.Softplus: special.softplus,
    ps.Switch: _switch,
    ps.TriGamma: special.trigamma,
    I1e: lambda x: scipy.special.i1e(x),  # SciPy then loads the module on first use
}


def numpy_function(scalar_op: Any, dtype: str = "float64") -> ArrayFunction:
    """The op as a function of arrays that broadcast. `dtype` is that of its output."""
    wide = widened(np.zeros((), dtype)).dtype
    if isinstance(scalar_op, Differenced):
        return scalar_op.impl
    if is_a(scalar_op, ps.Cast):
        return lambda x: x.astype(wide, copy=False)
    function = rule_for(scalar_op, _FUNCTIONS)
    if function is not None:
        return function
    spec = getattr(scalar_op, "nfunc_spec", None)  # most ops name their NumPy or SciPy function
    if spec:
        module = scipy.special if spec[0].startswith("scipy") else np
        return getattr(module, spec[0].rpartition(".")[2])
    return np.vectorize(scalar_op.impl, otypes=[wide])


def _with_entry(values: tuple[Any, ...], i: int, entry: Any) -> tuple[Any, ...]:
    return (*values[:i], entry, *values[i + 1 :])


class Differenced(Differentiable, ScalarOp):
    """A special function that PyTensor cannot differentiate twice, by central differences.

    It is the op `base`, differentiated `orders[i]` times in its argument `i`.
    """

    KINDS = (ps.BetaInc, ps.GammaInc, ps.GammaIncC, ps.Hyp2F1, I0e, I1e, ps.Ive, ps.Kve)

    def __init__(self, base: Any, orders: tuple[int, ...]) -> None:
        self.base = base
        self.orders = orders
        self.nin = len(orders)
        self.name = f"{base}_derivative{orders}"

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [float64()])

    def output_types(self, types: Any) -> list[Any]:
        return [float64]

    def resolve_dtypes(self, dtypes: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return tuple(str(np.dtype(dtype)) for dtype in dtypes), ("float64",)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Differenced) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)

    def derivatives(self, inputs: Any, cotangents: Any) -> list[Any]:
        raised = [_with_entry(self.orders, i, order + 1) for i, order in enumerate(self.orders)]
        return [cotangents[0] * Differenced(self.base, orders)(*inputs) for orders in raised]

    def impl(self, *args: Array) -> Array:
        # This step balances the error of a central difference against that of rounding.
        relative_step = np.finfo(float).eps ** (1 / (sum(self.orders) + 2))
        return self._difference(args, self.orders, relative_step)

    def _difference(
        self, args: tuple[Array, ...], orders: tuple[int, ...], relative_step: float
    ) -> Array:
        if not any(orders):
            return numpy_function(self.base)(*args)
        i = int(np.flatnonzero(orders)[0])
        room = np.abs(args[i])
        if isinstance(self.base, ps.BetaInc) and i == 2:  # its x must stay below 1 as well
            room = np.minimum(room, 1 - room)
        step = relative_step * room
        lowered = _with_entry(orders, i, orders[i] - 1)
        up = self._difference(_with_entry(args, i, args[i] + step), lowered, relative_step)
        down = self._difference(_with_entry(args, i, args[i] - step), lowered, relative_step)
        return np.where((step > 0) & np.isfinite(step), (up - down) / (2 * step), 0.0)
