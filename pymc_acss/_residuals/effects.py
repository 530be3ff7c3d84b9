"""The modes of one redrawn variable, made comparable between its members."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from pytensor.graph.traversal import ancestors

from pymc_acss._base import Array, Sparse
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import evaluate
from pymc_acss._linalg import TINY
from pymc_acss._residuals.innovations import Series
from pymc_acss._residuals.residuals import unit_spread
from pymc_acss._variables.latents import Population
from pymc_acss._variables.structure import halves

if TYPE_CHECKING:
    from pymc_acss._residuals.redrawn import FitWithRedraws

_SERIAL = 0.15  # a correlation of neighbours that independent members do not reach in the pool
_ERROR_MARGIN = 1.3  # errs towards treating members alike, as most models do
_STILL = 1e-6  # a mode that moves less than this, beside the others, has no rows
# Each member is moved nearly all the way to another mode, so that it stays in its range.
_SHORT_OF = 1e-3
_NUDGE = 1e-4


def _shrunk(estimates: Array, variance: Array | float) -> Array:
    """Towards their mean, by as much as simulation error explains of their spread."""
    explained = _ERROR_MARGIN * np.mean(variance) / max(estimates.var(), TINY)
    return estimates.mean() + np.clip(1 - explained, 0, 1) * (estimates - estimates.mean())


class Effects:
    """A population such as group effects. Its members lie along one axis, and columns along others.

    Attributes
    ----------
    count
        The number of members.
    labels
        The user's label for each.
    """

    def __init__(self, fit: "FitWithRedraws", population: Population) -> None:
        null_model = fit.null_model
        self._fit = fit
        self.population = population
        self.name = population.name
        self._shape = next(v.initial.shape for v in null_model.latents if v.name == self.name)
        self._span = fit.hierarchy.parameters.spans[self.name]
        self.is_continuous = population.latent.rv.dtype.startswith("float")
        self.count = self._shape[population.axis]
        dims = null_model.dims.get(self.name) or (None,) * len(self._shape)
        self.labels = list(null_model.coords.get(dims[population.axis], range(self.count)))

    def of(self, batch: Any) -> Array:
        """A batch's modes, standardised, with shape (data sets, columns, members)."""
        return batch.once(self, lambda: unit_spread(self._standardiser(self._raw(batch))))

    def farthest(self, batch: Any) -> list[Any]:
        """For each data set, the label of the member that lies farthest out."""
        places = np.abs(self.of(batch)).max(axis=1).argmax(axis=1)
        return [self.labels[place] for place in places]

    def _raw(self, batch: Any) -> Array:
        axis = self.population.axis
        unconstrained = self.population.latent.initial.shape
        # A transform that keeps the shape makes the law nearer normal. A zero sum's drops a member.
        if len(unconstrained) == len(self._shape) and unconstrained[axis] == self.count:
            values = batch.inputs["u"][:, 0, self._span].reshape(-1, *unconstrained)
        else:
            values = batch.modes[self.name]
        centre = self._fit.hierarchy.centre(self.population)
        if centre is not None:
            values = values - centre(**batch.inputs)[0][:, 0]
        return np.moveaxis(values, 1 + axis, -1).reshape(len(values), -1, self.count).astype(float)

    @cached_property
    def is_series(self) -> bool:
        """Whether neighbouring members are dependent in the model, as along a walk."""
        hierarchy = self._fit.hierarchy
        drawn = self._fit.redraws.pool[:, hierarchy.size :][:, self._span]
        if drawn.shape[1] != np.prod(self._shape) or self.neighbours is not None:
            return False
        if hierarchy.centre(self.population) is not None:
            return False  # members are alike through the effects that they nest in
        drawn = np.moveaxis(drawn.reshape(-1, *self._shape), 1 + self.population.axis, -1)
        unit = unit_spread(np.moveaxis(drawn, 0, -1))  # (..., members, draws)
        return bool(abs(np.mean(unit[..., 1:, :] * unit[..., :-1, :])) > _SERIAL)

    @cached_property
    def _standardiser(self) -> Callable[[Array], Array]:
        """From raw modes to values that have one law, as simulated data sets show it."""
        simulated = self._raw(self._fit.simulated)
        if self.is_series:
            columns = simulated.swapaxes(0, 1)
            series = [Series(column, (self.count,), sized=False) for column in columns]
            return lambda raw: np.stack([one(raw[:, i]) for i, one in enumerate(series)], axis=1)
        draws = len(simulated)
        spreads = simulated.std(axis=0)
        centre = np.array(list(map(_shrunk, simulated.mean(axis=0), spreads**2 / draws)))
        sizes = np.abs(simulated - centre)
        scale = np.array(list(map(_shrunk, sizes.mean(axis=0), sizes.var(axis=0) / draws)))
        moves = (spreads > _STILL * spreads.max(axis=1, keepdims=True)) & (scale > 0)
        scale = np.where(moves, scale, np.inf)
        return lambda raw: (raw - centre) / scale

    @cached_property
    def neighbours(self) -> Sparse | None:
        """A map over these members that the law of some free variable holds, or None."""
        null_model = self._fit.null_model
        free = {latent.rv for latent in null_model.latents}
        square = (self.count, self.count)
        for argument in (v for latent in null_model.latents for v in latent.rv.owner.inputs):
            may_be_square = getattr(argument.type, "shape", ()) == square
            if not (may_be_square or argument in null_model.frozen):
                continue
            if free.intersection(ancestors([argument])):
                continue
            matrix = evaluate(substitute([argument], null_model.frozen))[0]
            if matrix.shape == square and matrix.any() and not matrix.diagonal().any():
                return scipy.sparse.csr_array(matrix)
        return None

    @cached_property
    def members(self) -> Sparse | None:
        """Of shape (values, members), with a 1 where a value is a member's. None if none is.

        Half of the members are moved at a time, and the halves that change a value's log density
        spell the number of its member in binary.
        """
        likelihood = self._fit.likelihood
        span = likelihood.parameters.spans.get(self.name)
        has_a_term_each = sum(likelihood.counts) == likelihood.size
        if span is None or not self.population.separate or not has_a_term_each:
            return None
        terms = np.hstack(likelihood.terms(self._moved_by_halves(span), self._fit.pilot.pool[:1]))
        in_half, in_other = (terms[1:] != terms[0]).reshape(2, -1, likelihood.size)
        codes = (in_half << np.arange(len(in_half))[:, None]).sum(axis=0)
        rows = np.flatnonzero((in_half != in_other).all(axis=0) & (codes < self.count))
        if not rows.size:
            return None
        shape = (likelihood.size, self.count)
        return scipy.sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), shape=shape)

    def _moved_by_halves(self, span: slice) -> Array:
        """θ, and then θ with each of `halves` of the members moved."""
        theta = self._fit.theta
        before = theta[span].reshape(self._shape)
        after = self._fit.simulated.modes[self.name][0] * (1 - _SHORT_OF) + _SHORT_OF * before
        after = np.where(after == before, before * (1 - _SHORT_OF) + _NUDGE, after)
        along = [self.count if axis == self.population.axis else 1 for axis in range(before.ndim)]
        moved = halves(self.count).reshape(-1, *along)
        thetas = np.tile(theta, (len(moved) + 1, 1))
        thetas[1:, span] = np.where(moved, after, before).reshape(len(moved), -1)
        return thetas
