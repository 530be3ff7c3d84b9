"""Whatever the data leave open, drawn from its law given θ and what they do say."""

from collections.abc import Mapping

import numpy as np

from pymc_acss._base import Array, Rng, UnsupportedModelError
from pymc_acss._graph.draws import between
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._model.for_draw import ModelWithIncompleteData
from pymc_acss._variables.completed import Gaps


def _fill_missing(
    data: ModelWithIncompleteData, pilot: Pilot, point: Mapping[str, Array], rng: Rng
) -> Array:
    """From the posterior, which PyMC has impute them; or else afresh, for whole rows."""
    x = data.x.copy()
    for variable, gaps in zip(data.null_model.variables, data.gaps, strict=True):
        values = x[variable.span]
        if (
            gaps.stored_as
            and gaps.stored_as in point
            and point[gaps.stored_as].size == np.isnan(values).sum()
        ):
            values[np.isnan(values)] = point[gaps.stored_as].ravel()
    if not (missing := np.isnan(x)).any():
        return x
    rows = pilot.rows.of_value
    if (np.isin(rows, rows[missing]) != missing).any() or missing.all():
        name = next(v.name for v in data.null_model.variables if missing[v.span].any())
        raise ValueError(
            f"{name!r} has missing values that other values depend on, and idata has no draws of "
            "them. Build the model with those values missing, and pass its whole posterior."
        )
    return np.where(missing, pilot.simulate(pilot.theta, 1, rng)[0], x)


def _uncensor(pilot: Pilot, index: int, gaps: Gaps, x: Array, rng: Rng) -> int:
    """Redraws in place the values that sit on a bound, and returns their number."""
    likelihood, variable = pilot.likelihood, pilot.likelihood.variables[index]
    assert gaps.lower is not None and gaps.upper is not None
    values = x[variable.span]
    low, high = values <= gaps.lower.ravel(), values >= gaps.upper.ravel()
    tapes = [likelihood.optional_tape(index, kind) for kind in ("logcdf", "logccdf")]
    bound = [tape.bind(theta=pilot.theta[None, None]) for tape in tapes if tape is not None]

    def tails(trial: Array) -> list[Array]:
        whole = x.copy()
        whole[variable.span] = trial
        return [tape(x=whole[None, None])[0][0, 0] for tape in bound]

    drawn = np.full(len(values), np.nan)
    if len(bound) == 2:
        ends = np.where(low, -np.inf, values), np.where(high, np.inf, values)
        drawn = between(tails, *ends, 1 - rng.random(len(values)), variable.discrete)
    if not np.isfinite(drawn[low | high]).all():
        raise UnsupportedModelError(
            f"The censored values of {variable.name!r} cannot be drawn: its law has no mass beyond "
            "their bounds at the draw, or no logcdf. Check that idata is its posterior."
        )
    values[low | high] = drawn[low | high]
    return int((low | high).sum())


def completed(
    data: ModelWithIncompleteData, pilot: Pilot, point: Mapping[str, Array], rng: Rng
) -> tuple[Array, str]:
    """The whole data, and words for the null on what was drawn."""
    x = _fill_missing(data, pilot, point, rng)
    counts = {"missing": int(np.isnan(data.x).sum()), "censored": 0}
    for index, gaps in enumerate(data.gaps):
        if gaps.upper is not None:
            counts["censored"] += _uncensor(pilot, index, gaps, x, rng)
    drawn = " and ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    return x, f"; statistics see completed data, with {drawn} values drawn" if drawn else ""
