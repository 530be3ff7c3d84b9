"""Ways to measure whether moves keep a law."""

import numpy as np
from scipy import stats

from pymc_acss._anchors.penalties import loss_for
from pymc_acss._anchors.perturb import target_at
from pymc_acss._copies.samplers import numerics
from pymc_acss._model.reading import read_for_estimate
from tests.families import FAMILIES
from tests.small_laws import Enumerated, law_of

FOUR_ERRORS = 2 * stats.norm.sf(4)  # a chi-squared test fails as rarely as a gap of 4 errors
STATES = len(Enumerated.states)


def flows(kernel, chains):
    """Counts of moves between states, for chains that start in the enumerated law."""
    law = law_of(Enumerated)
    rng = np.random.default_rng(1)
    start = law.draw(chains, rng)
    with numerics():
        end, _ = kernel.advance(start, 1, rng)
    counts = np.zeros((STATES, STATES))
    np.add.at(counts, (law.index(start), law.index(end)), 1)
    assert np.trace(counts) < 0.95 * chains  # a kernel that stands still keeps every law
    return counts


def balance_pvalue(counts):
    """For as many moves from each state to each other as back."""
    pairs = np.triu_indices(STATES, 1)
    gaps = (counts - counts.T)[pairs]
    totals = (counts + counts.T)[pairs]
    seen = totals > 0
    return stats.chi2.sf((gaps[seen] ** 2 / totals[seen]).sum(), seen.sum())


def stationarity_pvalue(counts):
    """For chains that end in the enumerated law."""
    ends = counts.sum(axis=0)
    law = law_of(Enumerated).law
    if ends[law == 0].any():
        return 0.0
    return stats.chisquare(ends[law > 0], ends.sum() * law[law > 0]).pvalue


def family_target(name, noise, rng):
    family = FAMILIES[name]
    null_model = read_for_estimate(family.model(family.draw(rng)), None).null_model
    objective = loss_for(null_model, None)
    with numerics():
        return target_at(objective, objective.pilot.theta, noise, None, 0)


def drift(target, start, end):
    """How far the log density or the residuals moved on average, in standard errors."""
    with numerics():
        before = target.likelihood.logp(target.theta[None], start)
        after = target.likelihood.logp(target.theta[None], end)
    residuals = (target.residuals(end) - target.residuals(start)).sum(axis=1)
    changes = np.array([after - before, residuals])
    return np.abs(stats.ttest_1samp(changes, 0, axis=1).statistic).max()
