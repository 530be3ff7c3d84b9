"""A logp must be the normalised density of the draws. Three identities follow, and are tested."""

from contextlib import suppress

import numpy as np

from pymc_acss._base import SURVIVAL_RECIPE, Array, Rng, UnsupportedModelError
from pymc_acss._graph.analysis import INEQUALITIES
from pymc_acss._likelihood.derivatives import batches_of
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._likelihood.pilot_at_start import PilotAtStart
from pymc_acss._likelihood.proposals import LocalProposals

_ERRORS = 7  # a true model must all but never be refused


def _is_far(samples: Array, least: Array | float) -> bool:
    """Whether some column's mean is surely not zero, and is past a size that matters."""
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    return not (np.abs(samples.mean(axis=0)) <= np.maximum(_ERRORS * error, least)).all()


def _scores_and_curvatures(pilot: PilotAtStart, x: Array) -> tuple[Array, Array]:
    batches = batches_of(x, pilot.parameters.size**2 // 64)
    parts = (pilot.likelihood.expand(pilot.theta[None], batch) for batch in batches)
    pairs = [(part.gradient, -np.einsum("bii->bi", part.hessian)) for part in parts]
    return np.vstack([pair[0] for pair in pairs]), np.vstack([pair[1] for pair in pairs])


def _score_drifts(pilot: PilotAtStart, x: Array) -> bool:
    """The score has mean zero."""
    scores, curvatures = _scores_and_curvatures(pilot, x)
    return _is_far(scores, 0.7 * np.sqrt(np.abs(curvatures.mean(axis=0))))


def _information_differs(pilot: PilotAtStart, x: Array) -> bool:
    """The score's variance is the expected curvature. Weights w make it w² against w."""
    scores, curvatures = _scores_and_curvatures(pilot, x)
    gaps = scores**2 - curvatures
    if pilot.has_short_rows:
        gaps = np.array(
            [
                np.diag(pilot.likelihood.score_gram(pilot.theta, x[some]))
                - curvatures[some].mean(axis=0)
                for some in np.array_split(np.arange(len(x)), min(len(x), 40))
            ]
        )
    # A rare event that no draw holds leaves squares far below their mean, with no spread.
    seen = np.square(scores).mean(axis=0) > 0.02 * curvatures.mean(axis=0)
    return _is_far(
        gaps[:, seen],
        np.where(gaps.mean(axis=0) > 0, 0.03, 0.1)[seen] * np.abs(curvatures.mean(axis=0))[seen],
    )


def wander(pilot: Pilot, theta: Array, x: Array, rng: Rng) -> tuple[Array, Array]:
    """The data sets after Metropolis moves that follow the logp, and each row's gain in it."""
    likelihood, rows = pilot.likelihood, pilot.rows
    propose = LocalProposals(
        likelihood, rows, theta, x, lambda grid: np.zeros((len(grid) - 1, rows.count))
    )
    start = current = rows.total(likelihood.terms(theta[None], x))
    for _ in range(30):
        new, hastings = propose(x, rng)
        proposed = rows.total(likelihood.terms(theta[None], new))
        accepted = proposed - current + hastings > -rng.standard_exponential(current.shape)
        x = np.where(accepted[:, rows.of_value], new, x)
        current = np.where(accepted, proposed, current)
    return x, current - start


def logp_drifts(gains: Array) -> bool:
    """Moves that keep the logp's law keep that of the draws, in every row."""
    half = len(gains) // 2
    # Rows may drift both ways. One half of the draws says which way, and the other tests that.
    signs = np.sign(gains[:half].mean(axis=0))
    return any(
        _is_far(np.nan_to_num(g).reshape(-1, 1), 0.01) for g in (gains, gains[half:] * signs)
    )


def inconsistent(name: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"The logp of {name!r} is not the normalised density of its draws. Include every term "
        "that depends on the parameters, and return -inf outside the support. "
        f"{SURVIVAL_RECIPE} A weighted logp is no density: repeat a row as often as its weight "
        "counts it, or divide the row's variance by its weight. With no `random` function, data "
        "that are all whole numbers are read as counts."
    )


def refuse_inconsistent_logp(pilot: PilotAtStart) -> None:
    likelihood, rng = pilot.likelihood, np.random.default_rng(1)
    custom = [variable.name for variable in likelihood.variables if variable.is_custom]
    wrong = _score_drifts(pilot, pilot.pool)
    if custom and not wrong:
        count = int(np.clip(30_000 // likelihood.size, 16, 400))
        x = pilot.simulate(pilot.theta, count, rng) if likelihood.drawable else pilot.pool
        x = x[np.isfinite(likelihood.logp(pilot.theta[None], x))]
        wrong = likelihood.drawable and _information_differs(pilot, x)
        if pilot.has_short_rows and not wrong:
            x, gains = wander(pilot, pilot.theta, x, rng)
            wrong = _score_drifts(pilot, x) or np.abs(x).max() > 1e50
            wrong = wrong or (likelihood.drawable and logp_drifts(gains))
    if wrong:
        raise inconsistent(custom[0] if custom else likelihood.variables[0].name)


def refuse_inconsistent_at_draw(pilot: Pilot) -> None:
    """The same for a user's own logp, with no second derivative and at the draw alone."""
    likelihood, theta, rng = pilot.likelihood, pilot.theta, np.random.default_rng(1)
    custom = [variable.name for variable in likelihood.variables if variable.is_custom]
    if not custom or not likelihood.has_logp:
        return
    x = pilot.pool[: int(np.clip(30_000 // likelihood.size, 16, 400))]
    usable = np.isfinite(likelihood.logp(theta[None], x))
    wrong, x = bool(usable.mean() < 0.5), x[usable]
    if not wrong and pilot.has_short_rows:
        with suppress(UnsupportedModelError):  # values on a grid have no local moves
            x, gains = wander(pilot, theta, x, rng)
            wrong = np.abs(x).max() > 1e50 or (likelihood.drawable and logp_drifts(gains))
    # Where the support moves, the score does not average zero.
    moves = any(
        "theta" in tape.needs[other]
        for index, tape in enumerate(likelihood.tapes)
        for _, other, _ in likelihood.comparisons(index, *INEQUALITIES)
    )
    if not (wrong or moves) and likelihood.has_score:
        scores = np.nan_to_num(likelihood.score(theta, x))
        # The score of a rare event is constant, or nearly so, in draws that do not hold it.
        seen = np.abs(scores.mean(axis=0)) * np.maximum(np.abs(theta), 0.3) > 1
        wrong = _is_far(scores[:, seen], 0.7 * scores[:, seen].std(axis=0))
    if wrong:
        raise inconsistent(custom[0])
