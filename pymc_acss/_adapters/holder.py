"""Any object that holds a model, and perhaps its posterior, as most libraries' classes do."""

import inspect
from collections.abc import Collection
from functools import cached_property
from typing import Any

import pymc as pm

from pymc_acss._adapters.adapter import (
    POSTERIOR_NAMES,
    Adapter,
    DrawFormat,
    LibraryFrame,
    attribute,
    posterior_in,
)
from pymc_acss._adapters.remedies import Advice, LatentName, Remedy
from pymc_acss._base import Concern

# `model` is first: where it is a Bambi model, only that can read the posterior's intercepts.
_MODEL_NAMES = ("model", "pymc_model")
_DEEPEST = 8  # holders within holders; a longer chain is a loop


class HolderAdapter(Adapter):
    """Hands each question to the adapter of the model that is held.

    A library that knows more, such as its frame, subclasses this.
    """

    @classmethod
    def accepts(cls, given: Any) -> bool:
        """Also one that is not yet built, so that the error can say so."""
        is_instance = not isinstance(given, type) and not inspect.ismodule(given)
        return is_instance and bool(_declared(given, _MODEL_NAMES + POSTERIOR_NAMES))

    @cached_property
    def held(self) -> Adapter:
        """The adapter of the model, or of the next holder on the way to it."""
        for name in _MODEL_NAMES:
            adapter = _adapter_with_model(attribute(self.given, name), _DEEPEST)
            if adapter is not None:
                return adapter
        raise self._without_model()

    @cached_property
    def model(self) -> pm.Model:
        return self.held.model

    @cached_property
    def concerns(self) -> tuple[Concern, ...]:
        return self.held.concerns

    @cached_property
    def posterior(self) -> Any:
        own = posterior_in(self.given)
        return self.held.posterior if own is None else own

    def require_fit(self) -> None:
        if self.posterior is not None:
            return
        places = _declared(self.given, POSTERIOR_NAMES)
        if places:
            raise ValueError(
                f"This {type(self.given).__name__} has not been fitted: its `{places[0]}` holds no "
                "posterior. Fit it first, or pass its posterior as idata. To test from an "
                "estimate, pass the model that it holds."
            )
        self.held.require_fit()

    @cached_property
    def frame(self) -> LibraryFrame | None:
        return self.held.frame

    def as_reported(self, names: Collection[str]) -> Adapter:
        reported = self.held.as_reported(names)
        return self if reported is self.held else reported

    @cached_property
    def draw_format(self) -> DrawFormat:
        return self.held.draw_format

    def advise(self, remedy: Remedy) -> Advice | None:
        return self.held.advise(remedy)

    def latent_name(self, name: str) -> LatentName:
        return self.held.latent_name(name)

    def _without_model(self) -> Exception:
        kind = type(self.given).__name__
        for name in _MODEL_NAMES:
            other = attribute(self.given, name)
            if other is not None:
                return TypeError(
                    f"This {kind} holds no PyMC model: its `{name}` is of type "
                    f"{type(other).__name__}. Pass one that was built and fitted with PyMC."
                )
        return ValueError(
            f"This {kind} holds no model as `model` or `pymc_model`. Build and fit it first, or "
            "pass its PyMC model and its posterior."
        )


def _declared(given: Any, names: tuple[str, ...]) -> list[str]:
    """Those that are its attributes, without running a property or a data frame's look-up."""
    absent = object()
    return [name for name in names if inspect.getattr_static(given, name, absent) is not absent]


def _adapter_with_model(given: Any, depth: int) -> Adapter | None:
    """The adapter for `given`, if it is a model or reaches one through at most `depth` holders."""
    from pymc_acss._adapters import adapter_for  # that list holds this class

    adapter = adapter_for(given)
    if not isinstance(adapter, HolderAdapter):
        return adapter
    inner = (attribute(given, name) for name in _MODEL_NAMES)
    leads_to_model = depth > 0 and any(_adapter_with_model(one, depth - 1) for one in inner)
    return adapter if leads_to_model else None
