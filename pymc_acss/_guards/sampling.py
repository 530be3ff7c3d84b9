"""Whether a posterior was sampled well enough for its draws to follow it."""

import math

import numpy as np
import pymc as pm

from pymc_acss._base import Array, Concern, Tensor, not_checked, quoted
from pymc_acss._variables.posterior import Posterior
from pymc_acss._variables.tensors import is_float, shape_of

# Both are lenient, as a test needs one fair draw and no precise summary.
_MOST_DIVERGENT = 0.02
_HIGHEST_RHAT = 1.1

_FEWEST_DRAWS = 50  # a chain; with fewer, R-hat is often high by chance
_MOST_DRAWS = 250  # a chain, evenly spaced; enough to show chains that disagree
_STUCK = 1e6  # stands for the infinite R-hat² of chains that never move


def sampling_concerns(model: pm.Model, posterior: Posterior, names: list[str]) -> list[Concern]:
    """Divergences, and a high R-hat for any of the variables with these names."""
    return _divergence_concerns(posterior) + _rhat_concerns(model, posterior, names)


def _divergence_concerns(posterior: Posterior) -> list[Concern]:
    diverging = posterior.statistic("diverging")
    if diverging is not None and diverging.mean() > _MOST_DIVERGENT:
        text = (
            f"{diverging.mean():.0%} of the draws in idata diverged, so they may not follow the "
            "posterior, and p may be off. Raise target_accept, or reparametrise."
        )
        return [Concern("poor sampling", text)]
    return []


def _rhat_concerns(model: pm.Model, posterior: Posterior, names: list[str]) -> list[Concern]:
    length = posterior.count // posterior.chains
    stored = [name for name in names if name in posterior and is_float(model[name])]
    if not stored or posterior.count == 1:
        return []  # a lone draw has no chain, and the check of the density has its own note
    if length < _FEWEST_DRAWS:
        return [
            not_checked("that the sampler converged", f"R-hat takes {_FEWEST_DRAWS} draws a chain")
        ]
    within_chain = np.linspace(0, length - 1, min(length, _MOST_DRAWS)).astype(int)
    which = (length * np.arange(posterior.chains)[:, None] + within_chain).ravel()
    draws = {name: posterior.take(name, which) for name in stored}
    # R-hat is 0 / 0 for these. A lone share, or a lone term of a zero sum, cannot move.
    still = [name for name in stored if _can_move(model[name]) and not np.ptp(draws[name], 0).any()]
    if still:
        text = (
            f"Every draw of {quoted(still)} in idata is the same, so the sampler is stuck or they "
            "are not draws, and p may be off. Sample again."
        )
        return [Concern("poor sampling", text)]
    rhats = {name: _split_rhat(values, posterior.chains) for name, values in draws.items()}
    high = [name for name, rhat in rhats.items() if rhat > _HIGHEST_RHAT]
    if not high:
        return []
    text = (
        f"R-hat in idata is up to {max(rhats.values()):.2f}, for {quoted(high)}. The draws "
        "may not follow the posterior, and p may be off. Sample for longer."
    )
    return [Concern("poor sampling", text)]


def _can_move(rv: Tensor) -> bool:
    return not getattr(rv.owner.op, "ndim_supp", 0) or math.prod(shape_of(rv)) > 1


def _split_rhat(draws: Array, chains: int) -> float:
    """The largest among a variable's entries. `draws` holds one chain after another."""
    by_chain = draws.reshape(chains, -1, draws[0].size)
    length = by_chain.shape[1] // 2
    halves = np.vstack([by_chain[:, :length], by_chain[:, length : 2 * length]])
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    between = halves.mean(axis=1).var(axis=0, ddof=1)
    return float(np.sqrt(np.nan_to_num(1 - 1 / length + between / within, posinf=_STUCK).max()))
