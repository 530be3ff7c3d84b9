"""From what the user passed to a plain PyMC model. Each library has one file here."""

from typing import Any

import pymc as pm

from pymc_acss._adapters.adapter import Adapter
from pymc_acss._adapters.bambi import BambiAdapter
from pymc_acss._adapters.causalpy import CausalPyAdapter
from pymc_acss._adapters.holder import HolderAdapter
from pymc_acss._adapters.marketing import CustomerAdapter, MarketingAdapter, MediaMixAdapter

# The first that accepts an object reads it.
ADAPTERS: tuple[type[Adapter], ...] = (
    BambiAdapter,
    Adapter,
    MediaMixAdapter,
    CustomerAdapter,
    MarketingAdapter,
    CausalPyAdapter,
    HolderAdapter,
)


def adapt(model: Any) -> Adapter:
    """The adapter for a user's `model` argument. None means the model in context."""
    if isinstance(model, Adapter):
        return model
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None:
            raise TypeError("model is None and no model is in context. Pass a pm.Model.")
    adapter = adapter_for(model)
    if adapter is None:
        raise TypeError(
            "model must be a pm.Model, a Bambi model, or an object that holds one as `model`, "
            f"not {type(model).__name__}."
        )
    return adapter


def adapter_for(given: Any) -> Adapter | None:
    return next((adapter(given) for adapter in ADAPTERS if adapter.accepts(given)), None)
