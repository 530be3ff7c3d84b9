"""What the rest of the package asks of a library, with the answers for plain PyMC."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from pymc_acss._adapters.dims import Lowered, has_named_dims, lowered
from pymc_acss._adapters.remedies import Advice, LatentName, Remedy
from pymc_acss._base import Array, Concern
from pymc_acss._compat import arviz_groups, is_arviz_container, is_model

Draws = dict[str, Array]  # by variable name, with one leading axis of draws
DrawsAt = Callable[[Array], Draws]  # from places in a posterior to the draws there

POSTERIOR_NAMES = ("idata", "traces")  # the attributes in which libraries keep one


@dataclass(frozen=True, eq=False)
class LibraryFrame:
    """The columns from which a library built its model."""

    columns: pd.DataFrame
    response: frozenset[str] = frozenset()  # the names of those that make up the response
    kept_rows: Array | None = None  # by position, if the library may have dropped or moved some
    # If the library rescaled the response: a multiplier back to the user's, or one a value.
    unit: Array | float = 1.0
    unused: pd.DataFrame | None = None  # its other columns, which `time` and `space` may name


class DrawFormat:
    """A posterior that holds the model's own variables. This is small enough to send to workers."""

    def reader(
        self,
        stored_at: DrawsAt,
        attrs: Mapping[Any, Any],
        log_likelihood: Callable[[Draws], float],
    ) -> DrawsAt:
        """From draws as a posterior stores them to draws of the model's own variables.

        `attrs` are the posterior's. `log_likelihood` is that of the data at the first draw, and
        can settle how to read a posterior that does not say where it came from.
        """
        return stored_at

    def reported(self, draws: Draws) -> Draws:
        """From draws of the model's own variables to those that the library reports."""
        return draws


class Adapter:
    """Reads a `pm.Model`. Another library's adapter overrides what differs.

    An adapter never changes the object that it was given.
    """

    def __init__(self, given: Any) -> None:
        self.given = given

    @classmethod
    def accepts(cls, given: Any) -> bool:
        return is_model(given)

    @cached_property
    def _lowered(self) -> Lowered:
        return lowered(self.given)

    @cached_property
    def model(self) -> pm.Model:
        """The plain PyMC model. An adapter that overrides this passes its own to `lowered`."""
        return self._lowered.model

    @cached_property
    def concerns(self) -> tuple[Concern, ...]:
        """About how its model was had, for the result."""
        return self._lowered.concerns if is_model(self.given) else ()

    @cached_property
    def posterior(self) -> Any:
        """The posterior that the object holds, which is the default for `idata`; or None."""
        return posterior_in(self.given)

    def require_fit(self) -> None:
        """Raise if the object has a place for a posterior, and none in it."""

    @cached_property
    def frame(self) -> LibraryFrame | None:
        """The library's own table of data, if it has one."""
        return None

    def as_reported(self, names: Collection[str]) -> "Adapter":
        """An adapter in whose model these parameters mean what they do in the library's reports."""
        return self

    @cached_property
    def draw_format(self) -> DrawFormat:
        """How the library stores a posterior."""
        return DrawFormat()

    def advise(self, remedy: Remedy) -> Advice | None:
        """A change to the model, in the library's own terms. None leaves it in PyMC's."""
        # Lines written for the lowered model would not run in the user's.
        is_lowered = is_model(self.given) and has_named_dims(self.given)
        return Advice(remedy.words) if is_lowered else None

    def latent_name(self, name: str) -> LatentName:
        """The users' words for one of the model's latent variables."""
        return LatentName(name, name)


def attribute(given: Any, name: str) -> Any:
    """Its value, or None. Some libraries' properties raise until the model is fitted."""
    try:
        return getattr(given, name)
    except (AttributeError, RuntimeError, ValueError):
        return None


def posterior_in(given: Any) -> Any:
    """The posterior among an object's own attributes, or None."""
    held = (attribute(given, name) for name in POSTERIOR_NAMES)
    return next(filter(_has_draws, held), None)


def _has_draws(held: Any) -> bool:
    if is_arviz_container(held):
        return "posterior" in arviz_groups(held)
    return isinstance(held, xr.Dataset | Mapping) and len(held) > 0
