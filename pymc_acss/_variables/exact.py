"""Whether a free variable can be drawn from the very law that the sampler gives it."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from pymc.logprob.transforms import IntervalTransform
from pytensor.graph.traversal import ancestors

from pymc_acss._base import Tensor, quoted
from pymc_acss._compat import default_transform
from pymc_acss._graph.batches import python_function
from pymc_acss._graph.draws import Draws
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import Tape
from pymc_acss._variables.hidden import has_hidden_prior
from pymc_acss._variables.tensors import arguments_of

_TRIAL_DRAWS = 200  # enough to show a transform that cuts off a few percent of the law
_ROUND_TRIP_TOLERANCE = 1e-3  # loose, as a transform loses digits near the ends of its range


def dense_inputs(model: pm.Model, rvs: list[Tensor]) -> dict[Tensor, Tensor]:
    """Constants for the arguments of these laws that are made from sparse matrices."""
    constants = {}
    for argument in arguments_of(rvs):
        graph = set(ancestors([argument]))
        sparse = any(scipy.sparse.issparse(getattr(v, "data", None)) for v in graph)
        if sparse and graph.isdisjoint(model.basic_RVs):
            constants[argument] = _dense_constant(argument)
    return constants


def _dense_constant(argument: Tensor) -> Tensor:
    value = argument.data if argument.owner is None else python_function([], [argument])()[0]
    return pt.constant(value.toarray() if scipy.sparse.issparse(value) else value)


def why_inexact(model: pm.Model, rv: Tensor, known: Mapping[Tensor, Tensor]) -> str | None:
    """Why draws of `rv` would not follow the sampler's law, as a clause; None if they would.

    `known` gives values for the variable's parents.
    """
    if has_hidden_prior(rv):
        return f"the prior of {rv.name!r} is known only to its own sampler"
    joined = [v.name for v in rv.owner.outputs if v is not rv and v in model.basic_RVs]
    if joined:
        return f"{rv.name!r} has one joint law with {quoted(joined)}"
    for potential in model.potentials:
        if rv in set(ancestors([potential], model.basic_RVs)):
            return f"the Potential {potential.name!r} changes the law of {rv.name!r}"
    transform = model.rvs_to_transforms[rv]
    is_usual = type(transform) is type(default_transform(rv))
    may_narrow = isinstance(transform, IntervalTransform) or not is_usual
    round_trip = rv
    count = 1
    if transform is not None and may_narrow:
        round_trip = transform.backward(transform.forward(rv, *rv.owner.inputs), *rv.owner.inputs)
        count = _TRIAL_DRAWS
    others = {old: new for old, new in known.items() if old is not rv}
    try:
        tape = Tape({}, substitute([rv, round_trip], others))
        drawn, returned = tape(draws=Draws(np.random.default_rng(0), count))
    except NotImplementedError:
        return f"{rv.name!r} has no law that can be drawn from"
    # A draw that the transform cannot reach is outside the law that the sampler sees.
    interior = np.isfinite(drawn) & (drawn != 0) & (drawn != 1)
    reached = np.isclose(drawn, returned, _ROUND_TRIP_TOLERANCE, _ROUND_TRIP_TOLERANCE)
    if (interior & ~reached).any():
        return f"the transform of {rv.name!r} narrows its law"
    return None
