"""Draws of a model's own free variables, from a posterior that may hold others in their place."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_acss._base import Array, Tensor, quoted
from pymc_acss._graph.tape import Tape
from pymc_acss._variables.observed import shape_of
from pymc_acss._variables.posterior import Posterior

Draws = dict[str, Array]


def _stored(model: pm.Model, posterior: Posterior, variable: Tensor, which: Array) -> Array:
    name, shape = variable.name, shape_of(variable)
    coords = {dim: labels for dim, labels in model.coords.items() if labels is not None}
    values = posterior.take(name, which, model.named_vars_to_dims.get(name, ()), coords)
    if [n for n in values.shape[1:] if n != 1] != [n for n in shape if n != 1]:
        raise ValueError(
            f"A draw of {name!r} in idata has shape {values.shape[1:]}, and the model's variable "
            f"has shape {shape}. Pass this model's posterior, with one leading axis of draws."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"idata holds draws of {name!r} that are not finite. Sample again.")
    if variable.dtype[0] != "f" and (values != np.round(values)).any():
        raise ValueError(
            f"{name!r} is discrete, and idata holds other values for it. Pass this model's draws."
        )
    return values.reshape(len(which), *shape)


def _solved(
    rv: Tensor, result: Tensor, stored: Array, known: Mapping[Tensor, Array]
) -> Array | None:
    """The values of `rv` that give `stored`, if each entry of `result` is affine in its own."""
    inputs = {str(i): (v, values[0].astype(v.dtype)) for i, (v, values) in enumerate(known.items())}
    tape = Tape({**inputs, "own": (rv, np.ones(shape_of(rv)))}, [result])
    given = {str(i): values.astype(v.dtype)[:, None] for i, (v, values) in enumerate(known.items())}
    probe = np.random.default_rng(0).uniform(1, 2, stored.shape[1:])
    low, high, other = tape(own=np.stack([0 * probe, 0 * probe + 1, probe])[None], **given)[
        0
    ].swapaxes(0, 1)
    slope = high - low
    affine = np.allclose(other, low + slope * probe, 1e-5, 0) and (slope != 0).all()
    return (stored - low) / slope if affine else None


def _recover(
    model: pm.Model, posterior: Posterior, rv: Tensor, which: Array, found: Draws
) -> Array | None:
    """An offset from the effect that it scales, as Bambi keeps only the effect."""
    for result in (d for d in model.deterministics if d.name in posterior and d.ndim == rv.ndim):
        inputs = set(ancestors([result], model.basic_RVs)).intersection(model.basic_RVs)
        others = [v for v in inputs if v is not rv]
        if (
            rv in inputs
            and all(v.name in found for v in others)
            and shape_of(result) == shape_of(rv)
        ):
            stored = _stored(model, posterior, result, which)
            values = _solved(rv, result, stored, {v: found[v.name] for v in others})
            if values is not None:
                return values
    return None


def own_draws(model: pm.Model, posterior: Posterior, which: Array, needed: Sequence[str]) -> Draws:
    """Every free variable that can be had, which must include those `needed`."""
    found = {
        rv.name: _stored(model, posterior, rv, which)
        for rv in model.free_RVs
        if rv.name in posterior
    }
    for rv in (rv for rv in model.free_RVs if rv.name not in found and rv.dtype[0] == "f"):
        if (values := _recover(model, posterior, rv, which, found)) is not None:
            found[rv.name] = values
    if missing := [name for name in needed if name not in found]:
        raise ValueError(
            f"idata has no draws of {quoted(missing)}. Pass this model's whole posterior, with "
            "every free variable that the data depend on."
        )
    return found
