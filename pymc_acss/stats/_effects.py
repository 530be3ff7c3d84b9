"""Statistics of the redrawn variables' modes, and of the rows within their groups."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from pytensor.graph.traversal import ancestors

from pymc_acss._base import Array
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import evaluate
from pymc_acss._model.null_model import NullModel
from pymc_acss._variables.latents import Population, halves
from pymc_acss.stats import _distribution as shape
from pymc_acss.stats._catalogue import is_binary
from pymc_acss.stats._fit import Fit
from pymc_acss.stats._innovations import Series
from pymc_acss.stats._latent import LatentFit, LatentSample
from pymc_acss.stats._pattern import group_means
from pymc_acss.stats._statistic import Statistic

_MOST_COLUMNS = 4
_LEAST_FOR_SHAPE = 6


def _unit(values: Array) -> Array:
    centred = values - values.mean(axis=-1, keepdims=True)
    return centred / np.maximum(centred.std(axis=-1, keepdims=True), 1e-150)


def _shrunk(estimates: Array, variance: Array | float) -> Array:
    """Towards their mean, by as much as simulation error explains of their spread."""
    share = np.clip(1 - 1.3 * np.mean(variance) / max(estimates.var(), 1e-300), 0, 1)
    return estimates.mean() + share * (estimates - estimates.mean())


class Effects:
    """One redrawn variable: its modes with shape (data sets, columns, members), made comparable."""

    def __init__(self, fit: LatentFit, population: Population, null_model: NullModel) -> None:
        self._fit, self.population, self._cached = fit, population, null_model
        self._natural_shape = next(
            v.initial.shape for v in null_model.latents if v.name == population.name
        )
        self.continuous = population.latent.rv.dtype[0] == "f"
        self.count = self._natural_shape[population.axis]
        dims = null_model.dims.get(population.name) or (None,) * len(self._natural_shape)
        self.labels = list(null_model.coords.get(dims[population.axis], range(self.count)))

    def _raw(self, sample: LatentSample) -> Array:
        hierarchy, population = self._fit.hierarchy, self.population
        values = sample._inputs["u"][:, 0, hierarchy.parameters.spans[population.name]]
        own = population.latent.initial.shape
        # A transform that keeps the shape makes the law nearer normal. A zero sum's drops a member.
        if len(own) == len(self._natural_shape) and own[population.axis] == self.count:
            values = values.reshape(-1, *own)
        else:
            values = sample.modes[population.name]
        if (centre := hierarchy.centre(population)) is not None:
            values = values - centre(**sample._inputs)[0][:, 0]
        values = np.moveaxis(values, 1 + population.axis, -1).reshape(len(values), -1, self.count)
        return values.astype(float)

    @cached_property
    def _drawn(self) -> Array:
        hierarchy = self._fit.hierarchy
        return self._fit.target.pool[:, hierarchy.size :][
            :, hierarchy.parameters.spans[self.population.name]
        ]

    @cached_property
    def is_series(self) -> bool:
        """Whether neighbouring members are dependent in the model, as along a walk."""
        if self._drawn.shape[1] != np.prod(self._natural_shape) or self.neighbours is not None:
            return False
        drawn = np.moveaxis(
            self._drawn.reshape(-1, *self._natural_shape), 1 + self.population.axis, -1
        )
        unit = _unit(np.moveaxis(drawn, 0, -1))
        nested = self._fit.hierarchy.centre(self.population) is not None
        return not nested and bool(abs(np.mean(unit[..., 1:, :] * unit[..., :-1, :])) > 0.15)

    @cached_property
    def _standardiser(self) -> Callable[[Array], Array]:
        simulated = self._raw(self._fit.simulated)
        if self.is_series:
            series = [
                Series(column, (self.count,), sized=False) for column in simulated.swapaxes(0, 1)
            ]
            return lambda values: np.stack(
                [one(values[:, i]) for i, one in enumerate(series)], axis=1
            )
        draws, means, spreads = len(simulated), simulated.mean(axis=0), simulated.std(axis=0)
        centre = np.array([_shrunk(m, s**2 / draws) for m, s in zip(means, spreads, strict=True)])
        sizes = np.abs(simulated - centre)
        errors = sizes.var(axis=0) / draws
        scale = np.array([_shrunk(m, e) for m, e in zip(sizes.mean(axis=0), errors, strict=True)])
        # A member with no rows has a mode that never moves.
        moves = (spreads > 1e-6 * spreads.max(axis=1, keepdims=True)) & (scale > 0)
        scale = np.where(moves, scale, np.inf)
        return lambda values: (values - centre) / scale

    def __call__(self, sample: Any) -> Array:
        if (name := self.population.name) not in sample._memo:
            sample._memo[name] = _unit(self._standardiser(self._raw(sample)))
        return sample._memo[name]

    def farthest(self, sample: Any) -> list[Any]:
        return [self.labels[place] for place in np.abs(self(sample)).max(axis=1).argmax(axis=1)]

    @cached_property
    def neighbours(self) -> Any:
        """A map over these members that the law of some free variable holds, or None."""
        null_model = self._cached
        for argument in (v for latent in null_model.latents for v in latent.rv.owner.inputs):
            if (
                getattr(argument.type, "shape", ()) == (self.count, self.count)
                or argument in null_model.frozen
            ):
                fixed = not {v.rv for v in null_model.latents}.intersection(ancestors([argument]))
                matrix = (
                    evaluate(substitute([argument], null_model.frozen))[0] if fixed else np.zeros(0)
                )
                if (
                    matrix.shape == (self.count, self.count)
                    and matrix.any()
                    and not matrix.diagonal().any()
                ):
                    return scipy.sparse.csr_array(matrix)
        return None

    @cached_property
    def members(self) -> Any:
        """A sparse matrix with a 1 where a value belongs to a member, or None if none does."""
        likelihood, theta, population = self._fit.likelihood, self._fit.theta, self.population
        span, n = likelihood.parameters.spans.get(population.name), likelihood.size
        if span is None or not population.separate or sum(likelihood.counts) != n:
            return None
        first = theta[span].reshape(self._natural_shape)
        second = self._fit.simulated.modes[population.name][0] * (1 - 1e-3) + 1e-3 * first
        second = np.where(second == first, first * (1 - 1e-3) + 1e-4, second)
        sets = halves(self.count)
        chosen = sets.reshape(
            -1, *[self.count if i == population.axis else 1 for i in range(first.ndim)]
        )
        thetas = np.tile(theta, (len(chosen) + 1, 1))
        thetas[1:, span] = np.where(chosen, second, first).reshape(len(chosen), -1)
        terms = np.hstack(likelihood.terms(thetas, self._fit.pilot.pool[:1]))
        changed = (terms[1:] != terms[0]).reshape(2, -1, n)
        codes = (changed[0] << np.arange(changed.shape[1])[:, None]).sum(axis=0)
        rows = np.flatnonzero((changed[0] != changed[1]).all(axis=0) & (codes < self.count))
        if not rows.size:
            return None
        return scipy.sparse.csr_array(
            (np.ones(len(rows)), (rows, codes[rows])), shape=(n, self.count)
        )


def _of_effects(effects: Effects, fit: Fit) -> Iterator[tuple[str, Callable[[Any], Array]]]:
    def of_shape(statistic: Statistic) -> Callable[[Any], Array]:
        def evaluate(sample: Any) -> Array:
            values = effects(sample)
            apart = values.shape[1] <= _MOST_COLUMNS
            rows = values.reshape(-1, values.shape[2]) if apart else values.reshape(len(values), -1)
            return statistic.function(sample._part(rows)).reshape(len(values), -1).max(axis=1)

        return evaluate

    def along(columns: Array) -> Callable[[Any], Array]:
        unit = _unit(columns.T).T / np.sqrt(len(columns))
        return lambda sample: np.square(effects(sample) @ unit).max(axis=(1, 2))

    def in_order(sample: Any) -> Array:
        values = effects(sample)
        return (values[..., 1:] * values[..., :-1]).mean(axis=(1, 2))

    def on_the_map(sample: Any) -> Array:
        values = effects(sample).reshape(-1, effects.count)
        products = ((values @ effects.neighbours) * values).sum(axis=1) / effects.neighbours.sum()
        return products.reshape(len(sample._x), -1).mean(axis=1)

    if effects.continuous:
        shapes = (shape.skewness, shape.heavy_tails, shape.light_tails)
        for statistic in (shape.outliers, *(shapes if effects.count >= _LEAST_FOR_SHAPE else ())):
            yield statistic.name, of_shape(statistic)
    yield "autocorrelation", in_order
    if effects.continuous and (effects.is_series or not effects.population.separate):
        yield "zigzag", lambda sample: -in_order(sample)
    if effects.neighbours is not None:
        yield "neighbours", on_the_map
    if effects.continuous and (members := effects.members) is not None:
        sizes = members.sum(axis=0)
        if np.ptp(sizes) > 0.2 * sizes.mean():
            yield "group_size", along(np.log1p(sizes)[:, None])
        means = group_means(members, fit.covariates)
        if (varied := means.std(axis=0) > 1e-6 * fit.covariates.std(axis=0)).any():
            yield "group_covariates", along(means[:, varied])


def slopes_within(members: Any, columns: Array) -> dict[int, Callable[[Any], Array]]:
    """For each column that varies within groups, the score for the variance of its slope."""
    centred = columns - members @ group_means(members, columns)

    def score(column: Array) -> Callable[[Any], Array]:
        weights = np.square(column) @ members
        return lambda sample: (
            (np.square((_unit(sample._scores) * column) @ members) - weights).sum(axis=1)
            / np.linalg.norm(weights)
        )

    varied = np.flatnonzero(centred.std(axis=0) > 1e-6 * columns.std(axis=0))
    return {int(i): score(_unit(centred[:, i])) for i in varied}


def _within_groups(members: Any, fit: Fit) -> Iterator[tuple[str, Callable[[Any], Array]]]:
    sizes = members.sum(axis=0)

    def unequal_variance(sample: Any) -> Array:
        return (np.square(_unit(np.abs(sample._scores)) @ members) / np.maximum(sizes, 1)).sum(
            axis=1
        )

    slopes = slopes_within(members, fit.covariates[:, :20])

    def random_slope(sample: Any) -> Array:
        return np.max([slope(sample) for slope in slopes.values()], axis=0)

    if not is_binary(fit.pilot):
        yield "group_variances", unequal_variance
    if slopes:
        yield "random_slope", random_slope


def effects_of(fit: Fit) -> dict[str, Effects]:
    if not isinstance(fit, LatentFit):
        return {}
    chosen = [p for p in fit.hierarchy.populations if p.latent.initial.size >= 3]
    return fit.once("effects", lambda: {p.name: Effects(fit, p, fit.null_model) for p in chosen})


def of_latents(fit: Fit) -> list[Statistic]:
    """Chosen from the form of the model and from simulated data."""
    found: list[Statistic] = []
    groupings: list[Any] = []
    for name, effects in effects_of(fit).items():
        for kind, function in _of_effects(effects, fit):
            where = effects.farthest if kind == "outliers" else None
            found.append(Statistic(function, f"{name}: {kind}", name, where, "effects", kind))
        members = effects.members if effects.continuous else None
        if members is None or members.sum() < 2 * effects.count:
            continue
        if not any(m.shape == members.shape and not (m != members).nnz for m in groupings):
            groupings.append(members)
            for kind, function in _within_groups(members, fit):
                found.append(Statistic(function, f"{name}: {kind}", name, None, "effects", kind))
    return found
