"""Whether a lowered model is the user's: the two logps are compared, term by term."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_acss._base import Array, Tensor, UnsupportedModelError
from pymc_acss._compat import uses_named_dims
from pymc_acss._graph.draws import Draws
from pymc_acss._graph.tape import Tape, evaluate

_POINTS = 2
_SPREAD = 0.3  # around the starting point, whose zeros and symmetries would hide a transposition
_ROUNDING = 1e-6  # single precision allows this; a misplaced axis or parameter is far above it


def require_same_logp(model: pm.Model, plain: pm.Model) -> None:
    """Raise unless they agree. The model's logp is lowered by PyTensor, as it is for sampling."""
    points = _generic_points(plain)
    own_order = {name: _in_own_order(model, name, values) for name, values in points.items()}
    theirs = _terms(model, own_order)
    ours = _terms(plain, points)
    for name, terms in theirs.items():
        if not _same(terms, ours[name]):
            raise UnsupportedModelError(
                f"The logp of {name!r} changes when pymc.dims is turned into ordinary tensors, so "
                "no test of it would be right. Write it with PyMC's ordinary distributions and "
                "`dims=`, and please report this."
            )


def _generic_points(plain: pm.Model) -> dict[str, Array]:
    """A few values of each free variable, on the unconstrained scale."""
    starts = make_initial_point_expression(
        free_rvs=plain.free_RVs,
        rvs_to_transforms=plain.rvs_to_transforms,
        initval_strategies=plain.rvs_to_initial_values,
        return_transformed=True,
    )
    rng = np.random.default_rng(0)
    points = {}
    for rv, start in zip(plain.free_RVs, evaluate(starts), strict=True):
        values = np.stack([np.nan_to_num(start, posinf=0, neginf=0)] * _POINTS).astype(rv.dtype)
        if values.dtype.kind == "f":
            values = values + rng.uniform(-_SPREAD, _SPREAD, values.shape)
        points[rv.name] = values
    return points


def _in_own_order(model: pm.Model, name: str, values: Array) -> Array:
    """A named transform may give its axes in another order than the variable's."""
    rv = model[name]
    if not uses_named_dims(rv):
        return values
    return values.transpose(0, *(1 + rv.dims.index(dim) for dim in model.rvs_to_values[rv].dims))


def _terms(model: pm.Model, points: Mapping[str, Array]) -> dict[str, Array]:
    """For each variable and Potential, the terms of its logp at each point."""
    parts = [*model.basic_RVs, *model.potentials]
    values = [model.rvs_to_values[model[name]] for name in points]
    graphs = [_as_tensor(logp) for logp in model.logp(parts, sum=False)]
    lowered = rewrite_graph([*graphs, *values], include=("lower_xtensor",), clone=True)
    inputs = zip(points, lowered[len(graphs) :], strict=True)
    with np.errstate(all="ignore"):
        tape = Tape(
            {f"value of {name}": (value, points[name][0]) for name, value in inputs},
            lowered[: len(graphs)],
        )
        given = {f"value of {name}": values[:, None] for name, values in points.items()}
        terms = tape(draws=Draws(np.random.default_rng(0), 1), **given)
    return {part.name: own.reshape(len(own), -1) for part, own in zip(parts, terms, strict=True)}


def _as_tensor(logp: Tensor) -> Tensor:
    return logp.values if uses_named_dims(logp) else pt.as_tensor(logp)


def _same(theirs: Array, ours: Array) -> bool:
    """The terms may come in another order, or some may have been summed."""
    if theirs.shape[1] != ours.shape[1]:
        theirs = theirs.sum(axis=1, keepdims=True)
        ours = ours.sum(axis=1, keepdims=True)
    return np.allclose(np.sort(theirs), np.sort(ours), _ROUNDING, _ROUNDING, equal_nan=True)
