"""The model's own columns by name, a user's other columns, and statistics along both."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from pymc_acss._base import Array
from pymc_acss._design.derived import derived_columns, is_function
from pymc_acss._design.frame import Column, Frame
from pymc_acss._linalg import orthonormal, standardised
from pymc_acss._model.with_data import ModelWithData
from pymc_acss._variables.observed import Observed
from pymc_acss.stats._catalogue import is_binary
from pymc_acss.stats._effects import effects_of
from pymc_acss.stats._fit import Fit, Sample
from pymc_acss.stats._pattern import beyond_the_model, group_means, members_of, smooth_basis
from pymc_acss.stats._statistic import Statistic

_MANY_EFFECTS, _MOST_OWN, _MOST_ROWS = 10, 40, 2000
_MOST_CELLS = 2 * 10**7  # in the matrix of interactions
_BEND = 3.5  # what a curve must explain beyond a line, in a sum of squares


@dataclass(frozen=True, eq=False)
class Covariates:
    own: list[Column]  # the model's columns; several may stem from one of the user's
    others: dict[str, list[Column]] = field(default_factory=dict)  # by observed variable
    used: dict[str, list[Column]] = field(default_factory=dict)  # the user's that the model has
    left_out: dict[str, str] = field(default_factory=dict)
    labels: dict[str, Any] = field(default_factory=dict)  # of each variable's first axis


def _entry_name(fit: Fit, entry: int) -> str:
    parameters = fit.likelihood.parameters
    latent = parameters.owner(entry)
    if latent.initial.size == 1:
        return f"the covariate of {latent.name}"
    index = np.unravel_index(entry - parameters.spans[latent.name].start, latent.initial.shape)
    dims = fit.null_model.dims.get(latent.name) or ()
    labels = [fit.null_model.coords.get(dim, ()) for dim in dims]
    if len(labels) == 1 and len(labels[0]) == latent.initial.size and isinstance(labels[0][0], str):
        return str(labels[0][index[0]])
    return f"the covariate of {latent.name}[{', '.join(map(str, index))}]"


def _few(values: Array) -> Array:
    return values[:: -(-len(values) // _MOST_ROWS)].astype(float)


def _stems_from(values: Array, column: Column) -> bool:
    turns = len(column.levels) if column.levels else 8
    return is_function(_few(values), _few(column.values), turns, sure=2)


def own_columns(fit: Fit, named: list[Column]) -> list[Column]:
    """Without the indicators of group effects."""
    matrix, entries = fit.covariates, fit.design[1]
    found: list[Column] = []
    arrays = [Column(name, values) for name, values in fit.arrays if name]
    for i, values in enumerate(matrix.T):
        size = fit.likelihood.parameters.owner(entries[i]).initial.size if entries.size else 0
        if len(found) == _MOST_OWN or (size >= _MANY_EFFECTS and (values != 0).mean() < 0.15):
            continue
        if any(np.array_equal(values, column.values) for column in found):
            continue
        sources = [c for c in (*named, *arrays) if _stems_from(values, c)]
        # A dummy is a function of its factor, and also of any finer one.
        sources.sort(key=lambda c: (c not in named, len(np.unique(_few(c.values)))))
        name = _entry_name(fit, entries[i]) if entries.size else f"covariate {i}"
        found.append(Column(sources[0].name if sources else name, values))
    return found


def _is_used(column: Column, fit: Fit, own: list[Column]) -> bool:
    if any(one.name == column.name for one in own):
        return True
    values = _few(column.values)
    turns, whole = len(values) if column.levels else 0, (values == values.round()).all()
    # A measurement on each group follows from the groups' index, and is still not in the model.
    for array in (a for _, a in fit.arrays if whole or column.is_date or a.dtype.kind == "f"):
        if is_function(values, _few(array), turns, 4) and is_function(
            _few(array), values, turns, 4
        ):
            return True
    return False


def _aligned(frame: Frame, variable: Observed) -> tuple[Frame, Frame] | None:
    """The frame for the variable's first axis, and for each of its values."""
    rows, size = (variable.shape or (1,))[0], variable.span.stop - variable.span.start
    if variable.origin is not None and frame.rows > max(variable.origin[:, 0].max(), rows):
        return frame.take(variable.origin[:: size // rows, 0]), frame.take(variable.origin[:, 0])
    if frame.rows == rows:
        return frame, frame if rows == size else frame.take(np.arange(size) // (size // rows))
    return (replace(frame, labels=None), frame) if frame.rows == size else None


def read_covariates(fit: Fit, data: ModelWithData, frame: Frame | None) -> Covariates:
    if frame is None:
        return Covariates(own_columns(fit, []))
    tested = frame.tested
    variables, x = fit.likelihood.variables, data.x if data.as_given is None else data.as_given
    frames = {v: pair for v in variables if (pair := _aligned(frame, v)) is not None}
    if not frames and tested:
        raise ValueError(
            f"covariates has {frame.rows} rows, and the data have "
            f"{(variables[0].shape or (1,))[0]}. "
            "Give one row for each, in the same order."
        )
    left_out, single = dict(frame.left_out), len(variables) == 1
    own = own_columns(fit, frames[variables[0]][1].columns if single and frames else [])
    used = {
        c.name for _, f in frames.values() for c in f.columns if single and _is_used(c, fit, own)
    }
    for variable, (_, whole) in frames.items() if tested else ():
        width = whole.rows // (variable.shape or (1,))[0]
        bounds = [bound[variable.span] for bound in data.bounds]
        known = [values for _, values in fit.arrays if len(values) == whole.rows]
        for part in range(width if width <= 30 else 1):
            rows = np.arange(part, whole.rows, width)
            columns = [c.take(rows) for c in whole.columns if c.name not in left_out]
            found = derived_columns(
                columns, x[variable.span][rows], [b[rows] for b in bounds], [k[rows] for k in known]
            )
            # A covariate of the model may take part in an identity with the response.
            left_out |= {
                k: why for k, why in found.items() if k not in used or "function" not in why
            }
        for column in whole.columns:
            if not np.ptp(column.filled) and len(np.unique(np.isnan(column.values))) == 1:
                left_out[column.name] = "constant"

    def chosen(inside: bool) -> dict[str, list[Column]]:
        return {
            v.name: [c for c in f.columns if (c.name in used) == inside and c.name not in left_out]
            for v, (_, f) in frames.items()
        }

    labels = {v.name: f.labels for v, (f, _) in frames.items() if f.labels is not None}
    return Covariates(
        own, chosen(False) if tested else {}, chosen(True), left_out if tested else {}, labels
    )


def terms_of(column: Column) -> Array:
    """A line, then a bend, then a step for the missing values."""
    values = standardised(column.filled)
    tamed = standardised(values.clip(-4, 4))
    return np.column_stack([tamed, standardised(tamed**2), np.isnan(column.values)])


def may_be_groups(column: Column) -> bool:
    """Whole numbers that repeat may be the codes of groups."""
    values = column.filled
    whole = not column.is_date and (values == values.round()).all()
    return bool(whole and 3 < len(np.unique(values)) <= len(values) / 3)


def _along_effects(terms: Array, fit: Fit) -> Callable[[Sample], Array] | None:
    """A column of the groups shows better in their effects than in the rows."""
    for effects in (e for e in effects_of(fit).values() if e.continuous and e.members is not None):
        members, sizes = effects.members, effects.members.sum(axis=0)
        if members.shape[0] != len(terms) or 2 * len(sizes) > len(terms):
            continue
        means = group_means(members, terms)
        if np.allclose(members @ means, terms):
            means = (means - means[sizes > 0].mean(axis=0)) * (sizes > 0)[:, None]
            return partial(_explained, effects, orthonormal(means[:, :1]), orthonormal(means))
    return None


def _explained(
    values_of: Callable[[Sample], Array], line: Array, curve: Array, sample: Sample
) -> Array:
    straight, bent = (np.square(values_of(sample) @ b).sum(axis=-1) for b in (line, curve))
    return np.maximum(straight, bent - _BEND).reshape(len(straight), -1).max(axis=1)


def _along(column: Column, variable: Observed, fit: Fit) -> Callable[[Sample], Array]:
    if (of_groups := _along_effects(terms := terms_of(column), fit)) is not None:
        return of_groups
    whole = np.zeros((fit.likelihood.size, 3))
    whole[variable.span] = terms - terms.mean(axis=0)
    basis = beyond_the_model(fit, whole)[0]
    return partial(
        _explained, lambda sample: sample._scores, basis[:, :1].copy(), orthonormal(basis)
    )


def _between(column: Column, variable: Observed) -> Callable[[Sample], Array]:
    members = members_of(column.values)
    # Small groups count for less, as in the score test for a variance component.
    sizes = members.sum(axis=0)
    weights = 1 / (sizes + sizes.mean())

    def evaluate(sample: Sample) -> Array:
        scores = sample._scores[:, variable.span]
        centred = scores - scores.mean(axis=1, keepdims=True)
        between = np.square(centred @ members) @ weights
        return between / np.maximum(np.vecdot(centred, centred) / centred.shape[1], 1e-100)

    return evaluate


def spread_terms(column: Column) -> Array:
    """Orthonormal columns along which the spread may change."""
    if column.levels is None:
        return smooth_basis(column.filled, 1)
    dummies = (
        np.eye(len(column.levels))[column.values]
        if len(column.levels) <= _MANY_EFFECTS
        else np.zeros((len(column.values), 1))
    )
    return orthonormal(dummies - dummies.mean(axis=0))


def _spread_along(columns: list[Column], span: slice) -> Callable[[Sample], Array]:
    basis = np.asfortranarray(np.hstack([spread_terms(column) for column in columns]))

    def evaluate(sample: Sample) -> Array:
        sizes = sample._sizes[:, span]
        largest = np.square(sizes @ basis).max(axis=1, initial=0.0)
        return largest / np.maximum(np.vecdot(sizes, sizes) / sizes.shape[1], 1e-100)

    return evaluate


def pairs_of(own: list[Column]) -> list[tuple[Column, Column]]:
    pairs = [(a, b) for a, b in combinations(own, 2) if a.name != b.name]
    pairs.sort(key=lambda pair: own.index(pair[1]))
    return pairs[: min(300, _MOST_CELLS // len(own[0].values))] if pairs else []


def products(pairs: list[tuple[Column, Column]]) -> Array:
    return np.array([standardised(a.values) * standardised(b.values) for a, b in pairs]).T


def of_own_columns(fit: Fit, own: list[Column]) -> list[Statistic]:
    found = []
    if (pairs := pairs_of(own)) and (basis := beyond_the_model(fit, products(pairs))[0]).size:

        def interaction(sample: Sample) -> Array:
            return np.square(sample._scores @ basis).max(axis=1)

        found.append(Statistic(interaction, "interaction", _kind="interaction"))
    if len(own) > 1 and not is_binary(fit.pilot):
        spread = _spread_along(own, slice(None))
        found.append(Statistic(spread, "column_spread", _kind="column_spread"))
    return found


def of_other_columns(fit: Fit, covariates: Covariates) -> list[Statistic]:
    variables, found = fit.likelihood.variables, []
    for variable in (v for v in variables if covariates.others.get(v.name)):
        columns, chosen = covariates.others[variable.name], []
        for column in columns:
            if column.levels is None:
                chosen.append(("omitted", _along(column, variable, fit), column))
            if column.levels is not None or may_be_groups(column):
                chosen.append(("groups", _between(groups := column.as_groups(), variable), groups))
        prefix, about = (f"{variable.name}: ", variable.name) if len(variables) > 1 else ("", "")
        found += [
            Statistic(function, f"{prefix}{kind}({c.name})", about, None, "covariates", kind, c)
            for kind, function, c in chosen
        ]
        if not is_binary(fit.pilot):
            spread, kind = _spread_along(columns, variable.span), "omitted_spread"
            found.append(Statistic(spread, prefix + kind, about, None, "covariates", kind))
    return found
