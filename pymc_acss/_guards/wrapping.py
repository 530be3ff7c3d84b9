"""PyMC narrows observed integers without a word, and the true values are then lost."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV

from pymc_acss._base import Concern
from pymc_acss._graph.tape import evaluate
from pymc_acss._variables.tensors import uncast

_INT16_REACH = 2**15  # a larger count shows that the array was never int16


def wrapping_concerns(model: pm.Model, data: Any) -> list[Concern]:
    """A concern for each variable whose counts come from the model, and may have been int16."""
    # An array is widened again, so only the model's floats show that it was once int16.
    is_single = pytensor.config.floatX == "float32" or any(
        rv.dtype == "float32" for rv in model.free_RVs
    )
    concerns = []
    for rv in model.observed_RVs:
        name = rv.name.removesuffix("_observed")
        given = data.get(name, data.get(rv)) if isinstance(data, Mapping) else data
        is_label = isinstance(rv.owner.op, BernoulliRV | CategoricalRV)
        if given is not None or is_label or not rv.dtype.startswith("int"):
            continue
        held = uncast(model.rvs_to_values[rv])
        was_narrowed = held.dtype == "int16" or is_single
        if was_narrowed and np.abs(evaluate([held])[0]).max(initial=0) <= _INT16_REACH:
            text = (
                f"PyMC holds the counts of {name!r} as int16, so any above 32,767 have wrapped "
                "round, and p is then wrong. Pass the counts themselves as `data`."
            )
            concerns.append(Concern("wrapped counts", text))
    return concerns
