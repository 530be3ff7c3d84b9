"""Whether a posterior is this model's, on these data. It raises where sure, and warns where not."""

from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.distribution import PartialObservedRV

from pymc_acss._base import Array, Concern, Tensor, quoted
from pymc_acss._likelihood.joint import JointDensity
from pymc_acss._variables.observed import Source, imputed_part, shared_data
from pymc_acss._variables.posterior import Posterior
from pymc_acss._variables.recovery import Draws

_RHAT, _DIVERGENT, _ENOUGH_DRAWS = 1.1, 0.02, 100
_REMEDY = "Sample this model on these data, and pass that posterior."
_UNREADABLE = (NotImplementedError, TypeError, AttributeError, RuntimeError, ValueError, KeyError)


def observed_values(model: pm.Model, sources: Mapping[str, Source]) -> dict[Tensor, Array]:
    """The values of each observed variable, as PyMC holds it."""
    values = {}
    for name, source in sources.items():
        rv = model[name] if imputed_part(model, name) is None else model[f"{name}_observed"]
        partial = isinstance(rv.owner.op, PartialObservedRV)
        values[rv] = source.values[~np.isnan(source.values)] if partial else source.values
    return values


def _differ(ours: Array, theirs: Array) -> bool:
    if ours.size != theirs.size or theirs.dtype.kind not in "biuf":
        return theirs.dtype.kind in "biuf"
    single = (theirs == theirs.astype(np.float32)).all() or (ours == ours.astype(np.float32)).all()
    rounded = single and (theirs != np.round(theirs)).any()
    return not np.allclose(
        ours.ravel(), theirs.ravel(), 1e-6 if rounded else 1e-12, 0, equal_nan=True
    )


def refuse_other_data(
    model: pm.Model, observed: Mapping[Tensor, Array], posterior: Posterior
) -> None:
    containers = shared_data([v for rv in observed for v in rv.owner.inputs])
    responses = shared_data([model.rvs_to_values[rv] for rv in model.observed_RVs])
    held = {
        "observed_data": {rv.name: values for rv, values in observed.items()},
        "constant_data": {v.name: v.get_value() for v in containers if v not in responses},
    }
    for group, arrays in held.items():
        stored = posterior.groups.get(group, xr.Dataset()).data_vars
        for name in (name for name in arrays if name in stored):
            if _differ(np.asarray(arrays[name], dtype=float), stored[name].values):
                kind = "data" if group == "observed_data" else "covariates"
                raise ValueError(
                    f"idata is a posterior for other {kind}: its {group} has other values of "
                    f"{name!r}. {_REMEDY}"
                )


def _stored_logp(model: pm.Model, posterior: Posterior, draws: Draws) -> Array | None:
    """NUTS's record of it. With other steps beside NUTS, that is of a state between two draws."""
    stats = posterior.groups.get("sample_stats", xr.Dataset())
    alone = not {"accept", "scaling", "nstep_in", "p_jump"}.intersection(stats.data_vars)
    whole = all(rv.name in draws and rv.dtype[0] == "f" for rv in model.free_RVs)
    by_nuts = posterior.statistic("tree_depth", "depth") is not None
    return posterior.statistic("lp", "logp") if alone and whole and by_nuts else None


def _matches(ours: Array, stored: Array, which: Array, count: int, precision: float) -> bool:
    tolerance = precision * (10 + np.abs(ours))
    for theirs in (stored, -stored):  # some samplers have recorded the energy
        if len(theirs) == count:
            gaps = ours - theirs[which]
            # A constant gap does not change the posterior.
            steady = np.ptp(ours) > 100 * tolerance.max() and np.ptp(gaps) < tolerance.max()
            if steady or (np.abs(gaps) < tolerance).all():
                return True
        if (np.abs(ours[:, None] - theirs).min(axis=1) < tolerance / 10).all():  # out of step
            return True
    return False


