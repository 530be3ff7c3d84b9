"""Whether a lowered model is the user's: the two logps are compared, term by term."""

import warnings
from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob import transformed_conditional_logp
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.xtensor import as_xtensor

from pymc_acss._base import Array, Concern, Tensor, UnsupportedModelError, not_checked, quoted
from pymc_acss._compat import uses_named_dims
from pymc_acss._graph.draws import Draws
from pymc_acss._graph.tape import Tape, evaluate

_POINTS = 2
_SPREAD = 0.3  # around the starting point, whose zeros and symmetries would hide a transposition
_ROUNDING = 1e-6  # single precision allows this; a misplaced axis or parameter is far above it


def require_same_logp(model: pm.Model, plain: pm.Model) -> tuple[Concern, ...]:
    """Raise unless they agree. Returns a note if some variable had no finite term to compare."""
    points = _generic_points(plain)
    finite = _compare(model, plain, points, {})
    # A placeholder for the data may lie outside the support, where any two laws agree.
    outside = [rv for rv in plain.observed_RVs if not finite[rv.name].all()]
    stand_ins = _inside_support(plain, outside) if outside else {}
    again = _compare(model, plain, points, stand_ins) if stand_ins else {}
    unseen = [name for name in finite if not (finite[name].any() or np.any(again.get(name)))]
    if not unseen:
        return ()
    what = f"that the logp of {quoted(unseen)} is the same without pymc.dims"
    return (not_checked(what, "it is not finite at the values that were tried"),)


def _compare(
    model: pm.Model, plain: pm.Model, points: Mapping[str, Array], stand_ins: Mapping[str, Array]
) -> dict[str, Array]:
    """Raise unless they agree. Returns, for each variable, which of its terms were finite."""
    own_order = {name: _in_own_order(model, name, values) for name, values in points.items()}
    all_theirs = _terms(model, own_order, stand_ins)
    all_ours = _terms(plain, points, stand_ins)
    finite = {}
    for name in all_theirs:
        theirs, ours = _aligned(all_theirs[name], all_ours[name])
        if not np.allclose(theirs, ours, _ROUNDING, _ROUNDING, equal_nan=True):
            raise UnsupportedModelError(
                f"The logp of {name!r} changes when pymc.dims is turned into ordinary tensors, so "
                "no test of it would be right. Write it with PyMC's ordinary distributions and "
                "`dims=`, and please report this."
            )
        finite[name] = np.isfinite(ours)
    return finite


def _inside_support(plain: pm.Model, observed: list[Tensor]) -> dict[str, Array]:
    """For each of these variables, the values at which PyMC would start it if it were free."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyMC says so where it falls back on a draw
        starts = make_initial_point_expression(
            free_rvs=[*plain.free_RVs, *observed],
            rvs_to_transforms=plain.rvs_to_transforms,
            initval_strategies=plain.rvs_to_initial_values,
        )
    try:
        values = evaluate(starts[len(plain.free_RVs) :])
    except NotImplementedError:  # a law that cannot be drawn from either
        return {}
    return {rv.name: own.astype(rv.dtype) for rv, own in zip(observed, values, strict=True)}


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


def _logps(model: pm.Model, stand_ins: Mapping[str, Array]) -> dict[str, Tensor]:
    """Of each variable and Potential; or, given stand-ins for some data, of those alone."""
    if not stand_ins:
        parts = [*model.basic_RVs, *model.potentials]
        logps = model.logp(parts, sum=False)
    else:
        parts = [model[name] for name in stand_ins]
        values = {rv: _as_value(rv, stand_ins[rv.name]) for rv in parts}
        logps = transformed_conditional_logp(
            parts,
            rvs_to_values={**model.rvs_to_values, **values},
            rvs_to_transforms=model.rvs_to_transforms,
        )
    return {part.name: logp for part, logp in zip(parts, logps, strict=True)}


def _as_value(rv: Tensor, values: Array) -> Tensor:
    return as_xtensor(values, dims=rv.dims) if uses_named_dims(rv) else pt.constant(values)


def _terms(
    model: pm.Model, points: Mapping[str, Array], stand_ins: Mapping[str, Array]
) -> dict[str, Array]:
    """The terms of each of `_logps` at each point. PyTensor lowers them, as for sampling."""
    logps = _logps(model, stand_ins)
    values = [model.rvs_to_values[model[name]] for name in points]
    graphs = [_as_tensor(logp) for logp in logps.values()]
    lowered = rewrite_graph([*graphs, *values], include=("lower_xtensor",), clone=True)
    inputs = zip(points, lowered[len(graphs) :], strict=True)
    with np.errstate(all="ignore"):
        tape = Tape(
            {f"value of {name}": (value, points[name][0]) for name, value in inputs},
            lowered[: len(graphs)],
        )
        given = {f"value of {name}": values[:, None] for name, values in points.items()}
        terms = tape(draws=Draws(np.random.default_rng(0), 1), **given)
    return {name: own.reshape(len(own), -1) for name, own in zip(logps, terms, strict=True)}


def _as_tensor(logp: Tensor) -> Tensor:
    return logp.values if uses_named_dims(logp) else pt.as_tensor(logp)


def _aligned(theirs: Array, ours: Array) -> tuple[Array, Array]:
    """The terms may come in another order, or some may have been summed."""
    if theirs.shape[1] != ours.shape[1]:
        theirs = theirs.sum(axis=1, keepdims=True)
        ours = ours.sum(axis=1, keepdims=True)
    return np.sort(theirs), np.sort(ours)
