"""A transform of `pymc.dims`, for plain tensors."""

from typing import Any

import numpy as np
from pymc.dims.distributions import transforms as of_dims
from pymc.distributions import transforms as plain
from pymc.logprob.transforms import Transform
from pytensor.xtensor.basic import xtensor_from_tensor

from pymc_acss._adapters.dims.axes import Dims, summed_to
from pymc_acss._adapters.dims.graph import Lowering
from pymc_acss._base import Tensor, UnsupportedModelError


class LoweredTransform(Transform):
    """Applies a named transform to a variable with these dims, whose logp has the dims `rows`."""

    def __init__(self, named: Transform, dims: Dims, rows: Dims) -> None:
        self.named = named
        self.name = named.name
        self.dims = dims
        self.rows = rows

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._applied(self.named.forward, value, self.dims)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._applied(self.named.backward, value, self.dims)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._applied(self.named.log_jac_det, value, self.rows)

    def _applied(self, method: Any, value: Tensor, kept: Dims) -> Tensor:
        try:
            result = method(xtensor_from_tensor(value, self.dims))
        except (IndexError, TypeError, ValueError) as error:
            raise UnsupportedModelError(
                f"The transform {self.name!r} of pymc.dims cannot be applied to a value alone. "
                "If it reads the law's parameters, write that variable without pymc.dims."
            ) from error
        return summed_to(Lowering({value: value})(result), result.dims, kept)


def plain_transform(named: Transform | None, law: Tensor, dims: Dims) -> Transform | None:
    """The transform for the plain `law` of a variable with these dims."""
    if named is None:
        return None
    rows = dims[: len(dims) - getattr(law.owner.op, "ndim_supp", 0)]
    return _usual(named, dims[len(rows) :]) or LoweredTransform(named, dims, rows)


def _usual(named: Any, core: Dims) -> Transform | None:
    """PyMC's plain transform that does the same, for a law whose vectors have the dims `core`."""
    kind = type(named)
    if kind is of_dims.SimplexTransform and core == (named.core_dim,):
        return plain.simplex
    if kind is of_dims.ZeroSumTransform and core == tuple(named.dims):
        return plain.ZeroSumTransform(range(-len(core), 0))
    if kind is of_dims.IntervalTransform and named.lower.ndim == named.upper.ndim == 0:
        ends = [end.data if np.isfinite(end.data) else None for end in (named.lower, named.upper)]
        return None if ends == [None, None] else plain.Interval(*ends)
    return {of_dims.LogTransform: plain.log, of_dims.LogOddsTransform: plain.logodds}.get(kind)
