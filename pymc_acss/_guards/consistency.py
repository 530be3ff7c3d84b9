"""A logp must be the normalised density of the draws. Three identities follow, and are tested.

1. The score has mean zero.
2. The score's variance is the expected curvature.
3. Metropolis moves that follow the logp leave the law of the draws as it is.
"""

import numpy as np

from pymc_acss._base import (
    SURVIVAL_RECIPE,
    THEN_A_POSTERIOR,
    Array,
    Concern,
    Rng,
    UnsupportedModelError,
    not_checked,
    quoted,
    refusal,
)
from pymc_acss._graph.analysis import INEQUALITIES
from pymc_acss._likelihood.atoms import OnAGridError
from pymc_acss._likelihood.derivatives import batches_of
from pymc_acss._likelihood.gaussian import filtered_form
from pymc_acss._likelihood.likelihood import Likelihood
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._likelihood.pilot_at_start import PilotAtStart
from pymc_acss._likelihood.proposals import LocalProposals

_STANDARD_ERRORS = 7  # a true model must all but never be refused

# An identity must also fail by a size that matters, since draws and logp may be a little inexact.
_LEAST_SCORE_DRIFT = 0.7  # in standard deviations of the score
_LEAST_VARIANCE_EXCESS = 0.03  # as a share of the curvature
_LEAST_VARIANCE_DEFICIT = 0.1  # more, since draws that miss a tail also give a deficit
_LEAST_LOGP_DRIFT = 0.01  # for each row

# A rare event that no draw holds leaves the squared score far below its mean, with no spread.
_LEAST_VARIANCE_SEEN = 0.02  # as a share of the curvature
_LEAST_PARAMETER_SIZE = 0.3  # stands for |θ| near zero, in judging whether a score is large

# The cost of these tests is held to about this many simulated values, in so many data sets.
_VALUES_TO_DRAW = 30_000
_FEWEST_DATA_SETS = 16
_MOST_DATA_SETS = 400

_INFORMATION_BATCHES = 40  # estimates of the information, whose spread gives its standard error
_HESSIAN_CHUNKS = 64  # the Hessians of one batch may fill this many of the usual chunks
_MOVES = 30  # Metropolis sweeps; the law need only start to drift, and need not settle
_FILTER_DATA_SETS = 4  # the two logps differ by a constant, or else all but surely by more
_FILTER_GAP = 0.05  # in log density; it allows for the rounding of a diffuse start
_RUNAWAY = 1e50  # moves get this far only if the density does not fall off


def refuse_inconsistent_logp(pilot: PilotAtStart) -> None:
    """Test the first identity for any model, and all three for a user's own logp."""
    likelihood = pilot.likelihood
    custom = _custom_names(likelihood)
    if _score_drifts(pilot, pilot.pool) or (custom and _fails_on_new_draws(pilot)):
        raise _inconsistent(custom[0] if custom else likelihood.variables[0].name)


def refuse_inconsistent_at_draw(pilot: Pilot) -> list[Concern]:
    """The same for a user's own logp, with no second derivative and at the draw alone."""
    likelihood = pilot.likelihood
    custom = _custom_names(likelihood)
    if not (custom and likelihood.has_logp):
        return []
    x = pilot.pool[: _data_set_count(likelihood)]
    has_density = np.isfinite(likelihood.logp(pilot.theta[None], x))
    if has_density.mean() < 0.5:
        raise _inconsistent(custom[0])
    x, moves_fail = _moves_at_draw(pilot, x[has_density])
    score_fails = moves_fail or _score_drifts_at_draw(pilot, x)
    if score_fails:
        raise _inconsistent(custom[0])
    if score_fails is None and (moves_fail is None or not likelihood.drawable):
        what = f"that the logp of {quoted(custom)} is the normalised density of its draws"
        return [not_checked(what, "neither its score nor moves of single rows can test it")]
    return []


def refuse_inconsistent_filter(pilot: Pilot) -> None:
    """The law that was built from a filter's one-step moments must have the filter's logp."""
    likelihood = pilot.likelihood
    x = pilot.pool[:_FILTER_DATA_SETS]
    for index, variable in enumerate(likelihood.variables):
        if not variable.is_filtered:
            continue
        errors = filtered_form(likelihood, variable, pilot.theta).whiten(x[:, variable.span])
        theirs = likelihood.terms(pilot.theta[None], x)[index][:, 0]
        if not np.ptp(theirs + np.square(errors).sum(axis=1) / 2) < _FILTER_GAP:
            raise UnsupportedModelError(
                f"The one-step means and covariances of {variable.name!r} do not give its logp as "
                "a linear Gaussian filter's do, so no copies can be drawn. In pymc-extras, build "
                'the model with filter_type="standard", which has the same posterior.'
            )


def _custom_names(likelihood: Likelihood) -> list[str]:
    return [variable.name for variable in likelihood.variables if variable.is_custom]


def _inconsistent(name: str) -> UnsupportedModelError:
    return refusal(
        f"The logp of {name!r} is not the normalised density of its draws. Include every term "
        "that depends on the parameters, and return -inf outside the support. "
        "A weighted logp is no density: repeat a row as often as its weight counts it, or divide "
        "the row's variance by its weight. With no `random` function, data that are all whole "
        f"numbers are read as counts. {SURVIVAL_RECIPE}",
        THEN_A_POSTERIOR,
    )


def _fails_on_new_draws(pilot: PilotAtStart) -> bool:
    likelihood = pilot.likelihood
    rng = np.random.default_rng(1)
    x = pilot.pool
    if likelihood.drawable:
        x = pilot.simulate(pilot.theta, _data_set_count(likelihood), rng)
    x = x[np.isfinite(likelihood.logp(pilot.theta[None], x))]
    if likelihood.drawable and _information_differs(pilot, x):
        return True
    if not pilot.has_short_rows:
        return False
    x, gains = _wander(pilot, x, rng)
    return _score_drifts(pilot, x) or _moves_change_law(likelihood, x, gains)


