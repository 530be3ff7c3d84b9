"""Whether a free variable can be drawn from the very law that the sampler gives it."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from pymc.logprob.transforms import IntervalTransform
from pytensor.graph.traversal import ancestors

from pymc_acss._base import Tensor
from pymc_acss._compat import default_transform
from pymc_acss._graph.batches import python_function
from pymc_acss._graph.draws import Draws
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import Tape


def dense_inputs(model: pm.Model, rvs: list[Tensor]) -> dict[Tensor, Tensor]:
    """Constants for the arguments of these laws that are made from sparse matrices."""
    found = {}
    for argument in (v for rv in rvs for v in rv.owner.inputs):
        graph = set(ancestors([argument]))
        sparse = any(scipy.sparse.issparse(getattr(v, "data", None)) for v in graph)
        if sparse and graph.isdisjoint(model.basic_RVs):
            value = (
                argument.data if argument.owner is None else python_function([], [argument])()[0]
            )
            found[argument] = pt.constant(
                value.toarray() if scipy.sparse.issparse(value) else value
            )
    return found


def why_inexact(model: pm.Model, rv: Tensor, known: Mapping[Tensor, Tensor]) -> str | None:
    """`known` gives values for the variable's parents."""
    for potential in model.potentials:
        if rv in set(ancestors([potential], model.basic_RVs)):
            return f"the Potential {potential.name!r} changes the law of {rv.name!r}"
    transform, back, count = model.rvs_to_transforms[rv], rv, 1
    usual = type(transform) is type(default_transform(rv))
    if transform is not None and (isinstance(transform, IntervalTransform) or not usual):
        back = transform.backward(transform.forward(rv, *rv.owner.inputs), *rv.owner.inputs)
        count = 200
    others = {old: new for old, new in known.items() if old is not rv}
    try:
        drawn, again = Tape({}, substitute([rv, back], others))(
            draws=Draws(np.random.default_rng(0), count)
        )
    except NotImplementedError:
        return f"{rv.name!r} has no law that can be drawn from"
    # A draw that the transform cannot reach is outside the law that the sampler sees.
    inside = np.isfinite(drawn) & (drawn != 0) & (drawn != 1)
    if (inside & ~np.isclose(drawn, again, 1e-3, 1e-3)).any():
        return f"the transform of {rv.name!r} narrows its law"
    return None
