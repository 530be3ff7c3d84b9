"""Exact draws given a sufficient statistic, for the few models where that can be done."""

from collections.abc import Callable

import numpy as np
from pytensor.tensor.random.basic import BernoulliRV, NormalRV, PoissonRV

from pymc_acss._base import Array, Rng, UnsupportedModelError
from pymc_acss._graph.analysis import affine_slots
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.pilot_at_start import PilotAtStart
from pymc_acss._linalg import orthonormal

# From the data and a count to that many copies, of shape (count, values).
Conditional = Callable[[Array, int, Rng], Array]

# Ratios of scales that agree to this share differ by rounding alone.
_SAME_RATIO = 1e-10


def exact_conditional(pilot: PilotAtStart) -> Conditional:
    """The sampler for a model, or a refusal if it has none."""
    draw = _find_conditional(pilot)
    if draw is None:
        raise UnsupportedModelError(
            f"css cannot sample {pilot.likelihood.variables[0].name!r} given a sufficient "
            "statistic. It covers the Gaussian linear model and i.i.d. Bernoulli and Poisson "
            "samples. Use test()."
        )
    return draw


def _find_conditional(pilot: PilotAtStart) -> Conditional | None:
    likelihood = pilot.likelihood
    variable, *others = likelihood.variables
    if others or not variable.is_a(NormalRV, BernoulliRV, PoissonRV):
        return None
    node = variable.rv.owner
    arguments = [pilot.parameters.given(one.ravel()) for one in node.op.dist_params(node)]
    law_at = Tape({"theta": likelihood.inputs["theta"]}, arguments)
    at_pilot = law_at(theta=pilot.theta[None, None])
    if any(value.size not in (1, likelihood.size) for value in at_pilot):
        return None
    if variable.is_a(NormalRV):
        return _gaussian_linear(pilot, law_at)
    rows_share_one_law = np.ptp(at_pilot[0]) == 0
    if not rows_share_one_law:
        return None
    return _shuffled if variable.is_a(BernoulliRV) else _spread_evenly


def _shuffled(x: Array, count: int, rng: Rng) -> Array:
    """Given the number of successes, every order is as likely."""
    return rng.permuted(np.tile(x, (count, 1)), axis=1)


def _spread_evenly(x: Array, count: int, rng: Rng) -> Array:
    """Given their total, Poisson counts are multinomial."""
    return rng.multinomial(x.sum(), np.full(len(x), 1 / len(x)), count)


def _gaussian_linear(pilot: PilotAtStart, law_at: Tape) -> Conditional | None:
    """For a mean that is affine in θ, and a scale that is known or known up to one factor.

    `law_at` gives the mean and the scale at each θ.
    """
    size = pilot.likelihood.size
    # The pilot's θ, and then a step from it along each entry.
    thetas = np.vstack([pilot.theta, pilot.theta + np.diag(pilot.reach)])
    means, scales = law_at(theta=thetas[:, None])
    means = np.broadcast_to(means[:, 0], (len(thetas), size))
    scales = np.broadcast_to(scales[:, 0], (len(thetas), size))
    mean = means[0]
    scale = scales[0]
    moves_mean = (means[1:] != mean).any(axis=1)
    moves_scale = (scales[1:] != scale).any(axis=1)

    mean_is_affine = not moves_mean.any() or law_at.outputs[0] in affine_slots(law_at, "theta")
    an_entry_moves_both = (moves_mean & moves_scale).any()
    ratios = scales / scale
    scales_move_together = np.allclose(ratios, ratios[:, :1], _SAME_RATIO)
    if not mean_is_affine or an_entry_moves_both or not scales_move_together:
        return None
    columns = ((means[1:] - mean) / scale)[moves_mean]
    basis = orthonormal((columns / np.linalg.norm(columns, axis=1, keepdims=True)).T)

    def draw(x: Array, count: int, rng: Rng) -> Array:
        z = (x - mean) / scale
        explained = basis @ (basis.T @ z)
        noise = rng.standard_normal((count, size))
        noise -= noise @ basis @ basis.T
        if moves_scale.any():  # the residuals' length is then part of the sufficient statistic
            noise *= np.linalg.norm(z - explained) / np.linalg.norm(noise, axis=1, keepdims=True)
        return mean + scale * (explained + noise)

    return draw
