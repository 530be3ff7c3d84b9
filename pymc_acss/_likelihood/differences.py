"""The score by finite differences, where a gradient would cost far more than the logp."""

import numpy as np

from pymc_acss._base import Array
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.derivatives import Expansion, RowScores

_RELATIVE_STEP = 1e-5  # far above the rounding of a long filter, and far below any curvature
_LEAST_MAGNITUDE = 1e-2  # so that an entry near zero still gets a step
_VALUES_AT_ONCE = 500_000  # over data sets and steps in θ; a filter keeps its states for each


class DifferencedDerivatives:
    """First `Derivatives` of a logp with one term. A filter's matrices serve all data sets."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape

    def prepare_score(self) -> None:
        """There is nothing to build."""

    def score(self, theta: Array, x: Array) -> Array:
        return self._logp_and_score(theta, x)[1]

    def row_scores(self, theta: Array, directions: Array) -> RowScores:
        def evaluate(x: Array) -> list[Array]:
            logp, score = self._logp_and_score(theta, x)
            return [logp, *score.T[:, :, None]]

        return RowScores(evaluate, directions[None])

    def gram(self, theta: Array, x: Array) -> Array:
        score = self.score(theta, x)
        return score.T @ score

    def expand(self, theta: Array, x: Array) -> Expansion:
        raise NotImplementedError("a filter has no second derivatives")

    def _logp_and_score(self, theta: Array, x: Array) -> tuple[Array, Array]:
        steps = _RELATIVE_STEP * np.maximum(np.abs(theta), _LEAST_MAGNITUDE)
        thetas = np.vstack([theta, theta + np.diag(steps)])
        tape = self._tape.bind(theta=thetas[None])
        batches = np.array_split(x, min(len(x), 1 + x.size * len(thetas) // _VALUES_AT_ONCE))
        logps = np.vstack([tape(x=batch[:, None])[0][..., 0] for batch in batches])
        return logps[:, :1], (logps[:, 1:] - logps[:, :1]) / steps
