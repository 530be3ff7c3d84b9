"""All that the impact reads from a model. It is kept for as long as the model itself is."""

import weakref
from functools import cached_property

import pymc as pm

from pymc_acss._anchors.choice import Point
from pymc_acss._impact.impact import UnknownError, unknown_if_unreadable
from pymc_acss._impact.joint import Joint, Opening, Unconstrained
from pymc_acss._impact.roles import Roles
from pymc_acss._impact.rows import RowModel
from pymc_acss._model.null_model import NullModel
from pymc_acss._residuals.fit import Fit
from pymc_acss._variables.tensors import is_float

_KEPT: "weakref.WeakKeyDictionary[NullModel, Graphs]" = weakref.WeakKeyDictionary()


class Graphs:
    def __init__(self, model: pm.Model, fit: Fit, point: Point) -> None:
        if not fit.likelihood.has_logp:
            raise UnknownError("the model has no log density")
        if not fit.null_model.latents:
            raise UnknownError("the data depend on no parameter")
        if any(variable.is_filtered for variable in fit.null_model.variables):
            raise UnknownError("a filter's likelihood does not split into independent rows")
        gaps = getattr(fit.model_data, "gaps", ())
        with unknown_if_unreadable("the model's graph cannot be parted into predictors and a law"):
            self.rows = RowModel(fit.null_model, point, gaps)
            self.roles = Roles(model, self.rows, point, fit.model_data.x[: fit.likelihood.size])
        self._joints: dict[tuple[tuple[Opening, ...], bool], Joint] = {}

    @cached_property
    def unconstrained(self) -> Unconstrained:
        if not all(map(is_float, self.rows.rvs)):
            raise UnknownError("the model has a discrete parameter")
        return Unconstrained(self.rows, self.roles.latents)

    def joint(self, openings: tuple[Opening, ...], has_priors: bool) -> Joint:
        key = (openings, has_priors)
        if key not in self._joints:
            with unknown_if_unreadable("the model's log density cannot be read with its priors"):
                self._joints[key] = Joint(self.rows, self.unconstrained, *key)
        return self._joints[key]


def graphs_of(model: pm.Model, fit: Fit, point: Point) -> Graphs:
    """`point` has a value for each free variable, at which the model fits about as it should."""
    if fit.null_model not in _KEPT:
        _KEPT[fit.null_model] = Graphs(model, fit, point)
    return _KEPT[fit.null_model]
