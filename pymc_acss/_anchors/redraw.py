"""The anchor at the held part of a posterior draw. Each copy draws the rest anew, with its data.

The redrawn part of the draw was fitted to X, so it counts as data. It follows X in one vector, and
nothing that is built here may read it.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_acss._anchors.anchor import Anchor
from pymc_acss._anchors.conflict import far_parameter
from pymc_acss._anchors.draw import METHOD, admitted, conflict_concern, shown
from pymc_acss._anchors.estimate import Estimate
from pymc_acss._anchors.scores import Scores, pooled
from pymc_acss._anchors.target import Target
from pymc_acss._arguments import stream
from pymc_acss._base import Array, Rng, quoted
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.derivatives import batches_of, finite
from pymc_acss._likelihood.hierarchy import Hierarchy
from pymc_acss._likelihood.likelihood import ForwardSampler
from pymc_acss._likelihood.modes import Modes
from pymc_acss._likelihood.pilot import pool_count
from pymc_acss._model.for_draw import ModelWithIncompleteData

_MOST_SCORES, _POOL = 40, 199
_MOST_DIFFERENCES = 5  # past this many scores, a gradient is quicker


class _JointSampler(ForwardSampler):
    def __init__(self, hierarchy: Hierarchy, held: Array) -> None:
        super().__init__(hierarchy.draws.bind(held=held[None, None]))
        self._hierarchy = hierarchy

    def __call__(self, count: int, rng: Rng) -> Array:
        try:
            whole = super().__call__(count, rng)
        except ValueError as error:
            raise ValueError(
                f"With {quoted(p.name for p in self._hierarchy.populations)} redrawn, the data "
                f"cannot be simulated ({error}). Pass redraw=[] to hold them."
            ) from error
        whole[:, self._hierarchy.size :] = _bounded(whole[:, self._hierarchy.size :])
        return whole


def _bounded(u: Array) -> Array:
    """A value that rounds onto the edge of its range is infinite on the unconstrained scale."""
    return np.nan_to_num(u, posinf=36.0, neginf=-700.0)


@dataclass(frozen=True, eq=False)
class RedrawTarget(Target):
    hierarchy: Hierarchy
    held: Array

    def sampler(self) -> ForwardSampler:
        return _JointSampler(self.hierarchy, self.held)

    def factors(self, x: Array) -> tuple[Array, Array, Array]:
        return _logp(self.hierarchy, self.held, x), np.zeros(len(x)), np.zeros((len(x), 0))

    def residuals(self, x: Array) -> Array:
        return super().residuals(x)[..., : self.hierarchy.size]

    @cached_property
    def modes(self) -> Modes:
        return Modes(self.hierarchy, self.held, self.pool)


def _on_batches(tape: Tape, n: int, held: Array, whole: Array) -> Array:
    tape = tape.bind(held=held[None, None])
    batches = batches_of(whole, whole.shape[1] // (128 if tape.has_loop else 2))
    return np.concatenate([tape(x=b[:, None, :n], u=b[:, None, n:])[0][:, 0] for b in batches])


def _logp(hierarchy: Hierarchy, held: Array, whole: Array) -> Array:
    return _on_batches(hierarchy.logp, hierarchy.size, held, whole)


def _scores(hierarchy: Hierarchy, held: Array, pool: Array) -> Scores:
    """The joint score of the held variables at each data set's drawn u.

    In centred form, that of a location and a scale is the first two moments of the offsets.
    """
    entries: list[int] = []
    names: list[str] = []
    scales = {name for population in hierarchy.populations for name in population.scales}
    plain = [latent for latent in hierarchy.held if latent.name not in scales]
    for latent in sorted(plain, key=lambda latent: latent.initial.size):
        if latent.rv.dtype[0] == "f" and len(entries) + latent.initial.size <= _MOST_SCORES:
            entries += range(len(held))[hierarchy.held_spans[latent.name]]
            names += [latent.name] * latent.initial.size
    columns = []
    for population in (p for p in hierarchy.populations if p.scales):
        shape = population.latent.initial.shape
        places = np.arange(pool.shape[1] - hierarchy.size)[
            hierarchy.parameters.spans[population.name]
        ]
        own = np.moveaxis(places.reshape(shape), population.axis, -1).reshape(
            -1, shape[population.axis]
        )
        columns.append(hierarchy.size + (own if len(own) <= 4 else own.reshape(1, -1)))
        names += [", ".join(population.scales)] * (len(columns[-1]) * (len(columns[-1]) + 3) // 2)

    def slopes(whole: Array) -> Array:
        if len(entries) > _MOST_DIFFERENCES and hierarchy.score is not None:
            return _on_batches(hierarchy.score, hierarchy.size, held, whole)[:, entries]
        base, found = _logp(hierarchy, held, whole), np.zeros((len(whole), len(entries)))
        for column, entry in enumerate(entries):
            moved = held.copy()
            moved[entry] += 1e-6 * max(abs(held[entry]), 1e-2)
            found[:, column] = _logp(hierarchy, moved, whole) - base
        return found

    def raw(whole: Array) -> Array:
        found = [slopes(whole)]
        for places in columns:
            offsets, (first, second) = whole[:, places], np.triu_indices(len(places))
            found += [
                offsets.mean(axis=2),
                (offsets @ offsets.mT)[:, first, second] / places.shape[1],
            ]
        return finite(np.hstack(found))

    return pooled(raw, names, np.zeros(0, dtype=int), pool)


def anchor_with_redraws(
    data: ModelWithIncompleteData, point: Mapping[str, Array], adjusts: bool, seed: int
) -> Anchor:
    null_model, hierarchy = data.null_model, data.hierarchy
    assert hierarchy is not None
    held, n = hierarchy.held_vector(point), hierarchy.size
    draw, rng = _JointSampler(hierarchy, held), stream(seed, "redraws")
    pool = draw(min(_POOL, pool_count(null_model.likelihood)), rng)
    typical = np.where(hierarchy.movable, np.median(pool[:, n:], axis=0), pool[0, n:])
    values = hierarchy.natural(held=held[None, None], u=typical[None, None])
    standing_in = {p.name: v[0, 0] for p, v in zip(hierarchy.populations, values, strict=True)}
    pilot = null_model.at(null_model.theta_of({**point, **standing_in}), stream(seed, "fit"), _POOL)
    (fitted := copy.copy(pilot)).theta = null_model.theta_of(point)
    x, completion, concerns = admitted(data, fitted, point, seed)
    whole = np.append(x, _bounded(hierarchy.u_of(point)))
    scores = _scores(hierarchy, held, pool)
    if conflict := far_parameter(scores, whole, pool, lambda count: draw(count, rng)):
        concerns.append(conflict_concern(conflict, null_model))
    nothing = np.zeros((len(pilot.theta), 0)), np.zeros(0)
    target = RedrawTarget(pilot, pilot.theta, *nothing, pool, hierarchy, held)
    redrawn = tuple(population.name for population in hierarchy.populations)
    kept = [v.name for v in hierarchy.held] + [
        f"the start of {p.name}" for p in hierarchy.populations if p.start
    ]
    null = f"the model holds, with {', '.join(redrawn)} redrawn"
    null += f", and {', '.join(kept)} held at one posterior draw" if kept else ""
    null += null_model.potentials_in_words() + completion
    estimate = Estimate(shown(null_model, point), True, _theta=pilot.theta, _redrawn=redrawn)
    return Anchor(
        estimate,
        replace(data, x=whole, as_given=data.x),
        pilot,
        target,
        METHOD,
        null,
        scores,
        adjusts,
        concerns,
        list,
        conflict,
    )