def _shape_concerns(density: JointDensity, logp: Array) -> list[Concern]:
    """Under the posterior, the gradient has mean 0 and its product with θ - E θ has mean -1."""
    points, cause = density.points, None
    if logp.std() > 10 + 3 * points.shape[1]:
        cause = "the log density varies far too much among its draws, as among draws from the prior"
    elif len(points) >= _ENOUGH_DRAWS and not density.has_edges(points):
        slopes = density.gradient(points)[:, density.continuous]
        products = (points - points.mean(axis=0))[:, density.continuous] * slopes
        wide = 5 / np.sqrt(len(points))
        shifted = np.abs(slopes.mean(axis=0)) > max(0.5, wide) * slopes.std(axis=0)
        stretched = np.abs(products.mean(axis=0) + 1) > np.maximum(2, wide * products.std(axis=0))
        if names := dict.fromkeys(density.names[density.continuous][shifted | stretched].tolist()):
            cause = f"the log density's gradient does not balance over its draws of {quoted(names)}"
    if cause is None:
        return []
    return [
        Concern(
            "another posterior",
            f"idata may not be this model's posterior on these data, which makes p wrong: {cause}.",
        )
    ]


def density_concerns(
    model: pm.Model,
    observed: Mapping[Tensor, Array],
    posterior: Posterior,
    take: Callable[[int], tuple[Array, Draws]],
) -> list[Concern]:
    """`take(count)` gives the places of up to that many draws, and the draws."""
    which, draws = take(6)
    stored = _stored_logp(model, posterior, draws)
    if not draws or any(np.isnan(values).any() for values in observed.values()):
        return []
    if stored is None:
        if posterior.count < 10:
            return []
        which, draws = take(
            int(np.clip(2e7 // sum(v.size for v in observed.values()), 20, 200))
            if observed
            else 200
        )
    try:
        density = JointDensity(model, observed, draws)
        usable = np.isfinite(density.points).all(
            axis=1
        )  # a draw may round onto the edge of its range
        density.points, which = density.points[usable], which[usable]
        logp = density.logp(density.points)
    except _UNREADABLE:
        return []  # a prior that the tape cannot read says nothing against the posterior
    if np.isneginf(logp).any():
        raise ValueError(f"idata holds draws that this model and these data rule out. {_REMEDY}")
    if stored is None:
        with suppress(*_UNREADABLE):
            return _shape_concerns(density, logp)
        return []
    precision = 1e-4 if any(rv.dtype == "float32" for rv in model.free_RVs) else 1e-7
    if not _matches(logp, stored, which, posterior.count, precision):
        bambi = posterior.attrs.get("modeling_interface") == "bambi"
        raise ValueError(
            "idata is not this model's posterior: the log density that it recorded is not this "
            f"model's. Its likelihood, priors, covariates or data differ. {_REMEDY}"
            + (" A posterior from Bambi goes with the Bambi model itself." if bambi else "")
        )
    return []


def _split_rhat(draws: Array, chains: int) -> float:
    halves = draws.reshape(chains, -1, draws[0].size)
    length = halves.shape[1] // 2
    halves = np.vstack([halves[:, :length], halves[:, length : 2 * length]])
    within, between = (
        halves.var(axis=1, ddof=1).mean(axis=0),
        halves.mean(axis=1).var(axis=0, ddof=1),
    )
    return float(np.sqrt(np.nan_to_num(1 - 1 / length + between / within, posinf=1e6).max()))


def sampling_concerns(model: pm.Model, posterior: Posterior, names: list[str]) -> list[Concern]:
    concerns, length = [], posterior.count // posterior.chains
    diverging = posterior.statistic("diverging")
    if diverging is not None and diverging.mean() > _DIVERGENT:
        concerns.append(
            Concern(
                "poor sampling",
                f"{diverging.mean():.0%} of the draws in idata diverged, so they may not follow the "
                "posterior, and p may be off. Raise target_accept, or reparametrise.",
            )
        )
    if length >= 50:
        along = np.linspace(0, length - 1, min(length, 250)).astype(int)
        which = (length * np.arange(posterior.chains)[:, None] + along).ravel()
        stored = [name for name in names if name in posterior and model[name].dtype[0] == "f"]
        rhats = {
            name: _split_rhat(posterior.take(name, which), posterior.chains) for name in stored
        }
        if high := [name for name, rhat in rhats.items() if rhat > _RHAT]:
            concerns.append(
                Concern(
                    "poor sampling",
                    f"R-hat in idata is up to {max(rhats.values()):.2f}, for {quoted(high)}. The draws "
                    "may not follow the posterior, and p may be off. Sample for longer.",
                )
            )
    return concerns
