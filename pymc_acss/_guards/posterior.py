"""Whether a posterior is this model's, on these data. It raises where sure, and warns where not."""

from collections.abc import Callable, Mapping

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.distribution import PartialObservedRV

from pymc_acss._adapters.adapter import Draws
from pymc_acss._base import Array, Concern, Tensor, not_checked, quoted
from pymc_acss._guards.ranges import out_of_range
from pymc_acss._guards.set_data import restoring_advice
from pymc_acss._likelihood.joint import UNREADABLE, JointDensity
from pymc_acss._variables.data import NUMERIC_KINDS
from pymc_acss._variables.filtered import FilteredRV
from pymc_acss._variables.hidden import has_hidden_prior
from pymc_acss._variables.imputed import imputed_part
from pymc_acss._variables.posterior import Posterior
from pymc_acss._variables.sources import Source
from pymc_acss._variables.tensors import arguments_of, is_float, shared_data

# From a count to the places of up to that many draws, and the draws.
Take = Callable[[int], tuple[Array, Draws]]

_REMEDY = "Sample this model on these data, and pass that posterior."
_STATS_OF_OTHER_STEPS = {"accept", "scaling", "nstep_in", "p_jump"}

# Relative gaps that rounding explains: in stored data, and in a logp, which sums many terms.
_DATA_ROUNDING_32 = 1e-6
_DATA_ROUNDING_64 = 1e-12
_LOGP_ROUNDING_32 = 1e-4
_LOGP_ROUNDING_64 = 1e-7
_LOGP_FLOOR = 10  # a logp near zero still has terms that are not

_DRAWS_TO_MATCH = 6  # a few do, since another model all but never gives the same logp
_CLEAR_VARIATION = 100  # tolerances; a gap is seen to be constant only if the logp is not
_ANY_DRAW_STRICTNESS = 10  # with every draw to choose from, a chance match is easier

# With no recorded logp, the shape of the density is judged, on as many draws as are cheap.
_FEWEST_DRAWS = 10  # for the spread of the logp to mean anything
_FEWEST_DRAWS_FOR_GRADIENT = 100  # for its means to be steady
_VALUES_TO_EVALUATE = 2e7
_FEWEST_TAKEN = 20
_MOST_TAKEN = 200

# Under a Gaussian posterior the logp has a spread of √(d/2). These allow far more.
_SPREAD_ALLOWED = 10
_SPREAD_ALLOWED_A_PARAMETER = 3
_STANDARD_ERRORS = 5  # many entries are tested, and the draws are not independent


def observed_values(model: pm.Model, sources: Mapping[str, Source]) -> dict[Tensor, Array]:
    """The values of each observed variable, as PyMC holds it."""
    values = {}
    for name, source in sources.items():
        rv = model[name] if imputed_part(model, name) is None else model[f"{name}_observed"]
        partial = isinstance(rv.owner.op, PartialObservedRV)
        if isinstance(source.rv.owner.op, FilteredRV):
            values[rv] = source.rv.owner.op.filter.with_marks(source.values)
            continue
        values[rv] = source.values[~np.isnan(source.values)] if partial else source.values
    return values


def refuse_other_data(
    model: pm.Model, observed: Mapping[Tensor, Array], posterior: Posterior
) -> None:
    """Compare the data and the covariates with those that the posterior has stored."""
    data = {rv.name: values for rv, values in observed.items()}
    _refuse_other_values(posterior, "observed_data", "data", data)
    responses = shared_data([model.rvs_to_values[rv] for rv in model.observed_RVs])
    containers = shared_data(arguments_of(observed))
    covariates = {v.name: v.get_value() for v in containers if v not in responses}
    _refuse_other_values(posterior, "constant_data", "covariates", covariates)


def _refuse_other_values(
    posterior: Posterior, group: str, what: str, ours: Mapping[str, Array]
) -> None:
    stored = posterior.groups.get(group, xr.Dataset()).data_vars
    for name, values in ours.items():
        if name in stored and differ(np.asarray(values, dtype=float), stored[name].values):
            raise ValueError(
                f"idata is a posterior for other {what}: its {group} has other values of "
                f"{name!r}. {_REMEDY}"
            )


