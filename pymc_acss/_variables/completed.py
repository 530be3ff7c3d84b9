"""A model's data variables as they would be with nothing missing, censored or left open."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.logprob.transforms import ChainedTransform, IntervalTransform
from pytensor.graph.basic import equal_computations

from pymc_acss._base import SURVIVAL_RECIPE, Array, Tensor, UnsupportedModelError
from pymc_acss._compat import default_transform
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import evaluate
from pymc_acss._variables.data import refuse_values
from pymc_acss._variables.imputed import imputed_part, rejoined
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.sources import Source, read_sources
from pymc_acss._variables.tensors import arguments_of, depends_on, is_float, shape_of


@dataclass(frozen=True, eq=False)
class Gaps:
    """What one variable's data leave open."""

    stored_as: str | None = None  # the free variable that holds the missing values
    lower: Array | None = None  # a value at a bound lies somewhere beyond it
    upper: Array | None = None
    interval: tuple[Array, ...] = ()  # the fixed ends between which each value is known to lie


def read_completed(model: pm.Model, data: Any) -> tuple[list[Observed], Array, list[Gaps]]:
    """The variables, their values, (n,), with NaN for those that are missing, and their gaps."""
    sources, by_interval = _sources_or_intervals(model, data)
    order = list(model.named_vars)  # each variable comes after those that it depends on
    # Free variables stand for themselves, so that a substitution never copies them.
    completed_rvs: dict[Tensor, Tensor] = {rv: rv for rv in model.free_RVs}
    variables = []
    pieces = []
    all_gaps = []
    start = 0
    for name in sorted(sources, key=order.index):
        source = sources[name]
        values = source.whole
        if np.isnan(values).all() and not by_interval:
            raise ValueError(f"Every row of {name!r} has a missing value. Pass some observed rows.")
        rv, gaps = _completed_law(model, name, source)
        if by_interval:
            gaps = replace(gaps, stored_as=name, interval=_interval_ends(model, source.rv))
        rv = _on_completed_parents(rv, completed_rvs)
        completed_rvs[_as_others_use_it(model, name, source)] = rv
        variable = Observed(
            name=name,
            rv=rv,
            rv_shape=values.shape,
            kept=None,
            origin=None,
            span=slice(start, start + values.size),
            dims=tuple(model.named_vars_to_dims.get(name, ())),
            discrete=not is_float(rv) if by_interval else source.discrete,
        )
        variables.append(variable)
        pieces.append(values.ravel())
        all_gaps.append(gaps)
        start += values.size
    return variables, np.concatenate(pieces), all_gaps


def _sources_or_intervals(model: pm.Model, data: Any) -> tuple[dict[str, Source], bool]:
    """The data variables, and whether they are free variables known only to an interval."""
    sources = read_sources(model, data, needed=False)
    confined = _known_to_an_interval(model, sources)
    if not confined:
        return sources or read_sources(model, data), False
    if sources:
        raise UnsupportedModelError(
            f"{confined[0].name!r} is a free variable that its transform confines, as for "
            "censored rows, so the observed ones are a selected sample. For intervals, put all "
            f"rows in that free variable, with narrow ones for exact values. {SURVIVAL_RECIPE}"
        )
    return {rv.name: Source(rv, np.full(shape_of(rv), np.nan)) for rv in confined}, True


def _known_to_an_interval(model: pm.Model, sources: Mapping[str, Source]) -> list[Tensor]:
    """Free variables that nothing depends on, confined by their transform: data in disguise."""
    taken = {imputed_part(model, name) for name in sources} | {s.rv for s in sources.values()}
    return [
        rv
        for rv in model.free_RVs
        if rv not in taken
        and _interval_transforms(model, rv)
        and not _is_a_parent(model, rv)
        and depends_on(rv.owner.inputs, model.free_RVs)
        and not _is_own_range(model.rvs_to_transforms[rv], rv)
    ]


def _interval_transforms(model: pm.Model, rv: Tensor) -> list[IntervalTransform]:
    transform = model.rvs_to_transforms[rv]
    parts = transform.transform_list if isinstance(transform, ChainedTransform) else [transform]
    return [part for part in parts if isinstance(part, IntervalTransform)]


def _interval_ends(model: pm.Model, rv: Tensor) -> tuple[Array, ...]:
    ends = _interval_transforms(model, rv)[0].args_fn(*rv.owner.inputs)
    tensors = [pt.as_tensor(end) for end in ends if end is not None]
    fixed = [end for end in tensors if not depends_on([end], model.basic_RVs)]
    return tuple(np.broadcast_to(end, shape_of(rv)).astype(float) for end in evaluate(fixed))


def _is_own_range(transform: Any, rv: Tensor) -> bool:
    """Whether the transform is just the interval that the variable's law has anyway."""
    own = default_transform(rv)
    if not isinstance(own, IntervalTransform):
        return False
    value = rv.type()
    return equal_computations(
        [own.backward(value, *rv.owner.inputs)], [transform.backward(value, *rv.owner.inputs)]
    )


def _is_a_parent(model: pm.Model, variable: Tensor) -> bool:
    return depends_on(arguments_of(model.basic_RVs), [variable])


def _as_others_use_it(model: pm.Model, name: str, source: Source) -> Tensor:
    """The tensor by which other laws refer to a data variable."""
    return source.rv if imputed_part(model, name) is None else model[name]


def _completed_law(model: pm.Model, name: str, source: Source) -> tuple[Tensor, Gaps]:
    """A variable's law before imputation and censoring, and the gaps that these leave."""
    imputed = imputed_part(model, name)
    stored_as = None if imputed is None else imputed.name
    rv = source.rv if source.present is None else rejoined(source.rv, imputed, source.present)
    bounds = _bounds_by_row(model, name, rv, source.whole)
    if bounds is None:
        return rv, Gaps(stored_as)
    if _is_a_parent(model, _as_others_use_it(model, name, source)):
        raise UnsupportedModelError(
            f"Another variable depends on the censored values of {name!r}. Use the array of "
            "those values as its covariate."
        )
    uncensored = rv.owner.inputs[0]
    return uncensored, Gaps(stored_as, *bounds)


def _bounds_by_row(
    model: pm.Model, name: str, rv: Tensor, values: Array
) -> tuple[Array, Array] | None:
    """Fixed censoring bounds, if they differ by row and so may stem from the outcome."""
    if not isinstance(rv.owner.op, CensoredRV):
        return None
    ends = [rv.owner.inputs[1], rv.owner.inputs[2]]
    if depends_on(ends, model.basic_RVs):
        return None
    lower, upper = (np.broadcast_to(end, values.shape).astype(float) for end in evaluate(ends))
    if (lower == lower.flat[0]).all() and (upper == upper.flat[0]).all():
        return None
    for bound in (lower, upper):  # float32 may have parted a value from its bound
        near = values.astype(np.float32) == bound.astype(np.float32)
        bound[near] = values[near]
    problem = "beyond its censoring bound. Correct the value or the bound."
    refuse_values(name, values, (values < lower) | (values > upper), problem)
    return lower, upper


def _on_completed_parents(rv: Tensor, completed_rvs: Mapping[Tensor, Tensor]) -> Tensor:
    """The variable, made to depend on the completed forms of the data variables above it."""
    changed = [old for old, new in completed_rvs.items() if old is not new]
    if not depends_on(rv.owner.inputs, changed):
        return rv
    return substitute([rv], {old: new for old, new in completed_rvs.items() if old is not rv})[0]
