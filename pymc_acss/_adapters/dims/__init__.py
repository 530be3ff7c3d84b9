"""`pymc.dims`: a model with named axes, lowered to the plain one that a user could have written.

Every variable keeps its name, its dims and the order of its axes. The other modules here import
`pymc.dims`, which warns on PyMC 5, so they are loaded only for a model that uses it.
"""

from typing import NamedTuple

import pymc as pm
import pytensor
from pytensor.graph.traversal import ancestors

from pymc_acss._base import Concern
from pymc_acss._compat import uses_named_dims


class Lowered(NamedTuple):
    model: pm.Model
    concerns: tuple[Concern, ...] = ()  # a note, if some of its logp could not be compared


def has_named_dims(model: pm.Model) -> bool:
    graph = ancestors([*model.named_vars.values(), *model.rvs_to_values.values()])
    return any(map(uses_named_dims, graph))


def lowered(model: pm.Model) -> Lowered:
    """A new, plain model with the same logp; or the model itself, if it is plain already."""
    if not has_named_dims(model):
        return Lowered(model)

    from pymc_acss._adapters.dims.agreement import require_same_logp
    from pymc_acss._adapters.dims.model import plain_model

    with pytensor.config.change_flags(traceback__limit=0):  # recording each node's origin is slow
        plain = plain_model(model)
        return Lowered(plain, require_same_logp(model, plain))
