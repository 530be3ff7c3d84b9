"""Undoing PyMC's imputation.

Where `y` is observed with missing values, PyMC makes an observed `y_observed`, a free
`y_unobserved`, and a Deterministic `y` that joins them.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import AllocEmpty

from pymc_acss._base import Array, Tensor
from pymc_acss._graph.indexing import READING
from pymc_acss._graph.kinds import is_a
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import evaluate
from pymc_acss._variables.tensors import shape_of


def imputed_part(model: pm.Model, name: str) -> Tensor | None:
    """The free variable that PyMC makes for the missing values of an observed one."""
    observed = model.named_vars.get(f"{name}_observed")
    imputed = model.named_vars.get(f"{name}_unobserved")
    if model.named_vars.get(name) not in model.deterministics or imputed not in model.free_RVs:
        return None
    # A user may choose the same names, but only PyMC writes both parts into an empty array.
    graph = list(ancestors([model[name]], model.basic_RVs))
    parts = {v for v in graph if v in model.basic_RVs}
    starts_empty = any(v.owner and is_a(v.owner.op, AllocEmpty) for v in graph)
    return imputed if starts_empty and parts >= {observed, imputed} else None


def present_entries(
    model: pm.Model, name: str, observed: Tensor, shape: tuple[int, ...]
) -> Array | None:
    """A mask of the entries of `name` that its observed part holds, or None if it was not split."""
    imputed = None if name == observed.name else imputed_part(model, name)
    if imputed is None:
        return None
    marks = {observed: pt.ones(shape), imputed: pt.zeros(shape_of(imputed))}
    return evaluate(substitute([model[name]], marks))[0] == 1


def rejoined(observed: Tensor, imputed: Tensor, present: Array) -> Tensor:
    """The variable as the user wrote it, from its two parts and the mask of the observed one."""
    op = observed.owner.op
    rows = present.all(axis=tuple(range(-op.ndim_supp, 0)))
    parts = zip(
        op.dist_params(observed.owner), op.dist_params(imputed.owner), op.ndims_params, strict=True
    )
    parameters = [_rejoined_parameter(seen, unseen, core, rows) for seen, unseen, core in parts]
    rng = observed.owner.inputs[0]
    return op.make_node(rng, pt.constant(rows.shape), *parameters).outputs[1]


def _rejoined_parameter(seen: Tensor, unseen: Tensor, core_ndim: int, rows: Array) -> Tensor:
    """One parameter for all rows, from that of the observed `rows` and that of the others."""
    batch_ndim = seen.ndim - core_ndim
    seen_shape = shape_of(seen)
    core_shape = seen_shape[batch_ndim:]
    same_for_all_rows = equal_computations([seen], [unseen]) and set(seen_shape[:batch_ndim]) <= {1}
    if same_for_all_rows:
        return seen.reshape(core_shape)
    shape = rows.shape + core_shape
    whole = _indexed_by_both(seen, unseen)
    if whole is not None and shape_of(whole) == shape:
        return whole
    joined = pt.zeros(shape, dtype=seen.dtype)[np.nonzero(rows)].set(seen)
    return joined[np.nonzero(~rows)].set(unseen)


def _indexed_by_both(first: Tensor, second: Tensor) -> Tensor | None:
    """The one tensor from which both are read, if there is one."""
    if not all(part.owner and is_a(part.owner.op, *READING) for part in (first, second)):
        return None
    whole = first.owner.inputs[0]
    return whole if equal_computations([whole], [second.owner.inputs[0]]) else None
