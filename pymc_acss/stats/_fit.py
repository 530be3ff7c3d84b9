"""The fitted law of each value, and batches of data sets seen through it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from pytensor.tensor.random.basic import MvNormalRV

from pymc_acss._arguments import stream
from pymc_acss._base import Array, Rng
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.counts import CountTable, count_table
from pymc_acss._likelihood.gaussian import Gaussian, gaussian_form
from pymc_acss._likelihood.indexed import IndexedDerivatives
from pymc_acss._likelihood.pilot import Pilot, pool_count
from pymc_acss._likelihood.simulate import discrete_entries
from pymc_acss._model.with_data import ModelWithData
from pymc_acss.stats._innovations import Innovations

_MOST_DENSE = (500, 3000)  # values whose covariance is factored: for any law, and for MvNormal
EDGE = 1e-9  # quantiles stay this far inside (0, 1)


class Fit:
    """Depends on θ̂ and simulated data alone, so it treats the data and the copies alike."""

    def __init__(
        self,
        model_data: ModelWithData,
        pilot: Pilot,
        theta: Array,
        seed: int,
        point: dict[str, Array] | None = None,
    ) -> None:
        self.unpack, self.pilot, self.theta, self._seed = model_data.unpack, pilot, theta, seed
        self.likelihood = pilot.likelihood
        self.point = pilot.parameters.point(theta) if point is None else point
        self.discrete = discrete_entries(self.likelihood)
        self.memo: dict[Any, Any] = {}  # for what a statistic would redo for each batch
        self.null_model = model_data.null_model
        # A loop costs much the same for any batch, so it is best given a large one.
        self.batching = 16 if any(tape.has_loop for tape in self.likelihood.tapes) else 1
        origins = [variable.origin for variable in self.likelihood.variables]
        self.origin = origins[0] if len(origins) == 1 else None

    def sample(self, x: Array, numbers: Array, rng: Rng) -> "Sample":
        return Sample(self, x, numbers, rng)

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self.memo:
            self.memo[key] = make()
        return self.memo[key]

    @cached_property
    def table(self) -> CountTable | None:
        with np.errstate(all="ignore"):
            return count_table(self.pilot, self.theta, self.pool)

    @cached_property
    def pool(self) -> Array:
        if self.pilot.at_draw:
            return self.pilot.pool
        return self.pilot.simulate(
            self.theta, pool_count(self.likelihood), stream(self._seed, "fit")
        )

    @cached_property
    def mean(self) -> Array:
        if self.table is not None:
            return self.table.mean
        mean = self.pool.mean(axis=0)
        for index, variable in enumerate(self.likelihood.variables):
            if (tape := self.likelihood.optional_tape(index, "mean")) is not None:
                exact = tape(theta=self.theta[None, None], x=self.pool[:1, None])[0]
                if "x" not in tape.needs[tape.outputs[0]] and np.isfinite(exact).all():
                    mean[variable.span] = exact.ravel()
        return mean

    @cached_property
    def sd(self) -> Array:
        if self.table is not None:  # with a floor, or one rare event would decide a statistic
            return np.sqrt(self.table.variance + 1e-3)
        # One extra draw at the typical distance keeps a rare event from having no spread.
        squares = np.square(self.pool - self.mean).sum(axis=0)
        typical = np.where(self.discrete, 1.0, squares.mean() / len(self.pool) * 1e-12)
        return np.maximum(np.sqrt((squares + typical) / len(self.pool)), 1e-150)

    @cached_property
    def rows_differ(self) -> bool:
        """Whether the rows have different laws: then equal values have different densities."""
        likelihood, x = self.likelihood, self.pilot.pool[:4].copy()
        for variable, count in zip(likelihood.variables, likelihood.counts, strict=True):
            first = x[:, variable.span].reshape(len(x), count, -1)[:, 0]
            x[:, variable.span] = np.tile(first, count)
        terms = likelihood.terms(self.pilot.theta[None], x)
        return any(not np.allclose(t, t[:, :1], 1e-9, 1e-9) for t in terms)

    @cached_property
    def means_differ(self) -> bool:
        if self.pilot.has_short_rows:
            return self.rows_differ or len(self.likelihood.variables) > 1
        return bool(np.std(self.mean) > 0.2 * np.mean(self.sd))

    @cached_property
    def design(self) -> tuple[Array, Array]:
        """The columns that multiply a parameter in a linear predictor, and their entries of θ."""
        likelihood, n = self.likelihood, self.likelihood.size
        part = likelihood.parts[0] if likelihood.counts == [n] and likelihood.parts else None
        if not isinstance(part, IndexedDerivatives):
            return np.zeros((n, 0)), np.zeros(0, dtype=int)
        free = likelihood.parameters.free
        return part.covariates_of(
            np.repeat([v.name in self.point for v in free], [v.initial.size for v in free])
        )

    @cached_property
    def arrays(self) -> list[tuple[str, Array]]:
        """Each column of the model's fixed arrays that has a row for each value, with any name."""
        found, n = [], self.likelihood.size
        for constant in self.null_model.frozen.values():
            values = np.asarray(constant.data)
            values = values.T if values.ndim == 2 and len(values) != n else values
            if values.shape[:1] == (n,) and values.size < min(n, 50) * n:
                for i, column in enumerate(columns := values.reshape(n, -1).T):
                    name = constant.name or ""
                    found.append((f"{name}[:, {i}]" if name and len(columns) > 1 else name, column))
        return [(name, c) for name, c in found if np.isfinite(c).all() and c.min() < c.max()]

    @cached_property
    def covariates(self) -> Array:
        """The design, or at a draw where there is none, the model's fixed arrays of floats."""
        floats = [column for _, column in self.arrays if column.dtype.kind == "f"]
        if self.design[1].size or not (floats and self.pilot.at_draw):
            return self.design[0]
        return np.column_stack(floats).astype(float)

    @cached_property
    def _gaussian(self) -> Gaussian | None:
        if self.pilot.has_short_rows or not self.likelihood.has_logp:
            return None
        if (
            self.pilot.at_draw
            and self.likelihood.size > _MOST_DENSE[self.likelihood.variables[0].is_a(MvNormalRV)]
        ):
            return None
        return gaussian_form(self.likelihood, self.theta, self.pool, diagonal=False)

    @cached_property
    def innovations(self) -> Innovations | None:
        """For dependent data at a draw, where they are not Gaussian or are too many to factor."""
        dependent = self.pilot.at_draw and not self.pilot.has_short_rows
        if not dependent or self._gaussian is not None or not self.likelihood.has_logp:
            return None
        return Innovations(self.likelihood.variables, self.pool)

    @cached_property
    def _distribution_functions(self) -> list[Tape | None]:
        likelihood = self.likelihood
        continuous = self._sorted_pool[~self.discrete]
        mixed = (continuous[:, 1:] == continuous[:, :-1]).any()  # atoms, which logcdf hides
        return [
            likelihood.optional_tape(index, "logcdf") if variable.discrete or not mixed else None
            for index, variable in enumerate(likelihood.variables)
        ]

    @cached_property
    def _sorted_pool(self) -> Array:
        return np.sort(self.pool.T, axis=1)

    def steps(self, x: Array) -> tuple[Array, Array] | None:
        """The distribution function at each value and its step there; None if dependent."""
        if self._gaussian is not None or self.innovations is not None:
            return None
        if self.table is not None:
            return self.table.steps(x)
        upper, mass, theta = np.empty(x.shape), np.zeros(x.shape), self.theta[None, None]
        for index, variable in enumerate(self.likelihood.variables):
            span, tape = variable.span, self._distribution_functions[index]
            if tape is None:
                for i in range(span.start, span.stop):
                    draws = self._sorted_pool[i]
                    low, high = (draws.searchsorted(x[:, i], side) for side in ("left", "right"))
                    upper[:, i], mass[:, i] = high + 1, high - low + 1
                upper[:, span] /= len(self.pool) + 1
                mass[:, span] /= len(self.pool) + 1
                continue
            upper[:, span] = np.exp(tape(theta=theta, x=x[:, None])[0][:, 0])
            if variable.discrete:
                mass[:, span] = np.exp(
                    self.likelihood.tapes[index](theta=theta, x=x[:, None])[0][:, 0]
                )
        return np.nan_to_num(upper, nan=0.5), np.nan_to_num(mass)

    def prediction_errors(self, x: Array) -> Array:
        """For dependent values, which have no `steps`."""
        whiten = self.innovations if self._gaussian is None else self._gaussian.whiten
        assert whiten is not None
        return whiten(x)

    @cached_property
    def outermost(self) -> Array:
        """For each value, the least tail that its distribution function can tell."""
        edge = np.full(self.likelihood.size, EDGE)
        if self.table is None:
            for variable, tape in zip(
                self.likelihood.variables, self._distribution_functions, strict=True
            ):
                edge[variable.span] = EDGE if tape else 1 / (len(self.pool) + 1)
        return edge


