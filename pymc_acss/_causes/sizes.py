"""The spread of group effects on the link's scale, where a prior for it would go."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from pymc_acss._base import Array
from pymc_acss._causes.evidence import Evidence
from pymc_acss._design.design import Design
from pymc_acss._linalg import TINY
from pymc_acss._variables.laws import Link, for_each_value, law_of

_ITERATIONS = 40
_EDGE = 1e-6  # a chance stays this far inside (0, 1)
_LONGEST_STEP = 1.0  # on the scale of a log or a logit, where a full step may overshoot
_LOGISTIC_INFORMATION = 1 / 3  # of one value, on its location


class GroupFit(NamedTuple):
    """Effects for groups, once they are fitted."""

    sd: float
    rest: "OnLink"  # with those effects in its means
    z: float  # how far the groups' spread exceeds chance, in standard errors


@dataclass(frozen=True, eq=False)
class OnLink:
    """Values with their fitted means, as a generalised linear model sees them.

    `link` is the one to fit with, and `words` names the scale in a sentence.
    """

    y: Array
    mean: Array
    link: Link
    trials: Array | float
    is_discrete: bool
    words: str
    to_users: float = 1.0  # a multiplier for sizes, where a library rescaled the response

    @classmethod
    def of(cls, evidence: Evidence, design: Design, places: Array, mean: Array) -> "OnLink":
        """For some of a variable's values. `mean` has a row for each of those."""
        law = law_of(design.variable.rv)
        usual = Link.LOGIT if design.is_binary else Link.LOG if design.is_counts else Link.IDENTITY
        link = law.link if law else usual
        words = "" if link is Link.IDENTITY else f" on the {link.value} scale"
        y = evidence.x[design.span][places]
        if design.variable.discrete and not (design.is_counts or design.is_binary):
            # For ordered categories, the score of a logistic location is twice the quantile less 1.
            quantiles = scipy.special.ndtr(evidence.data.steady[0][design.span][places])
            shifts = (2 * quantiles - 1) / _LOGISTIC_INFORMATION
            return cls(shifts, 0 * shifts, Link.IDENTITY, 1.0, False, " on the log odds scale")
        counts = None
        if law is not None and "n" in law.arguments:
            frozen = evidence.fit.null_model.frozen
            counts = for_each_value(law.arguments["n"], design.variable, frozen)
            if counts is None:  # without the number of trials, chances cannot be told from means
                return cls(y, mean, Link.LOG, 1.0, True, " on the log scale")
        trials = 1.0 if counts is None else np.maximum(counts[places], 1)
        to_users = float(design.unit.mean()) if link is Link.IDENTITY else 1.0
        return cls(y, mean, link, trials, design.variable.discrete, words, to_users)

    @property
    def unit(self) -> float:
        """The size of a large change in the predictor."""
        return float(np.std(self.y - self.mean)) if self.link is Link.IDENTITY else 1.0

    def _moved(self, shift: Array) -> tuple[Array, Array, Array]:
        """The mean once the predictor is shifted, its slope, and its variance up to a factor."""
        if self.link is Link.IDENTITY:
            return self.mean + shift, np.ones(len(shift)), np.ones(len(shift))
        if self.link is Link.LOG:
            mean = np.maximum(self.mean, TINY) * np.exp(shift)
            return mean, mean, mean if self.is_discrete else mean**2
        start = (self.mean / self.trials).clip(_EDGE, 1 - _EDGE)
        if self.link is Link.PROBIT:
            eta = scipy.special.ndtri(start) + shift
            chance = scipy.special.ndtr(eta).clip(_EDGE, 1 - _EDGE)
            slope = scipy.stats.norm.pdf(scipy.special.ndtri(chance))
        else:
            chance = scipy.special.expit(scipy.special.logit(start) + shift).clip(_EDGE, 1 - _EDGE)
            slope = chance * (1 - chance)
        return self.trials * chance, self.trials * slope, self.trials * chance * (1 - chance)

    def with_effects(self, codes: Array, column: Array | float = 1.0) -> GroupFit:
        """Each group's coefficient of the column, by penalised quasi-likelihood."""
        effects = np.zeros(codes.max() + 1)
        centre = 0.0
        variance = np.inf
        used = 0.0
        longest = np.inf if self.link is Link.IDENTITY else _LONGEST_STEP / np.abs(column).max()
        for _ in range(_ITERATIONS):
            mean, slope, spread = self._moved(effects[codes] * column)
            dispersion = np.sum((self.y - mean) ** 2 / spread) / max(len(codes) - used, 1)
            if self.is_discrete and self.link is not Link.IDENTITY:
                dispersion = max(dispersion, 1.0) if self.y.max() > 1 else 1.0
            dispersion = max(dispersion, TINY)
            scores = np.bincount(codes, (self.y - mean) * slope / spread * column) / dispersion
            information = np.bincount(codes, slope**2 / spread * column**2) / dispersion
            if np.isinf(variance):
                variance = len(information) / max(information.sum(), TINY)
            precision = information + 1 / variance
            effects += ((scores - (effects - centre) / variance) / precision).clip(
                -longest, longest
            )
            centre = effects.mean()
            used = float(np.sum(information / precision))
            variance = max(np.square(effects - centre).sum() / max(used, TINY), TINY)
        groups = np.count_nonzero(information)
        z = used / max(groups - used, TINY) * np.sqrt(groups / 2)
        rest = replace(self, mean=self._moved(effects[codes] * column)[0])
        return GroupFit(float(np.sqrt(variance)), rest, float(z))
