"""Draws of a model's own free variables, from a posterior that may hold others in their place."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm

from pymc_acss._adapters.adapter import Draws
from pymc_acss._base import Array, Tensor, quoted
from pymc_acss._graph.tape import Tape
from pymc_acss._variables.data import fitted_to
from pymc_acss._variables.posterior import Posterior
from pymc_acss._variables.tensors import is_float, random_parents, shape_of

_AFFINE_TOLERANCE = 1e-5  # relative; above the rounding of float32


def own_draws(model: pm.Model, posterior: Posterior, which: Array, needed: Sequence[str]) -> Draws:
    """The draws at the places `which` of every free variable that can be had.

    Raises unless these include the variables that are `needed`.
    """
    found = {
        rv.name: _stored(model, posterior, rv, which)
        for rv in model.free_RVs
        if rv.name in posterior
    }
    for rv in model.free_RVs:
        if rv.name not in found and is_float(rv):
            values = _recovered(model, posterior, rv, which, found)
            if values is not None:
                found[rv.name] = values
    missing = [name for name in needed if name not in found]
    if missing:
        raise ValueError(
            f"idata has no draws of {quoted(missing)}. Pass this model's whole posterior, with "
            "every free variable that the data depend on."
        )
    return found


def _stored(model: pm.Model, posterior: Posterior, variable: Tensor, which: Array) -> Array:
    """Draws that the posterior holds, (len(which), *shape). Raises if they cannot be its own."""
    name = variable.name
    shape = shape_of(variable)
    coords = {dim: labels for dim, labels in model.coords.items() if labels is not None}
    taken = posterior.take(name, which, model.named_vars_to_dims.get(name, ()), coords)
    values = fitted_to(taken, (len(which), *shape))
    if values is None:
        raise ValueError(
            f"A draw of {name!r} in idata has shape {taken.shape[1:]}, and the model's variable "
            f"has shape {shape}. Pass this model's posterior, with one leading axis of draws."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"idata holds draws of {name!r} that are not finite. Sample again.")
    if not is_float(variable) and (values != np.round(values)).any():
        raise ValueError(
            f"{name!r} is discrete, and idata holds other values for it. Pass this model's draws."
        )
    return values


def _recovered(
    model: pm.Model, posterior: Posterior, rv: Tensor, which: Array, found: Draws
) -> Array | None:
    """An offset from the effect that it scales, as Bambi keeps only the effect."""
    for effect in model.deterministics:
        if effect.name not in posterior or effect.ndim != rv.ndim:
            continue
        parents = random_parents(model, [effect])
        others = [parent for parent in parents if parent is not rv]
        is_only_unknown = rv in parents and all(other.name in found for other in others)
        if is_only_unknown and shape_of(effect) == shape_of(rv):
            stored = _stored(model, posterior, effect, which)
            values = _solved(rv, effect, stored, {other: found[other.name] for other in others})
            if values is not None:
                return values
    return None


def _solved(
    rv: Tensor, effect: Tensor, stored: Array, known: Mapping[Tensor, Array]
) -> Array | None:
    """The draws of `rv` that give those `stored`, if each entry of `effect` is affine in its own.

    `known` holds the draws of the effect's other parents.
    """
    inputs = {}
    given = {}
    for number, (parent, draws) in enumerate(known.items()):
        inputs[str(number)] = (parent, draws[0].astype(parent.dtype))
        given[str(number)] = draws.astype(parent.dtype)[:, None]
    tape = Tape({**inputs, "own": (rv, np.ones(shape_of(rv)))}, [effect])
    generic = np.random.default_rng(0).uniform(1, 2, stored.shape[1:])
    trials = np.stack([np.zeros_like(generic), np.ones_like(generic), generic])
    at_zero, at_one, at_generic = tape(own=trials[None], **given)[0].swapaxes(0, 1)
    slope = at_one - at_zero
    is_affine = np.allclose(at_generic, at_zero + slope * generic, _AFFINE_TOLERANCE, 0)
    return (stored - at_zero) / slope if is_affine and (slope != 0).all() else None
