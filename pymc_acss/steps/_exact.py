"""Independent draws from p(x | θ̂), where they can be had."""

import numpy as np
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, Rng
from pymc_acss._guards import limits
from pymc_acss._likelihood.gaussian import Gaussian, gaussian_form
from pymc_acss.steps._gaussian import score_slopes
from pymc_acss.steps._kernel import Moves

_LOOP_VALUES_A_CHUNK = 2**26  # a loop in the graph pays Python's overhead at each of its steps
_AFFINE_ERROR = 1e-7  # of the change in W g: well above rounding, and far below any real bend


class _Forward(Moves):
    """With nothing pinned, the copies are draws from the model."""

    name = "exact"
    steps = 1
    independent = True

    def __init__(self, target: Target) -> None:
        self._draw = target.sampler()
        if self._draw.has_loop:
            self.values_a_chunk = _LOOP_VALUES_A_CHUNK
        if target.pin_is_optional:
            self.name = "forward"

    def run(self, x: Array, steps: int, rng: Rng) -> tuple[Array, Array]:
        return self._draw(len(x), rng), np.ones(len(x))


class _LinearGaussian(Moves):
    """W g = c + A z, so conditioning is a Gaussian update with unit noise."""

    name = "exact"
    steps = 1

    def __init__(self, target: Target, form: Gaussian) -> None:
        matrix = score_slopes(target, form, np.zeros((1, len(form.mean))))[0]
        self._form = form
        self._constant = target.whitened_gradient(form.mean[None])[0]
        self._matrix = matrix
        self._gain = np.linalg.solve(matrix @ matrix.T + np.eye(len(matrix)), matrix)

    def run(self, x: Array, steps: int, rng: Rng) -> tuple[Array, Array]:
        z = rng.standard_normal(x.shape)
        noise = rng.standard_normal((len(x), len(self._gain)))
        seen = self._constant + z @ self._matrix.T + noise
        return self._form.colour(z - seen @ self._gain), np.ones(len(x))


def _is_affine(target: Target) -> bool:
    """Whether W g, midway between two simulated data sets, is the mean of its values at them."""
    if not target.size:
        return True
    ends = target.pool[:2]
    first, second, middle = target.whitened_gradient(np.vstack([ends, ends.mean(axis=0)]))
    tolerance = _AFFINE_ERROR * np.abs(first - second).max()
    return np.allclose(first + second, 2 * middle, rtol=0, atol=tolerance)


def exact_moves(target: Target) -> Moves | None:
    """Moves that draw an independent copy in one step, if the target has any."""
    likelihood = target.likelihood
    if not target.size and likelihood.drawable:
        return _Forward(target)
    normal = all(variable.is_a(NormalRV, MvNormalRV) for variable in likelihood.variables)
    if not (target.plain and normal and _is_affine(target)):
        return None
    diagonal = target.pilot.rows.width == 1
    if not diagonal and likelihood.size > limits.MAX_DEPENDENT_VALUES:
        return None
    form = gaussian_form(likelihood, target.whole_theta, target.pool, diagonal)
    return None if form is None else _LinearGaussian(target, form)
