"""Bambi: a formula and a frame, with intercepts that are reported on another scale."""

import copy
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from pymc_acss._adapters.adapter import Adapter, DrawFormat, Draws, DrawsAt, LibraryFrame
from pymc_acss._adapters.bambi_advice.changes import advice_for, latent_name
from pymc_acss._adapters.remedies import Advice, LatentName, Remedy
from pymc_acss._compat import centred_intercepts, formula_columns, intercept_aliases, is_bambi

_CLEARLY_BETTER = 20.0  # in log-likelihood: far more than two readings differ by chance


@dataclass(frozen=True, eq=False)
class ReportedIntercepts(DrawFormat):
    """Bambi's `fit` stores uncentred intercepts, and `pm.sample` on its model centred ones."""

    intercepts: dict[str, tuple[list[str], Any]]  # each one's slopes, and their columns' means

    def reader(
        self,
        stored_at: DrawsAt,
        attrs: Mapping[Any, Any],
        log_likelihood: Callable[[Draws], float],
    ) -> DrawsAt:
        if attrs.get("modeling_interface") == "bambi":
            is_centred = False
        elif "inference_library" in attrs:
            is_centred = True
        else:
            first = stored_at(np.zeros(1, dtype=int))
            is_centred = (
                log_likelihood(first) > log_likelihood(self._centred(first)) + _CLEARLY_BETTER
            )
        return stored_at if is_centred else lambda which: self._centred(stored_at(which))

    def reported(self, draws: Draws) -> Draws:
        return self._centred(draws, sign=-1)

    def _centred(self, draws: Draws, sign: int = 1) -> Draws:
        """The draws with each intercept moved to the means of its predictors, or back."""
        moved = dict(draws)
        for name, (slopes, means) in self.intercepts.items():
            shape = draws[name].shape
            responses = int(np.prod(shape[1:]))
            stacked = np.hstack([draws[slope].reshape(shape[0], -1, responses) for slope in slopes])
            moved[name] = draws[name] + sign * (means @ stacked).reshape(shape)
        return moved


class BambiAdapter(Adapter):
    @classmethod
    def accepts(cls, given: Any) -> bool:
        return is_bambi(given)

    @cached_property
    def _built(self) -> Any:
        if self.given.built:
            return self.given
        built = copy.copy(self.given)
        built.build()
        return built

    @cached_property
    def model(self) -> pm.Model:
        return self._built.backend.model

    @cached_property
    def frame(self) -> LibraryFrame:
        response, named = formula_columns(self.given)
        data = self.given.data
        columns = data[[name for name in data.columns if name in named]]
        kept_rows = np.flatnonzero(columns.notna().all(axis=1)) if self.given.dropna else None
        return LibraryFrame(
            columns, frozenset(response), kept_rows, unused=data.drop(columns=columns.columns)
        )

    def as_reported(self, names: Collection[str]) -> Adapter:
        """Bambi's own intercept is that of centred predictors, and not the one that it reports."""
        aliases = intercept_aliases(self.given)
        asks_for_intercept = any(name.endswith("Intercept") or name in aliases for name in names)
        if not (asks_for_intercept and self.given.center_predictors):
            return self
        uncentred = copy.copy(self.given)
        uncentred.center_predictors = False
        uncentred.build()
        return BambiAdapter(uncentred)

    @cached_property
    def draw_format(self) -> DrawFormat:
        intercepts = centred_intercepts(self._built)
        return ReportedIntercepts(intercepts) if intercepts else DrawFormat()

    def advise(self, remedy: Remedy) -> Advice:
        return advice_for(self.given, remedy)

    def latent_name(self, name: str) -> LatentName:
        return latent_name(self.given, name)
