"""The anchor at the held part of a posterior draw. Each copy draws the rest anew, with its data.

The redrawn part u of the draw was fitted to X, so it counts as data. It follows X in one vector,
and nothing that is built here may read it.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pymc_acss._anchors.anchor import Anchor
from pymc_acss._anchors.completion import admitted
from pymc_acss._anchors.conflict import conflict_concern, far_parameter
from pymc_acss._anchors.draw import METHOD, shown
from pymc_acss._anchors.estimate import Estimate
from pymc_acss._anchors.joint_scores import joint_logp, joint_scores
from pymc_acss._anchors.target import Target
from pymc_acss._arguments import stream
from pymc_acss._base import Array, Rng, quoted
from pymc_acss._likelihood.hierarchy import Hierarchy
from pymc_acss._likelihood.likelihood import ForwardSampler
from pymc_acss._likelihood.modes import Modes
from pymc_acss._likelihood.pilot import pool_count
from pymc_acss._model.for_draw import ModelWithIncompleteData
from pymc_acss._model.null_model import NullModel

_POOL = 199  # as many data sets as the search for a conflict needs
_HIGHEST = 36.0  # about the largest logit whose probability is still below 1 in float64
_LOWEST = -700.0  # about the least log whose value is still a normal float64


class _JointSampler(ForwardSampler):
    """Draws u, and x given u. Each row holds x and then u."""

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
        n = self._hierarchy.size
        whole[:, n:] = _bounded(whole[:, n:])
        return whole


@dataclass(frozen=True, eq=False)
class RedrawTarget(Target):
    """p(x, u | θ), with nothing pinned."""

    hierarchy: Hierarchy
    held: Array  # θ

    def sampler(self) -> ForwardSampler:
        return _JointSampler(self.hierarchy, self.held)

    def factors(self, x: Array) -> tuple[Array, Array, Array]:
        return joint_logp(self.hierarchy, self.held, x), np.zeros(len(x)), np.zeros((len(x), 0))

    def residuals(self, x: Array) -> Array:
        return super().residuals(x)[..., : self.hierarchy.size]

    @cached_property
    def modes(self) -> Modes:
        return Modes(self.hierarchy, self.held, self.pool)


def anchor_with_redraws(
    data: ModelWithIncompleteData, point: Mapping[str, Array], adjusts: bool, seed: int
) -> Anchor:
    """`point` is the whole draw, with both its held and its redrawn part."""
    null_model = data.null_model
    hierarchy = data.hierarchy
    assert hierarchy is not None
    held = hierarchy.held_vector(point)
    draw = partial(_JointSampler(hierarchy, held), rng=stream(seed, "redraws"))
    pool = draw(min(_POOL, pool_count(null_model.likelihood)))

    # The pilot must not see the drawn u, so a typical simulated one stands in.
    typical = {**point, **_typical_values(hierarchy, held, pool)}
    pilot = null_model.at(null_model.theta_of(typical), stream(seed, "fit"), _POOL)
    # What the data leave open is part of the data, and is drawn given the drawn u.
    at_the_draw = copy.copy(pilot)
    at_the_draw.theta = null_model.theta_of(point)
    x, completion, concerns = admitted(data, at_the_draw, point, seed)
    whole = np.append(x, _bounded(hierarchy.u_of(point)))

    scores = joint_scores(hierarchy, held, pool)
    conflict = far_parameter(scores, whole, pool, draw)
    if conflict is not None:
        concerns.append(conflict_concern(conflict, null_model))

    target = RedrawTarget(
        pilot=pilot,
        whole_theta=pilot.theta,
        score_map=np.zeros((len(pilot.theta), 0)),
        offset=np.zeros(0),
        pool=pool,
        hierarchy=hierarchy,
        held=held,
    )
    estimate = Estimate(
        point=shown(null_model, point),
        is_ssosp=True,
        _theta=pilot.theta,
        _redrawn=tuple(population.name for population in hierarchy.populations),
    )
    return Anchor(
        estimate=estimate,
        model_data=replace(data, x=whole, as_given=data.x),
        pilot=pilot,
        target=target,
        method=METHOD,
        null=_null_in_words(null_model, hierarchy) + completion,
        scores=scores,
        adjusts=adjusts,
        concerns=concerns,
        conflict=conflict,
    )


def _bounded(u: Array) -> Array:
    """A value that rounds onto the edge of its range is infinite on the unconstrained scale."""
    return np.nan_to_num(u, posinf=_HIGHEST, neginf=_LOWEST)


def _typical_values(hierarchy: Hierarchy, held: Array, pool: Array) -> dict[str, Array]:
    """Each redrawn variable at its median in the pool, or at one draw where it cannot move."""
    u = pool[:, hierarchy.size :]
    typical = np.where(hierarchy.movable, np.median(u, axis=0), u[0])
    values = hierarchy.natural(held=held[None, None], u=typical[None, None])
    return {p.name: value[0, 0] for p, value in zip(hierarchy.populations, values, strict=True)}


def _null_in_words(null_model: NullModel, hierarchy: Hierarchy) -> str:
    redrawn = [population.name for population in hierarchy.populations]
    held = [latent.name for latent in hierarchy.held]
    held += [f"the start of {p.name}" for p in hierarchy.populations if p.start]
    null = f"the model holds, with {', '.join(redrawn)} redrawn"
    if held:
        null += f", and {', '.join(held)} held at one posterior draw"
    return null + null_model.potentials_in_words()
