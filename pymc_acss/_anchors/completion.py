"""Whatever the data leave open, drawn from its law given θ and what they do say."""

from collections.abc import Mapping

import numpy as np

from pymc_acss._arguments import stream
from pymc_acss._base import SURVIVAL_RECIPE, Array, Concern, Rng, UnsupportedModelError
from pymc_acss._graph.draws import between
from pymc_acss._guards import leaks
from pymc_acss._guards.exposure import refuse_outcome_exposure
from pymc_acss._guards.set_data import refuse_constant
from pymc_acss._guards.support import check_support
from pymc_acss._likelihood.bounds import onto_bounds
from pymc_acss._likelihood.gaussian import filtered_form
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._model.for_draw import ModelWithIncompleteData
from pymc_acss._variables.completed import Gaps


def admitted(
    data: ModelWithIncompleteData, pilot: Pilot, point: Mapping[str, Array], seed: int
) -> tuple[Array, str, list[Concern]]:
    """The completed data, if they suit the model; words on what was drawn; and any concerns."""
    null_model = data.null_model
    x, words = completed(data, pilot, point, stream(seed, "completion"))
    x = onto_bounds(pilot.likelihood, null_model.bounds, x)
    null_model.check_counts(x)
    # Bounds are left only where they hide inside another law, and could not be taken off.
    remedy = f" The observed variable must itself be the pm.Censored. {SURVIVAL_RECIPE}"
    leaks.refuse_outcome_bounds(null_model.variables, null_model.bounds, x, remedy)
    if pilot.likelihood.has_logp:
        check_support(pilot, x, [])
    refuse_constant(pilot, null_model.bounds, x)
    concerns = leaks.bound_concerns(null_model.variables, null_model.bounds, x)
    concerns += refuse_outcome_exposure(pilot.likelihood, pilot.theta, x)
    return x, words, [*data.concerns, *null_model.notes, *concerns]


def completed(
    data: ModelWithIncompleteData, pilot: Pilot, point: Mapping[str, Array], rng: Rng
) -> tuple[Array, str]:
    """The whole data (n,), given `pilot.theta`; and words for the null on what was drawn."""
    x = _with_imputed(data, point)
    for variable in pilot.likelihood.variables:
        if variable.is_filtered and np.isnan(x[variable.span]).any():
            law = filtered_form(pilot.likelihood, variable, pilot.theta)
            x[variable.span] = law.completed(x[variable.span], rng)
    x = _with_missing_rows(data, pilot, x, rng)
    counts = {"missing": int(np.isnan(data.x).sum()), "censored": 0}
    for index, gaps in enumerate(data.gaps):
        if gaps.upper is not None:
            counts["censored"] += _uncensor(pilot, index, gaps, x, rng)
    drawn = " and ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    if not drawn:
        return x, ""
    return x, f"; statistics see completed data, with {drawn} values drawn"


def _with_imputed(data: ModelWithIncompleteData, point: Mapping[str, Array]) -> Array:
    """A copy of the data, with the missing values that PyMC imputed in the posterior."""
    x = data.x.copy()
    for variable, gaps in zip(data.null_model.variables, data.gaps, strict=True):
        if not gaps.stored_as or gaps.stored_as not in point:
            continue
        values = x[variable.span]  # a view
        missing = np.isnan(values)
        imputed = point[gaps.stored_as]
        if imputed.size == missing.sum():
            values[missing] = imputed.ravel()
    return x


def _with_missing_rows(data: ModelWithIncompleteData, pilot: Pilot, x: Array, rng: Rng) -> Array:
    """Draws what is still missing afresh, which is right only for whole, independent rows."""
    missing = np.isnan(x)
    if not missing.any():
        return x
    rows = pilot.rows.of_value
    in_a_row_with_gaps = np.isin(rows, rows[missing])
    if (in_a_row_with_gaps != missing).any() or missing.all():
        name = next(v.name for v in data.null_model.variables if missing[v.span].any())
        raise ValueError(
            f"{name!r} has missing values that other values depend on, and idata has no draws of "
            "them. Build the model with those values missing, and pass its whole posterior."
        )
    return np.where(missing, pilot.simulate(pilot.theta, 1, rng)[0], x)


def _uncensor(pilot: Pilot, index: int, gaps: Gaps, x: Array, rng: Rng) -> int:
    """Redraws in place the values of one variable that sit on a bound, and returns their number."""
    variable = pilot.likelihood.variables[index]
    assert gaps.lower is not None and gaps.upper is not None
    values = x[variable.span]  # a view
    low = values <= gaps.lower.ravel()
    high = values >= gaps.upper.ravel()
    censored = low | high
    lower = np.where(low, -np.inf, values)
    upper = np.where(high, np.inf, values)
    drawn = _drawn_between(pilot, index, x, lower, upper, rng)
    if not np.isfinite(drawn[censored]).all():
        raise UnsupportedModelError(
            f"The censored values of {variable.name!r} cannot be drawn: its law has no mass beyond "
            "their bounds at the draw, or no logcdf. Check that idata is its posterior."
        )
    values[censored] = drawn[censored]
    return int(censored.sum())


def _drawn_between(
    pilot: Pilot, index: int, x: Array, lower: Array, upper: Array, rng: Rng
) -> Array:
    """Each value of one variable, from its law between two ends. All NaN if it has no logcdf."""
    variable = pilot.likelihood.variables[index]
    tapes = [pilot.likelihood.optional_tape(index, kind) for kind in ("logcdf", "logccdf")]
    bound = [tape.bind(theta=pilot.theta[None, None]) for tape in tapes if tape is not None]
    if len(bound) < len(tapes):
        return np.full(len(lower), np.nan)

    def log_tails(trial: Array) -> list[Array]:
        whole = x.copy()
        whole[variable.span] = trial
        return [tape(x=whole[None, None])[0][0, 0] for tape in bound]

    uniforms = 1 - rng.random(len(lower))  # never 0, which has no log
    return between(log_tails, lower, upper, uniforms, variable.discrete)
