"""Draws of a truncated variable.

PyMC's own fail where little mass is left, and may loop for no fixed length.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pymc_acss._base import Array, Rng, Tensor
from pymc_acss._graph.batches import Function, aligned
from pymc_acss._graph.draws import between, tails_at
from pymc_acss._graph.rewrite import stabilised
from pymc_acss._graph.special import log1mexp

# Rejection takes about 1 / mass tries, which is too many below this.
_LEAST_MASS_TO_REJECT = 1e-3
# Quantiles lose their digits when the distribution function is nearly the same at both ends.
_LEAST_MASS_FOR_QUANTILES = 1e-6


def _tails(base: Any, parameters: Sequence[Tensor], make_tape: Function) -> Function:
    """The logs of a scalar law's two tails, from arrays of values and parameters that broadcast."""
    value = pt.dscalar()
    symbols = [pt.scalar(dtype=parameter.dtype) for parameter in parameters]
    generator = pytensor.shared(np.random.default_rng(0))
    rv = base.make_node(generator, None, *symbols).outputs[1]
    outputs = [stabilised(tail(rv, value, warn_rvs=False)) for tail in (pm.logcdf, pm.logccdf)]
    inputs = {str(i): (s, np.ones((), s.dtype)) for i, s in enumerate([value, *symbols])}
    tape = make_tape(inputs, outputs)

    def run(*values: Array) -> list[Array]:
        arrays = np.broadcast_arrays(*values)
        like = arrays[0]
        found = tape(**{str(i): array.reshape(-1, 1) for i, array in enumerate(arrays)})
        return [np.broadcast_to(tail, (like.size, 1)).reshape(like.shape) for tail in found]

    return run


class TruncatedDraws:
    """The function of a truncated variable, which redraws what a first draw got wrong.

    With `by_rejection`, the first draw is from the whole law. Otherwise it is PyMC's, by quantiles.
    Either way, a *thin* entry, whose interval has too little mass, is drawn by bisection.
    """

    def __init__(self, node: Apply, by_rejection: bool, make_tape: Function) -> None:
        self._base = node.op.base_rv_op
        self._tails = _tails(self._base, node.inputs[2:-2], make_tape)
        self._discrete = node.outputs[0].dtype.startswith("int")
        self._by_rejection = by_rejection

    def __call__(self, first: Array, _generator: Any, _size: Any, *rest: Any) -> Array:
        """Takes the first draw, the node's inputs and a `Draws`. The result is like `first`."""
        rng = rest[-1].rng
        count = len(self._base.ndims_params) + 2  # the parameters and the two bounds
        given = [aligned(value, first.ndim - 2) for value in rest[:count]]
        thin = self._is_thin(*given)
        if not (self._by_rejection or thin.any()):
            return first

        thin = np.broadcast_to(thin, first.shape).ravel()
        *parameters, lower, upper = [np.broadcast_to(v, first.shape).ravel() for v in given]
        values = first.astype(float).ravel()
        if self._by_rejection:
            self._redraw_until_inside(values, np.flatnonzero(~thin), parameters, lower, upper, rng)
        if thin.any():
            own = [parameter[thin] for parameter in parameters]
            uniform = rng.random(thin.sum())
            values[thin] = between(
                lambda x: self._tails(x, *own), lower[thin], upper[thin], uniform, self._discrete
            )
        return values.reshape(first.shape)

    def _is_thin(self, *given: Array) -> Array:
        *parameters, lower, upper = given

        def log_cdf(values: Array) -> Array:
            return tails_at(lambda x: self._tails(x, *parameters), values.astype(float))[0]

        lower, upper, *_ = np.broadcast_arrays(lower, upper, *parameters)
        below = log_cdf(lower - 1.0 if self._discrete else lower)
        up_to = log_cdf(upper)
        log_mass = up_to + log1mexp(below - up_to)
        least = _LEAST_MASS_TO_REJECT if self._by_rejection else _LEAST_MASS_FOR_QUANTILES
        return ~(log_mass > np.log(least))  # NaN is thin too

    def _redraw_until_inside(
        self,
        values: Array,
        left: Array,
        parameters: list[Array],
        lower: Array,
        upper: Array,
        rng: Rng,
    ) -> None:
        """Change `values` in place, at the positions `left`. All arrays are flat."""
        while True:
            left = left[(values[left] < lower[left]) | (values[left] > upper[left])]
            if not left.size:
                return
            own = [parameter[left] for parameter in parameters]
            values[left] = self._base.rng_fn(rng, *own, left.shape)
