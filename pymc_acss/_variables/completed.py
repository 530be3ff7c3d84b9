"""A model's data variables as they would be with nothing missing, censored or left open."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.logprob.transforms import ChainedTransform, IntervalTransform
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors

from pymc_acss._base import SURVIVAL_RECIPE, Array, Tensor, UnsupportedModelError
from pymc_acss._compat import default_transform
from pymc_acss._graph.indexing import READING
from pymc_acss._graph.kinds import is_a
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import evaluate
from pymc_acss._variables.data import refuse_values
from pymc_acss._variables.observed import Observed, Source, imputed_part, read_sources, shape_of


@dataclass(frozen=True, eq=False)
class Gaps:
    """What one variable's data leave open."""

    stored_as: str | None = None  # the free variable that holds the missing values
    lower: Array | None = None  # a value at a bound lies somewhere beyond it
    upper: Array | None = None


def _whole_rv(model: pm.Model, name: str, source: Source) -> Tensor:
    """The variable as the user wrote it, before PyMC split it into observed and missing parts."""
    seen, unseen = source.rv, imputed_part(model, name)
    assert source.present is not None and unseen is not None
    op, parameters = seen.owner.op, []
    rows = source.present.all(axis=tuple(range(-op.ndim_supp, 0)))
    for ours, theirs, core in zip(
        op.dist_params(seen.owner), op.dist_params(unseen.owner), op.ndims_params, strict=True
    ):
        if equal_computations([ours], [theirs]) and set(shape_of(ours)[: ours.ndim - core]) <= {1}:
            parameters.append(ours.reshape(shape_of(ours)[ours.ndim - core :]))
            continue
        shape = rows.shape + shape_of(ours)[ours.ndim - core :]
        indexed = [
            v.owner.inputs[0] for v in (ours, theirs) if v.owner and is_a(v.owner.op, *READING)
        ]
        if (
            len(indexed) == 2
            and equal_computations(indexed[:1], indexed[1:])
            and shape_of(indexed[0]) == shape
        ):
            parameters.append(indexed[0])
        else:
            joined = pt.zeros(shape, dtype=ours.dtype)[np.nonzero(rows)].set(ours)
            parameters.append(joined[np.nonzero(~rows)].set(theirs))
    return op.make_node(seen.owner.inputs[0], pt.constant(rows.shape), *parameters).outputs[1]


def _uncensored(
    model: pm.Model, name: str, rv: Tensor, values: Array
) -> tuple[Tensor, Gaps] | None:
    """The law before censoring, where the bounds differ by row and so may stem from the outcome."""
    if not isinstance(rv.owner.op, CensoredRV):
        return None
    law, *ends = rv.owner.inputs[:3]
    if set(ancestors(ends)).intersection(model.basic_RVs):
        return None
    lower, upper = (np.broadcast_to(end, values.shape).astype(float) for end in evaluate(ends))
    if (lower == lower.flat[0]).all() and (upper == upper.flat[0]).all():
        return None
    for bound in (lower, upper):  # float32 may have parted a value from its bound
        near = values.astype(np.float32) == bound.astype(np.float32)
        bound[near] = values[near]
    problem = "beyond its censoring bound. Correct the value or the bound."
    refuse_values(name, values, (values < lower) | (values > upper), problem)
    return law, Gaps(None, lower, upper)


def _parents_of_any(model: pm.Model) -> set[Tensor]:
    return set(ancestors([v for rv in model.basic_RVs for v in rv.owner.inputs]))


def _known_to_an_interval(model: pm.Model, sources: dict[str, Source]) -> list[Tensor]:
    """Free variables that nothing depends on, confined by their transform: data in disguise."""
    upstream = _parents_of_any(model)
    taken = {imputed_part(model, name) for name in sources} | {s.rv for s in sources.values()}
    found = []
    for rv in (rv for rv in model.free_RVs if rv not in upstream and rv not in taken):
        transform = model.rvs_to_transforms[rv]
        parts = transform.transform_list if isinstance(transform, ChainedTransform) else [transform]
        bounded = any(isinstance(part, IntervalTransform) for part in parts)
        if bounded and set(ancestors(rv.owner.inputs)).intersection(model.free_RVs):
            own = default_transform(rv)
            if not isinstance(own, IntervalTransform) or not _same_ends(own, transform, rv):
                found.append(rv)
    return found


def _same_ends(first: Any, second: Any, rv: Tensor) -> bool:
    value = rv.type()
    return equal_computations(*([t.backward(value, *rv.owner.inputs)] for t in (first, second)))


def read_completed(model: pm.Model, data: Any) -> tuple[list[Observed], Array, list[Gaps]]:
    """The variables, their values with NaN for those that are missing, and each one's gaps."""
    sources = read_sources(model, data, needed=False)
    disguised = _known_to_an_interval(model, sources)
    if disguised and sources:
        raise UnsupportedModelError(
            f"{disguised[0].name!r} is a free variable that its transform confines, as for "
            f"censored rows, so the observed ones are a selected sample. {SURVIVAL_RECIPE} For "
            "intervals, put all rows in that free variable, with narrow ones for exact values."
        )
    if not disguised:
        sources = sources or read_sources(model, data)
    sources |= {rv.name: Source(rv, np.full(shape_of(rv), np.nan)) for rv in disguised}
    variables, pieces, gaps, start = [], [], [], 0
    order = list(model.named_vars)  # each variable comes after those that it depends on
    renewed: dict[Tensor, Tensor] = {rv: rv for rv in model.free_RVs}
    for name, source in sorted(sources.items(), key=lambda pair: order.index(pair[0])):
        values, imputed = source.whole, imputed_part(model, name)
        written = source.rv if source.present is None else _whole_rv(model, name, source)
        if np.isnan(values).all() and not disguised:
            raise ValueError(f"Every row of {name!r} has a missing value. Pass some observed rows.")
        rv, own = _uncensored(model, name, written, values) or (written, Gaps())
        original = source.rv if imputed is None else model[name]
        if own.upper is not None and original in _parents_of_any(model):
            raise UnsupportedModelError(
                f"Another variable depends on the censored values of {name!r}. Use the array of "
                "those values as its covariate."
            )
        if set(ancestors(rv.owner.inputs)).intersection(
            old for old, new in renewed.items() if old is not new
        ):
            rv = substitute([rv], {old: new for old, new in renewed.items() if old is not rv})[0]
        renewed[original] = rv
        stored = name if disguised else None if imputed is None else imputed.name
        span, dims = (
            slice(start, start := start + values.size),
            model.named_vars_to_dims.get(name, ()),
        )
        discrete = rv.dtype[0] != "f" if disguised else source.discrete
        variables.append(Observed(name, rv, values.shape, None, None, span, tuple(dims), discrete))
        pieces.append(values.ravel())
        gaps.append(replace(own, stored_as=stored))
    return variables, np.concatenate(pieces), gaps
