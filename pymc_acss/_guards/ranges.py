"""A posterior's draws lie in the range of each variable. One that does not is another model's."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.random.basic import NormalRV

from pymc_acss._adapters.adapter import Draws
from pymc_acss._base import Array, Tensor
from pymc_acss._graph.batches import flat
from pymc_acss._graph.rewrite import stabilised, substitute
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.joint import UNREADABLE
from pymc_acss._likelihood.layout import input_name, wide_dtype
from pymc_acss._variables.tensors import is_float, random_parents

# A draw may round onto an edge or just past it, so it is tried a little to either side as well.
_NUDGES = np.array([0, 1, -1])
_ROUNDING = 1e-6  # relative; enough for float32
_OFF_ZERO = 1e-300
_SUM_TOLERANCE = 1e-3  # of a draw's largest entry; allows for draws that were stored rounded


def out_of_range(model: pm.Model, observed: Mapping[Tensor, Array], draws: Draws) -> str | None:
    """The first variable with a draw that its transform or its law rules out.

    One that cannot be read is left to the check of the whole density, which then says so.
    """
    known = {rv: draws[rv.name] for rv in model.free_RVs if rv.name in draws}
    known |= {rv: values[None] for rv, values in observed.items()}
    for rv in model.free_RVs:
        if rv in observed or rv not in known:
            continue
        try:
            if _is_ever_outside(model, rv, known):
                return str(rv.name)
        except UNREADABLE:
            continue
    return None


def _is_ever_outside(model: pm.Model, rv: Tensor, known: Mapping[Tensor, Array]) -> bool:
    transform = model.rvs_to_transforms[rv]
    # A normal has no edge, and the logp of a process is too costly to take at many draws.
    has_plain_edges = getattr(rv.owner.op, "ndim_supp", None) == 0
    if transform is None and (isinstance(rv.owner.op, NormalRV) or not has_plain_edges):
        return False
    parents = random_parents(model, list(rv.owner.inputs))
    symbols = {parent: parent.type() for parent in parents}
    (law,) = substitute([rv], symbols)
    value = rv.type()
    if transform is None:
        outputs = [stabilised(pm.logp(law, value, warn_rvs=False))]
    else:
        unconstrained = transform.forward(value, *law.owner.inputs)
        outputs = [unconstrained, transform.backward(unconstrained, *law.owner.inputs)]

    given = {v: known[v].astype(wide_dtype(v))[:, None] for v in (rv, *parents)}
    inputs = {input_name(v): (symbols.get(v, value), given[v][0, 0]) for v in given}
    given[rv] = _nudged(given[rv]) if is_float(rv) else given[rv]
    tape = Tape(inputs, [pt.as_tensor(output) for output in outputs])
    found = [flat(values) for values in tape(**{input_name(v): given[v] for v in given})]
    if transform is None:
        return not (found[0] > -np.inf).any(axis=1).all()
    return _has_no_preimage(flat(given[rv]), *found)


def _nudged(values: Array) -> Array:
    """From draws of shape (draws, 1, ...) to (draws, nudges, ...)."""
    signs = _NUDGES.reshape(-1, *[1] * (values.ndim - 2))
    return values + signs * (_ROUNDING * np.abs(values) + _OFF_ZERO)


def _has_no_preimage(values: Array, unconstrained: Array, returned: Array) -> bool:
    """Each array has the shape (draws, nudges, entries)."""
    if np.isnan(unconstrained).all(axis=1).any():
        return True
    if unconstrained.shape[2] >= values.shape[2]:
        return False
    # A transform that drops entries, as for a fixed sum, takes any value and returns another.
    tolerance = _SUM_TOLERANCE * np.abs(values).max(axis=2, keepdims=True)
    return not (np.abs(returned - values) <= tolerance).any(axis=1).all()
