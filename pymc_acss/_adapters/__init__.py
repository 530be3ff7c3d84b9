"""From what the user passed to a plain PyMC model. Each library has one file here."""

from typing import Any

import pymc as pm

from pymc_acss._adapters.adapter import Adapter
from pymc_acss._adapters.bambi import BambiAdapter

# The first that accepts an object reads it.
ADAPTERS: tuple[type[Adapter], ...] = (BambiAdapter, Adapter)


def adapt(model: Any) -> Adapter:
    """The adapter for a user's `model` argument. None means the model in context."""
    if isinstance(model, Adapter):
        return model
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None:
            raise TypeError("model is None and no model is in context. Pass a pm.Model.")
    for adapter in ADAPTERS:
        if adapter.accepts(model):
            return adapter(model)
    raise TypeError(f"model must be a pm.Model or a Bambi model, not {type(model).__name__}.")
