"""Whether a posterior draw lies where its own prior would never put it.

If θ follows the prior, so does a posterior draw. One far in the prior's tail therefore shows a
conflict with little noise, where the data's score at that draw is only a few errors long.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_acss._base import Array, UnsupportedModelError
from pymc_acss._graph.draws import Draws
from pymc_acss._graph.rewrite import stabilised, substitute
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.derivatives import finite
from pymc_acss._likelihood.likelihood import reading
from pymc_acss._model.null_model import NullModel
from pymc_acss._variables.parameters import Latent
from pymc_acss._variables.tensors import arguments_of, depends_on

_PRIOR_DRAWS = 999  # so a draw from the prior is the least likely of all once in a thousand times
_MARGIN = 5.0  # below the least of their log densities; a normal is then about 4.6 sd out
_MOST_ENTRIES = 100  # bounds the cost of those draws; longer vectors are effects
_RELATIVE_STEP = 1e-4  # of a finite difference: above rounding, even in single precision


@dataclass(frozen=True)
class _Prior:
    tape: Tape  # from a variable's values, flat, to their joint log density
    least: float  # of the log densities that are not far

    def logp(self, values: Array) -> Array:
        """For values of shape (count, size)."""
        return np.broadcast_to(self.tape(value=values[:, None])[0][:, 0], len(values))

    def gradient(self, value: Array) -> Array:
        lengths = _RELATIVE_STEP * np.where(value == 0, 1, np.abs(value))
        steps = np.diag(lengths)
        return finite((self.logp(value + steps) - self.logp(value - steps)) / (2 * lengths))


_priors: WeakKeyDictionary[Latent, _Prior | None] = WeakKeyDictionary()


def gradient_if_far(null_model: NullModel, latent: Latent, value: Array) -> Array | None:
    """The gradient of a continuous variable's log prior, if its value is far in that prior's tail.

    Both are flat, and on the user's scale.
    """
    if latent not in _priors:
        _priors[latent] = _read(null_model, latent)
    prior = _priors[latent]
    if prior is not None and prior.logp(value[None])[0] < prior.least:
        return prior.gradient(value)
    return None


def _read(null_model: NullModel, latent: Latent) -> _Prior | None:
    """None if the prior has parents, is too large, or lacks either draws or a density."""
    size = latent.initial.size
    has_parents = depends_on(arguments_of([latent.rv]), [v.rv for v in null_model.latents])
    if has_parents or size > _MOST_ENTRIES:
        return None
    (law,) = substitute([latent.rv], null_model.frozen)
    value = pt.tensor("value", shape=(size,), dtype="float64")
    try:
        with reading(latent.name):
            (draws,) = Tape({}, [law])(draws=Draws(np.random.default_rng(0), _PRIOR_DRAWS))
            draws = draws.reshape(_PRIOR_DRAWS, 1, size).astype(float)
            shaped = value.reshape(latent.initial.shape).astype(law.dtype)
            logp = stabilised(pm.logp(law, shaped, warn_rvs=False).sum())
            tape = Tape({"value": (value, draws[0, 0])}, [logp])
            (densities,) = tape(value=draws)
    except (UnsupportedModelError, ValueError, IndexError):
        return None
    return _Prior(tape, float(densities.min()) - _MARGIN)
