"""A model's free variables as one vector θ on PyMC's unconstrained scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor.graph.traversal import ancestors

from pymc_acss._base import Array, Tensor, quoted
from pymc_acss._graph.batches import flat
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import Tape, evaluate

# A transform is linear if its second difference is no more than rounding would leave.
_BEND_FOR_A_RISE = 1e-6
_BEND_FOR_A_VALUE = 1e-14


@dataclass(frozen=True, eq=False)
class Latent:
    """One free variable, with its starting value on the scale that its transform maps to."""

    rv: Tensor
    transform: Any  # None if that is the user's own scale
    initial: Array

    @property
    def name(self) -> str:
        return str(self.rv.name)


def read_latents(model: pm.Model, data_rvs: list[Tensor]) -> list[Latent]:
    """The free variables that the data depend on, however indirectly."""
    upstream = set(ancestors(data_rvs)).difference(data_rvs)
    rvs = [rv for rv in model.free_RVs if rv in upstream]
    if not rvs:
        return []
    return [
        Latent(rv, model.rvs_to_transforms[rv], np.nan_to_num(value, posinf=0, neginf=0))
        for rv, value in zip(rvs, _starting_values(model, rvs), strict=True)
    ]


def _starting_values(model: pm.Model, rvs: list[Tensor]) -> list[Array]:
    """On the unconstrained scale. PyMC compiles a function for them only if the tape cannot."""
    expressions = make_initial_point_expression(
        free_rvs=rvs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    try:
        return evaluate(expressions)
    except NotImplementedError:
        point = model.initial_point(random_seed=0)
        return [point[model.rvs_to_values[rv].name] for rv in rvs]


def without_transforms(latents: list[Latent]) -> list[Latent]:
    """The same variables on the user's scale, where a value may lie on the edge of its range."""
    if not latents:
        return []
    start = Parameters(latents, [], {}).point(np.zeros(0))
    return [Latent(latent.rv, None, start[latent.name].astype(float)) for latent in latents]


class Parameters:
    """The `free` latents, laid end to end in θ. The others are held at their starting values.

    Attributes
    ----------
    frozen : dict
        The constant that stands for each of the model's arrays.
    spans : dict
        Each free latent's entries of θ, by name.
    size : int
        The length of θ, d.
    theta : Tensor
        θ as a symbol.
    initial : ndarray, shape (d,)
        The starting value of θ.
    transformed : ndarray, shape (d,)
        A mask of the entries that have a transform.
    natural : dict
        For each latent's variable, its value on the user's scale as a function of `theta`.
    """

    def __init__(
        self, latents: Sequence[Latent], free: Sequence[Latent], frozen: dict[Tensor, Tensor]
    ) -> None:
        self.latents = list(latents)
        self.free = list(free)
        self.frozen = frozen
        self.spans: dict[str, slice] = {}
        self.size = 0
        for latent in free:
            self.spans[latent.name] = slice(self.size, self.size + latent.initial.size)
            self.size += latent.initial.size
        self.theta = pt.tensor("theta", shape=(self.size,), dtype="float64")
        self.initial = np.concatenate([np.zeros(0), *(latent.initial.ravel() for latent in free)])
        self.transformed = np.zeros(self.size, dtype=bool)
        for latent in latents:
            if latent in free:
                self.transformed[self.spans[latent.name]] = latent.transform is not None
        self.natural: dict[Tensor, Tensor] = {}
        for latent in latents:  # in order, as a transform may use the variables before it
            self.natural[latent.rv] = self._natural_value(latent)

    def _natural_value(self, latent: Latent) -> Tensor:
        if latent in self.free:
            value = self.theta[self.spans[latent.name]].reshape(latent.initial.shape)
        else:
            value = pt.constant(latent.initial.astype(float), dtype="float64")
        if latent.transform is None:
            return value
        return self.given(latent.transform.backward(value, *latent.rv.owner.inputs))

    def given(self, expression: Tensor, others: dict[Tensor, Tensor] | None = None) -> Tensor:
        """The expression as a function of θ. A variable is never replaced by its own value."""
        known = {**self.frozen, **self.natural, **(others or {})}
        known.pop(expression, None)
        return substitute([expression], known)[0]

    def owner(self, index: int) -> Latent:
        """The latent that holds this entry of θ."""
        return next(latent for latent in self.free if index < self.spans[latent.name].stop)

    @cached_property
    def _natural_tape(self) -> Tape:
        return Tape({"theta": (self.theta, self.initial)}, list(self.natural.values()))

    @cached_property
    def logarithmic(self) -> Array:
        """Entries whose transform is not linear, and so have no units. A zero sum's is linear."""
        mask = np.zeros(self.size, dtype=bool)
        entries = np.flatnonzero(self.transformed)
        if not entries.size:
            return mask
        directions = entries[:, None] == np.arange(self.size)
        steps = np.array([0, 1, 2])[:, None, None] * directions
        for values in self._natural_tape(theta=self.initial + steps):
            shape = (len(steps), len(entries), values[0, 0].size)
            low, middle, high = np.broadcast_to(flat(values), shape)
            bend = np.abs(low + high - 2 * middle)
            rounding = _BEND_FOR_A_RISE * np.abs(high - low) + _BEND_FOR_A_VALUE * np.abs(middle)
            mask[entries] |= ~(bend <= rounding).all(axis=1)
        return mask

    def theta_of(self, point: Mapping[str, Any], argument: str) -> Array:
        """θ from values on the user's scale. Errors call these by the name `argument`."""
        self._check_names(point, argument)
        start = self.point(self.initial)
        known = {}
        pieces = [np.zeros(0)]
        for latent in self.free:
            name = latent.name
            shape = start[name].shape
            try:
                value = pt.constant(np.broadcast_to(np.asarray(point[name], dtype=float), shape))
            except (TypeError, ValueError):
                raise ValueError(
                    f"{argument} must give {name!r} numbers of shape {shape}."
                ) from None
            known[latent.rv] = value
            if latent.transform is not None:
                value = self.given(latent.transform.forward(value, *latent.rv.owner.inputs), known)
            piece = evaluate([value])[0].ravel()
            if not np.isfinite(piece).all():
                raise ValueError(f"{argument} puts {name!r} outside the interior of its range.")
            pieces.append(piece)
        return np.concatenate(pieces)

    def _check_names(self, point: Mapping[str, Any], argument: str) -> None:
        names = [latent.name for latent in self.latents]
        unknown = point.keys() - names
        if unknown:
            raise ValueError(f"{argument} names {quoted(unknown)}. Use only {quoted(names)}.")
        missing = [latent.name for latent in self.free if latent.name not in point]
        if missing:
            raise ValueError(f"{argument} lacks {quoted(missing)}. Give every parameter a value.")

    def point(self, theta: Array) -> dict[str, Array]:
        """Each latent's value on the user's scale, at one θ."""
        values = self._natural_tape(theta=theta[None, None])
        return {
            latent.name: np.array(value[0, 0])
            for latent, value in zip(self.latents, values, strict=True)
        }
