"""The joint law of the data and of the variables that are redrawn, given those that are held.

A data set here is the flat vector x followed by u, the redrawn values on the unconstrained scale.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.moments.means import mean
from pymc.exceptions import UndefinedMomentException

from pymc_acss._base import Array, Tensor
from pymc_acss._graph.rewrite import stabilised, substitute
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.derivatives import gradient
from pymc_acss._likelihood.likelihood import logp_of
from pymc_acss._variables.latents import Population
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.parameters import Latent, Parameters

_UNKNOWN = (NotImplementedError, UndefinedMomentException, TypeError, ValueError, AttributeError)


def _joined(parts: list[Tensor]) -> Tensor:
    return pt.concatenate([part.ravel().astype("float64") for part in parts])


class Hierarchy:
    def __init__(
        self,
        variables: list[Observed],
        latents: list[Latent],
        populations: list[Population],
        frozen: dict[Tensor, Tensor],
    ) -> None:
        """`latents` are all of the free variables, on the user's scale."""
        self.variables, self.populations, self.size = (
            variables,
            populations,
            variables[-1].span.stop,
        )
        redrawn = [population.latent for population in populations]
        names = {latent.name for latent in redrawn}
        self.held = [latent for latent in latents if latent.name not in names]
        self._shapes = {latent.name: latent.initial for latent in latents}
        starts = [(p.start[0], p.name, p.start[1]) for p in populations if p.start is not None]
        self._starts = [(name, entries) for _, name, entries in starts]
        # The starts of walks are held too, after the variables.
        parts = [(v.rv, v.initial) for v in self.held]
        parts += [(rv, self._shapes[name].ravel()[entries]) for rv, name, entries in starts]
        example = np.concatenate([np.zeros(0), *(value.ravel() for _, value in parts)])
        held, ends = (
            pt.tensor(shape=example.shape, dtype="float64"),
            np.cumsum([0, *(v.size for _, v in parts)]),
        )
        values = {
            rv: held[ends[i] : ends[i + 1]].reshape(v.shape) for i, (rv, v) in enumerate(parts)
        }
        self.held_spans = {v.name: slice(*ends[i : i + 2]) for i, v in enumerate(self.held)}
        self._drawing = frozen | values
        self.parameters = Parameters(
            redrawn, redrawn, frozen | {v.rv: values[v.rv] for v in self.held}
        )
        self._x = pt.tensor(shape=(self.size,), dtype="float64")
        self._values = {
            v.rv: self._x[v.span].reshape(v.shape).astype(v.rv.dtype) for v in variables
        }
        self._inputs = {
            "held": (held, example),
            "u": (self.parameters.theta, self.parameters.initial),
            "x": (self._x, np.zeros(self.size)),
        }
        self.movable = np.repeat(
            [v.rv.dtype[0] == "f" for v in redrawn], [v.initial.size for v in redrawn]
        )
        for name, entries in self._starts:
            self.movable[self.parameters.spans[name].start + entries] = False
        self._optional: dict[tuple[int, str], Tape | None] = {}

    def held_vector(self, point: Mapping[str, Array]) -> Array:
        parts = [np.ravel(point[latent.name]) for latent in self.held]
        parts += [np.ravel(point[name])[entries].ravel() for name, entries in self._starts]
        return np.concatenate([np.zeros(0), *parts])

    def _unconstrained(self) -> list[Tensor]:
        return [
            v.rv if v.transform is None else v.transform.forward(v.rv, *v.rv.owner.inputs)
            for v in self.parameters.free
        ]

    @cached_property
    def draws(self) -> Tape:
        """Takes `held` and `draws`, and gives whole data sets."""
        whole = _joined([v.rv for v in self.variables] + self._unconstrained())
        return Tape({"held": self._inputs["held"]}, substitute([whole], self._drawing))

    @cached_property
    def _forward(self) -> Tape:
        symbols = {v.rv: v.rv.type() for v in self.parameters.free}
        inputs = {
            f"{rv.name} ": (s, self._shapes[rv.name].astype(rv.dtype)) for rv, s in symbols.items()
        }
        u = substitute([_joined(self._unconstrained())], self._drawing | symbols)
        return Tape({"held": self._inputs["held"], **inputs}, u)

    def u_of(self, point: Mapping[str, Array]) -> Array:
        given = {
            f"{v.name} ": np.asarray(point[v.name], float if v.rv.dtype[0] == "f" else int)[
                None, None
            ]
            for v in self.parameters.free
        }
        return self._forward(held=self.held_vector(point)[None, None], **given)[0][0, 0]

    @cached_property
    def natural(self) -> Tape:
        """Each redrawn variable on the user's scale."""
        return Tape(self._inputs, [self.parameters.natural[v.rv] for v in self.parameters.free])

    def _of_rows(self, variable: Observed, function: Callable[..., Tensor]) -> Tensor:
        rv = self.parameters.given(variable.rv, self._values)
        return stabilised(function(rv, self._values[variable.rv], warn_rvs=False)).ravel()

    @cached_property
    def _densities(self) -> list[Tensor]:
        """The log density of x given u, and that of u."""
        rows = [self._of_rows(variable, logp_of(variable)).sum() for variable in self.variables]
        parameters, own = self.parameters, []
        for latent in parameters.free:
            rv = parameters.given(latent.rv)
            own.append(pm.logp(rv, parameters.natural[latent.rv], warn_rvs=False).sum())
            if latent.transform is not None:
                value = parameters.theta[parameters.spans[latent.name]].reshape(
                    latent.initial.shape
                )
                own.append(pt.sum(latent.transform.log_jac_det(value, *rv.owner.inputs)))
        return [sum(rows[1:], rows[0]), stabilised(sum(own[1:], own[0]))]

    @cached_property
    def logp(self) -> Tape:
        return Tape(self._inputs, [pt.add(*self._densities)])

    @cached_property
    def score(self) -> Tape | None:
        """The gradient of the joint logp in the held values, unless it takes large matrices."""
        with suppress(*_UNKNOWN):
            if self.logp.widest("held") <= 4 * self.logp.widest("x") and not self.logp.has_loop:
                slope = gradient(pt.add(*self._densities), self._inputs["held"][0])
                return Tape(self._inputs, [slope])
        return None

    @cached_property
    def expansion(self) -> Tape | None:
        """The joint logp, its gradient in u, and the two parts' Hessians times `v`."""
        u = self.parameters.theta
        with suppress(*_UNKNOWN):
            v, slopes = u.type(), [gradient(part, u) for part in self._densities]
            products = [gradient((slope * v).sum(), u) for slope in slopes]
            inputs = {**self._inputs, "v": (v, self.parameters.initial)}
            return Tape(inputs, [pt.add(*self._densities), pt.add(*slopes), *products])
        return None

    def row_tape(self, index: int, kind: str) -> Tape | None:
        """The "mean", "logcdf" or "logp" of each of a variable's values, if PyMC knows it."""
        if (index, kind) not in self._optional:
            variable, tape = self.variables[index], None
            function = getattr(pm, kind) if kind != "mean" else lambda rv, value, warn_rvs: mean(rv)
            with suppress(*_UNKNOWN):
                tape = Tape(self._inputs, [self._of_rows(variable, function)])
            size = variable.span.stop - variable.span.start
            usable = (
                tape
                and tape.shapes[tape.outputs[0]] == (size,)
                and "draws" not in tape.needs[tape.outputs[0]]
            )
            self._optional[index, kind] = tape if usable else None
        return self._optional[index, kind]

    @cached_property
    def row_draws(self) -> Tape:
        """Takes `held`, `u` and `draws`, and gives x."""
        inputs = {name: self._inputs[name] for name in ("held", "u")}
        return Tape(inputs, [self.parameters.given(_joined([v.rv for v in self.variables]))])

    def centre(self, population: Population) -> Tape | None:
        """The mean of a variable, where that moves with other redrawn ones, as when they nest."""
        key = (self.populations.index(population), "centre")
        if key not in self._optional:
            self._optional[key] = None
            with suppress(*_UNKNOWN):
                tape = Tape(self._inputs, [mean(self.parameters.given(population.latent.rv))])
                if (
                    tape.needs[tape.outputs[0]] - {"held"} == {"u"}
                    and population.latent.transform is None
                ):
                    self._optional[key] = tape
        return self._optional[key]