def differ(ours: Array, theirs: Array) -> bool:
    if theirs.dtype.kind not in NUMERIC_KINDS:
        return False
    if ours.size != theirs.size:
        return True
    is_single = any((values == values.astype(np.float32)).all() for values in (theirs, ours))
    has_fractions = (theirs != np.round(theirs)).any()
    tolerance = _DATA_ROUNDING_32 if is_single and has_fractions else _DATA_ROUNDING_64
    return not np.allclose(ours.ravel(), theirs.ravel(), tolerance, 0, equal_nan=True)


def refuse_draws_out_of_range(
    model: pm.Model, observed: Mapping[Tensor, Array], take: Take, chosen: Mapping[str, Array]
) -> None:
    """`chosen` is the draw that will be used."""
    _, others = take(_affordable_draws(observed))
    draws = {name: np.concatenate([value[None], others[name]]) for name, value in chosen.items()}
    name = out_of_range(model, observed, draws)
    if name is not None:
        raise ValueError(
            f"idata is not this model's posterior: it holds draws of {name!r} that the variable's "
            f"law, bounds or transform rule out. {_REMEDY}"
        )


def density_concerns(
    model: pm.Model, observed: Mapping[Tensor, Array], posterior: Posterior, take: Take
) -> list[Concern]:
    """Judge the draws by the model's own log density at them.

    Raises if they are impossible, or if the sampler recorded another density. With no such record,
    a concern comes from draws that do not look like this density's.
    """
    which, draws = take(_DRAWS_TO_MATCH)
    if not draws.keys() - {rv.name for rv in observed}:
        return []  # nothing is taken from the posterior
    if any(np.isnan(values).any() for values in observed.values()):
        return [unchecked("the data have missing values that the model does not impute")]
    # Their own step runs beside NUTS, and follows a density that the model does not hold.
    hidden = [rv.name for rv in model.free_RVs if has_hidden_prior(rv)]
    recorded = None if hidden else _recorded_logp(model, posterior, draws)
    if recorded is None:
        if posterior.count < _FEWEST_DRAWS:
            return [unchecked(f"that takes {_FEWEST_DRAWS} draws or more, or NUTS's record of lp")]
        which, draws = take(_affordable_draws(observed))
    try:
        density = JointDensity(model, observed, draws)
        # The draws are in range, but one may round onto the edge, where it has no logp.
        interior = np.isfinite(density.points).all(axis=1)
        if interior.sum() < (_FEWEST_DRAWS if recorded is None else 1):
            return [unchecked("its draws lie on the edge of their range")]
        points = density.points[interior]
        logp = density.logp(points)
    except UNREADABLE as error:
        return [unchecked(f"the model's log density cannot be evaluated ({error})")]
    if not (logp > -np.inf).all():  # NaN is a rejection too
        raise ValueError(
            f"idata holds draws that this model and these data rule out.{_remedy(model)}"
        )
    if recorded is None:
        return _shape_concerns(model, density, points, logp, hidden) + _held_notes(hidden)
    _refuse_other_logp(model, posterior, logp, recorded, which[interior])
    return []


def _remedy(model: pm.Model) -> str:
    """Restoring comes first: after predictions, sampling again would fit their dummy values."""
    restoring = restoring_advice(model)
    return f"{restoring} Otherwise, {_REMEDY.lower()}" if restoring else f" {_REMEDY}"


def unchecked(why: str) -> Concern:
    return not_checked("that idata is this model's posterior", why)


