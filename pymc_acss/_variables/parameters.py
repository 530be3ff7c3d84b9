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


@dataclass(frozen=True, eq=False)
class Latent:
    """One free variable, with its starting value on the unconstrained scale."""

    rv: Tensor
    transform: Any
    initial: Array

    @property
    def name(self) -> str:
        return str(self.rv.name)


def read_latents(model: pm.Model, data_rvs: list[Tensor], natural: bool = False) -> list[Latent]:
    """The free variables that the data depend on, however indirectly.

    If `natural`, they have no transform: a posterior draw may lie on the edge of its range.
    """
    upstream = set(ancestors(data_rvs)).difference(data_rvs)
    rvs = [rv for rv in model.free_RVs if rv in upstream]
    if not rvs:
        return []
    expressions = make_initial_point_expression(
        free_rvs=rvs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    try:
        values = evaluate(expressions)
    except NotImplementedError:
        point = model.initial_point(random_seed=0)
        values = [point[model.rvs_to_values[rv].name] for rv in rvs]
    latents = [
        Latent(rv, model.rvs_to_transforms[rv], np.nan_to_num(value, posinf=0, neginf=0))
        for rv, value in zip(rvs, values, strict=True)
    ]
    if not natural:
        return latents
    point = Parameters(latents, [], {}).point(np.zeros(0))
    return [Latent(latent.rv, None, point[latent.name].astype(float)) for latent in latents]


class Parameters:
    """The `free` latents, laid end to end in θ. The others are held at their starting values."""

    def __init__(
        self, latents: Sequence[Latent], free: Sequence[Latent], frozen: dict[Tensor, Tensor]
    ) -> None:
        self.latents, self.free, self.frozen = list(latents), list(free), frozen
        ends = np.cumsum([0] + [latent.initial.size for latent in free]).tolist()
        self.spans = {latent.name: slice(*ends[i : i + 2]) for i, latent in enumerate(free)}
        self.size: int = ends[-1]
        self.theta = pt.tensor("theta", shape=(self.size,), dtype="float64")
        self.initial = np.concatenate([np.zeros(0), *(latent.initial.ravel() for latent in free)])
        self.transformed = np.zeros(self.size, dtype=bool)
        self.natural: dict[Tensor, Tensor] = {}
        for latent in latents:
            value = pt.constant(latent.initial.astype(float), dtype="float64")
            if latent in free:
                value = self.theta[self.spans[latent.name]].reshape(latent.initial.shape)
                self.transformed[self.spans[latent.name]] = latent.transform is not None
            if latent.transform is not None:
                value = self.given(latent.transform.backward(value, *latent.rv.owner.inputs))
            self.natural[latent.rv] = value

    def given(self, expression: Tensor, others: dict[Tensor, Tensor] | None = None) -> Tensor:
        """The expression as a function of θ. A variable is never replaced by its own value."""
        known = {**self.frozen, **self.natural, **(others or {})}
        known.pop(expression, None)
        return substitute([expression], known)[0]

    def owner(self, index: int) -> Latent:
        return next(latent for latent in self.free if index < self.spans[latent.name].stop)

    @cached_property
    def _natural_tape(self) -> Tape:
        return Tape({"theta": (self.theta, self.initial)}, list(self.natural.values()))

    @cached_property
    def logarithmic(self) -> Array:
        """Entries whose transform is not linear, and so have no units. A zero sum's is linear."""
        mask, entries = self.transformed.copy(), np.flatnonzero(self.transformed)
        steps = np.array([0, 1, 2])[:, None, None] * (entries[:, None] == np.arange(self.size))
        mask[entries] = False
        for values in self._natural_tape(theta=self.initial + steps) if entries.size else ():
            low, middle, high = np.broadcast_to(flat(values), (3, len(entries), values[0, 0].size))
            bend, rise = np.abs(low + high - 2 * middle), np.abs(high - low)
            mask[entries] |= ~(bend <= 1e-6 * rise + 1e-14 * np.abs(middle)).all(axis=1)
        return mask

    def theta_of(self, point: Mapping[str, Any], argument: str) -> Array:
        """θ from values on the user's scale."""
        names, known, pieces = [latent.name for latent in self.latents], {}, [np.zeros(0)]
        if unknown := point.keys() - names:
            raise ValueError(f"{argument} names {quoted(unknown)}. Use only {quoted(names)}.")
        if missing := [latent.name for latent in self.free if latent.name not in point]:
            raise ValueError(f"{argument} lacks {quoted(missing)}. Give every parameter a value.")
        shapes = self.point(self.initial)
        for latent in self.free:
            name, shape = latent.name, shapes[latent.name].shape
            try:
                value = pt.constant(np.broadcast_to(np.asarray(point[name], dtype=float), shape))
            except (TypeError, ValueError):
                raise ValueError(
                    f"{argument} must give {name!r} numbers of shape {shape}."
                ) from None
            known[latent.rv] = value
            if latent.transform is not None:
                value = self.given(latent.transform.forward(value, *latent.rv.owner.inputs), known)
            pieces.append(evaluate([value])[0].ravel())
            if not np.isfinite(pieces[-1]).all():
                raise ValueError(f"{argument} puts {name!r} outside the interior of its range.")
        return np.concatenate(pieces)

    def point(self, theta: Array) -> dict[str, Array]:
        """Each latent's value on the user's scale."""
        values = self._natural_tape(theta=theta[None, None])
        return {v.name: np.array(x[0, 0]) for v, x in zip(self.latents, values, strict=True)}
