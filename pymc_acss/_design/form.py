"""What sort of values a variable has. It is read from the model, and never from the data."""

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import CategoricalRV

from pymc_acss._base import Tensor
from pymc_acss._graph.indexing import READING
from pymc_acss._graph.kinds import is_a
from pymc_acss._residuals.fit import Fit
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.tensors import shape_of

_TRIED_SETS = 4  # one may happen to have equal densities under two laws; four will not
_ROUNDING = 1e-9
_VISIBLE_MEANS = 0.2  # means that spread less than this many sds are simulation error


def is_binary(fit: Fit, variable: Observed) -> bool:
    likelihood = fit.likelihood
    pool = fit.pilot.pool[:, variable.span]
    if not likelihood.has_logp:
        return bool(np.isin(pool, (0, 1)).all())
    if not variable.discrete or pool.max() > 1:
        return False
    # Rare counts may never reach 2 in the pool, so ask whether they could.
    twos = likelihood.terms(fit.pilot.theta[None], np.full((1, likelihood.size), 2.0))
    return not np.isfinite(twos[likelihood.variables.index(variable)]).any()


def _is_step(variable: Tensor) -> bool:
    """Whether it is the difference of two parts of one array, as of cumulative probabilities."""
    node = variable.owner
    if node is None or not is_a(node.op, ps.Sub):
        return False
    wholes = [v.owner.inputs[0] for v in node.inputs if v.owner and is_a(v.owner.op, *READING)]
    return len(wholes) == 2 and wholes[0] is wholes[1]


def unordered_categories(fit: Fit, variable: Observed) -> int:
    """How many a variable has. It is 0 for any other law, and for ordered categories."""
    if not variable.is_a(CategoricalRV):
        return 0
    chances = variable.rv.owner.inputs[-1]
    free = [latent.rv for latent in fit.null_model.latents]
    return 0 if any(map(_is_step, ancestors([chances], free))) else shape_of(chances)[-1]


def means_differ(fit: Fit, variables: list[Observed], span: slice) -> bool:
    """Whether the values have different laws, so that there are fitted values to look along."""
    if fit.has_modes:
        return True
    if not fit.pilot.has_short_rows:
        marginals = fit.marginals
        return bool(np.std(marginals.mean[span]) > _VISIBLE_MEANS * np.mean(marginals.sd[span]))
    return len(variables) > 1 or _rows_differ(fit, variables[0])


def _rows_differ(fit: Fit, variable: Observed) -> bool:
    """Rows with different laws give equal values different densities."""
    likelihood = fit.likelihood
    index = likelihood.variables.index(variable)
    rows = likelihood.counts[index]
    x = fit.pilot.pool[:_TRIED_SETS].copy()
    first_row = x[:, variable.span].reshape(len(x), rows, -1)[:, 0]
    x[:, variable.span] = np.tile(first_row, rows)
    terms = likelihood.terms(fit.pilot.theta[None], x)[index]
    return not np.allclose(terms, terms[:, :1], _ROUNDING, _ROUNDING)