def _moves_at_draw(pilot: Pilot, x: Array) -> tuple[Array, bool | None]:
    """The data sets after moves, and whether those changed their law. None if none can be made."""
    if not pilot.has_short_rows:
        return x, None
    try:
        x, gains = _wander(pilot, x, np.random.default_rng(1))
    except OnAGridError:
        return x, None
    return x, _moves_change_law(pilot.likelihood, x, gains)


def _data_set_count(likelihood: Likelihood) -> int:
    return int(np.clip(_VALUES_TO_DRAW // likelihood.size, _FEWEST_DATA_SETS, _MOST_DATA_SETS))


def _is_far(samples: Array, least: Array | float) -> bool:
    """Whether some column's mean is surely not zero, and is past the size `least`. NaN is far."""
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    return not (np.abs(samples.mean(axis=0)) <= np.maximum(_STANDARD_ERRORS * error, least)).all()


def _scores_and_curvatures(pilot: PilotAtStart, x: Array) -> tuple[Array, Array]:
    """The gradient, and minus the Hessian's diagonal, each (k, d), for data sets (k, n)."""
    scores = []
    curvatures = []
    for batch in batches_of(x, pilot.parameters.size**2 // _HESSIAN_CHUNKS):
        expansion = pilot.likelihood.expand(pilot.theta[None], batch)
        scores.append(expansion.gradient)
        curvatures.append(-np.einsum("bii->bi", expansion.hessian))
    return np.vstack(scores), np.vstack(curvatures)


def _score_drifts(pilot: PilotAtStart, x: Array) -> bool:
    scores, curvatures = _scores_and_curvatures(pilot, x)
    return _is_far(scores, _LEAST_SCORE_DRIFT * np.sqrt(np.abs(curvatures.mean(axis=0))))


def _score_drifts_at_draw(pilot: Pilot, x: Array) -> bool | None:
    """None if there is no score to go by. Where the support moves, it does not average zero."""
    if _support_may_move(pilot.likelihood) or not pilot.likelihood.has_score:
        return None
    scores = pilot.likelihood.score(pilot.theta, x)
    has_slope = np.isfinite(scores).all(axis=0)
    if not has_slope.any():
        return None
    scores = np.where(has_slope, scores, 0)
    # The score of a rare event is constant, or nearly so, in draws that do not hold it.
    sizes = np.maximum(np.abs(pilot.theta), _LEAST_PARAMETER_SIZE)
    large = scores[:, np.abs(scores.mean(axis=0)) * sizes > 1]
    return _is_far(large, _LEAST_SCORE_DRIFT * large.std(axis=0))


def _support_may_move(likelihood: Likelihood) -> bool:
    """Whether the data are compared with anything that depends on θ."""
    return any(
        "theta" in tape.needs[other]
        for index, tape in enumerate(likelihood.tapes)
        for _, other, _ in likelihood.comparisons(index, *INEQUALITIES)
    )


def _information_differs(pilot: PilotAtStart, x: Array) -> bool:
    """With weights w, the score's variance goes as w² and the curvature as w."""
    scores, curvatures = _scores_and_curvatures(pilot, x)
    if pilot.has_short_rows:
        # Summed over rows, the squared scores are far less noisy than the square of their sum.
        batches = np.array_split(np.arange(len(x)), min(len(x), _INFORMATION_BATCHES))
        variances = [np.diag(pilot.likelihood.score_gram(pilot.theta, x[b])) for b in batches]
        gaps = np.array(variances) - np.array([curvatures[b].mean(axis=0) for b in batches])
    else:
        gaps = scores**2 - curvatures
    curvature = curvatures.mean(axis=0)
    seen = np.square(scores).mean(axis=0) > _LEAST_VARIANCE_SEEN * curvature
    share = np.where(gaps.mean(axis=0) > 0, _LEAST_VARIANCE_EXCESS, _LEAST_VARIANCE_DEFICIT)
    return _is_far(gaps[:, seen], share[seen] * np.abs(curvature)[seen])


def _wander(pilot: Pilot, x: Array, rng: Rng) -> tuple[Array, Array]:
    """The data sets, (k, n), after moves that follow the logp; and the gains in it, (k, rows)."""
    likelihood = pilot.likelihood
    rows = pilot.rows
    propose = LocalProposals(
        likelihood, rows, pilot.theta, x, lambda grid: np.zeros((len(grid) - 1, rows.count))
    )
    start = rows.total(likelihood.terms(pilot.theta[None], x))
    current = start
    for _ in range(_MOVES):
        new, hastings = propose(x, rng)
        proposed = rows.total(likelihood.terms(pilot.theta[None], new))
        accepted = proposed - current + hastings > -rng.standard_exponential(current.shape)
        x = np.where(accepted[:, rows.of_value], new, x)
        current = np.where(accepted, proposed, current)
    return x, current - start


def _moves_change_law(likelihood: Likelihood, moved: Array, gains: Array) -> bool:
    if np.abs(moved).max() > _RUNAWAY:
        return True
    if not likelihood.drawable:
        return False  # the draws came from the logp itself
    half = len(gains) // 2
    # Rows may drift both ways. One half of the draws says which way, and the other tests that.
    signs = np.sign(gains[:half].mean(axis=0))
    return any(
        _is_far(np.nan_to_num(drifts).reshape(-1, 1), _LEAST_LOGP_DRIFT)
        for drifts in (gains, gains[half:] * signs)
    )
