"""Statistics for unordered categories, which must not depend on the categories' codes."""

from dataclasses import replace

import numpy as np
import pytensor.scalar as ps
import scipy
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import CategoricalRV

from pymc_acss._base import Array, Tensor
from pymc_acss._graph.indexing import READING
from pymc_acss._graph.kinds import is_a
from pymc_acss._variables.observed import shape_of
from pymc_acss.stats._fit import EDGE, Fit, Sample
from pymc_acss.stats._statistic import Statistic

_OF_SHAPE = (
    "ks",
    "anderson_darling",
    "overdispersion",
    "underdispersion",
    "outliers",
    "skewness",
    "heavy_tails",
)


def _is_step(variable: Tensor) -> bool:
    """Whether it is the difference of two parts of one array, as of cumulative probabilities."""
    node = variable.owner
    if node is None or not is_a(node.op, ps.Sub):
        return False
    wholes = [v.owner.inputs[0] for v in node.inputs if v.owner and is_a(v.owner.op, *READING)]
    return len(wholes) == 2 and wholes[0] is wholes[1]


def _category_count(fit: Fit) -> int:
    variable, *others = fit.likelihood.variables
    if others or not variable.is_a(CategoricalRV):
        return 0
    p = variable.rv.owner.inputs[-1]
    free = [latent.rv for latent in fit.null_model.latents]
    return 0 if any(map(_is_step, ancestors([p], free))) else shape_of(p)[-1]


def is_nominal(fit: Fit) -> bool:
    return fit.once("categories", lambda: _category_count(fit)) > 2


def _chances(sample: Sample) -> tuple[Array, Array]:
    """For each category along the first axis: each value's chance of it, and whether it is it."""
    if "chances" not in sample._memo:
        codes, n = np.arange(sample._fit.memo["categories"]), sample._x.shape[1]
        logs = [sample._logp_at(np.full((1, n), float(code))) for code in codes]
        sample._memo["chances"] = np.exp(np.array(logs)), sample._x == codes[:, None, None]
    return sample._memo["chances"]


def by_rarity(sample: Sample) -> Sample:
    """The sample with each row's categories put in order, from the likeliest to the rarest."""
    if "rarity" not in sample._memo:
        chances, taken = _chances(sample)
        own = (chances * taken).sum(axis=0)
        ahead, tied = ((chances * where).sum(axis=0) for where in (chances > own, chances == own))
        quantiles = ahead + sample._rng.random(own.shape) * tied
        residuals = scipy.special.ndtri(quantiles.clip(EDGE, 1 - EDGE))
        pearson = np.sqrt((1 / np.maximum(own, 1e-300) - 1).clip(0) / (len(chances) - 1))
        sample._memo["rarity"] = part = sample._part(residuals, pearson)
        vars(part)["fitted"] = np.broadcast_to(chances.max(axis=0), own.shape)
    return sample._memo["rarity"]


def _by_category(sample: Sample) -> list[Sample]:
    if "each" not in sample._memo:
        sample._memo["each"] = []
        for chance, taken in zip(*_chances(sample), strict=True):
            part = sample._part((taken - chance) / np.sqrt(chance * (1 - chance) + 1e-3))
            vars(part)["fitted"] = np.broadcast_to(chance, taken.shape)
            sample._memo["each"].append(part)
    return sample._memo["each"]


def free_of_codes(statistic: Statistic) -> Statistic:
    """Statistics of shape see how rare each value is. Those of pattern add up over categories."""

    def evaluate(sample: Sample) -> Array:
        if statistic._kind in _OF_SHAPE or statistic._kind.endswith("spread"):
            return statistic.function(by_rarity(sample))
        return np.sum([statistic.function(part) for part in _by_category(sample)], axis=0)

    return replace(statistic, function=evaluate)
