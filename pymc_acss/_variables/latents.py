"""Which free variables are a population, for copies to draw anew, and which are to be held."""

from dataclasses import dataclass

import numpy as np

from pymc_acss._base import Array, Tensor, UnsupportedModelError, quoted
from pymc_acss._variables.parameters import Latent
from pymc_acss._variables.structure import LEAST_GROUPS, Structure

Redraw = tuple[str, ...] | str  # names, "all" or "default"


@dataclass(frozen=True, eq=False)
class Population:
    """A variable that copies draw anew."""

    latent: Latent  # with its transform, and a starting value on the unconstrained scale
    axis: int  # along which its members lie
    scales: tuple[str, ...]  # the variables that multiply it, if it is not centred
    start: tuple[Tensor, Array] | None  # a part with no parameter, and its entries, which are held
    separate: bool  # whether each member has rows of its own

    @property
    def name(self) -> str:
        return self.latent.name


def choose_populations(structure: Structure, redraw: Redraw) -> list[Population]:
    """The variables to redraw.

    `redraw` is their names; or "all", for every latent variable that can be drawn exactly; or
    "default", for those of them that are group effects or a process.
    """
    if isinstance(redraw, tuple):
        chosen = _named_by_user(structure, redraw)
    else:
        latent = [rv for rv in structure.latents if structure.is_latent(rv)]
        chosen = [rv for rv in latent if structure.why_inexact(rv) is None]
    axes = {rv: structure.separate_axis(rv) for rv in chosen}
    if redraw == "default":
        large = [rv for rv in chosen if structure.size(rv) >= LEAST_GROUPS]
        chosen = [rv for rv in large if axes[rv] is not None or structure.is_process(rv)]
    return [_population(structure, rv, axes[rv]) for rv in _with_no_held_child(structure, chosen)]


def _population(structure: Structure, rv: Tensor, separate_axis: int | None) -> Population:
    longest_axis = int(np.argmax(structure.shape(rv) or (1,)))
    return Population(
        latent=structure.latents[rv],
        axis=longest_axis if separate_axis is None else separate_axis,
        scales=tuple(str(scale.name) for scale in structure.scales(rv)),
        start=structure.start(rv),
        separate=separate_axis is not None,
    )


def _held_children(structure: Structure, rv: Tensor, chosen: list[Tensor]) -> list[Tensor]:
    return [child for child in structure.children(rv) if child not in chosen]


def _with_no_held_child(structure: Structure, chosen: list[Tensor]) -> list[Tensor]:
    """Copies are exact only if no held variable depends on a redrawn one."""
    kept = [rv for rv in chosen if not _held_children(structure, rv, chosen)]
    return kept if kept == chosen else _with_no_held_child(structure, kept)


def _named_by_user(structure: Structure, names: tuple[str, ...]) -> list[Tensor]:
    """The variables with these names. Raises if they cannot be redrawn exactly."""
    known = {latent.name: rv for rv, latent in structure.latents.items()}
    unknown = [name for name in names if name not in known]
    if unknown:
        raise ValueError(
            f"redraw names {quoted(unknown)}, which is no free variable that the data depend "
            f"on. Use some of {quoted(known)}."
        )
    chosen = [rv for name, rv in known.items() if name in names]
    for rv in chosen:
        held = [child.name for child in _held_children(structure, rv, chosen)]
        if held:
            raise UnsupportedModelError(
                f"{rv.name!r} cannot be redrawn while {quoted(held)}, which depends on it, is "
                "held. Redraw both, or neither."
            )
        cause = structure.why_inexact(rv)
        if cause is not None:
            raise UnsupportedModelError(f"{rv.name!r} cannot be redrawn: {cause}. Hold it.")
    return chosen