class Sample:
    """A batch of data sets with the fitted model: what a statistic of the fit receives.

    The data and the copies arrive mixed in such batches. Return one number for each data set,
    computed from that data set alone. Arrays with a column for each value lay the observed
    variables end to end.
    """

    def __init__(self, fit: Fit, x: Array, numbers: Array, rng: Rng) -> None:
        self._fit, self._x, self._whole, self._rng = fit, x, x, rng
        self._memo: dict[Any, Any] = {}
        self._numbers = numbers  # 0 for the data

    @property
    def values(self) -> Any:
        """The data sets in the form that a plain `T` gets, with a leading axis."""
        return self._fit.unpack(self._x)

    @property
    def point(self) -> dict[str, Array]:
        """θ̂ or the held part of the draw, by variable name and on the user's scale."""
        return {name: value.copy() for name, value in self._fit.point.items()}

    @property
    def modes(self) -> dict[str, Array]:
        """For each redrawn variable, its mode given each data set, along a leading axis.

        A discrete variable has the values that were drawn with the data set.
        """
        return {}

    @cached_property
    def fitted(self) -> Array:
        """The mean of each value under θ̂. With `redraw`, a row for each data set, at its modes."""
        return read_only(self._fit.mean)

    @cached_property
    def pearson(self) -> Array:
        """Residuals in fitted standard deviations, with shape (data sets, values)."""
        return read_only((self._x - self._fit.mean) / self._fit.sd)

    @cached_property
    def residuals(self) -> Array:
        """Quantile residuals, standard normal under θ̂, and randomised for discrete data.

        For dependent Gaussian data, and with `idata` for any dependent data, they are the
        standardised one-step prediction errors.
        """
        if self._steps is None:
            return read_only(self._fit.prediction_errors(self._x))
        stepped = self._steps[1].any()
        return read_only(self._normal_scores(self._rng.random(self._x.shape) if stepped else 0.0))

    @cached_property
    def _steps(self) -> tuple[Array, Array] | None:
        return self._fit.steps(self._x)

    def _normal_scores(self, share: Array | float) -> Array:
        assert self._steps is not None
        quantiles, edge = self._steps[0] - share * self._steps[1], self._fit.outermost
        scores = scipy.special.ndtri(quantiles.clip(EDGE, 1 - EDGE))
        # Past the reach of the distribution function, keep far values in their order.
        if (far := np.nonzero((quantiles < edge) | (quantiles > 1 - edge)))[0].size:
            gaps = self._x[far] - np.broadcast_to(self.fitted, scores.shape)[far]
            scores[far] += np.copysign(
                np.log1p(np.abs(gaps) / self._fit.sd[far[1]]) / 4, scores[far]
            )
        return scores

    def _logp_at(self, x: Array) -> Array | None:
        """The log density of each value, had it been this one."""
        likelihood = self._fit.likelihood
        if sum(likelihood.counts) != likelihood.size or not likelihood.has_logp:
            return None
        return np.hstack(likelihood.terms(self._fit.theta[None], x))

    def _part(
        self, residuals: Array, scores: Array | None = None, x: Array | None = None
    ) -> "Sample":
        """The same data sets, for statistics of shape to see other residuals in."""
        part = Sample(self._fit, residuals if x is None else x, self._numbers, self._rng)
        vars(part).update(residuals=residuals, _scores=residuals if scores is None else scores)
        return part

    @cached_property
    def _ordered(self) -> Array:
        return np.sort(self.residuals, axis=1)

    @cached_property
    def _ordered_quantiles(self) -> Array:
        quantiles = scipy.special.ndtr(self._ordered)
        return quantiles.clip(1e-15, 1 - 1e-15, out=quantiles)

    @cached_property
    def _moments(self) -> Array:
        """The second, third and fourth of the residuals, about their mean."""
        centred = self.residuals - self.residuals.mean(axis=1, keepdims=True)
        squares = centred * centred
        sums = [squares.sum(axis=1), np.vecdot(squares, centred), np.vecdot(squares, squares)]
        return np.array(sums) / centred.shape[1]

    @cached_property
    def _sizes(self) -> Array:
        """The absolute residuals, about their mean."""
        sizes = np.abs(self.residuals)
        sizes -= sizes.mean(axis=1, keepdims=True)
        return sizes

    @cached_property
    def _scores(self) -> Array:
        """Residuals without the noise of randomisation, for statistics of association."""
        plain = self._fit.discrete.all() and self._fit.innovations is None
        return self.pearson if plain else self.residuals


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
