"""Series whose law is a filter of their own values, as in pymc-extras' state-space models.

Such a law reads the response's container: given the values before it, each step is normal. Its
logp ignores any other values, and its draws do not follow their own past. But the one-step means
are linear in the series, so the one-step errors give its joint law, which takes the law's place.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import scipy
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor.random.basic import MvNormalRV
from pytensor.tensor.random.op import RandomVariable

from pymc_acss._base import Array, Rng, Tensor
from pymc_acss._compat import dispatchers
from pymc_acss._graph.kinds import is_a, ops_in
from pymc_acss._graph.linalg import lower_cholesky
from pymc_acss._graph.rewrite import inner_graph, substitute
from pymc_acss._graph.tape import Tape, evaluate
from pymc_acss._variables.tensors import (
    arguments_of,
    depends_on,
    inlined,
    is_float,
    random_parents,
    read_for_values,
    shape_of,
    uncast,
)

_BASE = 2**-0.5  # a value that nobody would choose as the mark of a missing one
_LONG_STEP = 2.0**20  # keeps a small weight from being lost beside a large mean
_STEPS_AT_ONCE = 500_000  # series times values in a call; the filter keeps its states for each


def is_filtered(model: pm.Model, rv: Tensor) -> bool:
    """Whether an observed variable is a normal for each time, given its own container."""
    container = uncast(model.rvs_to_values[rv])
    if rv.ndim != 2 or container.owner is not None or inner_graph(rv.owner) is None:
        return False
    reads_itself = container in read_for_values(arguments_of([rv]), model.basic_RVs)
    if not reads_itself or depends_on(arguments_of(model.basic_RVs), [rv]):
        return False
    return isinstance(inlined(rv).owner.op, MvNormalRV)


class Filter:
    """The graphs of one such variable, in symbols for its `series` and for its parents."""

    def __init__(self, model: pm.Model, rv: Tensor) -> None:
        container = uncast(model.rvs_to_values[rv])
        self.shape = shape_of(container)
        self.parents = random_parents(model, arguments_of([rv]))
        self.symbols = [parent.type() for parent in self.parents]
        self.series = container.type()
        known = dict(zip(self.parents, self.symbols, strict=True)) | {container: self.series}
        (law,) = substitute([rv], known)
        step = inlined(law)
        self._moments = list(step.owner.op.dist_params(step.owner))
        self.logp = pm.logp(law, self.series, warn_rvs=False).sum()
        self._last: tuple[list[Array], tuple[Array, Array]] | None = None

    @cached_property
    def _mark(self) -> float:
        """What stands for a missing value: a constant for which the filter tests each value."""
        loops = [op for op in ops_in(self._moments) if isinstance(op, Scan)]
        for test in (v.owner for loop in loops for v in ancestors(loop.inner_outputs) if v.owner):
            fixed = [v for v in test.inputs if all(map(_is_constant, _roots(v)))]
            moving = [v for v in test.inputs if v not in fixed]
            if is_a(test.op, ps.EQ) and len(fixed) == 1 and is_float(moving[0]):
                return float(evaluate(fixed)[0].ravel()[0])
        return np.nan

    def without_marks(self, values: Array) -> Array:
        return np.where(values == self._mark, np.nan, values)

    def with_marks(self, values: Array) -> Array:
        return np.where(np.isnan(values), self._mark, values)

    def joint(self, parents: list[Array]) -> tuple[Array, Array]:
        """The flat series' mean, (n,), and the lower factor of its covariance, (n, n)."""
        last = self._last  # read once, since another thread may replace it
        if last is None or not all(map(np.array_equal, last[0], parents)):
            last = ([np.array(value) for value in parents], self._joint(parents))
            self._last = last
        return last[1]

    def _joint(self, parents: list[Array]) -> tuple[Array, Array]:
        """With one-step means m + A y and errors L z, the series is (I - A)⁻¹ (m + L z)."""
        base = np.full(self.shape, _BASE)
        pairs = zip(self.symbols, parents, strict=True)
        constants = {symbol: value[None, None] for symbol, value in pairs}
        tape = Tape({"series": (self.series, base)}, self._moments, constants)
        means, covariances = (values[0, 0] for values in tape(series=base[None, None]))

        n = base.size
        of_means = tape.select(tape.outputs[:1])
        weights = np.empty((n, n))
        for entries in np.array_split(np.arange(n), 1 + n * n // _STEPS_AT_ONCE):
            steps = _LONG_STEP * (entries[:, None] == np.arange(n)).reshape(-1, 1, *self.shape)
            moved = of_means(series=base + steps)[0] - means
            weights[:, entries] = moved.reshape(len(moved), n).T / _LONG_STEP

        intercepts = means.ravel() - weights @ base.ravel()
        factors = np.broadcast_to(lower_cholesky(covariances), (*self.shape, self.shape[1]))
        right = np.column_stack([intercepts, scipy.linalg.block_diag(*factors)])
        solved = scipy.linalg.solve_triangular(
            -weights, right, lower=True, unit_diagonal=True, check_finite=False
        )
        return solved[:, 0], solved[:, 1:]


def _roots(variable: Tensor) -> list[Tensor]:
    return [v for v in ancestors([variable]) if v.owner is None]


def _is_constant(variable: Tensor) -> bool:
    return isinstance(variable, Constant)


class FilteredRV(RandomVariable):
    """The joint law of a whole series. Its parameters are the filter's parents."""

    __props__ = (*RandomVariable.__props__, "filter")

    def __init__(self, filter: Filter) -> None:
        self.filter = filter
        cores = [
            ",".join(f"p{i}_{axis}" for axis in range(parent.ndim))
            for i, parent in enumerate(filter.parents)
        ]
        signature = ",".join(f"({core})" for core in cores) + "->(t,k)"
        super().__init__(name="filtered", signature=signature, dtype="float64")

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        return self.filter.shape

    def rng_fn(self, rng: Rng, *arguments: Any) -> Array:
        """As a tape calls it: each parent has a leading axis of length 1."""
        *parents, (count,) = arguments
        mean, factor = self.filter.joint([values[0] for values in parents])
        drawn = mean + rng.standard_normal((count, len(mean))) @ factor.T
        return drawn.reshape(count, *self.filter.shape)


@dispatchers()["logp"].register(FilteredRV)
def _logp(op: FilteredRV, values: Any, rng: Any, size: Any, *parents: Tensor, **_: Any) -> Tensor:
    own = op.filter
    known = dict(zip(own.symbols, parents, strict=True)) | {own.series: values[0]}
    return substitute([own.logp], known)[0]


def as_joint_law(model: pm.Model, rv: Tensor) -> Tensor:
    """A variable with the law that the filter implies, for one that `is_filtered`."""
    op = FilteredRV(Filter(model, rv))
    node = op.make_node(pytensor.shared(np.random.default_rng(0)), None, *op.filter.parents)
    return node.outputs[1]
