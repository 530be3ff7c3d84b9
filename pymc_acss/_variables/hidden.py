"""Free variables whose prior lives in their own sampler, as BART's trees do."""

import numpy as np
import pymc as pm
from pytensor.tensor.random.op import RandomVariable

from pymc_acss._base import Tensor
from pymc_acss._graph.kinds import is_users
from pymc_acss._graph.tape import Tape
from pymc_acss._variables.tensors import shape_of


def has_hidden_prior(rv: Tensor) -> bool:
    """Whether another package's law takes a matrix of covariates, and yet has a flat logp.

    The model's density then says nothing of its draws, and its own draws are not the prior's.
    """
    op = rv.owner.op
    if not (isinstance(op, RandomVariable) and is_users(op) and 2 in op.ndims_params):
        return False
    value = rv.type()
    try:
        logp = pm.logp(rv, value, warn_rvs=False)
        tape = Tape({"value": (value, np.ones(shape_of(rv)))}, [logp])
    except NotImplementedError:
        return False
    return "value" not in tape.needs[tape.outputs[0]]


def hidden_covariates(rv: Tensor) -> list[Tensor]:
    """The matrices that such a law takes. It may take the response too, to set its scale."""
    op = rv.owner.op
    arguments = zip(op.dist_params(rv.owner), op.ndims_params, strict=True)
    return [argument for argument, ndim in arguments if ndim == 2]
