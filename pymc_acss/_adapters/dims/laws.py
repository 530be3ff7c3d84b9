"""A law of `pymc.dims` as the plain law with the same parameters, with its axes in any order."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph.basic import Constant
from pytensor.xtensor.basic import xtensor_from_tensor
from pytensor.xtensor.shape import Transpose
from pytensor.xtensor.vectorization import XRV, XElemwise

from pymc_acss._adapters.dims.axes import Dims, aligned, summed_to, without
from pymc_acss._base import Tensor
from pymc_acss._compat import dispatchers, named_law, uses_named_dims

if TYPE_CHECKING:
    from pymc_acss._adapters.dims.graph import Lowering

_Censored = named_law("censored", "DimCensoredRV")
_Symbolic = named_law("core", "DimSymbolicRandomVariable")


def new_generator() -> Tensor:
    """Its state is never used: every draw is seeded by whoever asks for it."""
    return pytensor.shared(np.random.default_rng())


def is_named_law(op: Any) -> bool:
    return isinstance(op, XRV | _Symbolic)


def plain_law(rv: Tensor, dims: Dims, lowering: Lowering, shape: Tensor | None = None) -> Tensor:
    """A plain law for `rv`, with its axes in the order of `dims`, and of this `shape` if known."""
    op = rv.owner.op
    if isinstance(op, Transpose):
        return plain_law(rv.owner.inputs[0], dims, lowering, shape)
    if isinstance(op, XRV):
        return _basic(rv, dims, lowering, shape)
    if _is_censored(rv):
        law, lower, upper, *_ = rv.owner.inputs
        return pm.Censored.dist(
            plain_law(law, dims, lowering, shape),
            lower=_bound(lower, dims, lowering),
            upper=_bound(upper, dims, lowering),
        )
    if isinstance(op, _Symbolic):
        return _Custom(rv, dims, lowering).law()
    return lowering.aligned(rv, dims)


def _is_censored(rv: Tensor) -> bool:
    """Where PyMC has no op for it, a censored law is one that is clipped."""
    op = rv.owner.op
    if not (isinstance(op, XElemwise) and isinstance(op.scalar_op, ps.Clip)):
        return isinstance(op, _Censored)
    clipped = rv.owner.inputs[0]
    while clipped.owner and isinstance(clipped.owner.op, Transpose):
        clipped = clipped.owner.inputs[0]
    return bool(clipped.owner and is_named_law(clipped.owner.op) and clipped.ndim == rv.ndim)


def _bound(bound: Tensor, dims: Dims, lowering: Lowering) -> Tensor | None:
    is_absent = isinstance(bound, Constant) and np.isinf(bound.data).all()
    return None if is_absent else lowering.aligned(bound, dims)


def _basic(rv: Tensor, dims: Dims, lowering: Lowering, shape: Tensor | None) -> Tensor:
    """The parameters are transposed in place of the draw, so that the result is still a law."""
    op = rv.owner.op
    cores, own_core = op.core_dims
    batch = without(dims, own_core)
    lengths = dict(zip(op.extra_dims, map(lowering, rv.owner.inputs[1:]), strict=False))
    named = rv.owner.inputs[1 + len(lengths) :]
    parameters = [
        lowering.aligned(parameter, batch + core)
        for parameter, core in zip(named, cores, strict=True)
    ]
    size = None
    if shape is not None and batch:
        size = pt.stack([shape[dims.index(dim)] for dim in batch])
    elif lengths:
        for parameter in named:
            lengths = dict(zip(parameter.dims, lowering(parameter).shape, strict=True)) | lengths
        size = pt.stack([lengths[dim] for dim in batch])
    if isinstance(op.core_op, pm.SymbolicRandomVariable):
        law = op.core_op.rebuild_rv(*parameters, size=size, rng=new_generator())
    else:
        law = op.core_op.make_node(new_generator(), size, *parameters).outputs[1]
    return _transposed(law, batch + own_core, dims)


class TransposedRV(pm.SymbolicRandomVariable):
    """A law of vectors that do not lie along the last axes, as plain PyMC needs them to.

    All axes from the first of theirs onward count as one value.
    """

    name = "transposed"

    def __init__(self, law: Tensor, own: Dims, dims: Dims) -> None:
        self.own = own
        self.dims = dims
        core = own[len(own) - law.owner.op.ndim_supp :]
        self.batch = without(own, core)
        self.kept = dims[: min(map(dims.index, core))]
        inner = law.type()
        outputs = [aligned(inner, own, dims)]
        super().__init__([inner], outputs, ndim_supp=len(dims) - len(self.kept))


@dispatchers()["logp"].register(TransposedRV)
def _transposed_logp(op: TransposedRV, values: list[Tensor], law: Tensor, **_: Any) -> Tensor:
    value = aligned(values[0], op.dims, op.own)
    terms = dispatchers()["logp"](law.owner.op, [value], *law.owner.inputs)
    return summed_to(terms, op.batch, op.kept)


@dispatchers()["support point"].register(TransposedRV)
def _transposed_support_point(op: TransposedRV, rv: Tensor, law: Tensor) -> Tensor:
    return aligned(support_point(law), op.own, op.dims)


def _transposed(law: Tensor, own: Dims, dims: Dims) -> Tensor:
    return law if own == dims else TransposedRV(law, own, dims)(law)


class _Custom:
    """A law that is given by a graph, and perhaps by a user's functions of named tensors."""

    def __init__(self, rv: Tensor, dims: Dims, lowering: Lowering) -> None:
        self.op = rv.owner.op
        self.dims = dims
        self.new_lowering = type(lowering)  # its module imports this one
        self.parameters = [lowering(parameter) for parameter in rv.owner.inputs[:-1]]

    def law(self) -> Tensor:
        logcdf = dispatchers()["logcdf"]
        has_logcdf = logcdf.dispatch(type(self.op)) is not logcdf.dispatch(object)
        has_logp = not self.op.inline_logprob
        return pm.CustomDist.dist(
            *self.parameters,
            dist=self._draw,
            logp=self._logp if has_logp else None,
            logcdf=self._logcdf if has_logcdf else None,
            support_point=self._support_point if has_logp else None,
        )

    def _draw(self, *arguments: Tensor) -> Tensor:
        """The last argument is the size, which the parameters already decide."""
        known = dict(zip(self.op.inner_inputs[:-1], arguments[:-1], strict=True))
        return plain_law(self.op.inner_outputs[0], self.dims, self.new_lowering(known))

    def _logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        def logp(op: Any, value: Tensor, *inputs: Tensor) -> Tensor:
            return dispatchers()["logp"](op, [value], *inputs)

        return self._applied(logp, value, parameters)

    def _logcdf(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return self._applied(dispatchers()["logcdf"], value, parameters)

    def _support_point(self, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return self._applied(dispatchers()["support point"], rv, parameters)

    def _applied(self, method: Any, value: Tensor, parameters: tuple[Tensor, ...]) -> Tensor:
        """One of the law's own methods, on plain tensors."""
        named = [
            xtensor_from_tensor(plain, inner.dims) if uses_named_dims(inner) else plain
            for plain, inner in zip(parameters, self.op.inner_inputs[:-1], strict=True)
        ]
        own_value = xtensor_from_tensor(value, self.dims).transpose(*self.op.inner_outputs[0].dims)
        result = method(self.op, own_value, *named, new_generator())
        plain = self.new_lowering({given: given for given in (value, *parameters)})(result)
        own = result.dims if uses_named_dims(result) else own_value.dims[: result.ndim]
        first_summed = min(map(self.dims.index, without(self.dims, own)), default=None)
        return summed_to(plain, own, self.dims[:first_summed])
