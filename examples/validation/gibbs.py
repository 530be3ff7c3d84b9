"""Whole posteriors of regressions in NumPy, which owe nothing to PyMC or pymc-acss.

Coefficients have N(0, 10²) priors, and variances InverseGamma(1, 1) ones.
"""

import numpy as np
from scipy import special, stats

PRIOR_SD = 10.0
WARM_UP = 100


def _variance(residuals, rng):
    return (1 + residuals @ residuals / 2) / rng.gamma(1 + len(residuals) / 2)


def _coefficients(gram, moments, rng):
    precision = gram + np.eye(len(gram)) / PRIOR_SD**2
    root = np.linalg.cholesky(precision)
    return np.linalg.solve(precision, moments + root @ rng.normal(size=len(gram)))


def normal(columns, y, rng, draws=1000):
    """Gibbs draws of `beta` and `sigma2`."""
    gram = columns.T @ columns
    moments = y @ columns
    variance = y.var()
    kept = []
    for _ in range(WARM_UP + draws):
        beta = _coefficients(gram / variance, moments / variance, rng)
        variance = _variance(y - columns @ beta, rng)
        kept.append((beta, variance))
    return _by_name(("beta", "sigma2"), kept)


def random_intercepts(columns, groups, y, rng, draws=1000):
    """Gibbs draws of `beta`, `u`, `sigma2` and `tau2`. The first two are drawn together."""
    sizes = np.bincount(groups)
    sums = np.column_stack([np.bincount(groups, column) for column in (*columns.T, y)])
    both = np.column_stack([columns, y])
    gram = both.T @ both
    variance = between = y.var() / 2
    kept = []
    for _ in range(WARM_UP + draws):
        shares = 1 / (sizes + variance / between)
        marginal = (gram - (sums.T * shares) @ sums) / variance
        beta = _coefficients(marginal[:-1, :-1], marginal[:-1, -1], rng)
        u = rng.normal(shares * (sums[:, -1] - sums[:, :-1] @ beta), np.sqrt(shares * variance))
        variance = _variance(y - columns @ beta - u[groups], rng)
        between = _variance(u, rng)
        kept.append((beta, u, variance, between))
    return _by_name(("beta", "u", "sigma2", "tau2"), kept)


def _by_name(names, kept):
    return dict(zip(names, map(np.array, zip(*kept[WARM_UP:], strict=True)), strict=True))


def canonical(law, columns, y, rng, draws=1000):
    """For "poisson" or "logistic": `beta` from an independence chain with a t proposal."""
    mean = np.exp if law == "poisson" else special.expit
    beta = np.zeros(columns.shape[1])
    beta[0] = np.log(y.mean())
    for _ in range(30):
        fitted = mean(columns @ beta)
        weights = fitted if law == "poisson" else fitted * (1 - fitted)
        precision = (columns.T * weights) @ columns + np.eye(len(beta)) / PRIOR_SD**2
        beta = beta + np.linalg.solve(precision, (y - fitted) @ columns - beta / PRIOR_SD**2)
    proposal = stats.multivariate_t(beta, np.linalg.inv(precision), df=30)
    points = proposal.rvs(draws, random_state=rng).reshape(draws, -1)
    logp = -0.5 * np.sum(points**2, axis=1) / PRIOR_SD**2 - proposal.logpdf(points)
    for place, point in enumerate(points):
        eta = columns @ point
        logp[place] += y @ eta - (np.exp(eta) if law == "poisson" else np.logaddexp(0, eta)).sum()
    chain = [0]
    for place, allowance in enumerate(rng.standard_exponential(draws)):
        chain.append(place if logp[place] + allowance > logp[chain[-1]] else chain[-1])
    return {"beta": points[chain[1:]]}