def _affordable_draws(observed: Mapping[Tensor, Array]) -> int:
    if not observed:
        return _MOST_TAKEN
    size = sum(values.size for values in observed.values())
    return int(np.clip(_VALUES_TO_EVALUATE // size, _FEWEST_TAKEN, _MOST_TAKEN))


def _recorded_logp(model: pm.Model, posterior: Posterior, draws: Draws) -> Array | None:
    """NUTS's record of it. With other steps beside NUTS, that is of a state between two draws."""
    stats = posterior.groups.get("sample_stats", xr.Dataset())
    by_nuts = posterior.statistic("tree_depth", "depth") is not None
    alone = _STATS_OF_OTHER_STEPS.isdisjoint(stats.data_vars)
    whole = all(rv.name in draws and is_float(rv) for rv in model.free_RVs)
    return posterior.statistic("lp", "logp") if by_nuts and alone and whole else None


def _refuse_other_logp(
    model: pm.Model, posterior: Posterior, ours: Array, recorded: Array, which: Array
) -> None:
    """`ours` is the logp of the draws at the places `which`, and `recorded` is that of them all."""
    is_single = any(rv.dtype == "float32" for rv in model.free_RVs)
    rounding = _LOGP_ROUNDING_32 if is_single else _LOGP_ROUNDING_64
    tolerance = rounding * (_LOGP_FLOOR + np.abs(ours))
    for theirs in (recorded, -recorded):  # some samplers have recorded the energy
        if len(theirs) == posterior.count and _match_in_step(ours, theirs[which], tolerance):
            return
        # The draws may have been thinned or reordered without their statistics.
        nearest = np.abs(ours[:, None] - theirs).min(axis=1)
        if (nearest < tolerance / _ANY_DRAW_STRICTNESS).all():
            return
    message = (
        "idata is not this model's posterior: the log density that it recorded is not this "
        f"model's. Its likelihood, priors, covariates or data differ.{_remedy(model)}"
    )
    if posterior.attrs.get("modeling_interface") == "bambi":
        message += " A posterior from Bambi goes with the Bambi model itself."
    raise ValueError(message)


def _match_in_step(ours: Array, theirs: Array, tolerance: Array) -> bool:
    """Whether they are equal, or differ by a constant, which does not change the posterior."""
    gaps = ours - theirs
    varies = np.ptp(ours) > _CLEAR_VARIATION * tolerance.max()
    is_constant = varies and np.ptp(gaps) < tolerance.max()
    return bool(is_constant or (np.abs(gaps) < tolerance).all())


def _shape_concerns(
    model: pm.Model, density: JointDensity, points: Array, logp: Array, hidden: list[str]
) -> list[Concern]:
    """`points`, (draws, d), are on the unconstrained scale, and `logp` is the density's there."""
    allowed = _SPREAD_ALLOWED + _SPREAD_ALLOWED_A_PARAMETER * points.shape[1]
    if not logp.std() <= allowed:
        cause = "the log density varies far too much among its draws, as among draws from the prior"
        return [_doubt(model, cause)]
    if len(points) < _FEWEST_DRAWS_FOR_GRADIENT:
        return [_roughly_checked("it has too few draws, for data of this size")]
    tested = density.continuous & ~np.isin(density.names, hidden)
    if hidden and not tested.any():
        return []
    try:
        if not tested.any() or density.has_edges(points):
            return [_roughly_checked("the density is not smooth among its draws")]
        slopes = density.gradient(points)[:, tested]
    except UNREADABLE:
        return [_roughly_checked("the density has no gradient")]
    has_slope = np.isfinite(slopes).all(axis=0)
    names = density.names[tested]
    unbalanced = _distinct(names[_unbalanced(points[:, tested], slopes)])
    if unbalanced:
        cause = f"the log density's gradient does not balance over its draws of {unbalanced}"
        return [_doubt(model, cause)]
    if not has_slope.all():
        return [_roughly_checked(f"the density has no gradient in {_distinct(names[~has_slope])}")]
    return []


def _held_notes(hidden: list[str]) -> list[Concern]:
    if not hidden:
        return []
    text = (
        f"{quoted(hidden)} is held at its draw. Its prior is known only to its own sampler, so "
        "those draws could not be checked, and p is as good as that sampler."
    )
    return [Concern("not checked", text, is_note=True)]


def _doubt(model: pm.Model, cause: str) -> Concern:
    text = f"idata may not be this model's posterior on these data, which makes p wrong: {cause}."
    return Concern("another posterior", text + restoring_advice(model))


def _roughly_checked(why: str) -> Concern:
    what = "more than roughly that idata is this model's posterior"
    return not_checked(what, f"it has no record of lp to match, and {why}")


def _distinct(names: Array) -> str:
    return quoted(dict.fromkeys(names.tolist()))


def _unbalanced(points: Array, slopes: Array) -> Array:
    """Which entries have draws that are shifted or stretched. Both arrays are (draws, d).

    Under a smooth posterior, the gradient has mean 0 and its product with θ - E θ has mean -1.
    """
    products = (points - points.mean(axis=0)) * slopes
    by_chance = _STANDARD_ERRORS / np.sqrt(len(points))
    shifted = np.abs(slopes.mean(axis=0)) > max(0.5, by_chance) * slopes.std(axis=0)
    stretched = np.abs(products.mean(axis=0) + 1) > np.maximum(2, by_chance * products.std(axis=0))
    return shifted | stretched
